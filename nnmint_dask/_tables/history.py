"""Gathers a long table of past actuals, batch by batch, into top-down's proportions."""

from collections.abc import Iterable, Iterator

import numpy as np
import pyarrow as pa

from nnmint_dask._arrays import Floats, Integers
from nnmint_dask._errors import InputError
from nnmint_dask._options import TableOptions
from nnmint_dask._solvers.top_down import MAX_SUMMAND, Split, require_history
from nnmint_dask._spelling import spell
from nnmint_dask._tables.axes import (
    describe_row,
    group_identities,
    is_undated,
    series_identities,
    split_groups,
    time_identities,
)
from nnmint_dask._tables.columns import (
    ACTUAL,
    companion_options,
    numbers_of,
    require_numbers,
    sharing_note,
)
from nnmint_dask._tables.identity.index import Index, first_rows
from nnmint_dask._tables.identity.row_sets import copy_rows
from nnmint_dask._tables.layouts.catalog import Catalog
from nnmint_dask._tables.residual_arrays import ResidualArrays
from nnmint_dask._tables.residual_labels import ResidualLabels
from nnmint_dask._warnings import warn

_BLOCK = 2**20  # values that are copied at a time


def history_columns(schema: pa.Schema, options: TableOptions, where: str) -> tuple[str, ...]:
    """Check the history's columns, and return those to read."""
    labels = companion_options(schema, options, where).axes.row
    if ACTUAL in labels:
        raise InputError(
            f"The column '{ACTUAL}' in {where} cannot hold both the actuals and labels. "
            "Rename the labels, in the forecasts too."
        )
    require_numbers(schema, [ACTUAL], f"the past actuals of {spell('history')}", where)
    return (*labels, ACTUAL)


class HistoryStore:
    """The history of some groups. `series` and `periods` are first guesses at their numbers.

    For `average` it holds every value. For `totals` it holds sums, and a bit for each value.
    """

    def __init__(
        self, batches: Iterable[pa.Table], options: TableOptions, series: int = 1, periods: int = 1
    ) -> None:
        self._options, self._keeps_values = options, options.proportions == "average"
        self._axes = options.axes  # with only the group columns that the batches have
        self._series, self._periods, self._labels = Index(series), Index(), ResidualLabels()
        self._arrays = ResidualArrays(1, series, periods, self._keeps_values)
        self._sums: Floats = np.zeros(series)
        self._faults: dict[bytes, str] = {}  # by group, so that each fails alone
        for batch in batches:
            self._add(batch)

    @property
    def nbytes(self) -> int:
        return sum(a.nbytes for a in (self._series, self._labels, self._arrays, self._sums))

    def shared_out(self, split: Split, catalog: Catalog, table: pa.Table, rows: Integers) -> Split:
        """Return the split by one group's history.

        `rows` are the catalog's series in `table`. A `SeriesFault` names places in them.
        """
        labels, first = table.select(self._axes.group_and_series), catalog.structure.n_aggregates
        group = group_identities(labels.slice(int(rows[0]), 1), self._axes)[0]
        if fault := self._faults.get(group.tobytes()):
            raise InputError(fault)
        series = self._series.find(catalog.index.keys + group)
        bottom = series[first:]
        counts = self._arrays.sums(bottom)[0][0]
        # A key that changed its spelling leaves gaps too, if not a series without any history.
        gapped = labels.take(rows[first:][counts < max(len(self._periods), 1)])
        count, example = self._labels.near_matches(gapped, series, self._axes, "history")
        require_history(counts > 0, first, self._options, f"There is {example}. " * bool(count))
        if count:
            warn(
                "history-keys",
                "Series lose some or all of their history, since it has other keys",
                count=count,
                example=example,
                remedy="Write the keys of the history as those of the forecasts.",
            )
        return split.by_history(self._blocks(bottom))

    def _blocks(self, series: Integers) -> Iterator[Floats]:
        if not self._keeps_values:
            yield np.where(series < 0, 0.0, self._sums[series])[:, None]
            return
        periods = np.argsort(self._periods.keys[:, 0])  # whatever the order of the rows
        width = max(_BLOCK // max(len(series), 1), 1)
        for start in range(0, len(periods), width):
            yield self._arrays.matrix(0, series, periods[start : start + width], 0.0)

    def _add(self, batch: pa.Table) -> None:
        options = companion_options(batch.schema, self._options, "the history")
        axes, n_known = options.axes, len(self._series)
        self._axes = axes
        series = self._series.add(series_identities(batch, axes) + group_identities(batch, axes))
        if (count := len(self._series)) > n_known:
            new = first_rows(series, count)[n_known:]
            self._labels.add(copy_rows(batch.select(axes.group_and_series), new))
        period, values = self._periods.add(time_identities(batch, axes)), numbers_of(batch[ACTUAL])
        self._arrays.reserve(count, len(self._periods))
        if count > len(self._sums):
            self._sums = np.pad(self._sums, (0, count + count // 4 - len(self._sums)))

        remedy = "Keep one row per series and time." + sharing_note(options, self._options)
        undated = np.flatnonzero(is_undated(batch, axes))
        self._blame(batch, undated, "has no time", "Fill in or drop the row.")
        self._blame(batch, self._arrays.repeats(series, period), "appears twice", remedy)
        huge = np.flatnonzero(np.abs(values) > MAX_SUMMAND)
        self._blame(batch, huge, f"is infinite, or beyond {MAX_SUMMAND:g}", "Use null for a gap.")
        self._arrays.add(0, series, period, values.copy())
        np.add.at(self._sums, series, np.where(np.abs(values) <= MAX_SUMMAND, values, 0.0))

    def _blame(self, batch: pa.Table, rows: Integers, what: str, remedy: str) -> None:
        if len(rows) == 0:
            return
        groups = split_groups(batch.take(rows), self._axes)
        for k, group in enumerate(groups.hashes):
            row = describe_row(batch, rows[groups[k][0]], self._axes)
            self._faults.setdefault(
                group.tobytes(), f"A value of the history {what}: {row}.\n{remedy}"
            )
