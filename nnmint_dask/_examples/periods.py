"""The days, weeks and months of an example. Weeks start on Monday."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import date, timedelta
from itertools import pairwise

KINDS = ("day", "week", "month")
FIRST_DAY = date(2027, 1, 4)


@dataclass(frozen=True)
class Period:
    start: date
    end: date  # the day after its last

    def days_from(self, origin: date) -> range:
        return range((self.start - origin).days, (self.end - origin).days)


def _containing(kind: str, day: date) -> Period:
    if kind == "month":
        start = day.replace(day=1)
        return Period(start, (start + timedelta(31)).replace(day=1))
    start, length = (day - timedelta(day.weekday()), 7) if kind == "week" else (day, 1)
    return Period(start, start + timedelta(length))


@dataclass(frozen=True)
class Calendar:
    """The periods of some kinds that touch a run of days."""

    kinds: Sequence[str]
    first_day: date
    days: int

    def future(self, kind: str) -> list[Period]:
        touched = (_containing(kind, self.first_day + timedelta(day)) for day in range(self.days))
        return list(dict.fromkeys(touched))

    def past(self, kind: str, count: int) -> Iterator[Period]:
        """Yield the periods that were over by the first day, the latest first."""
        period = _containing(kind, self.first_day)
        for _ in range(count):
            yield (period := _containing(kind, period.start - timedelta(1)))

    @property
    def has_longer_periods(self) -> bool:
        return any(kind != "day" for kind in self.kinds)

    @property
    def periods(self) -> set[Period]:
        return {period for kind in self.kinds for period in self.future(kind)}

    @property
    def extent(self) -> Period:
        periods = self.periods
        return Period(min(p.start for p in periods), max(p.end for p in periods))

    @property
    def is_partial(self) -> bool:
        """Whether the periods cut time into some piece that is not itself a period."""
        periods = self.periods
        cuts = sorted({day for period in periods for day in (period.start, period.end)})
        return any(Period(*piece) not in periods for piece in pairwise(cuts))
