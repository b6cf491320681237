"""The problems of a table's value columns: its columns in, and added columns out."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np

from nnmint_dask._arrays import Floats, Integers
from nnmint_dask._draws.distribution import Distribution, Setting, require_few_draws
from nnmint_dask._errors import NnmintError, SeriesFault
from nnmint_dask._options import TableOptions
from nnmint_dask._solvers.bounds import Bounds
from nnmint_dask._solvers.methods import Reconciled
from nnmint_dask._solvers.system import System
from nnmint_dask._spelling import spell
from nnmint_dask._tables.axes import (
    describe_column,
    describe_problem,
    describe_row,
    problem_identities,
)
from nnmint_dask._tables.columns import bounds_of, numbers_of
from nnmint_dask._tables.match import Horizons, ProblemTable
from nnmint_dask._tables.overrides.matching import Matches
from nnmint_dask._tables.overrides.plan import move_to_plan
from nnmint_dask._tables.results import AddedColumns, Statistics
from nnmint_dask._tables.sequence import TIME_REMEDY, Past, Problems
from nnmint_dask._units.rounding import UnitBounds, round_to_units
from nnmint_dask._warnings import RunWarning, warn

_MISSED_WHOLE = (
    "units-miss-bound",
    "No whole units were found that keep every whole fixed value and bound",
    "Where levels cross there may be none. Free or loosen one of those that overlap.",
)
_MISSED_FRACTION = (
    "units-miss-fraction",
    "Whole units miss fixed values or bounds that are not whole",
    "Make them whole: round lower bounds up, and upper bounds down.",
)


class Columns:
    """The numbers of a table, each read once for all its groups, and the columns that it gains."""

    def __init__(self, split: ProblemTable) -> None:
        self.split, table, options = split, split.table, split.options
        self.bases = [numbers_of(table[value]) for value in options.value]
        self.bounds, self.samplings = bounds_of(table, options), options.samplings
        self.added = AddedColumns(options, table.num_rows)

    @cached_property
    def base_quantiles(self) -> list[dict[float, Floats]]:
        table, options = self.split.table, self.split.options
        named = map(options.base_quantile_columns, options.value)
        return [{p: numbers_of(table[name]) for name, p in own.items()} for own in named]

    @cached_property
    def identities(self) -> Integers:
        """A word for each problem."""
        return problem_identities(self.split.problems.examples, self.split.axes)[:, 0]

    @cached_property
    def start_labels(self) -> list[str]:
        return self.split.start_labels()


class ColumnProblems(Problems):
    """Some horizons of one value column. Their counts go to `statistics`."""

    options: TableOptions

    def __init__(
        self,
        columns: Columns,
        horizons: Horizons,
        model: int,
        statistics: Statistics,
        matches: Matches | None = None,
    ) -> None:
        self._statistics, self._matches = statistics, matches
        self._columns, self._horizons, self._model = columns, horizons, model
        self._split, self._added, self.options = columns.split, columns.added, columns.split.options
        self._value = self.options.value[model]
        self.sampling = columns.samplings[model] if columns.samplings else None

    @cached_property
    def _times(self) -> list[Integers]:
        """The places of each time's problems."""
        return list(self._split.by_time(self._horizons.problems))

    def count_times(self) -> int:
        return len(self._times)

    def identities(self) -> Integers:
        cells, of_series = self._horizons.cells, self._horizons.series_index.identities
        return cells.identities(of_series) if cells else of_series

    def given(self, time: int | None = None) -> tuple[Floats, Bounds]:
        horizons, columns = self._horizons, self._columns
        rows = horizons.rows if time is None else horizons.rows[self._times[time]]
        bases = horizons.take(columns.bases[self._model], rows)
        return bases, horizons.take_bounds(columns.bounds, rows)

    def base_quantiles(self, time: int) -> dict[float, Floats]:
        horizons, columns = self._horizons, self._columns.base_quantiles[self._model]
        return {p: horizons.take(column, horizons.rows[time]) for p, column in columns.items()}

    def intervals(self, time: int, base: Floats) -> Floats | None:
        variances, cells = super().intervals(time, base), self._horizons.cells
        if cells and variances is not None:  # a hidden cell has its share of the row's variance
            variances[cells.hidden] /= cells.shares
        return variances

    def setting(self, time: int, past: Past | None) -> Setting:
        split, places = self._split, self._times[time]
        problem, rows = int(self._horizons.problems[places[0]]), self._horizons.rows[places[0]]
        if self.is_sample:
            where = describe_problem(split.problems.examples, problem, split.axes)
            require_few_draws(len(places), where)
        label = self._columns.start_labels[problem]
        horizon = past.pace.horizon(label) if past and past.pace else 0
        if horizon is None and self.options.keep_draws:
            warn(
                "unordered-periods",
                f"A time does not follow on from those of the residuals, so the draws of "
                f"{spell('keep_draws')} do not form paths over time",
                example=f"'{label}'",
                remedy=TIME_REMEDY,
            )
        return Setting(
            int(self._columns.identities[problem]),
            horizon or 0,
            lambda series: describe_row(split.table, int(rows[series]), split.axes),
        )

    def worded(self, fault: SeriesFault, time: int = 0, draw: int = 0) -> NnmintError:
        place = self._times[time][draw]
        return self._split.worded(fault, self._describe(place), self._horizons.rows[place])

    def _describe(self, place: int) -> str:
        problem = self._split.describe_problem(int(self._horizons.problems[place]))
        return describe_column(problem, self._value, self.options.value)

    def keep_solved(self, solved: Reconciled) -> None:
        horizons, name = self._horizons, self.options.reconciled_columns[self._model]
        self._added.put(name, horizons.rows, solved.forecasts, horizons.is_shown)
        self._statistics.add_solved(float(solved.optimality.max()), int(solved.iterations.max()))
        if solved.suspect is not None and (marked := self.options.suspect_column(self._value)):
            self._added.put(marked, horizons.rows, solved.suspect, horizons.is_shown)

    def finish(self, system: System, points: Floats, bounds: Bounds) -> None:
        if self._matches and (planned := self.options.plan_column(self._value)):
            self._plan(system, points, bounds, self._matches)
            self._added.put(planned, self._horizons.rows, points, self._horizons.is_shown)
            bounds = self._matches.with_whole_targets_fixed(bounds, points)
        if units_column := self.options.units_column(self._value):
            self._round(units_column, points, bounds)

    def _plan(self, system: System, forecasts: Floats, bounds: Bounds, matches: Matches) -> None:
        for time, row in enumerate(forecasts):
            own = matches.of(time)
            given = row, bounds[time], own.series, own.targets(row)
            try:
                optimality = move_to_plan(system, *given, self.options)
            except SeriesFault as fault:
                raise self.worded(own.with_lines(fault), time) from None
            self._statistics.add_solved(optimality, 0)

    def keep_drawn(self, time: int, distribution: Distribution) -> None:
        options, added, draws = self.options, self._added, distribution.draws
        rows, shown = self._horizons.rows[self._times[time]], self._horizons.is_shown
        for k, name in enumerate(options.quantile_columns(self._value)):
            quantiles = np.broadcast_to(distribution.quantiles[:, k], rows.shape).copy()
            added.put(name, rows, quantiles, shown)
        if kept := options.draws_column(self._value):
            added.put_draws(kept, rows[0], draws, shown)
        self._statistics.add_drawn(draws.count, distribution.optimality)
        if self.is_sample:
            name = options.reconciled_columns[self._model]

            def put(series: slice) -> None:
                kept = slice(None) if shown is None else shown[series]
                added.put(name, rows[:, series].T[kept], draws.take(series)[kept])

            draws.each_chunk(put)
            self._statistics.add_solved(distribution.optimality, distribution.iterations)

    def _round(self, name: str, forecasts: Floats, bounds: Bounds) -> None:
        horizons, shown, prorated = self._horizons, self._horizons.is_shown, None
        if shown is not None:  # a row that is split into hidden cells is the finest that users see
            prorated = shown & np.isin(horizons.rows[0], horizons.rows[0, ~shown])
        for time, (rows, reconciled) in enumerate(zip(horizons.rows, forecasts, strict=True)):
            within = _unit_bounds(bounds[time], reconciled)
            try:
                units, drift = round_to_units(horizons.structure, reconciled, within, prorated)
            except SeriesFault as fault:
                raise self.worded(fault, time) from None
            self._added.put(name, rows, units, shown)
            if shown is not None:
                drift = float(np.abs(units - reconciled)[shown].max())
            self._statistics.add_units(
                drift, list(self._misses(time, units, within)) if within else []
            )

    def _misses(self, time: int, units: Integers, bounds: UnitBounds) -> Iterator[RunWarning]:
        missed = np.flatnonzero(bounds.passed_by(units))
        passed = np.clip(units[missed], bounds.lower[missed], bounds.upper[missed])
        is_whole = passed == np.floor(passed)
        kinds = (_MISSED_WHOLE, is_whole), (_MISSED_FRACTION, ~is_whole)
        for (code, message, remedy), chosen in kinds:
            if count := int(chosen.sum()):
                series, limit, where = missed[chosen][0], passed[chosen][0], self._describe(time)
                example = self._split.describe_series(self._horizons.rows[time, series])
                example += f"{' in ' if where else ''}{where} ({units[series]:,} for {limit:,.15g})"
                yield RunWarning(code, message, count, example, remedy)


def _unit_bounds(bounds: Bounds, forecasts: Floats) -> UnitBounds | None:
    if bounds.is_plain:
        return None
    return UnitBounds(*replace(bounds, nonnegative=bounds.has_lower_or_upper).around(forecasts))
