"""Draws and quantiles for the problems of a table: its columns in, and added columns out."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from nnmint_dask._arrays import Flags, Floats, Hashes, Integers
from nnmint_dask._calendar.labels import Pace, are_times
from nnmint_dask._draws.chance import series_streams, stream
from nnmint_dask._draws.distribution import Distribution, Drawer, Setting, require_few_draws
from nnmint_dask._draws.past import LatestResiduals
from nnmint_dask._errors import SeriesFault
from nnmint_dask._options import Recipe, TableOptions
from nnmint_dask._solvers.bounds import Bounds
from nnmint_dask._solvers.system import System
from nnmint_dask._spelling import spell
from nnmint_dask._tables.added import AddedColumns
from nnmint_dask._tables.axes import (
    describe_column,
    describe_problem,
    describe_row,
    problem_identities,
)
from nnmint_dask._tables.columns import numbers_of
from nnmint_dask._tables.layouts.catalog import Catalog
from nnmint_dask._tables.match import Horizons, ProblemTable
from nnmint_dask._tables.match_stretches import Stretches
from nnmint_dask._tables.period_history import PeriodHistory
from nnmint_dask._tables.period_paths import residual_paths
from nnmint_dask._tables.tally import Tally
from nnmint_dask._warnings import collecting, warn, widest

_TIME_REMEDY = "Write the times of residuals and forecasts alike, as dates or as numbers."


@dataclass(frozen=True)
class Past:
    """What one group's draws of one value column take from its residuals."""

    residuals: LatestResiduals
    pace: Pace
    n_new: int  # series


def past_of(
    history: Floats,
    labels: list[str],
    catalog: Catalog,
    group: Hashes,
    recipe: Recipe,
    options: TableOptions,
) -> Past:
    """`history` is series × periods with NaN for a gap, and `labels` are its times, in order."""
    if len(labels) > options.draws and not are_times(labels):
        warn(
            "unordered-periods",
            "The times of the residuals are text, so those last in text order count as the latest",
            example=f"'{labels[-1]}'",
            remedy=_TIME_REMEDY,
        )
    streams = _streams(catalog.identities, group, options)
    n_aggregates, level = catalog.structure.n_aggregates, _lending_levels(catalog, options)
    latest = LatestResiduals(history, n_aggregates, level, streams, recipe, options)
    return Past(latest, Pace(labels), latest.n_new)


def past_over_time(
    history: PeriodHistory,
    stretches: Stretches,
    group: Hashes,
    recipe: Recipe,
    options: TableOptions,
) -> Past:
    """A `SeriesFault` names no series."""
    catalog, n_aggregates = stretches.catalog, stretches.product.n_aggregates
    streams = _streams(catalog.identities, group, options)
    paths, labels = residual_paths(history, stretches, streams, recipe, options)
    series = stretches.by_layer(np.arange(len(streams), dtype=np.int32), np.int32(0))
    n_new = len(np.unique(series[np.isnan(paths[:, 0])]))
    lending = _lending_levels(catalog, options).astype(np.int32)
    level = stretches.by_layer(lending, lending.max() + 1)
    streams = _streams(stretches.identities(), group, options)
    latest = LatestResiduals(paths, n_aggregates, level, streams, recipe, options)
    return Past(latest, Pace(labels), n_new)


def _lending_levels(catalog: Catalog, options: TableOptions) -> Integers:
    """A catalog of ids knows only their depths, which crossed levels share."""
    return catalog.level if options.hierarchy is None else catalog.structure.series_levels()


def _streams(identities: Integers, group: Hashes, options: TableOptions) -> Integers:
    return series_streams(identities, stream(options.seed, int(group[0])))


class TableDrawer:
    """Fills in one value column's quantiles and draws and, where rows are draws, its results."""

    def __init__(
        self,
        split: ProblemTable,
        model: int,
        base: Floats,
        bounds: Bounds,
        added: AddedColumns,
        threads: int,
    ) -> None:
        self._split, self._options, self._model = split, split.options, model
        self._value, self._recipe = split.options.value[model], split.options.recipes[model]
        self._base, self._bounds, self._added, self._threads = base, bounds, added, threads
        self._probabilities = split.options.base_quantile_columns(self._value)
        self._identities = problem_identities(split.problems.examples, split.axes)[:, 0]
        self._times = split.start_labels()

    @cached_property
    def _base_quantiles(self) -> list[Floats]:
        return [numbers_of(self._split.table[name]) for name in self._probabilities]

    def draw(self, system: System, past: Past | None, horizons: Horizons) -> Tally:
        """Return the counts and warnings of these problems."""
        identities, residuals = horizons.identities(), past.residuals if past else None
        drawer = Drawer(system, self._options, self._recipe, identities, residuals, self._threads)
        total, examples, axes = Tally(), self._split.problems.examples, self._split.axes
        for places in self._split.by_time(horizons.problems):
            problems, rows = horizons.problems[places], horizons.rows[places]
            if axes.sample:
                where = describe_problem(examples, int(problems[0]), axes)
                require_few_draws(len(problems), where)
            with collecting() as warnings, self._worded(problems, rows):
                setting = self._setting(int(problems[0]), rows[0], past)
                distribution = self._distribution(drawer, horizons, rows, setting)
                tally = self._store(distribution, rows, horizons.is_shown)
                del distribution  # before the next one's draws are made
            tally.warnings = widest(warnings)
            total.add(tally, new_groups=False)
        return total

    def _setting(self, problem: int, rows: Integers, past: Past | None) -> Setting:
        horizon = past.pace.horizon(self._times[problem]) if past else 0
        if horizon is None and self._options.keep_draws:
            warn(
                "unordered-periods",
                f"A time does not follow on from those of the residuals, so the draws of "
                f"{spell('keep_draws')} do not form paths over time",
                example=f"'{self._times[problem]}'",
                remedy=_TIME_REMEDY,
            )
        table, axes = self._split.table, self._split.axes
        return Setting(
            int(self._identities[problem]),
            horizon or 0,
            lambda series: describe_row(table, int(rows[series]), axes),
        )

    def _distribution(
        self, drawer: Drawer, horizons: Horizons, rows: Integers, setting: Setting
    ) -> Distribution:
        bases = horizons.take(self._base, rows)
        bounds = horizons.take_bounds(self._bounds, rows)
        if self._recipe.source == "sample":
            return drawer.of_samples(bases, bounds, setting)
        columns = [horizons.take(column, rows[0]) for column in self._base_quantiles]
        return drawer.of_forecasts(
            bases[0],
            bounds[0],
            setting,
            np.column_stack(columns) if columns else None,
            list(self._probabilities.values()),
        )

    def _store(self, distribution: Distribution, rows: Integers, shown: Flags | None) -> Tally:
        options, added, draws = self._options, self._added, distribution.draws
        for k, name in enumerate(options.quantile_columns(self._value)):
            quantiles = np.broadcast_to(distribution.quantiles[:, k], rows.shape).copy()
            added.put(name, rows, quantiles, shown)
        if kept := options.draws_column(self._value):
            added.put_draws(kept, rows[0], draws, shown)
        tally = Tally(draws=draws.count, draw_optimality=distribution.optimality)
        if self._recipe.source == "sample":
            name = options.reconciled_columns[self._model]

            def put(series: slice) -> None:
                kept = slice(None) if shown is None else shown[series]
                added.put(name, rows[:, series].T[kept], draws.take(series)[kept])

            draws.each_slab(put)
            tally.optimality, tally.iterations = distribution.optimality, distribution.iterations
        return tally

    @contextmanager
    def _worded(self, problems: Integers, rows: Integers) -> Iterator[None]:
        try:
            yield
        except SeriesFault as fault:
            is_sample = self._recipe.source == "sample"
            where = self._split.describe_problem(int(problems[fault.horizon if is_sample else 0]))
            where = describe_column(where, self._value, self._options.value)
            raise self._split.worded(fault, where, rows[0]) from None
