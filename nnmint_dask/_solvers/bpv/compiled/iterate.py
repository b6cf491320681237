"""The state of BPV with diagonal W, and how a step moves it.

A BPV step is a Newton step on the convex φ(u) = ½ uᵀD_a u + uᵀŷ_a + ½ Σ max(x_i, 0)² / D_i,
where x = ŷ_b − D_b Cᵀu. A step that does not lower φ enough is shortened, so the exchanges
cannot cycle.
"""

from typing import NamedTuple

import numpy as np

from nnmint_dask._arrays import Flags, Floats
from nnmint_dask._hierarchy.graph import SumGraph, add_parts, spread_down
from nnmint_dask._jit import kernel
from nnmint_dask._solvers.bpv.steps.products import Links, with_wholes

Answer = tuple[Flags, Floats, Floats]  # the free set, b and u

CANCELLED = 1e-14  # a forecast that shrinks by this factor is zero but for rounding
SUFFICIENT = 0.1  # the share of its predicted decrease that a full step must achieve
BISECTIONS = 60
STRETCH = 256  # series compared at once; late in a solve, few stretches hold an exchange


class Iterate(NamedTuple):
    u: Floats
    x: Floats
    free: Flags
    active: Floats  # each bottom series' variance if it is free, and otherwise 0
    # Over the free bottom series that are linked to each aggregate, with a spare slot:
    own_sums: Floats
    own_variances: Floats
    # The previous x and free set, from which a step that overshoots is taken again:
    last_x: Floats
    last_free: Flags


@kernel
def dot(one: Floats, other: Floats) -> float:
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
def _moved(x: float, change: float, was_free: bool, hold: bool) -> tuple[float, bool]:
    return x - change, was_free if hold else x - change > 0.0


@kernel
def _move(
    graph: SumGraph, links: Links, variance: Floats, step: Floats, hold: bool, at: Iterate
) -> tuple[int, float]:
    """Set `at` to its previous x moved by `step`, in one pass. `hold` keeps the free set.

    Returns the number exchanged, and twice what they add to φ beyond its quadratic model.
    """
    _, x, free, active, sums, variances, last_x, last_free = at
    runs, other, variance = links.runs, links.other, variance[len(step) :]
    above = np.empty(len(sums))
    with_wholes(graph, step, above)
    for a in range(len(sums)):
        sums[a] = variances[a] = 0.0
    for r in range(len(runs)):
        shared, total, spread = above[runs[r, 2]], 0.0, 0.0
        for i in range(runs[r, 0], runs[r, 1]):
            change = variance[i] * (shared + above[other[i]])
            value, is_free = _moved(last_x[i], change, last_free[i], hold)
            kept, weight = value * is_free, variance[i] * is_free
            x[i], free[i], active[i] = value, is_free, weight
            sums[other[i]] += kept
            variances[other[i]] += weight
            total, spread = total + kept, spread + weight
        sums[runs[r, 2]] += total
        variances[runs[r, 2]] += spread
    start, into = graph.start[len(step) :], graph.into
    for i in links.wide:
        pull = 0.0
        for e in range(start[i], start[i + 1]):
            pull += above[into[e]]
        x[i], free[i] = _moved(last_x[i], variance[i] * pull, last_free[i], hold)
        active[i] = variance[i] * free[i]
        for e in range(start[i], start[i + 1]):
            sums[into[e]] += x[i] * free[i]
            variances[into[e]] += active[i]
    exchanged, excess = 0, 0.0
    for first in range(0, 0 if hold else len(x), STRETCH):
        now, before = free[first : first + STRETCH], last_free[first : first + STRETCH]
        changes = 0
        for i in range(len(now)):
            changes += now[i] != before[i]
        exchanged += changes
        for i in range(first, first + len(now) if changes else first):
            if free[i] != last_free[i] and variance[i] > 0.0:
                excess += x[i] * abs(x[i]) / variance[i]
    return exchanged, excess


@kernel
def begin(graph: SumGraph, links: Links, variance: Floats, base: Floats, free: Flags) -> Iterate:
    """Return the iterate with u = 0 and the given free set."""
    n_aggregates, n_bottom = graph.n_aggregates, len(free)
    at = Iterate(
        np.zeros(n_aggregates),
        np.empty(n_bottom),
        np.empty(n_bottom, np.bool_),
        np.empty(n_bottom),
        np.empty(n_aggregates + 1),
        np.empty(n_aggregates + 1),
        base[n_aggregates:].copy(),
        free.copy(),
    )
    _move(graph, links, variance, at.u, bool(np.True_), at)  # a literal True would compile it twice
    return at


@kernel
def measure_gap(
    graph: SumGraph, variance: Floats, base: Floats, at: Iterate
) -> tuple[Floats, float]:
    """Return C_F x − ŷ_a − D_a u, and its norm in D⁻¹."""
    gap, energy = at.own_sums[:-1].copy(), 0.0
    add_parts(graph, gap)
    for a in range(len(gap)):
        gap[a] -= base[a] + variance[a] * at.u[a]
        energy += gap[a] * gap[a] / variance[a]
    return gap, np.sqrt(energy)


@kernel
def _step_length(variance: Floats, pull: Floats, at: Iterate, slope: float) -> float:
    """Return the minimum of φ along a step, which the series that cross zero decide."""
    crossing = np.empty(len(pull), np.uint32)
    count = 0
    for i in range(len(pull)):
        if at.free[i] != at.last_free[i]:
            crossing[count] = i
            count += 1
    short, long = 0.0, 1.0
    for _ in range(BISECTIONS):
        length = 0.5 * (short + long)
        derivative = slope * (length - 1.0)
        for i in crossing[:count]:
            moved = at.last_x[i] - length * variance[i] * pull[i]
            derivative += pull[i] * (min(moved, 0.0) if at.last_free[i] else -max(moved, 0.0))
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
    links: Links,
    variance: Floats,
    gap: Floats,
    step: Floats,
    nonnegative: bool,
    guarded: bool,
    at: Iterate,
) -> tuple[Iterate, int]:
    """Take `step`, or if `guarded` as much of it as helps. Also returns the number exchanged."""
    u, x, free, active, sums, variances, last_x, last_free = at
    at = Iterate(u, last_x, last_free, active, sums, variances, x, free)
    exchanged, excess = _move(graph, links, variance, step, not nonnegative, at)
    slope = dot(gap, step)
    if guarded and excess > (1.0 - SUFFICIENT) * slope > 0.0:
        length = _step_length(variance[len(u) :], spread_down(graph, step), at, slope)
        for a in range(len(u)):
            step[a] *= length
        exchanged, _ = _move(graph, links, variance, step, not nonnegative, at)
    for a in range(len(u)):
        u[a] += step[a]
    return at, exchanged


@kernel
def keep_positive(x: Floats, base: Floats) -> None:
    """Turn x into b: zero where it is negative, or positive only by rounding."""
    for i in range(len(x)):
        x[i] = x[i] if x[i] > CANCELLED * abs(base[i]) else 0.0


@kernel
def conclude(
    at: Iterate, base: Floats, nonnegative: bool, free: Flags, bottom: Floats, u: Floats
) -> None:
    """Copy the iterate out, as an answer."""
    for i in range(len(bottom)):
        bottom[i], free[i] = at.x[i], at.free[i]
    for a in range(len(u)):
        u[a] = at.u[a]
    if nonnegative:
        keep_positive(bottom, base[len(u) :])
