"""What a solver is given: a system, its right-hand sides and their bounds."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from nnmint_dask._arrays import Flags, Floats
from nnmint_dask._jit import kernel
from nnmint_dask._solvers.bounds import Bounds, SeriesBounds, default_bounds, fill_bounds
from nnmint_dask._solvers.extended import accumulated, ranked, unranked
from nnmint_dask._solvers.system import System
from nnmint_dask._solvers.zeros import DUST, without_negligible
from nnmint_dask._weights.forecast import ORDINARY

EXTREME = 1e60  # beyond this, or its inverse, squares of the forecasts leave the range of floats
_USUAL = 1e15  # up to this, and from its inverse, they are left at their own size


@dataclass(frozen=True)
class Problem:
    """Minimise ½ (Sb − ŷ)ᵀ W⁻¹ (Sb − ŷ) within the bounds, for each row ŷ of `bases`.

    The rows are horizons, or anything else that shares S and W. An aggregate may be NaN.
    """

    system: System
    bases: Floats
    bounds: Bounds

    def right_hand_side(self, row: int, rescale: bool) -> "RightHandSide":
        """Return one row as solvers take it, without the aggregates that have no forecast or bound.

        `rescale` clears negligible bounds, and brings it to a size whose squares floats can hold,
        by a power of two. Without it, both have been done.
        """
        system, base, bounds = self.system, self.bases[row], self.bounds[row]
        fixed, nonnegative = bounds.fixed, bounds.nonnegative
        filled = fill_bounds(system.graph, base, bounds)
        if cleared := rescale and without_negligible(base, bounds, system.n_aggregates):
            base, filled = cleared[0], fill_bounds(system.graph, *cleared)
        if filled:
            base, fixed = _fixed_by(filled, base, system.covariance.factor is None)
            nonnegative = bool(filled.lower[system.n_aggregates :].min(initial=0.0) >= 0)
        if not (present := ~np.isnan(base)).all():
            system, base = system.without(~present[: system.n_aggregates]), base[present]
            filled, fixed = filled and filled.of(present), None if fixed is None else fixed[present]
        deviation = system.deviation
        if filled and filled.no_forecast.any():
            system, deviation = system.without_forecasts(filled.no_forecast)
        if fixed is not None and fixed.any():
            system = system.given(fixed)
        largest = max(base.max(), -base.min())
        if filled:
            largest = max(largest, filled.lower.max(), -filled.upper.min())
        exponent = exponent_for(largest) if rescale else 0
        if exponent:
            base = np.ldexp(base, -exponent)
        if exponent and filled:
            with np.errstate(over="ignore"):  # such a bound is too far away to bind
                for values in filled[:2]:
                    np.ldexp(values, -exponent, out=values)
        side = RightHandSide(system, base, nonnegative, deviation, exponent, present, filled)
        return replace(side, is_cleared=bool(cleared), is_only_fixed=not bounds.has_lower_or_upper)


def exponent_for(largest: float) -> int:
    """Return the power of two by which to divide values of this size."""
    return 0 if 1 / _USUAL < largest < _USUAL else int(np.frexp(largest)[1])


def _fixed_by(bounds: SeriesBounds, base: Floats, is_diagonal: bool) -> tuple[Floats, Flags]:
    """Return the forecasts, with 0 where there is none, and the series that are fixed at theirs.

    Where errors are correlated, a series that must leave its forecast pulls others along, and so
    stays a series with two bounds.
    """
    fixed = bounds.lower == bounds.upper
    if not (fixed.any() or bounds.no_forecast.any()):
        return base, fixed
    fixed &= ~np.isnan(base) if is_diagonal else base == bounds.lower
    base = np.where(fixed, bounds.lower, base)
    base[np.flatnonzero(bounds.no_forecast)] = 0.0
    return base, fixed


@dataclass(frozen=True)
class RightHandSide:
    """One row of a problem. In its system, fixed series have variance 0."""

    system: System
    base: Floats
    nonnegative: bool
    deviation: Floats  # √W_ii, before any series was fixed
    exponent: int = 0  # the user's units are 2 to this power times these
    present: Flags | None = None  # which of the problem's series it has
    bounds: SeriesBounds | None = None  # with them, `nonnegative` says only that b cannot be < 0
    is_cleared: bool = False  # of negligible fixed values and bounds
    is_only_fixed: bool = False  # the user gave no bounds, so errors speak of fixed forecasts
    # Of a shard: ŷ as the coupling rows pull it, in two floats, and its share of the allowed E.
    pulled: tuple[Floats, Floats] | None = None
    share: float = 1.0

    @property
    def start(self) -> Floats:
        """The forecasts that are solved for. `base` gives the series their sizes."""
        return self.base if self.pulled is None else self.pulled[0]

    @cached_property
    def all_bounds(self) -> SeriesBounds:
        """The bounds, or those that stand for b ≥ 0."""
        n_aggregates = self.system.n_aggregates
        return self.bounds or default_bounds(len(self.base), n_aggregates, self.nonnegative)

    def in_user_units(self, values: Any) -> Any:
        return np.ldexp(values, self.exponent) if self.exponent else values

    @cached_property
    def reachable(self) -> Floats:
        return reachable(self.base, self.bounds) if self.bounds else self.base

    @cached_property
    def small_size(self) -> float:
        return small_size(self.reachable, self.deviation, self.ordinary)

    @cached_property
    def sizes(self) -> Floats:
        """About how large each series' answer is, or else the least size that it is judged by."""
        return np.maximum(np.abs(self.reachable), self.small_size * self.deviation)

    @cached_property
    def largest(self) -> float:
        """The largest reachable |ŷ|, or 1 if all are 0."""
        return float(max(self.reachable.max(), -self.reachable.min())) or 1.0

    @property
    def ordinary(self) -> float:
        """`ORDINARY`, in these units."""
        with np.errstate(over="ignore"):
            return float(np.ldexp(ORDINARY, -self.exponent))


def reachable(base: Floats, bounds: SeriesBounds) -> Floats:
    """Return the forecasts as far as their own bounds let them go. An aggregate may have none.

    One that is held at 0 keeps its size, since 0 says nothing of how large small series are.
    """
    within = np.clip(base, bounds.lower, bounds.upper)
    no_forecast = np.flatnonzero(
        bounds.no_forecast & (bounds.upper[: len(bounds.no_forecast)] < np.inf)
    )
    within[no_forecast] = bounds.upper[no_forecast]
    np.copyto(within, base, where=within == 0)
    return within


@kernel
def small_size(base: Floats, deviation: Floats, ordinary: float) -> float:
    """Return τ, the size of a small forecast in standard deviations.

    It is the harmonic mean of |ŷ_i| / √W_ii without the zeros, so the smallest forecasts decide it.
    """
    largest = np.uint64(0)
    for i in range(len(base)):
        largest = max(largest, ranked(abs(base[i])))
    count, inverses, dust = 0, 0.0, DUST * min(unranked(largest), ordinary)
    for i in range(len(base)):
        counts = abs(base[i]) > dust
        count += counts
        inverses = accumulated(inverses, deviation[i] * counts / max(abs(base[i]), dust))
    return count / inverses if count else 1.0
