"""The layout in which key columns name a series, and are null where it sums over them.

An aggregate is the sum of the bottom series that agree with it on the keys that it sets. Each
level is matched against the smallest finer one, so the work grows with the number of rows, not
with rows times levels.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property, lru_cache
from itertools import combinations

import numpy as np
import pyarrow as pa

from nnmint_dask._arrays import Flags, Hashes, Integers
from nnmint_dask._errors import SeriesFault, counted
from nnmint_dask._hierarchy.graph import graph_from_edges
from nnmint_dask._hierarchy.structure import Structure
from nnmint_dask._jit import kernel
from nnmint_dask._options import MAX_LEVELS
from nnmint_dask._spelling import spell
from nnmint_dask._tables.axes import is_summed_over
from nnmint_dask._tables.identity.index import Index, look_up
from nnmint_dask._tables.identity.labels import is_null
from nnmint_dask._tables.identity.ranks import KeyRanks, patterns_of, project, rank_keys, sort_order
from nnmint_dask._tables.layouts.layout import DuplicateRows, Layout
from nnmint_dask._tables.layouts.misspelling import (
    possible_twins,
    respelling,
    stray_twins,
    subtotal_remedy,
    twin_warnings,
)
from nnmint_dask._tables.layouts.series_index import Outline, SeriesIndex
from nnmint_dask._tables.layouts.total_labels import (
    PossibleTotals,
    TotalLabelFinder,
    advice,
    possible_totals_of,
)


class KeyLayout(Layout):
    option = "keys"
    how_to_add_aggregates = "Add rows for the aggregates, with null in the keys that they sum over."

    def series_index(self, rows: Integers, childless: str, allow_varying: bool) -> SeriesIndex:
        ranks, names = self._ranked[0], self.axes.series
        marks = self._total_label_finder.in_problem(rows)
        try:
            series_index = _series_index(ranks, names, self.hashes, rows, childless)
            if childless != "zero" and not series_index.structure.sizes.all():
                in_order = rows[np.argsort(series_index.index.find(self.hashes.take(rows, axis=0)))]
                empty = in_order[np.flatnonzero(series_index.structure.sizes == 0)]
                labels = self.table, names, empty
                raise childless_fault(empty, subtotal_remedy(*labels) or respelling(*labels, rows))
        except SeriesFault as fault:
            if marks.every:  # a sum that is read as a series has nothing beneath it
                fault.remedy = f"{advice(marks.every, self.axes.total_labels)} {fault.remedy}"
            raise
        return replace(series_index, marks=marks, warnings=twin_warnings(self._twins(rows)))

    def is_bottom(self) -> Flags:
        return np.logical_not(np.any(list(self._is_summed.values()), axis=0))

    def outline(self, childless: str) -> Outline:
        marks = PossibleTotals(
            [key for key, is_summed in self._is_summed.items() if is_summed.any()]
        )
        for key in self.axes.series:
            labels = set(possible_totals_of(self.table[key], key)) - set(self.axes.total_labels)
            marks.could_be_sum[key] = dict.fromkeys(labels, True)
        # In a ragged hierarchy, any row but the total may be a bottom series.
        has_aggregates = is_null(self.hashes).any() if childless == "leaf" else marks.summed
        # Unless it is told to give them 0, solving names the aggregates that lack bottom series.
        has_bottom = childless != "zero" or self.is_bottom().any()
        return Outline(bool(has_aggregates), bool(has_bottom), marks)

    def _twins(self, rows: Integers) -> Iterator[tuple[str, str, str]]:
        """Yield each key of which these rows spell a value in two ways, with both."""
        (keys, labels), names = self._ranked, self.axes.series
        for k, places in enumerate(self._possible_twins):
            if len(places) and len(own := rows[np.isin(keys.ranks[k, rows], places + 1)]):
                strays = stray_twins(labels[k].take(keys.ranks[k, own] - 1), patterns_of(keys, own))
                yield from ((names[k], *pair) for pair in strays)

    @cached_property
    def _ranked(self) -> tuple[KeyRanks, list[pa.Array]]:
        return rank_keys(self.table, self.axes.series, self.axes.total_labels)

    @cached_property
    def _total_label_finder(self) -> TotalLabelFinder:
        return TotalLabelFinder(*self._ranked, self.axes.series)

    @cached_property
    def _possible_twins(self) -> list[Integers]:
        return list(map(possible_twins, self._ranked[1]))

    @cached_property
    def _is_summed(self) -> dict[str, Flags]:
        return {key: is_summed_over(self.table, key, self.axes) for key in self.axes.series}


def _series_index(
    keys: KeyRanks, names: tuple[str, ...], hashes: Hashes, rows: Integers, childless: str
) -> SeriesIndex:
    """A level is a pattern: the keys that its rows set, as bits."""
    patterns = patterns_of(keys, rows)
    # Finest first, so that every aggregate comes after its children.
    runs = patterns[np.flatnonzero(np.diff(patterns, prepend=-1))]
    levels = tuple(sorted(np.unique(runs).tolist(), key=lambda p: (-p.bit_count(), p)))
    if len(levels) > MAX_LEVELS:
        raise SeriesFault(
            f"The keys are set in {len(levels):,} different ways, and the limit is {MAX_LEVELS:,},",
            f"Check that null means 'summed over', or give the structure in {spell('hierarchy')}.",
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
    edges = _edges(keys, index.slots, index.keys, rows, level, np.array(levels), n_aggregates)
    graph = graph_from_edges(n_aggregates, len(rows), *edges)
    structure = Structure(graph, level[:n_aggregates])
    levels = levels[::-1]
    return SeriesIndex(
        structure, index, len(levels) - 1 - level, name_levels(levels, names), levels
    )


def childless_fault(rows: Integers, remedy: str = "") -> SeriesFault:
    return SeriesFault(
        f"{counted(len(rows), 'aggregate has', 'aggregates have')} nothing beneath",
        remedy
        or f"Add the bottom series, or pass {spell('childless', 'leaf')} if the hierarchy is "
        f"ragged, or {spell('childless', 'zero')} to give such rows 0.",
        rows,
    )


@lru_cache(maxsize=64)
def name_levels(levels: tuple[int, ...], names: tuple[str, ...]) -> tuple[str, ...]:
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
    """Return the edges from each aggregate's children to it, one level at a time, finest first.

    A level's frontier is a set of disjoint series that cover the bottom: its own aggregates, and
    whatever they leave of the frontier that they were summed from. `slots` and `series` are those
    of the problem's `Index`.
    """
    # Lists and NumPy's routines would double the time that this takes to compile.
    # Frontier k is `pool[start[k]:end[k]]`. The first is the bottom, and level k's is k + 1.
    pool, used = np.empty(2 * len(rows), np.uint32), len(rows) - n_aggregates
    start, end = np.empty(len(patterns) + 1, np.int64), np.empty(len(patterns) + 1, np.int64)
    start[0], end[0] = 0, used
    for i in range(used):
        pool[i] = n_aggregates + i
    child, parent = np.empty(len(rows), np.uint32), np.empty(len(rows), np.uint32)
    n_edges, first = 0, 0
    for k in range(len(patterns)):
        pattern, last, best = patterns[k], first, 0
        while last < n_aggregates and level[last] == k:
            last += 1
        for finer in range(1, k + 1):
            is_smaller = end[finer] - start[finer] < end[best] - start[best]
            if patterns[finer - 1] & pattern == pattern and is_smaller:
                best = finer
        if last == first:
            start[k + 1], end[k + 1] = start[best], end[best]
            continue
        size = end[best] - start[best]
        pool = _with_room(pool, used, size + last - first)
        child, parent = _with_room(child, n_edges, size), _with_room(parent, n_edges, size)
        source, own_rows = pool[start[best] : end[best]], np.empty(size, np.uint32)
        for i in range(size):
            own_rows[i] = rows[source[i]]
        wanted, above = project(keys, own_rows, pattern), -1
        start[k + 1] = used
        for i in range(size):
            above = look_up(slots, series, wanted[i, 0], wanted[i, 1], above)
            if first <= above < last:
                child[n_edges], parent[n_edges] = source[i], above
                n_edges += 1
            else:
                pool[used] = source[i]
                used += 1
        for aggregate in range(first, last):
            pool[used] = aggregate
            used += 1
        end[k + 1], first = used, last
    return child[:n_edges], parent[:n_edges]


@kernel
def _with_room(numbers: np.ndarray, used: int, more: int) -> np.ndarray:
    if used + more <= len(numbers):
        return numbers
    longer = np.empty(2 * used + more, np.uint32)
    for i in range(used):
        longer[i] = numbers[i]
    return longer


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
    leaves = [(pattern, leaf_rows) for pattern, leaf_rows in leaves if len(leaf_rows)]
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
                f"With {spell('childless', 'leaf')}, two bottom series would overlap",
                f"Add the series beneath them, or pass {spell('childless', 'zero')}.",
                pair,
            )
    return is_leaf
