"""Which series lie within which. The graph of sums has only the links that summing needs."""

import numpy as np

from nnmint_dask._arrays import Integers
from nnmint_dask._hierarchy.graph import SumGraph, list_ancestors
from nnmint_dask._hierarchy.structure import Structure
from nnmint_dask._jit import kernel


def series_depths(structure: Structure) -> Integers:
    """Return the length of the longest chain of aggregates above each series.

    Of crossed aggregates that sum the same series, the first is the higher.
    """
    first = structure.n_aggregates
    if structure.is_tree:
        return _tree_depths(structure.parents, first)
    summing = structure.aggregation_matrix().tocsr()
    shared, sizes = (summing @ summing.T).tocoo(), structure.sizes
    inner, outer = shared.row, shared.col
    is_within = (shared.data == sizes[inner]) & ((sizes[outer] > sizes[inner]) | (outer < inner))
    inner, outer = inner[is_within], outer[is_within]
    order = np.lexsort([inner, -sizes[inner]])
    depth = np.zeros(structure.n_series, np.int64)
    _deepen(depth, inner[order].astype(np.int64), outer[order].astype(np.int64))
    entries = summing.tocoo()
    _deepen(depth, first + entries.col.astype(np.int64), entries.row.astype(np.int64))
    return depth


@kernel
def _tree_depths(parents: Integers, first: int) -> Integers:
    depth = np.zeros(len(parents), np.int64)
    for step in range(len(parents)):
        i = first - 1 - step if step < first else step
        if parents[i] < first:
            depth[i] = depth[parents[i]] + 1
    return depth


@kernel
def _deepen(depth: Integers, inner: Integers, outer: Integers) -> None:
    for k in range(len(inner)):
        depth[inner[k]] = max(depth[inner[k]], depth[outer[k]] + 1)


@kernel
def key_parents(graph: SumGraph, patterns: Integers) -> Integers:
    """Return each series' parent (-1 for none), or nothing if the keys are crossed.

    `patterns` are the keys that each series sets, as bits. Aggregates with more keys come first.
    """
    parents, found = np.full(len(patterns), -1), np.empty(graph.n_aggregates, np.int64)
    for bottom in range(graph.n_aggregates, len(patterns)):
        count, series = list_ancestors(graph, bottom, found), bottom
        for done in range(count):  # a selection sort, of a handful
            least = done + found[done:count].argmin()
            parent, found[least] = found[least], found[done]
            if patterns[parent] & ~patterns[series]:
                return np.empty(0, np.int64)
            parents[series], series = parent, parent
    return parents
