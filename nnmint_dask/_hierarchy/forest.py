"""Builds a structure from each node's parent."""

import numpy as np

from nnmint_dask._arrays import Integers
from nnmint_dask._hierarchy.graph import graph_from_edges
from nnmint_dask._hierarchy.structure import Structure
from nnmint_dask._jit import kernel


def structure_from_parents(parents: Integers, bottom: Integers) -> tuple[Structure, Integers]:
    """Return the structure and the node for each of its series. A root's parent is -1.

    The caller has ruled out cycles. Aggregates are put in order of depth, deepest first, and
    otherwise stay in the order given, so sweeps follow the memory order of a sorted input.
    """
    depth = _depths(parents.astype(np.int32, copy=False))
    is_aggregate = np.ones(len(parents), bool)
    is_aggregate[bottom] = False
    aggregates = np.flatnonzero(is_aggregate)
    aggregates = aggregates[np.argsort(-depth[aggregates], kind="stable")]
    nodes = np.concatenate([aggregates, bottom])
    position = np.empty(len(nodes), np.uint32)
    position[nodes] = np.arange(len(nodes), dtype=np.uint32)
    above = parents[nodes]
    part = np.flatnonzero(above >= 0)
    graph = graph_from_edges(len(aggregates), len(nodes), part, position[above[part]])
    return Structure(graph, depth[aggregates]), nodes


@kernel
def _depths(parents: Integers) -> Integers:
    depth = np.full(len(parents), -1, np.int32)
    for first in range(len(parents)):
        node, steps = first, 0
        while node >= 0 and depth[node] < 0:
            node = parents[node]
            steps += 1
        known = depth[node] if node >= 0 else -1
        node = first
        for below in range(steps, 0, -1):
            depth[node] = known + below
            node = parents[node]
    return depth
