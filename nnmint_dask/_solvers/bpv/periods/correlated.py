"""The step of `steps/linear.py` where U has a block for each period, so that V is never formed."""

import numpy as np

from nnmint_dask._arrays import Flags, Floats
from nnmint_dask._hierarchy.graph import spread_down, sum_up
from nnmint_dask._solvers.bpv.steps.linear import LinearStep, solver_for
from nnmint_dask._solvers.bpv.steps.matrices import step_matrix
from nnmint_dask._solvers.conjugate_gradients import conjugate_gradients


class BlockStep(LinearStep):
    """R has a block for each period too. `factor` is a `BlockFactor`."""

    def _begin(self) -> None:
        self._blocks = [np.eye(matrix.shape[1]) for matrix, _, _ in self.factor.periods()]

    def exchange(self, series: Flags) -> None:
        held = np.zeros(self.factor.n_rows + 1)  # the change in D_G⁻¹
        own = held[self.system.n_aggregates : -1]
        own[series] = np.where(self.free, self.precision, -self.precision)[series]
        self._add_to_r(held)
        own *= self.x
        self._z_gap += held[:-1] @ self.factor
        self.free ^= series

    def exchange_aggregates(self, aggregates: Flags, precision: Floats) -> None:
        held = np.zeros(self.factor.n_rows + 1)
        held[: len(aggregates)] = np.where(self.held, -precision, precision) * aggregates
        self._add_to_r(held)
        self.held ^= aggregates

    def _add_to_r(self, precision: Floats) -> None:
        for block, (matrix, places, _) in zip(self._blocks, self.factor.periods(), strict=True):
            change = precision.take(places)
            rows = matrix[change != 0]
            block += rows.T @ (rows * change[change != 0, None])

    def _times_v(self, z: Floats) -> Floats:
        aggregates, bottom = np.split(self.factor @ z, [self.system.n_aggregates])
        return aggregates * ~self.held - sum_up(self.system.graph, bottom * self.free)

    def _changes(self, gap: Floats, accuracy: float) -> tuple[Floats, Floats, int]:
        system, matrix = self.system, step_matrix(self.system, self.free, self._direct)
        columns = [own for _, _, own in self.factor.periods()]
        solvers = list(zip(map(solver_for, self._blocks), columns, strict=True))
        precision, target = 1 / system.variance[: len(gap)], 0.5 * self.goal.target

        def solve_r(right: Floats) -> Floats:
            return np.concatenate([solve(right[own]) for solve, own in solvers])

        def pull(u: Floats) -> Floats:
            """Return Vᵀu."""
            pulls = u * ~self.held, -spread_down(system.graph, u) * self.free
            return np.concatenate(pulls) @ self.factor

        step, used = conjugate_gradients(
            lambda u: matrix.multiply(u) + self._times_v(solve_r(pull(u))),
            lambda residual: (matrix.smooth(residual), 0.0),
            gap + self._times_v(solve_r(self._z_gap)),
            accuracy=accuracy,
            budget=system.budget,
            is_small=lambda residual: bool(residual @ (residual * precision) <= target**2),
        )
        return step, solve_r(self._z_gap - pull(step)), used
