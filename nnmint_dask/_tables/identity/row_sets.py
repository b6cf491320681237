"""Finds a table's problems: its distinct groups and times."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from nnmint_dask._arrays import Hashes, Integers
from nnmint_dask._hierarchy.graph import group_by
from nnmint_dask._tables.identity.index import Index, first_rows
from nnmint_dask._tables.identity.labels import describe_row, hash_rows


@dataclass(frozen=True)
class RowSets:
    """The rows that agree on some columns. Sets are numbered in order of first appearance."""

    hashes: Hashes
    start: Integers
    rows: Integers
    examples: pa.Table  # one row of each set

    def __len__(self) -> int:
        return len(self.hashes)

    def __getitem__(self, number: int) -> Integers:
        return self.rows[self.start[number] : self.start[number + 1]]

    @property
    def sizes(self) -> Integers:
        return np.diff(self.start).astype(np.int64)

    def describe(self, number: int, columns: Sequence[str] | None = None) -> str:
        names = self.examples.column_names if columns is None else columns
        return describe_row(self.examples, number, names, "/")


def split_rows(table: pa.Table, columns: Sequence[str], time: str = "") -> RowSets:
    """Return the sets of rows that agree on `columns`. With none, all rows agree."""
    everything = np.arange(table.num_rows, dtype=np.uint32)
    if table.num_rows and all(_is_constant(table[name]) for name in columns):
        example = table.slice(0, 1).select(columns)
        hashes = hash_rows(table.slice(0, 1), columns, time=time)
        return RowSets(hashes, np.array([0, len(everything)], np.uint32), everything, example)
    index = Index()
    numbers = index.add(hash_rows(table, columns, time=time))
    start, rows = group_by(numbers.view(np.uint32), everything, len(index))
    examples = table.select(columns).take(first_rows(numbers, len(index)))
    return RowSets(index.keys.copy(), start, rows, examples)


def _is_constant(column: pa.ChunkedArray) -> bool:
    """Recognise a partition's value without reading every row."""
    if not pa.types.is_dictionary(column.type) or column.null_count:
        return False
    labels = column.chunk(0).dictionary
    return len(labels) == 1 and all(chunk.dictionary.equals(labels) for chunk in column.chunks)


def split_problems(table: pa.Table, group: Sequence[str], time: str) -> RowSets:
    return split_rows(table, [*group, time], time)


def problem_groups(problems: RowSets, group: Sequence[str]) -> Hashes:
    """Return the identity of each problem's group."""
    if not group:
        return np.zeros((len(problems), 2), np.uint64)
    return hash_rows(problems.examples, group)


def by_group(problems: RowSets, group: Sequence[str]) -> Iterator[tuple[Hashes, Integers]]:
    """Yield each group's identity, and the numbers of its problems."""
    index = Index()
    numbers = index.add(problem_groups(problems, group)).view(np.uint32)
    start, members = group_by(numbers, np.arange(len(numbers), dtype=np.uint32), len(index))
    for k, identity in enumerate(index.keys):
        yield identity, members[start[k] : start[k + 1]]
