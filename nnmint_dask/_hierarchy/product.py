"""A hierarchy over series and time, whose own series are the rows of overlapping periods.

Time is cut into intervals, and a period covers some in a row. A cell is a bottom series in one
interval. The cells are the bottom of this hierarchy, and every other row is an aggregate of them.
Its graph has a few links for each row: S_series ⊗ S_time is never built.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from nnmint_dask._arrays import Flags, Floats, Integers
from nnmint_dask._calendar.overlaps import Overlap
from nnmint_dask._errors import SeriesFault
from nnmint_dask._hierarchy.graph import SumGraph, sum_up
from nnmint_dask._hierarchy.structure import MAX_SERIES, Structure
from nnmint_dask._jit import kernel
from nnmint_dask._spelling import spell

_MAX_LINKS = 2_000_000_000


class Timeline(NamedTuple):
    """Period k covers the intervals from first[k] up to end[k]. They are in order of their ends."""

    first: Integers
    end: Integers
    lengths: Floats  # of the intervals
    kind: Integers  # of each period, from 0 for the shortest


class ProductStructure(Structure):
    """`sums` marks the aggregates among periods × series, and `cells` is intervals × bottom series.

    The cells are in that order. The aggregates are by period, and within one the bottom series
    come first, since each must follow its parts.
    """

    def __init__(self, series: Structure, timeline: Timeline, sums: Flags, cells: Flags) -> None:
        self.series, self.timeline, self.sums, self.cells = series, timeline, sums, cells
        n_aggregates, n_cells = int(np.count_nonzero(sums)), int(np.count_nonzero(cells))
        _require_fewer(n_aggregates + n_cells, MAX_SERIES, "values")
        self._in_order = np.roll(sums, series.n_bottom, axis=1)
        place = self.on_grid(np.arange(n_aggregates, dtype=np.int32), -1)
        given = series.graph, place, cells, *_periods_over(timeline)
        start = np.zeros(n_aggregates + n_cells + 1, np.uint32)
        n_links = _link(*given, start, np.empty(0, np.uint32))
        _require_fewer(n_links, _MAX_LINKS, "links")
        into = np.empty(n_links, np.uint32)
        _link(*given, start, into)
        part = np.repeat(
            np.arange(n_aggregates, dtype=np.uint32), np.diff(start[: n_aggregates + 1])
        )
        # Periods of one kind seldom overlap, and levels only guide the preconditioner.
        levels = series.with_bottom(series.level)
        level = self.of_sums(
            levels + (timeline.kind[:, None] * (levels.max() + 1)).astype(np.int32)
        )
        super().__init__(SumGraph(n_aggregates, start, into, part), level)

    @property
    def nbytes(self) -> int:
        return super().nbytes + 2 * self.sums.nbytes + self.cells.nbytes

    def of_sums(self, grid: np.ndarray) -> np.ndarray:
        """Return the aggregates' entries of an array that broadcasts to periods × series."""
        grid = np.broadcast_to(grid, self.sums.shape)
        return np.roll(grid, self.series.n_bottom, axis=1)[self._in_order]

    def of_cells(self, grid: np.ndarray) -> np.ndarray:
        """Return the cells' entries of an array that broadcasts to intervals × bottom series."""
        return np.broadcast_to(grid, self.cells.shape)[self.cells]

    def on_grid(self, values: np.ndarray, fill: float) -> np.ndarray:
        """Undo `of_sums`, with `fill` where there is no aggregate."""
        grid = np.full(self.sums.shape, fill, values.dtype)
        grid[self._in_order] = values
        return np.roll(grid, self.series.n_aggregates, axis=1)

    def places(self, source: Integers, hidden: Integers) -> Integers:
        """Return periods × series: each row's place here, or -1.

        `source` has the period that gives each cell, and the `hidden` ones are no row.
        """
        places = self.on_grid(np.arange(self.n_aggregates, dtype=np.int32), -1)
        own = np.delete(np.arange(self.n_bottom), hidden - self.n_aggregates)
        series = self.of_cells(np.arange(self.series.n_aggregates, self.series.n_series))
        places[self.of_cells(source)[own], series[own]] = self.n_aggregates + own
        return places

    def extents(self) -> Floats:
        lengths = self.of_cells(self.timeline.lengths[:, None])
        sums = np.where(self.sizes > 0, sum_up(self.graph, lengths), 1.0)
        return np.concatenate([sums, lengths])

    def without(self, absent: Flags) -> "ProductStructure":
        return ProductStructure(
            self.series, self.timeline, self.on_grid(~absent, False), self.cells
        )


def _require_fewer(count: int, limit: int, noun: str) -> None:
    if count > limit:
        raise SeriesFault(
            f"There are {count:,} {noun} in periods that overlap, and the limit is {limit:,},",
            f"Drop the longest periods, or split the hierarchy with {spell('group')}.",
        )


def _periods_over(timeline: Timeline) -> tuple[Integers, Integers]:
    """Return the periods over each interval p, as `periods[start[p]:start[p + 1]]`."""
    counts = timeline.end - timeline.first
    periods = np.repeat(np.arange(len(counts)), counts)
    intervals = np.arange(len(periods)) - np.repeat(np.cumsum(counts) - timeline.end, counts)
    order = np.argsort(intervals, kind="stable")
    return np.searchsorted(intervals[order], np.arange(len(timeline.lengths) + 1)), periods[order]


@kernel
def _link(
    graph: SumGraph,
    place: Integers,
    cells: Flags,
    over_start: Integers,
    over: Integers,
    start: Integers,
    into: Integers,
) -> int:
    """Link each row to the nearest rows above it in each period, and return the number of links.

    With an empty `into`, they are only counted.
    """
    n_aggregates, (n_periods, n_series) = graph.n_aggregates, place.shape
    waiting = np.empty(n_aggregates + 1, np.int64)  # series without a row, which links pass through
    n_links, node = 0, 0
    for layer in range(n_periods + len(cells)):
        interval = layer - n_periods
        for turn in range(n_series if interval < 0 else n_series - n_aggregates):
            s = turn + n_aggregates - n_series * (turn + n_aggregates >= n_series)
            if not (place[layer, s] >= 0 if interval < 0 else cells[interval, turn]):
                continue
            first, end = (
                (0, 1) if interval < 0 else (over_start[interval], over_start[interval + 1])
            )
            for j in range(first, end):
                k = layer if interval < 0 else over[j]
                waiting[0], n_waiting = s, 1
                if interval >= 0 and place[k, s] >= 0:  # the series' own longer row
                    if len(into):
                        into[n_links] = place[k, s]
                    n_links, n_waiting = n_links + 1, 0
                while n_waiting:
                    n_waiting -= 1
                    below = waiting[n_waiting]
                    for e in range(graph.start[below], graph.start[below + 1]):
                        whole = graph.into[e]
                        if place[k, whole] < 0:
                            waiting[n_waiting] = whole
                            n_waiting += 1
                            continue
                        if len(into):
                            into[n_links] = place[k, whole]
                        n_links += 1
            node += 1
            start[node] = n_links
    return n_links


@dataclass(frozen=True)
class Cells:
    """A cell without a row of its own is *hidden*, and takes its share of a longer row."""

    overlap: Overlap
    product: ProductStructure
    rows: Integers  # periods × series: the table's row, or -1
    source: Integers  # intervals × bottom series: the period whose row gives the cell, or -1
    hidden: Integers  # places in `product`
    shares: Floats  # by hidden cell

    @cached_property
    def is_shown(self) -> Flags | None:
        """Which of the product's series have rows of their own, if not all do."""
        shown = np.ones(self.product.n_series, bool)
        shown[self.hidden] = False
        return shown if len(self.hidden) else None

    def by_layer(self, of_series: Integers, stride: np.integer) -> Integers:
        """Return each row's entry of `of_series`, plus `stride` times its period or interval."""
        product, n_periods = self.product, len(self.product.sums)
        layers = np.arange(n_periods + len(product.cells), dtype=of_series.dtype)[:, None] * stride
        cells = layers[n_periods:] + of_series[product.series.n_aggregates :]
        return np.append(product.of_sums(layers[:n_periods] + of_series), product.of_cells(cells))

    def identities(self, of_series: Integers) -> Integers:
        """Return a word for each row, given one for each series."""
        return self.by_layer(of_series, np.uint64(0x9E3779B97F4A7C15))
