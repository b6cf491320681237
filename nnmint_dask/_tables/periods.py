"""Finds the overlaps of a table's periods, and arranges each one's rows by period and series."""

import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import datetime, tzinfo
from functools import cached_property
from zoneinfo import ZoneInfo

import numpy as np
import pyarrow as pa

from nnmint_dask._arrays import Flags, Floats, Integers
from nnmint_dask._axes import Axes
from nnmint_dask._calendar.overlaps import (
    Overlap,
    number_overlaps,
    other_label_advice,
    overlaps_of,
)
from nnmint_dask._calendar.periods import Kind, Labels, Period, require_days_in_step
from nnmint_dask._errors import SeriesFault, counted
from nnmint_dask._hierarchy.product import Cells, ProductStructure, Timeline
from nnmint_dask._options import TableOptions
from nnmint_dask._spelling import spell
from nnmint_dask._tables.axes import describe_group, is_undated, split_groups, split_problems
from nnmint_dask._tables.checks import undated_fault, varying_remedy
from nnmint_dask._tables.identity.row_sets import decoded
from nnmint_dask._tables.identity.text import as_text, cast_to_text
from nnmint_dask._tables.layouts.series_index import SeriesIndex
from nnmint_dask._warnings import warn


def labels_of(table: pa.Table, axes: Axes, kind: Kind | None = None) -> Labels:
    """It is for small tables, such as `RowSets.examples`. `kind` stands in for a period column."""
    times, zone = table[axes.time].combine_chunks(), None
    times = times.dictionary_decode() if pa.types.is_dictionary(times.type) else times
    if pa.types.is_timestamp(times.type) and times.type.tz:
        times, zone = cast_to_text(times), _zone(times.type.tz)
    kinds = [str(kind) if kind else None] * len(times)
    if axes.period:
        kinds = as_text(table[axes.period[0]].combine_chunks()).to_pylist()
    return Labels(as_text(times).to_pylist(), kinds, zone)


def _zone(name: str) -> tzinfo | None:
    return datetime.strptime(name, "%z").tzinfo if re.match(r"[+-]", name) else ZoneInfo(name)


@dataclass(frozen=True)
class GroupPeriods:
    """The periods of one group. Rows are those of the table that `group_periods` was given."""

    rows: Integers
    labels: Labels
    periods: Sequence[Period] = ()  # by row
    overlaps: Sequence[Overlap] = ()
    overlap_of: Integers | int = 0  # by row
    layer: Integers | int = 0  # by row: its period's place in its overlap
    fault: SeriesFault | None = None  # which leaves the others empty


class Calendars:
    """The periods of all groups. Arrays are by example, each of which stands for `sizes` rows.

    If the rows are only some series of a problem, `whole` has a row for each of its periods.
    """

    def __init__(
        self,
        examples: pa.Table,
        sizes: Integers,
        options: TableOptions,
        whole: pa.Table | None = None,
    ) -> None:
        if whole is not None:
            examples, sizes = decoded(examples), np.append(sizes, np.ones(len(whole), np.int64))
            examples = pa.concat_tables([examples, whole.cast(examples.schema)])
        self._examples, self._sizes, self._options = examples, sizes, options
        self.groups = group_periods(examples, sizes, options)
        self.overlaps: dict[int, Overlap] = {}  # a group with a fault has one number, and none
        self._group_of, self.overlap_of, self.layer = np.zeros((3, len(examples)), np.int32)
        count = 0
        for number, group in enumerate(self.groups):
            self._group_of[group.rows], self.layer[group.rows] = number, group.layer
            self.overlap_of[group.rows] = count + group.overlap_of
            self.overlaps |= enumerate(group.overlaps, count)
            count += max(len(group.overlaps), 1)

    def group(self, example: int) -> GroupPeriods:
        return self.groups[self._group_of[example]]

    def check(self, group: GroupPeriods) -> None:
        """Raise or warn of what only all the periods of a group show."""
        options = self._options
        where = describe_group(self._examples, int(group.rows[0]), options.axes)
        if group.fault:
            raise group.fault.worded(where, str)
        if partial := [
            (s, interval) for s in group.overlaps for interval in s.unmatched().tolist()
        ]:
            advice = other_label_advice(group.labels, options.period_label, group.overlaps)
            overlap, interval = partial[0]
            period = overlap.periods[overlap.over(interval)[0]]
            if options.partial == "error":
                raise overlap.partial_fault(period, interval, advice=advice).worded(where, str)
            if advice:
                other = spell("period_label")
                message = f"Periods are prorated that would fit with the other {other}"
                warn("period-ends", message, example=f"the {period}{_within(where)}", remedy=advice)
        if not options.allow_varying:
            _warn_of_uneven(group.periods, self._series[group.rows], where)

    def is_interval(self) -> Flags:
        """Return the examples whose period no other one cuts, in groups without a fault."""
        own = zip(map(self.overlaps.get, self.overlap_of), self.layer, strict=True)
        return np.array([bool(one and one.end[k] - one.first[k] == 1) for one, k in own], bool)

    @cached_property
    def _series(self) -> Integers:
        """The sizes, with 0 for all but one draw of each period."""
        sets, kept = split_problems(self._examples, self._options.axes), np.zeros_like(self._sizes)
        one = sets.rows[sets.start[:-1]]
        kept[one] = self._sizes[one]
        return kept


def group_periods(examples: pa.Table, sizes: Integers, options: TableOptions) -> list[GroupPeriods]:
    """Each of the `examples` stands for `sizes` rows with its group, time and period."""
    axes, known, found = options.axes, dict[tuple[object, ...], GroupPeriods](), []
    groups = split_groups(examples, axes)
    labels = labels_of(examples, axes)
    undated = is_undated(examples, axes)
    for rows in map(groups.__getitem__, range(len(groups))):
        times, kinds = (
            tuple(texts[k] for k in rows.tolist()) for texts in (labels.times, labels.kinds)
        )
        own = Labels(times, kinds, labels.zone)
        if count := int(sizes[rows] @ undated[rows]):
            found.append(GroupPeriods(rows, own, fault=undated_fault(count, axes)))
            continue
        if (times, kinds) not in known:  # most groups have the same
            known[times, kinds] = _read(rows, own, options)
        found.append(replace(known[times, kinds], rows=rows))
    return found


def _read(rows: Integers, labels: Labels, options: TableOptions) -> GroupPeriods:
    try:
        periods = labels.periods(options.period_label)
        require_days_in_step(periods)
        overlaps = overlaps_of(periods)
        place = {period: k for own in overlaps for k, period in enumerate(own.periods)}
        layer = np.array([place[period] for period in periods])
        return GroupPeriods(rows, labels, periods, overlaps, number_overlaps(periods), layer)
    except SeriesFault as fault:
        return GroupPeriods(rows, labels, fault=fault)


def _within(where: str) -> str:
    return f" in {where}" if where else ""


def _warn_of_uneven(periods: Sequence[Period], series: Integers, where: str) -> None:
    counts = defaultdict[Period, int](int)  # a period may be written in several ways
    most = defaultdict[Kind, int](int)
    for period, count in zip(periods, series.tolist(), strict=True):
        counts[period] += count
        most[period.kind] = max(most[period.kind], counts[period])
    if short := sorted(period for period, count in counts.items() if count < most[period.kind]):
        first = short[0]
        warn(
            "uneven-periods",
            "Periods have fewer rows than others of their kind",
            count=len(short),
            example=f"the {first}{_within(where)}, with {counted(counts[first], 'row')} against "
            f"{most[first.kind]:,}",
            remedy=f"Check for a lost file. If that is meant, pass {spell('allow_varying', True)}.",
        )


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
