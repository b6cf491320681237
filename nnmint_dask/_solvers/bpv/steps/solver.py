"""Chooses how a step is solved: its matrix A_F with a preconditioner P, by kind of hierarchy."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property

import numpy as np

from nnmint_dask._arrays import Floats, Integers
from nnmint_dask._solvers.bpv.steps.cholesky import factorise
from nnmint_dask._solvers.bpv.steps.crossed import (
    Correction,
    Crossed,
    diagonal_part,
    precondition,
    whiten_identities,
)
from nnmint_dask._solvers.bpv.steps.equations import Equations, Step, multiply, step_of
from nnmint_dask._solvers.bpv.steps.forest import Forest
from nnmint_dask._solvers.bpv.steps.grid import GridMatrix
from nnmint_dask._solvers.bpv.steps.tree import Tree, sweep_down, sweep_up, whiten_tree
from nnmint_dask._solvers.conjugate_gradients import conjugate_gradients
from nnmint_dask._solvers.system import System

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


def solver_for(matrix: Floats) -> Callable[[Floats], Floats]:
    """Return a function that solves with I plus a small semi-definite matrix."""
    from scipy.linalg.blas import dtrsv  # slow to import, and most runs never come here

    if matrix.size == 0:
        return lambda right: right
    try:
        upper = np.linalg.cholesky(matrix).T
    except np.linalg.LinAlgError:  # rounding has outweighed the I
        values, vectors = np.linalg.eigh(matrix)
        return lambda right: vectors @ ((right @ vectors) / np.maximum(values, 1.0))
    return lambda right: dtrsv(upper, dtrsv(upper, right, trans=1))


class StepMatrix(ABC):
    """The variances are those of `Equations`, and `system` gives the preconditioner."""

    def __init__(self, system: System, variance: Floats, active: Floats, linked: Floats) -> None:
        self._system, self._variance, self._active, self._linked = system, variance, active, linked

    @abstractmethod
    def smooth(self, right: Floats) -> Floats:
        """Return P `right`."""

    @abstractmethod
    def gram(self, v: Floats) -> Floats:
        """Return Vᵀ P V."""

    def multiply(self, vector: Floats) -> Floats:
        system, (above, out) = self._system, np.empty((2, len(vector) + 1))
        variances = self._variance, self._active, self._linked
        multiply(system.graph, system.links, *variances, vector, above, out)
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

        def smooth(residual: Floats) -> tuple[Floats, Floats | float]:
            taken = 0.0 if low_rank is None else low_rank(self.smooth(residual))
            return self.smooth(residual - taken), taken

        def is_small(residual: Floats) -> bool:
            return bool(residual @ (residual / self._variance) <= target**2)

        return conjugate_gradients(
            self.multiply, smooth, right, accuracy=accuracy, budget=budget, is_small=is_small
        )


class TreeMatrix(StepMatrix):
    """P is the exact inverse, by one sweep up and one down."""

    def smooth(self, right: Floats) -> Floats:
        tree = self._system.structure.parents, self._variance
        spreads, swept = sweep_up(*tree, self._linked, right)
        sweep_down(*tree, spreads, swept, spreads)
        return spreads[:-1]

    def gram(self, v: Floats) -> Floats:
        white = np.zeros((len(v) + 1, v.shape[1]))
        whiten_tree(self._system.structure.parents, self._variance, self._linked, v, white)
        return white[:-1].T @ white[:-1]


class CrossedMatrix(StepMatrix):
    """P is the inverse diagonal, plus the correction of `crossed.py`."""

    @cached_property
    def _correction(self) -> Correction:
        return self._system.correction

    @cached_property
    def scaling(self) -> Floats:
        return diagonal_part(self._system.graph, self._correction, self._variance, self._linked)

    def smooth(self, right: Floats) -> Floats:
        out = np.empty(len(right))
        precondition(self._correction, self.scaling, right, out)
        return out

    def gram(self, v: Floats) -> Floats:
        white = whiten_identities(self._correction, v)
        return white.T @ white + weighted_gram(v, self.scaling, np.flatnonzero(self.scaling))


class DirectMatrix(CrossedMatrix):
    """P is a sparse factorisation, for where conjugate gradients would be slow."""

    @cached_property
    def _correction(self) -> Correction:
        assert self._system.pattern is not None
        return factorise(self._system.pattern, self._variance, self._active)

    @cached_property
    def scaling(self) -> Floats:
        return np.zeros(len(self._variance))


class PeriodMatrix(StepMatrix):
    """P is that of `grid.py`."""

    @cached_property
    def on_grid(self) -> GridMatrix:
        assert self._system.grid is not None
        return GridMatrix(self._system.grid.with_variance(self._variance), self._active)

    def smooth(self, right: Floats) -> Floats:
        return self.on_grid.solve(right, 0.0, 0.0, budget=0)[0]

    def gram(self, v: Floats) -> Floats:
        return np.array([self.smooth(column) @ v for column in v.T]).reshape(v.shape[1], v.shape[1])


_POLISHING_PRODUCTS = 50
_MANY_PRODUCTS = 50
_PRODUCT_WORK = 8  # for each link of the graph, in a factorisation's multiplications
_LARGE = 10**6  # series; with more, even the pattern of a factorisation takes too much memory


def compiled_solver(system: System) -> Tree | Forest | Crossed:
    if system.structure.is_tree:
        return Tree(system.structure.parents)
    return system.forest or Crossed(system.graph, system.links, system.correction)


class StepSolver:
    """Solves by conjugate gradients, until they stall or a factorisation would be quicker.

    The second is looked into only if the steps `may_be_many`.
    """

    def __init__(self, system: System, may_be_many: bool) -> None:
        self.system, self._may_be_many, self.is_direct = system, may_be_many, False

    def matrix(self, equations: Equations) -> StepMatrix:
        system = self.system
        if system.structure.is_tree:
            return TreeMatrix(system, *equations[:3])
        kind = DirectMatrix if self.is_direct else PeriodMatrix if system.grid else CrossedMatrix
        return kind(system, *equations[:3])

    def solve(self, equations: Equations, matrix: StepMatrix | None = None) -> Step:
        """Equations that differ only in their gap may share a `matrix`."""
        graph, wanted = self.system.graph, (equations.gap, equations.accuracy, equations.target)
        matrix = matrix or self.matrix(equations)
        if isinstance(matrix, DirectMatrix):
            return step_of(graph, equations, matrix.solve(*wanted, _POLISHING_PRODUCTS)[0], 0)
        if isinstance(matrix, PeriodMatrix):
            step = step_of(graph, equations, *matrix.on_grid.solve(*wanted, equations.budget))
        else:
            step = compiled_solver(self.system).solve(equations)
        if self.must_repeat(step.products, equations.budget):
            return self.solve(equations)
        return step._replace(products=0)

    def must_repeat(self, products: int, budget: int) -> bool:
        """Take note of what a solve used. Returns whether it stalled, and a direct one may not."""
        system, has_stalled = self.system, products >= budget
        is_slow = self._may_be_many and products > _MANY_PRODUCTS and len(system.variance) < _LARGE
        if self.is_direct or not (has_stalled or is_slow) or system.pattern is None:
            return False
        product = _PRODUCT_WORK * len(system.graph.into)
        self.is_direct = has_stalled or system.pattern.work < products * product
        return has_stalled
