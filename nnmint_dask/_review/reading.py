"""Reads a part of a finished output as arrays of horizons × series."""

import hashlib
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial
from typing import Any

import numpy as np
import pyarrow as pa

from nnmint_dask._arrays import Flags, Floats, Hashes, Integers
from nnmint_dask._calendar.periods import Period
from nnmint_dask._errors import InputError, SeriesFault
from nnmint_dask._hierarchy.graph import SumGraph
from nnmint_dask._io.source import Fragment, Scanner, Source
from nnmint_dask._jit import kernel
from nnmint_dask._options import TableOptions
from nnmint_dask._publish.finished import ShardedParts
from nnmint_dask._review.tiles import placed_overlaps
from nnmint_dask._runtime.worker import CACHES
from nnmint_dask._solvers.bounds import Bounds, FilledBounds
from nnmint_dask._solvers.measurement import add_up
from nnmint_dask._spelling import spell
from nnmint_dask._tables.axes import describe_series, time_labels
from nnmint_dask._tables.columns import bounds_of, numbers_of
from nnmint_dask._tables.identity.labels import cell_text, describe_cells
from nnmint_dask._tables.identity.text import as_text
from nnmint_dask._tables.layouts.series_index import SeriesIndex
from nnmint_dask._tables.match import ProblemTable
from nnmint_dask._tables.periods import OverlapRows
from nnmint_dask._tables.reconcile import SideInputs
from nnmint_dask._tables.top_down import split_of


@dataclass(frozen=True)
class _Columns:
    """A part's columns as arrays, in the order of its rows. The lists go by value column."""

    base: list[Floats]
    reconciled: list[Floats]
    plan: list[Floats]  # without overrides, the reconciled forecasts
    units: list[Floats]  # none, without whole units
    suspect: list[Flags]  # none, without `robust`
    bounds: Bounds
    quantiles: dict[str, Floats]  # base and reconciled, by name
    overrides: dict[str, pa.Array]  # the overridden rows' labels and overrides, as text
    override_of: Integers  # each row's place in those, or -1
    base_draws: Sequence[Floats] = ()  # once `base` holds their means


@dataclass(frozen=True, eq=False)
class OutputHorizons:
    """Problems of one group with the same series. Its arrays are horizons × series.

    A `model` is the number of a value column. Where rows are draws, each draw is a horizon,
    until `once_per_time` has averaged them. Where rows have periods, each period is a horizon,
    and a series may have no row in it: `take` gives NaN there.
    """

    part: ProblemTable
    columns: _Columns
    group: Hashes
    series_index: SeriesIndex
    problems: Integers  # each horizon's, by its number in the part
    rows: Integers  # the part's row for each horizon and series, or -1
    times: list[str]
    overlaps: Sequence[OverlapRows] = ()  # whose periods the horizons are, if rows have any
    draw_rows: Sequence[Integers] = ()  # once draws are averaged: each horizon's draws × series
    is_plan: bool = False  # which no method lets be negative, and whose overridden rows are held

    @property
    def n_aggregates(self) -> int:
        return self.series_index.structure.n_aggregates

    @property
    def periods(self) -> list[Period]:
        return [period for arranged in self.overlaps for period in arranged.overlap.periods]

    @cached_property
    def has_hidden_cells(self) -> bool:
        return any(arranged.is_hidden().any() for arranged in self.overlaps)

    @cached_property
    def is_sum(self) -> Flags:
        """The rows that are the sum of others. It broadcasts to horizons × series."""
        if self.overlaps:
            return np.concatenate([arranged.is_sum() for arranged in self.overlaps])
        return np.arange(self.rows.shape[1]) < self.n_aggregates

    @cached_property
    def is_kept(self) -> Flags:
        """The series of the level that top-down keeps."""
        part, is_kept = self.part, np.zeros(self.rows.shape[1], bool)
        try:
            split = split_of(
                self.series_index, part.table, self.rows[0], part.options, part.hierarchy
            )
        except SeriesFault as fault:
            raise part.worded(fault, part.describe_group(self.problems), self.rows[0]) from None
        is_kept[split.level] = True
        return is_kept

    @cached_property
    def has_row(self) -> Flags | None:
        return self.rows >= 0 if self.overlaps and self.rows.min() < 0 else None

    @cached_property
    def is_overridden(self) -> Flags:
        return np.asarray(self.take(self.columns.override_of, -1) >= 0)

    def overrides(self, column: str) -> pa.Array:
        """Return a column's text in the rows that `is_overridden` marks."""
        places = self.columns.override_of[self.rows[self.is_overridden]]
        return self.columns.overrides[column].take(places)

    def masked(self, values: Any, fill: float) -> Any:
        """Return `values`, with `fill` where there is no row."""
        return values if self.has_row is None else np.where(self.has_row, values, fill)

    def take(self, column: Any, fill: float = np.nan) -> Any:
        """Arrange an array whose last axis is the part's rows."""
        return self.masked(column.take(self.rows, axis=-1), fill)

    def base(self, model: int) -> Floats:
        return self.take(self.columns.base[model])

    def reconciled(self, model: int) -> Floats:
        return self.take(self.columns.reconciled[model])

    def plan(self, model: int) -> Floats:
        """Return what whole units and draws follow: the plan, or else the reconciled forecasts."""
        return self.take(self.columns.plan[model])

    def units(self, model: int) -> Floats:
        return self.take(self.columns.units[model])

    def quantiles(self, names: Iterable[str]) -> Floats:
        """Return these columns of quantiles, as columns × horizons × series."""
        return np.stack([self.take(self.columns.quantiles[name]) for name in names])

    def fixed(self) -> Flags | None:
        fixed = self.columns.bounds.fixed
        return None if fixed is None else self.take(fixed, False)

    def bounds(self) -> FilledBounds | None:
        """Return None if the run had neither lower nor upper bounds, and these are no plan."""
        if not (self.part.options.bound_columns or self.is_plan):
            return None
        given = replace(self.columns.bounds, fixed=None)
        return given.map(self.take).filled(self.rows.shape)

    def in_problems_with(self, is_marked: Flags) -> Flags:
        """Mark the horizons of each problem that has a marked row."""
        return np.isin(self.problems, self.problems[is_marked.any(axis=1)])[:, None]

    def draws_of_times(self) -> list[Integers]:
        """Return, for each time, the horizons that are its draws."""
        firsts = np.flatnonzero(np.diff(self.problems.astype(int), prepend=-1))  # of each problem
        lengths = np.diff(firsts, append=len(self.problems))
        return [
            firsts[draws] + period
            for draws in self.part.by_time(self.problems[firsts])
            for period in range(lengths[draws[0]])
        ]

    def summed_up(self, values: Floats) -> Floats:
        """Return a copy whose aggregates are sums of the bottom series. A NaN spreads upwards."""
        sums = np.array(values, order="C")
        _add_up_each(self.series_index.structure.graph, sums.reshape(-1, sums.shape[-1]))
        return sums

    def labels(self, series: int, columns: Sequence[str]) -> dict[str, str]:
        """Return a series' text in each of the `columns` where it is not null."""
        table, row = self.part.table, int(self.rows[:, series].max())
        cells = ((column, cell_text(table, row, column)) for column in columns)
        return {column: text for column, text in cells if text is not None}

    def describe_forecast(self, horizon: int, series: int) -> str:
        table, axes, row = self.part.table, self.part.axes, int(self.rows[horizon, series])
        name = describe_series(table, row, axes)
        if not self.overlaps:
            return f"{name} in {self.part.describe_problem(int(self.problems[horizon]))}"
        within = describe_cells(table, row, (*axes.group, *axes.sample), "/")
        return f"{name} in the {self.times[horizon]}" + (f" ({within})" if within else "")


@kernel
def _add_up_each(graph: SumGraph, rows: Floats) -> None:
    for k in range(len(rows)):
        add_up(graph, rows[k])


def _alike(part: ProblemTable, columns: _Columns) -> Iterator[OutputHorizons]:
    """Yield the problems of each group that have the same series."""
    labels = time_labels(part.problems.examples, part.axes)
    for group, problems in part.groups():
        found = partial(OutputHorizons, part, columns, group)
        if not part.options.period:  # each problem is one period
            for own in part.horizons(problems):
                times = [labels[problem] for problem in own.problems.tolist()]
                yield found(own.series_index, own.problems, own.rows, times)
            continue
        # A cache may have dropped a series index meanwhile, so the series say which are the same.
        alike: dict[bytes, dict[int, OverlapRows]] = {}
        series = cache(
            lambda series_index: hashlib.sha256(series_index.index.keys.tobytes()).digest()
        )
        for problem, arranged in part.overlap_rows(problems):
            alike.setdefault(series(arranged.series_index), {})[problem] = arranged
        for members in alike.values():
            overlaps = list(members.values())
            grids = [arranged.rows for arranged in overlaps]
            numbers = np.repeat(list(members), list(map(len, grids)))
            rows = np.concatenate(grids) if len(grids) > 1 else grids[0]
            times = [str(period) for arranged in overlaps for period in arranged.overlap.periods]
            yield found(overlaps[0].series_index, numbers, rows, times, overlaps)


def quantile_names(options: TableOptions) -> list[str]:
    """Return the columns of base and of reconciled quantiles. The options are `resolved`."""
    kinds = options.base_quantile_columns, options.quantile_columns
    return [name for value in options.value for of in kinds for name in of(value)]


def plan_names(options: TableOptions) -> list[str]:
    return [name for value in options.value if (name := options.plan_column(value))]


def unit_names(options: TableOptions) -> list[str]:
    return [name for value in options.value if (name := options.units_column(value))]


def suspect_names(options: TableOptions) -> list[str]:
    return [name for value in options.value if (name := options.suspect_column(value))]


def split_by_level(table: pa.Table, options: TableOptions, source: Source | None) -> ProblemTable:
    """Split rows into problems. A hierarchy of ids, in `source`, gets levels to show results by."""
    side_inputs = SideInputs()
    if source is not None:
        token = f"{source.token} by level"
        side_inputs = SideInputs(lambda: source.read_hierarchy(options.id).by_level(), token)
    return side_inputs.problem_table(table, options, CACHES)


def horizons_of(part: ProblemTable, *, solved: bool) -> list[OutputHorizons]:
    """Match each problem to its hierarchy. An input is not yet `solved`, and has no results."""
    table, options = part.table, part.options
    quantiles = [name for name in quantile_names(options) if solved or name in options.columns]
    reconciled = [numbers_of(table[name]) for name in options.reconciled_columns if solved]
    overrides, override_of = {}, np.full(len(table), -1, np.int32)
    if options.makes_plan:
        overridden = np.flatnonzero(table["override"].is_valid())
        override_of[overridden] = np.arange(len(overridden))
        for name in (*part.axes.row, *options.override_columns):
            cells = table[name].take(overridden).combine_chunks()
            overrides[name] = as_text(cells, name == options.time).cast(pa.large_string())
    columns = _Columns(
        base=[numbers_of(table[name]) for name in options.value],
        reconciled=reconciled,
        plan=[numbers_of(table[name]) for name in plan_names(options)] or reconciled,
        units=[numbers_of(table[name]) for name in unit_names(options) if solved],
        suspect=[table[name].fill_null(False).to_numpy() for name in suspect_names(options)],
        bounds=bounds_of(table, options),
        quantiles={name: numbers_of(table[name]) for name in quantiles},
        overrides=overrides,
        override_of=override_of,
    )
    return list(_alike(part, columns))


@dataclass(frozen=True)
class OutputPart:
    """The files that one task reads. Together they hold whole problems."""

    fragments: list[Fragment]
    scanner: Scanner
    options: TableOptions  # `resolved`
    hierarchy: Source | None
    memory: int  # the task's predicted peak
    sharded: ShardedParts | None = None  # if it is one problem that was sharded

    @property
    def rows(self) -> int:
        return sum(fragment.rows for fragment in self.fragments)

    def read(self) -> list[OutputHorizons]:
        """Read the rows, and match each problem to its hierarchy as the run did."""
        table = self.scanner.read(self.fragments)
        part = split_by_level(table, self.options, self.hierarchy)
        try:
            return horizons_of(part, solved=True)
        except InputError as error:
            raise self.changed_error(str(error).splitlines()[0]) from None

    def changed_error(self, cause: str) -> InputError:
        """The rows fitted their hierarchy when they were written, so one of the two has changed."""
        if self.hierarchy is None:
            return InputError(
                f"The output has changed since it was written. {cause}\n"
                f"Run `nnmint reconcile` again with {spell('overwrite', True)}."
            )
        return InputError(
            f"The hierarchy {self.hierarchy.name} does not fit the output. {cause}\n"
            f"Pass {spell('hierarchy')} with the one that the run used. "
            "If this is it, the output changed."
        )


def once_per_time(all_horizons: list[OutputHorizons]) -> list[OutputHorizons]:
    """Return a part with one horizon for each time, whose forecasts are the means of its draws."""
    if not all_horizons[0].part.options.sample:
        return all_horizons
    by_time = [_first_draws(horizons) for horizons in all_horizons]

    def means(column: Floats) -> Floats:
        averaged = np.full(len(column), np.nan)
        for horizons in by_time:
            for rows in horizons.draw_rows:
                rows = rows[:, rows[0] >= 0]
                # About the first draw, so that equal draws give exactly their value.
                draws = column.take(rows)
                averaged[rows[0]] = draws[0] + (draws - draws[0]).mean(axis=0)
        return averaged

    given = all_horizons[0].columns
    base, reconciled = list(map(means, given.base)), list(map(means, given.reconciled))
    # A mean lies on the mean of its bounds only if every draw lies on its own.
    bounds = given.bounds.map(
        lambda c: c if c.dtype == bool else means(np.where(np.isinf(c), np.nan, c))
    )
    columns = replace(given, base=base, reconciled=reconciled, bounds=bounds, base_draws=given.base)
    columns = replace(columns, plan=reconciled)  # draws take no overrides
    return [replace(horizons, columns=columns) for horizons in by_time]


def _first_draws(horizons: OutputHorizons) -> OutputHorizons:
    times = horizons.draws_of_times()
    first = [int(draws[0]) for draws in times]
    starting = dict(placed_overlaps(horizons.overlaps))
    return replace(
        horizons,
        overlaps=[starting[horizon] for horizon in first if horizon in starting],
        problems=horizons.problems[first],
        rows=horizons.rows[first],
        times=[horizons.times[draw] for draw in first],
        draw_rows=[horizons.rows[draws] for draws in times],
    )
