"""Writes one sheet of a workbook out as CSV, so that both are read by the same rules."""

import csv
import io
import re
import shutil
import tempfile
import warnings
import zipfile
import zlib
from collections import defaultdict
from collections.abc import Collection, Iterator
from contextlib import closing, contextmanager, suppress
from datetime import date, datetime, time
from typing import IO, Any, NamedTuple

from nnmint_dask._errors import InputError, suggest
from nnmint_dask._extras import needing
from nnmint_dask._io.csv.archives import require_modest
from nnmint_dask._io.csv.columns import folded
from nnmint_dask._io.csv.dialect import SAMPLED_LINES
from nnmint_dask._io.files import magic_bytes
from nnmint_dask._spelling import spell
from nnmint_dask._storage import storage

MAX_CELLS = 100_000_000

_CHUNK_BYTES, _OVERLAP_BYTES = 2**22, 2**14
# openpyxl streams neither merged ranges nor the fact that a formula has no stored result.
_MERGED = re.compile(rb'<(?:\w+:)?mergeCell\s+ref="([A-Z]+\d+:[A-Z]+\d+)"')
_FORMULA = re.compile(rb"<(?:\w+:)?f[\s>/]")
_UNCALCULATED = re.compile(
    rb'<(?:\w+:)?c\s(?![^>]*\bt="str")[^>]*\br="([A-Z]+\d+)"[^>]*>\s*'
    rb"<(?:\w+:)?f\b[^>]*(?:/>|>[^<]*</(?:\w+:)?f>)\s*"
    rb"(?:<(?:\w+:)?v\s*/>|<(?:\w+:)?v>(?P<zero>0)?</(?:\w+:)?v>)?\s*</(?:\w+:)?c>"
)
_ESCAPED = re.compile(r"_x(00[01][0-9A-Fa-f])_")  # how a workbook holds control characters
_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, KeyError, IndexError, ValueError, SyntaxError)

_Merged = dict[int, list[tuple[int, int]]]  # by first row: each range's column and last row


class SheetChoice(NamedTuple):
    name: str | None
    is_required: bool  # or else a workbook's only sheet will do, whatever its name
    columns: Collection[str]  # that the caller knows of


@contextmanager
def sheet_as_csv(path: str, choice: SheetChoice, decimal_mark: str) -> Iterator[str]:
    """Yield the path of a temporary file in UTF-8, with commas between its cells."""
    with needing("excel", f"The workbook {path}"):
        import openpyxl
    # It warns of styles and rules that it would lose on saving. Threads cannot filter for a while.
    warnings.filterwarnings("ignore", category=UserWarning, module=r"openpyxl\.")

    with tempfile.TemporaryDirectory(prefix="nnmint-") as folder:
        with (
            open(f"{folder}/book", "w+b") as book,
            open(f"{folder}/ragged", "w+", encoding="utf-8", newline="") as ragged,
        ):
            with storage.failing_clearly("read", path), storage.open_file(path) as stored:
                shutil.copyfileobj(stored, book, _CHUNK_BYTES)  # zipfile reads in small pieces
            try:
                _require_workbook(book, path)
                awaits_calculation = _awaits_calculation(book)
                workbook = openpyxl.load_workbook(
                    book, read_only=True, data_only=True, keep_links=False
                )
                with closing(workbook):
                    sheet = _chosen(workbook.worksheets, choice, path)
                    merged = _survey(sheet, awaits_calculation, path)
                    width = _write_rows(sheet, merged, ragged, decimal_mark, path)
            except InputError:
                raise
            except (*_DAMAGE, TypeError) as error:
                raise InputError(
                    f"{path} is not a workbook that can be read "
                    f"({' '.join(str(error).split())[:200]}).\nOpen it and save it again as .xlsx."
                ) from None
            ragged.seek(0)
            with open(f"{folder}/sheet", "w", encoding="utf-8", newline="") as text:
                rows = (row and row + [""] * (width - len(row)) for row in csv.reader(ragged))
                csv.writer(text).writerows(rows)
        yield f"{folder}/sheet"


def _require_workbook(book: IO[bytes], path: str) -> None:
    size = book.seek(0, io.SEEK_END)
    book.seek(0)
    start = book.read(magic_bytes.START_BYTES)
    if start.startswith(magic_bytes.OLD_WORKBOOK):
        raise InputError(f"{path} has a password, or Excel's old format. Save it as plain .xlsx.")
    if not start.startswith(b"PK"):
        kind = magic_bytes.format_of(start) or ("CSV" if magic_bytes.looks_like_csv(start) else "")
        raise InputError(
            f"{path} is not a workbook{f', but {kind}' if kind else ''}. "
            f"Rename or convert it.\n{magic_bytes.READABLE}"
        )
    members = zipfile.ZipFile(book).infolist()
    if not any(member.filename == "[Content_Types].xml" for member in members):
        raise InputError(f"{path} is a zip archive, not a workbook. If it holds CSV, name it .zip.")
    require_modest(path, size, sum(member.file_size for member in members))


def _chosen(sheets: list[Any], choice: SheetChoice, path: str) -> Any:
    by_name = {sheet.title.strip().casefold(): sheet for sheet in sheets}
    if choice.name is not None and (named := by_name.get(choice.name.strip().casefold())):
        return named
    for sheet in sheets:
        sheet.reset_dimensions()  # some programs store wrong ones
    shown = [sheet for sheet in sheets if sheet.sheet_state == "visible"]
    if len(shown) > 1:
        shown = [sheet for sheet in shown if _may_be_table(sheet, choice.columns)] or shown
    if len(shown) == 1 and (choice.name is None or not choice.is_required):
        return shown[0]
    titles = [sheet.title for sheet in sheets]
    if choice.name is None:
        listed = ", ".join(f"'{sheet.title}'" for sheet in (shown or sheets)[:30])
        raise InputError(f"{path} has the sheets {listed}.\nName one with {spell('sheet')}.")
    raise InputError(f"{path} has no sheet '{choice.name}'. {suggest(choice.name, titles)}")


def _may_be_table(sheet: Any, columns: Collection[str]) -> bool:
    """Whether one of its first rows could be a header, with some of the `columns` if any."""
    known = set(map(folded, columns))
    for row in sheet.iter_rows(max_row=SAMPLED_LINES, values_only=True):
        cells = {folded(str(value)) for value in row if value is not None}
        if len(cells) > 1 and (cells & known or not known):
            return True
    return False


def _write_rows(sheet: Any, merged: _Merged, file: IO[str], decimal_mark: str, path: str) -> int:
    """Write each row up to its last value, and return the most cells that one has."""
    writer, width, filled = csv.writer(file), 0, 0
    open_ranges: dict[int, tuple[int, str]] = {}  # by column: the last row, and the text
    sheet.reset_dimensions()
    for number, row in enumerate(sheet.iter_rows(), 1):
        texts = [_text(cell, decimal_mark) for cell in row]
        open_ranges = {place: one for place, one in open_ranges.items() if one[0] >= number}
        for place, last in merged.get(number, ()):
            open_ranges[place] = last, texts[place] if place < len(texts) else ""
        # A label that stands beside several rows is that of each. Without it they would be sums.
        if any(texts):
            for place, (_, text) in open_ranges.items():
                texts += [""] * (place + 1 - len(texts))
                texts[place] = text
        while texts and not texts[-1]:
            texts.pop()
        width, filled = max(width, len(texts)), filled + bool(texts)
        if width * filled > MAX_CELLS:
            raise InputError(
                f"The sheet '{sheet.title}' of {path} spans over {MAX_CELLS:,} cells, which is the "
                "limit.\nClear what lies beside the table, or give it as CSV or Parquet."
            )
        writer.writerow(texts)
    return width


def _awaits_calculation(book: IO[bytes]) -> bool:
    """Programs that cannot calculate ask Excel to, and some store 0 as each formula's result."""
    with suppress(KeyError):
        return bool(
            re.search(rb'fullCalcOnLoad="(1|true)"', zipfile.ZipFile(book).read("xl/workbook.xml"))
        )
    return False


def _survey(sheet: Any, awaits_calculation: bool, path: str) -> _Merged:
    """Return the ranges that are merged downwards, and refuse a formula without a result."""
    from openpyxl.utils import range_boundaries

    ranges, text = set[bytes](), b""
    with sheet._get_source() as source:
        while chunk := source.read(_CHUNK_BYTES):
            text = text[-_OVERLAP_BYTES:] + chunk
            ranges.update(_MERGED.findall(text) if b"mergeCell" in text else ())
            cells = _UNCALCULATED.finditer(text) if _FORMULA.search(text) else ()
            for cell in (cell for cell in cells if awaits_calculation or not cell["zero"]):
                raise InputError(
                    f"{path}, cell {cell[1].decode()} of '{sheet.title}': the formula has no "
                    "stored result.\nOpen the workbook in a spreadsheet program, and save it."
                )
    merged = defaultdict(list)
    for first_column, first_row, _, last_row in (range_boundaries(r.decode()) for r in ranges):
        if last_row > first_row:
            merged[first_row].append((first_column - 1, last_row))
    return merged


def _text(cell: Any, decimal_mark: str) -> str:
    value = cell.value
    if value is None or isinstance(value, str):
        return _ESCAPED.sub(lambda code: chr(int(code[1], 16)), value or "")
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, int) or (
        isinstance(value, float) and value.is_integer() and abs(value) < 2**63
    ):
        shown = cell.number_format or ""  # the store 7 may be shown as 007
        return f"{int(value):0{len(shown) if not shown.strip('0') else 1}}"
    if isinstance(value, float):
        return repr(value).replace(".", decimal_mark)
    if isinstance(value, datetime):
        return value.date().isoformat() if value.time() == time.min else value.isoformat(" ")
    return value.isoformat() if isinstance(value, date | time) else str(value)
