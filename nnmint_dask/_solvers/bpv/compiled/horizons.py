"""BPV with diagonal W: the compiled way first, then direct solves where that stalls."""

from typing import NamedTuple

import numpy as np

from nnmint_dask._arrays import Flags, Floats, Integers
from nnmint_dask._hierarchy.graph import SumGraph
from nnmint_dask._jit import kernel
from nnmint_dask._solvers.bpv.compiled.crossed import pivot_crossed
from nnmint_dask._solvers.bpv.compiled.iterate import advance, begin, conclude, measure_gap
from nnmint_dask._solvers.bpv.steps.matrices import StepMatrix, conjugate_gradients
from nnmint_dask._solvers.bpv.steps.preconditioner import Correction
from nnmint_dask._solvers.bpv.steps.products import Links
from nnmint_dask._solvers.bpv.steps.tree import pivot_tree
from nnmint_dask._solvers.certificate import Candidate, Measured, Scratch, measure
from nnmint_dask._solvers.problem import small_size
from nnmint_dask._solvers.system import Goal, System

ROUND_STEPS = 50  # after these, the certificate judges whether a round is getting anywhere
_POLISHING_PRODUCTS = 50
_ROUNDING = 2e-15  # of the residual, relative to the base forecasts


class FirstRound(NamedTuple):
    """Arrays with a row or an entry for each horizon."""

    forecasts: Floats
    multipliers: Floats
    steps: Integers
    optimality: Floats


@kernel
def round_target(variance: Floats, base: Floats, n_aggregates: int, allowed: float) -> float:
    """Return the residual that a round aims for, given the E that the certificate has `allowed`.

    A small problem aims far inside it, since its last digits cost little.
    """
    energy = 0.0
    for a in range(n_aggregates):
        energy += base[a] * base[a] / variance[a]
    return max(allowed * min(0.5, 5e-4 * np.sqrt(len(base))), _ROUNDING * np.sqrt(energy))


@kernel
def _certify(given: Measured, small: float, bounded: bool, found: FirstRound, h: int) -> None:
    out = Scratch(
        found.forecasts[h], np.empty(given.graph.n_aggregates), np.empty(0), given.shifted
    )
    u = found.multipliers[h : h + 1]
    energy, distance, _ = measure(given, small, bounded, bool(np.False_), u, out)
    found.optimality[h] = max(energy, 0.0) / small + distance


@kernel
def _solve_trees(
    graph: SumGraph,
    parents: Integers,
    variance: Floats,
    deviation: Floats,
    bases: Floats,
    bounded: bool,
    max_steps: int,
    found: FirstRound,
) -> None:
    for h in range(len(bases)):
        base, u, x = bases[h], found.multipliers[h], found.forecasts[h][graph.n_aggregates :]
        free = np.ones(len(x), np.bool_)
        found.steps[h], _ = pivot_tree(parents, variance, base, bounded, max_steps, free, x, u)
        given = Measured(graph, variance, deviation, base, np.empty((0, 2)))
        _certify(given, small_size(base, deviation), bounded, found, h)


@kernel
def _solve_crossed(
    graph: SumGraph,
    links: Links,
    correction: Correction,
    tolerance: float,
    budget: int,
    variance: Floats,
    deviation: Floats,
    bases: Floats,
    bounded: bool,
    max_steps: int,
    found: FirstRound,
) -> None:
    for h in range(len(bases)):
        base, u, x = bases[h], found.multipliers[h], found.forecasts[h][graph.n_aggregates :]
        free, small = np.ones(len(x), np.bool_), small_size(base, deviation)
        target = round_target(variance, base, len(u), tolerance * small)
        problem = (graph, links, correction, variance, base, bounded)
        found.steps[h], _ = pivot_crossed(*problem, target, max_steps, budget, free, x, u)
        given = Measured(graph, variance, deviation, base, np.empty((0, 2)))
        _certify(given, small, bounded, found, h)


def solve_horizons(
    system: System, bases: Floats, bounded: bool, tolerance: float, max_iterations: int
) -> FirstRound:
    """Solve and certify every row of `bases` in one compiled call, which small problems need.

    Rows that miss the tolerance need more rounds.
    """
    multipliers, steps = np.empty((len(bases), system.n_aggregates)), np.empty(len(bases), np.int64)
    found = FirstRound(np.empty_like(bases), multipliers, steps, np.empty(len(bases)))
    limit = min(max_iterations, ROUND_STEPS)
    common = (system.variance, system.deviation, bases, bounded, limit, found)
    if system.structure.is_tree:
        _solve_trees(system.graph, system.structure.parents, *common)
    else:
        prepared = (system.graph, system.links, system.correction, tolerance, system.budget)
        _solve_crossed(*(prepared + common))
    return found


def pivot(system: System, base: Floats, goal: Goal, free: Flags) -> Candidate:
    """Solve one problem with the diagonal of W, from the set `free`, which is updated."""
    bottom, u = np.empty(len(free)), np.empty(system.n_aggregates)
    variance, limit = system.variance, goal.max_iterations
    if system.structure.is_tree:
        parents = system.structure.parents
        steps, finished = pivot_tree(parents, variance, base, goal.bounded, limit, free, bottom, u)
    else:
        prepared = (system.graph, system.links, system.correction, variance, base)
        limits = (goal.bounded, goal.target, limit, system.budget)
        steps, finished = pivot_crossed(*prepared, *limits, free, bottom, u)
    if finished or steps == limit:
        return Candidate(bottom, u[None], steps)
    return pivot_directly(system, base, goal, free, steps)


def pivot_directly(system: System, base: Floats, goal: Goal, free: Flags, steps: int) -> Candidate:
    """Take exact steps with a line search, counting on from `steps`."""
    graph, links, variance = system.graph, system.links, system.variance
    at, started, repeats = begin(graph, links, variance, base, free), False, 0
    while steps < goal.max_iterations and repeats < 2:
        gap, worst = measure_gap(graph, variance, base, at)
        if started and worst <= goal.target:
            break
        if repeats == 0:
            matrix = StepMatrix(system, at.free, direct=True)
        step, _ = conjugate_gradients(matrix, gap, 0.5 * goal.target, 0, _POLISHING_PRODUCTS)
        at, exchanged = advance(graph, links, variance, gap, step, goal.bounded, started, at)
        started, steps, repeats = True, steps + 1, 0 if exchanged else repeats + 1
    found = Candidate(np.empty(len(free)), np.empty((1, system.n_aggregates)), steps)
    conclude(at, base, goal.bounded, free, found.bottom, found.multipliers[0])
    return found
