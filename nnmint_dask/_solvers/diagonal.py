"""BPV with diagonal W: the compiled way first, then direct solves where that stalls."""

import numpy as np

from nnmint_dask._arrays import Flags, Floats, Integers
from nnmint_dask._hierarchy.graph import SumGraph
from nnmint_dask._jit import kernel
from nnmint_dask._solvers.certificate import Candidate, certify, smallest_scale
from nnmint_dask._solvers.crossed import pivot_crossed
from nnmint_dask._solvers.free_set import Links
from nnmint_dask._solvers.iterate import advance, begin, conclude, measure_gap
from nnmint_dask._solvers.preconditioner import Correction
from nnmint_dask._solvers.step_matrix import StepMatrix, conjugate_gradients
from nnmint_dask._solvers.system import Goal, System
from nnmint_dask._solvers.tree import pivot_tree

_POLISHING_PRODUCTS = 50


@kernel
def _solve_trees(
    graph: SumGraph,
    parents: Integers,
    variance: Floats,
    bases: Floats,
    bounded: bool,
    max_steps: int,
    out: Floats,
    steps: Integers,
    optimality: Floats,
) -> None:
    u, none = np.empty(graph.n_aggregates), np.empty(0)
    for h in range(len(bases)):
        bottom = out[h][len(u) :]
        free = np.ones(len(bottom), np.bool_)
        steps[h], _ = pivot_tree(parents, variance, bases[h], bounded, max_steps, free, bottom, u)
        optimality[h] = certify(graph, variance, bases[h], none, u, none, bounded, out[h])


@kernel
def _solve_crossed(
    graph: SumGraph,
    links: Links,
    correction: Correction,
    target: float,
    budget: int,
    variance: Floats,
    bases: Floats,
    bounded: bool,
    max_steps: int,
    out: Floats,
    steps: Integers,
    optimality: Floats,
) -> None:
    u, none = np.empty(graph.n_aggregates), np.empty(0)
    for h in range(len(bases)):
        base, x = bases[h], out[h][len(u) :]
        free = np.ones(len(x), np.bool_)
        floor = smallest_scale(base, len(u))
        problem = (graph, links, correction, variance, base, floor, bounded)
        steps[h], _ = pivot_crossed(*problem, target, max_steps, budget, free, x, u)
        optimality[h] = certify(graph, variance, base, none, u, none, bounded, out[h])


def solve_horizons(system: System, bases: Floats, goal: Goal) -> tuple[Floats, Integers, Floats]:
    """Solve and check every row of `bases` in one compiled call, which small problems need.

    Returns the forecasts, steps and optimality. Rows that miss the tolerance need `pivot`.
    """
    results = np.empty_like(bases), np.empty(len(bases), np.int64), np.empty(len(bases))
    common = (system.variance, bases, goal.bounded, goal.max_iterations, *results)
    if system.structure.is_tree:
        _solve_trees(system.graph, system.structure.parents, *common)
    else:
        prepared = (system.graph, system.links, system.correction, goal.target, system.budget)
        _solve_crossed(*(prepared + common))
    return results


def pivot(system: System, base: Floats, goal: Goal, free: Flags) -> Candidate:
    """Solve one problem with the diagonal of W, from the set `free`, which is updated."""
    bottom, u = np.empty(len(free)), np.empty(system.n_aggregates)
    variance, limit = system.variance, goal.max_iterations
    if system.structure.is_tree:
        parents = system.structure.parents
        steps, finished = pivot_tree(parents, variance, base, goal.bounded, limit, free, bottom, u)
    else:
        prepared = (system.graph, system.links, system.correction, variance, base, goal.floor)
        limits = (goal.bounded, goal.target, limit, system.budget)
        steps, finished = pivot_crossed(*prepared, *limits, free, bottom, u)
    if finished or steps == limit:
        return Candidate(bottom, u, steps)
    return pivot_directly(system, base, goal, free, steps)


def pivot_directly(system: System, base: Floats, goal: Goal, free: Flags, steps: int) -> Candidate:
    """Take exact steps with a line search, counting on from `steps`."""
    graph, links, variance = system.graph, system.links, system.variance
    at, started, repeats = begin(graph, links, variance, base, free), False, 0
    while steps < goal.max_iterations and repeats < 2:
        gap, weight, worst = measure_gap(graph, variance, base, goal.floor, at)
        if started and worst <= goal.target:
            break
        if repeats == 0:
            matrix = StepMatrix(system, at.free, direct=True)
        limit = 0.5 * goal.target / weight
        step, _ = conjugate_gradients(matrix, gap, limit, 0, _POLISHING_PRODUCTS)
        at, exchanged = advance(graph, links, variance, gap, step, goal.bounded, started, at)
        started, steps, repeats = True, steps + 1, 0 if exchanged else repeats + 1
    found = Candidate(np.empty(len(free)), np.empty(system.n_aggregates), steps)
    conclude(at, base, goal.bounded, free, found.bottom, found.multipliers)
    return found
