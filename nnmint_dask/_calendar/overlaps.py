"""An *overlap* is a set of periods that overlap, directly or through others.

Their starts and ends cut it into *intervals*.
"""

from calendar import monthrange
from collections.abc import Iterable, Sequence
from datetime import datetime, timedelta
from functools import cached_property
from itertools import pairwise

import numpy as np

from nnmint_dask._arrays import Floats, Integers
from nnmint_dask._calendar.periods import (
    Labels,
    Period,
    Unit,
    describe_extent,
    label_advice,
    wall,
)
from nnmint_dask._errors import SeriesFault
from nnmint_dask._spelling import spell

MAX_COVERINGS = 5_000_000  # pairs of a period and an interval within it, in one overlap


def number_overlaps(periods: Sequence[Period]) -> Integers:
    """Return each period's overlap. They are numbered in order of time."""
    numbers, count, end = np.empty(len(periods), np.int32), 0, None
    for k in sorted(range(len(periods)), key=lambda k: periods[k].start):
        if end is not None and periods[k].start >= end:
            count += 1
        numbers[k], end = count, max(periods[k].end, end or periods[k].end)
    return numbers


class Overlap:
    """Its periods are in order of their ends. Period k has the intervals first[k] to end[k]."""

    def __init__(self, periods: Iterable[Period]) -> None:
        self.periods = sorted(set(periods), key=lambda p: (p.end, p.end - p.start, p.kind))
        # A start has the offset that was written, where an end may only have a guess.
        self.cuts = sorted({p.start for p in self.periods} | {p.end for p in self.periods})
        place = {cut: number for number, cut in enumerate(self.cuts)}
        self.first = np.array([place[period.start] for period in self.periods])
        self.end = np.array([place[period.end] for period in self.periods])
        self.n_intervals = len(self.cuts) - 1
        self.kinds = sorted({period.kind for period in self.periods})
        if (coverings := int((self.end - self.first).sum())) > MAX_COVERINGS:
            raise SeriesFault(
                f"The periods from {self} overlap too much: together they cover {coverings:,} "
                f"intervals, and the limit is {MAX_COVERINGS:,},",
                "Keep fewer periods that overlap.",
            )

    def __str__(self) -> str:
        return describe_extent(self.cuts[0], self.cuts[-1])

    @property
    def seconds(self) -> Floats:
        """The elapsed time at each cut."""
        return np.array([(cut - self.cuts[0]).total_seconds() for cut in self.cuts])

    @property
    def lengths(self) -> Floats:
        """Each interval's length in periods of the shortest kind, so that each of those has 1."""
        shortest = self.kinds[0]
        lengths = [_length(*ends, shortest.unit) for ends in pairwise(self.cuts)]
        return np.array(lengths) / shortest.count

    @cached_property
    def shape(self) -> bytes:
        """What two overlaps have in common if the same sums and weights serve them."""
        kinds = repr([(period.kind, period.phase) for period in self.periods]).encode()
        return kinds + b"".join(
            a.tobytes() for a in (self.first, self.end, self.seconds, self.lengths)
        )

    def single_intervals(self) -> Integers:
        """Return the periods that are one interval."""
        return np.flatnonzero(self.end - self.first == 1)

    def unmatched(self) -> Integers:
        """Return the intervals that are no period."""
        return np.setdiff1d(np.arange(self.n_intervals), self.first[self.single_intervals()])

    def describe_interval(self, interval: int) -> str:
        return describe_extent(self.cuts[interval], self.cuts[interval + 1])

    def over(self, interval: int) -> list[int]:
        """Return the periods that cover an interval, the shortest first."""
        over = np.flatnonzero((self.first <= interval) & (interval < self.end)).tolist()
        return sorted(over, key=lambda k: self.periods[k].end - self.periods[k].start)

    def partial_fault(
        self, period: Period, interval: int, series: Sequence[int] | Integers = (), advice: str = ""
    ) -> SeriesFault:
        add = f"{advice} Otherwise add" if advice else "Add"
        return SeriesFault(
            f"The {period} is only partly covered: bottom series have no row of their own for "
            f"{self.describe_interval(interval)}",
            f"{add} those rows, or drop the period. If the bottom series have forecasts for a "
            f"longer period over that time, {spell('partial', 'prorate')} gives it its share.",
            series,
        )


def _length(start: datetime, end: datetime, unit: Unit) -> float:
    if unit == "minute" or wall(end) <= wall(start):  # within the hour that the clocks repeat
        return (end - start) / timedelta(minutes=1 if unit == "minute" else 1_440)
    if unit == "day":
        return (wall(end) - wall(start)) / timedelta(days=1)
    whole = 12 * (end.year - start.year) + end.month - start.month
    return whole + (_share_of_month(end) - _share_of_month(start))


def _share_of_month(time: datetime) -> float:
    gone = wall(time) - datetime(time.year, time.month, 1)
    return gone / timedelta(days=monthrange(time.year, time.month)[1])


def overlaps_of(periods: Sequence[Period]) -> list[Overlap]:
    """Return them in order of time."""
    numbers = number_overlaps(periods)
    members: list[list[Period]] = [[] for _ in range(numbers.max(initial=-1) + 1)]
    for number, period in zip(numbers.tolist(), periods, strict=True):
        members[number].append(period)
    return list(map(Overlap, members))


def other_label_advice(labels: Labels, period_label: str, overlaps: Sequence[Overlap]) -> str:
    """Return a sentence if the other `period_label` fits better, and not by parting the periods."""
    other = "end" if period_label == "start" else "start"
    try:
        others = overlaps_of(labels.periods(other))
    except SeriesFault:
        return ""
    then, now = (sum(len(one.unmatched()) for one in some) for some in (others, overlaps))
    return label_advice(other) if then < now and len(others) <= len(overlaps) else ""
