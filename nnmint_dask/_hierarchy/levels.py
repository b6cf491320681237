"""Finds the levels that keys would show, in a hierarchy that was given without keys."""

from typing import Any

import numpy as np

from nnmint_dask._arrays import Integers
from nnmint_dask._hierarchy.decomposition import CoverSearch, cover, incidence_of
from nnmint_dask._hierarchy.graph import SumGraph
from nnmint_dask._jit import kernel

_MAX_LEVELS = 256  # each costs a pass over the matrix; the aggregates that are left share one more


@kernel
def depths(graph: SumGraph) -> Integers:
    """Return the number of aggregates above each aggregate of a tree."""
    depth = np.zeros(graph.n_aggregates, np.int32)
    for e in range(len(graph.part) - 1, -1, -1):
        depth[graph.part[e]] = max(depth[graph.part[e]], depth[graph.into[e]] + 1)
    return depth


def disjoint_levels(aggregation: Any) -> Integers:
    """Return the level of each row of C, coarsest first. The rows of a level share nothing.

    Of rows that sum the same series, the first is the higher.
    """
    from scipy import sparse

    sizes, n_bottom = np.diff(aggregation.indptr), aggregation.shape[1]
    # Most matrices list one whole level after another, which leaves nothing to guess.
    level = ((np.cumsum(sizes) - sizes) // n_bottom).astype(np.int32)
    by_level = sparse.csr_array((np.ones(len(level)), (level, np.arange(len(level)))))
    if (by_level @ aggregation).nnz == (level[-1] + 1) * n_bottom == aggregation.nnz:
        return np.argsort(np.argsort(np.bincount(level), kind="stable")).astype(np.int32)[level]
    return _searched_levels(aggregation, sizes)


def _searched_levels(aggregation: Any, sizes: Integers) -> Integers:
    """Cover the bottom again and again, with rows that lie within the same few earlier levels.

    Size alone would mix levels, since a large store outgrows a small region.
    """
    (n_rows, n_bottom), n_entries = aggregation.shape, aggregation.nnz
    scratch = CoverSearch(
        np.empty(n_bottom, np.int32),
        np.empty(n_entries, np.uint32),
        np.empty(n_entries, np.int64),
        np.empty(n_rows, np.uint32),
    )
    level, left, count = np.full(n_rows, -1, np.int32), np.flatnonzero(sizes), 0
    n_above, above = np.zeros((2, n_rows), np.int64)  # the levels it lies in, and a bit for each
    while len(left) and count < _MAX_LEVELS:
        left = left[np.lexsort([-left, sizes[left], -above[left], -n_above[left]])]  # best last
        wanted = above[left[-1]]
        left = left[np.argsort(above[left] & wanted == wanted, kind="stable")]
        rows = incidence_of(aggregation[left])
        n_chosen, _ = cover(rows, rows.members[::-1].copy(), np.ones(len(left), bool), scratch)
        chosen, starts = left[scratch.chosen[:n_chosen]], rows.row_start[:-1].astype(int)
        holders = ((chosen + 1) @ aggregation[chosen])[rows.members]  # 0 where none was chosen
        least, most = np.minimum.reduceat(holders, starts), np.maximum.reduceat(holders, starts)
        within = left[(least > 0) & (least == most)]
        n_above[within] += 1
        above[within] |= 1 << count % 63
        level[chosen], count = count, count + 1
        left = left[level[left] < 0]
    level[level < 0] = count
    return level
