"""Finds the periods of a table's rows, and the overlaps that they form in each group."""

import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import datetime, tzinfo
from functools import cached_property
from zoneinfo import ZoneInfo

import numpy as np
import pyarrow as pa

from nnmint_dask._arrays import Flags, Integers
from nnmint_dask._axes import Axes
from nnmint_dask._calendar.kinds import Kind
from nnmint_dask._calendar.overlaps import (
    Overlap,
    number_overlaps,
    other_label_advice,
    overlaps_of,
)
from nnmint_dask._calendar.periods import Labels, Period, require_days_in_step
from nnmint_dask._errors import SeriesFault, counted
from nnmint_dask._options import TableOptions
from nnmint_dask._spelling import spell
from nnmint_dask._tables.axes import describe_group, is_undated, split_groups, split_problems
from nnmint_dask._tables.checks import undated_fault
from nnmint_dask._tables.identity.row_sets import decoded
from nnmint_dask._tables.identity.text import as_text, cast_to_text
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
