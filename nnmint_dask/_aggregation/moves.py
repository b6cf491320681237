"""Finds values of nested keys that move to another parent, as a store does to another region."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from nnmint_dask._arrays import Integers
from nnmint_dask._options import AggregateOptions
from nnmint_dask._tables.identity.index import Index, first_rows
from nnmint_dask._tables.identity.labels import describe_cells
from nnmint_dask._tables.identity.ranks import KeyRanks, project

# Among many shared names, as items under stores are, a few sell too seldom to overlap.
_SHARED_PER_MOVE = 5


class Lifetimes(NamedTuple):
    """Each series' first and last row, by their places among the history's times."""

    first: Integers
    last: Integers


class Move(NamedTuple):
    """The first of some values of one key that have moved."""

    cases: int
    child: str
    old_parent: str
    until: int  # a place among the history's times
    new_parent: str
    since: int


def find_moves(
    bottom: pa.Table, ranks: KeyRanks, rows: Integers, lives: Lifetimes, options: AggregateOptions
) -> Iterator[Move]:
    """`rows` are those of `bottom` in the order of their labels, which is that of `lives`."""

    def numbered(some: Integers, keys: tuple[str, ...]) -> tuple[Integers, int]:
        pattern, index = sum(1 << options.labels.index(k) for k in (*options.group, *keys)), Index()
        return index.add(project(ranks, some, pattern)), len(index)

    nested = [(chain[:k], chain[k]) for chain in options.structure for k in range(1, len(chain))]
    for above, key in nested:
        place_of, count = numbered(rows, (*above, key))  # a place is a value under one parent
        examples = rows[first_rows(place_of, count)]
        value_of, n_values = numbered(examples, (key,))
        if n_values == count:
            continue
        first, last = np.full(count, lives.first.max()), np.full(count, lives.last.min())
        np.minimum.at(first, place_of, lives.first)
        np.maximum.at(last, place_of, lives.last)
        order = np.lexsort((first, value_of))
        is_pair = np.diff(value_of[order]) == 0
        old, new = order[:-1][is_pair], order[1:][is_pair]
        # A name that two parents have at one time stands for different things, such as store 1.
        shared = np.unique(value_of[old[last[old] >= first[new]]])
        is_move = ~np.isin(value_of[old], shared)
        cases = len(np.unique(value_of[old[is_move]]))
        if len(shared) < _SHARED_PER_MOVE * cases:
            before, after = old[is_move][0], new[is_move][0]
            yield Move(
                cases=cases,
                child=describe_cells(bottom, examples[before], (*options.group, key)),
                old_parent=describe_cells(bottom, examples[before], above),
                until=int(last[before]),
                new_parent=describe_cells(bottom, examples[after], above),
                since=int(first[after]),
            )
