"""A sheet as a table. Number cells are taken as they are, and only text is read as in CSV."""

import re
from collections.abc import Callable, Generator, Iterator
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from nnmint_dask._arrays import Flags
from nnmint_dask._io.csv import Header, KnownColumns, read_csv
from nnmint_dask._io.csv.cells import Cells, data_rows
from nnmint_dask._io.csv.columns import name_columns
from nnmint_dask._io.csv.dialect import Dialect, Row, choose_dialect
from nnmint_dask._io.csv.reading import Roles, roles_of
from nnmint_dask._io.excel.cells import Block, CellType
from nnmint_dask._io.field_notes import OR_TEXT
from nnmint_dask._options import ReadOptions
from nnmint_dask._warnings import warn

# Any but the comma, between which the text 1.250 would be taken to have a decimal point.
_DELIMITER = "\t"
_PLAIN_NUMBERS = {CellType.WHOLE, CellType.FRACTION}
# A column without a role gets the first type that holds all its cells, and is otherwise text.
_COLUMN_TYPES = (
    ({CellType.WHOLE}, pa.int64()),
    ({*_PLAIN_NUMBERS, CellType.PERCENT}, pa.float64()),
    ({CellType.DAY}, pa.date32()),
    ({CellType.DAY, CellType.MOMENT}, pa.timestamp("us")),
    ({CellType.SWITCH}, pa.bool_()),
)
_DAY_AND_MONTH = re.compile(r"\d\d?[-/.] ?\d\d?[-/.]")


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
                arrays = [_column(batch[f.name], f, block, places[f.name]) for f in schema]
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
        seen: Flags = np.zeros((self.width, len(CellType)), bool)
        for block in self._data(header.dialect, names):
            seen[np.arange(self.width)[:, None], block.types] = True
            if not columns.is_guess and (cell := block.first(CellType.ERROR, labels, names)):
                raise cell.fault(self.name, "is a formula's error. Correct the cell.")
            if roles.time is not None:
                written = block.cells(names).column(roles.time).to_pylist()
                times.update(zip(block.types[roles.time].tolist(), written, strict=True))
        held = [{kind for kind in CellType if own[kind]} - {CellType.EMPTY} for own in seen]
        plain = {*_PLAIN_NUMBERS, CellType.CODE}
        if mixed := [k for k in roles.numbers if CellType.PERCENT in held[k] and held[k] & plain]:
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


def _column(parsed: pa.Array, field: pa.Field, block: Block, place: int) -> pa.Array:
    """Return a column in its field's type, with the numbers that the sheet stores."""
    numbers = pa.array(block.numbers[place], from_pandas=True)
    if parsed.type == pa.float64():
        return pc.coalesce(numbers, parsed)
    if parsed.type == field.type:
        return parsed
    return (numbers if field.type in (pa.int64(), pa.float64()) else parsed).cast(field.type)
