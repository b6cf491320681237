"""Chooses how a step's equations are solved."""

from nnmint_dask._solvers.bpv.steps.crossed import Crossed
from nnmint_dask._solvers.bpv.steps.equations import Equations, Step
from nnmint_dask._solvers.bpv.steps.forest import Forest
from nnmint_dask._solvers.bpv.steps.matrices import (
    CrossedMatrix,
    DirectMatrix,
    PeriodMatrix,
    StepMatrix,
    TreeMatrix,
)
from nnmint_dask._solvers.bpv.steps.products import step_of
from nnmint_dask._solvers.bpv.steps.tree import Tree
from nnmint_dask._solvers.system import System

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
        self._system, self._may_be_many, self._is_direct = system, may_be_many, False

    def matrix(self, equations: Equations) -> StepMatrix:
        system = self._system
        if system.structure.is_tree:
            return TreeMatrix(system, *equations[:3])
        kind = DirectMatrix if self._is_direct else PeriodMatrix if system.grid else CrossedMatrix
        return kind(system, *equations[:3])

    def solve(self, equations: Equations, matrix: StepMatrix | None = None) -> Step:
        """Equations that differ only in their gap may share a `matrix`."""
        graph, wanted = self._system.graph, (equations.gap, equations.accuracy, equations.target)
        matrix = matrix or self.matrix(equations)
        if isinstance(matrix, DirectMatrix):
            return step_of(graph, equations, matrix.solve(*wanted, _POLISHING_PRODUCTS)[0], 0)
        if isinstance(matrix, PeriodMatrix):
            step = step_of(graph, equations, *matrix.on_grid.solve(*wanted, equations.budget))
        else:
            step = compiled_solver(self._system).solve(equations)
        if self.must_repeat(step.products, equations.budget):
            return self.solve(equations)
        return step._replace(products=0)

    def must_repeat(self, products: int, budget: int) -> bool:
        """Take note of what a solve used. Returns whether it stalled, and a direct one may not."""
        system, has_stalled = self._system, products >= budget
        is_slow = self._may_be_many and products > _MANY_PRODUCTS and len(system.variance) < _LARGE
        if self._is_direct or not (has_stalled or is_slow) or system.pattern is None:
            return False
        product = _PRODUCT_WORK * len(system.graph.into)
        self._is_direct = has_stalled or system.pattern.work < products * product
        return has_stalled
