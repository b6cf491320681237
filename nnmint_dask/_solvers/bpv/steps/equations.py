"""What a linear step is asked, what it answers, and products with its matrix.

That matrix, A_F = D_a + C_F D_F C_Fᵀ, is never formed.
"""

from typing import NamedTuple

import numpy as np

from nnmint_dask._arrays import Flags, Floats, Integers
from nnmint_dask._hierarchy.graph import SumGraph, add_parts, add_wholes
from nnmint_dask._hierarchy.structure import Structure
from nnmint_dask._jit import kernel
from nnmint_dask._solvers.extended import accumulated

ROUGH = 1e-2  # the relative accuracy of a step that only has to get the signs right


class Equations(NamedTuple):
    """A_F Δu = `gap`, where A_F = D_a + C_F D_F C_Fᵀ."""

    variance: Floats  # D_a
    active: Floats  # each bottom series' variance if it is free, and otherwise 0; empty for a tree
    linked: Floats  # the sum of those that are an aggregate's own parts
    gap: Floats
    # A solve ends at this relative accuracy, at a residual of `target`, or after `budget` products.
    accuracy: float
    precision: Floats  # the weights in a residual's norm
    target: float
    budget: int


class Step(NamedTuple):
    """Δu, and the quadratic model of φ along it."""

    change: Floats
    pull: Floats  # each aggregate's change plus those above it, and a spare 0
    slope: float
    curvature: float
    accuracy: float  # 0 if it is exact
    products: int


@kernel
def dot(one: Floats, other: Floats) -> float:
    total = 0.0
    for k in range(len(one)):
        total = accumulated(total, one[k] * other[k])
    return total


@kernel
def times(matrix: Floats, vector: Floats) -> Floats:
    """BLAS takes twice as long over so many short rows."""
    out = np.empty(len(matrix))
    for i in range(len(out)):
        out[i] = dot(vector, matrix[i])
    return out


_ONE = np.uint64(1)  # a plain 1 would make an index signed


class Links(NamedTuple):
    """The bottom series' finest aggregates, laid out for one quick pass.

    Most series have one or two. Neighbours usually share one of them, and a run of neighbours
    keeps its sum in a register. The slot after the last aggregate stands in for a missing one.
    """

    runs: Integers  # rows of (first series, end, shared aggregate)
    other: Integers  # by series
    wide: Integers  # the series with more than two, which are in no run


def links_of(structure: Structure) -> Links:
    if not structure.is_tree:
        return _find_links(structure.graph, structure.level)
    first = structure.n_aggregates
    runs = np.array([[0, structure.n_bottom, first]], np.uint32)
    return Links(runs, structure.parents[first:], np.empty(0, np.uint32))


@kernel
def _pair(graph: SumGraph, level: Integers, series: int, swapped: bool) -> tuple[int, int]:
    """Return a series' two aggregates, in order of level unless `swapped`."""
    first, count = graph.start[series], graph.start[series + 1] - graph.start[series]
    one = int(graph.into[first]) if count else graph.n_aggregates
    other = int(graph.into[first + 1]) if count > 1 else graph.n_aggregates
    return (other, one) if count > 1 and (level[one] > level[other]) != swapped else (one, other)


@kernel
def _find_links(graph: SumGraph, level: Integers) -> Links:
    n_aggregates, start = graph.n_aggregates, graph.start[graph.n_aggregates :]
    n_bottom = len(start) - 1
    lead, previous = 0, (-1, -1)  # how much more often the first of a pair changes
    for i in range(n_bottom):
        pair = _pair(graph, level, n_aggregates + i, False)
        lead += int(pair[0] != previous[0]) - int(pair[1] != previous[1])
        previous = pair

    runs, wide = np.empty((n_bottom, 3), np.uint32), np.empty(n_bottom, np.uint32)
    other = np.empty(n_bottom, np.uint32)
    n_runs, n_wide, current = 0, 0, -1
    for i in range(n_bottom):
        shared, other[i] = _pair(graph, level, n_aggregates + i, lead > 0)
        if start[i + 1] - start[i] > 2:
            wide[n_wide], current = i, -1
            n_wide += 1
            continue
        if shared != current:
            runs[n_runs, 0], runs[n_runs, 2], current = i, shared, shared
            n_runs += 1
        runs[n_runs - 1, 1] = i + 1
    return Links(runs[:n_runs].copy(), other, wide[:n_wide].copy())


@kernel
def with_wholes(graph: SumGraph, vector: Floats, above: Floats) -> None:
    """Set `above` to each aggregate's value plus those above it, and its spare slot to 0."""
    for a in range(len(vector)):
        above[a] = vector[a]
    above[len(vector)] = 0.0
    add_wholes(graph, above)


@kernel
def step_of(graph: SumGraph, equations: Equations, change: Floats, products: int) -> Step:
    """Return the step that conjugate gradients found. Its curvature equals its slope."""
    pull, slope = np.empty(len(change) + 1), dot(equations.gap, change)
    with_wholes(graph, change, pull)
    return Step(change, pull, slope, slope, equations.accuracy, products)


@kernel
def sum_free(graph: SumGraph, links: Links, bottom: Floats, free: Flags) -> Floats:
    """Return, for each aggregate, the sum of the free bottom series that are its own parts."""
    runs, other, sums = links.runs, links.other, np.zeros(graph.n_aggregates + 1)
    for r in range(len(runs)):
        total = 0.0
        for i in range(runs[r, 0], runs[r, 1]):
            value = bottom[i] * free[i]
            sums[other[i]] += value
            total += value
        sums[runs[r, 2]] += total
    start = graph.start[graph.n_aggregates :]
    for i in links.wide:
        for e in range(start[i], start[i + 1]):
            sums[graph.into[e]] += bottom[i] * free[i]
    return sums[:-1]


@kernel
def inverse_diagonal(graph: SumGraph, variance: Floats, own: Floats) -> Floats:
    """`own` is the variance of the free bottom series that are linked to each aggregate."""
    diagonal = own[: graph.n_aggregates].copy()
    add_parts(graph, diagonal)
    for a in range(len(diagonal)):
        diagonal[a] = 1.0 / (variance[a] + diagonal[a])
    return diagonal


@kernel
def multiply(
    graph: SumGraph,
    links: Links,
    variance: Floats,
    active: Floats,
    linked: Floats,
    vector: Floats,
    above: Floats,
    out: Floats,
) -> None:
    """Set `out` to A_F `vector`. It and the scratch array `above` have one slot to spare.

    The variances are those of `Equations`.
    """
    with_wholes(graph, vector, above)
    for a in range(len(out)):
        out[a] = 0.0
    if not len(active):  # a tree: no series joins two aggregates, so the bottom need not be visited
        for a in range(len(vector)):
            out[a] = linked[a] * above[a]
    else:
        runs, other = links.runs, links.other
        for r in range(len(runs)):
            shared, total = above[runs[r, 2]], 0.0
            i, end = np.uint64(runs[r, 0]), np.uint64(runs[r, 1])
            while i + _ONE < end:  # in pairs, since `total` waits on each addition
                one, two = other[i], other[i + _ONE]
                first = active[i] * (shared + above[one])
                second = active[i + _ONE] * (shared + above[two])
                out[one] += first
                out[two] += second
                total += first + second
                i += _ONE + _ONE
            if i < end:
                last = active[i] * (shared + above[other[i]])
                out[other[i]] += last
                total += last
            out[runs[r, 2]] += total
        start, into = graph.start[len(vector) :], graph.into
        for w in links.wide:
            if start[w + 1] - start[w] == 3:  # the usual number, and loops so short are slow
                edge = start[w]
                one, two, three = into[edge], into[edge + 1], into[edge + 2]
                moved = active[w] * (above[one] + above[two] + above[three])
                out[one] += moved
                out[two] += moved
                out[three] += moved
                continue
            pull = 0.0
            for e in range(start[w], start[w + 1]):
                pull += above[into[e]]
            for e in range(start[w], start[w + 1]):
                out[into[e]] += active[w] * pull
    add_parts(graph, out)
    for a in range(len(vector)):
        out[a] += variance[a] * vector[a]
