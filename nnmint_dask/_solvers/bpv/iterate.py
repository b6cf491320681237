"""Where the loop of `algorithm.py` stands, and how a step moves it.

The multipliers u give each series a value x: ŷ_b − D_b Cᵀu, or for an aggregate ŷ_a + D_a u. A
series is free if its x is within its bounds, and is otherwise clipped to them. The *gap* is the
sums of the bottom series less the aggregates, all clipped. It is minus the gradient of a convex
function φ(u), and a step of BPV is a Newton step on φ. So shortening those that do not lower φ
enough rules cycles out.

Kernels are compiled apart for a `box` of None, and then read no arrays of bounds.
"""

from typing import NamedTuple

import numpy as np

from nnmint_dask._arrays import Floats, Integers
from nnmint_dask._hierarchy.graph import SumGraph, add_parts
from nnmint_dask._jit import kernel
from nnmint_dask._solvers.bounds import SeriesBounds
from nnmint_dask._solvers.bpv.steps.equations import Links, Step
from nnmint_dask._solvers.extended import accumulated

FREE = 1  # a side; 0 is the lower bound, and 2 the upper
CANCELLED = 1e-14  # a forecast that shrinks by this factor is zero but for rounding
_SUFFICIENT = 0.1  # the share of its predicted decrease that a full step must achieve
_NO_EXCHANGE = 1e-6  # exchanges that change φ by less than this share of a step are rounding
_BISECTIONS = 120
_CHUNK = 64  # series compared at once; late in a solve, few chunks hold an exchange


class Diagonal(NamedTuple):
    """A system with diagonal W, as the kernels take it."""

    graph: SumGraph
    links: Links
    variance: Floats
    precision: Floats  # of the aggregates, in the gap's norm
    floor: float  # of the bottom series, where there is no box: 0 or -inf
    is_tree: bool


class Box(NamedTuple):
    """Every series' bounds. The gap gains `offset` − `soft` u."""

    lower: Floats
    upper: Floats
    offset: Floats
    soft: Floats


class Place(NamedTuple):
    x: Floats
    side: Integers


class Iterate(NamedTuple):
    """Moving it uses its arrays again."""

    u: Floats
    now: Place
    last: Place  # from which a step that overshoots is taken again
    active: Floats  # these two are as in `Equations`
    linked: Floats
    gap: Floats  # with a spare slot
    size: float  # of the gap
    exchanged: float  # the share of series that the last step exchanged, or a guess at it
    length: float  # the share of that step which was taken; NaN before the first
    is_all_free: bool  # whatever x says, as in the paper's first step


def allocate(problem: Diagonal, box: Box | None, u: Floats, x: Floats) -> Iterate:
    """Return an iterate that keeps its u and x in these arrays."""
    first, count = len(u), len(x)
    now = Place(x, np.empty(count, np.uint8))
    # Moving x in place is quicker, but steps within a box can be too vast to take back.
    last = Place(now.x if box is None else np.empty(count), np.empty(count, np.uint8))
    active = np.empty(0 if problem.is_tree else count - first)
    sums = np.empty(first + 1), np.empty(first + 1)
    return Iterate(u, now, last, active, *sums, 0.0, 0.0, 0.0, bool(np.False_))


# Python keeps to the plain one, since NumPy asks for huge pages and numba does not.
compiled_allocate = kernel(allocate)


@kernel
def begin(
    problem: Diagonal, box: Box | None, at: Iterate, start: Floats, exchanged: float
) -> Iterate:
    """Return the iterate with u = 0 and x = `start`. If all are `exchanged`, all start free."""
    arrays, pull = (at.u, at.now, at.last, at.active, at.linked, at.gap), np.zeros(len(at.gap))
    at, still = Iterate(*arrays, 0.0, 0.0, 0.0, exchanged == 1), pull[:-1]
    for a in range(len(still)):
        at.u[a], at.now.x[a] = 0.0, start[a]
    _move(problem, box, start, Step(still, pull, 0.0, 0.0, 0.0, len(still)), at.length, at)
    size = _measure(problem, box, at, still, at.length)
    exchanged *= box is not None or problem.floor == 0
    return Iterate(*arrays, size, exchanged, np.nan, at.is_all_free)


@kernel
def advance(problem: Diagonal, box: Box | None, at: Iterate, step: Step) -> Iterate:
    """Take as much of `step` as helps, and exchange the series that it moves across a bound."""
    arrays, is_guarded = (at.u, at.last, at.now, at.active, at.linked, at.gap), not at.is_all_free
    at = Iterate(*arrays, 0.0, 0.0, 1.0, bool(np.False_))
    length, slope = at.length, step.slope
    _move(problem, box, at.last.x, step, length, at)
    count, excess = _compare(problem, box, at.last, at.now, is_guarded)
    if is_guarded and slope > 0 and step.curvature + excess > (2.0 - _SUFFICIENT) * slope:
        length = _best_length(problem, box, at.last, at.now, step)
        _move(problem, box, at.last.x, step, length - 1.0 if box is None else length, at)
    if is_guarded and abs(excess) < _NO_EXCHANGE * abs(slope):
        count = 0
    size = _measure(problem, box, at, step.change, length)
    return Iterate(*arrays, size, count / len(at.now.x), length, at.is_all_free)


@kernel
def _clipped(x: float, lower: float, upper: float) -> tuple[float, int]:
    return min(max(x, lower), upper), np.uint8(x > lower) + np.uint8(x >= upper)  # type: ignore[return-value]


@kernel
def _move(
    problem: Diagonal, box: Box | None, start: Floats, step: Step, length: float, at: Iterate
) -> None:
    """Set x to `start` moved by `step`. Sum up each aggregate's own parts in the same pass."""
    graph, (runs, other, wide), variance, _, floor, is_tree = problem
    (x, side), active, linked, sums = at.now, at.active, at.linked, at.gap
    first, change, pull, is_all_free = len(at.u), step.change, step.pull, at.is_all_free
    lower, upper = (start, start) if box is None else (box.lower, box.upper)
    for a in range(0 if box is None else first):  # without sides, they can wait for `_measure`
        x[a] = start[a] + variance[a] * (length * change[a])
        side[a] = _clipped(x[a], lower[a], upper[a])[1]
    for a in range(len(sums)):
        sums[a] = linked[a] = 0.0

    start, x, side, variance = start[first:], x[first:], side[first:], variance[first:]
    lower, upper, floor = lower[first:], upper[first:], -np.inf if is_all_free else floor
    for r in range(len(runs)):
        shared, total, spread = pull[runs[r, 2]], 0.0, 0.0
        for i in range(runs[r, 0], runs[r, 1]):
            whole, own = other[i], variance[i]
            value = start[i] - own * (length * (shared + pull[whole]))
            if box is None:
                kept, now = max(value, floor), np.uint8(value > floor)
            else:
                kept, now = _clipped(value, lower[i], upper[i])  # type: ignore[assignment]
                now = np.uint8(FREE) if is_all_free else now
            weight = own * (now & FREE)
            x[i], side[i] = value, now
            if not is_tree:
                active[i] = weight
            sums[whole] += kept
            linked[whole] += weight
            total, spread = total + kept, spread + weight
        sums[runs[r, 2]] += total
        linked[runs[r, 2]] += spread
    edges, into = graph.start[first:], graph.into
    for i in wide:
        total = 0.0
        for e in range(edges[i], edges[i + 1]):
            total += pull[into[e]]
        x[i] = start[i] - variance[i] * (length * total)
        least, most = (floor, np.inf) if box is None else (lower[i], upper[i])
        kept, side[i] = _clipped(x[i], least, most)
        side[i] = FREE if is_all_free else side[i]
        active[i] = weight = variance[i] * (side[i] & FREE)
        for e in range(edges[i], edges[i + 1]):
            sums[into[e]] += kept
            linked[into[e]] += weight


@kernel
def _measure(
    problem: Diagonal, box: Box | None, at: Iterate, change: Floats, length: float
) -> float:
    """Add the step to u, and turn the sums that `_move` left into the gap. Returns its size."""
    variance, precision = problem.variance, problem.precision
    u, x, gap, energy = at.u, at.now.x, at.gap, 0.0
    add_parts(problem.graph, gap)
    for a in range(len(u)):
        total, moved = gap[a], length * change[a]
        u[a] += moved
        if box is None:
            x[a] += variance[a] * moved
            gap[a] = total = total - x[a]
            energy = accumulated(energy, total * total / variance[a])
        else:
            total -= _clipped(x[a], box.lower[a], box.upper[a])[0]
            gap[a] = total = total + (box.offset[a] - box.soft[a] * u[a])
            energy = accumulated(energy, total * total * precision[a])
    return np.sqrt(energy)


@kernel
def _compare(
    problem: Diagonal, box: Box | None, last: Place, now: Place, is_guarded: bool
) -> tuple[int, float]:
    """Return the number exchanged, and twice what they add to φ beyond its quadratic model.

    Only a guarded step needs the second.
    """
    exchanged, excess, variance = 0, 0.0, problem.variance
    for first in range(problem.graph.n_aggregates if box is None else 0, len(variance), _CHUNK):
        after, before = now.side[first : first + _CHUNK], last.side[first : first + _CHUNK]
        changes = 0
        for k in range(len(after)):
            changes += after[k] != before[k]
        exchanged += changes
        for k in range(len(after) if changes and is_guarded else 0):
            if after[k] != before[k] and variance[first + k] > 0.0:
                i = first + k
                bounds = (problem.floor, np.inf) if box is None else (box.lower[i], box.upper[i])
                x, value = now.x[i], _clipped(now.x[i], *bounds)[0]
                was = x if before[k] == FREE else bounds[0] if before[k] < FREE else bounds[1]
                excess += (value - was) * ((x - was) + (x - value)) / variance[i]
    return exchanged, excess


@kernel
def _best_length(problem: Diagonal, box: Box | None, last: Place, now: Place, step: Step) -> float:
    """Return the minimum of φ between two places, which the series that cross a bound decide."""
    (first, start, into, _), variance = problem.graph, problem.variance
    crossing, count = np.empty(len(variance), np.uint32), 0
    changes = np.empty(len(variance))
    for i in range(first if box is None else 0, len(variance)):
        if now.side[i] != last.side[i]:
            crossing[count], changes[count] = i, now.x[i] - last.x[i]
            for e in range(start[i], start[i + 1] if box is None else start[i]):  # moved in place
                changes[count] -= variance[i] * step.pull[into[e]]
            count += 1
    short, long = 0.0, 1.0
    for _ in range(_BISECTIONS):
        length = 0.5 * (short + long)
        derivative = step.curvature * length - step.slope
        for k in range(count):
            j, change = crossing[k], changes[k]
            bounds = (problem.floor, np.inf) if box is None else (box.lower[j], box.upper[j])
            before = now.x[j] - change if box is None else last.x[j]
            x = before + length * change
            model = x if last.side[j] == FREE else _clipped(before, *bounds)[0]
            derivative += change / variance[j] * (_clipped(x, *bounds)[0] - model)
        if derivative > 0.0:
            long = length
        else:
            short = length
        if long - short < 1e-6 * long:
            break
    return long


@kernel
def snap(x: Floats, floor: float, bounds: SeriesBounds | None, noise: tuple[float, Floats]) -> None:
    """Clip the bottom series' x in place. What is off a bound only by noise is put at it.

    The noise is a share of some sizes.
    """
    (share, sizes), first = noise, 0 if bounds is None else len(bounds.no_forecast)
    lower, upper = (x, x) if bounds is None else (bounds.lower[first:], bounds.upper[first:])
    for i in range(len(x)):
        least, most = (floor, np.inf) if bounds is None else (lower[i], upper[i])
        margin = share * abs(sizes[i])
        value = x[i] if most - x[i] > margin else most
        x[i] = value if value - least > margin else least
