"""Gathers a long table of residuals, batch by batch, into what the weights need."""

from collections.abc import Iterable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from nnmint_dask._arrays import Flags, Floats, Hashes, Integers
from nnmint_dask._calendar.labels import label_order
from nnmint_dask._calendar.periods import Labels
from nnmint_dask._errors import InputError
from nnmint_dask._jit import kernel
from nnmint_dask._options import TableOptions
from nnmint_dask._tables.axes import (
    describe_group,
    describe_problem,
    describe_series,
    group_identities,
    is_undated,
    series_identities,
    split_groups,
    split_times,
    time_labels,
)
from nnmint_dask._tables.columns import (
    companion_options,
    residual_columns,
    residuals_in,
    sharing_note,
)
from nnmint_dask._tables.identity.index import Index, first_rows
from nnmint_dask._tables.identity.labels import describe_cells
from nnmint_dask._tables.identity.row_sets import copy_rows, decoded
from nnmint_dask._tables.layouts.catalog import Catalog
from nnmint_dask._tables.period_history import PeriodHistory
from nnmint_dask._tables.periods import labels_of
from nnmint_dask._tables.residual_arrays import ResidualArrays
from nnmint_dask._tables.residual_labels import Coverage, ResidualLabels
from nnmint_dask._weights.variance import Residuals, warn_of_zero_residuals

_WHERE = "the residuals"


class ShardResiduals(NamedTuple):
    counts: Integers  # models × series
    squares: Floats
    histories: list[tuple[Labels, Floats]]  # with periods, by model: series × those periods
    coverage: Coverage


class ResidualStore:
    """The residuals of some groups. `series` and `periods` are first guesses at their numbers."""

    def __init__(
        self, batches: Iterable[pa.Table], options: TableOptions, series: int = 1, periods: int = 1
    ) -> None:
        self._options = options
        self._axes = options.axes  # with only the group columns that the batches have
        self._series, self._periods = Index(series), Index()
        self._keeps_values = options.keeps_every_residual
        self._times: list[str] = []  # of each period, if the values are kept
        self._examples: list[pa.Table] = []  # the same as rows, if the forecasts have periods
        self._arrays = ResidualArrays(len(options.value), series, periods, self._keeps_values)
        self._labels = ResidualLabels()
        self._observed: dict[bytes, list[set[int]]] = {}  # by group and value: periods with data
        self._faults: dict[bytes, str] = {}  # by group
        for batch in batches:
            self._add(batch)

    @property
    def nbytes(self) -> int:
        return self._series.nbytes + self._labels.nbytes + self._arrays.nbytes

    def matched(self, catalog: Catalog, table: pa.Table, rows: Integers) -> Iterator[Residuals]:
        """Yield one group's residuals for each value column, in the catalog's order.

        `rows` are the catalog's series in `table`. A `SeriesFault` names places in them.
        """
        group, series = self._find(catalog.index.keys, table, rows)
        counts, squares = self._checked_sums(catalog, table, rows, series)
        for model in range(len(counts)):
            matrix = None
            if group in self._observed:
                matrix = self._arrays.matrix(model, series, self._periods_of(group, model), 0.0)
                squares[model] = np.einsum("it,it->i", matrix, matrix)  # in the order of time
            yield Residuals(counts[model], squares[model], matrix)

    def by_kind(self, catalog: Catalog, table: pa.Table, rows: Integers) -> list[PeriodHistory]:
        """The same as `matched`, where forecasts have periods."""
        group, series = self._find(catalog.index.keys, table, rows)
        self._checked_sums(catalog, table, rows, series)
        histories = []
        for model in range(len(self._options.value)):
            numbers = self._periods_of(group, model)
            labels = self._labels_of(numbers)
            values = partial(self._arrays.matrix, model, series, gap=np.nan)
            histories.append(PeriodHistory(labels, numbers, values, self._options, self._axes))
        return histories

    def _checked_sums(
        self, catalog: Catalog, table: pa.Table, rows: Integers, series: Integers
    ) -> tuple[Integers, Floats]:
        counts, squares = self._arrays.sums(series)
        if not (has_any := counts.max(axis=0) > 0).all():
            first = catalog.structure.n_aggregates
            coverage = self._coverage(catalog.level, first, table, rows, series, has_any)
            coverage.check(self._options, np.arange(first, len(rows)))
        where = describe_group(table, rows[0], self._options.axes)
        for value, *sums in zip(self._options.value, counts, squares, strict=True):
            warn_of_zero_residuals(Residuals(*sums), f"'{value}'{' in ' if where else ''}{where}")
        return counts, squares

    def _coverage(
        self,
        level: Integers,
        n_aggregates: int,
        table: pa.Table,
        rows: Integers,
        series: Integers,
        has_any: Flags,
    ) -> Coverage:
        labels = table.select(self._axes.group_and_series)
        coverage = Coverage.of(
            level,
            n_aggregates,
            has_any,
            lambda i: describe_cells(labels, rows[i], labels.column_names),
        )
        coverage.near = self._labels.near_matches(labels.take(rows[series < 0]), series, self._axes)
        return coverage

    def of_shard(
        self, keys: Hashes, level: Integers, n_aggregates: int, table: pa.Table, rows: Integers
    ) -> ShardResiduals:
        """Return those of some of a problem's series, for the caller to check with the others'."""
        group, series = self._find(keys, table, rows) if len(rows) else (b"", rows)
        counts, squares = self._arrays.sums(series)
        coverage = self._coverage(level, n_aggregates, table, rows, series, counts.max(axis=0) > 0)
        histories = []
        for model in range(len(counts) if self._keeps_values else 0):
            numbers = self._periods_of(group, model)
            values = self._arrays.matrix(model, series, numbers, np.nan)
            histories.append((self._labels_of(numbers), values))
        return ShardResiduals(counts, squares, histories, coverage)

    def key_values(self, key: str) -> pa.Array:
        """Return the distinct values of a key, as text."""
        return pc.unique(self._labels.column(key))

    def _labels_of(self, numbers: Integers) -> Labels:
        if not len(numbers):
            return Labels((), ())
        return labels_of(pa.concat_tables(self._examples).take(numbers), self._axes)

    def history(
        self, catalog: Catalog, table: pa.Table, rows: Integers, model: int
    ) -> tuple[Floats, list[str]]:
        """Return series × periods, oldest first and with NaN for a gap, and the periods' times."""
        group, series = self._find(catalog.index.keys, table, rows)
        periods = self._periods_of(group, model)
        times = [self._times[t] for t in periods]
        return self._arrays.matrix(model, series, periods, np.nan), times

    def _find(self, keys: Hashes, table: pa.Table, rows: Integers) -> tuple[bytes, Integers]:
        """Return the group's identity, and each series' number or -1."""
        group = group_identities(table.slice(int(rows[0]), 1), self._axes)[0]
        if group.tobytes() in self._faults:
            raise InputError(self._faults[group.tobytes()])
        return group.tobytes(), self._series.find(keys + group)

    def _periods_of(self, group: bytes, model: int) -> Integers:
        periods = list(self._observed[group][model]) if group in self._observed else []
        return np.array(periods, np.int64)[label_order([self._times[t] for t in periods])]

    def _add(self, batch: pa.Table) -> None:
        options = companion_options(batch.schema, self._options, _WHERE)
        axes = self._axes = options.axes
        groups, n_known = split_groups(batch, axes), len(self._series)
        hashes = series_identities(batch, axes)
        hashes += groups.hashes if len(groups) == 1 else group_identities(batch, axes)
        series = self._series.add(hashes)
        if len(self._series) > n_known:
            new = first_rows(series, len(self._series))[n_known:]
            self._labels.add(copy_rows(batch.select(axes.group_and_series), new))
        times, period = split_times(batch, axes), np.empty(batch.num_rows, np.int32)
        numbers = self._periods.add(times.hashes)
        period[times.rows] = np.repeat(numbers, times.sizes)
        if self._keeps_values:
            new_times = times.examples.filter(numbers >= len(self._times))
            self._times += time_labels(new_times, axes, keep_offsets=True)
            self._examples += [decoded(new_times)] if self._options.period else []
        self._arrays.reserve(len(self._series), len(self._periods))

        for k in np.flatnonzero(is_undated(times.examples, axes)).tolist():
            self._blame(batch, times[k], "has no time", "Fill in or drop the row.")
        remedy = "Keep one row per series and time." + sharing_note(options, self._options)
        self._blame(batch, self._arrays.repeats(series, period), "appears twice", remedy)
        for model, names in enumerate(residual_columns(batch.schema, options, _WHERE)):
            values = residuals_in(batch, names)
            infinite = np.flatnonzero(np.isinf(values))
            self._blame(batch, infinite, "is infinite", "Use null for a missing residual.")
            self._arrays.add(model, series, period, values)
            for k in range(len(groups) if self._keeps_values else 0):
                observed = self._observed.setdefault(
                    groups.hashes[k].tobytes(), [set() for _ in options.value]
                )
                present = _present(groups[k], period, values, len(self._periods))
                observed[model].update(np.flatnonzero(present).tolist())

    def _blame(self, batch: pa.Table, rows: Integers, what: str, remedy: str) -> None:
        """Keep one fault for each group, so that it fails that group alone."""
        if len(rows) == 0:
            return
        faulty = batch.take(rows)
        groups = split_groups(faulty, self._axes)
        for k in range(len(groups)):
            series = describe_series(faulty, groups[k][0], self._axes)
            where = describe_problem(faulty, groups[k][0], self._axes)
            message = f"A residual {what}{' in ' if where else ''}{where}: {series}.\n{remedy}"
            self._faults.setdefault(groups.hashes[k].tobytes(), message)


@kernel
def _present(rows: Integers, period: Integers, values: Floats, n_periods: int) -> Flags:
    present = np.zeros(n_periods, np.bool_)
    for row in rows:
        if np.isfinite(values[row]):
            present[period[row]] = True
    return present
