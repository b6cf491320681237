"""Matches the rows of one shard, which are some series of one problem, and finds their classes.

Series of one level that agree on the keys which the coupling rows set are one *class*.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from nnmint_dask._arrays import Hashes, Integers
from nnmint_dask._axes import Axes
from nnmint_dask._calendar.overlaps import Overlap
from nnmint_dask._options import TableOptions
from nnmint_dask._tables.axes import is_summed_over, split_problems
from nnmint_dask._tables.cache import Cache
from nnmint_dask._tables.identity.index import Index, first_rows
from nnmint_dask._tables.identity.labels import hash_labels, hash_rows
from nnmint_dask._tables.identity.text import as_text
from nnmint_dask._tables.layouts.delimited import count_parts, split_ids
from nnmint_dask._tables.layouts.series_index import SeriesIndex
from nnmint_dask._tables.match import ProblemTable
from nnmint_dask._tables.periods import Calendars


@dataclass(frozen=True)
class IdParts:
    """Shards take the parts of ids as keys, which are added to each table as it is read.

    A shard alone could not tell how many parts a bottom series has. With keys, `depth` is 0.
    """

    id: str
    separator: str | None
    depth: int = 0

    @property
    def keys(self) -> tuple[str, ...]:
        return tuple(f"part {k + 1}" for k in range(self.depth))

    def keyed(self, options: TableOptions) -> TableOptions:
        return replace(options, keys=self.keys, id_separator=None) if self.depth else options

    def columns(self, keys: Iterable[str]) -> tuple[str, ...]:
        """Return the columns to read for these keys."""
        return (self.id,) if self.separator else tuple(keys)

    def counts(self, table: pa.Table) -> Integers:
        """Return the number of parts in each row's id."""
        assert self.separator
        return count_parts(table[self.id], self.separator)

    def added(self, table: pa.Table) -> pa.Table:
        if not (self.separator and self.depth):
            return table
        columns = dict(zip(table.column_names, table.columns, strict=True))
        return pa.table(columns | split_ids(table[self.id], self.separator, self.depth))


def periods_of_rows(
    table: pa.Table, calendar: pa.Table, options: TableOptions
) -> tuple[Overlap, Integers]:
    """Return the overlap of the periods in a sound `calendar`, and the place of each row."""
    sets, of_rows = split_problems(table, options.axes), np.empty(len(table), np.int64)
    calendars = Calendars(sets.examples, sets.sizes, options, calendar)
    of_rows[sets.rows] = np.repeat(calendars.layer[: len(sets)], sets.sizes)
    return calendars.overlaps[0], of_rows


def match_shard(table: pa.Table, options: TableOptions, calendar: pa.Table | None) -> ProblemTable:
    """With periods, `calendar` has the group, time and period of each of the problem's."""
    return ProblemTable(table, options, Cache(), calendar=calendar)


def key_patterns(table: pa.Table, axes: Axes) -> Integers:
    """Return the keys that each row sets, as bits."""
    patterns = np.zeros(table.num_rows, np.int64)
    for k, key in enumerate(axes.series):
        patterns |= (~is_summed_over(table, key, axes)).astype(np.int64) << k
    return patterns


def keys_of(pattern: int, axes: Axes) -> list[str]:
    return [key for k, key in enumerate(axes.series) if pattern >> k & 1]


def key_texts(table: pa.Table, keys: Sequence[str]) -> dict[str, pa.Array]:
    return {key: as_text(table[key].combine_chunks()).cast(pa.large_string()) for key in keys}


class SeriesClasses(NamedTuple):
    of_series: Integers
    identities: Hashes  # of each class, as are the next two
    patterns: Integers
    rows: Integers  # of a member


def classes_of(
    series_index: SeriesIndex, table: pa.Table, rows: Integers, keys: Sequence[str], axes: Axes
) -> SeriesClasses:
    """`rows` has one in `table` for each series, and `keys` are those that coupling rows set."""
    patterns = np.array(series_index.patterns, np.int64)
    hashes = hash_rows(table, keys, axes.total_labels).take(rows, axis=0)
    hashes += hash_labels(pa.array(patterns).cast(pa.string()), "").take(series_index.level, axis=0)
    index = Index()
    numbers = index.add(hashes)
    first = first_rows(numbers, len(index))
    return SeriesClasses(
        numbers, index.keys.copy(), patterns[series_index.level[first]], rows[first]
    )
