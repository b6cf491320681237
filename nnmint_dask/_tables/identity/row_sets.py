"""Splits a table into the sets of rows that agree on some columns."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from nnmint_dask._arrays import Hashes, Integers
from nnmint_dask._hierarchy.graph import group_by
from nnmint_dask._tables.identity.index import Index, first_rows
from nnmint_dask._tables.identity.labels import hash_rows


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

    def rows_of(self, numbers: Integers) -> Integers:
        """Return the rows of these sets, one set after the other."""
        sets = [self[k] for k in numbers.tolist()] or [self.rows[:0]]
        return sets[0] if len(sets) == 1 else np.concatenate(sets)

    @property
    def sizes(self) -> Integers:
        return np.diff(self.start).astype(np.int64)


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
    examples = copy_rows(table.select(columns), first_rows(numbers, len(index)))
    return RowSets(index.keys.copy(), start, rows, examples)


def copy_rows(table: pa.Table, rows: Integers) -> pa.Table:
    """Take rows that will outlive their batch.

    After `take` alone, a dictionary read from Parquet keeps the codes of the whole batch alive.
    """
    table = table.take(rows)
    for k, column in enumerate(table.columns):
        if pa.types.is_dictionary(column.type):
            coded = column.combine_chunks()
            labels, ordered = pa.concat_arrays([coded.dictionary]), column.type.ordered
            copied = pa.DictionaryArray.from_arrays(coded.indices, labels, ordered=ordered)
            table = table.set_column(k, table.field(k), copied)
    return table


def decoded(table: pa.Table) -> pa.Table:
    """Return a few rows without the dictionaries of their batch, to be joined to others'."""
    is_coded = pa.types.is_dictionary
    columns = [c.cast(c.type.value_type) if is_coded(c.type) else c for c in table.columns]
    return pa.table(columns, table.column_names)


def _is_constant(column: pa.ChunkedArray) -> bool:
    """Recognise a partition's value without reading every row."""
    if not pa.types.is_dictionary(column.type) or column.null_count:
        return False
    labels = column.chunk(0).dictionary
    return len(labels) == 1 and all(chunk.dictionary.equals(labels) for chunk in column.chunks)
