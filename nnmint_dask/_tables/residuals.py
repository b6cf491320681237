"""Finds the residuals of a hierarchy's series, and explains the series that have none."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from nnmint_dask._arrays import Flags, Floats, Hashes, Integers
from nnmint_dask._calendar.labels import label_order
from nnmint_dask._calendar.periods import Labels
from nnmint_dask._errors import SeriesFault
from nnmint_dask._jit import kernel
from nnmint_dask._options import TableOptions
from nnmint_dask._spelling import spell
from nnmint_dask._tables.axes import describe_group, describe_problem, describe_series, time_labels
from nnmint_dask._tables.columns import residual_columns, residuals_in, side_input_options
from nnmint_dask._tables.identity.labels import describe_cells
from nnmint_dask._tables.identity.row_sets import decoded
from nnmint_dask._tables.identity.text import as_text
from nnmint_dask._tables.layouts.series_index import SeriesIndex
from nnmint_dask._tables.period_residuals import PeriodHistory
from nnmint_dask._tables.periods import labels_of
from nnmint_dask._tables.sequence import Series, SeriesResiduals
from nnmint_dask._tables.side_table import Batch, SideTable
from nnmint_dask._warnings import warn
from nnmint_dask._weights.variance import Residuals, warn_of_zero_residuals

_FEW = 0.1  # of a level's series. New items do not explain why no more have residuals.


@dataclass
class Coverage:
    """Which series have any residual. It adds up across the shards of a problem."""

    bottom: int = 0
    covered_bottom: int = 0
    # By level: its series, those that have residuals, and one that has none.
    levels: dict[int, tuple[int, int, str]] = field(default_factory=dict)
    near: tuple[int, str] = (0, "")  # what `near_matches` says of those without

    @classmethod
    def of(
        cls, level: Integers, n_aggregates: int, has_any: Flags, describe: Callable[[int], str]
    ) -> "Coverage":
        counts = np.bincount(level)
        covered = np.bincount(level[has_any], minlength=len(counts))
        lacking = np.flatnonzero(~has_any)
        first = np.sort(lacking[np.unique(level[lacking], return_index=True)[1]])
        examples = {int(level[i]): describe(i) for i in first.tolist()}
        levels = {
            k: (int(counts[k]), int(covered[k]), examples.get(k, ""))
            for k in (*examples, *np.flatnonzero(counts).tolist())
        }
        return cls(len(level) - n_aggregates, int(has_any[n_aggregates:].sum()), levels)

    def add(self, other: "Coverage") -> None:
        self.bottom += other.bottom
        self.covered_bottom += other.covered_bottom
        for k, (count, covered, example) in other.levels.items():
            known = self.levels.get(k, (0, 0, ""))
            self.levels[k] = known[0] + count, known[1] + covered, known[2] or example
        self.near = self.near[0] + other.near[0], self.near[1] or other.near[1]

    def check(self, options: TableOptions, bottom: Integers | Sequence[int] = ()) -> None:
        """Raise or warn where new items cannot explain the series without residuals.

        A `SeriesFault` names the `bottom` series.
        """
        count, example = self.near
        stand_in = "a typical variance" if options.needs_residuals else "the residuals of others"
        if self.bottom and not self.covered_bottom:
            raise SeriesFault(
                "No bottom series has a residual",
                (f"There is {example}. " if count else "")
                + "Give two or more residuals of each series, with keys and groups written as "
                f"in the forecasts{_without_residuals(options)}.",
                bottom,
            )
        if count:
            warn(
                "residual-keys",
                f"Series get {stand_in}, since their residuals have other keys",
                count=count,
                example=example,
                remedy="Write the keys of the residuals as those of the forecasts.",
            )
        elif bare := [own for own in self.levels.values() if own[1] < _FEW * own[0]]:
            warn(
                "residual-levels",
                f"Series get {stand_in}, since few or none in their level have residuals",
                count=sum(count - covered for count, covered, _ in bare),
                example=bare[0][2] or "the total",
                remedy="Give residuals for every level, with keys written as in the forecasts.",
            )


def _without_residuals(options: TableOptions) -> str:
    """Return the end of a remedy: the options that would need no residuals, if there are any."""
    if any(sampling.source == "residuals" for sampling in options.samplings):
        return ""
    changes = [spell("weights", "wls_struct")] if options.needs_residuals else []
    changes += [spell("dependence", "hierarchy")] if options.draws_use_residuals else []
    return f", or use {' and '.join(changes)}"


class ShardResiduals(NamedTuple):
    counts: Integers  # models × series
    squares: Floats
    histories: list[tuple[Labels, Floats]]  # with periods, by model: series × those periods
    coverage: Coverage


class ResidualStore(SideTable):
    """The residuals of each value column."""

    role, sums_squares = "residuals", True

    def __init__(
        self, batches: Iterable[pa.Table], options: TableOptions, series: int = 1, periods: int = 1
    ) -> None:
        self._times: list[str] = []  # of each period, if the values are kept
        self._examples: list[pa.Table] = []  # the same as rows, if the forecasts have periods
        self._observed: dict[bytes, list[set[int]]] = {}  # by group and value: periods with data
        columns, keeps_values = len(options.value), options.keeps_every_residual
        super().__init__(batches, options, series, periods, columns, keeps_values)

    @staticmethod
    def columns_in(schema: pa.Schema, options: TableOptions, where: str) -> tuple[str, ...]:
        options = side_input_options(schema, options, where)
        return sum(residual_columns(schema, options, where), options.axes.row)

    def of(
        self, series_index: SeriesIndex, table: pa.Table, rows: Integers
    ) -> list[SeriesResiduals]:
        """Return one group's residuals for each value column, in the order of the index.

        `rows` are the indexed series in `table`. A `SeriesFault` names places in them.
        """
        options, first = self._options, series_index.structure.n_aggregates
        group, series = self._find(series_index.index.keys, table, rows)
        counts, squares = self._totals(series)
        if not (has_any := counts.max(axis=0) > 0).all():
            coverage = self._coverage(series_index.level, first, table, rows, series, has_any)
            coverage.check(options, np.arange(first, len(rows)))
        found, where = [], describe_group(table, rows[0], options.axes)
        for model, value in enumerate(options.value):
            sums, periods = Residuals(counts[model], squares[model]), self._periods_of(group, model)
            warn_of_zero_residuals(sums, f"'{value}'{' in ' if where else ''}{where}")
            matrix, by_kind = partial(self._matrix, model, series), None
            if options.period:
                labels, values = self._labels_of(periods), partial(matrix, gap=np.nan)
                by_kind = PeriodHistory(labels, periods, values, options, self._axes)
            kept = partial(matrix, periods) if group in self._observed else None
            found.append(SeriesResiduals(sums, kept, [self._times[t] for t in periods], by_kind))
        return found

    def of_shard(
        self, keys: Hashes, level: Integers, n_aggregates: int, table: pa.Table, rows: Integers
    ) -> ShardResiduals:
        """Return those of some of a problem's series, for the caller to check with the others'."""
        group, series = self._find(keys, table, rows) if len(rows) else (b"", rows)
        counts, squares = self._totals(series)
        coverage = self._coverage(level, n_aggregates, table, rows, series, counts.max(axis=0) > 0)
        histories = []
        for model in range(len(counts) if self._keeps_values else 0):
            numbers = self._periods_of(group, model)
            values = self._matrix(model, series, numbers, np.nan)
            histories.append((self._labels_of(numbers), values))
        return ShardResiduals(counts, squares, histories, coverage)

    def key_values(self, key: str) -> pa.Array:
        """Return the distinct values of a key, as text."""
        texts = [as_text(own[key].combine_chunks()).cast(pa.string()) for own in self._labels]
        return pc.unique(pa.chunked_array(texts, pa.string()))

    def _labels_of(self, numbers: Integers) -> Labels:
        if not len(numbers):
            return Labels((), ())
        return labels_of(pa.concat_tables(self._examples).take(numbers), self._axes)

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
        coverage.near = self._near_matches(labels.take(rows[series < 0]), series)
        return coverage

    def _periods_of(self, group: bytes, model: int) -> Integers:
        periods = list(self._observed[group][model]) if group in self._observed else []
        return np.array(periods, np.int64)[label_order([self._times[t] for t in periods])]

    def _read(self, batch: Batch, options: TableOptions) -> None:
        table, groups = batch.table, batch.groups
        if self._keeps_values:
            self._times += time_labels(batch.new_times, self._axes, keep_offsets=True)
            self._examples += [decoded(batch.new_times)] if self._options.period else []
        for model, names in enumerate(residual_columns(table.schema, options, "the residuals")):
            values = residuals_in(table, names)
            infinite = np.flatnonzero(np.isinf(values))
            self._blame(table, infinite, "is infinite", "Use null for a missing residual.")
            self._keep(batch, model, values)
            for k in range(len(groups) if self._keeps_values else 0):
                observed = self._observed.setdefault(
                    groups.hashes[k].tobytes(), [set() for _ in options.value]
                )
                present = _present(groups[k], batch.period, values, len(self._periods))
                observed[model].update(np.flatnonzero(present).tolist())

    def _describe(self, table: pa.Table, row: int, what: str) -> str:
        where = describe_problem(table, row, self._axes)
        series = describe_series(table, row, self._axes)
        return f"A residual {what}{' in ' if where else ''}{where}: {series}"


def series_of(series_index: SeriesIndex, group: Hashes, options: TableOptions) -> Series:
    """An index of ids knows only their depths, which crossed levels share."""
    level = (
        series_index.level if options.hierarchy is None else series_index.structure.series_levels()
    )
    return Series(
        series_index.structure.n_aggregates, series_index.identities, level, (int(group[0]),)
    )


@kernel
def _present(rows: Integers, period: Integers, values: Floats, n_periods: int) -> Flags:
    present = np.zeros(n_periods, np.bool_)
    for row in rows:
        if np.isfinite(values[row]):
            present[period[row]] = True
    return present
