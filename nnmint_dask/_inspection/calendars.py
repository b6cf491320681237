"""Checks the periods of every group, and lists their kinds and the stretches that they form."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from nnmint_dask._arrays import Flags, Integers
from nnmint_dask._calendar.kinds import Kind
from nnmint_dask._calendar.periods import Period, describe_extent
from nnmint_dask._errors import counted
from nnmint_dask._inspection.findings import Findings
from nnmint_dask._inspection.trials import with_remedies
from nnmint_dask._options import TableOptions
from nnmint_dask._plan.locate import Locations
from nnmint_dask._review.formats import counted_periods
from nnmint_dask._tables.axes import is_undated
from nnmint_dask._tables.periods import GroupPeriods, check_calendar, group_periods, number_problems


class Calendars(NamedTuple):
    """The arrays go by located problem, which is one period of a group."""

    options: TableOptions  # with the flags that the calendars need
    is_sound: bool
    stretch_of: Integers  # -1 for rows without a time
    is_piece: Flags  # whether no shorter period starts or ends within it


def examine_calendars(locations: Locations, findings: Findings) -> Calendars:
    """Add the faults, kinds and stretches to `findings`."""
    assert locations.examples is not None
    dated = np.flatnonzero(~is_undated(locations.examples, locations.axes))
    examples, rows = locations.examples.take(dated), locations.rows[dated]

    def check(options: TableOptions) -> list[GroupPeriods]:
        groups = group_periods(examples, rows, options)
        for group in groups:
            if error := check_calendar(group, examples, locations.series[dated], options):
                raise error
        return groups

    sound, options = with_remedies(check, findings.options, findings.faults)
    groups = group_periods(examples, rows, options) if sound is None else sound
    stretch_of, is_piece = np.full(len(locations.rows), -1), np.zeros(len(locations.rows), bool)
    stretch_of[dated] = number_problems(groups)
    for group in groups:
        pieces = {
            stretch.periods[k]
            for stretch in group.stretches
            for k in np.flatnonzero(stretch.end - stretch.first == 1).tolist()
        }
        is_piece[dated[group.rows]] = [period in pieces for period in group.periods] or False
    findings.problems = int(stretch_of.max()) + 1
    findings.kinds, findings.stretches = _kinds(groups, rows), _stretches(groups)
    return Calendars(options, sound is not None, stretch_of, is_piece)


def _kinds(groups: Sequence[GroupPeriods], rows: Integers) -> list[tuple[str, ...]]:
    kinds = defaultdict[Kind, Counter[Period]](Counter)
    for group in groups:
        for period, count in zip(group.periods, rows[group.rows].tolist(), strict=False):
            kinds[period.kind][period] += count
    return [
        (
            str(kind),
            counted(len(periods), "period"),
            describe_extent(min(p.start for p in periods), max(p.end for p in periods)),
            counted(periods.total(), "row"),
        )
        for kind, periods in sorted(kinds.items(), key=lambda item: item[0])
    ]


def _stretches(groups: Sequence[GroupPeriods]) -> list[tuple[str, ...]]:
    """Groups that have the same stretch list it once."""
    distinct = {stretch for group in groups for stretch in group.stretches}
    listed = []
    for stretch in sorted(distinct, key=lambda s: (s.cuts[0], s.cuts[-1], len(s.periods))):
        counts = Counter(period.kind for period in stretch.periods)
        listed.append(
            (str(stretch), ", ".join(counted_periods(counts[k], str(k)) for k in stretch.kinds))
        )
    return list(dict.fromkeys(listed))
