"""Tables with a column for each time, as spreadsheets and M5 have them."""

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from nnmint_dask._io.csv import KnownColumns
from nnmint_dask._io.csv.cells import Cells
from nnmint_dask._io.csv.numbers import parse_numbers
from nnmint_dask._io.csv.times import MONTHS, TimeSurvey, looks_like_date
from nnmint_dask._io.schema import decoded_type
from nnmint_dask._spelling import spell
from nnmint_dask._tables.columns import is_number, require_numbers
from nnmint_dask._tables.identity.text import is_text
from nnmint_dask._warnings import warn

_CELLS_AT_ONCE = 2**18
_YEAR = r"(?:19|20|21)\d\d"
_MONTH = rf"(?:{'|'.join(MONTHS)})\.?"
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
    lookalikes: Sequence[str] = ()  # other headings, which may have been meant as times
    lengths: Sequence[str] = ()  # a heading for each length of period, such as a month

    @property
    def columns(self) -> list[str]:
        """Those that `melted` looks at."""
        return [*self.headings, *self.lookalikes]

    def long_schema(self, schema: pa.Schema) -> pa.Schema:
        headings = set(self.headings)
        others = [field for field in schema if field.name not in headings]
        return pa.schema([*others, (self.label, self.labels.type), (self.value, pa.float64())])

    def melted(self, table: pa.Table, name: str) -> Iterator[pa.Table]:
        """Yield a row for each cell, a few headings at a time, in the order of the headings."""
        self._warn_of_headings(table, name)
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

    def _warn_of_headings(self, table: pa.Table, name: str) -> None:
        for heading in self.lookalikes:
            if heading in table.column_names and _holds_numbers(table[heading]):
                warn(
                    "time-like-heading",
                    "A column of numbers has a heading like the times', but is not read as a time",
                    example=f"'{heading}' in {name}",
                    remedy=f"If it is one, write it like '{self.headings[0]}'. "
                    "Otherwise remove the column, or rename it and put it first.",
                )
        if len(self.lengths) > 1:
            warn(
                "mixed-headings",
                "The headings are periods of different lengths, but are not made to add up",
                example=f"'{self.lengths[0]}' and '{self.lengths[1]}' in {name}",
                remedy="Keep one length. Or give a long table, with each row's first day and a "
                f"column of lengths for {spell('period')}.",
            )


def find_wide(
    names: Sequence[str], columns: KnownColumns, date_format: str | None, name: str, line: int = 1
) -> Wide | None:
    """A table is wide if it has neither the time nor the value, and some headings are times."""
    if columns.time is None or columns.cells is None or {columns.time, columns.cells} & set(names):
        return None
    known = set(columns.known)
    free = [heading for heading in names if heading not in known]
    labels = {h: h for h in free if looks_like_date(h) or _PERIOD.fullmatch(h)}
    if len(numbered := _numbered(free)) > len(labels):
        labels = numbered
    if not labels:
        return None
    texts = pa.array(labels.values(), pa.string())
    wide = Wide(list(labels), texts, columns.time, columns.cells, _lookalikes(free, list(labels)))
    if all(map(_PERIOD.fullmatch, labels)):  # Jan-27 is no day
        lengths = {_length(heading): heading for heading in reversed(labels)}
        return replace(wide, lengths=sorted(lengths.values(), key=wide.headings.index))
    survey = TimeSurvey(name, "headings", date_format, columns)
    survey.see(Cells(texts, ["headings"], np.full(len(texts), line)))
    return replace(wide, labels=survey.times().convert(texts))


def _length(period: str) -> str:
    if "q" in period.lower():
        return "quarter"
    return "week" if "w" in period.lower() or period.count("-") > 2 else "month"


def _lookalikes(headings: list[str], times: list[str]) -> list[str]:
    """Return the other headings that stand among the times, or are written much as they are."""
    first, last = headings.index(times[0]), headings.index(times[-1])
    shapes = {_shape(time) for time in times if re.search(r"\d", time)}
    # A month alone is like any word, so only its place and its length tell.
    among = {*headings[first:last]}
    if not shapes:
        among |= {h for h in headings[last : last + 2] if len(h) == len(times[-1])}
    # A date that has lost its format has no letters, and a broken formula gives #REF!.
    alike = re.compile("|".join([*shapes, r"^[\W_]*\d[\W\d]*$", r"^#\S+[!?]$"]), re.IGNORECASE)
    are_times = set(times)
    return [h for h in headings if h not in are_times and (h in among or alike.search(h))]


def _shape(time: str) -> str:
    """Return a pattern for the same heading with any digits, punctuation and month."""

    def pattern(token: str) -> str:
        if token.isdigit():
            return r"\d{4}" if len(token) == 4 else r"\d{1,3}(?!\d)"
        return r"[^\W\d]+\d?" if token.lower() in MONTHS else token

    shape = r"[\W_]*".join(map(pattern, re.findall(r"\d+|[^\W\d_]+", time)))
    return rf"(?<!\d){shape}" if re.search(r"\d{4}", time) else f"^{shape}"


def _holds_numbers(column: pa.ChunkedArray) -> bool:
    """A CSV file's columns without a role are text."""
    if is_text(decoded_type(column.type)):
        text = column.cast(pa.string()).combine_chunks()
        return any(pc.count(parse_numbers(text, mark)[0]).as_py() for mark in ".,")
    return is_number(column.type) and column.null_count < len(column)


def _numbered(headings: Sequence[str]) -> dict[str, str]:
    """Return the numbers of the longest run of headings such as F1, F2, … or d_1, d_2, …."""
    runs: dict[str, dict[str, str]] = defaultdict(dict)
    for heading in headings:
        if (match := _NUMBERED.fullmatch(heading)) and match[1] != "column_":  # it has no name
            runs[match[1].casefold()][heading] = match[2]
    longest, second, *_ = sorted([*runs.values(), {}, {}], key=len, reverse=True)
    return longest if len(longest) > max(len(second), 1) else {}
