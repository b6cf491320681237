"""Arrow batches as one sheet of a workbook. No text becomes a formula, a number or a link."""

import math
import shutil
import tempfile
from collections.abc import Callable, Collection, Iterable
from datetime import date, datetime
from typing import Any, BinaryIO

import pyarrow as pa
import pyarrow.compute as pc

from nnmint_dask._errors import InputError, needing
from nnmint_dask._io.csv.export import cell_texts
from nnmint_dask._spelling import spell
from nnmint_dask._tables.columns import is_number
from nnmint_dask._tables.identity.text import as_text

MAX_ROWS = 1_048_575  # below the header
MAX_COLUMNS = 16_384
MAX_CHARACTERS = 32_767

_LONGEST_WHOLE = 10**15  # Excel keeps 15 digits
_FIRST_YEAR = 1901  # of the dates that every spreadsheet reads alike
_ROWS_AT_ONCE = 65_536
_REMEDY = "Export to a .csv file"


def require_fit(path: str, rows: int, columns: int = 0) -> None:
    """Refuse a result that no sheet can hold, or that we lack the library to write."""
    with needing("excel", f"The workbook {path}"):
        import xlsxwriter  # noqa: F401
    for count, limit, noun in ((rows, MAX_ROWS, "rows"), (columns, MAX_COLUMNS, "columns")):
        if count > limit:
            raise InputError(
                f"The result has {count:,} {noun}, and a sheet of {path} holds {limit:,}.\n"
                f"{_REMEDY}, or pick fewer rows with {spell('where')}."
            )


def write_workbook(
    batches: Iterable[pa.RecordBatch],
    names: list[str],
    keys: Collection[str],
    created: datetime,
    sink: BinaryIO,
) -> None:
    """The `keys` are text whatever their type. The same rows and time give the same bytes."""
    import xlsxwriter

    with tempfile.TemporaryDirectory(prefix="nnmint-") as folder:
        path = f"{folder}/book.xlsx"
        settings = {"constant_memory": True, "tmpdir": folder, "use_zip64": True}
        with xlsxwriter.Workbook(path, settings) as book:
            book.set_properties({"created": created})
            sheet, row = _Sheet(book, names), 1
            for batch in batches:
                for start in range(0, batch.num_rows, _ROWS_AT_ONCE):
                    some = batch.slice(start, _ROWS_AT_ONCE)
                    columns = [_cells(some[name], name, name in keys) for name in names]
                    sheet.write(row, columns)
                    row += some.num_rows
            sheet.finish(row)
        with open(path, "rb") as file:
            shutil.copyfileobj(file, sink, 2**22)


class _Sheet:
    def __init__(self, book: Any, names: list[str]) -> None:
        self._sheet = sheet = book.add_worksheet("result")
        self._width = len(names)
        # In the text format, a cell stays text even after someone has edited it.
        text, day, moment = (
            book.add_format({"num_format": code})
            for code in ("@", "yyyy-mm-dd", "yyyy-mm-dd hh:mm:ss")
        )
        self._writers: dict[type, tuple[Callable[..., Any], Any]] = {
            str: (self._write_text, text),
            bool: (sheet.write_boolean, None),
            date: (sheet.write_datetime, day),
            datetime: (sheet.write_datetime, moment),
        }
        heading = book.add_format({"bold": True, "num_format": "@"})
        for place, name in enumerate(names):
            sheet.set_column(place, place, min(max(len(name) + 4, 19), 40))
            self._write_text(0, place, name, heading)
        sheet.freeze_panes(1, 0)

    def _write_text(self, row: int, place: int, text: str, style: Any) -> None:
        if text.startswith("<r>") and text.endswith("</r>"):  # XlsxWriter would take it for markup
            self._sheet.write_rich_string(row, place, text[0], text[1], text[2:], style)
        else:
            self._sheet.write_string(row, place, text, style)

    def write(self, first: int, columns: list[list[Any]]) -> None:
        number = self._sheet.write_number, None
        for row, values in enumerate(zip(*columns, strict=True), first):
            for place, value in enumerate(values):
                if value is not None:
                    write, style = self._writers.get(type(value), number)
                    write(row, place, value, style)

    def finish(self, rows: int) -> None:
        self._sheet.autofilter(0, 0, rows - 1, self._width - 1)


def _cells(column: pa.Array, name: str, is_key: bool) -> list[Any]:
    """Return Python values, and text for whatever Excel would change."""
    column = column.dictionary_decode() if pa.types.is_dictionary(column.type) else column
    kind = column.type
    if not is_key and pa.types.is_boolean(kind):
        return list(column.to_pylist())
    if not is_key and is_number(kind):
        longest = math.inf if pa.types.is_floating(kind) else _LONGEST_WHOLE
        numbers = (None if n is None or n != n else n for n in column.to_pylist())
        return [n if n is None or abs(n) < longest else str(n) for n in numbers]
    is_local = pa.types.is_date(kind) or (pa.types.is_timestamp(kind) and kind.tz is None)
    if not is_key and is_local and (pc.min(pc.year(column)).as_py() or 0) >= _FIRST_YEAR:
        is_day = pa.types.is_date(kind) or pc.floor_temporal(column, unit="day").equals(column)
        return list(
            column.cast(pa.date32() if is_day else pa.timestamp("us"), safe=False).to_pylist()
        )
    texts = as_text(column) if is_key else cell_texts(column)
    if (pc.max(pc.utf8_length(texts)).as_py() or 0) > MAX_CHARACTERS:
        raise InputError(
            f"A value of '{name}' has over {MAX_CHARACTERS:,} characters, which no cell holds.\n"
            f"{_REMEDY}."
        )
    return list(texts.to_pylist())
