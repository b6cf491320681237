"""Gathers a long table of residuals, batch by batch, into what the weights need."""

from collections.abc import Iterable, Iterator
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa

from nnmint_dask._arrays import Flags, Floats, Integers
from nnmint_dask._errors import InputError, SeriesFault
from nnmint_dask._jit import kernel
from nnmint_dask._options import TableOptions
from nnmint_dask._tables.axes import (
    describe_group,
    describe_problem,
    describe_series,
    series_identities,
    split_groups,
)
from nnmint_dask._tables.columns import (
    companion_options,
    residual_columns,
    residuals_in,
    sharing_note,
)
from nnmint_dask._tables.identity.index import Index, first_rows
from nnmint_dask._tables.identity.labels import describe_cells, hash_rows, is_null
from nnmint_dask._tables.identity.near_matches import describe_near_match, near_matches
from nnmint_dask._tables.identity.row_sets import RowSets, split_rows
from nnmint_dask._tables.layouts.catalog import Catalog
from nnmint_dask._warnings import warn
from nnmint_dask._weights.variance import Residuals, warn_of_zero_residuals

_WHERE = "the residuals"
_FEW = 0.1  # of a level's series. New items do not explain why no more have residuals.


class ResidualStore:
    """The residuals of some groups. `series` and `periods` are first guesses at their numbers."""

    def __init__(
        self, batches: Iterable[pa.Table], options: TableOptions, series: int = 1, periods: int = 1
    ) -> None:
        self._job_options, models = options, len(options.value)
        self._options = options  # with only the --group columns that the batches have
        self._series, self._periods = Index(series), Index()
        self._count = np.zeros((models, series), np.int32)
        self._squares = np.zeros((models, series))
        self._seen = np.zeros((periods, (series + 7) // 8), np.uint8)
        # wls_var needs only sums, so its memory does not grow with the history.
        self._keeps_values = options.weighting.residuals == "every period"
        self._values = np.zeros((models, periods if self._keeps_values else 0, series))
        self._observed: dict[bytes, list[set[int]]] = {}  # by group and value: periods with data
        self._faults: dict[bytes, str] = {}
        self._labels: list[pa.Table] = []  # together, a row for each of `_series`
        for batch in batches:
            self._add(batch)

    @property
    def nbytes(self) -> int:
        arrays = (self._count, self._squares, self._seen, self._values)
        labels = sum(table.nbytes for table in self._labels)
        return self._series.nbytes + labels + sum(array.nbytes for array in arrays)

    def _add(self, table: pa.Table) -> None:
        options = self._options = companion_options(table.schema, self._job_options, _WHERE)
        groups, known_series = split_groups(table, options.axes), len(self._series)
        hashes = series_identities(table, options.axes)
        hashes += groups.hashes if len(groups) == 1 else hash_rows(table, options.group)
        series = self._series.add(hashes)
        if len(self._series) > known_series:
            new = first_rows(series, len(self._series))[known_series:]
            self._labels.append(_taken(table.select(self._columns), new))
        times = split_rows(table, [options.time], options.time)
        period = np.empty(table.num_rows, np.int32)
        period[times.rows] = np.repeat(self._periods.add(times.hashes), times.sizes)
        self._grow()

        undated = [times[k] for k in np.flatnonzero(is_null(times.hashes)).tolist()]
        for rows in undated:
            self._blame(table, rows, "has no time", "Fill in or drop the row.")
        repeated = np.flatnonzero(_mark_seen(self._seen, series, period))
        remedy = "Keep one row per series and time." + sharing_note(options, self._job_options)
        self._blame(table, repeated, "appears twice", remedy)
        for model, names in enumerate(residual_columns(table.schema, options, _WHERE)):
            values = residuals_in(table, names)
            infinite = np.flatnonzero(np.isinf(values))
            self._blame(table, infinite, "is infinite", "Use null for a missing residual.")
            sums = (self._count[model], self._squares[model], self._values[model])
            _accumulate(series, period, values, *sums)
            for k in range(len(groups) if self._keeps_values else 0):
                known = self._observed.setdefault(
                    groups.hashes[k].tobytes(), [set() for _ in options.value]
                )
                present = _present(groups[k], period, values, len(self._periods))
                known[model].update(np.flatnonzero(present).tolist())

    def _blame(self, table: pa.Table, rows: Integers, what: str, remedy: str) -> None:
        """Keep one fault for each group, so that it fails that group alone."""
        if len(rows) == 0:
            return
        options, faulty = self._options, table.take(rows)
        groups = split_rows(faulty, options.group)
        for k in range(len(groups)):
            series = describe_series(faulty, groups[k][0], options.axes)
            where = describe_problem(faulty, groups[k][0], options.axes)
            message = f"A residual {what}{' in ' if where else ''}{where}: {series}.\n{remedy}"
            self._faults.setdefault(groups.hashes[k].tobytes(), message)

    def _grow(self) -> None:
        series, periods = self._count.shape[1], len(self._seen)
        if len(self._series) <= series and len(self._periods) <= periods:
            return
        if len(self._series) > series:
            series = max(len(self._series), series + series // 4)
        if len(self._periods) > periods:
            periods = max(len(self._periods), 2 * periods)
        self._count, self._squares = _padded(self._count, series), _padded(self._squares, series)
        self._seen = _padded(self._seen, periods, (series + 7) // 8)
        self._values = _padded(self._values, periods if self._keeps_values else 0, series)

    def matched(self, catalog: Catalog, table: pa.Table, rows: Integers) -> Iterator[Residuals]:
        """Yield one group's residuals for each value column, in the catalog's order.

        `rows` are the catalog's series in `table`. A `SeriesFault` names places in them.
        """
        group = hash_rows(table.slice(int(rows[0]), 1), self._options.group)[0]
        if group.tobytes() in self._faults:
            raise InputError(self._faults[group.tobytes()])
        series = self._series.find(catalog.index.keys + group)
        counts, squares = self._count[:, series], self._squares[:, series]
        counts[:, series < 0], squares[:, series < 0] = 0, 0.0
        if not (has_any := counts.max(axis=0) > 0).all():
            self._check_keys(catalog, table.select(self._columns), rows, series, has_any)
        for model, value in enumerate(self._options.value):
            matrix = None
            if group.tobytes() in self._observed:
                periods = np.array(sorted(self._observed[group.tobytes()][model]), np.int64)
                matrix = _gather(self._values[model], periods, series)
            residuals = Residuals(counts[model], squares[model], matrix)
            where = describe_group(table, rows[0], self._job_options.axes)
            warn_of_zero_residuals(residuals, f"'{value}'{' in ' if where else ''}{where}")
            yield residuals

    @property
    def _columns(self) -> list[str]:
        return [*self._options.group, *self._options.series_columns]

    @cached_property
    def _by_group(self) -> tuple[pa.Table, RowSets, Index]:
        labels = pa.concat_tables(self._labels).combine_chunks()
        groups = split_rows(labels, self._options.group)
        return labels, groups, Index.of(groups.hashes)

    def _check_keys(
        self, catalog: Catalog, table: pa.Table, rows: Integers, series: Integers, has_any: Flags
    ) -> None:
        """Tell keys that are written differently from items that are new or discontinued."""
        count, example = self._near_matches(table.take(rows[series < 0]), series)
        n_aggregates = catalog.structure.n_aggregates
        if n_aggregates < len(rows) and not has_any[n_aggregates:].any():
            raise SeriesFault(
                "No bottom series has a residual",
                (f"There is {example}. " if count else "")
                + "Give two or more residuals of each series, with keys and groups written as "
                "in the forecasts, or use --weights wls_struct.",
                np.arange(n_aggregates, len(rows)),
            )
        if count:
            warn(
                "residual-keys",
                "Series get a typical variance, since their residuals have other keys",
                count=count,
                example=example,
                remedy="Write the keys of the residuals as those of the forecasts.",
            )
            return
        is_bare = np.bincount(catalog.level, has_any) < _FEW * np.bincount(catalog.level)
        if len(bare := np.flatnonzero(is_bare[catalog.level] & ~has_any)):
            warn(
                "residual-levels",
                "Series get a typical variance, since few or none in their level have residuals",
                count=len(bare),
                example=describe_cells(table, rows[bare[0]], self._columns) or "the total",
                remedy="Give residuals for every level, with keys written as in the forecasts.",
            )

    def _near_matches(self, lacking: pa.Table, used: Integers) -> tuple[int, str]:
        """Count the `lacking` series that nearly match an unused one, and describe the first."""
        if not self._labels or lacking.num_rows == 0:
            return 0, ""
        labels, groups, index = self._by_group
        group = index.find(hash_rows(lacking.slice(0, 1), self._options.group))[0]
        if group < 0:
            columns, unused = list(self._options.group), groups.examples
        else:
            own = groups[group]
            columns, unused = self._columns, labels.take(own[~np.isin(own, used)])
        rows, matches = near_matches(lacking, unused, columns)
        if len(rows) == 0:
            return 0, ""
        pair = (lacking, rows[0], unused, matches[0])
        return len(rows), describe_near_match(*pair, columns, "residuals")


def _taken(table: pa.Table, rows: Integers) -> pa.Table:
    """Take rows, without holding on to a dictionary that is longer than they are."""
    table = table.take(rows)
    for k, column in enumerate(table.columns):
        if pa.types.is_dictionary(column.type) and len(column.chunk(0).dictionary) > len(rows):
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
    squares: Floats,
    kept: Floats,
) -> None:
    for row in range(len(series)):
        if np.isfinite(values[row]):
            count[series[row]] += 1
            squares[series[row]] += values[row] ** 2
            if len(kept):
                kept[period[row], series[row]] = values[row]


@kernel
def _present(rows: Integers, period: Integers, values: Floats, n_periods: int) -> Flags:
    present = np.zeros(n_periods, np.bool_)
    for row in rows:
        if np.isfinite(values[row]):
            present[period[row]] = True
    return present


@kernel
def _gather(values: Floats, periods: Integers, series: Integers) -> Floats:
    matrix = np.zeros((len(series), len(periods)))
    for first in range(0, len(series), 256):  # in blocks, to stay within the cache
        for t in range(len(periods)):
            for i in range(first, min(first + 256, len(series))):
                if series[i] >= 0:
                    matrix[i, t] = values[periods[t], series[i]]
    return matrix
