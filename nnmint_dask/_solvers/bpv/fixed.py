"""Fixed aggregates, as equality constraints on the same objective.

A fixed series has variance 0. A fixed bottom series needs nothing more. Fixed aggregates may be
redundant or contradictory, so they are met by the method of multipliers: each round of refinement
gives them a small positive variance, and removes most of what the last round missed.
"""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from nnmint_dask._arrays import Floats
from nnmint_dask._errors import ConvergenceError, SeriesFault
from nnmint_dask._hierarchy.graph import least_overlapping, spread_down, sum_up
from nnmint_dask._solvers.bpv.steps.precise import is_small
from nnmint_dask._solvers.certificate import Certificate
from nnmint_dask._solvers.measurement import add_up
from nnmint_dask._solvers.problem import RightHandSide
from nnmint_dask._solvers.system import System
from nnmint_dask._spelling import spell

# Relative variances; the next is tried when progress slows. Only a tree's sweeps bear the last.
_SOFTNESS = (1e-7, 1e-7, 1e-10, 1e-13)
_TREE_SOFTNESS = (*_SOFTNESS, 1e-18, 1e-24, 1e-30, 1e-36)
_AIM = 1e-9  # a looser tolerance is there to accept a gap, and no reason for a worse answer
_SMALLEST = 1e-12  # the smallest series that a miss is compared with, relative to the largest
_MARGIN = 1e-4  # fixed values are met well inside the aim, so that the published sums add up
_ROUNDING = 1e-16
_TOLERABLE = 1e-2  # a larger gap is a mistake, for which no tolerance is suggested
_REMEDY = "Change these values, or leave one of them free."


class Conflict(SeriesFault):
    """Fixed values that are not met. The caller adds the `gap` to `what`, in the user's units."""

    def __init__(self, gap: float, *fault: Any) -> None:
        super().__init__(*fault)
        self.gap = gap


class FixedAggregates:
    """Says which variances a round uses, and when the fixed values are met or cannot be."""

    def __init__(self, problem: RightHandSide, tolerance: float) -> None:
        system, base, n_aggregates = problem.system, problem.base, problem.system.n_aggregates
        self._problem, self._tolerance, self.aim = problem, tolerance, min(tolerance, _AIM)
        self._is_fixed, self._is_pinned = np.split(system.variance == 0, [n_aggregates])
        self._values, self._own_base = base[:n_aggregates] * self._is_fixed, base[n_aggregates:]
        if problem.nonnegative and len(
            negative := np.flatnonzero((system.variance == 0) & (base < 0))
        ):
            raise SeriesFault("A fixed forecast is negative", _REMEDY, negative)
        limits = np.where(self._is_fixed & problem.nonnegative, self._values, np.inf)
        ceiling = least_overlapping(system.graph, limits)[n_aggregates:]
        self._ceiling = np.where(self._is_pinned, 0.0, ceiling)
        self._stage, self._proved, self._conflict = 0, 0.0, (0.0, np.empty(0, int))
        is_exact = system.structure.is_tree and system.covariance.factor is None
        self._softness = _TREE_SOFTNESS if is_exact else _SOFTNESS
        self.softened = system.shared("softened", self._soften)

    def _soften(self) -> System:
        system, n_aggregates = self._problem.system, len(self._values)
        marginal = np.square(self._problem.deviation)
        movable = sum_up(system.graph, marginal[n_aggregates:] * ~self._is_pinned)
        natural = np.minimum(marginal[:n_aggregates], np.where(movable > 0, movable, np.inf))
        soft = self._softness[self._stage] * natural
        sizes = np.abs(self._values)
        if self._stage and sizes.any():
            least = min(_SOFTNESS[-1], self._softness[self._stage]) * natural
            # Values that disagree share their gap in proportion to these, and so to their sizes.
            soft = np.maximum(sizes * (soft[sizes > 0] / sizes[sizes > 0]).min(), least)
        variance = system.variance.copy()
        variance[:n_aggregates] += soft * self._is_fixed
        return System(system.structure, replace(system.covariance, variance=variance))

    def harden(self) -> bool:
        """Go on to smaller variances, if there are any."""
        if self._stage + 1 == len(self._softness):
            return False
        self._stage += 1
        self.softened = self._soften()
        return True

    def set_exact_values(self, bottom: Floats) -> None:
        """Set the series that are fixed, or beneath an aggregate that is fixed at 0."""
        bottom[self._ceiling == 0] = 0.0
        bottom[self._is_pinned] = self._own_base[self._is_pinned]

    def distance(self, certificate: Certificate) -> float:
        """Return the worst miss over what would be too small to matter to any series."""
        problem, n_aggregates = self._problem, len(self._values)
        sizes = np.maximum(np.abs(problem.base), problem.small_size * problem.deviation)
        smallest = _SMALLEST * problem.largest
        if not is_small(problem):  # where a round costs time, none is spent on forecasts of zero
            smallest = max(sizes[n_aggregates:].min(), smallest)
        misses = np.abs(certificate.aggregate_residual[self._is_fixed])
        worst = float(misses.max(initial=0.0)) / smallest
        return max(worst, certificate.fixed_miss / _MARGIN) / self.aim

    def is_settled(self, certificate: Certificate, direction: Floats) -> bool:
        """Whether the values provably disagree, and are met about as nearly as they can be.

        Raises if they disagree by more than the tolerance.
        """
        least = self._least_miss(direction)
        if least > max(self._tolerance, _TOLERABLE):
            raise self._contradiction(None)
        if not (least > 0 and certificate.fixed_miss <= 4 * max(least, _ROUNDING)):
            return False
        if least > self._tolerance and self._stage:
            raise self._contradiction(certificate.fixed_miss)
        return certificate.optimality <= self._tolerance and certificate.error <= self.aim

    def require_met(self, certificate: Certificate) -> None:
        """Raise if the best answer misses a fixed value by more than the tolerance."""
        if not self._tolerance < certificate.fixed_miss < np.inf:
            return
        if self._proved > self._tolerance:
            raise self._contradiction(certificate.fixed_miss)
        misses = np.abs(certificate.aggregate_residual * self._is_fixed)
        relative = misses / np.where(self._values == 0, np.inf, np.abs(self._values))
        raise Conflict(
            float(misses.max()),
            "Fixed forecasts were missed by up to",
            f"They may contradict each other slightly. {self._remedy(certificate.fixed_miss)}",
            np.flatnonzero(relative > 0.1 * relative.max()),
            ConvergenceError,
        )

    def _least_miss(self, direction: Floats) -> float:
        """Return a relative miss that `direction` proves unavoidable, or 0 (Farkas' lemma).

        Any answer has dᵀ(room) = (Cᵀd)ᵀb, where room is what the fixed bottom series leave of each
        fixed aggregate. With Cᵀd ≥ 0 that cannot be negative.
        """
        graph, n_aggregates = self._problem.system.graph, len(self._values)
        direction = direction * self._is_fixed
        if not direction.any():
            return 0.0
        pinned = np.concatenate([np.empty(n_aggregates), self._own_base * self._is_pinned])
        add_up(graph, pinned)
        direction, least = direction / np.abs(direction).max(), 0.0
        # Most proofs have entries of 0, ±1 or simple fractions, and are exact once rounded to them.
        for d in (direction, np.round(direction * 720) / 720, np.round(direction)):
            spread = spread_down(graph, d)
            terms = np.concatenate([d * pinned[:n_aggregates], -d * self._values])
            gap = math.fsum(terms[terms != 0])
            if (d != d.round()).any():  # then the terms were rounded
                gap -= 4 * _ROUNDING * float(np.abs(terms).sum())
            leaks = (
                (spread < 0) if self._problem.nonnegative else (np.abs(spread) > 1e-12)
            ) & ~self._is_pinned
            gap -= float(np.abs(spread[leaks]) @ self._ceiling[leaks])
            miss = gap / (float(np.abs(d) @ np.abs(self._values)) or gap) if gap > 0 else 0.0
            least = max(least, miss)
            if miss > self._proved:
                share = np.abs(np.concatenate([d, spread * self._is_pinned]))
                involved = np.flatnonzero(share > 1e-3)
                worst_first = involved[np.argsort(-share[involved].round(3), kind="stable")]
                self._proved, self._conflict = miss, (gap, worst_first)
        return least

    def _remedy(self, miss: float | None) -> str:
        if miss is None or not 0 < miss <= _TOLERABLE:
            return _REMEDY
        enough = float(f"1e{math.ceil(math.log10(2 * miss))}")
        return f"{_REMEDY} If the gap is only rounding, {spell('tolerance', enough)} accepts it."

    def _contradiction(self, miss: float | None) -> SeriesFault:
        gap, series = self._conflict
        what = "Fixed forecasts contradict each other, or would force a negative forecast,"
        return Conflict(gap, f"{what} by", self._remedy(miss), series)
