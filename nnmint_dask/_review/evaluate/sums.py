"""Sums by level and time, which add up across tasks, and the scores that they give."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from datetime import datetime
from itertools import compress
from typing import Generic, NamedTuple, Self, TypeVar

import numpy as np
import pyarrow as pa

from nnmint_dask._arrays import Flags, Floats
from nnmint_dask._calendar.periods import Period
from nnmint_dask._options import TableOptions
from nnmint_dask._review.evaluate.actual_times import AssumedPeriod
from nnmint_dask._review.evaluate.overrides import OverrideSums
from nnmint_dask._review.evaluate.scores import QuantileScorer, QuantileScores, Scores, error_terms
from nnmint_dask._review.reading import OutputHorizons
from nnmint_dask._tables.layouts.keys import name_levels

S = TypeVar("S")


@dataclass
class LevelTimeSums:
    """Each cell holds one sum per term. Levels of different groups meet by name.

    A level's name depends on which others there are, and overlaps differ in those. So their
    levels go by the keys that they set, until `named` has seen them all.
    """

    cells: dict[tuple[str, str], Floats] = field(default_factory=dict)
    depths: dict[str, int] = field(default_factory=dict)  # each level's lowest place in any group
    periods: dict[str, Period] = field(default_factory=dict)  # by time, where rows have them

    def add_terms(
        self, horizons: OutputHorizons, terms: Iterable[Floats | Flags], where: Flags | None = None
    ) -> None:
        """Sum each term, an array of horizons × series, over the series of each level."""
        level_of, names = horizons.series_index.level, horizons.series_index.level_names
        if horizons.overlaps and horizons.part.options.keys:
            names = tuple(map(str, horizons.series_index.patterns))
        n_times, n_levels = len(horizons.times), len(names)
        count = n_times * n_levels
        # One more cell takes the places that have no row.
        cell = horizons.masked(np.arange(n_times)[:, None] * n_levels + level_of, count).ravel()
        if where is not None:
            cell[~where.ravel()] = count
        sums = np.stack([np.bincount(cell, t.ravel(), count + 1) for t in terms], 1)
        sizes = np.bincount(cell, minlength=count)[:count].reshape(n_times, n_levels)
        for level, time in np.argwhere(sizes.T).tolist():
            self._place(names[level], level)
            self._add((names[level], horizons.times[time]), sums[time * n_levels + level])
        periods = zip(horizons.times, horizons.periods, strict=False)
        self.periods.update(compress(periods, map(np.any, sizes)))

    def add(self, other: "LevelTimeSums") -> None:
        for level, depth in other.depths.items():
            self._place(level, depth)
        for cell, sums in other.cells.items():
            self._add(cell, sums)
        self.periods.update(other.periods)

    def named(self, options: TableOptions) -> "LevelTimeSums":
        """Return the finished sums, with the levels' names."""
        if not (options.period and options.keys):
            return self
        patterns = tuple(sorted(map(int, self.depths), key=lambda p: (p.bit_count(), -p)))
        names = dict(zip(map(str, patterns), name_levels(patterns, options.keys), strict=True))
        cells = {(names[level], time): sums for (level, time), sums in self.cells.items()}
        return LevelTimeSums(
            cells, {name: k for k, name in enumerate(names.values())}, self.periods
        )

    def _place(self, level: str, depth: int) -> None:
        self.depths[level] = max(depth, self.depths.get(level, 0))

    def _add(self, cell: tuple[str, str], sums: Floats) -> None:
        self.cells[cell] = self.cells.get(cell, 0.0) + sums

    @property
    def levels(self) -> list[str]:
        """From the top down."""
        return sorted(self.depths, key=lambda level: (self.depths[level], level))

    @property
    def times(self) -> list[str]:
        """In order of time, or of kind and then time."""
        if periods := self.periods:
            return sorted(periods, key=lambda time: (periods[time].kind, periods[time].start))
        return in_time_order(time for _, time in self.cells)

    def by_kind(self) -> dict[str, "LevelTimeSums"]:
        """Split the sums by kind of period, from the shortest on. Without periods it is empty."""
        if not self.periods:
            return {}
        kinds = {kind: LevelTimeSums() for kind in sorted({p.kind for p in self.periods.values()})}
        for (level, time), sums in self.cells.items():
            own = kinds[self.periods[time].kind]
            own.cells[level, time], own.depths[level] = sums, self.depths[level]
            own.periods[time] = self.periods[time]
        return {str(kind): own for kind, own in kinds.items()}

    def overall(self) -> Floats:
        return np.sum(list(self.cells.values()), axis=0)

    def by_level(self) -> dict[str, Floats]:
        return self._margin(0, self.levels)

    def by_time(self) -> dict[str, Floats]:
        return self._margin(1, self.times)

    def _margin(self, axis: int, labels: list[str]) -> dict[str, Floats]:
        margin = {label: np.zeros(1) for label in labels}
        for cell, sums in self.cells.items():
            margin[cell[axis]] = margin[cell[axis]] + sums
        return margin


class Additive:
    """A summary that adds up across tasks, because each of its fields does."""

    def add(self, other: Self) -> None:
        for name, theirs in vars(other).items():
            if isinstance(theirs, int):
                setattr(self, name, getattr(self, name) + theirs)
            else:
                getattr(self, name).add(theirs)


def in_time_order(times: Iterable[str]) -> list[str]:
    distinct = sorted(set(times))
    for order in (int, float, _instant):
        try:
            return sorted(distinct, key=order)
        except ValueError:
            continue
    return distinct


def _instant(text: str) -> tuple[str, float]:
    """Text order is right for ISO times, but for the hour that repeats when clocks go back."""
    moment = datetime.fromisoformat(text)
    return text[:10], moment.timestamp() if moment.tzinfo else -math.inf


class Reference(NamedTuple):
    """What a column's reconciled forecasts are held against."""

    actual: Floats  # horizons × series
    base_quantiles: Floats | None  # probabilities × horizons × series, if there are any


@dataclass
class ScoreSums(Additive):
    errors: LevelTimeSums = field(default_factory=LevelTimeSums)
    quantiles: LevelTimeSums = field(default_factory=LevelTimeSums)
    # Rows without a base are kept apart, so that both sides of the others cover the same rows.
    lone_errors: LevelTimeSums = field(default_factory=LevelTimeSums)
    lone_quantiles: LevelTimeSums = field(default_factory=LevelTimeSums)
    overrides: OverrideSums = field(default_factory=OverrideSums)

    def record(self, horizons: OutputHorizons, model: int, against: Reference | None) -> None:
        self.overrides.record(horizons, model, against.actual if against else None)
        if against is None:
            return
        options, (actual, base_quantiles) = horizons.part.options, against
        base, results = horizons.base(model), [horizons.reconciled(model)]
        if options.makes_plan:
            results.append(horizons.plan(model))
        self.errors.add_terms(horizons, error_terms(base, results, actual))
        if (is_lone := np.isnan(base) & ~np.isnan(actual)).any():
            self.lone_errors.add_terms(horizons, error_terms(None, results, actual), is_lone)
        if not options.quantiles:
            return
        reconciled = horizons.quantiles(options.quantile_columns(options.value[model]))
        terms = QuantileScorer(options.quantiles).terms
        self.quantiles.add_terms(horizons, terms(base_quantiles, reconciled, actual))
        if base_quantiles is None:  # then all were scored on their own
            return
        if (is_lone := np.isnan(base_quantiles).any(axis=0) & ~np.isnan(actual)).any():
            self.lone_quantiles.add_terms(horizons, terms(None, reconciled, actual), is_lone)


@dataclass(frozen=True)
class Breakdown(Generic[S]):
    """Levels run from the top down, and horizons by time. Figures by level pool all kinds."""

    overall: S
    by_level: dict[str, S]
    by_horizon: dict[str, S]
    by_level_and_horizon: dict[str, dict[str, S]]
    by_kind: dict[str, "Breakdown[S]"]  # of period, where rows have periods

    @classmethod
    def of(cls, sums: LevelTimeSums, score: Callable[[Floats], S]) -> "Breakdown[S]":
        by_kind = {kind: cls._of(own, score, {}) for kind, own in sums.by_kind().items()}
        return cls._of(sums, score, by_kind)

    @classmethod
    def _of(
        cls, sums: LevelTimeSums, score: Callable[[Floats], S], by_kind: dict[str, "Breakdown[S]"]
    ) -> "Breakdown[S]":
        cells, times = sums.cells, sums.times
        return cls(
            score(sums.overall()),
            {level: score(own) for level, own in sums.by_level().items()},
            {time: score(own) for time, own in sums.by_time().items()},
            {
                level: {t: score(cells[level, t]) for t in times if (level, t) in cells}
                for level in sums.levels
            },
            by_kind,
        )

    @property
    def kinds(self) -> dict[str, "Breakdown[S]"]:
        """What may be shown as one: each kind or, without periods, everything under ''."""
        return self.by_kind or {"": self}


@dataclass(frozen=True)
class QuantileAccuracy:
    probabilities: tuple[float, ...]
    base: str | None  # what the base quantiles are, in words
    scores: Breakdown[QuantileScores]
    without_base: Breakdown[QuantileScores] | None  # the rows that lack base quantiles, if any


@dataclass(frozen=True)
class Accuracy:
    """The scores of one value column."""

    points: Breakdown[Scores]
    without_base: Breakdown[Scores] | None  # the rows that lack a base forecast, if any
    quantiles: QuantileAccuracy | None
    is_of_means: bool  # of the draws, which stand for the point forecasts
    assumed: AssumedPeriod | None  # of actuals without a period column
    overrides: pa.Table | None = None  # a row for each, if there are any
