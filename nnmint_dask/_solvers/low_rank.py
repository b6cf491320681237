"""BPV with W = D + U Uᵀ, never formed.

With G the complement of F, V = U_a − C_F U_F, R = I + U_Gᵀ D_G⁻¹ U_G and c = U_Gᵀ D_G⁻¹ ŷ_G:

    (A_F + V R⁻¹ Vᵀ) u = C_F ŷ_F − ŷ_a + V R⁻¹ c,   z = R⁻¹ (c − Vᵀu),   x = ŷ_b − U_b z − D_b Cᵀu
"""

from collections.abc import Callable

import numpy as np

from nnmint_dask._arrays import Flags, Floats, Integers
from nnmint_dask._hierarchy.graph import SumGraph, list_ancestors, spread_down, sum_up
from nnmint_dask._jit import kernel
from nnmint_dask._solvers.certificate import Candidate
from nnmint_dask._solvers.crossed import ROUGH
from nnmint_dask._solvers.diagonal import pivot
from nnmint_dask._solvers.iterate import keep_positive
from nnmint_dask._solvers.system import Goal, StepMatrix, System, conjugate_gradients
from nnmint_dask._solvers.tree import PATIENCE

_BLOCK = 2**18  # values of U copied at a time
_STALE_SHARE = 0.02  # the preconditioner is kept until this share of series has been exchanged
_STALE_MINIMUM = 10_000  # on fewer bottom series it is cheap to rebuild at every step
_NEARLY_SINGULAR = 100.0  # where W exceeds D by this factor, one solve loses too many digits
_SHORTENINGS = 20
_OVERSHOOT = 1e-3  # how far ψ's slope may have turned at the end of a step, relative to its start


@kernel
def _add_rows(graph: SumGraph, factor: Floats, series: Integers, sign: float, v: Floats) -> None:
    """Add `sign` times each series' row of U to the rows of V of all its aggregates."""
    ancestors = np.empty(graph.n_aggregates, np.uint32)
    for i in series:
        for k in range(list_ancestors(graph, i, ancestors)):
            a = ancestors[k]
            for t in range(factor.shape[1]):
                v[a, t] += sign * factor[i, t]


def _solver_for(matrix: Floats) -> Callable[[Floats], Floats]:
    """Return a function that solves with a small positive definite matrix."""
    values, vectors = np.linalg.eigh(matrix)
    values = np.maximum(values, 1.0)  # each matrix here is I plus a semi-definite one
    return lambda right: vectors @ ((right @ vectors) / values)


class _Steps:
    """The linear problem on a free set, updated by the series that are exchanged."""

    def __init__(self, system: System, base: Floats, goal: Goal) -> None:
        assert system.covariance.factor is not None
        self.system, self.base, self.goal = system, base, goal
        self.factor, n_aggregates = system.covariance.factor, system.n_aggregates
        self.own_base, self.own_variance = base[n_aggregates:], system.variance[n_aggregates:]
        # A fixed series has no variance, and its row of U is zero.
        self.precision = 1 / np.where(self.own_variance > 0, self.own_variance, np.inf)
        self.free = np.ones(len(self.own_base), bool)
        self.v = system.shared("incoherence", self._incoherence).copy()
        self.r = np.eye(self.factor.shape[1])
        self.u, self.z, self.x = np.zeros(n_aggregates), np.zeros(len(self.r)), self.own_base
        marginal = system.shared("marginal", system.covariance.diagonal)
        self._leverage = marginal[n_aggregates:] * self.precision
        self._ill_conditioned = self._leverage.max() > _NEARLY_SINGULAR
        self.count, self._budget, self._direct = 0, system.budget, False
        self._smooth: Callable[[Floats], Floats] | None = None
        self._stale = 0

    def _incoherence(self) -> Floats:
        v = self.factor[: self.system.n_aggregates].copy()
        _add_rows(self.system.graph, self.factor, np.arange(len(v), len(self.factor)), -1.0, v)
        return v

    def exchange(self, chosen: Flags) -> None:
        n_aggregates, step = self.system.n_aggregates, max(1, _BLOCK // len(self.r))
        for sign, moving in ((1.0, chosen & self.free), (-1.0, chosen & ~self.free)):
            bottom = np.flatnonzero(moving)
            _add_rows(self.system.graph, self.factor, bottom + n_aggregates, sign, self.v)
            for first in range(0, len(bottom), step):
                block = bottom[first : first + step]
                scaled = self.factor[block + n_aggregates]
                scaled *= np.sqrt(self.precision[block])[:, None]
                self.r += sign * (scaled.T @ scaled)
            self._stale += len(bottom)
        self.free ^= chosen

    def infeasible(self) -> Flags:
        """Return the series on the wrong side of zero by more than rounding."""
        margin = 1e-2 * self.goal.target * self.goal.floor
        # At zero, x is −D s, and it is W s that would be wrong.
        wrong = np.where(self.free, -self.x, self.x * self._leverage) > margin
        return wrong & self.goal.bounded

    def solve(self, accuracy: float) -> None:
        """Take a step to a relative `accuracy`; 0 asks for all that the goal needs."""
        self._correct(accuracy)
        if accuracy == 0 and self._ill_conditioned:
            self._correct(accuracy)
        self.count += 1

    def _correct(self, accuracy: float) -> None:
        """Solve for the changes in u, z and x, so that a repeat also removes rounding errors."""
        system, v, n_aggregates = self.system, self.v, self.system.n_aggregates
        matrix, solve_r = StepMatrix(system, self.free, self._direct), _solver_for(self.r)
        allowed = _STALE_SHARE * len(self.free) if len(self.free) >= _STALE_MINIMUM else 0
        if self._smooth is None or self._stale > allowed:
            self._smooth = None  # frees its memory first
            self._smooth, self._stale = self._woodbury(matrix.preconditioner()), 0

        def product(vector: Floats) -> Floats:
            return matrix.multiply(vector) + v @ solve_r(vector @ v)

        minus_mu = spread_down(system.graph, self.u) + self.x * self.precision * ~self.free
        c = np.concatenate([-self.u, minus_mu]) @ self.factor - self.z
        sums, base = sum_up(system.graph, self.x * self.free), self.base[:n_aggregates]
        gap = sums - base - system.variance[:n_aggregates] * self.u
        gap += self.factor[:n_aggregates] @ self.z + v @ solve_r(c)
        limit = self.goal.target * np.maximum(np.abs(base), self.goal.floor)
        step, used = conjugate_gradients(product, self._smooth, gap, limit, accuracy, self._budget)
        z_step = solve_r(c - step @ v)
        self.u, self.z = self.u + step, self.z + z_step
        self.x = self.x - self.factor[n_aggregates:] @ z_step
        self.x -= self.own_variance * spread_down(system.graph, step)
        if used == self._budget and not self._direct:
            self._direct, self._smooth = True, None
            self._correct(accuracy)

    def _woodbury(self, smooth: Callable[[Floats], Floats]) -> Callable[[Floats], Floats]:
        """Extend a preconditioner P for A_F to one for A_F + V R⁻¹ Vᵀ."""
        smoothed = np.empty(self.v.shape[::-1])
        for first in range(0, len(self.v), 512):  # in blocks, to stay within the cache
            smoothed[:, first : first + 512] = self.v[first : first + 512].T
        for row in smoothed:
            row[:] = smooth(row)
        solve_core = _solver_for(self.r + smoothed @ self.v)
        return lambda right: smooth(right) - solve_core(smoothed @ right) @ smoothed

    def candidate(self) -> Candidate:
        bottom = np.where(self.free, self.x, 0.0)
        if self.goal.bounded:
            keep_positive(bottom, self.own_base)
        slack = np.where(self.free, 0.0, -self.x * self.precision)
        return Candidate(bottom, self.u, self.count, slack)


def pivot_low_rank(
    system: System, base: Floats, goal: Goal, free: Flags, patience: int = PATIENCE
) -> Candidate:
    """Solve one problem from the set `free`, which is updated."""
    steps = _Steps(system, base, goal)
    steps.exchange(~free)
    fewest, left, rough = len(free) + 1, patience, goal.bounded
    while steps.count < goal.max_iterations:
        rough &= steps.count < goal.max_iterations - 1
        steps.solve(ROUGH if rough else 0.0)
        wrong = steps.infeasible()
        count = int(wrong.sum())
        if count == 0 and not rough:
            break
        left = patience if count < fewest or count == 0 else left - 1
        if left < 0:
            _descend(steps)
            break
        fewest, rough = min(fewest, count or fewest), count > 1e-5 * len(free)
        if steps.count < goal.max_iterations:
            steps.exchange(wrong)
    free[:] = steps.free
    return steps.candidate()


def _descend(steps: _Steps) -> None:
    """End a cycle by Newton's method, with a line search, on a strongly convex function of z.

    ψ(z) is ½ zᵀz plus the optimal value of the diagonal problem for the base forecasts ŷ − Uz.
    The BPV step from that problem's free set is the Newton step on ψ.
    """
    system, goal, n_aggregates = steps.system, steps.goal, steps.system.n_aggregates

    def evaluate(z: Floats) -> tuple[Floats, Flags]:
        """Return ψ's gradient, and the free set. Near the optimum, ψ's values drown in rounding."""
        base, free = steps.base - steps.factor @ z, steps.free.copy()
        bottom, u = pivot(system, base, goal, free)[:2]
        mu = np.concatenate([u, (bottom - base[n_aggregates:]) * steps.precision])
        return z + mu @ steps.factor, free

    z, repeats = steps.z, 0
    gradient, free = evaluate(z)
    while steps.count < goal.max_iterations and repeats < _SHORTENINGS:
        steps.exchange(free != steps.free)
        steps.solve(0.0)
        direction = steps.z - z
        slope = gradient @ direction
        settled = np.abs(steps.factor @ direction).max() <= goal.target * goal.floor
        if settled or slope >= 0 or not steps.infeasible().any():
            return
        length = 1.0
        for _ in range(_SHORTENINGS):
            gradient, free = evaluate(z + length * direction)
            if gradient @ direction <= -_OVERSHOOT * slope:
                break
            length *= float(np.clip(slope / (slope - gradient @ direction), 0.3, 0.9))
        z = z + length * direction
        repeats = repeats + 1 if (free == steps.free).all() else 0
