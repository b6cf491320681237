"""What top-down takes from tables: the level that it keeps, and proportions from past actuals."""

from collections.abc import Iterable, Iterator

import numpy as np
import pyarrow as pa

from nnmint_dask._arrays import Flags, Floats, Integers
from nnmint_dask._errors import InputError, SeriesFault
from nnmint_dask._options import TableOptions
from nnmint_dask._solvers.top_down import (
    MAX_SUMMAND,
    Split,
    key_parents,
    require_history,
    series_depths,
    split_at_depth,
)
from nnmint_dask._spelling import spell
from nnmint_dask._tables.axes import (
    describe_row,
)
from nnmint_dask._tables.columns import (
    ACTUAL,
    numbers_of,
    require_numbers,
    side_input_options,
)
from nnmint_dask._tables.identity.index import Index
from nnmint_dask._tables.identity.labels import hash_rows
from nnmint_dask._tables.layouts.ids import IdHierarchy
from nnmint_dask._tables.layouts.series_index import SeriesIndex
from nnmint_dask._tables.side_table import Batch, SideTable
from nnmint_dask._warnings import warn

_BLOCK = 2**20  # values that are copied at a time
_LISTED_LEVELS = 12


class HistoryStore(SideTable):
    """Past actuals. For `average` it holds every value, and for `totals` their sums."""

    role, sums_squares = "history", False

    def __init__(
        self, batches: Iterable[pa.Table], options: TableOptions, series: int = 1, periods: int = 1
    ) -> None:
        super().__init__(batches, options, series, periods, 1, options.proportions == "average")

    @staticmethod
    def columns_in(schema: pa.Schema, options: TableOptions, where: str) -> tuple[str, ...]:
        labels = side_input_options(schema, options, where).axes.row
        if ACTUAL in labels:
            raise InputError(
                f"The column '{ACTUAL}' in {where} cannot hold both the actuals and labels. "
                "Rename the labels, in the forecasts too."
            )
        require_numbers(schema, [ACTUAL], f"the past actuals of {spell('history')}", where)
        return (*labels, ACTUAL)

    def shared_out(
        self, split: Split, series_index: SeriesIndex, table: pa.Table, rows: Integers
    ) -> Split:
        """Return the split by one group's history.

        `rows` are the indexed series in `table`. A `SeriesFault` names places in them.
        """
        labels, first = (
            table.select(self._axes.group_and_series),
            series_index.structure.n_aggregates,
        )
        _, series = self._find(series_index.index.keys, table, rows)
        (counts,), sums = self._totals(bottom := series[first:])
        # A key that changed its spelling leaves gaps too, if not a series without any history.
        gapped = labels.take(rows[first:][counts < max(len(self._periods), 1)])
        count, example = self._near_matches(gapped, series)
        require_history(counts > 0, first, self._options, f"There is {example}. " * bool(count))
        if count:
            warn(
                "history-keys",
                "Series lose some or all of their history, since it has other keys",
                count=count,
                example=example,
                remedy="Write the keys of the history as those of the forecasts.",
            )
        return split.by_history(self._blocks(bottom) if self._keeps_values else [sums.T])

    def _blocks(self, series: Integers) -> Iterator[Floats]:
        periods = np.argsort(self._periods.keys[:, 0])  # whatever the order of the rows
        width = max(_BLOCK // max(len(series), 1), 1)
        for start in range(0, len(periods), width):
            yield self._matrix(0, series, periods[start : start + width], 0.0)

    def _read(self, batch: Batch, options: TableOptions) -> None:
        values, what = numbers_of(batch.table[ACTUAL]), f"is infinite, or beyond {MAX_SUMMAND:g}"
        huge = np.flatnonzero(np.abs(values) > MAX_SUMMAND)
        self._blame(batch.table, huge, what, "Use null for a gap.")
        self._keep(batch, 0, values.copy())

    def _describe(self, table: pa.Table, row: int, what: str) -> str:
        return f"A value of the history {what}: {describe_row(table, row, self._axes)}"


def split_of(
    series_index: SeriesIndex,
    table: pa.Table,
    rows: Integers,
    options: TableOptions,
    hierarchy: IdHierarchy | None,
) -> Split:
    """Return the split by forecasts. Its `level` has the series that keep theirs.

    `rows` are the indexed series in `table`, and a `SeriesFault` names places in them.
    """
    structure = series_index.structure
    if hierarchy is not None:
        whole = hierarchy.series_index  # an absent id does not lift those beneath it
        depths = series_depths(whole.structure)[whole.index.find(series_index.index.keys)]
        return split_at_depth(structure, depths, options.depth)
    if options.id_separator:
        return split_at_depth(structure, series_depths(structure), options.depth)
    labels = table.select(options.keys)
    patterns = np.array(series_index.patterns, np.int64)[series_index.level]
    is_kept = _named(labels, rows, series_index, options)
    parents = key_parents(structure.graph, patterns)
    name = spell("level", ",".join(options.level)) if options.level else "the total"
    return Split.of(structure, is_kept, parents if len(parents) else None, name)


def _named(
    labels: pa.Table, rows: Integers, series_index: SeriesIndex, options: TableOptions
) -> Flags:
    """Mark the series that set the level's keys, and no others but those that follow from them."""
    keys, named, present = options.keys, options.level or (), series_index.patterns
    wanted = sum(1 << k for k, key in enumerate(keys) if key in named)
    is_kept = series_index.coarsest_setting(wanted)
    if wanted in present:
        return is_kept
    if named and is_kept.any():
        own = hash_rows(labels.take(rows[is_kept]), named, options.axes.total_labels)
        if len(Index.of(own)) == len(own):  # as where each store lies in one region
            return is_kept
    listed = [
        ",".join(key for k, key in enumerate(keys) if pattern >> k & 1)
        for pattern in present
        if pattern
    ]
    choices = "; ".join(listed[:_LISTED_LEVELS]) + "; …" * (len(listed) > _LISTED_LEVELS)
    what = f"no row sets just {','.join(named)}" if named else "there is no row for the total"
    raise SeriesFault(
        f"The level must cover each bottom series once, but {what}",
        f"Add its rows, or give {spell('level')} one of: {choices}.",
    )
