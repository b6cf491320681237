"""BPV with W = D + U Uᵀ, never formed.

With G the complement of F, V = U_a − C_F U_F, R = I + U_Gᵀ D_G⁻¹ U_G and c = U_Gᵀ D_G⁻¹ ŷ_G:

    (A_F + V R⁻¹ Vᵀ) u = C_F ŷ_F − ŷ_a + V R⁻¹ c,   z = R⁻¹ (c − Vᵀu),   x = ŷ_b − U_b z − D_b Cᵀu
"""

from collections.abc import Callable

import numpy as np
from scipy.linalg import cho_solve

from nnmint_dask._arrays import Flags, Floats, Integers
from nnmint_dask._hierarchy.graph import SumGraph, list_ancestors, spread_down, sum_up
from nnmint_dask._jit import kernel
from nnmint_dask._solvers.bpv.compiled.crossed import ROUGH
from nnmint_dask._solvers.bpv.compiled.horizons import pivot
from nnmint_dask._solvers.bpv.compiled.iterate import keep_positive
from nnmint_dask._solvers.bpv.steps.matrices import StepMatrix, conjugate_gradients
from nnmint_dask._solvers.bpv.steps.tree import PATIENCE
from nnmint_dask._solvers.certificate import Candidate
from nnmint_dask._solvers.system import Goal, System

_BLOCK = 2**16  # values of U copied at a time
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
    """Return a function that solves with I plus a small semi-definite matrix."""
    try:
        factors = (np.linalg.cholesky(matrix).T, False)
    except np.linalg.LinAlgError:  # rounding has outweighed the I
        values, vectors = np.linalg.eigh(matrix)
        return lambda right: vectors @ ((right @ vectors) / np.maximum(values, 1.0))
    return lambda right: cho_solve(factors, right, check_finite=False)


class _Steps:
    """The linear problem on a free set, updated by the series that are exchanged.

    Each step solves for the changes in u, z and x, so a repeat also removes rounding errors.
    """

    def __init__(self, system: System, base: Floats, goal: Goal) -> None:
        assert system.covariance.factor is not None
        self.system, self.base, self.goal = system, base, goal
        self.factor, n_aggregates = system.covariance.factor, system.n_aggregates
        self.own_base, self.own_variance = base[n_aggregates:], system.variance[n_aggregates:]
        # A fixed series has no variance, and its row of U is zero.
        self.precision = 1 / np.where(self.own_variance > 0, self.own_variance, np.inf)
        self.deviation = system.deviation
        self._leverage = np.square(self.deviation[n_aggregates:]) * self.precision
        self._ill_conditioned = self._leverage.max(initial=0.0) > _NEARLY_SINGULAR

        self.free = np.ones(len(self.own_base), bool)
        self.v = system.shared("incoherence", self._incoherence).copy()
        self.r = np.eye(self.factor.shape[1])
        self.u, self.z, self.x = np.zeros(n_aggregates), np.zeros(len(self.r)), self.own_base.copy()
        self._aggregate_base = base[:n_aggregates].copy()  # ŷ_a − U_a z
        self._z_gap = np.zeros(len(self.r))  # c − Vᵀu − R z
        self.count, self._direct = 0, False

    def _incoherence(self) -> Floats:
        v = self.factor[: self.system.n_aggregates].copy()
        _add_rows(self.system.graph, self.factor, np.arange(len(v), len(self.factor)), -1.0, v)
        return v

    def exchange(self, chosen: Flags) -> None:
        n_aggregates, step = self.system.n_aggregates, max(256, _BLOCK // len(self.r))
        for sign, moving in ((1.0, chosen & self.free), (-1.0, chosen & ~self.free)):
            bottom = np.flatnonzero(moving)
            for first in range(0, len(bottom), step):
                block = bottom[first : first + step]
                _add_rows(self.system.graph, self.factor, block + n_aggregates, sign, self.v)
                scaled, root = self.factor[block + n_aggregates], np.sqrt(self.precision[block])
                scaled *= root[:, None]
                self.r += sign * (scaled.T @ scaled)
                self._z_gap += sign * ((self.x[block] * root) @ scaled)
        self.free ^= chosen

    def infeasible(self) -> Flags:
        """Return the series on the wrong side of zero by more than rounding."""
        margin = 1e-2 * self.goal.target * self.deviation[self.system.n_aggregates :]
        # At zero, x is −D s, and it is W s that would be wrong.
        wrong = (self.free & (self.x < -margin)) | (~self.free & (self.x * self._leverage > margin))
        return wrong & self.goal.bounded

    def solve(self, accuracy: float) -> None:
        """Take a step to a relative `accuracy`; 0 asks for all that the goal needs."""
        self._correct(accuracy)
        if accuracy == 0 and self._ill_conditioned:
            minus_mu = spread_down(self.system.graph, self.u) + self.x * self.precision * ~self.free
            self._z_gap = np.concatenate([-self.u, minus_mu]) @ self.factor - self.z
            self._correct(accuracy)
        self.count += 1

    def _correct(self, accuracy: float) -> None:
        system, v, n_aggregates = self.system, self.v, self.system.n_aggregates
        matrix = StepMatrix(system, self.free, self._direct)
        solve_r, solve_core = _solver_for(self.r), _solver_for(self.r + matrix.gram(v))
        gap = sum_up(system.graph, self.x * self.free) - self._aggregate_base
        gap += v @ solve_r(self._z_gap) - system.variance[:n_aggregates] * self.u
        step, used = conjugate_gradients(
            matrix,
            gap,
            0.5 * self.goal.target,
            accuracy,
            system.budget,
            lambda smoothed: v @ solve_core(smoothed @ v),
        )
        z_step = solve_r(self._z_gap - step @ v)
        self.u, self.z, self._z_gap = self.u + step, self.z + z_step, np.zeros(len(self.r))
        moved = self.factor @ z_step
        self._aggregate_base -= moved[:n_aggregates]
        self.x -= moved[n_aggregates:] + self.own_variance * spread_down(system.graph, step)
        if used == system.budget and not self._direct:
            self._direct = True
            self._correct(accuracy)

    def candidate(self) -> Candidate:
        bottom = np.where(self.free, self.x, 0.0)
        if self.goal.bounded:
            keep_positive(bottom, self.own_base)
        return Candidate(bottom, self.u[None], self.count, self.z[None])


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
        if count:
            left, fewest = patience if count < fewest else left - 1, min(fewest, count)
        if left < 0 and count:
            _descend(steps)
            break
        rough &= count > 1e-5 * len(free)  # for good: rough and exact steps can undo each other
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
        mu = np.concatenate([u[0], (bottom - base[n_aggregates:]) * steps.precision])
        return z + mu @ steps.factor, free

    z, repeats = steps.z, 0
    gradient, free = evaluate(z)
    while steps.count < goal.max_iterations and repeats < _SHORTENINGS:
        steps.exchange(free != steps.free)
        steps.solve(0.0)
        direction = steps.z - z
        slope = gradient @ direction
        settled = np.linalg.norm(direction) <= goal.target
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
