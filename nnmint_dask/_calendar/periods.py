"""Periods: their kinds, such as a week, the span of a row, and the shorter ones that fill one."""

import re
from bisect import bisect_right
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import MAXYEAR, UTC, datetime, timedelta, timezone, tzinfo
from functools import lru_cache
from itertools import combinations, pairwise
from typing import Literal, NamedTuple

from nnmint_dask._calendar.labels import time_named
from nnmint_dask._errors import SeriesFault, suggest
from nnmint_dask._spelling import spell

Unit = Literal["minute", "day", "month"]

_MINUTES = {"minute": 1, "day": 1_440, "month": 43_830}  # a month on average
_MAX_YEARS = 100
_NAMES: dict[str, tuple[Unit, int]] = {
    "minute": ("minute", 1),
    "hour": ("minute", 60),
    "day": ("day", 1),
    "week": ("day", 7),
    "month": ("month", 1),
    "quarter": ("month", 3),
    "year": ("month", 12),
}
KIND_NAMES = tuple(_NAMES)
KIND_REMEDY = (
    f"Write {', '.join(KIND_NAMES)}, or a number of them such as '4 weeks', up to {_MAX_YEARS} "
    "years."
)


@dataclass(frozen=True)
class Kind:
    """Minutes are elapsed time. Days and months follow the wall clock. Shorter kinds sort first."""

    unit: Unit
    count: int

    @property
    def minutes(self) -> int:
        """Its usual length."""
        return self.count * _MINUTES[self.unit]

    def __lt__(self, other: "Kind") -> bool:
        return (self.minutes, self.unit) < (other.minutes, other.unit)

    def __str__(self) -> str:
        name, count = next(
            (name, self.count // size)
            for name, (unit, size) in reversed(_NAMES.items())
            if unit == self.unit and self.count % size == 0
        )
        return name if count == 1 else f"{count} {name}s"

    def after(self, time: datetime, periods: int = 1) -> datetime:
        """Return `time` moved by some periods. For months, it is on the 1st."""
        count = periods * self.count
        if self.unit == "month":
            year, month = divmod(12 * time.year + time.month - 1 + count, 12)
            return time.replace(year=year, month=month + 1)
        return time + timedelta(minutes=count * _MINUTES[self.unit])


@lru_cache(1024)
def kind_named(text: str) -> Kind | None:
    """Return None for a text that names no kind."""
    match = re.fullmatch(r"(?:([0-9]{1,9})[\s_-]*)?([a-z]+?)s?", text.strip().casefold())
    if not match or match[2] not in _NAMES:
        return None
    unit, size = _NAMES[match[2]]
    kind = Kind(unit, size * int(match[1] or 1))
    return kind if 0 < kind.minutes <= 12 * _MAX_YEARS * _MINUTES["month"] else None


_DAY, _SECOND = timedelta(days=1), timedelta(seconds=1)
_OTHER_NAMES = {  # which are spelt like a period of another length
    r"(half|semi).?(year|annual)|semester": "6 months",
    r"fortnight|bi.?week": "2 weeks",
    r"half.?day": "12 hours",
    r"half.?hour": "30 minutes",
    r"quarter.?hour": "15 minutes",
}
_ZONE_REMEDY = (
    "If the times are local midnights written in UTC, give their column its time zone, or write "
    "them as dates."
)


class Period(NamedTuple):
    """Its ends have fixed offsets, so they compare as instants and still show the wall clock."""

    start: datetime
    end: datetime  # the first instant after it
    kind: Kind

    @property
    def phase(self) -> tuple[int, ...]:
        """What periods of its kind share if they start at the same point of the week or year."""
        start, (unit, count) = self.start, (self.kind.unit, self.kind.count)
        if unit == "minute":
            return ()
        day = start.day if unit == "month" else start.weekday() * (count % 7 == 0)
        return start.month % count * (unit == "month"), day, start.hour, start.minute

    def __str__(self) -> str:
        kind = str(self.kind)
        return f"{'period of ' * kind[0].isdigit()}{kind} from {describe_time(self.start)}"


def wall(time: datetime) -> datetime:
    return time.replace(tzinfo=None)


def describe_time(time: datetime) -> str:
    text = time.isoformat(" ", "seconds" if time.second else "minutes").removesuffix("+00:00")
    return text[:10] if text[11:16] == "00:00" and not time.second else text


def describe_extent(start: datetime, end: datetime) -> str:
    """Whole days are named by the first and the last."""
    first, after = describe_time(start), describe_time(end)
    if " " in first or " " in after:
        return f"{first} to {after}"
    return first if (last := describe_time(end - _DAY)) == first else f"{first} to {last}"


class Clock:
    """Places wall-clock times: by a time zone, or else by the offsets of the `known` times."""

    def __init__(self, zone: tzinfo | None, known: Sequence[datetime]) -> None:
        self._zone = zone
        self._known = sorted((time for time in known if time.tzinfo), key=wall)
        self._walls = list(map(wall, self._known))

    def instant(self, time: datetime) -> datetime:
        if time.tzinfo is None:
            place = max(bisect_right(self._walls, time) - 1, 0)
            nearest = self._known[place].tzinfo if self._known else UTC
            time = time.replace(tzinfo=self._zone or nearest)
        elif self._zone:
            time = time.astimezone(self._zone)
        return time.replace(tzinfo=timezone(time.utcoffset() or timedelta()), fold=0)

    def wall(self, time: datetime) -> datetime:
        """Where the clocks skip midnight, a day's first instant stands for it."""
        midnight = datetime(time.year, time.month, time.day)
        return midnight if self._zone and self.instant(midnight) == time else wall(time)


@dataclass(frozen=True)
class Labels:
    """Some times as text, each with the name of its kind, and the zone of their column."""

    times: Sequence[str]
    kinds: Sequence[str | None]
    zone: tzinfo | None = None

    def periods(self, period_label: str) -> list[Period]:
        """Raises a `SeriesFault` without series."""
        kinds = list(map(_kind, self.kinds, self.times))
        times = [_time(text, kind) for text, kind in zip(self.times, kinds, strict=True)]
        if period_label == "end":
            times = list(map(_last_day, self.times, times))
        clock, read = Clock(self.zone, times), _starting if period_label == "start" else _ending
        periods = []
        for text, time, kind in zip(self.times, times, kinds, strict=True):
            try:
                periods.append(read(clock.instant(time), kind, clock))
            except (OverflowError, ValueError):
                what = f"The {kind} at {text} lies beyond the calendar"
                raise SeriesFault(what, "Give each row its real time, or drop it.") from None
        return periods


def _kind(name: str | None, time: str) -> Kind:
    if name is None or not name.strip():
        raise SeriesFault(f"Rows at {time} have no period", KIND_REMEDY)
    if kind := kind_named(name):
        return kind
    what, nearest = f"The period {name[:40]!r} at {time} is unknown", suggest(name, KIND_NAMES)
    for pattern, meant in _OTHER_NAMES.items():
        if re.search(pattern, name, re.IGNORECASE):
            nearest = f"Did you mean '{meant}'?"
    if re.search(r"\d", name):
        raise SeriesFault(f"{what} or out of range", KIND_REMEDY)
    raise SeriesFault(what, f"{nearest} " * nearest.endswith("?") + KIND_REMEDY)


def _time(text: str, kind: Kind | None = None) -> datetime:
    is_year = re.fullmatch(r"[12]\d{3}", text) and (kind is None or kind.unit == "month")
    if time := time_named(f"{text}-01" if is_year else text):
        return time
    raise SeriesFault(
        f"The time {text[:40]!r} is not a date",
        f"{spell('period')} follows the calendar. Write the column of {spell('time')} as dates, "
        "such as 2027-01-04.",
    )


def _last_day(text: str, time: datetime) -> datetime:
    """A label such as 2027-03 names a whole period, whose last day is the one meant."""
    if "/" in text:
        return time_named(text.partition("/")[2]) or time
    if match := re.fullmatch(r"\d{4}(?:([-M]\d\d?)|([- ]?Q\d))?", text):
        months = 1 if match[1] else 3 if match[2] else 12
        return Kind("month", months).after(time) - _DAY if time.year < MAXYEAR else time
    return time


def _starting(start: datetime, kind: Kind, clock: Clock) -> Period:
    if kind.unit == "minute":
        return Period(start, clock.instant(kind.after(start)), kind)
    if kind.unit == "month" and start.day != 1:
        what = f"A {kind} starts on {describe_time(start)}, which is not the 1st of a month,"
        raise SeriesFault(what, _other_ways(start, (start + _DAY).day == 1, "end"))
    return Period(start, clock.instant(kind.after(clock.wall(start))), kind)


def _ending(time: datetime, kind: Kind, clock: Clock) -> Period:
    is_last_instant = time.second == 59  # as pandas writes the end of a period
    end = time.replace(microsecond=0) + _SECOND if is_last_instant else time
    if kind.unit == "minute":
        return Period(clock.instant(kind.after(end, -1)), end, kind)
    after = wall(end) if is_last_instant else clock.wall(time) + _DAY
    if kind.unit == "month" and after.day != 1:
        what = f"A {kind} ends on {describe_time(time)}, which is not the last day of a month,"
        raise SeriesFault(what, _other_ways(time, time.day == 1, "start"))
    return Period(clock.instant(kind.after(after, -1)), clock.instant(after), kind)


def label_advice(period_label: str) -> str:
    return (
        f"The dates look like period {period_label}s: pass {spell('period_label', period_label)}."
    )


def _other_ways(time: datetime, fits_other_label: bool, other_label: str) -> str:
    if time.hour and time.second != 59 and not time.utcoffset():
        return f"{_ZONE_REMEDY} Otherwise correct the time."
    if fits_other_label:
        return label_advice(other_label)
    return "Correct the time, or give such a period in weeks or days, such as '4 weeks'."


def require_days_in_step(periods: Sequence[Period]) -> None:
    """Days in UTC that start an hour apart have lost a time zone whose clocks change."""
    starts = [period.start for period in periods if period.kind.unit != "minute"]
    if any(start.utcoffset() for start in starts):
        return
    by_time = {start.time(): start for start in sorted(starts, reverse=True)}
    for one, other in combinations(sorted(by_time.values())[:24], 2):
        if min((one - other) % _DAY, (other - one) % _DAY) <= timedelta(hours=1):
            times = f"{describe_time(one)} and {describe_time(other)}"
            raise SeriesFault(f"Whole days start at different times, {times},", _ZONE_REMEDY)


def kind_of_spacing(labels: Sequence[str]) -> Kind | None:
    """Return the kind that the closest two of these times are apart, if there are two."""
    times = list(map(_time, labels))
    instants = sorted(set(map(Clock(None, times).instant, times)))
    if len(instants) < 2:
        return None
    if all(t.day == 1 for t in instants) or all((t + _DAY).day == 1 for t in instants):
        months = sorted({12 * t.year + t.month for t in instants})
        if len(months) == len(instants):
            return Kind("month", min(b - a for a, b in pairwise(months)))
    gap = min(b - a for a, b in pairwise(instants))
    if gap >= timedelta(hours=23):
        return Kind("day", round(gap / _DAY))
    return Kind("minute", max(round(gap.total_seconds() / 60), 1))


def tiles(windows: Sequence[Period], shorter: Sequence[Period]) -> list[list[int]]:
    """Return the places in `shorter` of those that fill each window, or none if it has a gap."""
    starting = {period.start: k for k, period in enumerate(shorter)}
    found = []
    for window in windows:
        time, filling = window.start, []
        while time < window.end and time in starting:
            filling.append(starting[time])
            time = shorter[filling[-1]].end
        found.append(filling if time == window.end else [])
    return found


def whole_periods(like: Period, shorter: Sequence[Period]) -> list[Period]:
    """Return the latest periods of that kind and phase that are filled, and do not overlap."""
    kind, ends = like.kind, {wall(period.end): period.end for period in shorter}
    candidates = []
    for start in sorted({period.start for period in shorter}):
        if Period(start, start, kind).phase == like.phase:
            end = kind.after(start) if kind.unit == "minute" else ends.get(kind.after(wall(start)))
            candidates += [Period(start, end, kind)] if end else []
    kept: list[Period] = []
    for period, filling in zip(candidates[::-1], tiles(candidates[::-1], shorter), strict=True):
        if filling and (not kept or period.end <= kept[-1].start):
            kept.append(period)
    return kept[::-1]
