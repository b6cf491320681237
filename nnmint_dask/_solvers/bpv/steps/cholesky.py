"""Factorises D + C V Cᵀ = L diag(pivots) Lᵀ for one matrix C of 0s and 1s, and many D and V.

The pattern of L is found once, and the product is never formed.
"""

from typing import NamedTuple

import numpy as np

from nnmint_dask._arrays import Floats, Integers
from nnmint_dask._hierarchy.graph import ancestors_of, group_by, keys_of
from nnmint_dask._hierarchy.structure import Structure
from nnmint_dask._jit import kernel
from nnmint_dask._solvers.bpv.steps.crossed import Correction

_RIDGE = 1e-14  # relative; conjugate gradients remove its effect
_MAX_WORK = 2e10  # of a direct step: some tens of seconds


class Pattern(NamedTuple):
    """Rows are named by their places in `order`. Each pair of arrays is as from `group_by`."""

    order: Integers  # in which the rows of C are eliminated
    members: tuple[Integers, Integers]  # C by row
    holders: tuple[Integers, Integers]  # C by column
    below: tuple[Integers, Integers]  # L by column, without its diagonal
    work: float  # the multiplications of one factorisation


def pattern_of(structure: Structure) -> Pattern | None:
    """Return that of the whole A_F, unless it is too large. Small aggregates go first."""
    bottom = np.arange(structure.n_aggregates, structure.n_series)
    order = np.argsort(structure.sizes, kind="stable")
    return find_pattern(ancestors_of(structure.graph, bottom), order, _MAX_WORK)


def find_pattern(
    holders: tuple[Integers, Integers], order: Integers, max_work: float
) -> Pattern | None:
    """Return None if a factorisation would take more than `max_work`. `holders` is C by column."""
    start, rows = holders
    work = 0.5 * float(np.square(np.diff(start), dtype=float).sum())
    place = np.empty(len(order), np.uint32)
    place[order] = np.arange(len(order))
    members = group_by(place[rows], keys_of(start), len(order))
    holders = group_by(members[1], keys_of(members[0]), len(start) - 1)  # now sorted
    ends = np.zeros(len(order), np.uint32)
    work += _fill(members, holders, ends, np.empty(0, np.uint32), max_work - work)
    if work > max_work:
        return None
    start = np.append(0, np.cumsum(ends, dtype=np.int64)).astype(np.uint32)
    below = np.empty(start[-1], np.uint32)
    _fill(members, holders, start[:-1].copy(), below, np.inf)
    return Pattern(order.astype(np.uint32), members, holders, (start, below), work)


@kernel
def _fill(
    members: tuple[Integers, Integers],
    holders: tuple[Integers, Integers],
    ends: Integers,
    below: Integers,
    max_work: float,
) -> float:
    """Append each entry of L to its column. With `below` empty, count them and return the work.

    A row's entries lie on the paths to it in the elimination tree, from its columns' first rows.
    """
    (start, columns), (first, rows), size = members, holders, len(ends)
    parent, seen, work = np.empty(size, np.int64), np.empty(size, np.int64), 0.0
    for j in range(size):
        seen[j], parent[j] = j, size
        for e in range(start[j], start[j + 1]):
            k = int(rows[first[columns[e]]])
            while seen[k] != j:
                if len(below):
                    below[ends[k]] = j
                ends[k] += 1
                work += ends[k]
                seen[k], parent[k] = j, min(parent[k], j)
                k = parent[k]
        if work > max_work:
            break
    return work


@kernel
def factorise(pattern: Pattern, variance: Floats, active: Floats) -> Correction:
    """Return the factors for D = `variance` and V = `active`, a column at a time."""
    order, (member_start, members), (holder_start, holders), (start, below), _ = pattern
    size = len(order)
    lower, pivots, column = np.zeros(len(below)), np.empty(size), np.zeros(size)
    # How far each column of C and of L has been used. Those of L wait in lists, by their next row.
    reached, used = holder_start.copy(), start.copy()
    waiting, following = np.empty(size, np.int64), np.empty(size, np.int64)
    one_each, ones = np.empty(size + 1, np.uint32), np.empty(size)
    for j in range(size):
        waiting[j], one_each[j], ones[j] = -1, j, 1.0
    one_each[size] = size
    for j in range(size):
        for i in members[member_start[j] : member_start[j + 1]]:
            for e in range(reached[i], holder_start[i + 1]):
                column[holders[e]] += active[i]
            reached[i] += 1
        least = variance[order[j]] + _RIDGE * column[j]
        column[j] += least
        k, own = waiting[j], lower[start[j] : start[j + 1]]
        while k >= 0:
            entries, after = lower[used[k] : start[k + 1]], following[k]
            share = entries[0] * pivots[k]
            if len(entries) == len(own) + 1:  # so it has the same rows, and this is vectorised
                column[j] -= share * entries[0]
                for row in range(len(own)):
                    own[row] -= share * entries[row + 1]
            else:
                for e in range(used[k], start[k + 1]):
                    column[below[e]] -= share * lower[e]
            used[k] += 1
            if used[k] < start[k + 1]:
                following[k], waiting[below[used[k]]] = waiting[below[used[k]]], k
            k = after
        pivots[j] = max(column[j], least)
        for e in range(start[j], start[j + 1]):
            lower[e], column[below[e]] = (lower[e] + column[below[e]]) / pivots[j], 0.0
        if start[j] < start[j + 1]:
            following[j], waiting[below[start[j]]] = waiting[below[start[j]]], j
    return Correction(one_each, order, ones, start, below, lower, pivots, order[:0])
