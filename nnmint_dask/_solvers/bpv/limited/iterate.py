"""The kernels of `compiled/iterate.py`, for series that are clipped to their limits.

Here x covers the aggregates too, as ŷ_a + D_a u. The gradient of the convex φ(u) is the aggregates'
clipped x less the sums of the bottom series' clipped x.
"""

from typing import NamedTuple

import numpy as np

from nnmint_dask._arrays import Floats, Integers
from nnmint_dask._hierarchy.graph import SumGraph, add_parts
from nnmint_dask._jit import kernel
from nnmint_dask._solvers.bpv.compiled.iterate import BISECTIONS, STRETCH
from nnmint_dask._solvers.bpv.steps.products import Links, with_wholes
from nnmint_dask._solvers.limits import Limits

FREE = 1  # a side; 0 is the lower bound, and 2 the upper


class Place(NamedTuple):
    x: Floats
    side: Integers


class FreeSums(NamedTuple):
    active: Floats  # each bottom series' variance if it is free, and otherwise 0
    # Over the bottom series that are linked to each aggregate, with a spare slot:
    own_variances: Floats
    own_sums: Floats


@kernel
def _clipped(x: float, lower: float, upper: float) -> tuple[float, int]:
    return min(max(x, lower), upper), np.uint8(x > lower) + np.uint8(x >= upper)  # type: ignore[return-value]


@kernel
def move(
    graph: SumGraph,
    links: Links,
    variance: Floats,
    limits: Limits,
    step: Floats,
    start: Floats,
    to: Place,
    sums: FreeSums,
) -> None:
    """Set `to` to the x in `start` moved by `step`, and sum it up, in one pass."""
    first, (active, variances, totals) = len(step), sums
    for a in range(first):
        to.x[a] = start[a] + variance[a] * step[a]
        to.side[a] = _clipped(to.x[a], limits.lower[a], limits.upper[a])[1]
    lower, upper, variance = limits.lower[first:], limits.upper[first:], variance[first:]
    last_x, x, side, runs, other = start[first:], to.x[first:], to.side[first:], *links[:2]
    above = np.empty(len(totals))
    with_wholes(graph, step, above)
    for a in range(len(totals)):
        totals[a] = variances[a] = 0.0
    for r in range(len(runs)):
        shared, total, spread = above[runs[r, 2]], 0.0, 0.0
        for i in range(runs[r, 0], runs[r, 1]):
            value = last_x[i] - variance[i] * (shared + above[other[i]])
            kept, now = _clipped(value, lower[i], upper[i])
            weight = variance[i] * (now & FREE)
            x[i], side[i], active[i] = value, now, weight
            totals[other[i]] += kept
            variances[other[i]] += weight
            total, spread = total + kept, spread + weight
        totals[runs[r, 2]] += total
        variances[runs[r, 2]] += spread
    edges, into = graph.start[first:], graph.into
    for i in links.wide:
        pull = 0.0
        for e in range(edges[i], edges[i + 1]):
            pull += above[into[e]]
        x[i] = last_x[i] - variance[i] * pull
        kept, side[i] = _clipped(x[i], lower[i], upper[i])
        active[i] = variance[i] * (side[i] & FREE)
        for e in range(edges[i], edges[i + 1]):
            totals[into[e]] += kept
            variances[into[e]] += active[i]


@kernel
def compare(variance: Floats, limits: Limits, last: Place, now: Place) -> tuple[int, float]:
    """Return the number exchanged, and twice what they add to φ beyond its quadratic model."""
    exchanged, excess = 0, 0.0
    for first in range(0, len(variance), STRETCH):
        after, before = now.side[first : first + STRETCH], last.side[first : first + STRETCH]
        changes = 0
        for i in range(len(after)):
            changes += after[i] != before[i]
        exchanged += changes
        for k in range(len(after) if changes else 0):
            if after[k] != before[k]:
                i = first + k
                x, lower, upper = now.x[i], limits.lower[i], limits.upper[i]
                value = _clipped(x, lower, upper)[0]
                was = x if before[k] == FREE else _clipped(last.x[i], lower, upper)[0]
                excess += (value - was) * ((x - was) + (x - value)) / variance[i]
    return exchanged, excess


@kernel
def measure_gap(
    graph: SumGraph, limits: Limits, x: Floats, sums: FreeSums, offset: Floats, precision: Floats
) -> tuple[Floats, float]:
    """Return `offset` less φ's gradient, and its norm by `precision`."""
    gap, energy = sums.own_sums[:-1].copy(), 0.0
    add_parts(graph, gap)
    for a in range(len(gap)):
        gap[a] += offset[a] - _clipped(x[a], limits.lower[a], limits.upper[a])[0]
        energy += gap[a] * gap[a] * precision[a]
    return gap, np.sqrt(energy)


@kernel
def step_length(
    variance: Floats, limits: Limits, last: Place, now: Place, slope: float, curvature: float
) -> float:
    """Return the minimum of φ between two places, which the series that cross a bound decide."""
    crossing, count = np.empty(len(variance), np.uint32), 0
    for i in range(len(variance)):
        if now.side[i] != last.side[i]:
            crossing[count] = i
            count += 1
    short, long = 0.0, 1.0
    for _ in range(2 * BISECTIONS):
        length = 0.5 * (short + long)
        derivative = curvature * length - slope
        for i in crossing[:count]:
            change, lower, upper = now.x[i] - last.x[i], limits.lower[i], limits.upper[i]
            x = last.x[i] + length * change
            model = x if last.side[i] == FREE else _clipped(last.x[i], lower, upper)[0]
            derivative += change / variance[i] * (_clipped(x, lower, upper)[0] - model)
        if derivative > 0.0:
            long = length
        else:
            short = length
        if long - short < 1e-6 * long:
            break
    return long


@kernel
def snap(bottom: Floats, lower: Floats, upper: Floats, sizes: Floats, share: float) -> None:
    """Clip `bottom`, and put at its bound what is off it by less than a `share` of its size."""
    for i in range(len(bottom)):
        noise = share * abs(sizes[i])
        value = bottom[i] if upper[i] - bottom[i] > noise else upper[i]
        bottom[i] = value if value - lower[i] > noise else lower[i]
