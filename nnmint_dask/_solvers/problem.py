"""What a solver is given: a system, its right-hand sides and their bounds."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from nnmint_dask._arrays import Flags, Floats
from nnmint_dask._jit import kernel
from nnmint_dask._solvers.bounds import Bounds
from nnmint_dask._solvers.system import System

DUST = 1e-14  # a forecast this small beside the largest is zero but for rounding
EXTREME = 1e60  # beyond this, or its inverse, squares of the forecasts leave the range of floats


@dataclass(frozen=True)
class Problem:
    """Minimise ½ (Sb − ŷ)ᵀ W⁻¹ (Sb − ŷ) within the bounds, for each row ŷ of `bases`.

    The rows are horizons, or anything else that shares S and W. An aggregate may be NaN.
    """

    system: System
    bases: Floats
    bounds: Bounds

    def right_hand_side(self, row: int, rescale: bool) -> "RightHandSide":
        """Return one row as solvers take it, without the aggregates that have no forecast.

        `rescale` brings it to a size whose squares floats can hold, by a power of two.
        """
        system, base = self.system, self.bases[row]
        if not (present := ~np.isnan(base)).all():
            system, base = system.without(~present[: system.n_aggregates]), base[present]
        deviation, free = system.deviation, system
        if self.bounds.fixed is not None and (fixed := self.bounds.fixed[row, present]).any():
            system = free.shared(
                "conditional",
                lambda: System(free.structure, free.covariance.given(fixed)),
                fixed.tobytes(),
            )
        exponent = int(np.frexp(np.abs(base).max())[1]) if rescale else 0
        scaled = np.ldexp(base, -exponent)
        return RightHandSide(system, scaled, self.bounds.nonnegative, deviation, exponent, present)


@dataclass(frozen=True)
class RightHandSide:
    """One row of a problem. In its system, fixed series have variance 0."""

    system: System
    base: Floats
    nonnegative: bool
    deviation: Floats  # √W_ii, before any series was fixed
    exponent: int = 0  # the user's units are 2 to this power times these
    present: Flags | None = None  # which of the problem's series it has

    @cached_property
    def small_size(self) -> float:
        return small_size(self.base, self.deviation)

    @cached_property
    def largest(self) -> float:
        """The largest |ŷ|, or 1 if all are 0."""
        return float(np.abs(self.base).max()) or 1.0


@kernel
def small_size(base: Floats, deviation: Floats) -> float:
    """Return τ, the size of a small forecast in standard deviations.

    It is the harmonic mean of |ŷ_i| / √W_ii without the zeros, so the smallest forecasts decide it.
    """
    largest = 0.0
    for value in base:
        largest = max(largest, abs(value))
    count, inverses = 0, 0.0
    for i in range(len(base)):
        counts = abs(base[i]) > DUST * largest
        count += counts
        inverses += deviation[i] * counts / max(abs(base[i]), DUST * largest)
    return count / inverses if count else 1.0
