"""The kinds of period: lengths such as a week, or 30 minutes."""

import re
from dataclasses import dataclass
from datetime import datetime, timedelta
from functools import lru_cache
from typing import Literal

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
