"""The step of `linear.py` for a first round, with few passes over U.

Pivoting needs only the signs of x. A change in z moves x_i by at most ‖U_i‖ times its size, so it
is left *pending*, and only the rows of U that are near enough to change a sign are read.
"""

import numpy as np

from nnmint_dask._arrays import Flags, Floats, Integers
from nnmint_dask._hierarchy.graph import SumGraph, add_parts, add_wholes
from nnmint_dask._jit import kernel
from nnmint_dask._solvers.bpv.iterate import CANCELLED, snap
from nnmint_dask._solvers.bpv.steps.equations import ROUGH, dot, sum_free, times
from nnmint_dask._solvers.bpv.steps.gram import CrossedGram, TreeGram
from nnmint_dask._solvers.bpv.steps.solver import cached_rows
from nnmint_dask._solvers.certificate import Candidate
from nnmint_dask._solvers.system import Goal, System

# A step's accuracy, over the share of series just exchanged. With no line search, rougher steps
# would send the series of a nearly certain aggregate back and forth.
_AHEAD = 0.1
_MARGIN = 1e-2  # of a round's target: a series less far beyond zero is there by rounding
_NEARLY_SINGULAR = 100.0  # where W exceeds D by this factor, one solve loses too many digits
_LARGE = 10**6  # values of U; a crossed hierarchy with fewer saves less than the bookkeeping costs
_SCATTERED = 0.6  # the share of U's rows that take as long to pick out as all take in order


def suits_screening(system: System) -> bool:
    factor = system.covariance.factor
    if not isinstance(factor, np.ndarray) or system.grid:
        return False
    if system.leverage[system.n_aggregates :].max(initial=0.0) > _NEARLY_SINGULAR:
        return False
    return system.structure.is_tree or factor.size >= _LARGE


@kernel
def _doubtful(x: Floats, free: Flags, lengths: Floats, pending: float) -> Integers:
    """Return the series that a change in z of the size `pending` may leave on the wrong side."""
    found, count = np.empty(len(x), np.int64), 0
    for i in range(len(x)):
        found[count] = i
        count += x[i] * (2.0 * free[i] - 1.0) < lengths[i] * pending
    return found[:count]


@kernel
def _settled(x: Floats, factor: Floats, series: Integers, pending: Floats) -> Floats:
    """Return x − U `pending` for these series."""
    values = np.empty(len(series))
    for k, i in enumerate(series):
        values[k] = x[i] - dot(pending, factor[i])
    return values


@kernel
def _pull(graph: SumGraph, variance: Floats, step: Floats, x: Floats) -> None:
    """Take D_b Cᵀ `step` from x."""
    start, into = graph.start[len(step) :], graph.into
    own, above = variance[len(step) :], step.copy()
    add_wholes(graph, above)
    for i in range(len(x)):
        total = 0.0
        for e in range(start[i], start[i + 1]):
            total += above[into[e]]
        x[i] -= own[i] * total


class ScreenedStep:
    """Starts with every series free. `solve` may raise `StalledError`."""

    def __init__(self, system: System, base: Floats, goal: Goal) -> None:
        self._system, self._goal, first = system, goal, system.n_aggregates
        self._factor, self._bottom_base = system.covariance.factor, base[first:]
        self._gram = (TreeGram if system.structure.is_tree else CrossedGram)(system)
        self._lengths = system.shared("lengths", self._row_lengths)
        rank = self._factor.shape[1]
        self._u, self._z, self._r = np.zeros(first), np.zeros(rank), np.eye(rank)
        self._z_gap, self._pending = np.zeros(rank), np.zeros(rank)
        # ŷ_a − U_a z, and x, both without the pending part of z.
        self._aggregate_base, self._x = base[:first].copy(), base[first:].copy()
        self.free, self.count = np.ones(len(self._x), bool), 0
        self._exchanged, self._rows_read = len(self._x), 0

    def _row_lengths(self) -> Floats:
        bottom = self._factor[self._system.n_aggregates :]
        return np.sqrt(np.einsum("it,it->i", bottom, bottom))

    def solve(self, rough: bool) -> None:
        if self._exchanged or not self._gram.is_exact:
            share = self._exchanged / len(self.free)
            self._correct(self._gap(), min(ROUGH, _AHEAD * share) * rough)
            self.count, self._exchanged = self.count + 1, 0

    def _gap(self) -> Floats:
        system = self._system
        sums = sum_free(system.graph, system.links, self._x, self.free)
        add_parts(system.graph, sums)
        return sums - self._aggregate_base - system.variance[: len(sums)] * self._u

    def _correct(self, gap: Floats, accuracy: float) -> None:
        system, wanted = self._system, (accuracy, 0.5 * self._goal.target)
        step, z_step, self._z_gap = self._gram.changes(
            gap, self._pending, self._r, self._z_gap, *wanted
        )
        self._u += step
        self._z += z_step
        self._pending += z_step
        _pull(system.graph, system.variance, step, self._x)

    def _settle(self) -> None:
        if self._pending.any():
            moved = times(self._factor, self._pending)
            self._aggregate_base -= moved[: len(self._u)]
            self._x -= moved[len(self._u) :]
            self._pending[:], self._rows_read = 0.0, 0

    def _true_x(self, series: Integers) -> Floats:
        if not self._pending.any():
            return self._x[series]
        return _settled(self._x, self._factor[len(self._u) :], series, self._pending)

    def infeasible(self) -> Flags:
        """Return the series on the wrong side of zero by more than rounding."""
        system, wrong = self._system, np.zeros(len(self.free), bool)
        if not self._goal.nonnegative:
            return wrong
        some = _doubtful(self._x, self.free, self._lengths, float(np.linalg.norm(self._pending)))
        self._rows_read += len(some)
        if self._rows_read > _SCATTERED * len(wrong):
            self._settle()
            some = _doubtful(self._x, self.free, self._lengths, 0.0)
        x, rows = self._true_x(some), some + len(self._u)
        margin = _MARGIN * self._goal.target * system.deviation[rows]
        wrong[some] = np.where(self.free[some], -x, x * system.leverage[rows]) > margin
        return wrong

    def exchange(self, series: Flags) -> None:
        if not len(moving := np.flatnonzero(series)):
            return
        leaving, entering = moving[self.free[moving]], moving[~self.free[moving]]
        first, some = len(self._u), cached_rows(len(self._z))
        for sign, bottom in ((1.0, leaving), (-1.0, entering)):
            for own in np.split(bottom, range(some, len(bottom), some)):
                root, scaled = self._system.variance[first + own] ** -0.5, self._factor[first + own]
                scaled *= root[:, None]
                self._r += sign * (scaled.T @ scaled)
                self._z_gap += sign * ((self._x[own] * root - scaled @ self._pending) @ scaled)
        self.free ^= series
        self._exchanged += len(moving)
        self._gram.exchange(leaving, entering, self.free)

    def candidate(self) -> Candidate:
        self._settle()
        if self._gram.is_exact:  # its one solve may have left more rounding than is allowed
            gap = self._gap()
            if gap @ (gap / self._system.variance[: len(gap)]) > self._goal.target**2:
                self._correct(gap, 0.0)
                self._settle()
        bottom = np.where(self.free, self._x, 0.0)
        if self._goal.nonnegative:
            snap(bottom, 0.0, None, (CANCELLED, self._bottom_base))
        return Candidate(bottom, self._u[None], self.count, self._z[None])
