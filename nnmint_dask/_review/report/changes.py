"""What reconciliation, bounds and rounding did to a value column, in sums over tasks."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from itertools import compress
from typing import NamedTuple

import numpy as np

from nnmint_dask._arrays import Flags, Floats
from nnmint_dask._options import TableOptions
from nnmint_dask._review.evaluate.scores import shown_intervals
from nnmint_dask._review.evaluate.sums import Additive, LevelTimeSums, Reference, ScoreSums
from nnmint_dask._review.guarantees import drifts, unkept_bounds
from nnmint_dask._review.reading import OutputHorizons
from nnmint_dask._review.tiles import sums_over_time

_LISTED_BOUNDS = 12  # series, for each side
_ROUNDING = 1e-9  # relative; a sum that is held at its bound may lie just within it
_LEAST_SCORE = np.finfo(float).tiny  # lists a series that did not move, or has no base
_LISTED_SERIES = 8
_LISTED_SUSPECTS = 20


@dataclass(frozen=True)
class RankedSeries:
    """A series, at the time when it scored highest."""

    score: float
    identity: tuple[bytes, bytes]  # its group's, and its own within the group
    name: str
    time: str
    base: float
    reconciled: float
    has_base: bool  # if not, `base` stands in for it


@dataclass
class TopSeries:
    """The `places` series with the highest scores so far, best first."""

    places: int
    best: list[RankedSeries] = field(default_factory=list)

    def record(
        self, horizons: OutputHorizons, model: int, scores: Floats, base: Floats | None = None
    ) -> None:
        """Rank each series by its highest score over the horizons. Only positive scores count.

        `base` has the base forecasts to show, if they are not the output's.
        """
        scores = horizons.masked(scores, 0.0)
        peaks = scores.max(axis=0)
        cutoff = self.best[-1].score if len(self.best) == self.places else 0.0
        above = np.flatnonzero(peaks > cutoff)
        if len(above) > self.places:
            above = above[np.argpartition(peaks[above], -self.places)[-self.places :]]
        if len(above):
            self._keep([_ranked(horizons, model, k, scores, base) for k in above.tolist()])

    def add(self, other: "TopSeries") -> None:
        self._keep(other.best)

    def _keep(self, others: list[RankedSeries]) -> None:
        # Ties go by name, so that the order in which tasks end changes nothing.
        ordered = sorted([*self.best, *others], key=lambda one: (-one.score, one.name, one.time))
        distinct: dict[tuple[bytes, bytes], RankedSeries] = {}
        for ranked in ordered:
            distinct.setdefault(ranked.identity, ranked)
        self.best = list(distinct.values())[: self.places]


def _ranked(
    horizons: OutputHorizons, model: int, series: int, scores: Floats, base: Floats | None
) -> RankedSeries:
    horizon = int(scores[:, series].argmax())
    row = horizons.rows[horizon, series]
    own, options = float(horizons.columns.base[model][row]), horizons.part.options
    return RankedSeries(
        score=float(scores[horizon, series]),
        identity=(horizons.group.tobytes(), horizons.series_index.index.keys[series].tobytes()),
        name=series_name(horizons.labels(series, options.axes.group_and_series), options),
        time=horizons.times[horizon],
        base=own if base is None else float(base[horizon, series]),
        reconciled=float(horizons.columns.reconciled[model][row]),
        has_base=not np.isnan(own),
    )


def series_name(labels: Mapping[str, str | None], options: TableOptions) -> str:
    """Return, say, 'country DE · store 007 · item-12'. A label may say what it is by itself."""
    given = {column: label for column, label in labels.items() if label is not None}

    def worded(column: str, label: str) -> str:
        is_clear = label.casefold().startswith(column.casefold()) or column == options.id
        return label if is_clear else f"{column} {label}"

    group = [worded(column, given[column]) for column in options.axes.group if column in given]
    keys = [
        worded(column, given[column])
        for column in options.axes.series
        if column in given and given[column] not in options.axes.total_labels
    ]
    return " · ".join([*group, *(keys or ["total"])])


class BoundCounts(NamedTuple):
    """Sums over some forecasts."""

    lower: float
    at_lower: float
    upper: float
    at_upper: float
    moved: float  # |reconciled − base| of those that bind


@dataclass
class Binding(Additive):
    counts: LevelTimeSums = field(default_factory=LevelTimeSums)
    at_lower: TopSeries = field(default_factory=lambda: TopSeries(_LISTED_BOUNDS))
    at_upper: TopSeries = field(default_factory=lambda: TopSeries(_LISTED_BOUNDS))
    fixed: TopSeries = field(default_factory=lambda: TopSeries(_LISTED_BOUNDS))
    n_fixed: int = 0

    def record(self, horizons: OutputHorizons, model: int, base_sums: Floats) -> None:
        """`base_sums` stand in for the base forecasts that are null."""
        options = horizons.part.options
        if not (options.fixed or options.bound_columns):
            return
        base, reconciled = horizons.base(model), horizons.reconciled(model)
        base, is_fixed = np.where(np.isnan(base), base_sums, base), _is_fixed(horizons)
        self.n_fixed += int(is_fixed.sum())
        self.fixed.record(horizons, model, np.fmax(abs(reconciled), _LEAST_SCORE) * is_fixed, base)
        if (bounds := horizons.bounds()) is None:
            return
        distance = np.nan_to_num(np.abs(reconciled - base))
        has_lower = np.isfinite(bounds.lower) & (bounds.lower != 0) & ~is_fixed
        has_upper = np.isfinite(bounds.upper) & ~is_fixed
        near = _ROUNDING * np.abs(reconciled)
        at_lower = has_lower & (reconciled <= bounds.lower + near)
        at_upper = has_upper & (reconciled >= bounds.upper - near)
        moved = distance * (at_lower | at_upper)
        self.counts.add_terms(horizons, [has_lower, at_lower, has_upper, at_upper, moved])
        scores = np.maximum(distance, _LEAST_SCORE)
        self.at_lower.record(horizons, model, scores * at_lower, base)
        self.at_upper.record(horizons, model, scores * at_upper, base)


def _is_fixed(horizons: OutputHorizons) -> Flags:
    """Mark the rows that `fixed` marks, and those whose two bounds are equal."""
    given, is_fixed = horizons.columns.bounds, np.zeros(horizons.rows.shape, bool)
    if given.fixed is not None:
        is_fixed |= horizons.take(given.fixed, False)
    if given.lower is not None and given.upper is not None:
        is_fixed |= horizons.take(given.lower) == horizons.take(given.upper)
    return is_fixed


class DriftSums(NamedTuple):
    """Sums over some forecasts."""

    forecasts: float
    drift: float  # |units − unrounded|
    beyond_one: float
    unrounded: float
    units: float


@dataclass
class Rounding(Additive):
    sums: LevelTimeSums = field(default_factory=LevelTimeSums)
    worst: TopSeries = field(default_factory=lambda: TopSeries(1))
    unkept: int = 0  # fixed values and bounds

    def record(self, horizons: OutputHorizons, model: int) -> None:
        if not horizons.part.options.whole_units:
            return
        drift, values = drifts(horizons, model), (horizons.plan(model), horizons.units(model))
        self.sums.add_terms(horizons, [np.ones(drift.shape), drift, drift > 1, *values])
        self.worst.record(horizons, model, drift)
        self.unkept += sum(violation.count for violation in unkept_bounds(horizons, model))


class PlanSums(NamedTuple):
    """Sums over some forecasts."""

    forecasts: float
    overridden: float
    others_moved: float
    volume: float  # |reconciled|
    moved: float  # |plan − reconciled|
    net: float  # plan − reconciled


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
    plan: float
    actual: float
    bands: list[tuple[float, float]]  # the ends of each shown interval


@dataclass
class Traces:
    """The series that are drawn over time."""

    series: list[RankedSeries]
    points: dict[int, dict[str, TracePoint]] = field(default_factory=dict)  # by place in `series`

    def record(self, horizons: OutputHorizons, model: int, against: Reference | None) -> None:
        for place, (group, within) in enumerate(one.identity for one in self.series):
            if group != horizons.group.tobytes():
                continue
            identity = np.frombuffer(within, np.uint64).reshape(1, 2).copy()
            if (series := int(horizons.series_index.index.find(identity)[0])) < 0:
                continue
            columns, rows = horizons.columns, horizons.rows[:, series]
            base, reconciled = columns.base[model][rows], columns.reconciled[model][rows]
            seen = np.full(len(rows), np.nan) if against is None else against.actual[:, series]
            plan, bands = columns.plan[model][rows], _bands(horizons, model, series)
            points = map(TracePoint, base, reconciled, plan, seen, bands)
            timed = compress(zip(horizons.times, points, strict=True), rows >= 0)
            self.points.setdefault(place, {}).update(timed)

    def add(self, other: "Traces") -> None:
        for place, points in other.points.items():
            self.points.setdefault(place, {}).update(points)


@dataclass(kw_only=True)
class Changes(ScoreSums):
    traces: Traces
    movement: LevelTimeSums = field(default_factory=LevelTimeSums)
    aggregates: TopSeries = field(default_factory=lambda: TopSeries(_LISTED_SERIES))
    bottom: TopSeries = field(default_factory=lambda: TopSeries(_LISTED_SERIES))
    zeroed: TopSeries = field(default_factory=lambda: TopSeries(_LISTED_SERIES))
    suspects: TopSeries = field(default_factory=lambda: TopSeries(_LISTED_SUSPECTS))
    n_suspects: int = 0
    binding: Binding = field(default_factory=Binding)
    rounding: Rounding = field(default_factory=Rounding)
    planned: LevelTimeSums = field(default_factory=LevelTimeSums)

    def record(self, horizons: OutputHorizons, model: int, against: Reference | None) -> None:
        super().record(horizons, model, against)
        self.traces.record(horizons, model, against)
        base, reconciled = horizons.base(model), horizons.reconciled(model)
        is_aggregate = np.arange(base.shape[1]) < horizons.n_aggregates
        sums = _base_sums(horizons, base)
        self.movement.add_terms(horizons, _movement_terms(base, reconciled, is_aggregate, *sums))
        self.binding.record(horizons, model, sums[0])
        self.rounding.record(horizons, model)
        if horizons.part.options.makes_plan:
            change, is_named = horizons.plan(model) - reconciled, horizons.is_overridden
            counts = np.ones(change.shape), is_named, (change != 0) & ~is_named
            self.planned.add_terms(horizons, [*counts, abs(reconciled), abs(change), change])
        distance = np.where(np.isnan(base), 0.0, np.abs(reconciled - base))
        self.aggregates.record(horizons, model, distance * is_aggregate)
        self.bottom.record(horizons, model, distance * ~is_aggregate)
        self.zeroed.record(horizons, model, distance * (reconciled == 0))
        if horizons.columns.suspect:
            is_suspect = horizons.take(horizons.columns.suspect[model], False)
            self.n_suspects += int(is_suspect.sum())
            self.suspects.record(horizons, model, np.fmax(distance, _LEAST_SCORE) * is_suspect)


def _bands(horizons: OutputHorizons, model: int, series: int) -> list[list[tuple[float, float]]]:
    """Return them for each horizon. An interval that is open below starts at the point forecast."""
    options, columns = horizons.part.options, horizons.columns
    quantiles = [columns.quantiles[name] for name in options.quantile_columns(options.value[model])]
    ends = [
        (columns.plan[model] if lower is None else quantiles[lower], quantiles[upper])
        for _, _, lower, upper in shown_intervals(options.quantiles)
    ]
    return [[(low[row], high[row]) for low, high in ends] for row in horizons.rows[:, series]]


def _base_sums(horizons: OutputHorizons, base: Floats) -> tuple[Floats, Floats | None]:
    """Sum the base forecasts of the bottom series, and of each series' shorter periods."""
    terms, over_time = np.where(np.isnan(base), 0.0, base), None
    if horizons.overlaps:
        # A sum without a forecast is no term of another sum, but its parts are.
        terms = horizons.masked(np.where(horizons.is_sum, base, terms), np.nan)
        over_time = sums_over_time(horizons.overlaps, terms)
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
