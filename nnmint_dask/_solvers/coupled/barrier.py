"""The bounds of a shard, or of the coupling rows, during interior-point steps.

Each bound has a slack s and a multiplier λ. A Newton step towards s λ = μ is a problem without
bounds, in which a bound is one more forecast of its series, with the variance s / λ. A fixed sum
has two bounds, and slacks agree with the series only in the end. So, unlike in `bpv/interior.py`,
s and λ are the whole state, and no rounding of the series carries over from step to step.
"""

from typing import NamedTuple

import numpy as np

from nnmint_dask._arrays import Floats
from nnmint_dask._solvers.extended import column_sums
from nnmint_dask._solvers.problem import RightHandSide

_SIGN = np.array([[1.0], [-1.0]])  # of the lower and the upper bounds


class Move(NamedTuple):
    """Take this share of the last round's step, and then aim for this μ."""

    length: float
    aim: float


class Reach(NamedTuple):
    """What decides the length of a step, and the next aim."""

    longest: float = 1.0  # the share of it at which an s or a λ reaches 0
    n_bounds: int = 0
    products: float = 0.0  # Σ Δs Δλ

    def joined(self, other: "Reach") -> "Reach":
        longest = min(self.longest, other.longest)
        return Reach(longest, self.n_bounds + other.n_bounds, self.products + other.products)


class Barrier:
    """Of the first `count` series. Without a `last` state, every s λ starts at the aim."""

    def __init__(self, side: RightHandSide, count: int, last: Floats | None, move: Move) -> None:
        first, (lower, upper, no_forecast) = side.system.n_aggregates, side.all_bounds
        variance, bounds = side.system.variance[:count], np.array([lower, upper])[:, :count]
        self._is_bound = np.isfinite(bounds)
        self._is_bound[:, first:] &= variance[first:] > 0
        self._base, self._bounds = side.base[:count], np.where(self._is_bound, bounds, 0.0)
        self._precision = 1 / np.where(variance > 0, variance, np.inf)
        self._precision[:first][no_forecast] = 0.0
        self._aim = move.aim * self._is_bound
        if last is None:
            room = _SIGN * (self._base - self._bounds)
            self._slack = np.maximum(move.aim**0.5 * side.deviation[:count], room)
            self._dual = self._aim / self._slack
        else:
            self._slack, self._dual = last[0] + move.length * last[1]

    def problem(self) -> tuple[Floats, tuple[Floats, Floats]]:
        """Return the step's variances, and its forecasts in two floats."""
        weights = self._dual / self._slack
        precision = self._precision + weights.sum(axis=0)
        variance = 1 / np.where(precision > 0, precision, np.inf)
        # Measured from the surest of a series' forecasts, a tiny slack keeps its digits.
        bound = np.where(weights[0] > weights[1], *self._bounds)
        origin = np.where(weights.max(axis=0) > self._precision, bound, self._base)
        pulls = weights * (self._bounds - origin) + _SIGN * (self._dual + self._aim / self._slack)
        offset = variance * (self._precision * (self._base - origin) + pulls.sum(axis=0))
        return variance, tuple(column_sums(np.array([origin, offset])).T.copy())

    def step_to(self, values: Floats, offsets: Floats) -> tuple[Floats, Reach]:
        """Return the state, which has s and λ and their step to that problem's answer."""
        slack = np.where(self._is_bound, _SIGN * ((values - self._bounds) + offsets), self._slack)
        now = np.array([self._slack, self._dual])
        step = np.array([slack - self._slack, (self._aim - self._dual * slack) / self._slack])
        overshoot = (-step[:, self._is_bound] / now[:, self._is_bound]).max(initial=1.0)
        reach = Reach(1 / overshoot, int(self._is_bound.sum()), float(np.vdot(*step)))
        return np.array([now, step]), reach
