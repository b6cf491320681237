"""The times of the result, and which of them each time of the history falls in.

`_calendar` reads labels one by one. Here periods are counted from a start, on whole arrays.
"""

import math
from dataclasses import dataclass
from datetime import UTC

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from nnmint_dask._arrays import Integers
from nnmint_dask._calendar.labels import label_order, time_named
from nnmint_dask._calendar.periods import KIND_REMEDY, Kind, kind_named
from nnmint_dask._errors import InputError, OptionError
from nnmint_dask._options import AggregateOptions
from nnmint_dask._spelling import spell
from nnmint_dask._tables.identity.text import as_text, is_text
from nnmint_dask._warnings import warn

MAX_PERIODS = 200_000  # of one kind
_DAY, _MINUTE = np.timedelta64(1, "D"), np.timedelta64(1, "m")
_MONDAY_IN_JANUARY = np.datetime64("2001-01-01")
_ZONE_MINUTES = 15  # every time zone's offset is a multiple
_SHORTEST_STEP = 5  # minutes. Closer times are those of transactions.
_SPARSEST = 10  # times of day leave at most so many steps for each one that has rows
_LONG_GAP = 31  # periods


class _HistoryTimes:
    """The history's times in order: as instants, and as their own calendar shows them."""

    def __init__(self, times: pa.Array, column: str) -> None:
        self._times, self.column = times, column
        self.type, self._zone = times.type, getattr(times.type, "tz", None)
        stamps = times.cast(pa.timestamp("us", self._zone), safe=False)
        self.instants = stamps.cast(pa.int64()).to_numpy().astype("M8[us]")
        self.walls = pd.DatetimeIndex(stamps.to_pandas()).tz_localize(None).to_numpy("M8[us]")
        self.days = self.walls.astype("M8[D]")

    def text(self, place: int) -> str:
        return str(as_text(self._times.take([place % len(self._times)]))[0])

    def instants_of(self, walls: np.ndarray) -> np.ndarray:
        walls = walls.astype("M8[us]")
        if self._zone is None:
            return walls
        zone = self._times[:1].to_pandas().dt.tz
        local = pd.DatetimeIndex(walls).tz_localize(
            zone, np.ones(len(walls), bool), "shift_forward"
        )
        return local.tz_convert(None).to_numpy("M8[us]")

    def typed(self, instants: np.ndarray) -> pa.Array:
        """Return instants in the type of the history's times."""
        return pa.array(instants).cast(pa.timestamp("us", self._zone)).cast(self.type)

    def require_few(self, count: int, kind: Kind) -> None:
        if count > MAX_PERIODS:
            raise InputError(
                f"'{self.column}' runs from {self.text(0)} to {self.text(-1)}, which is {count:,} "
                f"periods ({kind}). The limit is {MAX_PERIODS:,}.\nCheck for a stray date, or pass "
                f"longer periods as {spell('per')}."
            )

    def step(self) -> Kind:
        """Return a day, unless the days that have rows are whole weeks or months apart."""
        days = np.unique(self.days)
        if len(days) > 1 and (_is_first(days).all() or _is_first(days + _DAY).all()):
            months = int(np.gcd.reduce(np.diff(days.astype("M8[M]")).astype(int)))
            return Kind("month", next(count for count in (12, 6, 3, 1) if months % count == 0))
        gap = int(np.gcd.reduce(np.diff(days).astype(int))) if len(days) > 1 else 1
        return Kind("day", 1 if gap % 7 else gap if len(days) > 2 else 7)


def _is_first(days: np.ndarray) -> np.ndarray:
    return np.asarray(days == days.astype("M8[M]"))


@dataclass(frozen=True)
class _Ruler:
    """Numbers the periods of one kind. Period 0 starts at `zero`."""

    kind: Kind
    zero: np.datetime64

    def number(self, times: np.ndarray) -> Integers:
        """`times` are days or, for minutes, instants."""
        if self.kind.unit == "minute":
            return np.asarray((times - self.zero) // (self.kind.count * _MINUTE))
        unit = "M8[M]" if self.kind.unit == "month" else "M8[D]"
        return (times.astype(unit) - self.zero.astype(unit)).astype(np.int64) // self.kind.count

    def start(self, numbers: Integers) -> np.ndarray:
        steps = numbers * self.kind.count
        if self.kind.unit == "month":
            return np.asarray((self.zero.astype("M8[M]") + steps).astype("M8[D]"))
        return np.asarray(self.zero + steps * (_MINUTE if self.kind.unit == "minute" else _DAY))


@dataclass(frozen=True)
class Timeline:
    """The periods of one kind, or the history's own times."""

    kind: str | None
    times: pa.Array
    period_of: Integers  # by the history's times, in order. Outside `times`, it is not whole.


def kinds_of(options: AggregateOptions) -> list[Kind]:
    """Return those of `per`, shortest first."""
    kinds = {name: kind_named(name) for name in options.per}
    for name in (name for name, kind in kinds.items() if kind is None):
        raise OptionError(f"{spell('per')} cannot have '{name}'. {KIND_REMEDY}", "per")
    return sorted(set(filter(None, kinds.values())))


def resolution(kinds: list[Kind]) -> int:
    """Return the minutes to which timestamps may be cut, or 0 to keep them as they are."""
    minutes = [kind.count for kind in kinds if kind.unit == "minute"]
    return math.gcd(_ZONE_MINUTES, *minutes) if kinds else 0


def make_timelines(times: pa.Array, options: AggregateOptions) -> tuple[Integers, list[Timeline]]:
    """Return the place of each of the distinct `times` in their order, and the timelines."""
    kinds = kinds_of(options)
    if (moments := _moments(times, kinds)) is None:
        return _as_they_are(times, options)
    order = pc.sort_indices(moments).to_numpy()
    history = _HistoryTimes(moments.take(order), options.time)
    timelines = _periods(history, kinds, options) if kinds else [_own_steps(history)]
    gaps = np.diff(timelines[0].period_of) - 1
    if gaps.max(initial=0) > _LONG_GAP:
        warn(
            "time-gap",
            "No series has a row for a long time, which counts as zeros",
            example=f"between {history.text(int(gaps.argmax()))} and "
            f"{history.text(int(gaps.argmax()) + 1)}",
            remedy=f"Check for a lost file or a stray date. {spell('where')} leaves some times "
            "out.",
        )
    return np.argsort(order), timelines


def _moments(times: pa.Array, kinds: list[Kind]) -> pa.Array | None:
    """Return dates or timestamps, or None if the times are neither."""
    if pa.types.is_date(times.type) or pa.types.is_timestamp(times.type):
        return times
    read = list(map(time_named, times.to_pylist())) if is_text(times.type) else [None]
    if len(known := list(filter(None, read))) < len(read):
        return None
    walls = pa.array([time.replace(tzinfo=None) for time in known], pa.timestamp("us"))
    in_days = (
        kinds[0].unit != "minute" if kinds else pc.floor_temporal(walls, unit="day").equals(walls)
    )
    if in_days:  # by their own clocks, whatever their offsets
        return pa.array([time.date() for time in known])
    has_offsets = all(time.tzinfo for time in known)
    return pa.array([time.astimezone(UTC) for time in known]) if has_offsets else walls


def _as_they_are(times: pa.Array, options: AggregateOptions) -> tuple[Integers, list[Timeline]]:
    """Numbers and labels have no calendar, so none can be told to be absent."""
    texts = as_text(times).to_pylist()
    if options.per:
        example = next((text for text in texts if not time_named(text)), texts[0])
        raise InputError(
            f"{spell('per')} follows the calendar, and '{options.time}' holds {times.type} such as "
            f"{example[:40]!r}.\nWrite the times as dates, such as 2027-01-04."
        )
    order = label_order(texts)
    ordered = times.take(order)
    if pa.types.is_integer(times.type) and len(steps := np.diff(ordered.to_numpy())):
        for gap in np.flatnonzero(steps > steps.min())[:1].tolist():
            warn(
                "time-gap",
                "The times are numbers, and those that no series has a row for get no zeros",
                count=int((steps > steps.min()).sum()),
                example=f"between {ordered[gap]} and {ordered[gap + 1]}",
                remedy="If they are missing, give each a row, or write the times as dates.",
            )
    return np.argsort(order), [Timeline(None, ordered, np.arange(len(times)))]


def _own_steps(history: _HistoryTimes) -> Timeline:
    """Return every time at the history's own pace, with rows or without."""
    times_of_day = history.walls - history.days
    if (times_of_day != times_of_day[0]).any():
        return _steps_within_days(history)
    ruler = _Ruler(history.step(), history.days[0])
    period_of = ruler.number(history.days)
    history.require_few(period_of[-1] + 1, ruler.kind)
    days = ruler.start(np.arange(period_of[-1] + 1))
    if ruler.kind.unit == "month" and not _is_first(history.days).all():
        days = (days.astype("M8[M]") + 1).astype("M8[D]") - _DAY
    return Timeline(None, history.typed(history.instants_of(days + times_of_day[0])), period_of)


def _steps_within_days(history: _HistoryTimes) -> Timeline:
    gap = int(np.gcd.reduce(np.diff(history.instants).astype(np.int64)))
    minutes, rest = divmod(gap, 60 * 10**6)
    if not rest and minutes >= _SHORTEST_STEP and 1_440 % minutes == 0:
        ruler = _Ruler(Kind("minute", minutes), history.instants[0])
        period_of = ruler.number(history.instants)
        if period_of[-1] < _SPARSEST * len(period_of):
            history.require_few(period_of[-1] + 1, ruler.kind)
            return Timeline(
                None, history.typed(ruler.start(np.arange(period_of[-1] + 1))), period_of
            )
    raise InputError(
        f"'{history.column}' has times of day at no regular pace, such as {history.text(0)} and "
        f"{history.text(1)}.\nSay what to sum them over, as with {spell('per', 'day')}."
    )


def _periods(
    history: _HistoryTimes, kinds: list[Kind], options: AggregateOptions
) -> list[Timeline]:
    """Each row stands for its whole day or, if the rows are so far apart, its week or month."""
    step = history.step() if len(np.unique(history.days)) > 2 else Kind("day", 1)
    own = _Ruler(step, history.days[0])
    span = own.start(own.number(history.days[[0, -1]]) + np.arange(2))
    zero = history.days[0] if step.unit == "day" and step.count > 1 else _MONDAY_IN_JANUARY
    zero = np.datetime64(options.first_day) if options.first_day else zero
    names = {kind_named(name): name for name in reversed(options.per)}  # as they were typed
    timelines, is_used = [], np.zeros(len(history.days), bool)
    for kind in kinds:
        ruler, times, ends = _Ruler(kind, zero), history.days, span
        _require_nesting(ruler, names[kind], own, history)
        if kind.unit == "minute":
            times, ends = history.instants, history.instants_of(span)
            ruler = _Ruler(kind, ends[0])
            if kinds[-1].unit == "minute":  # no whole day has to be filled
                shortest = _Ruler(kinds[0], ends[0])
                ends = shortest.start(shortest.number(times[[0, -1]]) + np.arange(2))
        first, last = numbers = ruler.number(ends)
        first += ruler.start(numbers)[0] != ends[0]
        history.require_few(last - first, kind)
        if last <= first:
            raise InputError(
                f"The history, from {history.text(0)} to {history.text(-1)}, has no whole "
                f"{names[kind]}.\nDrop that from {spell('per')}, or say where periods start with "
                f"{spell('first_day')}."
            )
        starts, period_of = ruler.start(np.arange(first, last)), ruler.number(times) - first
        starts = starts if kind.unit == "minute" else history.instants_of(starts)
        timelines.append(Timeline(names[kind], history.typed(starts), period_of))
        is_used |= (period_of >= 0) & (period_of < len(starts))
    if not is_used.all():
        warn(
            "partial-periods",
            "Days at the start or the end of the history lie in no whole period, and were left out",
            count=len(np.unique(history.days[~is_used])),
            example=str(history.days[~is_used][0]),
            remedy=f"To keep them, add a shorter kind to {spell('per')}.",
        )
    return timelines


def _require_nesting(ruler: _Ruler, name: str, own: _Ruler, history: _HistoryTimes) -> None:
    """Refuse periods that would cut those of the history's rows."""
    kind, step = ruler.kind, own.kind
    if step == Kind("day", 1):
        fits = kind.unit != "minute" or pa.types.is_timestamp(history.type)
    else:
        edges = ruler.start(np.arange(1)) if kind.unit == step.unit else None
        fits = (
            edges is not None
            and kind.count % step.count == 0
            and own.start(own.number(edges)) == edges
        )
    if not fits:
        raise InputError(
            f"The history has a row for each {step}, from {history.text(0)}, and such rows do not "
            f"add up to each {name}.\nDrop that from {spell('per')}, check {spell('first_day')}, "
            "or give a finer history."
        )
