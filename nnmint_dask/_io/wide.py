"""Tables with a column for each time, as spreadsheets and M5 have them."""

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from nnmint_dask._io.csv import KnownColumns, dates
from nnmint_dask._io.csv.cells import Cells
from nnmint_dask._io.csv.times import TimeSurvey
from nnmint_dask._tables.columns import require_numbers

_CELLS_AT_ONCE = 2**18
_YEAR = r"(?:19|20|21)\d\d"
_MONTH = rf"(?:{'|'.join(dates.MONTHS)})\.?"
# Periods whose headings stay labels: 2027-01, 2027-W01, 2027Q1, Q1 2027, Jan 2027, Jan-27.
_PERIOD = re.compile(
    rf"{_YEAR}(?:[-/ ]?[WMQ]|[-/])\d\d?|(?:[WMQ]\d\d?|\d\d?)[-/ ]{_YEAR}"
    rf"|{_MONTH}(?:[-/ ']+(?:{_YEAR}|\d\d))?|{_YEAR}[- ]{_MONTH}"
    rf"|{_YEAR}-\d\d-\d\d/{_YEAR}-\d\d-\d\d",
    re.IGNORECASE,
)
_NUMBERED = re.compile(r"(\D*)(\d{1,9})")


@dataclass(frozen=True)
class Wide:
    """Columns that hold one value each for a time or a series, and the two that replace them."""

    headings: list[str]
    labels: pa.Array  # the time or the id that each heading stands for
    label: str
    value: str

    def long_schema(self, schema: pa.Schema) -> pa.Schema:
        headings = set(self.headings)
        others = [field for field in schema if field.name not in headings]
        return pa.schema([*others, (self.label, self.labels.type), (self.value, pa.float64())])

    def melted(self, table: pa.Table, name: str) -> Iterator[pa.Table]:
        """Yield a row for each cell, a few headings at a time, in the order of the headings."""
        schema, rows = self.long_schema(table.schema), np.arange(table.num_rows)
        others, step = table.select(schema.names[:-2]), max(_CELLS_AT_ONCE // max(len(rows), 1), 1)
        for first in range(0, len(self.headings), step):
            cells = table.select(self.headings[first : first + step])
            require_numbers(cells.schema, cells.column_names, "a time of a wide table", name)
            values = [
                c for column in cells.columns for c in column.cast(pa.float64(), safe=False).chunks
            ]
            columns = [column.take(np.tile(rows, cells.num_columns)) for column in others.columns]
            labels = self.labels[first : first + step].take(
                np.repeat(np.arange(cells.num_columns), len(rows))
            )
            yield pa.table(
                [*columns, labels, pa.chunked_array(values, pa.float64())], schema=schema
            )


def find_wide(
    names: Sequence[str], columns: KnownColumns, date_format: str | None, name: str, line: int = 1
) -> Wide | None:
    """A table is wide if it has neither the time nor the value, and some headings are times."""
    if columns.time is None or columns.cells is None or {columns.time, columns.cells} & set(names):
        return None
    known = set(columns.known)
    free = [heading for heading in names if heading not in known]
    labels = {h: h for h in free if dates.looks_like_date(h) or _PERIOD.fullmatch(h)}
    if len(numbered := _numbered(free)) > len(labels):
        labels = numbered
    if not labels:
        return None
    texts = pa.array(labels.values(), pa.string())
    if all(map(_PERIOD.fullmatch, labels)):  # Jan-27 is no day
        return Wide(list(labels), texts, columns.time, columns.cells)
    survey = TimeSurvey(name, "headings", date_format, columns)
    survey.see(Cells(texts, ["headings"], np.full(len(texts), line)))
    return Wide(list(labels), survey.times().convert(texts), columns.time, columns.cells)


def _numbered(headings: Sequence[str]) -> dict[str, str]:
    """Return the numbers of the longest run of headings such as F1, F2, … or d_1, d_2, …."""
    runs: dict[str, dict[str, str]] = defaultdict(dict)
    for heading in headings:
        if (match := _NUMBERED.fullmatch(heading)) and match[1] != "column_":  # it has no name
            runs[match[1].casefold()][heading] = match[2]
    longest, second, *_ = sorted([*runs.values(), {}, {}], key=len, reverse=True)
    return longest if len(longest) > max(len(second), 1) else {}
