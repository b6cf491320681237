"""The tree along which a hierarchy is rounded. It depends on the structure alone.

A tree is its own chain. Otherwise the aggregates are nested into one, the coarsest levels first.
An aggregate that does not fit is *crossing*: it is the sum of several nodes. Where these would be
siblings they are put under a new node, such as a store's share of a category. So no two siblings
lie in the same crossing aggregate, and each one's cost of rounding up is independent of the others.
"""

import threading
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from nnmint_dask._arrays import Integers
from nnmint_dask._hierarchy.graph import Parts, group_by, list_members, parts_of
from nnmint_dask._hierarchy.structure import Structure
from nnmint_dask._jit import kernel


class Chain(NamedTuple):
    """Nodes are numbered so that siblings, a *family*, are adjacent and follow their parent.

    Family 0 holds the roots. A *wave* is the families whose parents have the same height.
    """

    series: Integers  # of each node; the number of series for a node that is none
    head: Integers  # the parent of each family but the first
    family_start: Integers  # in nodes
    wave_start: Integers  # in families
    crossing_start: Integers  # node i is a term of `crossing[crossing_start[i]:...[i + 1]]`
    crossing: Integers
    widest: int  # the size of the largest family


_chains: WeakKeyDictionary[Structure, Chain] = WeakKeyDictionary()
_building = threading.Lock()


def chain_of(structure: Structure) -> Chain:
    """Return the structure's chain, which is kept for as long as the structure is."""
    with _building:
        if structure not in _chains:
            _chains[structure] = _build(structure)
        return _chains[structure]


def _build(structure: Structure) -> Chain:
    """Until they are sorted, nodes are the series, the top above all roots, and then new nodes."""
    top = structure.n_series
    parents: Integers
    terms: Integers
    crossing: Integers
    if structure.is_tree:
        is_root = structure.parents == structure.n_aggregates
        parents = np.append(np.where(is_root, top, structure.parents), -1).astype(np.int32)
        terms = crossing = np.empty(0, np.uint32)
    else:
        sizes, level = structure.sizes, structure.level
        mean_sizes = np.bincount(level, sizes)[level] / np.bincount(level)[level]
        order = np.lexsort((level, -mean_sizes))
        parents, terms, crossing = _nest(parts_of(structure.graph), order, top)
    heights = _heights(parents)
    heads = np.flatnonzero(heights)
    heads = heads[np.argsort(-heights[heads], kind="stable")]
    family = np.zeros(len(parents), np.uint32)
    family[heads] = np.arange(len(heads))
    nodes = np.flatnonzero(parents >= 0).astype(np.uint32)
    family_start, ordered = group_by(family[parents[nodes]], nodes, len(heads))
    place = np.zeros(len(parents), np.uint32)
    place[ordered] = np.arange(len(nodes), dtype=np.uint32)
    wave_start = np.flatnonzero(np.diff(heights[heads], prepend=0, append=0))
    crossings = group_by(place[terms], crossing, len(nodes))
    series, widest = np.minimum(ordered, top), int(np.diff(family_start).max())
    return Chain(series, place[heads], family_start, wave_start, *crossings, widest)


@kernel
def _nest(parts: Parts, order: Integers, top: int) -> tuple[Integers, Integers, Integers]:
    """Return each node's parent or -1, and the crossing aggregates as pairs of term and sum."""
    n_aggregates = len(order)
    n_bottom = top - n_aggregates
    most = top + 1 + n_bottom  # each new node has at least two children
    parents = np.full(most, -1, np.int32)
    parents[n_aggregates:top] = top
    # By node: its children, how many of them lie in the aggregate at hand, and their new parent.
    children, inside, gathered = np.zeros((3, most), np.int32)
    children[top] = most  # so that it never lies in an aggregate
    found = np.empty(top, np.uint32)
    pairs = np.empty((n_bottom, 2), np.uint32)
    n_nodes, n_pairs = top + 1, 0
    for aggregate in order:
        count = list_members(parts, aggregate, found)
        count = _largest_nodes(parents, children, inside, found, count)
        if count and inside[parents[found[0]]] == count:
            gathered[parents[found[0]]] = aggregate + 1
        elif n_pairs + count > len(pairs):
            pairs = np.concatenate((pairs, pairs))
        for k in range(count):
            node = found[k]
            above = parents[node]
            siblings = inside[above]
            if siblings > 1 and not gathered[above]:
                n_nodes += 1
                gathered[above] = n_nodes
            term = gathered[above] - 1 if gathered[above] else np.int64(node)
            if term != node:
                parents[node] = term
                if children[term] == 0:
                    parents[term], children[term] = above, siblings
                    children[above] -= siblings - 1
                else:
                    term = aggregate
            if term != aggregate:
                pairs[n_pairs, 0], pairs[n_pairs, 1] = term, aggregate
                n_pairs += 1
            inside[above] -= 1
            if siblings == 1:
                gathered[above] = 0
    for k in range(n_pairs):  # an only child has no choice: that is made above it
        while children[parents[pairs[k, 0]]] == 1:
            pairs[k, 0] = parents[pairs[k, 0]]
    return parents[:n_nodes], pairs[:n_pairs, 0].copy(), pairs[:n_pairs, 1].copy()


@kernel
def _largest_nodes(
    parents: Integers, children: Integers, inside: Integers, found: Integers, count: int
) -> int:
    """Replace the bottom series in `found` by the fewest nodes that sum them; return how many.

    `inside` is left with the number of these among each node's children.
    """
    for k in range(count):
        above = parents[found[k]]
        inside[above] += 1
        while inside[above] == children[above]:
            found[k] = above
            above = parents[above]
            inside[above] += 1
    kept = 0
    for k in range(count):
        above = parents[found[k]]
        if 0 < inside[above] < children[above]:
            found[kept] = found[k]
            kept += 1
        else:
            inside[above] = 0
    for k in range(kept):
        inside[found[k]] = 0
    return kept


@kernel
def _heights(parents: Integers) -> Integers:
    heights, waiting = np.zeros((2, len(parents)), np.int32)
    for above in parents:
        if above >= 0:
            waiting[above] += 1
    for first in range(len(parents)):
        node = first
        while waiting[node] == 0 and parents[node] >= 0:
            waiting[node] = -1
            above = parents[node]
            heights[above] = max(heights[above], heights[node] + 1)
            waiting[above] -= 1
            node = above
    return heights
