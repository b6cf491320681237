"""The rows that sum over the key, which couple the shards. The client holds them."""

from dataclasses import replace

import numpy as np
import pyarrow as pa

from nnmint_dask._arrays import Floats, Integers
from nnmint_dask._calendar.stretches import Stretch
from nnmint_dask._errors import NnmintError, SeriesFault
from nnmint_dask._options import TableOptions
from nnmint_dask._shards.stored import is_bounded_below
from nnmint_dask._solvers.bounds import Bounds
from nnmint_dask._solvers.methods import prepare_bases
from nnmint_dask._tables.axes import describe_series, is_undated, series_identities
from nnmint_dask._tables.checks import duplicates_fault, undated_fault
from nnmint_dask._tables.columns import bounds_of, numbers_of
from nnmint_dask._tables.identity.index import Index, first_rows, signatures
from nnmint_dask._tables.identity.labels import describe_cells
from nnmint_dask._tables.layouts.catalog import Outline
from nnmint_dask._tables.layouts.keys import KeyLayout
from nnmint_dask._tables.match_shard import key_patterns, keys_of, periods_of_rows


class CouplingRows:
    """Those of the problem called `name`. With periods, `calendar` has a row of each."""

    def __init__(
        self, table: pa.Table, name: str, calendar: pa.Table | None, options: TableOptions
    ) -> None:
        self.options, self.name, axes = options, name, options.axes
        self.table = table = table.combine_chunks()
        self.hashes, self.patterns = series_identities(table, axes), key_patterns(table, axes)
        self.keys = tuple(keys_of(int(np.bitwise_or.reduce(self.patterns)), axes))
        self.series = (index := Index()).add(self.hashes)  # of each row
        self.series_rows = first_rows(self.series, len(index))
        self.stretch: Stretch | None = None
        self.period: Integers = np.zeros(len(table), np.int64)  # of each row, within the stretch
        if calendar is not None:
            self.stretch, self.period = periods_of_rows(table, calendar, options)
        if len(table):
            self._check()

    def _check(self) -> None:
        table, rows, axes = self.table, np.arange(len(self.table)), self.options.axes
        if is_undated(table.slice(0, 1), axes)[0]:
            raise self.worded(undated_fault(len(rows), axes, rows))
        numbers = Index().add(self.hashes + self.period.astype(np.uint64)[:, None])
        if fault := duplicates_fault(table, rows, numbers, self.options):
            raise self.worded(fault)

    @property
    def signature(self) -> str:
        """Of what all problems of the group must have in common. With periods, that is nothing."""
        rows = np.arange(0 if self.stretch else len(self.table), dtype=np.uint32)
        return signatures(self.hashes, np.array([0, len(rows)], np.uint32), rows).tobytes().hex()

    @property
    def outline(self) -> Outline:
        if not len(self.table):
            return Outline()
        marks = KeyLayout(self.table, self.options.axes, self.hashes).outline("error").marks
        return Outline(has_aggregates=True, marks=marks)

    def given(self, model: int) -> tuple[Floats, Bounds]:
        """Return a value column's forecasts and bounds. A `SeriesFault` names rows."""
        options = self.options
        bounds = bounds_of(self.table, options).map(np.array)
        base = np.array(numbers_of(self.table[options.value[model]]))
        prepare_bases(base[None], len(base), options, bounds[None].fixed)
        return base, replace(bounds, nonnegative=is_bounded_below(options))

    def describe(self, row: int) -> str:
        return describe_in_problem(self.table, row, self.options)

    def worded(self, fault: SeriesFault) -> NnmintError:
        return fault.worded(self.name, self.describe)


def describe_in_problem(table: pa.Table, row: int, options: TableOptions) -> str:
    """Name a row's series and, with periods, its period."""
    axes = options.axes
    when = f" ({describe_cells(table, row, [*axes.period, axes.time])})" if axes.period else ""
    return describe_series(table, row, axes) + when
