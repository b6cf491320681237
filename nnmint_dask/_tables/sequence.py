"""The one sequence that tables and `solve` share: weigh, solve, and draw.

It knows only arrays in the solvers' order of series. `Problems` says where they come from and go.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any, NamedTuple

import numpy as np

from nnmint_dask._arrays import Floats, Integers
from nnmint_dask._calendar.labels import Pace, are_times
from nnmint_dask._draws.distribution import Distribution, Drawer, Forecasts, Setting
from nnmint_dask._draws.past import LatestResiduals
from nnmint_dask._draws.random import series_streams, stream
from nnmint_dask._errors import NnmintError, SeriesFault
from nnmint_dask._hierarchy.product import Cells
from nnmint_dask._hierarchy.structure import Structure
from nnmint_dask._options import DrawOptions, SamplingPlan, SolverOptions
from nnmint_dask._solvers.bounds import Bounds
from nnmint_dask._solvers.methods import Reconciled, reconcile_horizons
from nnmint_dask._solvers.system import System
from nnmint_dask._solvers.top_down import fill_unused
from nnmint_dask._tables.period_residuals import PeriodHistory, covariance_over_time, residual_paths
from nnmint_dask._warnings import RunWarning, collecting, warn, widest
from nnmint_dask._weights.interval import interval_variances, warn_of_missing
from nnmint_dask._weights.variance import Residuals

TIME_REMEDY = "Write the times of residuals and forecasts alike, as dates or as numbers."


class Series(NamedTuple):
    """What draws need to know of a hierarchy's series, which have no axis of time."""

    n_aggregates: int
    identities: Integers  # a word for each
    level: Integers  # within which new items borrow residuals
    group: tuple[int, ...] = ()  # its identity


class SeriesResiduals(NamedTuple):
    """One value column's residuals, for the series of one hierarchy."""

    sums: Residuals  # without a matrix
    # Given the value for a gap, series × periods to overwrite, oldest first, if they were kept.
    matrix: Callable[[float], Floats] | None
    times: Sequence[str] = ()  # of those periods
    by_kind: PeriodHistory | None = None  # if the forecasts have periods


class Past(NamedTuple):
    """What one group's draws of one value column take from its residuals."""

    residuals: LatestResiduals
    pace: Pace | None  # if they have times
    n_new: int  # series


def weighted(
    structure: Structure,
    options: SolverOptions,
    residuals: SeriesResiduals | None = None,
    cells: Cells | None = None,
    kinds: Sequence[int] = (),
) -> System:
    """With `cells`, each of those `kinds` of period gets an estimate. Faults name `Series`."""
    if residuals is None or not options.needs_residuals:
        return System(structure, options.weighting.covariance(structure, None))
    if cells and residuals.by_kind:
        return System(structure, covariance_over_time(residuals.by_kind, cells, kinds, options))
    sums = residuals.sums
    if residuals.matrix:  # then the squares add up in the order of time, not of the rows
        matrix = residuals.matrix(0.0)
        sums = Residuals(sums.count, np.einsum("it,it->i", matrix, matrix), matrix)
    return System(structure, options.weighting.covariance(structure, sums))


def past_for_draws(
    residuals: SeriesResiduals,
    series: Series,
    sampling: SamplingPlan,
    options: DrawOptions,
    cells: Cells | None = None,
) -> Past:
    (n_aggregates, identities, level, group), times = series, residuals.times
    source = stream(options.seed, *group)
    streams = series_streams(identities, source)
    if cells and residuals.by_kind:
        history, times = residual_paths(residuals.by_kind, cells, streams, sampling, options)
        of_rows = cells.by_layer(np.arange(len(streams), dtype=np.int32), np.int32(0))
        n_new = len(np.unique(of_rows[np.isnan(history[:, 0])]))
        n_aggregates, level = cells.product.n_aggregates, level.astype(np.int32)
        level = cells.by_layer(level, level.max() + 1)
        streams = series_streams(cells.identities(identities), source)
    else:
        if len(times) > options.draws and not are_times(times):
            warn(
                "unordered-periods",
                "The times of the residuals are text, so those last in text order count as the "
                "latest",
                example=f"'{times[-1]}'",
                remedy=TIME_REMEDY,
            )
        history = residuals.matrix(np.nan) if residuals.matrix else np.empty((len(streams), 0))
    latest = LatestResiduals(history, n_aggregates, level, (source, streams), sampling, options)
    return Past(latest, Pace(times) if times else None, n_new if cells else latest.n_new)


class Problems(ABC):
    """The horizons that share a system. Where forecasts are draws, a time has a row for each."""

    options: DrawOptions
    sampling: SamplingPlan | None  # if draws are wanted

    def reconcile(
        self,
        system: System,
        past: Past | None,
        threads: int,
        timing: Callable[[str], AbstractContextManager[Any]] = nullcontext,
    ) -> list[RunWarning]:
        """Return the warnings of the draws, which count series and so do not add up over times."""
        points = None
        if not self.is_sample:
            with timing("solve"):
                points = self.solve(system)
        if self.sampling is None:
            return []
        with timing("draw"), collecting() as warnings:
            self.draw(system, past, points, threads)
        return widest(warnings)

    @property
    def is_sample(self) -> bool:
        return self.sampling is not None and self.sampling.source == "sample"

    def solve(self, system: System) -> Floats:
        """Return the points that draws are made around, with a row for each time."""
        bases, bounds = self.given()
        try:
            fill_unused(system, bases)
            solved = reconcile_horizons(
                system, bases, self.options, bounds, intervals=self.intervals
            )
        except SeriesFault as fault:
            raise self.worded(fault, fault.horizon) from None
        self.keep_solved(solved)
        self.finish(system, solved.forecasts, bounds)
        return solved.forecasts

    def finish(self, system: System, points: Floats, bounds: Bounds) -> None:  # noqa: B027
        """Take the steps that only tables have: turn the `points` into a plan, and round them."""

    def intervals(self, time: int, base: Floats) -> Floats | None:
        """Return the variances of one time's base intervals, if the weights follow them."""
        if not self.options.weighting.of_intervals:
            return None
        variances = interval_variances(base, self.base_quantiles(time))
        warn_of_missing(variances, base, lambda i: self.setting(time, None).describe(i))
        return variances

    def draw(self, system: System, past: Past | None, points: Floats | None, threads: int) -> None:
        """`points` are what `solve` returned. A sample has none."""
        assert self.sampling is not None
        residuals = past.residuals if past else None
        drawer = Drawer(system, self.options, self.sampling, self.identities(), residuals, threads)
        for time in range(self.count_times()):
            setting, point = self.setting(time, past), None if points is None else points[time]
            try:  # no variable holds one time's draws while the next one's are made
                self.keep_drawn(time, self._distribution(drawer, time, setting, point))
            except SeriesFault as fault:
                raise self.worded(fault, time, fault.horizon if self.is_sample else 0) from None

    def _distribution(
        self, drawer: Drawer, time: int, setting: Setting, point: Floats | None
    ) -> Distribution:
        bases, bounds = self.given(time)
        if point is None:
            return drawer.of_samples(bases, bounds, setting)
        with collecting():  # the solve has warned
            intervals = self.intervals(time, bases[0])
        forecasts = Forecasts(bases[0], self.base_quantiles(time), intervals, point)
        return drawer.of_forecasts(forecasts, bounds[0], setting)

    @abstractmethod
    def count_times(self) -> int: ...

    @abstractmethod
    def identities(self) -> Integers:
        """Return a word for each series."""

    @abstractmethod
    def given(self, time: int | None = None) -> tuple[Floats, Bounds]:
        """Return a copy of the base forecasts, and their bounds: of all times, or of one."""

    @abstractmethod
    def base_quantiles(self, time: int) -> dict[float, Floats]:
        """Return each probability's."""

    @abstractmethod
    def setting(self, time: int, past: Past | None) -> Setting: ...

    @abstractmethod
    def worded(self, fault: SeriesFault, time: int = 0, draw: int = 0) -> NnmintError: ...

    @abstractmethod
    def keep_solved(self, solved: Reconciled) -> None: ...

    @abstractmethod
    def keep_drawn(self, time: int, distribution: Distribution) -> None: ...
