"""A sheet as a table. Number cells are taken as they are, and only text is read as in CSV."""

import math
import re
import unicodedata
from collections.abc import Callable, Generator, Iterator, Sequence
from dataclasses import dataclass, replace
from datetime import date, datetime, time
from enum import IntEnum, auto
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from nnmint_dask._arrays import Flags, Floats
from nnmint_dask._io.csv import Header, KnownColumns, read_csv
from nnmint_dask._io.csv.cells import Cells, data_rows
from nnmint_dask._io.csv.dialect import Dialect, Row, choose_dialect, name_columns
from nnmint_dask._io.csv.reading import Roles, roles_of
from nnmint_dask._io.csv.text_file import PADDING, Cell
from nnmint_dask._io.schema import OR_TEXT
from nnmint_dask._options import ReadOptions
from nnmint_dask._warnings import warn

_ESCAPED = re.compile(r"_x(00[01][0-9A-Fa-f])_")  # how a workbook holds control characters
_FORMAT_LITERALS = re.compile(r'"[^"]*"|[\\_*].')

# Any but the comma, between which the text 1.250 would be taken to have a decimal point.
_DELIMITER = "\t"
_DAY_AND_MONTH = re.compile(r"\d\d?[-/.] ?\d\d?[-/.]")


class CellType(IntEnum):
    EMPTY = 0
    TEXT = auto()
    WHOLE = auto()
    FRACTION = auto()
    PERCENT = auto()
    CODE = auto()  # a whole number that is shown with leading zeros, or is too long for a float
    DAY = auto()
    MOMENT = auto()
    SWITCH = auto()
    ERROR = auto()


class SheetCell(NamedTuple):
    type: CellType
    label: str | None  # what it says as a heading or a key
    number: float = math.nan


EMPTY = SheetCell(CellType.EMPTY, None)
_PLAIN_NUMBERS = {CellType.WHOLE, CellType.FRACTION}
# A column without a role gets the first type that holds all its cells, and is otherwise text.
_COLUMN_TYPES = (
    ({CellType.WHOLE}, pa.int64()),
    ({*_PLAIN_NUMBERS, CellType.PERCENT}, pa.float64()),
    ({CellType.DAY}, pa.date32()),
    ({CellType.DAY, CellType.MOMENT}, pa.timestamp("us")),
    ({CellType.SWITCH}, pa.bool_()),
)


def sheet_cell(cell: Any, decimal_mark: str) -> SheetCell:
    """Convert one of openpyxl's cells."""
    value = cell.value
    if value is None:
        return EMPTY
    if isinstance(value, str):
        text = _ESCAPED.sub(lambda code: chr(int(code[1], 16)), value)
        text = text.replace("\r\n", "\n").replace("\r", "\n")
        text = unicodedata.normalize("NFC", text).strip(PADDING)
        kind = CellType.ERROR if cell.data_type == "e" else CellType.TEXT
        return SheetCell(kind, text) if text else EMPTY
    if isinstance(value, bool):
        return SheetCell(CellType.SWITCH, str(value).lower())
    if isinstance(value, int | float):
        return _number(value, cell.number_format or "", decimal_mark)
    if isinstance(value, datetime):
        if value.time() != time.min:
            return SheetCell(CellType.MOMENT, value.isoformat(" "))
        value = value.date()
    return SheetCell(CellType.DAY if isinstance(value, date) else CellType.TEXT, str(value))


def _number(value: float, code: str, decimal_mark: str) -> SheetCell:
    if isinstance(value, int) or (value.is_integer() and abs(value) < 2**63):
        digits = 1 if code.strip("0") else len(code)  # the store 7 may be shown as 007
        kind = CellType.CODE if digits > 1 or abs(value) > 2**53 else CellType.WHOLE
        label = f"{int(value):0{digits}}"
    else:
        kind, label = CellType.FRACTION, repr(value).replace(".", decimal_mark)
    return SheetCell(CellType.PERCENT if _is_percent(code) else kind, label, float(value))


@lru_cache(256)
def _is_percent(code: str) -> bool:
    return "%" in _FORMAT_LITERALS.sub("", code)


@dataclass(frozen=True)
class Block:
    """Some rows. The grids have the shape (columns, rows), and the labels their order."""

    lines: NDArray[np.int64]
    labels: pa.StringArray
    types: NDArray[np.int8]
    numbers: Floats  # NaN where a cell is no number

    @classmethod
    def of(cls, rows: dict[int, list[SheetCell]]) -> "Block":
        """`rows` are by their numbers in the sheet, and may differ in length."""
        width = max(map(len, rows.values()))
        cells = [row[k] if k < len(row) else EMPTY for k in range(width) for row in rows.values()]
        return cls(
            np.array(list(rows)),
            pa.array([cell.label for cell in cells], pa.string()),
            np.array([cell.type for cell in cells], np.int8).reshape(width, -1),
            np.array([cell.number for cell in cells]).reshape(width, -1),
        )

    def widened(self, width: int, most_cells: int) -> Iterator["Block"]:
        """Yield the rows with empty cells on their right, a few at a time if those are many."""
        more = width - len(self.types)
        chunks = np.arange(len(self.lines)) // max(most_cells // width, 1)
        for chunk in range(chunks[-1] + 1):
            some = self.where(chunks == chunk)
            yield Block(
                some.lines,
                pa.concat_arrays([some.labels, pa.nulls(more * len(some.lines), pa.string())]),
                np.pad(some.types, ((0, more), (0, 0))),
                np.pad(some.numbers, ((0, more), (0, 0)), constant_values=np.nan),
            )

    def where(self, keep: Flags) -> "Block":
        labels = self.labels.filter(np.tile(keep, len(self.types)))
        return Block(self.lines[keep], labels, self.types[:, keep], self.numbers[:, keep])

    def in_percent(self, place: int) -> "Block":
        """Return the block with 10 for the cells of this column that show 10%."""
        numbers, is_shown = self.numbers.copy(), self.types[place] == CellType.PERCENT
        numbers[place, is_shown] = np.round(100 * numbers[place, is_shown], 12)
        return replace(self, numbers=numbers)

    def cells(self, names: Sequence[str]) -> Cells:
        return Cells(self.labels, names, self.lines)

    def first(self, kind: CellType, places: list[int], names: Sequence[str]) -> Cell | None:
        """Return the first cell of a type in these columns."""
        found = self.types[places] == kind
        if not found.any():
            return None
        return self.cells(names).select(places).first(pa.array(found.ravel()))


@dataclass(frozen=True)
class Sheet:
    name: str  # the workbook's
    width: int
    first_rows: list[Row]
    blocks: Callable[[], Iterator[Block]]  # each call is one pass over all the rows

    def header(self, columns: KnownColumns) -> Header:
        """Its blocks give every cell as a label."""
        dialect = choose_dialect({_DELIMITER: self.first_rows}, columns, self.name)
        names = name_columns(dialect.header, columns, self.name, dialect.header_line)
        return Header(
            self.name,
            dialect,
            names,
            lambda _: (b.cells(names) for b in self._data(dialect, names)),
        )

    def read(
        self, header: Header, columns: KnownColumns, options: ReadOptions, types_others: bool
    ) -> pa.RecordBatchReader:
        """Unless `types_others`, columns without a role are text."""
        roles, names = roles_of(header, columns), header.names
        held = self._survey(header, roles, columns)
        has_numbers = np.isin(np.arange(self.width), roles.numbers)[:, None]

        def texts(dialect: Dialect) -> Generator[Cells, None, None]:
            for block in self._data(dialect, names):
                is_number = has_numbers & ~np.isnan(block.numbers)
                yield Cells(pc.if_else(is_number.ravel(), None, block.labels), names, block.lines)

        parsed = read_csv(replace(header, blocks=texts), columns, options)
        places = {name: place for place, name in enumerate(names)}
        free = set(names) - set(columns.known) if types_others else set()
        schema = pa.schema(
            _typed(field, held[places[field.name]]) if field.name in free else field
            for field in parsed.schema
        )

        def batches() -> Iterator[pa.RecordBatch]:
            for batch, block in zip(parsed, self._data(header.dialect, names), strict=True):
                if columns.percent in places:
                    block = block.in_percent(places[columns.percent])
                arrays = [_column(batch[f.name], f, block, places.get(f.name)) for f in schema]
                yield pa.record_batch(arrays, schema=schema)

        return pa.RecordBatchReader.from_batches(schema, batches())

    def _data(self, dialect: Dialect, names: list[str]) -> Iterator[Block]:
        for block in self.blocks():
            lines = data_rows(block.cells(names), dialect, self.name).lines
            keep = np.isin(block.lines, lines[lines >= dialect.first_data_line])
            if keep.any():
                yield block.where(keep)

    def _survey(self, header: Header, roles: Roles, columns: KnownColumns) -> list[set[CellType]]:
        """Return the types of each column's cells, and point out cells that are likely slips."""
        names, times = header.names, self._headings(header.dialect.header_line)
        labels = [k for k, name in enumerate(names) if name in (*columns.text, columns.time)]
        numbers = [k for k in roles.numbers if names[k] != columns.percent]
        seen: Flags = np.zeros((self.width, len(CellType)), bool)
        for block in self._data(header.dialect, names):
            seen[np.arange(self.width)[:, None], block.types] = True
            if not columns.is_guess and (cell := block.first(CellType.ERROR, labels, names)):
                raise cell.fault(self.name, "is a formula's error. Correct the cell.")
            if columns.percent and (cell := block.first(CellType.PERCENT, numbers, names)):
                remedy = f"Move it to '{columns.percent}', or give the cell a plain format."
                raise cell.fault(self.name, f"is shown as a percentage. {remedy}")
            if roles.time is not None:
                written = block.cells(names).column(roles.time).to_pylist()
                times.update(zip(block.types[roles.time].tolist(), written, strict=True))
        held = [{kind for kind in CellType if own[kind]} - {CellType.EMPTY} for own in seen]
        plain = {*_PLAIN_NUMBERS, CellType.CODE}
        if mixed := [k for k in numbers if CellType.PERCENT in held[k] and held[k] & plain]:
            self._warn_of_percentages(header, mixed)
        self._warn_of_swapped_dates(times)
        return held

    def _headings(self, line: int) -> set[tuple[int, str]]:
        """Return their types and labels. In a wide table, they are the times."""
        row = next(
            block.where(block.lines == line) for block in self.blocks() if line in block.lines
        )
        return set(zip(row.types.ravel().tolist(), row.labels.to_pylist(), strict=True))

    def _warn_of_percentages(self, header: Header, places: list[int]) -> None:
        for block in self._data(header.dialect, header.names):
            if cell := block.first(CellType.PERCENT, places, header.names):
                warn(
                    "percent-cell",
                    "A percentage among plain numbers counts as its stored value, not as a change",
                    count=int((block.types[places] == CellType.PERCENT).sum()),
                    example=f"{cell.value} in '{cell.column}' of {self.name}, line {cell.line}",
                    remedy="Type the number itself, and give the cell the format of its column.",
                )

    def _warn_of_swapped_dates(self, times: set[tuple[int, str]]) -> None:
        """A spreadsheet that expects the month first converts 04/01/2027, and leaves 18/01/2027."""
        days = [text for kind, text in times if kind in (CellType.DAY, CellType.MOMENT)]
        left = [
            text for kind, text in times if kind == CellType.TEXT and _DAY_AND_MONTH.match(text)
        ]
        if days and left and all(int(day[8:10]) <= 12 for day in days):
            warn(
                "swapped-dates",
                "Times are partly text and partly date cells, whose day and month may be swapped",
                example=f"{min(days)} beside '{min(left)}' in {self.name}",
                remedy="Check the dates, and make all of them date cells.",
            )


def _typed(field: pa.Field, held: set[CellType]) -> pa.Field:
    for types, kind in _COLUMN_TYPES:
        if held and held <= types and field.type == pa.string():
            return pa.field(field.name, kind, metadata={OR_TEXT: b""})
    return field


def _column(parsed: pa.Array, field: pa.Field, block: Block, place: int | None) -> pa.Array:
    """Return a column in its field's type, with the numbers that the sheet stores, if it has it."""
    if place is None:
        return parsed
    numbers = pa.array(block.numbers[place], from_pandas=True)
    if parsed.type == pa.float64():
        return pc.coalesce(numbers, parsed)
    if parsed.type == field.type:
        return parsed
    return (numbers if field.type in (pa.int64(), pa.float64()) else parsed).cast(field.type)
