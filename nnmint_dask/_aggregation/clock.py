"""The history's times on their calendar, and rulers that number periods on it."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow as pa

from nnmint_dask._arrays import Integers
from nnmint_dask._calendar.kinds import Kind
from nnmint_dask._errors import InputError
from nnmint_dask._spelling import spell
from nnmint_dask._tables.identity.text import as_text

MAX_PERIODS = 200_000  # of one kind

DAY, _MINUTE = np.timedelta64(1, "D"), np.timedelta64(1, "m")


class Clock:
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
        if len(days) > 1 and (is_first(days).all() or is_first(days + DAY).all()):
            months = int(np.gcd.reduce(np.diff(days.astype("M8[M]")).astype(int)))
            return Kind("month", next(count for count in (12, 6, 3, 1) if months % count == 0))
        gap = int(np.gcd.reduce(np.diff(days).astype(int))) if len(days) > 1 else 1
        return Kind("day", 1 if gap % 7 else gap if len(days) > 2 else 7)


def is_first(days: np.ndarray) -> np.ndarray:
    return np.asarray(days == days.astype("M8[M]"))


@dataclass(frozen=True)
class Ruler:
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
        return np.asarray(self.zero + steps * (_MINUTE if self.kind.unit == "minute" else DAY))
