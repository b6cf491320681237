"""Sorts the aggregates of a hierarchy of ids into the levels that results are shown by."""

import numpy as np

from nnmint_dask._arrays import Integers
from nnmint_dask._hierarchy.decomposition import CoverSearch, cover
from nnmint_dask._hierarchy.graph import SumGraph
from nnmint_dask._hierarchy.matrix import incidence_of
from nnmint_dask._hierarchy.structure import Structure
from nnmint_dask._jit import kernel


@kernel
def depths(graph: SumGraph) -> Integers:
    """Return the number of aggregates above each aggregate of a tree."""
    depth = np.zeros(graph.n_aggregates, np.int32)
    for e in range(len(graph.part) - 1, -1, -1):
        depth[graph.part[e]] = max(depth[graph.part[e]], depth[graph.into[e]] + 1)
    return depth


def disjoint_levels(structure: Structure) -> Integers:
    """Return each aggregate's level, coarsest first. The aggregates of a level share nothing.

    Each level takes the largest aggregates that are left, and covers as much as it can.
    """
    by_size = np.argsort(structure.sizes, kind="stable")
    incidence = incidence_of(structure.aggregation_matrix()[by_size])
    n_rows, n_entries = len(by_size), len(incidence.members)
    scratch = CoverSearch(
        np.empty(structure.n_bottom, np.int32),
        np.empty(n_entries, np.uint32),
        np.empty(n_entries, np.int64),
        np.empty(n_rows, np.uint32),
    )
    everything = np.arange(structure.n_bottom, dtype=np.uint32)
    level, is_left, count = np.empty(n_rows, np.int32), np.ones(n_rows, bool), 0
    while n_chosen := cover(incidence, everything, is_left.copy(), scratch)[0]:
        chosen = scratch.chosen[:n_chosen]
        level[by_size[chosen]], is_left[chosen] = count, False
        count += 1
    level[by_size[is_left]] = count  # aggregates of nothing
    return level
