"""Opens a workbook, picks a sheet, and reads its cells once."""

import io
import pickle
import re
import shutil
import tempfile
import warnings
import zipfile
import zlib
from collections import defaultdict
from collections.abc import Collection, Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from typing import IO, Any, NamedTuple

from nnmint_dask._errors import InputError, needing, suggest
from nnmint_dask._io.csv.dialect import SAMPLED_LINES, Row, folded
from nnmint_dask._io.csv.text_file import require_modest
from nnmint_dask._io.excel.table import EMPTY, Block, Sheet, SheetCell, sheet_cell
from nnmint_dask._io.files.kinds import (
    OLD_WORKBOOK,
    READABLE,
    START_BYTES,
    format_of,
    looks_like_csv,
)
from nnmint_dask._spelling import spell
from nnmint_dask._storage import storage

MAX_CELLS = 100_000_000

_BLOCK_CELLS = 2**18
_CHUNK_BYTES, _OVERLAP_BYTES = 2**22, 2**14
# openpyxl streams neither merged ranges nor the fact that a formula has no stored result.
_MERGED = re.compile(rb'<(?:\w+:)?mergeCell\s+ref="([A-Z]+\d+:[A-Z]+\d+)"')
_FORMULA = re.compile(rb"<(?:\w+:)?f[\s>/]")
_UNCALCULATED = re.compile(
    rb"<(?:\w+:)?c(?P<attributes>\s[^>]*)?>\s*"
    rb"<(?:\w+:)?f\b[^>]*(?:/>|>[^<]*</(?:\w+:)?f>)\s*"
    rb"(?P<result><(?:\w+:)?v\s*/>|<(?:\w+:)?v>(?P<zero>0)?</(?:\w+:)?v>)?\s*</(?:\w+:)?c>"
)
_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, KeyError, IndexError, ValueError, SyntaxError)

_Merged = dict[int, list[tuple[int, int]]]  # by first row: each range's column and last row
_SheetRow = tuple[int, list[SheetCell]]  # with its number


class SheetChoice(NamedTuple):
    name: str | None
    is_required: bool  # or else a workbook's only sheet will do, whatever its name
    columns: Collection[str]  # that the caller knows of


@contextmanager
def open_sheet(path: str, choice: SheetChoice, decimal_mark: str) -> Iterator[Sheet]:
    """`decimal_mark` is for numbers that are keys."""
    with needing("excel", f"The workbook {path}"):
        import openpyxl
    # It warns of styles and rules that it would lose on saving. Threads cannot filter for a while.
    warnings.filterwarnings("ignore", category=UserWarning, module=r"openpyxl\.")

    with tempfile.TemporaryDirectory(prefix="nnmint-") as folder:
        with open(f"{folder}/book", "w+b") as book:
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
                    table = _stored(_rows(sheet, merged, decimal_mark, path), folder, path)
            except InputError:
                raise
            except (*_DAMAGE, TypeError) as error:
                raise InputError(
                    f"{path} is not a workbook that can be read "
                    f"({' '.join(str(error).split())[:200]}).\nOpen it and save it again as .xlsx."
                ) from None
        yield table


def _require_workbook(book: IO[bytes], path: str) -> None:
    size = book.seek(0, io.SEEK_END)
    book.seek(0)
    start = book.read(START_BYTES)
    if start.startswith(OLD_WORKBOOK):
        raise InputError(f"{path} has a password, or Excel's old format. Save it as plain .xlsx.")
    if not start.startswith(b"PK"):
        kind = format_of(start) or ("CSV" if looks_like_csv(start) else "")
        raise InputError(
            f"{path} is not a workbook{f', but {kind}' if kind else ''}. "
            f"Rename or convert it.\n{READABLE}"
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


def _rows(sheet: Any, merged: _Merged, decimal_mark: str, path: str) -> Iterator[_SheetRow]:
    """Yield each row that holds something, up to its last value."""
    width = filled = 0
    open_ranges: dict[int, tuple[int, SheetCell]] = {}  # by column: the last row, and the cell
    sheet.reset_dimensions()
    for number, row in enumerate(sheet.iter_rows(), 1):
        cells = [sheet_cell(cell, decimal_mark) for cell in row]
        open_ranges = {place: one for place, one in open_ranges.items() if one[0] >= number}
        for place, last in merged.get(number, ()):
            open_ranges[place] = last, cells[place] if place < len(cells) else EMPTY
        # A label that stands beside several rows is that of each. Without it they would be sums.
        if any(cell.label for cell in cells):
            for place, (_, cell) in open_ranges.items():
                cells += [EMPTY] * (place + 1 - len(cells))
                cells[place] = cell
        while cells and cells[-1] is EMPTY:
            cells.pop()
        width, filled = max(width, len(cells)), filled + bool(cells)
        if width * filled > MAX_CELLS:
            raise InputError(
                f"The sheet '{sheet.title}' of {path} spans over {MAX_CELLS:,} cells, which is the "
                "limit.\nClear what lies beside the table, or give it as CSV or Parquet."
            )
        if cells:
            yield number, cells


def _stored(rows: Iterator[_SheetRow], folder: str, path: str) -> Sheet:
    """Keep the rows in `folder`: they are read several times, and may not fit in memory."""
    files: list[Path] = []
    first: dict[int, list[str]] = {}
    pending: dict[int, list[SheetCell]] = {}
    width = 0

    def store() -> None:
        files.append(Path(folder, f"block-{len(files)}"))
        files[-1].write_bytes(pickle.dumps(Block.of(pending)))
        pending.clear()

    for number, cells in rows:
        width = max(width, len(cells))
        if (len(pending) + 1) * width > _BLOCK_CELLS and pending:
            store()
        pending[number] = cells
        if number <= SAMPLED_LINES:
            first[number] = [cell.label or "" for cell in cells]
    if pending:
        store()

    def blocks() -> Iterator[Block]:
        for file in files:
            yield from pickle.loads(file.read_bytes()).widened(width, _BLOCK_CELLS)

    first_rows = [Row(n, n, (*row, *[""] * (width - len(row)))) for n, row in first.items()]
    return Sheet(path, width, first_rows, blocks)


def _awaits_calculation(book: IO[bytes]) -> bool:
    """Programs that cannot calculate leave that to Excel, and some store 0 as each result."""
    archive = zipfile.ZipFile(book)
    with suppress(KeyError):
        settings = archive.read("xl/workbook.xml")
        # In manual mode they do not even ask. Excel itself stores the order in which it calculated.
        is_manual = re.search(rb'calcOnSave="(0|false)"', settings)
        if is_manual and "xl/calcChain.xml" not in archive.namelist():
            return True
        return bool(re.search(rb'fullCalcOnLoad="(1|true)"', settings))
    return False


def _lacks_result(cell: re.Match[bytes], awaits_calculation: bool) -> bool:
    if cell["zero"]:
        return awaits_calculation
    is_empty_text = cell["result"] and b't="str"' in (cell["attributes"] or b"")
    return not is_empty_text


def _survey(sheet: Any, awaits_calculation: bool, path: str) -> _Merged:
    """Return the ranges that are merged downwards, and refuse a formula without a result."""
    from openpyxl.utils import range_boundaries

    ranges, text = set[bytes](), b""
    with sheet._get_source() as source:
        while chunk := source.read(_CHUNK_BYTES):
            text = text[-_OVERLAP_BYTES:] + chunk
            ranges.update(_MERGED.findall(text) if b"mergeCell" in text else ())
            cells = _UNCALCULATED.finditer(text) if _FORMULA.search(text) else ()
            for cell in (cell for cell in cells if _lacks_result(cell, awaits_calculation)):
                named = re.search(rb'\br="(\w+)"', cell["attributes"] or b"")
                raise InputError(
                    f"{path}, {f'cell {named[1].decode()}' if named else 'a cell'} of "
                    f"'{sheet.title}': the formula has no stored result.\n"
                    "Open the workbook in a spreadsheet program, recalculate it, and save it."
                )
    merged = defaultdict(list)
    for first_column, first_row, _, last_row in (range_boundaries(r.decode()) for r in ranges):
        if last_row > first_row:
            merged[first_row].append((first_column - 1, last_row))
    return merged
