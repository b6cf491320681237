"""A step's matrix A_F = D_a + C_F D_F C_Fᵀ with a preconditioner P, for each kind of hierarchy."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property

import numpy as np

from nnmint_dask._arrays import Flags, Floats, Integers
from nnmint_dask._solvers.bpv.periods.grid import Grid
from nnmint_dask._solvers.bpv.periods.matrix import GridMatrix
from nnmint_dask._solvers.bpv.steps.preconditioner import (
    diagonal_part,
    factorise,
    precondition,
    whiten_identities,
)
from nnmint_dask._solvers.bpv.steps.products import inverse_diagonal, multiply, sum_free
from nnmint_dask._solvers.bpv.steps.tree import solve_tree, whiten_tree
from nnmint_dask._solvers.conjugate_gradients import conjugate_gradients
from nnmint_dask._solvers.system import System

_DIRECT_RIDGE = 1e-14  # relative; conjugate gradients remove its effect
_CACHED_VALUES = 2**16  # scaled at a time, to stay within the cache


def weighted_gram(v: Floats, weights: Floats, rows: Integers | None = None) -> Floats:
    """Return Vᵀ diag(`weights`) V, over these `rows` if they are given."""
    gram, step = np.zeros((v.shape[1], v.shape[1])), cached_rows(v.shape[1])
    for first in range(0, len(v if rows is None else rows), step):
        some = slice(first, first + step) if rows is None else rows[first : first + step]
        white = v[some] * np.sqrt(weights[some])[:, None]
        gram += white.T @ white
    return gram


def cached_rows(columns: int) -> int:
    return max(256, _CACHED_VALUES // max(columns, 1))


class StepMatrix(ABC):
    def __init__(self, system: System, free: Flags) -> None:
        self._system = system
        self._active = system.variance[system.n_aggregates :] * free
        self._linked = sum_free(system.graph, system.links, self._active, free)

    @abstractmethod
    def smooth(self, right: Floats) -> Floats:
        """Return P `right`."""

    @abstractmethod
    def gram(self, v: Floats) -> Floats:
        """Return Vᵀ P V."""

    def multiply(self, vector: Floats) -> Floats:
        system, out = self._system, np.empty(len(vector) + 1)
        variances = (
            system.variance,
            self._active,
            self._linked[: len(vector) * system.structure.is_tree],
        )
        multiply(system.graph, system.links, *variances, vector, np.empty(len(out)), out)
        return out[:-1]

    def solve(
        self,
        right: Floats,
        accuracy: float,
        target: float,
        budget: int,
        low_rank: Callable[[Floats], Floats] | None = None,
    ) -> tuple[Floats, int]:
        """Solve with A_F + L to a relative `accuracy`, or until the residual meets `target`.

        The preconditioner is (P⁻¹ + L)⁻¹. For z that times a residual r, `low_rank(P r)` must give
        L z, from which z = P (r − L z) follows. Also returns the number of products used.
        """
        variance = self._system.variance[: len(right)]

        def smooth(residual: Floats) -> tuple[Floats, Floats | float]:
            taken = 0.0 if low_rank is None else low_rank(self.smooth(residual))
            return self.smooth(residual - taken), taken

        def is_small(residual: Floats) -> bool:
            return bool(residual @ (residual / variance) <= target**2)

        return conjugate_gradients(
            self.multiply, smooth, right, accuracy=accuracy, budget=budget, is_small=is_small
        )


class TreeMatrix(StepMatrix):
    """P is the exact inverse, by one sweep up and one down."""

    def smooth(self, right: Floats) -> Floats:
        return solve_tree(
            self._system.structure.parents, self._system.variance, self._linked, right
        )

    def gram(self, v: Floats) -> Floats:
        white = np.zeros((len(v) + 1, v.shape[1]))
        whiten_tree(self._system.structure.parents, self._system.variance, self._linked, v, white)
        return white[:-1].T @ white[:-1]


class CrossedMatrix(StepMatrix):
    """P is the inverse diagonal, plus the correction of `preconditioner.py`."""

    @cached_property
    def scaling(self) -> Floats:
        system = self._system
        return diagonal_part(system.graph, system.correction, system.variance, self._linked)

    def smooth(self, right: Floats) -> Floats:
        out = np.empty(len(right))
        precondition(self._system.correction, self.scaling, right, out)
        return out

    def gram(self, v: Floats) -> Floats:
        white = whiten_identities(self._system.correction, v)
        return white.T @ white + weighted_gram(v, self.scaling)


class PeriodMatrix(StepMatrix):
    """P is that of `periods/matrix.py`."""

    def __init__(self, system: System, free: Flags, grid: Grid) -> None:
        super().__init__(system, free)
        self._on_grid = GridMatrix(grid, self._active)

    def smooth(self, right: Floats) -> Floats:
        return self._on_grid.solve(right, 0.0, 0.0, budget=0)[0]

    def gram(self, v: Floats) -> Floats:
        return np.array([self.smooth(column) @ v for column in v.T]).reshape(v.shape[1], v.shape[1])


class DirectMatrix(CrossedMatrix):
    """P is a sparse factorisation, for where conjugate gradients stall. It is slow to make."""

    def __init__(self, system: System, free: Flags) -> None:
        from scipy import sparse

        super().__init__(system, free)
        scaling = inverse_diagonal(system.graph, system.variance, self._linked)
        self._scale = np.sqrt(scaling)
        c = system.shared("aggregation", system.structure.aggregation_matrix)
        c = sparse.diags_array(self._scale) @ c
        diagonal = system.variance[: system.n_aggregates] * scaling + _DIRECT_RIDGE
        self._factors = factorise(
            sparse.diags_array(diagonal) + c @ sparse.diags_array(self._active) @ c.T
        )

    def smooth(self, right: Floats) -> Floats:
        if self._factors is None:
            return super().smooth(right)
        return self._scale * self._factors.solve(self._scale * right)

    def gram(self, v: Floats) -> Floats:
        if self._factors is None or v.size == 0:
            return super().gram(v)
        scaled = self._scale[:, None] * v
        return scaled.T @ self._factors.solve(scaled)


def step_matrix(system: System, free: Flags, direct: bool) -> StepMatrix:
    if system.structure.is_tree:
        return TreeMatrix(system, free)
    if direct:
        return DirectMatrix(system, free)
    return (
        PeriodMatrix(system, free, grid) if (grid := system.grid) else CrossedMatrix(system, free)
    )
