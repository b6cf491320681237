"""Gathers a long table of past values, batch by batch, by series and period."""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pyarrow as pa

from nnmint_dask._arrays import Flags, Floats, Hashes, Integers
from nnmint_dask._errors import InputError
from nnmint_dask._jit import kernel
from nnmint_dask._options import TableOptions
from nnmint_dask._tables.axes import (
    group_identities,
    is_undated,
    series_identities,
    split_groups,
    split_times,
)
from nnmint_dask._tables.columns import sharing_note, side_input_options
from nnmint_dask._tables.identity.index import Index, first_rows
from nnmint_dask._tables.identity.row_sets import RowSets, copy_rows
from nnmint_dask._tables.layouts.misspelling import describe_near_match, near_matches


class Batch(NamedTuple):
    table: pa.Table
    groups: RowSets
    new_times: pa.Table  # a row for each period that no earlier batch had
    series: Integers  # each row's number, as is the next
    period: Integers


class SideTable(ABC):
    """Residuals or a history, of some groups. `series` and `periods` guess at their numbers.

    Without `keeps_values` it holds sums, and one bit for each series and period.
    """

    role: ClassVar[str]  # what messages call it
    sums_squares: ClassVar[bool]  # or else the values themselves

    def __init__(
        self,
        batches: Iterable[pa.Table],
        options: TableOptions,
        series: int,
        periods: int,
        columns: int,
        keeps_values: bool,
    ) -> None:
        self._options, self._keeps_values = options, keeps_values
        self._axes = options.axes  # with only the group columns that the batches have
        self._series, self._periods = Index(series), Index()
        self._labels: list[pa.Table] = []  # a row for each series, in order of arrival
        self._faults: dict[bytes, str] = {}  # by group, so that each fails alone
        self._count, self._sums = np.zeros((columns, series), np.int32), np.zeros((columns, series))
        self._seen = np.zeros((periods, (series + 7) // 8), np.uint8)
        self._values = np.zeros((columns, periods if keeps_values else 0, series))
        for batch in batches:
            self._add(batch)

    @property
    def nbytes(self) -> int:
        arrays = self._count, self._sums, self._seen, self._values
        return sum(held.nbytes for held in (self._series, *self._labels, *arrays))

    @staticmethod
    @abstractmethod
    def columns_in(schema: pa.Schema, options: TableOptions, where: str) -> tuple[str, ...]:
        """Check the table's columns, and return those to read."""

    @abstractmethod
    def _read(self, batch: Batch, options: TableOptions) -> None:
        """Check the batch's columns of values, and `_keep` each."""

    @abstractmethod
    def _describe(self, table: pa.Table, row: int, what: str) -> str:
        """Say that a row has no time, say."""

    def _find(self, keys: Hashes, table: pa.Table, rows: Integers) -> tuple[bytes, Integers]:
        """Return the identity of the group of `rows`, and each series' number or -1."""
        group = group_identities(table.slice(int(rows[0]), 1), self._axes)[0]
        if fault := self._faults.get(group.tobytes()):
            raise InputError(fault)
        return group.tobytes(), self._series.find(keys + group)

    def _totals(self, series: Integers) -> tuple[Integers, Floats]:
        """Return counts and sums, as columns × series. Series -1 has none."""
        counts, sums = self._count[:, series], self._sums[:, series]
        counts[:, series < 0], sums[:, series < 0] = 0, 0.0
        return counts, sums

    def _matrix(self, column: int, series: Integers, periods: Integers, gap: float) -> Floats:
        """Return series × periods, with `gap` where there is no value."""
        return _gather(self._values[column], self._seen, periods, series, gap)

    def _near_matches(self, lacking: pa.Table, used: Integers) -> tuple[int, str]:
        """Count the `lacking` series that nearly match one not `used`, and describe the first."""
        if not self._labels or lacking.num_rows == 0:
            return 0, ""
        (labels, groups, index), axes = self._by_group, self._axes
        group = index.find(group_identities(lacking.slice(0, 1), axes))[0]
        if group < 0:
            columns, unused = axes.group, groups.examples
        else:
            series = groups[group]
            columns, unused = axes.group_and_series, labels.take(series[~np.isin(series, used)])
        rows, matches = near_matches(lacking, unused, columns)
        if len(rows) == 0:
            return 0, ""
        pair = (lacking, rows[0], unused, matches[0])
        return len(rows), describe_near_match(*pair, columns, self.role)

    @cached_property
    def _by_group(self) -> tuple[pa.Table, RowSets, Index]:
        labels = pa.concat_tables(self._labels).combine_chunks()
        groups = split_groups(labels, self._axes)
        return labels, groups, Index.of(groups.hashes)

    def _add(self, table: pa.Table) -> None:
        options = side_input_options(table.schema, self._options, f"the {self.role}")
        axes = self._axes = options.axes
        groups, n_series, n_periods = (
            split_groups(table, axes),
            len(self._series),
            len(self._periods),
        )
        hashes = series_identities(table, axes)
        hashes += groups.hashes if len(groups) == 1 else group_identities(table, axes)
        series = self._series.add(hashes)
        del hashes
        if len(self._series) > n_series:
            new = first_rows(series, len(self._series))[n_series:]
            self._labels.append(_compact(copy_rows(table.select(axes.group_and_series), new)))
        times, period = split_times(table, axes), np.empty(table.num_rows, np.int32)
        numbers = self._periods.add(times.hashes)
        period[times.rows] = np.repeat(numbers, times.sizes)
        self._make_room()

        undated = times.rows_of(np.flatnonzero(is_undated(times.examples, axes)))
        self._blame(table, undated, "has no time", "Fill in or drop the row.")
        repeats = np.flatnonzero(_mark_seen(self._seen, series, period))
        remedy = "Keep one row per series and time." + sharing_note(options, self._options)
        self._blame(table, repeats, "appears twice", remedy)
        new_times = times.examples.filter(numbers >= n_periods)
        self._read(Batch(table, groups, new_times, series, period), options)

    def _make_room(self) -> None:
        series, periods = self._count.shape[1], len(self._seen)
        if len(self._series) <= series and len(self._periods) <= periods:
            return
        if len(self._series) > series:
            series = max(len(self._series), series + series // 4)
        if len(self._periods) > periods:
            periods = max(len(self._periods), 2 * periods)
        self._count, self._sums = _padded(self._count, series), _padded(self._sums, series)
        self._seen = _padded(self._seen, periods, (series + 7) // 8)
        self._values = _padded(self._values, periods if self._keeps_values else 0, series)

    def _keep(self, batch: Batch, column: int, values: Floats) -> None:
        own = self._count[column], self._sums[column], self._values[column]
        _accumulate(batch.series, batch.period, values, *own, self.sums_squares)

    def _blame(self, table: pa.Table, rows: Integers, what: str, remedy: str) -> None:
        if len(rows) == 0:
            return
        groups = split_groups(table.take(rows), self._axes)
        for k, group in enumerate(groups.hashes):
            message = f"{self._describe(table, rows[groups[k][0]], what)}.\n{remedy}"
            self._faults.setdefault(group.tobytes(), message)


def _compact(table: pa.Table) -> pa.Table:
    """A few rows must not hold on to the dictionary of a whole batch."""
    for k, column in enumerate(table.columns):
        if pa.types.is_dictionary(column.type) and len(column.chunk(0).dictionary) > len(table):
            labels = column.cast(column.type.value_type).dictionary_encode()
            table = table.set_column(k, table.field(k), labels.cast(column.type))
    return table


def _padded(array: Any, *last_sizes: int) -> Any:
    larger = np.zeros((*array.shape[: -len(last_sizes)], *last_sizes), array.dtype)
    larger[tuple(map(slice, array.shape))] = array
    return larger


@kernel
def _mark_seen(seen: Integers, series: Integers, period: Integers) -> Flags:
    repeated = np.empty(len(series), np.bool_)
    for row in range(len(series)):
        byte, bit = series[row] >> 3, 1 << (series[row] & 7)
        repeated[row] = seen[period[row], byte] & bit
        seen[period[row], byte] |= bit
    return repeated


@kernel
def _accumulate(
    series: Integers,
    period: Integers,
    values: Floats,
    count: Integers,
    sums: Floats,
    kept: Floats,
    squares: bool,
) -> None:
    for row in range(len(series)):
        if np.isfinite(values[row]):
            count[series[row]] += 1
            sums[series[row]] += values[row] ** 2 if squares else values[row]
        if len(kept):
            kept[period[row], series[row]] = values[row]


@kernel
def _gather(
    values: Floats, seen: Integers, periods: Integers, series: Integers, gap: float
) -> Floats:
    matrix = np.empty((len(series), len(periods)))
    for first in range(0, len(series), 256):  # a few at a time, to stay within the cache
        for t in range(len(periods)):
            for i in range(first, min(first + 256, len(series))):
                own = max(series[i], 0)
                value = values[periods[t], own]
                is_seen = (series[i] >= 0) & (seen[periods[t], own >> 3] >> (own & 7) & 1 == 1)
                matrix[i, t] = value if is_seen & np.isfinite(value) else gap
    return matrix
