"""What the answers must meet besides adding up: as the user gave it, and as the solver takes it."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np

from nnmint_dask._arrays import Flags, Floats, Integers
from nnmint_dask._errors import SeriesFault, counted
from nnmint_dask._hierarchy.graph import SumGraph, sum_up
from nnmint_dask._jit import kernel


class FilledBounds(NamedTuple):
    """Lower and upper bounds, with the defaults where none was given."""

    lower: Floats
    upper: Floats

    def are_met_by(self, values: Floats) -> Flags:
        """Return which of the values lie on one of their bounds."""
        return np.asarray((values == self.lower) | (values == self.upper))


@dataclass(frozen=True)
class Bounds:
    """The arrays are shaped like the base forecasts."""

    fixed: Flags | None = None  # the forecasts that must not change
    lower: Floats | None = None  # NaN means 0
    upper: Floats | None = None  # NaN means no limit
    nonnegative: bool = True  # if not, `fixed` is all that holds

    def map(self, change: Callable[[Any], Any]) -> Self:
        """Return the bounds with each of their arrays changed."""
        given = {"fixed": self.fixed, "lower": self.lower, "upper": self.upper}
        return replace(self, **{k: change(v) for k, v in given.items() if v is not None})

    def __getitem__(self, rows: Any) -> Self:
        return self.map(lambda values: values[rows])

    def filled(self, shape: tuple[int, ...]) -> FilledBounds:
        def fill(values: Floats | None, default: float) -> Floats:
            if values is None:
                return np.broadcast_to(default, shape)
            return np.where(np.isnan(values), default, values)

        floor = 0.0 if self.nonnegative else -np.inf
        return FilledBounds(fill(self.lower, floor), fill(self.upper, np.inf))

    def around(self, forecasts: Floats) -> FilledBounds:
        """Return the filled bounds, with both of a fixed series at its forecast."""
        fixed = False if self.fixed is None else self.fixed
        return FilledBounds(*(np.where(fixed, forecasts, v) for v in self.filled(forecasts.shape)))

    @property
    def has_lower_or_upper(self) -> bool:
        """Whether any lower or upper bound differs from the default."""
        lower, upper = self.lower, self.upper
        if lower is not None and ((lower > 0).any() or (lower < 0).any()):
            return True
        return upper is not None and bool((upper < float("inf")).any())

    @property
    def is_plain(self) -> bool:
        """Whether there is nothing to meet but, perhaps, b ≥ 0."""
        return not (self.has_lower_or_upper or (self.fixed is not None and self.fixed.any()))


NO_BOUNDS = Bounds()


FIXED_REMEDY = "Change these values, or leave one of them free."


class SeriesBounds(NamedTuple):
    """Every series' bounds, infinite where they cannot bind. A fixed series has its value."""

    lower: Floats
    upper: Floats
    no_forecast: Flags  # the aggregates that have a bound, but no forecast

    @property
    def bounded(self) -> Flags:
        """The aggregates that have a bound."""
        count = len(self.no_forecast)
        return np.isfinite(self.lower[:count]) | np.isfinite(self.upper[:count])

    def of(self, kept: Flags) -> "SeriesBounds":
        return SeriesBounds(
            self.lower[kept], self.upper[kept], self.no_forecast[kept[: len(self.no_forecast)]]
        )


def fill_bounds(graph: SumGraph, base: Floats, bounds: Bounds) -> SeriesBounds | None:
    """Return None if there is nothing to meet but, perhaps, b ≥ 0."""
    if bounds.has_lower_or_upper:
        return _of_bounds(graph, base, bounds)
    if bounds.fixed is None or not len(fixed := np.flatnonzero(bounds.fixed)):
        return None
    if bounds.nonnegative and len(negative := fixed[base[fixed] < 0]):
        raise SeriesFault("A fixed forecast is negative", FIXED_REMEDY, negative)
    filled = default_bounds(len(base), graph.n_aggregates, bounds.nonnegative)
    filled.lower[fixed] = filled.upper[fixed] = base[fixed]
    return filled


def _of_bounds(graph: SumGraph, base: Floats, bounds: Bounds) -> SeriesBounds:
    """Fill in the defaults, and refuse a series whose own bounds leave it no value."""
    n_aggregates, absent = graph.n_aggregates, np.empty(0)
    given_lower, given_upper = (
        absent if v is None else np.require(v, requirements=["C", "W"])
        for v in (bounds.lower, bounds.upper)
    )
    lower, upper = np.empty(len(base)), np.empty(len(base))
    if not _fill(given_lower, given_upper, lower, upper):
        _refuse(lower, upper)
    if bounds.fixed is not None and len(fixed := np.flatnonzero(bounds.fixed)):
        _require_within(base[fixed], lower[fixed], upper[fixed], fixed)
    else:
        fixed = np.empty(0, int)
    lower[fixed] = upper[fixed] = base[fixed]

    # An aggregate's bound that follows from its bottom series' would only cost time.
    (own_lower, least), (own_upper, most) = (np.split(v, [n_aggregates]) for v in (lower, upper))
    is_implied = own_lower <= 0
    if (own_lower > 0).any() or least.min(initial=0.0) < 0:
        is_implied = own_lower <= sum_up(graph, least)
    own_lower[is_implied] = -np.inf
    if np.isfinite(own_upper).any():
        own_upper[own_upper >= sum_up(graph, most)] = np.inf
    lower[fixed] = upper[fixed] = base[fixed]
    filled = SeriesBounds(lower, upper, np.isnan(base[:n_aggregates]))
    return filled._replace(no_forecast=filled.no_forecast & filled.bounded)


def default_bounds(n_series: int, n_aggregates: int, nonnegative: bool) -> SeriesBounds:
    """Return the bounds that say b ≥ 0, or nothing."""
    lower = np.full(n_series, -np.inf)
    lower[n_aggregates:] = 0.0 if nonnegative else -np.inf
    return SeriesBounds(lower, np.full(n_series, np.inf), np.zeros(n_aggregates, bool))


@kernel
def _fill(given_lower: Floats, given_upper: Floats, lower: Floats, upper: Floats) -> bool:
    """Returns whether every series has a finite value within its bounds."""
    is_valid = True
    for i in range(len(lower)):
        least = given_lower[i] if len(given_lower) else np.nan
        most = given_upper[i] if len(given_upper) else np.nan
        lower[i] = least = 0.0 if np.isnan(least) else least + 0.0  # adding 0 clears -0.0
        upper[i] = most = np.inf if np.isnan(most) else most + 0.0
        is_valid &= (least <= most) & (least < np.inf) & (most > -np.inf)
    return is_valid


def _refuse(lower: Floats, upper: Floats) -> None:
    if len(crossed := np.flatnonzero(lower > upper)):
        what = f"{counted(len(crossed), 'series has', 'series have')} a lower bound above the upper"
        remedy = "Change one of the two."
        if (lower[crossed] == 0).any():
            remedy += " A null lower bound is 0, so a negative upper bound needs a lower one."
        fault = SeriesFault(what, remedy, crossed)
        fault.notes = [f"{lower[i]:.15g} above {upper[i]:.15g}" for i in crossed[: fault.NAMED]]
        raise fault
    infinite = np.flatnonzero((lower == np.inf) | (upper == -np.inf))
    what = f"{counted(len(infinite), 'series is', 'series are')} bound to be infinite"
    raise SeriesFault(what, "Give a finite bound, or null for the default.", infinite)


def _require_within(values: Floats, lower: Floats, upper: Floats, series: Integers) -> None:
    if len(outside := np.flatnonzero((values < lower) | (values > upper))):
        what = counted(len(outside), "fixed forecast is", "fixed forecasts are") + " out of bounds"
        remedy = "Change the forecast or its bound, or leave it free. A null lower bound is 0."
        fault = SeriesFault(what, remedy, series[outside])
        fault.notes = [
            f"{values[i]:.15g} is not from {lower[i]:.15g} to {upper[i]:.15g}"
            for i in outside[: fault.NAMED]
        ]
        raise fault
