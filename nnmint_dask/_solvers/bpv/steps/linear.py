"""The step in float64, for W = D + U Uᵀ. With no column in U, W is diagonal.

With G the complement of F, V = U_a − C_F U_F, R = I + U_Gᵀ D_G⁻¹ U_G and c = U_Gᵀ D_G⁻¹ ŷ_G:

    (A_F + V R⁻¹ Vᵀ) u = C_F ŷ_F − ŷ_a + V R⁻¹ c,   z = R⁻¹ (c − Vᵀu),   x = ŷ_b − U_b z − D_b Cᵀu
"""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from scipy.linalg import cho_solve

from nnmint_dask._arrays import Flags, Floats, Integers
from nnmint_dask._hierarchy.graph import SumGraph, list_ancestors, spread_down, sum_up
from nnmint_dask._jit import kernel
from nnmint_dask._solvers.bpv.algorithm import ROUGH
from nnmint_dask._solvers.bpv.compiled.iterate import keep_positive
from nnmint_dask._solvers.bpv.steps.matrices import cached_rows, step_matrix
from nnmint_dask._solvers.certificate import Candidate
from nnmint_dask._solvers.system import Goal, System

MARGIN = 1e-2  # of a round's target: a series less far beyond zero is there by rounding
_NEARLY_SINGULAR = 100.0  # where W exceeds D by this factor, one solve loses too many digits


@kernel
def add_rows(graph: SumGraph, factor: Floats, series: Integers, sign: float, v: Floats) -> None:
    """Add `sign` times each series' row of U to the rows of V of all its aggregates."""
    ancestors = np.empty(graph.n_aggregates, np.uint32)
    for i in series:
        for k in range(list_ancestors(graph, i, ancestors)):
            a = ancestors[k]
            for t in range(factor.shape[1]):
                v[a, t] += sign * factor[i, t]


def incoherence(system: System) -> Floats:
    """Return V with every series free. Horizons share it."""

    def build() -> Floats:
        factor = system.covariance.factor
        factor = np.empty((len(system.variance), 0)) if factor is None else factor
        v = factor[: system.n_aggregates].copy()
        add_rows(system.graph, factor, np.arange(len(v), len(factor)), -1.0, v)
        return v

    return system.shared("incoherence", build)


def scaled_rows(system: System, bottom: Integers) -> Iterator[tuple[Integers, Floats, Floats]]:
    """Yield some of these bottom series at a time, with their D^-½ and their rows of D^-½ U."""
    if (factor := system.covariance.factor) is None:
        return
    step = cached_rows(factor.shape[1])
    for first in range(0, len(bottom), step):
        some = bottom[first : first + step]
        scaled = factor[some + system.n_aggregates]
        variance = system.variance[some + system.n_aggregates]
        root = np.where(variance > 0, variance, np.inf) ** -0.5
        scaled *= root[:, None]
        yield some, root, scaled


def is_ill_conditioned(system: System) -> bool:
    return bool(system.leverage[system.n_aggregates :].max(initial=0.0) > _NEARLY_SINGULAR)


def solver_for(matrix: Floats) -> Callable[[Floats], Floats]:
    """Return a function that solves with I plus a small semi-definite matrix."""
    if matrix.size == 0:
        return lambda right: right
    try:
        factors = (np.linalg.cholesky(matrix).T, False)
    except np.linalg.LinAlgError:  # rounding has outweighed the I
        values, vectors = np.linalg.eigh(matrix)
        return lambda right: vectors @ ((right @ vectors) / np.maximum(values, 1.0))
    return lambda right: cho_solve(factors, right, check_finite=False)


class LinearStep:
    """The linear problem on a free set, updated by the series that are exchanged.

    Each step solves for the changes in u, z and x, so a repeat also removes rounding errors.
    """

    def __init__(self, system: System, base: Floats, goal: Goal, free: Flags) -> None:
        self.system, self.base, self.goal = system, base, goal
        factor, n_aggregates = system.covariance.factor, system.n_aggregates
        self.factor: Any = np.empty((len(base), 0)) if factor is None else factor
        self.bottom_base, self.bottom_variance = base[n_aggregates:], system.variance[n_aggregates:]
        # A fixed series has no variance, and its row of U is zero.
        self.precision = 1 / np.where(self.bottom_variance > 0, self.bottom_variance, np.inf)
        self._leverage = system.leverage[n_aggregates:]
        self._ill_conditioned = is_ill_conditioned(system)

        self.free = np.ones(len(self.bottom_base), bool)
        self.u, self.z = np.zeros(n_aggregates), np.zeros(self.factor.shape[1])
        self.x = self.bottom_base.copy()
        self._aggregate_base = base[:n_aggregates].copy()  # ŷ_a − U_a z
        self._z_gap = np.zeros(len(self.z))  # c − Vᵀu − R z
        self.count, self._direct = 0, False
        self.held = np.zeros(n_aggregates, bool)  # the aggregates that are at a bound
        self._begin()
        self.exchange(~free)

    def _begin(self) -> None:
        """Set V and R, with every series free."""
        self.v = incoherence(self.system).copy()
        self.r = np.eye(len(self.z))

    def exchange(self, series: Flags) -> None:
        system = self.system
        for sign, moving in ((1.0, series & self.free), (-1.0, series & ~self.free)):
            bottom = np.flatnonzero(moving)
            add_rows(system.graph, self.factor, bottom + system.n_aggregates, sign, self.v)
            for some, root, scaled in scaled_rows(system, bottom):
                self.r += sign * (scaled.T @ scaled)
                self._z_gap += sign * ((self.x[some] * root) @ scaled)
        self.free ^= series

    def exchange_aggregates(self, aggregates: Flags, precision: Floats) -> None:
        """Hold or release these. A held one's row of U leaves V, and joins R by its `precision`."""
        for sign, moving in ((1.0, aggregates & ~self.held), (-1.0, aggregates & self.held)):
            rows = self.factor[some := np.flatnonzero(moving)]
            self.v[some] -= sign * rows
            self.r += sign * (rows.T @ (rows * precision[some, None]))
        self.held ^= aggregates

    def newton(
        self, system: System, gap: Floats, gradient: Floats, accuracy: float
    ) -> tuple[Floats, Floats]:
        """Return the changes in u and z that remove r_a and r_z, for a caller that keeps its own.

        `system` has the variances that the aggregates have on this step.
        """
        self.system, self._z_gap = system, -gradient
        step, z_step, used = self._changes(gap, accuracy)
        if used == system.budget and not self._direct:
            self._direct = True
            step, z_step, _ = self._changes(gap, accuracy)
        return step, z_step

    def infeasible(self) -> Flags:
        """Return the series on the wrong side of zero by more than rounding."""
        margin = MARGIN * self.goal.target * self.system.deviation[self.system.n_aggregates :]
        # At zero, x is −D s, and it is W s that would be wrong.
        wrong = (self.free & (self.x < -margin)) | (~self.free & (self.x * self._leverage > margin))
        return wrong & self.goal.nonnegative

    def solve(self, rough: bool) -> None:
        accuracy = ROUGH if rough else 0.0
        self._correct(accuracy)
        if not rough and self._ill_conditioned:
            minus_mu = spread_down(self.system.graph, self.u) + self.x * self.precision * ~self.free
            self._z_gap = np.concatenate([-self.u, minus_mu]) @ self.factor - self.z
            self._correct(accuracy)
        self.count += 1

    def _correct(self, accuracy: float) -> None:
        """Solve for the changes, to a relative `accuracy` or to the goal."""
        system, n_aggregates = self.system, self.system.n_aggregates
        gap = sum_up(system.graph, self.x * self.free) - self._aggregate_base
        gap -= system.variance[:n_aggregates] * self.u
        step, z_step, used = self._changes(gap, accuracy)
        self.u, self.z, self._z_gap = self.u + step, self.z + z_step, np.zeros(len(self.z))
        moved = self.factor @ z_step
        self._aggregate_base -= moved[:n_aggregates]
        self.x -= moved[n_aggregates:] + self.bottom_variance * spread_down(system.graph, step)
        if used == system.budget and not self._direct:
            self._direct = True
            self._correct(accuracy)

    def _changes(self, gap: Floats, accuracy: float) -> tuple[Floats, Floats, int]:
        """Return those of u and z, and the products used."""
        v, matrix = self.v, step_matrix(self.system, self.free, self._direct)
        solve_r, solve_core = solver_for(self.r), solver_for(self.r + matrix.gram(v))
        step, used = matrix.solve(
            gap + v @ solve_r(self._z_gap),
            accuracy,
            0.5 * self.goal.target,
            self.system.budget,
            lambda smoothed: v @ solve_core(smoothed @ v),
        )
        return step, solve_r(self._z_gap - step @ v), used

    def candidate(self) -> Candidate:
        bottom = np.where(self.free, self.x, 0.0)
        if self.goal.nonnegative:
            keep_positive(bottom, self.bottom_base)
        return Candidate(bottom, self.u[None], self.count, self.z[None])
