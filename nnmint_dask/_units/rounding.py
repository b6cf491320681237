"""Whole units for one horizon, and the bounds that they should lie within."""

from functools import cache
from typing import NamedTuple, Self

import numpy as np

from nnmint_dask._arrays import Flags, Floats, Integers
from nnmint_dask._errors import SeriesFault
from nnmint_dask._hierarchy.graph import SumGraph, parts_of
from nnmint_dask._hierarchy.structure import Structure
from nnmint_dask._jit import kernel
from nnmint_dask._spelling import spell
from nnmint_dask._units.allot import round_along
from nnmint_dask._units.chain import chain_of
from nnmint_dask._units.repair import Rounding, repair


class UnitBounds(NamedTuple):
    """A pair for each series: any numbers, or infinite."""

    lower: Floats
    upper: Floats

    @classmethod
    def around(cls, forecasts: Floats, extra: int = 0) -> Self:
        """Return the forecasts rounded down and up, and `extra` further."""
        return cls(np.floor(forecasts) - extra, np.ceil(forecasts) + extra)

    def where(self, has_lower: Flags, has_upper: Flags) -> "UnitBounds":
        lower, upper = self
        return UnitBounds(np.where(has_lower, lower, -np.inf), np.where(has_upper, upper, np.inf))

    def whole(self) -> "UnitBounds":
        """Return only those bounds that are whole numbers."""
        return self.where(*(np.floor(limit) == limit for limit in self))

    def inward(self) -> "UnitBounds":
        """Return the whole numbers just within the bounds, and no bounds where there are none."""
        rounded = UnitBounds(np.ceil(self.lower), np.floor(self.upper))
        has_room = rounded.lower <= rounded.upper
        return rounded.where(has_room, has_room)

    def within(self, other: "UnitBounds | None") -> "UnitBounds":
        if other is None:
            return self
        return UnitBounds(np.maximum(self.lower, other.lower), np.minimum(self.upper, other.upper))

    def admitting(self, units: Integers) -> "UnitBounds":
        """Return the bounds, widened to hold `units`."""
        return UnitBounds(np.minimum(self.lower, units), np.maximum(self.upper, units))

    def passed_by(self, units: Integers) -> Flags:
        return (units < self.lower) | (units > self.upper)


_LARGEST_SUM = 2.0**53  # beyond it, float64 skips whole numbers
# What passing a limit that is not whole counts for, in squared error. A tree stays within 1 anyway.
_PENALTY_IN_TREE, _PENALTY_IF_CROSSED = 2.0**20, 1.0
# Bottom series that failed searches may look at, for each series.
_EFFORT, _EFFORT_FOR_FRACTIONS = 20, 1


def round_to_units(
    structure: Structure,
    forecasts: Floats,
    bounds: UnitBounds | None = None,
    finest: Flags | None = None,
) -> tuple[Integers, float]:
    """Return units that add up, and the furthest that any is from its forecast.

    `forecasts` add up and meet `bounds`. The caller checks whether the units meet them too.
    `finest` marks aggregates that share nothing, and are rounded up or down as bottom series are.
    """
    _require_exact(forecasts, structure.n_aggregates)
    units, targets, penalties = np.zeros(structure.n_series, np.int64), forecasts, np.empty(0)
    if bounds is not None:
        targets = np.clip(forecasts, *bounds)  # which aggregates meet only to the tolerance
        penalty = _PENALTY_IN_TREE if structure.is_tree else _PENALTY_IF_CROSSED
        penalties = penalty * _leaning(targets, *bounds)
    if structure.n_bottom:
        round_along(chain_of(structure), targets, penalties, units)
    drift = _add_up(structure.graph, units, forecasts)
    if not structure.is_tree and (drift >= 2 or bounds is not None or finest is not None):
        _mend(structure, targets, units, bounds, finest)
        drift = _add_up(structure.graph, units, forecasts)
    return units, drift


def _require_exact(forecasts: Floats, n_aggregates: int) -> None:
    if not _size(forecasts[n_aggregates:]) < _LARGEST_SUM:
        raise SeriesFault(
            f"The forecasts are too large for whole units, since their sizes add up to more than "
            f"{_LARGEST_SUM:.0e}. This is the largest",
            f"Use larger units, or drop {spell('whole_units')}.",
            [n_aggregates + int(np.abs(forecasts[n_aggregates:]).argmax())],
        )


def _mend(
    structure: Structure,
    targets: Floats,
    units: Integers,
    bounds: UnitBounds | None,
    finest: Flags | None,
) -> None:
    """Meet what the chain left unmet. Aims that conflict are given up one by one."""
    parts = cache(lambda: parts_of(structure.graph))

    def meet(aims: UnitBounds, effort: int = _EFFORT) -> bool:
        if not aims.passed_by(units).any():
            return True
        repair(structure.graph, parts(), structure.sizes, Rounding(targets, units, *aims), effort)
        return not aims.passed_by(units).any()

    near = UnitBounds.around(targets)
    needed = None if finest is None else near.where(finest, finest)
    promised = needed if bounds is None else bounds.whole().within(needed)
    if promised is not None:
        meet(near.admitting(units).within(promised))
    if not meet(UnitBounds.around(targets, 1).within(promised)):
        for fewer in filter(None, (promised, needed)):
            meet(fewer)
    if bounds is not None and bounds.passed_by(units).any():
        meet(near.admitting(units).within(bounds.inward()), _EFFORT_FOR_FRACTIONS)


@kernel
def _leaning(targets: Floats, lower: Floats, upper: Floats) -> Floats:
    """Return how much worse rounding up treats the bounds. A miss counts 1, plus its size."""
    leaning = np.empty(len(targets))
    for series, target in enumerate(targets):
        over, under = np.ceil(target) - upper[series], lower[series] - np.floor(target)
        leaning[series] = (1 + over if over > 0 else 0) - (1 + under if under > 0 else 0)
    return leaning


@kernel
def _size(bottom: Floats) -> float:
    """Return a bound on every sum of units."""
    size = float(len(bottom))
    for value in bottom:
        size += abs(value)
    return size


@kernel
def _add_up(graph: SumGraph, units: Integers, forecasts: Floats) -> float:
    """Make the aggregates the sums of the bottom series, and return the worst drift."""
    start, into, drift = graph.start, graph.into, 0.0
    units[: graph.n_aggregates] = 0
    for first, end in ((graph.n_aggregates, len(units)), (0, graph.n_aggregates)):
        for series in range(first, end):
            drift = max(drift, abs(units[series] - forecasts[series]))
            for e in range(start[series], start[series + 1]):
                units[into[e]] += units[series]
    return drift
