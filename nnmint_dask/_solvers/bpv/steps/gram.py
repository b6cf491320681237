"""V and its Gram matrix Vᵀ P V, which tie u to z, kept up to date as series are exchanged.

Every horizon starts with all series free, so they share that state. An exchange changes only the
rows of the series' own aggregates, and the Gram matrix by those rows.
"""

from abc import ABC, abstractmethod

import numpy as np

from nnmint_dask._arrays import Flags, Floats, Integers
from nnmint_dask._hierarchy.graph import SumGraph
from nnmint_dask._jit import kernel
from nnmint_dask._solvers.bpv.steps.crossed import whiten_identities
from nnmint_dask._solvers.bpv.steps.equations import sum_free
from nnmint_dask._solvers.bpv.steps.linear import add_rows, incoherence, solver_for
from nnmint_dask._solvers.bpv.steps.solver import CrossedMatrix, weighted_gram
from nnmint_dask._solvers.bpv.steps.tree import carry_changes, sweep_down, sweep_factor, sweep_up
from nnmint_dask._solvers.system import System

_AFRESH = 1 / 3  # with this share of its rows changed, a Gram matrix is quicker made anew
_SINGLE_ACCURACY = 1e-6  # the most that a solve in float32 is asked for
# R⁻¹ Vᵀ P V magnifies float32's rounding, by this at most; more in rough steps.
_SINGLE_CONDITION = 1e4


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
    ) -> tuple[Floats, Floats]:
        """Solve A_F du − V dz = `gap` + V `pending` and Vᵀdu + R dz = `z_gap`, for du and dz."""

    def _linked(self, free: Flags) -> Floats:
        system = self._system
        return sum_free(system.graph, system.links, system.variance[system.n_aggregates :], free)

    def _above(self, leaving: Integers, entering: Integers) -> Integers:
        """Return the aggregates that hold any of these series, parts before wholes."""
        return np.flatnonzero(_holders(self._system.graph, np.append(leaving, entering)))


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
        rows, changed, last = self._rows, self._above(leaving, entering), self._weights
        self._own, self._weights = self._weigh(free)
        if len(changed) > _AFRESH * len(rows):
            sweep_factor(*self._tree, self._weights, self._factor, free, rows)
            self._gram = weighted_gram(rows, self._weights)
            return
        self._gram = self._gram - weighted_gram(rows, last, changed)
        weights, series = (last, self._weights), np.append(leaving, entering) + len(rows)
        carry_changes(*self._tree, weights, self._factor, series, len(leaving), changed, rows)
        self._gram += weighted_gram(rows, self._weights, changed)

    def changes(
        self, gap: Floats, pending: Floats, r: Floats, z_gap: Floats, accuracy: float, target: float
    ) -> tuple[Floats, Floats]:
        spreads, swept = sweep_up(*self._tree, self._own, gap)
        pull = (swept[:-1] * self._weights) @ self._rows + self._gram @ pending
        z_step = solver_for(r + self._gram)(z_gap - pull)
        swept[:-1] += self._rows @ (pending + z_step)
        sweep_down(*self._tree, spreads, swept, spreads)
        return spreads[:-1], z_step


class CrossedGram(Gram):
    """Conjugate gradients are bound by their passes over V, so they get a copy in float32."""

    is_exact = False

    def __init__(self, system: System) -> None:
        super().__init__(system)
        self._matrix = self._matrix_for(np.ones(system.structure.n_bottom, bool))
        self._v = incoherence(system).copy()
        self._gram = system.shared("gram", lambda: weighted_gram(self._v, self._matrix.scaling))
        # Its rows are scaled by these, which brings them within float32's range.
        self._root = np.sqrt(self._matrix.scaling)
        self._single = np.empty(self._v.shape, np.float32)
        np.multiply(self._v, self._root[:, None], out=self._single, casting="same_kind")

    def _matrix_for(self, free: Flags) -> CrossedMatrix:
        own, bottom = np.split(self._system.variance, [self._system.n_aggregates])
        return CrossedMatrix(self._system, own, bottom * free, self._linked(free))

    def exchange(self, leaving: Integers, entering: Integers, free: Flags) -> None:
        system, v, changed = self._system, self._v, self._above(leaving, entering)
        last, self._matrix = self._matrix.scaling, self._matrix_for(free)
        is_afresh, scaling = len(changed) > _AFRESH * len(v), self._matrix.scaling
        others = 0.0 if is_afresh else self._gram - weighted_gram(v, last, changed)
        signs = np.repeat([1.0, -1.0], [len(leaving), len(entering)])
        add_rows(system.graph, self._factor, np.append(leaving, entering) + len(v), signs, v)
        self._gram = others + weighted_gram(v, scaling, None if is_afresh else changed)
        self._root = np.sqrt(scaling)
        if is_afresh:
            np.multiply(v, self._root[:, None], out=self._single, casting="same_kind")
        else:
            self._single[changed] = v[changed] * self._root[changed, None]

    def changes(
        self, gap: Floats, pending: Floats, r: Floats, z_gap: Floats, accuracy: float, target: float
    ) -> tuple[Floats, Floats]:
        system, matrix, v = self._system, self._matrix, self._v
        white = whiten_identities(system.correction, v)
        gram = self._gram + white.T @ white
        solve_r, solve_core = solver_for(r), solver_for(r + gram)

        def in_double(smoothed: Floats) -> Floats:
            return v @ solve_core(smoothed @ v)

        def in_single(smoothed: Floats) -> Floats:
            scaled = smoothed / self._root
            size = np.linalg.norm(scaled) or 1.0
            pull = (scaled / size).astype(np.float32) @ self._single
            shares = solve_core(pull.astype(float)).astype(np.float32)
            return (self._single @ shares) / self._root * size

        is_mild = np.linalg.norm(np.linalg.solve(r, gram)) < _SINGLE_CONDITION * max(
            1.0, 1e4 * accuracy
        )
        residual = right = gap + v @ (pending + solve_r(z_gap))
        step = np.zeros(len(gap))
        for is_single in (True, True, False) if is_mild else (False,):
            wanted = max(accuracy, _SINGLE_ACCURACY * is_single), target, system.budget
            change, used = matrix.solve(residual, *wanted, in_single if is_single else in_double)
            if used == system.budget:
                raise StalledError
            step += change
            pull = step @ v
            if accuracy or not is_single:
                break
            residual = right - matrix.multiply(step) - v @ solve_r(pull)
            if residual @ (residual / system.variance[: len(gap)]) <= target**2:
                break
        return step, solve_r(z_gap - pull)
