"""Arranges the rows of one overlap by period and series, and finds the row behind each cell."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from nnmint_dask._arrays import Flags, Floats, Integers
from nnmint_dask._calendar.overlaps import Overlap
from nnmint_dask._errors import SeriesFault, counted
from nnmint_dask._hierarchy.cells import Cells
from nnmint_dask._hierarchy.product import ProductStructure, Timeline
from nnmint_dask._options import TableOptions
from nnmint_dask._spelling import spell
from nnmint_dask._tables.checks import varying_remedy
from nnmint_dask._tables.layouts.series_index import SeriesIndex

MAX_GRID = 500_000_000  # periods, or intervals, times series


@dataclass(frozen=True)
class OverlapRows:
    """A cell without a row of its own is *hidden*, and takes its share of a longer row."""

    overlap: Overlap
    series_index: SeriesIndex  # of the series that have a row in any period
    rows: Integers  # periods × series: the table's row, or -1
    source: Integers  # intervals × bottom series: the period whose row gives the cell, or -1

    @classmethod
    def of(
        cls,
        overlap: Overlap,
        series_index: SeriesIndex,
        rows: Integers,
        forecasts: Sequence[Floats],
        options: TableOptions,
        is_whole: bool,
    ) -> "OverlapRows":
        """`forecasts` are the table's value columns. A `SeriesFault` names the table's rows.

        Unless the problem `is_whole`, other bottom series may cover an interval that these do not.
        """
        bottom = rows[:, series_index.structure.n_aggregates :]
        source = np.full((overlap.n_intervals, bottom.shape[1]), -1, np.int32)
        for k in overlap.single_intervals()[::-1].tolist():
            source[overlap.first[k], bottom[k] >= 0] = k  # of two, the shorter kind
        for interval in np.flatnonzero((source < 0).any(axis=1)).tolist():
            _fill_interval(overlap, interval, bottom, source[interval], forecasts, options)
            if is_whole and (source[interval] < 0).all():
                raise uncovered_fault(overlap, interval)
            if len(absent := np.flatnonzero(source[interval] < 0)) and not options.allow_varying:
                raise SeriesFault(
                    f"{counted(len(absent), 'bottom series has', 'bottom series have')} no row for "
                    f"{overlap.describe_interval(interval)}",
                    varying_remedy(),
                    bottom[:, absent].max(axis=0),
                )
        return cls(overlap, series_index, rows, source)

    def is_hidden(self) -> Flags:
        """Return intervals × bottom series."""
        return np.append(self.overlap.end - self.overlap.first > 1, False)[self.source]

    def is_sum(self) -> Flags:
        """Return periods × series: the rows that are no cell."""
        sums, first = self.rows >= 0, self.series_index.structure.n_aggregates
        for k in self.overlap.single_intervals().tolist():
            sums[k, first:] &= self.source[self.overlap.first[k]] != k
        return sums

    def any_rows(self) -> Integers:
        """Return a row of each series."""
        return np.asarray(self.rows.max(axis=0))

    def product(self) -> ProductStructure:
        timeline = timeline_of(self.overlap)
        return ProductStructure(
            self.series_index.structure, timeline, self.is_sum(), self.source >= 0
        )

    def cells(self, product: ProductStructure) -> Cells:
        overlap, is_hidden, seconds = self.overlap, self.is_hidden(), self.overlap.seconds
        interval, period = np.nonzero(is_hidden)[0], self.source[is_hidden]
        shares = (
            np.diff(seconds)[interval] / (seconds[overlap.end] - seconds[overlap.first])[period]
        )
        hidden = product.n_aggregates + np.flatnonzero(product.of_cells(is_hidden))
        return Cells(overlap, product, self.rows, self.source, hidden, shares)

    def in_order_of(self, product: ProductStructure) -> Integers:
        """Return the row of each of its series. A hidden cell has the one that it shares."""
        cells = np.take_along_axis(self.rows[:, product.series.n_aggregates :], self.source, axis=0)
        return np.concatenate([product.of_sums(self.rows), product.of_cells(cells)]).view(np.uint32)


def timeline_of(overlap: Overlap) -> Timeline:
    kind = np.array([overlap.kinds.index(period.kind) for period in overlap.periods])
    return Timeline(overlap.first, overlap.end, overlap.lengths, kind)


def require_small_grid(overlap: Overlap, n_series: int) -> None:
    if (longest := max(len(overlap.periods), overlap.n_intervals)) * n_series > MAX_GRID:
        raise SeriesFault(
            f"{longest:,} periods that overlap have {n_series:,} series, and the limit for their "
            f"product is {MAX_GRID:,},",
            f"Keep fewer periods, or split the hierarchy with {spell('group')}.",
        )


def _fill_interval(
    overlap: Overlap,
    interval: int,
    bottom: Integers,
    source: Integers,
    forecasts: Sequence[Floats],
    options: TableOptions,
) -> None:
    """Give the series without a row for this interval their shortest longer one, if they may."""
    over = overlap.over(interval)
    for needs_forecast in (True, False):
        for k in over:
            lacking = np.flatnonzero((source < 0) & (bottom[k] >= 0))
            if len(lacking) and options.partial == "error":
                raise overlap.partial_fault(overlap.periods[k], interval, bottom[k, lacking])
            if len(lacking) and not needs_forecast and options.missing == "error":
                raise _nothing_to_share(overlap, interval, k, bottom[k, lacking])
            for column in forecasts if needs_forecast else ():
                lacking = lacking[~np.isnan(column[bottom[k, lacking]])]
            source[lacking] = k


def uncovered_fault(overlap: Overlap, interval: int) -> SeriesFault:
    return SeriesFault(
        f"The {overlap.periods[overlap.over(interval)[0]]} is only partly covered, or not at all: "
        f"no bottom series has a row over {overlap.describe_interval(interval)}",
        f"Add rows of the bottom series, or drop the period. "
        f"{spell('partial', 'prorate')} needs a longer row of each bottom series to share out.",
    )


def _nothing_to_share(overlap: Overlap, interval: int, period: int, rows: Integers) -> SeriesFault:
    return SeriesFault(
        f"{counted(len(rows), 'bottom series has', 'bottom series have')} no row for "
        f"{overlap.describe_interval(interval)}, and the {overlap.periods[period]} has no "
        "forecast to prorate",
        "Add rows for that time, give the period a forecast, or drop it. "
        f"{spell('missing', 'zero')} takes the base forecast for that time to be 0.",
        rows,
    )
