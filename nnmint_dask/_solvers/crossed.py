"""BPV with diagonal W on any hierarchy, its steps solved by conjugate gradients.

A BPV step is a Newton step on the convex φ(u) = ½ uᵀD_a u + uᵀŷ_a + ½ Σ max(x_i, 0)² / D_i,
where x = ŷ_b − D_b Cᵀu. A step that does not lower φ enough is shortened, so the exchanges
cannot cycle, and the paper's one-at-a-time backup rule is never needed.
"""

import numpy as np

from nnmint_dask._arrays import Flags, Floats
from nnmint_dask._hierarchy.graph import SumGraph, add_parts, add_wholes
from nnmint_dask._jit import kernel
from nnmint_dask._solvers.free_set import Links, allocate_links, inverse_diagonal, multiply, pack
from nnmint_dask._solvers.preconditioner import Correction, precondition
from nnmint_dask._solvers.tree import CANCELLED

ROUGH = 1e-2  # the relative accuracy of a step while the free set still changes
_SUFFICIENT = 0.1  # the share of its predicted decrease that a full step must achieve
_USUAL_STEPS = 8  # beyond these, rough steps are likely what keeps the free set changing
_BISECTIONS = 60


@kernel
def measure_gap(
    graph: SumGraph,
    variance: Floats,
    base: Floats,
    floor: float,
    free: Flags,
    x: Floats,
    u: Floats,
) -> tuple[Floats, Floats, float]:
    """Return C_F x − ŷ_a − D_a u, the inverse of each entry's scale, and the worst ratio."""
    start, into = graph.start[len(u) :], graph.into
    gap, weight = np.zeros(len(u)), np.empty(len(u))
    for i in range(len(x)):
        kept = x[i] * free[i]
        for e in range(start[i], start[i + 1]):
            gap[into[e]] += kept
    add_parts(graph, gap)
    worst = 0.0
    for a in range(len(u)):
        weight[a] = 1.0 / max(abs(base[a]), abs(gap[a]), floor)
        gap[a] -= base[a] + variance[a] * u[a]
        worst = max(worst, abs(gap[a]) * weight[a])
    return gap, weight, worst


@kernel
def _dot(one: Floats, other: Floats) -> float:
    """Four partial sums, since one would wait on each addition."""
    a = b = c = d = 0.0
    for k in range(len(one) // 4):
        a += one[4 * k] * other[4 * k]
        b += one[4 * k + 1] * other[4 * k + 1]
        c += one[4 * k + 2] * other[4 * k + 2]
        d += one[4 * k + 3] * other[4 * k + 3]
    for k in range(len(one) // 4 * 4, len(one)):
        a += one[k] * other[k]
    return (a + b) + (c + d)


@kernel
def _conjugate_gradients(
    graph: SumGraph,
    variance: Floats,
    links: Links,
    correction: Correction,
    gap: Floats,
    weight: Floats,
    accuracy: float,
    target: float,
    budget: int,
) -> tuple[Floats, int]:
    """Solve A_F step = gap to a relative `accuracy`, or to a weighted residual of `target`."""
    size = len(gap)
    scaling = inverse_diagonal(graph, variance, links)
    step, residual, direction = np.zeros(size), gap.copy(), np.empty(size)
    above, product, smoothed = np.empty(size + 1), np.zeros(size + 1), np.empty(size)
    precondition(correction, scaling, residual, direction)
    energy = _dot(residual, direction)
    enough = energy * accuracy**2
    used = 0
    while used < budget and energy > enough:
        multiply(graph, variance, links, direction, above, product)
        used += 1
        curvature = _dot(direction, product)
        if not curvature > 0.0:
            break
        length, unmet = energy / curvature, 0
        for a in range(size):
            step[a] += length * direction[a]
            residual[a] -= length * product[a]
            unmet += abs(residual[a]) * weight[a] > target
        if unmet == 0:
            break
        precondition(correction, scaling, residual, smoothed)
        previous, energy = energy, _dot(residual, smoothed)
        carried = energy / previous
        for a in range(size):
            direction[a] = smoothed[a] + carried * direction[a]
    return step, used


@kernel
def _step_length(variance: Floats, x: Floats, pull: Floats, free: Flags, slope: float) -> float:
    """Return the minimum of φ along a step, which the series that cross zero decide."""
    crossing = np.empty(len(x), np.uint32)
    count = 0
    for i in range(len(x)):
        if (x[i] - variance[i] * pull[i] > 0.0) != free[i]:
            crossing[count] = i
            count += 1
    short, long = 0.0, 1.0
    for _ in range(_BISECTIONS):
        length = 0.5 * (short + long)
        derivative = slope * (length - 1.0)
        for i in crossing[:count]:
            moved = x[i] - length * variance[i] * pull[i]
            derivative += pull[i] * (min(moved, 0.0) if free[i] else -max(moved, 0.0))
        if derivative > 0.0:
            long = length
        else:
            short = length
        if long - short < 1e-6 * long:
            break
    return long


@kernel
def advance(
    graph: SumGraph,
    variance: Floats,
    gap: Floats,
    step: Floats,
    bounded: bool,
    guarded: bool,
    free: Flags,
    x: Floats,
    u: Floats,
    pull: Floats,
) -> int:
    """Move `u` and `x` along `step`, update `free`, and return the number exchanged.

    `guarded` shortens a step that overshoots. `pull` is scratch space, one per bottom series.
    """
    start, into, variance = graph.start[len(u) :], graph.into, variance[len(u) :]
    above = step.copy()
    add_wholes(graph, above)
    excess = 0.0  # twice what the exchanges add to φ, beyond its quadratic model
    for i in range(len(x)):
        total = 0.0
        for e in range(start[i], start[i + 1]):
            total += above[into[e]]
        pull[i] = total
        moved = x[i] - variance[i] * total
        if guarded and (moved > 0.0) != free[i] and variance[i] > 0.0:
            excess += moved * abs(moved) / variance[i]
    slope, length = _dot(gap, step), 1.0
    if excess > (1.0 - _SUFFICIENT) * slope > 0.0:
        length = _step_length(variance, x, pull, free, slope)
    for a in range(len(u)):
        u[a] += length * step[a]
    exchanged = 0
    for i in range(len(x)):
        x[i] -= length * variance[i] * pull[i]
        is_free = (x[i] > 0.0) | (not bounded)
        exchanged += is_free != free[i]
        free[i] = is_free
    return exchanged


@kernel
def keep_positive(x: Floats, base: Floats) -> None:
    """Turn x into b: zero where it is negative, or positive only by rounding."""
    for i in range(len(x)):
        x[i] = x[i] if x[i] > CANCELLED * abs(base[i]) else 0.0


@kernel
def pivot_crossed(
    graph: SumGraph,
    variance: Floats,
    correction: Correction,
    base: Floats,
    floor: float,
    bounded: bool,
    target: float,
    max_steps: int,
    budget: int,
    free: Flags,
    x: Floats,
    u: Floats,
) -> tuple[int, bool]:
    """Run BPV from the set `free`, with `budget` products. Fills `free`, `x` (as b) and `u`.

    Returns the steps taken, and whether it ended with steps and products to spare.
    """
    own_base = base[len(u) :]
    for i in range(len(x)):
        x[i] = own_base[i]
    for a in range(len(u)):
        u[a] = 0.0
    space, pull = allocate_links(len(x)), np.empty(len(x))
    links = space
    steps, exchanged, full_solves, finished = 0, len(x), 0, False
    while True:
        gap, weight, worst = measure_gap(graph, variance, base, floor, free, x, u)
        # What two full solves on one set leave is rounding, which a third would not remove.
        finished = steps > 0 and (worst <= target or full_solves == 2)
        if finished or steps == max_steps or budget <= 0:
            break
        if exchanged:
            links = pack(graph, variance, free, space)
        rough = bounded and exchanged > 0 and steps < max_steps - 1
        accuracy = min(ROUGH, np.sqrt(exchanged / len(x)) * 0.1) if rough else 0.0
        accuracy *= 0.1 ** max(steps - _USUAL_STEPS, 0)
        step, used = _conjugate_gradients(
            graph, variance, links, correction, gap, weight, accuracy, 0.5 * target, budget
        )
        budget -= used
        exchanged = advance(
            graph, variance, gap, step, bounded, bounded and steps > 0, free, x, u, pull
        )
        full_solves = 0 if rough or exchanged or budget <= 0 else full_solves + 1
        steps += 1
    if bounded:
        keep_positive(x, own_base)
    return steps, finished
