"""The summing matrix S = [C; I] as a graph: products with C, and who lies within whom.

Series are numbered aggregates first, each after its own parts, then the bottom series. An
aggregate is the sum of disjoint parts, which are finer aggregates where possible. So a product
touches the bottom series once per finest level, not once per level.
"""

from typing import NamedTuple

import numpy as np

from nnmint_dask._arrays import Floats, Integers
from nnmint_dask._jit import kernel


class SumGraph(NamedTuple):
    """Series i is a part of the aggregates `into[start[i]:start[i + 1]]`.

    Indices are unsigned, which spares numba its test for negative ones.
    """

    n_aggregates: int
    start: Integers
    into: Integers
    part: Integers  # the series behind each of the entries of `into` that belong to aggregates


def graph_from_edges(n_aggregates: int, n_series: int, part: Integers, whole: Integers) -> SumGraph:
    part, whole = part.astype(np.uint32, copy=False), whole.astype(np.uint32, copy=False)
    start, into = group_by(part, whole, n_series)
    return SumGraph(int(n_aggregates), start, into, keys_of(start[: n_aggregates + 1]))


@kernel
def group_by(keys: Integers, values: Integers, n_keys: int) -> tuple[Integers, Integers]:
    """Counting sort: key k's values are `grouped[start[k]:start[k + 1]]`, in their given order."""
    start = np.zeros(n_keys + 2, np.uint32)
    for key in keys:
        start[key + 2] += 1
    for k in range(n_keys):
        start[k + 2] += start[k + 1]
    grouped = np.empty(len(keys), np.uint32)
    for i in range(len(keys)):
        slot = keys[i] + 1
        grouped[start[slot]] = values[i]
        start[slot] += 1
    return start[: n_keys + 1], grouped


def keys_of(start: Integers) -> Integers:
    """Return the key of each value that `group_by` has grouped."""
    return np.repeat(np.arange(len(start) - 1, dtype=np.uint32), np.diff(start))


@kernel
def add_parts(graph: SumGraph, sums: Floats) -> None:
    """Complete `sums`, which so far hold only each aggregate's own bottom series."""
    into, part = graph.into, graph.part
    for e in range(len(part)):
        sums[into[e]] += sums[part[e]]


@kernel
def add_wholes(graph: SumGraph, values: Floats) -> None:
    """Add to each aggregate's value those of all the aggregates that it is summed into."""
    into, part = graph.into[: len(graph.part)][::-1], graph.part[::-1]
    for e in range(len(part)):
        values[part[e]] += values[into[e]]


@kernel
def sum_linked(graph: SumGraph, bottom: Floats) -> Floats:
    """Return, for each aggregate, the sum of the bottom series that are its own parts."""
    start, into = graph.start[graph.n_aggregates :], graph.into
    sums = np.zeros(graph.n_aggregates)
    for i in range(len(bottom)):
        for e in range(start[i], start[i + 1]):
            sums[into[e]] += bottom[i]
    return sums


@kernel
def sum_up(graph: SumGraph, bottom: Floats) -> Floats:
    """Return C b."""
    sums = sum_linked(graph, bottom)
    add_parts(graph, sums)
    return sums


@kernel
def spread_down(graph: SumGraph, values: Floats) -> Floats:
    """Return Cᵀu."""
    start, into = graph.start[graph.n_aggregates :], graph.into
    above = values.copy()
    add_wholes(graph, above)
    spread = np.empty(len(start) - 1)
    for i in range(len(spread)):
        total = 0.0
        for e in range(start[i], start[i + 1]):
            total += above[into[e]]
        spread[i] = total
    return spread


@kernel
def least_overlapping(graph: SumGraph, values: Floats) -> Floats:
    """Return, for each series, the least value of an aggregate that shares a bottom series.

    `values` may go on to the bottom series, for what aggregates outside this graph give them.
    """
    n_aggregates, start, into = graph.n_aggregates, graph.start, graph.into
    above, least = values[:n_aggregates].copy(), np.full(len(start) - 1, np.inf)
    for i in range(n_aggregates, len(values)):
        least[i] = values[i]
    for e in range(len(graph.part) - 1, -1, -1):
        above[graph.part[e]] = min(above[graph.part[e]], above[into[e]])
    for i in range(n_aggregates, len(least)):
        for e in range(start[i], start[i + 1]):
            least[i] = min(least[i], above[into[e]])
        for e in range(start[i], start[i + 1]):
            least[into[e]] = min(least[into[e]], least[i])
    for e in range(len(graph.part)):
        least[into[e]] = min(least[into[e]], least[graph.part[e]])
    return least


@kernel
def list_ancestors(graph: SumGraph, series: int, found: Integers) -> int:
    """Write the aggregates that contain `series` into `found`, and return their number.

    Parts are disjoint, so only one path leads to each.
    """
    count, visited = 0, 0
    while True:
        for e in range(graph.start[series], graph.start[series + 1]):
            found[count] = graph.into[e]
            count += 1
        if visited == count:
            return count
        series = int(found[visited])
        visited += 1


def ancestors_of(graph: SumGraph, series: Integers) -> tuple[Integers, Integers]:
    """Return the aggregates that contain each of these series, as `group_by` would."""
    owners, found = [np.arange(len(series), dtype=np.uint32)], [series.astype(np.uint32)]
    while len(found[-1]):
        ends = graph.start[found[-1] + 1].astype(np.int64)
        counts = ends - graph.start[found[-1]]
        owners.append(np.repeat(owners[-1], counts))
        edges = np.repeat(ends - np.cumsum(counts), counts) + np.arange(len(owners[-1]))
        found.append(graph.into[edges])
    own = slice(len(series), None)
    return group_by(np.concatenate(owners)[own], np.concatenate(found)[own], len(series))


@kernel
def root_of(leader: Integers, node: int) -> int:
    """Return the node that stands for this one's set, where each has a `leader` within it."""
    while leader[node] != node:
        leader[node] = leader[leader[node]]
        node = leader[node]
    return node


def tree_parents(graph: SumGraph) -> Integers:
    """Return each series' parent (`n_aggregates` for a root), or nothing if this is no forest."""
    counts = np.diff(graph.start)
    if counts.max(initial=0) > 1:
        return np.empty(0, np.uint32)
    parents = np.full(len(counts), graph.n_aggregates, np.uint32)
    parents[counts == 1] = graph.into
    return parents


class Parts(NamedTuple):
    """The graph read downwards: aggregate a is the sum of `series[start[a]:start[a + 1]]`."""

    start: Integers
    series: Integers
    waiting: Integers  # scratch


def parts_of(graph: SumGraph) -> Parts:
    start, series = group_by(graph.into, keys_of(graph.start), graph.n_aggregates)
    return Parts(start, series, np.empty(graph.n_aggregates, np.uint32))


@kernel
def list_members(parts: Parts, aggregate: int, found: Integers) -> int:
    """Write the aggregate's bottom series into `found`, and return their number."""
    start, series, waiting = parts
    waiting[0], n_waiting, count = aggregate, 1, 0
    while n_waiting:
        n_waiting -= 1
        whole = waiting[n_waiting]
        for e in range(start[whole], start[whole + 1]):
            if series[e] < len(waiting):
                waiting[n_waiting] = series[e]
                n_waiting += 1
            else:
                found[count] = series[e]
                count += 1
    return count
