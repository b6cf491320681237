"""What reconciliation did to one value column, as a summary that adds up across tasks."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import compress
from typing import NamedTuple

import numpy as np

from nnmint_dask._arrays import Flags, Floats
from nnmint_dask._review.evaluate.intervals import shown_intervals
from nnmint_dask._review.evaluate.scoring import Comparison, ScoreSums
from nnmint_dask._review.evaluate.sums import LevelTimeSums
from nnmint_dask._review.reading import OutputHorizons
from nnmint_dask._review.report.binding import Binding
from nnmint_dask._review.report.rounding import Rounding
from nnmint_dask._review.report.top_series import RankedSeries, TopSeries
from nnmint_dask._review.tiles import sums_over_time

_LISTED_SERIES = 8


class Movement(NamedTuple):
    """Sums over some forecasts. Those without a base forecast count in the first three only."""

    forecasts: float
    aggregates: float
    negative_after: float
    negative_before: float
    zeroed: float
    volume: float  # |base|
    moved: float  # |reconciled − base|
    net: float  # reconciled − base
    aggregate_volume: float  # of those whose gap is known
    gap: float  # |base − the sum of its bottom series' base|
    long_volume: float = 0.0  # of the rows that shorter rows of their series fill
    time_gap: float = 0.0  # |base − the sum of those|


class TracePoint(NamedTuple):
    base: float
    reconciled: float
    actual: float
    bands: list[tuple[float, float]]  # the ends of each shown interval


@dataclass
class Changes:
    traced: list[RankedSeries]  # the series that are drawn over time
    movement: LevelTimeSums = field(default_factory=LevelTimeSums)
    scores: ScoreSums = field(default_factory=ScoreSums)
    aggregates: TopSeries = field(default_factory=lambda: TopSeries(_LISTED_SERIES))
    bottom: TopSeries = field(default_factory=lambda: TopSeries(_LISTED_SERIES))
    zeroed: TopSeries = field(default_factory=lambda: TopSeries(_LISTED_SERIES))
    binding: Binding = field(default_factory=Binding)
    rounding: Rounding = field(default_factory=Rounding)
    traces: dict[int, dict[str, TracePoint]] = field(default_factory=dict)  # by place in `traced`

    def record(self, horizons: OutputHorizons, model: int, against: Comparison | None) -> None:
        self.scores.record(horizons, model, against)
        base, reconciled = horizons.base(model), horizons.reconciled(model)
        is_aggregate = np.arange(base.shape[1]) < horizons.n_aggregates
        sums = _base_sums(horizons, base)
        self.movement.add_terms(horizons, _movement_terms(base, reconciled, is_aggregate, *sums))
        self.binding.record(horizons, model, sums[0])
        self.rounding.record(horizons, model)
        distance = np.where(np.isnan(base), 0.0, np.abs(reconciled - base))
        self.aggregates.record(horizons, model, distance * is_aggregate)
        self.bottom.record(horizons, model, distance * ~is_aggregate)
        self.zeroed.record(horizons, model, distance * (reconciled == 0))
        for place, series in self._traced_in(horizons):
            seen = np.full(len(base), np.nan) if against is None else against.actual[:, series]
            bands = _bands(horizons, model, series)
            points = map(TracePoint, base[:, series], reconciled[:, series], seen, bands)
            timed = compress(
                zip(horizons.times, points, strict=True), horizons.rows[:, series] >= 0
            )
            self.traces.setdefault(place, {}).update(timed)

    def _traced_in(self, horizons: OutputHorizons) -> Iterator[tuple[int, int]]:
        """Yield the place in `traced`, and the number here, of each series that is in both."""
        for place, (group, within) in enumerate(one.identity for one in self.traced):
            if group == horizons.group.tobytes():
                identity = np.frombuffer(within, np.uint64).reshape(1, 2).copy()
                if (series := int(horizons.catalog.index.find(identity)[0])) >= 0:
                    yield place, series

    def add(self, other: "Changes") -> None:
        self.movement.add(other.movement)
        self.scores.add(other.scores)
        self.aggregates.add(other.aggregates.best)
        self.bottom.add(other.bottom.best)
        self.zeroed.add(other.zeroed.best)
        self.binding.add(other.binding)
        self.rounding.add(other.rounding)
        for place, points in other.traces.items():
            self.traces.setdefault(place, {}).update(points)


def _bands(horizons: OutputHorizons, model: int, series: int) -> list[list[tuple[float, float]]]:
    """Return them for each horizon. An interval that is open below starts at the point forecast."""
    options, columns = horizons.part.options, horizons.columns
    quantiles = [columns.quantiles[name] for name in options.quantile_columns(options.value[model])]
    ends = [
        (columns.reconciled[model] if lower is None else quantiles[lower], quantiles[upper])
        for _, _, lower, upper in shown_intervals(options.quantiles)
    ]
    return [[(low[row], high[row]) for low, high in ends] for row in horizons.rows[:, series]]


def _base_sums(horizons: OutputHorizons, base: Floats) -> tuple[Floats, Floats | None]:
    """Sum the base forecasts of the bottom series, and of each series' shorter periods."""
    terms, over_time = np.where(np.isnan(base), 0.0, base), None
    if horizons.stretches:
        # A sum without a forecast is no term of another sum, but its parts are.
        terms = horizons.masked(np.where(horizons.is_sum, base, terms), np.nan)
        over_time = sums_over_time(horizons.stretches, terms)
        terms = np.where(np.isnan(terms), over_time, terms)
    return horizons.summed_up(terms), over_time


def _movement_terms(
    base: Floats, reconciled: Floats, is_aggregate: Flags, sums: Floats, over_time: Floats | None
) -> Iterator[Floats | Flags]:
    """Yield the terms of `Movement`, in its order."""
    has_base = ~np.isnan(base)
    given = np.where(has_base, base, 0.0)
    change = (reconciled - given) * has_base
    yield np.ones(base.shape)
    yield np.broadcast_to(is_aggregate, base.shape)
    yield reconciled < 0
    yield given < 0
    yield (reconciled == 0) & (given != 0)
    yield np.abs(given)
    yield np.abs(change)
    yield change
    yield from _gap_terms(base, sums, is_aggregate)
    if over_time is not None:
        yield from _gap_terms(base, over_time, True)


def _gap_terms(base: Floats, sums: Floats, counts: Flags | bool) -> Iterator[Floats]:
    gap = np.abs(base - sums)
    is_known = ~np.isnan(gap) & counts
    yield np.where(is_known, np.abs(base), 0.0)
    yield np.where(is_known, gap, 0.0)
