"""Packs problems into parts, each of which is solved, written and reused as a whole.

With periods, a problem is all those of a group that overlap.

A part is several small groups, or some horizons of one large group. A group set is the groups of a
part. So each group is in one set, and the parts of a set need the same structure and residuals.
"""

from collections import Counter
from dataclasses import dataclass

import numpy as np

from nnmint_dask._arrays import Flags, Integers
from nnmint_dask._calendar.overlaps import Overlap
from nnmint_dask._calendar.periods import Period
from nnmint_dask._errors import NnmintError
from nnmint_dask._options import TableOptions
from nnmint_dask._plan.locate import Locations, members_of
from nnmint_dask._runtime.tasks import batched
from nnmint_dask._tables.axes import describe_group
from nnmint_dask._tables.periods import Calendars, GroupPeriods
from nnmint_dask._tables.reconcile import Failure

MAX_PART_ROWS = 2**19  # unless one problem is larger
_MIN_PART_ROWS = 2**10
_PARTS_WANTED = 16  # of a small data set, so that every worker has some
_MAX_PART_PROBLEMS = 50_000


@dataclass(frozen=True)
class Problems:
    """What is solved as one. Without periods, these are the problems of `Locations`."""

    of_located: Integers  # the one that each located problem is in
    group_of: Integers
    rows: Integers
    values: Integers  # of one draw: its rows, and about as many hidden cells as it has
    grid: Integers  # periods × series, or 0 without periods
    failures: dict[int, Failure]  # by group, under `keep_going`


def join_problems(locations: Locations, options: TableOptions, keep_going: bool) -> Problems:
    """Check each group's calendar too."""
    examples, rows, series = locations.examples, locations.rows, locations.series
    if examples is None:
        return Problems(np.arange(len(rows)), locations.group_of, rows, series, 0 * rows, {})
    calendars, failures = Calendars(examples, rows, options), {}
    number = calendars.overlap_of
    group_of, widest, layers, hidden = np.zeros((4, number.max() + 1), np.int64)
    group_of[number] = locations.group_of
    np.maximum.at(widest, number, series)
    for group in calendars.groups:
        try:
            calendars.check(group)
        except NnmintError as error:
            if not keep_going:
                raise
            name = describe_group(examples, int(group.rows[0]), options.axes)
            failures[int(locations.group_of[group.rows[0]])] = Failure(name, error)
        sizes = _series_by_period(group, series) if options.partial == "prorate" else None
        for k, overlap in enumerate(group.overlaps, int(number[group.rows].min())):
            layers[k] = max(len(overlap.periods), overlap.n_intervals)
            hidden[k] = _hidden_cells(overlap, sizes) if sizes else 0
    rows, values = (np.bincount(number, counts).astype(np.int64) for counts in (rows, series))
    return Problems(number, group_of, rows, values + hidden, layers * widest, failures)


def _series_by_period(group: GroupPeriods, series: Integers) -> Counter[Period]:
    sizes = Counter[Period]()  # a period may be written in several ways
    for period, count in zip(group.periods, series[group.rows].tolist(), strict=False):
        sizes[period] += count
    return sizes


def _hidden_cells(overlap: Overlap, sizes: Counter[Period]) -> int:
    """Count the rows that each interval lacks of the fullest period over it. No key is read."""
    own, most = np.zeros((2, overlap.n_intervals), np.int64)
    for period, first, end in zip(overlap.periods, overlap.first, overlap.end, strict=True):
        most[first:end] = np.maximum(most[first:end], sizes[period])
        if end - first == 1:
            own[first] = max(own[first], sizes[period])
    return int((most - own).sum())


@dataclass(frozen=True)
class Packing:
    part_of: Integers  # by located problem; -1 in a group that is left out
    set_of_part: list[int]
    set_of_group: Integers

    @property
    def n_sets(self) -> int:
        return max(self.set_of_part, default=0) + 1

    @property
    def readers(self) -> tuple[Integers, Integers, int]:
        """The group sets as readers of a side table: each group's set, the groups, and a count."""
        return self.set_of_group, np.arange(len(self.set_of_group)), self.n_sets


def largest(owner: Integers, values: Integers, count: int) -> Integers:
    """Return each owner's largest value."""
    maxima = np.zeros(count, np.int64)
    np.maximum.at(maxima, owner, values)
    return maxima


def part_rows(total_rows: int) -> int:
    """Return the most rows that a part should have."""
    rows = 1 << (total_rows // _PARTS_WANTED).bit_length()
    return int(np.clip(rows, _MIN_PART_ROWS, MAX_PART_ROWS))


def _starts_new_files(locations: Locations) -> Flags:
    """Mark the groups that share no file with an earlier group.

    Parts are cut there, so that mending one group's files leaves the others' work valid.
    """
    spans: dict[str, tuple[int, int]] = {}
    for number, fragment in enumerate(locations.dataset.fragments):
        groups = locations.group_of[locations.problems_in(number)]
        first, last = spans.get(fragment.file.path, (len(locations.groups), 0))
        spans[fragment.file.path] = min(first, int(groups.min())), max(last, int(groups.max()))
    crossings = np.zeros(len(locations.groups) + 1, np.int64)
    for first, last in spans.values():
        crossings[first + 1] += 1
        crossings[last + 1] -= 1
    return np.cumsum(crossings[:-1]) == 0


def pack(locations: Locations, joined: Problems, limit: int, left_out: Flags) -> Packing:
    """Fill parts of `limit` rows with the groups in their order (next-fit), but for `left_out`.

    A group joins the last part if it fits whole. Otherwise it starts a new group set, and is cut
    between its horizons if it exceeds `limit`. A problem is never cut.
    """
    n_groups = len(locations.groups)
    weight = np.maximum(joined.rows, joined.values)  # hidden cells count
    weight = np.maximum(weight, limit // _MAX_PART_PROBLEMS)  # a problem costs, however small
    sizes = np.bincount(joined.group_of, weight, n_groups).astype(np.int64).tolist()
    cuts = _starts_new_files(locations)

    part_of, set_of_group = np.full(len(weight), -1, np.int32), np.full(n_groups, -1, np.int32)
    set_of_part: list[int] = []
    group_set, room = -1, 0
    for group, problems in enumerate(members_of(joined.group_of, n_groups)):
        if left_out[group] or cuts[group]:
            room = 0
        if left_out[group]:
            continue
        if sizes[group] <= room:
            part_of[problems], room = len(set_of_part) - 1, room - sizes[group]
        else:
            group_set, room = group_set + 1, limit - sizes[group]
            for run in batched(problems.tolist(), weight[problems].tolist(), limit):
                part_of[run] = len(set_of_part)
                set_of_part.append(group_set)
        set_of_group[group] = group_set
    return Packing(part_of[joined.of_located], set_of_part, set_of_group)
