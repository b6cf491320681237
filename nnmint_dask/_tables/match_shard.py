"""Matches the rows of one shard, which are some series of one problem, and finds their classes.

Series of one level that agree on the keys which the coupling rows set are one *class*.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from nnmint_dask._arrays import Hashes, Integers
from nnmint_dask._axes import Axes
from nnmint_dask._calendar.stretches import Stretch
from nnmint_dask._options import TableOptions
from nnmint_dask._tables.axes import is_summed_over, split_problems
from nnmint_dask._tables.cache import Cache
from nnmint_dask._tables.identity.index import Index, first_rows
from nnmint_dask._tables.identity.labels import hash_labels, hash_rows
from nnmint_dask._tables.identity.row_sets import decoded
from nnmint_dask._tables.identity.text import as_text
from nnmint_dask._tables.layouts.catalog import Catalog
from nnmint_dask._tables.layouts.delimited import SUMMED_PART
from nnmint_dask._tables.match import ProblemTable
from nnmint_dask._tables.match_stretches import StretchTable
from nnmint_dask._tables.periods import GroupPeriods, group_periods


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


def count_parts(ids: pa.ChunkedArray, separator: str) -> Integers:
    texts = as_text(ids.combine_chunks()).fill_null("")
    return np.asarray(pc.count_substring(texts, separator)) + 1


def split_ids(ids: pa.ChunkedArray, separator: str, depth: int) -> dict[str, pa.Array]:
    """Return a key for each of `depth` parts. The last keeps whatever is left of an id."""
    texts = as_text(ids.combine_chunks()).fill_null("")
    parts = pc.split_pattern(texts, separator, max_splits=depth - 1)
    counts, starts = pc.list_value_length(parts).to_numpy(), parts.offsets.to_numpy()[:-1]
    is_summed = pc.is_in(parts.values, pa.array(["", SUMMED_PART], texts.type))
    labels = pc.if_else(is_summed, None, parts.values)
    return {
        f"part {k + 1}": labels.take(pa.array(starts + k, mask=counts <= k)) for k in range(depth)
    }


class _ShardOfStretch(StretchTable):
    """It has the periods and intervals of the whole problem, whichever it has rows for."""

    _is_whole = False

    def __init__(self, table: pa.Table, options: TableOptions, calendar: pa.Table) -> None:
        self._calendar = calendar
        super().__init__(table, options, Cache())

    def _group_periods(self) -> list[GroupPeriods]:
        group = _with_calendar(self.periods.examples, self._calendar, self.options)
        count = len(self.periods)
        numbers = None if group.stretch_of is None else group.stretch_of[:count]
        return [replace(group, rows=group.rows[:count], stretch_of=numbers)]


def _with_calendar(examples: pa.Table, calendar: pa.Table, options: TableOptions) -> GroupPeriods:
    examples = decoded(examples)
    examples = pa.concat_tables([examples, calendar.cast(examples.schema)])
    (group,) = group_periods(examples, np.ones(len(examples), np.int64), options)
    return group


def periods_of_rows(
    table: pa.Table, calendar: pa.Table, options: TableOptions
) -> tuple[Stretch, Integers]:
    """Return the stretch of a sound `calendar`, and each row's period within it."""
    sets, of_rows = split_problems(table, options.axes), np.empty(len(table), np.int64)
    group = _with_calendar(sets.examples, calendar, options)
    place = {period: k for k, period in enumerate(group.stretches[0].periods)}
    own = np.array([place[period] for period in group.periods[: len(sets)]], np.int64)
    of_rows[sets.rows] = np.repeat(own, sets.sizes)
    return group.stretches[0], of_rows


def match_shard(table: pa.Table, options: TableOptions, calendar: pa.Table | None) -> ProblemTable:
    """With periods, `calendar` has the group, time and period of each of the problem's."""
    if calendar is None:
        return ProblemTable(table, options, Cache())
    return _ShardOfStretch(table, options, calendar)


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
    catalog: Catalog, table: pa.Table, rows: Integers, keys: Sequence[str], axes: Axes
) -> SeriesClasses:
    """`rows` are the catalog's series in `table`, and `keys` those that the coupling rows set."""
    examples = rows[first_rows(catalog.level, len(catalog.level_names))]
    patterns = key_patterns(table.select(axes.series).take(examples), axes)
    hashes = hash_rows(table, keys, axes.total_labels).take(rows, axis=0)
    hashes += hash_labels(pa.array(patterns).cast(pa.string()), "").take(catalog.level, axis=0)
    index = Index()
    numbers = index.add(hashes)
    first = first_rows(numbers, len(index))
    return SeriesClasses(numbers, index.keys.copy(), patterns[catalog.level[first]], rows[first])
