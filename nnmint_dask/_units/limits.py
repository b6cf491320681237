"""What whole units should lie within."""

from typing import NamedTuple, Self

import numpy as np

from nnmint_dask._arrays import Flags, Floats, Integers


class Limits(NamedTuple):
    """A pair for each series: any numbers, or infinite."""

    lower: Floats
    upper: Floats

    @classmethod
    def around(cls, forecasts: Floats, extra: int = 0) -> Self:
        """Return the forecasts rounded down and up, and `extra` further."""
        return cls(np.floor(forecasts) - extra, np.ceil(forecasts) + extra)

    def where(self, has_lower: Flags, has_upper: Flags) -> "Limits":
        lower, upper = self
        return Limits(np.where(has_lower, lower, -np.inf), np.where(has_upper, upper, np.inf))

    def whole(self) -> "Limits":
        """Return only those limits that are whole numbers."""
        return self.where(*(np.floor(limit) == limit for limit in self))

    def inward(self) -> "Limits":
        """Return the whole numbers just within the limits, and no limits where there are none."""
        rounded = Limits(np.ceil(self.lower), np.floor(self.upper))
        has_room = rounded.lower <= rounded.upper
        return rounded.where(has_room, has_room)

    def within(self, other: "Limits | None") -> "Limits":
        if other is None:
            return self
        return Limits(np.maximum(self.lower, other.lower), np.minimum(self.upper, other.upper))

    def admitting(self, units: Integers) -> "Limits":
        """Return the limits, widened to hold `units`."""
        return Limits(np.minimum(self.lower, units), np.maximum(self.upper, units))

    def passed_by(self, units: Integers) -> Flags:
        return (units < self.lower) | (units > self.upper)
