"""The step of `steps/linear.py` where U has a block for each period, so that V is never formed."""

import numpy as np

from nnmint_dask._arrays import Flags, Floats
from nnmint_dask._hierarchy.graph import spread_down, sum_up
from nnmint_dask._solvers.bpv.steps.equations import Equations
from nnmint_dask._solvers.bpv.steps.linear import FactorSolver, solver_for
from nnmint_dask._solvers.bpv.steps.matrices import StepMatrix
from nnmint_dask._solvers.bpv.steps.solver import StepSolver
from nnmint_dask._solvers.conjugate_gradients import conjugate_gradients
from nnmint_dask._solvers.system import System
from nnmint_dask._weights.block_factor import BlockFactor


def factor_solver(diagonal: StepSolver, system: System, blank: Flags) -> FactorSolver:
    is_by_period = isinstance(system.covariance.factor, BlockFactor)
    return (_PeriodSolver if is_by_period else FactorSolver)(diagonal, system, blank)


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
        self._solvers = list(map(solver_for, self._blocks))

    def _solve(
        self, matrix: StepMatrix, equations: Equations, gradient: Floats
    ) -> tuple[Floats, Floats, int]:
        graph, first = self._system.graph, len(equations.gap)
        columns = [own for _, _, own in self._factor.periods()]
        solvers = list(zip(self._solvers, columns, strict=True))
        precision, target = 1 / equations.variance, equations.target

        def solve_r(right: Floats) -> Floats:
            return np.concatenate([solve(right[own]) for solve, own in solvers])

        def times_v(z: Floats) -> Floats:
            moved = self._shares * (self._factor @ z)
            return moved[:first] - sum_up(graph, moved[first:])

        def pull(u: Floats) -> Floats:
            """Return Vᵀu."""
            return (self._shares * np.append(u, -spread_down(graph, u))) @ self._factor

        step, used = conjugate_gradients(
            lambda u: matrix.multiply(u) + times_v(solve_r(pull(u))),
            lambda residual: (matrix.smooth(residual), 0.0),
            equations.gap - times_v(solve_r(gradient)),
            accuracy=equations.accuracy,
            budget=equations.budget,
            is_small=lambda residual: bool(residual @ (residual * precision) <= target**2),
        )
        return step, -solve_r(gradient + pull(step)), used
