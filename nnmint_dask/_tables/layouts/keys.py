"""Reads a problem's hierarchy from its key columns.

An aggregate is the sum of the bottom series that agree with it on the keys that it sets. Each
level is matched against the smallest finer one, so the work grows with the number of rows, not
with rows times levels.
"""

from collections.abc import Sequence
from functools import lru_cache
from itertools import combinations

import numpy as np

from nnmint_dask._arrays import Flags, Hashes, Integers
from nnmint_dask._errors import SeriesFault, counted
from nnmint_dask._hierarchy.graph import graph_from_edges
from nnmint_dask._hierarchy.structure import Structure
from nnmint_dask._jit import kernel
from nnmint_dask._tables.identity.index import Index, look_up
from nnmint_dask._tables.identity.ranks import KeyRanks, patterns_of, project, sort_order
from nnmint_dask._tables.layouts.catalog import Catalog

MAX_LEVELS = 1_024  # every combination of ten crossed keys


class DuplicateRows(Exception):
    """Two rows name the same series."""


def catalog_from_keys(
    keys: KeyRanks, names: Sequence[str], hashes: Hashes, rows: Integers, childless: str
) -> Catalog:
    """Return the catalog of the problem in `rows`. A `SeriesFault` names rows of the table."""
    patterns = patterns_of(keys, rows)
    # Finest first, so that every aggregate comes after its parts.
    runs = patterns[np.flatnonzero(np.diff(patterns, prepend=-1))]
    levels = tuple(sorted(np.unique(runs).tolist(), key=lambda p: (-p.bit_count(), p)))
    if len(levels) > MAX_LEVELS:
        raise SeriesFault(
            f"The keys are set in {len(levels):,} different ways, and the limit is {MAX_LEVELS:,},",
            "Check that null means 'summed over', or give the structure with --hierarchy.",
        )
    ascending = np.argsort(levels).astype(np.int16)
    level = ascending[np.searchsorted(np.sort(levels), patterns)]
    is_bottom = patterns == (1 << len(names)) - 1
    if childless == "leaf" or not is_bottom.any():
        leaves = _most_specific(keys, hashes, rows, level, levels)
        is_bottom = leaves if childless == "leaf" else is_bottom

    order = sort_order(keys, rows, np.where(is_bottom, len(levels), level))
    rows, level = rows[order], level[order]
    index = Index.of(hashes.take(rows, axis=0))
    if len(index) < len(rows):
        raise DuplicateRows
    n_aggregates = len(rows) - int(is_bottom.sum())
    part, whole = _edges(keys, index.slots, index.keys, rows, level, np.array(levels), n_aggregates)
    graph = graph_from_edges(n_aggregates, len(rows), part, whole)
    structure = Structure(graph, level[:n_aggregates])
    if childless != "zero" and not structure.sizes.all():
        empty = rows[:n_aggregates][structure.sizes == 0]
        raise SeriesFault(
            f"{counted(len(empty), 'aggregate has', 'aggregates have')} nothing beneath",
            "Add the bottom series, or pass --childless leaf if the hierarchy is ragged, "
            "or --childless zero to give such rows 0.",
            empty,
        )
    return Catalog(structure, index, level, _level_names(levels, tuple(names)))


@lru_cache(maxsize=64)
def _level_names(levels: tuple[int, ...], names: tuple[str, ...]) -> tuple[str, ...]:
    """Name each level by its keys, less those that a finer key of it always comes with."""
    holders = [{p for p in levels if p >> k & 1} for k in range(len(names))]

    def name(pattern: int) -> str:
        used = [k for k in range(len(names)) if pattern >> k & 1]
        finest = [k for k in used if not any(holders[j] < holders[k] for j in used)]
        return " × ".join(names[k] for k in finest) or "total"

    return tuple(map(name, levels))


@kernel
def _edges(
    keys: KeyRanks,
    slots: Integers,
    series: Hashes,
    rows: Integers,
    level: Integers,
    patterns: Integers,
    n_aggregates: int,
) -> tuple[Integers, Integers]:
    """Link each aggregate to its parts.

    A level's frontier is a set of disjoint series that cover the bottom: its own aggregates, and
    whatever they leave of the frontier that they were summed from.
    """
    frontiers = [np.arange(n_aggregates, len(rows)).astype(np.uint32)]
    part, whole = np.empty(len(rows), np.uint32), np.empty(len(rows), np.uint32)
    n_edges, first = 0, 0
    for own in range(len(patterns)):
        pattern, last = patterns[own], first
        while last < n_aggregates and level[last] == own:
            last += 1
        source = frontiers[0]
        for finer in range(own):
            if patterns[finer] & pattern == pattern and len(frontiers[finer + 1]) < len(source):
                source = frontiers[finer + 1]
        if last == first:
            frontiers.append(source)
            continue
        if n_edges + len(source) > len(part):
            spare = np.empty(n_edges + len(source), np.uint32)
            part, whole = np.concatenate((part, spare)), np.concatenate((whole, spare))
        wanted = project(keys, rows[source], pattern)
        frontier = np.empty(len(source) + last - first, np.uint32)
        size, found = 0, -1
        for i in range(len(source)):
            found = look_up(slots, series, wanted[i, 0], wanted[i, 1], found)
            if first <= found < last:
                part[n_edges], whole[n_edges] = source[i], found
                n_edges += 1
            else:
                frontier[size] = source[i]
                size += 1
        for aggregate in range(first, last):
            frontier[size] = aggregate
            size += 1
        frontiers.append(frontier[:size].copy())
        first = last
    return part[:n_edges], whole[:n_edges]


def _most_specific(
    keys: KeyRanks, hashes: Hashes, rows: Integers, level: Integers, patterns: tuple[int, ...]
) -> Flags:
    """Return the rows with no row beneath them. Raise if two of them could overlap."""
    index = Index.of(hashes.take(rows, axis=0))
    if len(index) < len(rows):
        raise DuplicateRows
    members = [np.flatnonzero(level == k) for k in range(len(patterns))]
    is_leaf = np.ones(len(rows), bool)
    for fine, coarse in combinations(range(len(patterns)), 2):
        if patterns[fine] & patterns[coarse] == patterns[coarse] and is_leaf[members[coarse]].any():
            above = index.find(project(keys, rows[members[fine]], patterns[coarse]))
            is_leaf[above[above >= 0]] = False

    leaves = [(p, rows[m[is_leaf[m]]]) for p, m in zip(patterns, members, strict=True)]
    leaves = [(pattern, own) for pattern, own in leaves if len(own)]
    for (one, ones), (other, others) in combinations(leaves, 2):
        if one & other in (one, other):
            continue
        shared = Index()
        numbers = shared.add(project(keys, others, one & other))
        met = shared.find(project(keys, ones, one & other))
        for i in np.flatnonzero(met >= 0)[:1]:
            pair = [ones[i], others[np.argmax(numbers == met[i])]]
            if patterns[0].bit_count() < len(keys.ranks):
                what = "There is no bottom series, since no row sets every key, and sums overlap"
                raise SeriesFault(what, "Add the series beneath them.", pair)
            raise SeriesFault(
                "With --childless leaf, two bottom series would overlap",
                "Add the series beneath them, or pass --childless zero.",
                pair,
            )
    return is_leaf
