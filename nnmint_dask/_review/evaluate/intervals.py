"""The intervals that some quantiles make."""

from collections.abc import Sequence
from decimal import Decimal
from typing import NamedTuple

from nnmint_dask._options.quantile_names import quantile_suffix

_USUAL = (0.8, 0.95, 0.5)


class Interval(NamedTuple):
    """Its ends are places among the quantiles."""

    name: str
    nominal: float  # the share of actuals that it should hold
    lower: int | None  # None if it is open below
    upper: int


def intervals_of(probabilities: Sequence[float]) -> list[Interval]:
    """Pair each p with 1 − p. One without a partner is an upper limit; the median only if alone."""
    exact, intervals = [Decimal(repr(p)) for p in probabilities], []
    places = {p: place for place, p in enumerate(exact)}
    for place, p in enumerate(exact):
        if 1 - p not in places or len(exact) == 1:
            intervals.append(Interval(f"up to {quantile_suffix(float(p))}", float(p), None, place))
        elif p > 1 - p:
            name = f"{(100 * (2 * p - 1)).normalize():f}%"
            intervals.append(Interval(name, float(2 * p - 1), places[1 - p], place))
    return sorted(intervals, key=lambda interval: interval.nominal)


def shown_intervals(probabilities: Sequence[float]) -> list[Interval]:
    """Return those that tables and charts have room for: the nearest to the usual three."""
    intervals = intervals_of(probabilities)
    others = list(intervals)
    for usual in _USUAL[: len(others)]:
        others.remove(min(others, key=lambda one: (abs(one.nominal - usual), one.lower is None)))
    return [interval for interval in intervals if interval not in others]
