"""The identities among aggregates: rows of a matrix Z with Z C = 0."""

from itertools import combinations
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from nnmint_dask._arrays import Flags, Integers
from nnmint_dask._hierarchy.graph import group_by, root_of
from nnmint_dask._hierarchy.structure import Structure
from nnmint_dask._jit import kernel

_MAX_PAIRED_LEVELS = 12
_TRIED = 16  # bottom series of an aggregate, to find whether it is parallel to another

_found: WeakKeyDictionary[Structure, Any] = WeakKeyDictionary()


def _kinds_of_parts(structure: Structure) -> tuple[Flags, Flags]:
    """Return which aggregates have aggregates among their parts, and which have bottom series."""
    wholes, holders = np.split(structure.graph.into, [len(structure.graph.part)])
    size = structure.n_aggregates
    return np.bincount(wholes, minlength=size) > 0, np.bincount(holders, minlength=size) > 0


def coarse_aggregates(structure: Structure) -> Integers:
    """Return the sums of other aggregates. The first rows of Z say so, in this order."""
    has_parts, holds_bottom = _kinds_of_parts(structure)
    return np.flatnonzero(has_parts & ~holds_bottom)


def identities(structure: Structure) -> Any:
    """Return Z as a SciPy array. Its rows may be dependent, and some identities may be missed."""
    if structure not in _found:  # problems with weights of their own share it
        _found[structure] = _identities(structure)
    return _found[structure].copy()


def _identities(structure: Structure) -> Any:
    from scipy import sparse

    graph, n_aggregates = structure.graph, structure.n_aggregates
    n_edges = len(graph.part)
    wholes, (has_parts, holds_bottom) = graph.into[:n_edges], _kinds_of_parts(structure)

    shape = (n_aggregates, n_aggregates)
    parts = sparse.csr_array((np.ones(n_edges), (wholes, graph.part)), shape)
    sums = (sparse.eye_array(n_aggregates, format="csr") - parts)[has_parts & ~holds_bottom]

    is_finest = holds_bottom & ~has_parts
    pairs = _between_levels(structure, np.where(is_finest, structure.level, -1))
    # The search for directions costs the cube of a series' links, and a tangle has no directions.
    if 2 < np.diff(graph.start[n_aggregates:]).max(initial=0) <= _MAX_PAIRED_LEVELS:
        others = _between_levels(structure, np.where(is_finest, _directions(structure), -1))
        pairs = max(pairs, others, key=lambda blocks: sum(block.shape[0] for block in blocks))
    return sparse.vstack([sums, *pairs], format="csr")


def _between_levels(structure: Structure, level: Integers) -> list[Any]:
    """Return the rows of Z for each pair of finest levels. Other aggregates have the level -1."""
    from scipy import sparse

    graph, n_aggregates, level = structure.graph, structure.n_aggregates, level.astype(np.int32)
    coverage, blocks = np.bincount(level + 1, structure.sizes)[1:], []
    finest = np.argsort(-coverage, kind="stable")[:_MAX_PAIRED_LEVELS]
    for one, other in combinations(finest[coverage[finest] > 0], 2):
        component = _components(graph.start[n_aggregates:], graph.into, level, one, other)
        nodes = np.flatnonzero(component >= 0)
        names, rows = np.unique(component[nodes], return_inverse=True)
        signs = np.where(level[nodes] == one, 1.0, -1.0)
        blocks.append(sparse.csr_array((signs, (rows, nodes)), (len(names), n_aggregates)))
    return blocks


def _directions(structure: Structure) -> Integers:
    """Return levels in which the finest aggregates all sum over the same dimension.

    With three dimensions, the levels that a search finds in a plain matrix may mix them, and two
    such levels have few identities between them.
    """
    graph, n_aggregates = structure.graph, structure.n_aggregates
    start, holders = graph.start[n_aggregates:], graph.into[len(graph.part) :]
    series = np.repeat(np.arange(structure.n_bottom, dtype=np.uint32), np.diff(start))
    members = group_by(holders, series, n_aggregates)
    family = _parallel(start, graph.into, *members)
    order = np.lexsort((family, -np.bincount(family, structure.sizes)[family]))
    return _disjoint(family, order, *members, structure.n_bottom)


@kernel
def _parallel(start: Integers, into: Integers, first: Integers, members: Integers) -> Integers:
    """Label the families of parallel aggregates: those that do not meet, but both cross two others.

    Aggregate a holds `members[first[a]:first[a + 1]]`. Each is compared with only a few others.
    """
    size = len(first) - 1
    leader, crosses = np.arange(size), np.full(size, -1)
    for a in range(size):
        own = members[first[a] : first[a + 1]]
        for i in own:
            for crossing in into[start[i] : start[i + 1]]:
                crosses[crossing] = a
        for i in own[:3]:
            for bridge in into[start[i] : start[i + 1]]:
                across = members[first[bridge] + a % (first[bridge + 1] - first[bridge])]
                for other in into[start[across] : start[across + 1]]:
                    if crosses[other] == a:
                        continue
                    for j in members[first[other] : first[other + 1]][:_TRIED]:
                        for second in into[start[j] : start[j + 1]]:
                            if second != bridge and crosses[second] == a:
                                leader[root_of(leader, int(other))] = root_of(leader, a)
    for a in range(size):
        leader[a] = root_of(leader, a)
    return leader


@kernel
def _disjoint(
    family: Integers, order: Integers, first: Integers, members: Integers, n_bottom: int
) -> Integers:
    """Give each family in turn the first level that none of its bottom series has yet."""
    level, taken, begin = np.empty(len(order), np.int32), np.zeros(n_bottom, np.int64), 0
    for end in range(1, len(order) + 1):
        if end < len(order) and family[order[end]] == family[order[begin]]:
            continue
        used, chosen = 0, 0
        for a in order[begin:end]:
            for i in members[first[a] : first[a + 1]]:
                used |= taken[i]
        while chosen < _MAX_PAIRED_LEVELS and used >> chosen & 1:
            chosen += 1
        for a in order[begin:end]:
            level[a] = chosen
            for i in members[first[a] : first[a + 1]]:
                taken[i] |= 1 << chosen
        begin = end
    return level


@kernel
def _components(start: Integers, into: Integers, level: Integers, one: int, other: int) -> Integers:
    """Label the aggregates of two levels by the sets of bottom series that both split exactly.

    Aggregates of other levels, and those in a component that one level only partly covers, get -1.
    """
    spoilt = len(level)  # one more node, joined to every component that gives no identity
    leader = np.arange(spoilt + 1)
    for i in range(len(start) - 1):
        balance, first = 0, -1
        for e in range(start[i], start[i + 1]):
            node = int(into[e])
            if level[node] == one or level[node] == other:
                balance += 1 if level[node] == one else -1
                first = node if first < 0 else first
                leader[root_of(leader, node)] = root_of(leader, first)
        if balance != 0:
            leader[root_of(leader, first)] = root_of(leader, spoilt)
    component = np.full(spoilt, -1, np.int64)
    for node in range(spoilt):
        paired = level[node] == one or level[node] == other
        if paired and root_of(leader, node) != root_of(leader, spoilt):
            component[node] = root_of(leader, node)
    return component
