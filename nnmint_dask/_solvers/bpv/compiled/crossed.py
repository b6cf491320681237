"""BPV with diagonal W on any hierarchy, its steps solved by conjugate gradients."""

from typing import NamedTuple

import numpy as np

from nnmint_dask._arrays import Floats
from nnmint_dask._hierarchy.graph import SumGraph
from nnmint_dask._jit import kernel
from nnmint_dask._solvers.bpv.algorithm import ROUGH
from nnmint_dask._solvers.bpv.compiled.iterate import (
    Answer,
    advance,
    begin,
    conclude,
    dot,
    measure_gap,
)
from nnmint_dask._solvers.bpv.steps.preconditioner import Correction, diagonal_part, precondition
from nnmint_dask._solvers.bpv.steps.products import Links, multiply
from nnmint_dask._solvers.conjugate_gradients import ROUNDING
from nnmint_dask._solvers.system import Goal

_USUAL_STEPS = 8  # beyond these, rough steps are likely what keeps the free set changing


class CrossedSystem(NamedTuple):
    """A `System` as the kernels take it."""

    graph: SumGraph
    links: Links
    correction: Correction
    variance: Floats
    precision: Floats  # of the aggregates
    budget: int  # products in one round


@kernel
def solve_crossed(
    system: CrossedSystem,
    free_variances: tuple[Floats, Floats],
    gap: Floats,
    accuracy: float,
    target: float,
    budget: int,
) -> tuple[Floats, int]:
    """Solve A_F step = gap to a relative `accuracy`, or until the residual meets `target`.

    `free_variances` are an iterate's `active` and `own_variances`.
    """
    active, own_variances = free_variances
    graph, links, correction, variance, precision, _ = system
    size, not_a_tree = len(gap), np.empty(0)
    scaling = diagonal_part(graph, correction, variance, own_variances)
    step, residual, direction = np.zeros(size), gap.copy(), np.empty(size)
    above, product, smoothed = np.empty(size + 1), np.empty(size + 1), np.empty(size)
    precondition(correction, scaling, residual, direction)
    energy = dot(residual, direction)
    enough = energy * max(accuracy, ROUNDING) ** 2
    used = 0
    while used < budget and energy > enough:
        multiply(graph, links, variance, active, not_a_tree, direction, above, product)
        used += 1
        curvature = dot(direction, product)
        if not curvature > 0.0:
            break
        length = energy / curvature
        for a in range(size):
            step[a] += length * direction[a]
            residual[a] -= length * product[a]
            smoothed[a] = residual[a] * precision[a]
        if dot(residual, smoothed) <= target**2:
            break
        precondition(correction, scaling, residual, smoothed)
        previous, energy = energy, dot(residual, smoothed)
        carried = energy / previous
        for a in range(size):
            direction[a] = smoothed[a] + carried * direction[a]
    return step, used


@kernel
def step_accuracy(goal: Goal, steps: int, exchanged: float) -> float:
    """Return 0 for an exact step, given the share of series that the last one `exchanged`."""
    if not goal.nonnegative or steps == goal.max_steps - 1:
        return 0.0
    return min(ROUGH, np.sqrt(exchanged) * 0.1) * 0.1 ** max(steps - _USUAL_STEPS, 0)


@kernel
def pivot_crossed(
    system: CrossedSystem, base: Floats, goal: Goal, answer: Answer
) -> tuple[int, bool]:
    """Run BPV from the answer's free set, and fill in the answer.

    Steps are the rougher the more series the last one exchanged. Each is shortened if it would
    overshoot, so there is no backup rule. Returns the steps taken, and whether the residual met the
    goal, or float64's limit, before the steps or the products ran out.
    """
    graph, links, _, variance, _, budget = system
    (free, bottom, u), (target, max_steps, nonnegative) = answer, goal
    at = begin(graph, links, variance, base, free)
    steps, exchanged, full_solves, finished = 0, len(free), 0, False
    while True:
        gap, worst = measure_gap(graph, variance, base, at)
        # What two full solves on one set leave is rounding, which a third would not remove.
        finished = steps > 0 and (worst <= target or full_solves == 2)
        if finished or steps == max_steps or budget <= 0:
            break
        accuracy = step_accuracy(goal, steps, exchanged / len(free))
        variances = at.active, at.own_variances
        step, used = solve_crossed(system, variances, gap, accuracy, 0.5 * target, budget)
        budget -= used
        at, exchanged = advance(graph, links, variance, gap, step, nonnegative, steps > 0, at)
        full_solves = 0 if accuracy or exchanged or budget <= 0 else full_solves + 1
        steps += 1
    conclude(at, base, nonnegative, free, bottom, u)
    return steps, finished
