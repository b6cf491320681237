"""The days, weeks and months of an example. Weeks start on Monday."""

from calendar import monthrange
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import date, timedelta
from itertools import pairwise, starmap

KINDS = ("day", "week", "month")
FIRST_DAY = date(2027, 1, 4)


@dataclass(frozen=True)
class Calendar:
    """The periods of some kinds that touch a run of days. A period is its days, counted from 0."""

    kinds: Sequence[str]
    first_day: date
    days: int

    def date_of(self, day: int) -> date:
        return self.first_day + timedelta(day)

    def _containing(self, kind: str, day: int) -> range:
        own = self.date_of(day)
        passed, length = {
            "day": (0, 1),
            "week": (own.weekday(), 7),
            "month": (own.day - 1, monthrange(own.year, own.month)[1]),
        }[kind]
        return range(day - passed, day - passed + length)

    def future(self, kind: str) -> list[range]:
        return list(dict.fromkeys(self._containing(kind, day) for day in range(self.days)))

    def past(self, kind: str, count: int) -> Iterator[range]:
        """Yield the periods that were over by the first day, the latest first."""
        period = self._containing(kind, 0)
        for _ in range(count):
            yield (period := self._containing(kind, period.start - 1))

    @property
    def has_longer_periods(self) -> bool:
        return any(kind != "day" for kind in self.kinds)

    @property
    def periods(self) -> set[range]:
        return {period for kind in self.kinds for period in self.future(kind)}

    @property
    def cuts(self) -> list[int]:
        """The days on which a period starts, and those that follow one."""
        return sorted({day for period in self.periods for day in (period.start, period.stop)})

    @property
    def is_partial(self) -> bool:
        """Whether the periods cut time into some interval that is not itself a period."""
        return not self.periods.issuperset(starmap(range, pairwise(self.cuts)))
