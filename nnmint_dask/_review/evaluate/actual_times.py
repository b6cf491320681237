"""Finds the actuals that each part needs: those of its times, or within its periods."""

from bisect import bisect_left
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from datetime import datetime, time
from typing import NamedTuple

import numpy as np

from nnmint_dask._arrays import Integers
from nnmint_dask._calendar.labels import are_times, label_order, time_named
from nnmint_dask._calendar.periods import Clock, Kind, Labels, Period, kind_of_spacing
from nnmint_dask._errors import SeriesFault
from nnmint_dask._plan.locate import members_of
from nnmint_dask._plan.side_tables import SideDataset
from nnmint_dask._review.planning import LocatedParts
from nnmint_dask._tables.axes import is_undated, split_times, time_labels
from nnmint_dask._tables.periods import GroupPeriods, group_periods, labels_of

Extent = tuple[datetime, datetime]


class AssumedPeriod(NamedTuple):
    """The kind of actuals that have no period column."""

    kind: Kind
    reason: str

    def __str__(self) -> str:
        length = f"one {self.kind}" if str(self.kind).isalpha() else self.kind
        return f"Each actual is taken to cover {length}, {self.reason}."


class Clocks(NamedTuple):
    """Dates, and times without a zone, agree with others on the wall clock."""

    forecasts: Clock
    actuals: Clock

    def among_actuals(self, cut: datetime) -> datetime:
        return self.actuals.instant(self.forecasts.wall(cut))


@dataclass
class GroupActuals:
    """The periods of one group's actuals that a part needs."""

    clocks: Clocks | None  # None where instants are compared
    gaps: list[Extent] = field(default_factory=list)  # in the time of all groups' actuals
    periods: dict[bytes, Period] = field(default_factory=dict)  # by the problem's identity
    series: int = 0  # about


@dataclass
class ActualTimes:
    """What a part knows of its actuals' times before it reads them."""

    span: list[str]  # without periods: the times within which absent rows count as 0
    groups: dict[bytes, GroupActuals] = field(default_factory=dict)  # by the actuals' identity

    @property
    def values(self) -> int:
        """With periods, which may be far more than the forecasts."""
        return sum(len(group.periods) * group.series for group in self.groups.values())


class _Calendar(NamedTuple):
    """The periods of a group's actuals, in order of their starts."""

    places: list[int]  # among the group's problems
    periods: list[Period]
    clock: Clock
    is_local: bool  # whether they are dates, or times without a zone


def find_times(
    table: SideDataset, plan: LocatedParts, takes_zeros: bool
) -> tuple[list[ActualTimes], Integers, AssumedPeriod | None]:
    """Return each part's times, a row of parts over one of the actuals' problems, and any guess."""
    located = plan.locations
    if located.examples is None:  # each forecast needs the one actual of its own time
        labels = table.locations.problem_labels(plan.runner) if takes_zeros else None
        span = [] if labels is None else _span_of(time_labels(labels, table.options.axes))
        requests = np.stack([plan.part_of_problem, table.same_problems])
        return [ActualTimes(span)] * plan.count, requests, None
    forecasts = group_periods(located.examples, located.rows, plan.options)
    for group in forecasts:
        if group.fault:
            raise plan.error(f"{group.fault.what.rstrip(',')}.")
    try:
        return _find_periods(table, forecasts, plan)
    except SeriesFault as fault:
        raise fault.worded(f"the actuals {table.dataset.root}", str) from None


def _find_periods(
    table: SideDataset, forecasts: list[GroupPeriods], plan: LocatedParts
) -> tuple[list[ActualTimes], Integers, AssumedPeriod | None]:
    actuals, examples = table.locations, table.locations.problem_labels(plan.runner)
    whens, located = split_times(examples, actuals.axes), plan.locations
    when_of = np.empty(len(examples), np.int64)
    when_of[whens.rows] = np.repeat(np.arange(len(whens)), whens.sizes)
    labels, assumed = labels_of(whens.examples, actuals.axes), None
    if not actuals.axes.period:
        assumed = _assumed(labels, forecasts)
        labels = replace(labels, kinds=[str(assumed.kind)] * len(whens))

    def calendar_of(own: bytes) -> _Calendar:
        return _read(labels, np.frombuffer(own, np.int64).tolist(), plan.options.period_label)

    dated = np.where(is_undated(examples, actuals.axes), -1, actuals.group_of)
    # The last has no members, for the -1 of a group that has no actuals.
    members, numbers = members_of(dated, len(actuals.groups) + 1), table.same_groups
    times = {number: when_of[members[number]].tobytes() for number in numbers.tolist()}
    # Most groups have the same times.
    calendars = {own: calendar_of(own) for own in dict.fromkeys(times.values())}
    gaps = _gaps(calendars)
    parts, pairs = [ActualTimes([]) for _ in range(plan.count)], list[tuple[int, int]]()
    for group in forecasts:
        place = located.group_of[group.rows[0]]
        number, identity = numbers[place], table.group_hashes[place].tobytes()
        problems, calendar, clocks = members[number], calendars[times[number]], None
        if calendar.is_local or not _has_offsets(group.labels):
            clocks = Clocks(Clock(group.labels.zone, ()), calendar.clock)
        widest = int(located.series[group.rows].max())
        for part, extents in _extents_by_part(group, plan.part_of_problem).items():
            own = parts[part].groups.setdefault(identity, GroupActuals(clocks, gaps[times[number]]))
            own.series = max(own.series, widest)
            for extent in extents:
                for k in _within(
                    calendar, *map(clocks.among_actuals, extent) if clocks else extent
                ):
                    problem = int(problems[calendar.places[k]])
                    own.periods[actuals.problems.keys[problem].tobytes()] = calendar.periods[k]
                    pairs.append((part, problem))
    return parts, np.array(pairs, np.int64).reshape(-1, 2).T, assumed


def _gaps(calendars: dict[bytes, _Calendar]) -> dict[bytes, list[Extent]]:
    """Return the times that each calendar lacks, from the first actual of all to the last."""
    if not (periods := [period for own in calendars.values() for period in own.periods]):
        return {key: [] for key in calendars}
    span = min(period.start for period in periods), max(period.end for period in periods)
    return {key: _gaps_between(own.periods, span) for key, own in calendars.items()}


def _assumed(labels: Labels, forecasts: list[GroupPeriods]) -> AssumedPeriod:
    if kind := kind_of_spacing(list(filter(None, labels.times))):
        return AssumedPeriod(kind, "from the spacing of their times")
    shortest = min(overlap.kinds[0] for group in forecasts for overlap in group.overlaps)
    return AssumedPeriod(shortest, "the forecasts' shortest period, since they have only one time")


def _read(labels: Labels, chosen: list[int], period_label: str) -> _Calendar:
    own = Labels([labels.times[k] for k in chosen], [labels.kinds[k] for k in chosen], labels.zone)
    periods = own.periods(period_label)
    clock = Clock(own.zone, [] if own.zone or not _has_offsets(own) else [p.start for p in periods])
    are_dates = all(
        p.kind.unit != "minute" and clock.wall(p.start).time() == time() for p in periods
    )
    places = sorted(range(len(periods)), key=lambda k: periods[k].start)
    is_local = are_dates or not _has_offsets(own)
    return _Calendar(places, [periods[k] for k in places], clock, is_local)


def _has_offsets(labels: Labels) -> bool:
    return bool(labels.zone) or any(t and t.tzinfo for t in map(time_named, labels.times))


def _extents_by_part(group: GroupPeriods, part_of_problem: Integers) -> dict[int, list[Extent]]:
    """Return the start and end of each overlap, by the part that holds it."""
    assert group.overlap_of is not None
    extents = defaultdict(list)
    firsts = group.rows[np.unique(group.overlap_of, return_index=True)[1]]
    for overlap, part in zip(group.overlaps, part_of_problem[firsts].tolist(), strict=True):
        extents[part].append((overlap.cuts[0], overlap.cuts[-1]))
    return extents


def _within(calendar: _Calendar, start: datetime, end: datetime) -> list[int]:
    first, last = (bisect_left(calendar.periods, t, key=lambda p: p.start) for t in (start, end))
    return [k for k in range(first, last) if calendar.periods[k].end <= end]


def _span_of(times: Iterable[str]) -> list[str]:
    """Return the first and the last time. Labels that have no order all stay."""
    labels = list(set(filter(None, times)))
    if not are_times(labels):
        return labels
    order = label_order(labels)
    return [labels[order[0]], labels[order[-1]]]


def _gaps_between(periods: Sequence[Period], span: Extent) -> list[Extent]:
    """Return the parts of `span` that lie in none of the periods, which are in order of start."""
    gaps, reached = [], span[0]
    for period in periods:
        gaps.append((reached, period.start))
        reached = max(reached, period.end)
    return [(start, end) for start, end in (*gaps, (reached, span[1])) if start < end]
