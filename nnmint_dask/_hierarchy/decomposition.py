"""Finds the levels that keys would show, in a hierarchy that was given without keys.

In a matrix that is no tree, each aggregate is split into finer ones: an exact cover problem. The
search never backtracks: it always settles the bottom series that has lost the most candidates,
which is exact for two crossed hierarchies and nearly always for more. Where it fails, the aggregate
is summed from the bottom: slower, but as right.
"""

from typing import Any, NamedTuple

import numpy as np

from nnmint_dask._arrays import Flags, Integers
from nnmint_dask._hierarchy.graph import SumGraph, group_by, keys_of
from nnmint_dask._jit import kernel

_PRIORITIES = 64
_MAX_FINEST_LEVELS = 32


class Incidence(NamedTuple):
    """C by row and by column. Each column's list is in the order of the rows."""

    row_start: Integers
    members: Integers
    column_start: Integers
    holders: Integers


def incidence_of(aggregation: Any) -> Incidence:
    """Return C by row and by column, from a CSR array."""
    members, row_start = unsigned(aggregation.indices), aggregation.indptr.astype(np.uint32)
    by_column = group_by(members, keys_of(row_start), aggregation.shape[1])
    return Incidence(row_start, members, *by_column)


def unsigned(indices: Integers) -> Integers:
    return np.ascontiguousarray(indices, np.int32).view(np.uint32)


class CoverSearch(NamedTuple):
    lost: Integers  # per bottom series: its candidates ruled out, or -1 once it is settled
    queued: Integers
    link: Integers
    chosen: Integers


@kernel
def cover(c: Incidence, targets: Integers, live: Flags, scratch: CoverSearch) -> tuple[int, int]:
    """Choose disjoint `live` rows that cover `targets`, later ones first, and clear `live`.

    Returns the number of rows in `scratch.chosen`, and of targets left uncovered.
    """
    lost, queued, link, chosen = scratch
    head = np.full(_PRIORITIES, -1, np.int64)
    for i in targets:
        lost[i] = 0
    n_chosen, n_left, n_queued, priority, cursor = 0, 0, 0, 0, 0
    while cursor < len(targets):
        if priority == 0:
            i = targets[cursor]
            cursor += 1
        elif head[priority] < 0:
            priority -= 1
            continue
        else:
            i = queued[head[priority]]
            head[priority] = link[head[priority]]
        if lost[i] < 0:
            continue
        largest = -1
        for e in range(c.column_start[i], c.column_start[i + 1]):
            if live[c.holders[e]]:
                largest = int(c.holders[e])
        if largest < 0:
            lost[i] = -1
            n_left += 1
            continue
        chosen[n_chosen] = largest
        n_chosen += 1
        live[largest] = False
        first, last = c.row_start[largest], c.row_start[largest + 1]
        for k in range(first, last):
            lost[c.members[k]] = -1
        for k in range(first, last):
            j = c.members[k]
            for e in range(c.column_start[j], c.column_start[j + 1]):
                rival = c.holders[e]
                if not live[rival]:
                    continue
                live[rival] = False
                for r in range(c.row_start[rival], c.row_start[rival + 1]):
                    other = c.members[r]
                    if lost[other] >= 0:
                        lost[other] += 1
                        rank = min(lost[other], _PRIORITIES - 1)
                        queued[n_queued], link[n_queued] = other, head[rank]
                        head[rank] = n_queued
                        n_queued += 1
                        priority = max(priority, rank)
    return n_chosen, n_left


@kernel
def _list_subsets(c: Incidence, row: int, shared: Integers, subsets: Integers) -> int:
    """Write the earlier rows that lie within `row` into `subsets`. `shared` is left all zero."""
    n_met = 0
    for k in range(c.row_start[row], c.row_start[row + 1]):
        i = c.members[k]
        e = c.column_start[i]
        while c.holders[e] < row:
            other = c.holders[e]
            if shared[other] == 0:
                subsets[n_met] = other
                n_met += 1
            shared[other] += 1
            e += np.uint32(1)
    n_subsets = 0
    for k in range(n_met):
        other = subsets[k]
        if shared[other] == c.row_start[other + 1] - c.row_start[other]:
            subsets[n_subsets] = other
            n_subsets += 1
        shared[other] = 0
    return n_subsets


@kernel
def find_parts(c: Incidence) -> tuple[Integers, Integers, Integers]:
    """Return the graph's edges as (part, whole), and each level. Rows are in order of size."""
    n_rows, n_columns, n_entries = len(c.row_start) - 1, len(c.column_start) - 1, len(c.members)
    scratch = CoverSearch(
        np.empty(n_columns, np.int32),
        np.empty(n_entries, np.uint32),
        np.empty(n_entries, np.int64),
        np.empty(n_rows, np.uint32),
    )
    part, whole = np.empty(n_entries, np.uint32), np.empty(n_entries, np.uint32)
    shared, subsets = np.zeros(n_rows, np.uint32), np.empty(n_rows, np.uint32)
    live, finest = np.zeros(n_rows, np.bool_), np.zeros(n_rows, np.bool_)
    n_edges = 0
    for row in range(n_rows):
        targets = c.members[c.row_start[row] : c.row_start[row + 1]]
        n_subsets = _list_subsets(c, row, shared, subsets)
        n_chosen, n_left = 0, 1
        for attempt in range(2 if n_subsets else 0):
            for k in range(n_subsets):
                live[subsets[k]] = attempt == 0 or finest[subsets[k]]
            n_chosen, n_left = cover(c, targets, live, scratch)
            if n_left == 0:
                break
        finest[row] = n_left > 0
        for k in range(len(targets) if finest[row] else n_chosen):
            part[n_edges] = n_rows + targets[k] if finest[row] else scratch.chosen[k]
            whole[n_edges] = row
            n_edges += 1
    level = _finest_levels(c, finest, scratch)
    for e in range(n_edges):
        if part[e] < n_rows:
            level[whole[e]] = max(level[whole[e]], level[part[e]] + _MAX_FINEST_LEVELS + 1)
    return part[:n_edges], whole[:n_edges], level


@kernel
def _finest_levels(c: Incidence, finest: Flags, scratch: CoverSearch) -> Integers:
    """Peel the finest rows into levels of disjoint rows. Any that remain share a last level."""
    level = np.full(len(finest), _MAX_FINEST_LEVELS, np.int32)
    everything = np.empty(len(c.column_start) - 1, np.uint32)
    for i in range(len(everything)):
        everything[i] = i
    for peeled in range(_MAX_FINEST_LEVELS):
        n_chosen, _ = cover(c, everything, finest.copy(), scratch)
        if n_chosen == 0:
            break
        for k in range(n_chosen):
            level[scratch.chosen[k]] = peeled
            finest[scratch.chosen[k]] = False
    return level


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
