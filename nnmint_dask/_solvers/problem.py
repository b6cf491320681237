"""One reconciliation problem, and the size against which its series' errors are measured."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from nnmint_dask._arrays import Floats
from nnmint_dask._jit import kernel
from nnmint_dask._solvers.system import System

_DUST = 1e-14  # a forecast this small beside the largest is zero but for rounding


@dataclass(frozen=True)
class Problem:
    """Minimise ½ (Sb − ŷ)ᵀ W⁻¹ (Sb − ŷ), over b ≥ 0 if `bounded`. Fixed series have variance 0."""

    system: System
    base: Floats
    bounded: bool
    deviation: Floats  # √W_ii, before any series was fixed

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
        counts = abs(base[i]) > _DUST * largest
        count += counts
        inverses += deviation[i] * counts / max(abs(base[i]), _DUST * largest)
    return count / inverses if count else 1.0
