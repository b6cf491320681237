"""The linear step for W = D + UUᵀ, which removes the residuals r_a and r_z.

Let f be 1 for a free series and 0 for a held one, V = f_a U_a − C f_b U_b, and
R = I + Uᵀ (1 − f) D⁻¹ U. Then

    (A_F + V R⁻¹ Vᵀ) Δu = r_a − V R⁻¹ r_z,   Δz = −R⁻¹ (r_z + VᵀΔu)

Where U has a block for each period, V is never formed, and large problems go to `schur.py`.
"""

import numpy as np

from nnmint_dask._arrays import Flags, Floats, Integers
from nnmint_dask._hierarchy.graph import SumGraph, list_ancestors, spread_down, sum_up
from nnmint_dask._jit import kernel
from nnmint_dask._solvers.bpv.steps.by_period import block_diagonal, rough_solver, suits_schur
from nnmint_dask._solvers.bpv.steps.equations import Equations
from nnmint_dask._solvers.bpv.steps.schur import Schur
from nnmint_dask._solvers.bpv.steps.solver import (
    DirectMatrix,
    StepMatrix,
    StepSolver,
    solver_for,
    weighted_gram,
)
from nnmint_dask._solvers.conjugate_gradients import conjugate_gradients
from nnmint_dask._solvers.system import System
from nnmint_dask._weights.block_factor import BlockFactor


@kernel
def add_rows(graph: SumGraph, factor: Floats, series: Integers, shares: Floats, v: Floats) -> None:
    """Add a share of each series' row of U to the rows of V of all its aggregates."""
    ancestors = np.empty(graph.n_aggregates, np.uint32)
    for j, i in enumerate(series):
        for k in range(list_ancestors(graph, i, ancestors)):
            a, share = ancestors[k], shares[j]
            for t in range(factor.shape[1]):
                v[a, t] += share * factor[i, t]


def incoherence(system: System) -> Floats:
    """Return V with every series free. Horizons share it."""

    def build() -> Floats:
        factor = system.covariance.factor
        v, bottom = (
            factor[: system.n_aggregates].copy(),
            np.arange(system.n_aggregates, len(factor)),
        )
        add_rows(system.graph, factor, bottom, np.full(len(bottom), -1.0), v)
        return v

    return system.shared("incoherence", build)


class FactorSolver:
    """Keeps V and R, and updates them by the series whose f changes.

    A `no_forecast` aggregate counts as having no row of U.
    """

    _shares: Floats

    def __init__(self, diagonal: StepSolver, system: System, no_forecast: Flags) -> None:
        self._diagonal, self._system, self._factor = diagonal, system, system.covariance.factor
        self._has_row = np.append(~no_forecast, np.ones(system.structure.n_bottom, bool))
        # A fixed series has no variance, and its row of U is zero.
        self.precision = self._has_row / np.where(system.variance > 0, system.variance, np.inf)
        self._matrix: StepMatrix | None = None
        self._free_all()

    def yield_by(self, shares: Floats) -> None:
        """Set f."""
        shares = shares * self._has_row
        if np.count_nonzero(shares != self._shares) >= np.count_nonzero(shares != 1) > 0:
            self._free_all()  # which is no slower, and loses no digits
        self._hold(self._shares - shares)
        self._shares, self._matrix = shares, None

    def solve(self, equations: Equations, gradient: Floats) -> tuple[Floats, Floats]:
        """Return Δu and Δz, given r_a in `equations` and r_z. The variances must follow from f."""
        if self._matrix is None:
            self._matrix = self._diagonal.matrix(equations)
            self._factorise(self._matrix)
        u_step, z_step, products = self._solve(self._matrix, equations, gradient)
        if not self._diagonal.must_repeat(products, equations.budget):
            return u_step, z_step
        self._matrix = None
        return self.solve(equations, gradient)

    def _free_all(self) -> None:
        self._shares = np.ones(len(self.precision))
        self._v, self._r = incoherence(self._system).copy(), np.eye(self._factor.shape[1])

    def _hold(self, shares: Floats) -> None:
        """Lower f by these."""
        first, weights = len(self._v), np.abs(shares) * self.precision
        for sign in (1, -1):
            self._r += sign * weighted_gram(
                self._factor, weights, np.flatnonzero(sign * shares > 0)
            )
        sums, bottom = np.flatnonzero(shares[:first]), first + np.flatnonzero(shares[first:])
        self._v[sums] -= shares[sums, None] * self._factor[sums]
        add_rows(self._system.graph, self._factor, bottom, shares[bottom], self._v)

    def _factorise(self, matrix: StepMatrix) -> None:
        self._solvers = [solver_for(self._r), solver_for(self._r + matrix.gram(self._v))]

    def _solve(
        self, matrix: StepMatrix, equations: Equations, gradient: Floats
    ) -> tuple[Floats, Floats, int]:
        """Also return the products used."""
        v, (solve_r, solve_core) = self._v, self._solvers
        step, used = matrix.solve(
            equations.gap - v @ solve_r(gradient),
            equations.accuracy,
            equations.target,
            equations.budget,
            lambda smoothed: v @ solve_core(smoothed @ v),
        )
        return step, -solve_r(gradient + step @ v), used


def factor_solver(diagonal: StepSolver, system: System, no_forecast: Flags) -> FactorSolver:
    if not isinstance(system.covariance.factor, BlockFactor):
        return FactorSolver(diagonal, system, no_forecast)
    kind = _SchurSolver if suits_schur(diagonal.system) else _PeriodSolver
    return kind(diagonal, system, no_forecast)


class _PeriodSolver(FactorSolver):
    """R has a block for each period too."""

    def _free_all(self) -> None:
        self._shares = np.ones(len(self.precision))
        self._blocks = [np.eye(matrix.shape[1]) for matrix, _, _ in self._factor.periods()]

    def _hold(self, shares: Floats) -> None:
        weights = np.append(shares * self.precision, 0.0)  # the last stands for no row
        for block, (matrix, places, _) in zip(self._blocks, self._factor.periods(), strict=True):
            change = weights.take(places)
            rows = matrix[change != 0]
            block += rows.T @ (rows * change[change != 0, None])

    def _factorise(self, matrix: StepMatrix) -> None:
        self._solve_r = block_diagonal(map(solver_for, self._blocks), self._blocks)

    def _solve(
        self, matrix: StepMatrix, equations: Equations, gradient: Floats
    ) -> tuple[Floats, Floats, int]:
        solve_r, precision, target = self._solve_r, 1 / equations.variance, equations.target
        step, used = conjugate_gradients(
            lambda u: matrix.multiply(u) + self._times_v(solve_r(self._pull(u))),
            lambda residual: (matrix.smooth(residual), 0.0),
            equations.gap - self._times_v(solve_r(gradient)),
            accuracy=equations.accuracy,
            budget=equations.budget,
            is_small=lambda residual: bool(residual @ (residual * precision) <= target**2),
        )
        return step, -solve_r(gradient + self._pull(step)), used

    def _times_v(self, z: Floats) -> Floats:
        moved, first = self._shares * (self._factor @ z), self._system.n_aggregates
        return moved[:first] - sum_up(self._system.graph, moved[first:])

    def _pull(self, u: Floats) -> Floats:
        """Return Vᵀu."""
        return (self._shares * np.append(u, -spread_down(self._system.graph, u))) @ self._factor


class _SchurSolver(_PeriodSolver):
    """It counts no products, since the diagonal solver deals with its own stalls."""

    def _factorise(self, matrix: StepMatrix) -> None:
        self._guess = rough_solver(self._diagonal.system, self._blocks)

    def _solve(
        self, matrix: StepMatrix, equations: Equations, gradient: Floats
    ) -> tuple[Floats, Floats, int]:
        def solve_a(own: Equations) -> Floats:
            if self._diagonal.is_direct and not isinstance(self._matrix, DirectMatrix):
                self._matrix = self._diagonal.matrix(own)
            return self._diagonal.solve(own, self._matrix).change

        times_r = block_diagonal([block.dot for block in self._blocks], self._blocks)
        schur = Schur(solve_a, matrix.multiply, self._times_v, self._pull, times_r, self._guess)
        return *schur.solve(equations, -gradient)[:2], 0
