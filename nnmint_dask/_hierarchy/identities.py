"""The identities among aggregates: rows of a matrix Z with Z C = 0."""

from itertools import combinations
from typing import Any

import numpy as np

from nnmint_dask._arrays import Flags, Integers
from nnmint_dask._hierarchy.structure import Structure
from nnmint_dask._jit import kernel

_MAX_PAIRED_LEVELS = 12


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
    from scipy import sparse

    graph, n_aggregates = structure.graph, structure.n_aggregates
    n_edges = len(graph.part)
    wholes, (has_parts, holds_bottom) = graph.into[:n_edges], _kinds_of_parts(structure)

    shape = (n_aggregates, n_aggregates)
    parts = sparse.csr_array((np.ones(n_edges), (wholes, graph.part)), shape)
    blocks = [(sparse.eye_array(n_aggregates, format="csr") - parts)[has_parts & ~holds_bottom]]

    level = np.where(holds_bottom & ~has_parts, structure.level, -1).astype(np.int32)
    coverage = np.bincount(level + 1, structure.sizes)[1:]
    finest = np.argsort(-coverage, kind="stable")[:_MAX_PAIRED_LEVELS]
    for one, other in combinations(finest[coverage[finest] > 0], 2):
        component = _components(graph.start[n_aggregates:], graph.into, level, one, other)
        nodes = np.flatnonzero(component >= 0)
        names, rows = np.unique(component[nodes], return_inverse=True)
        signs = np.where(level[nodes] == one, 1.0, -1.0)
        blocks.append(sparse.csr_array((signs, (rows, nodes)), (len(names), n_aggregates)))
    return sparse.vstack(blocks, format="csr")


@kernel
def _root(leader: Integers, node: int) -> int:
    while leader[node] != node:
        leader[node] = leader[leader[node]]
        node = leader[node]
    return node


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
                leader[_root(leader, node)] = _root(leader, first)
        if balance != 0:
            leader[_root(leader, first)] = _root(leader, spoilt)
    component = np.full(spoilt, -1, np.int64)
    for node in range(spoilt):
        paired = level[node] == one or level[node] == other
        if paired and _root(leader, node) != _root(leader, spoilt):
            component[node] = _root(leader, node)
    return component
