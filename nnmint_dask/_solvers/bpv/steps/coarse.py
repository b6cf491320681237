"""Splits a crossed hierarchy into a forest and its coupling rows, and makes a coarse model of it.

The forest is one chain of nested sums, such as item × region within item. A *class* is the bottom
series that no coupling row tells apart, such as a department in a store. The coarse model has the
classes for its bottom series. Its rows are the coupling rows, and those of the forest merged where
they are equally deep and touch a common class.
"""

from typing import Any

import numpy as np

from nnmint_dask._arrays import Flags, Floats, Integers
from nnmint_dask._hierarchy.graph import SumGraph, ancestors_of, group_by, root_of, spread_down
from nnmint_dask._hierarchy.structure import Structure
from nnmint_dask._jit import kernel
from nnmint_dask._solvers.bpv.steps.cholesky import find_pattern
from nnmint_dask._solvers.bpv.steps.forest import Crossing, Forest

FEW_AGGREGATES = 1_000  # up to these, a whole solve takes less time than finding the forest
_CLASS_SIZE = 8  # bottom series, on average, at least
_USUAL_DEPTH = 8  # a deeper forest needs larger classes, since each has a merged row at each depth
_MAX_WORK = 8  # of a factorisation, for each bottom series


def find_forest(structure: Structure) -> Forest | None:
    """Return None if the coarse model would not be far smaller, as with three dimensions."""
    graph, first = structure.graph, structure.n_aggregates
    if first <= FEW_AGGREGATES:
        return None
    parents, is_coupling, depth = _split(graph, structure.sizes)
    # Sums of these are exact, and differ for series that lie in different coupling rows.
    marks = is_coupling * np.random.default_rng(0).integers(1, 2**44, first).astype(float)
    most = int(structure.n_bottom / (_CLASS_SIZE * max(depth.max() / _USUAL_DEPTH, 1)))
    of, examples = _number(spread_down(graph, marks), most)
    if len(examples) == 0:
        return None

    leader, touched = np.arange(first), np.full((len(examples), depth.max() + 1), -1)
    _merge(parents, depth, of, leader, touched)
    start, above = ancestors_of(graph, examples + first)
    classes = np.repeat(np.arange(len(examples)), np.diff(start))[is_coupling[above]]
    classes = np.append(classes, np.nonzero(touched >= 0)[0])
    holders = np.append(above[is_coupling[above]], leader[touched[touched >= 0]])
    # Eliminating the rows with the fewest classes first keeps the factor sparse.
    rows = np.flatnonzero(leader == np.arange(first))
    rows = rows[np.argsort(np.bincount(holders, minlength=first)[rows], kind="stable")]
    place = np.empty(first, np.uint32)
    place[rows] = np.arange(len(rows))
    by_class = group_by(classes.astype(np.uint32), place[holders], len(examples))
    pattern = find_pattern(by_class, np.arange(len(rows)), _MAX_WORK * structure.n_bottom)
    if pattern is None:
        return None
    rows = np.where(is_coupling[rows], rows, first).astype(np.uint32)
    crossing = _crossing(of, parents[first:])
    return Forest(graph, parents[:first].copy(), crossing, rows, place[leader], pattern)


def _crossing(classes: Integers, parents: Integers) -> Crossing:
    ends = [np.append(keys[1:] != keys[:-1], True) for keys in (classes, parents)]
    by_class = bool(np.count_nonzero(ends[0]) <= np.count_nonzero(ends[1]))
    shared, other = (classes, parents) if by_class else (parents, classes)
    last = np.flatnonzero(ends[0] if by_class else ends[1])
    return Crossing((last + 1).astype(np.uint32), shared[last], other, by_class)


@kernel
def _split(graph: SumGraph, sizes: Floats) -> tuple[Integers, Flags, Integers]:
    """Return each series' parent in the forest, the coupling rows, and the others' depths there.

    Aggregates that share a part are rivals. Each series chooses the aggregate with the largest
    rival: a large aggregate has many rivals, so this keeps many small ones in the forest. The
    forest is the aggregates that all their parts choose, and whose parts are all in it.
    """
    first, start, into, _ = graph
    rival = np.zeros(first + 1)
    for i in range(len(start) - 1):
        for e in range(start[i], start[i + 1]):
            for other in range(start[i], start[i + 1]):
                if other != e:
                    rival[into[e]] = max(rival[into[e]], sizes[into[other]])
    parents, is_coupling = np.empty(len(start) - 1, np.uint32), np.zeros(first + 1, np.bool_)
    for k in range(len(parents)):
        i, chosen = k + first - len(parents) * (k + first >= len(parents)), first  # parts first
        if i >= first or not is_coupling[i]:
            for e in range(start[i], start[i + 1]):
                if chosen == first or rival[into[e]] > rival[chosen]:
                    chosen = int(into[e])
        for e in range(start[i], start[i + 1]):
            is_coupling[into[e]] |= into[e] != chosen
        parents[i] = chosen
    for i in range(len(parents)):
        parents[i] = first if is_coupling[parents[i]] else parents[i]
    depth = np.zeros(first, np.int64)
    for a in range(first - 1, -1, -1):
        depth[a] = 0 if parents[a] == first else depth[parents[a]] + 1
    return parents, is_coupling[:first], depth


@kernel
def _number(marks: Floats, most: int) -> tuple[Integers, Integers]:
    """Number the distinct marks, and return a place of each; none if there are over `most`."""
    slots, count = 2 * most + 1, 0
    of, examples = np.empty(len(marks), np.uint32), np.empty(most, np.int64)
    table = np.zeros(slots, np.uint32)  # each mark's number, from 1
    for i in range(len(marks)):
        if i and marks[i] == marks[i - 1]:
            of[i] = of[i - 1]
            continue
        slot = int(marks[i]) % slots
        while table[slot] and marks[examples[table[slot] - 1]] != marks[i]:
            slot = (slot + 1) % slots
        if not table[slot]:
            if count == most:
                return of, examples[:0]
            examples[count], count = i, count + 1
            table[slot] = count
        of[i] = table[slot] - 1
    return of, examples[:count]


@kernel
def _merge(
    parents: Integers, depth: Integers, classes: Integers, leader: Integers, touched: Integers
) -> None:
    """Give each aggregate its merged row's `leader`. `touched` gets a row by class and depth."""
    first = len(depth)
    for i in range(len(classes)):
        a: Any = np.int64(parents[first + i])  # a second type would compile `root_of` twice
        while a < first:
            known = touched[classes[i], depth[a]]
            if known < 0:
                touched[classes[i], depth[a]] = a
            elif root_of(leader, a) == root_of(leader, known):
                break  # and so were those above them
            else:
                leader[root_of(leader, a)] = root_of(leader, known)
            a = np.int64(parents[a])
    for a in range(first):
        leader[a] = root_of(leader, a)
