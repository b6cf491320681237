"""BPV with diagonal W on any hierarchy, its steps solved by conjugate gradients."""

import numpy as np

from nnmint_dask._arrays import Flags, Floats
from nnmint_dask._hierarchy.graph import SumGraph
from nnmint_dask._jit import kernel
from nnmint_dask._solvers.bpv.compiled.iterate import (
    Iterate,
    advance,
    begin,
    conclude,
    dot,
    measure_gap,
)
from nnmint_dask._solvers.bpv.steps.preconditioner import Correction, precondition
from nnmint_dask._solvers.bpv.steps.products import Links, inverse_diagonal, multiply

ROUGH = 1e-2  # the relative accuracy of a step while the free set still changes
ROUNDING = 1e-16  # the relative accuracy beyond which a step gains nothing
_USUAL_STEPS = 8  # beyond these, rough steps are likely what keeps the free set changing


@kernel
def _conjugate_gradients(
    graph: SumGraph,
    links: Links,
    correction: Correction,
    variance: Floats,
    at: Iterate,
    gap: Floats,
    precision: Floats,
    accuracy: float,
    target: float,
    budget: int,
) -> tuple[Floats, int]:
    """Solve A_F step = gap to a relative `accuracy`, or until the residual meets `target`."""
    size, not_a_tree = len(gap), np.empty(0)
    scaling = inverse_diagonal(graph, variance, at.own_variances)
    step, residual, direction = np.zeros(size), gap.copy(), np.empty(size)
    above, product, smoothed = np.empty(size + 1), np.empty(size + 1), np.empty(size)
    precondition(correction, scaling, residual, direction)
    energy = dot(residual, direction)
    enough = energy * max(accuracy, ROUNDING) ** 2
    used = 0
    while used < budget and energy > enough:
        multiply(graph, links, variance, at.active, not_a_tree, direction, above, product)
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
def pivot_crossed(
    graph: SumGraph,
    links: Links,
    correction: Correction,
    variance: Floats,
    base: Floats,
    bounded: bool,
    target: float,
    max_steps: int,
    budget: int,
    free: Flags,
    bottom: Floats,
    u: Floats,
) -> tuple[int, bool]:
    """Run BPV from the set `free`, with `budget` products. Fills `free`, `bottom` and `u`.

    Returns the steps taken, and whether it ended with steps and products to spare.
    """
    at, precision = begin(graph, links, variance, base, free), np.empty(len(u))
    for a in range(len(u)):
        precision[a] = 1.0 / variance[a]
    steps, exchanged, full_solves, finished = 0, len(free), 0, False
    while True:
        gap, worst = measure_gap(graph, variance, base, at)
        # What two full solves on one set leave is rounding, which a third would not remove.
        finished = steps > 0 and (worst <= target or full_solves == 2)
        if finished or steps == max_steps or budget <= 0:
            break
        rough = bounded and exchanged > 0 and steps < max_steps - 1
        accuracy = min(ROUGH, np.sqrt(exchanged / len(free)) * 0.1) if rough else 0.0
        accuracy *= 0.1 ** max(steps - _USUAL_STEPS, 0)
        step, used = _conjugate_gradients(
            graph, links, correction, variance, at, gap, precision, accuracy, 0.5 * target, budget
        )
        budget -= used
        at, exchanged = advance(graph, links, variance, gap, step, bounded, steps > 0, at)
        full_solves = 0 if rough or exchanged or budget <= 0 else full_solves + 1
        steps += 1
    conclude(at, base, bounded, free, bottom, u)
    return steps, finished
