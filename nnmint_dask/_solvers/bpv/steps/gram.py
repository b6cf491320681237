"""V and its Gram matrix Vᵀ P V, which tie u to z, as series are exchanged.

Every horizon starts with all series free, so they share that state. An exchange changes only the
rows of the series' own aggregates, and a tree's Gram matrix by those rows.
"""

from abc import ABC, abstractmethod
from functools import partial

import numpy as np

from nnmint_dask._arrays import Flags, Floats, Integers
from nnmint_dask._hierarchy.graph import SumGraph
from nnmint_dask._jit import kernel
from nnmint_dask._solvers.bpv.steps.equations import Equations, sum_free, times
from nnmint_dask._solvers.bpv.steps.linear import add_rows, incoherence
from nnmint_dask._solvers.bpv.steps.schur import Schur
from nnmint_dask._solvers.bpv.steps.solver import (
    CrossedMatrix,
    compiled_solver,
    solver_for,
    weighted_gram,
)
from nnmint_dask._solvers.bpv.steps.tree import carry_changes, sweep_down, sweep_factor, sweep_up
from nnmint_dask._solvers.system import System

_AFRESH = 1 / 3  # with this share of its rows changed, a Gram matrix is quicker made anew


class StalledError(Exception):
    """Conjugate gradients used up their budget."""


@kernel
def _holders(graph: SumGraph, bottom: Integers) -> Flags:
    start, into, part = graph.start[graph.n_aggregates :], graph.into, graph.part
    holds = np.zeros(graph.n_aggregates, np.bool_)
    for i in bottom:
        for e in range(start[i], start[i + 1]):
            holds[into[e]] = True
    for e in range(len(part)):
        holds[into[e]] |= holds[part[e]]
    return holds


class Gram(ABC):
    is_exact: bool  # even when a rough step would do

    def __init__(self, system: System) -> None:
        self._system, self._factor = system, system.covariance.factor

    @abstractmethod
    def exchange(self, leaving: Integers, entering: Integers, free: Flags) -> None:
        """Follow these bottom series out of F and into it. `free` is the new F."""

    @abstractmethod
    def changes(
        self, gap: Floats, pending: Floats, r: Floats, z_gap: Floats, accuracy: float, target: float
    ) -> tuple[Floats, Floats, Floats]:
        """Solve A_F du − V dz = `gap` + V `pending` and Vᵀdu + R dz = `z_gap`.

        Returns du, dz, and what they leave of `z_gap`.
        """

    def _linked(self, free: Flags) -> Floats:
        system = self._system
        return sum_free(system.graph, system.links, system.variance[system.n_aggregates :], free)


class TreeGram(Gram):
    """P = Mᵀ diag(weights) M is A_F⁻¹, where M is the sweep up. M V is kept in place of V."""

    is_exact = True

    def __init__(self, system: System) -> None:
        super().__init__(system)
        self._tree = system.structure.parents, system.variance[: system.n_aggregates]
        self._own, self._weights, rows, self._gram = system.shared("gram", self._start)
        self._rows = rows.copy()

    def _start(self) -> tuple[Floats, Floats, Floats, Floats]:
        system = self._system
        free = np.ones(system.structure.n_bottom, bool)
        rows = np.empty((system.n_aggregates, self._factor.shape[1]))
        own, weights = self._weigh(free)
        sweep_factor(*self._tree, weights, self._factor, free, rows)
        return own, weights, rows, weighted_gram(rows, weights)

    def _weigh(self, free: Flags) -> tuple[Floats, Floats]:
        """Return the variance of each aggregate's own free bottom series, and w."""
        own = self._linked(free)
        return own, 1 / (self._tree[1] + sweep_up(*self._tree, own, own)[0][:-1])

    def exchange(self, leaving: Integers, entering: Integers, free: Flags) -> None:
        rows, series, last = self._rows, np.append(leaving, entering), self._weights
        changed = np.flatnonzero(_holders(self._system.graph, series))  # parts before wholes
        self._own, self._weights = self._weigh(free)
        if len(changed) > _AFRESH * len(rows):
            sweep_factor(*self._tree, self._weights, self._factor, free, rows)
            self._gram = weighted_gram(rows, self._weights)
            return
        self._gram = self._gram - weighted_gram(rows, last, changed)
        weights, series = (last, self._weights), series + len(rows)
        carry_changes(*self._tree, weights, self._factor, series, len(leaving), changed, rows)
        self._gram += weighted_gram(rows, self._weights, changed)

    def changes(
        self, gap: Floats, pending: Floats, r: Floats, z_gap: Floats, accuracy: float, target: float
    ) -> tuple[Floats, Floats, Floats]:
        spreads, swept = sweep_up(*self._tree, self._own, gap)
        pull = (swept[:-1] * self._weights) @ self._rows + self._gram @ pending
        z_step = solver_for(r + self._gram)(z_gap - pull)
        swept[:-1] += times(self._rows, pending + z_step)
        sweep_down(*self._tree, spreads, swept, spreads)
        return spreads[:-1], z_step, np.zeros(len(z_gap))


class CrossedGram(Gram):
    """The Gram matrix only preconditions, so that of the first step serves for all."""

    is_exact = False

    def __init__(self, system: System) -> None:
        super().__init__(system)
        self._v, self._solver = incoherence(system).copy(), compiled_solver(system)
        self._variances = self._variances_for(np.ones(system.structure.n_bottom, bool))
        matrix = CrossedMatrix(system, *self._variances)
        self._gram = system.shared("gram", lambda: matrix.gram(self._v))

    def _variances_for(self, free: Flags) -> tuple[Floats, Floats, Floats]:
        own, bottom = np.split(self._system.variance, [self._system.n_aggregates])
        return own, bottom * free, self._linked(free)

    def exchange(self, leaving: Integers, entering: Integers, free: Flags) -> None:
        self._variances, v = self._variances_for(free), self._v
        signs = np.repeat([1.0, -1.0], [len(leaving), len(entering)])
        add_rows(self._system.graph, self._factor, np.append(leaving, entering) + len(v), signs, v)

    def changes(
        self, gap: Floats, pending: Floats, r: Floats, z_gap: Floats, accuracy: float, target: float
    ) -> tuple[Floats, Floats, Floats]:
        system, v, variances = self._system, self._v, self._variances
        equations = Equations(*variances, gap, accuracy, 1 / variances[0], target, system.budget)
        times_a, guess = CrossedMatrix(system, *variances).multiply, solver_for(r + self._gram)
        schur = Schur(self._solve, times_a, partial(times, v), v.T.dot, r.dot, guess)
        return schur.solve(equations, z_gap, pending)

    def _solve(self, equations: Equations) -> Floats:
        step = self._solver.solve(equations)
        if step.products >= equations.budget:
            raise StalledError
        return step.change
