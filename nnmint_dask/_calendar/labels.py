"""Orders the periods of residuals, and says how far beyond the last of them a time lies."""

import re
import statistics
from collections.abc import Sequence
from contextlib import suppress
from datetime import UTC, datetime
from functools import lru_cache
from itertools import pairwise

_SHORTEST_MONTH = 28  # days


@lru_cache(2**14)
def time_named(label: str) -> datetime | None:
    """Read ISO dates, weeks and times, and months and quarters as pandas writes them."""
    with suppress(ValueError):
        if match := re.fullmatch(r"(\d{4})(?:[-M](\d\d?)|[- ]?Q(\d))", label):
            return datetime(int(match[1]), int(match[2] or 3 * int(match[3]) - 2), 1)
        return datetime.fromisoformat(label.partition("/")[0])
    return None


@lru_cache(2**14)
def _parsed(label: str) -> float | datetime | None:
    if re.fullmatch(r"-?\d{1,20}(\.\d+)?", label):
        return float(label)
    time = time_named(label)
    return time and time.replace(tzinfo=time.tzinfo or UTC)


def _in_text_order(label: str) -> list[str | int]:
    """Put 'week 9' before 'week 10'."""
    return [int(part) if k % 2 else part for k, part in enumerate(re.split(r"(\d{1,18})", label))]


def label_order(labels: Sequence[str]) -> list[int]:
    """Return the places of the labels in order: of time if all are times, else of text."""
    if are_times(labels):
        return sorted(range(len(labels)), key=lambda k: (_parsed(labels[k]), labels[k]))
    return sorted(range(len(labels)), key=lambda k: (_in_text_order(labels[k]), labels[k]))


def are_times(labels: Sequence[str]) -> bool:
    return {type(_parsed(label)) for label in labels} in ({float}, {datetime})


class Pace:
    """The periods with these `labels`, which are in order, and those that follow at their pace."""

    def __init__(self, labels: Sequence[str]) -> None:
        self._last = labels[-1]
        times = [_parsed(label) for label in labels] if are_times(labels) else []
        days = [time.toordinal() for time in times if isinstance(time, datetime)]
        lengths = {b - a for a, b in pairwise(days)}
        # Periods that all have the length of the shortest month are four weeks.
        self._in_months = min(lengths, default=0) >= _SHORTEST_MONTH and lengths != {
            _SHORTEST_MONTH
        }
        gaps = [self._place(b) - self._place(a) for a, b in pairwise(times)]
        self._step = statistics.median_low([gap for gap in gaps if gap > 0] or [0.0])

    def horizon(self, label: str) -> int | None:
        """Return 0 for the period after the last, 1 for the next, or None for no such time."""
        if not self._step or not are_times([self._last, label]):
            return None
        ahead = self._place(_parsed(label)) - self._place(_parsed(self._last))
        return round(ahead / self._step) - 1

    def _place(self, time: float | datetime | None) -> float:
        if not isinstance(time, datetime):
            return time or 0.0
        if self._in_months:
            return 12 * time.year + time.month
        return time.timestamp()
