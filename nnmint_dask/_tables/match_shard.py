"""Matches the rows of one shard, which are some series of one problem, and finds their classes.

Series of one level that agree on the keys which the coupling rows set are one *class*.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pyarrow as pa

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
from nnmint_dask._tables.match import ProblemTable
from nnmint_dask._tables.match_stretches import StretchTable
from nnmint_dask._tables.periods import GroupPeriods, group_periods


class _ShardOfStretch(StretchTable):
    """It has the periods and pieces of the whole problem, whichever it has rows for."""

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
