"""What the answers must meet besides adding up, as the user gave it."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Self

from nnmint_dask._arrays import Flags, Floats


@dataclass(frozen=True)
class Bounds:
    """The arrays are shaped like the base forecasts."""

    fixed: Flags | None = None  # the forecasts that must not change
    lower: Floats | None = None  # NaN means 0
    upper: Floats | None = None  # NaN means no limit
    nonnegative: bool = True  # if not, `fixed` is all that holds

    def map(self, change: Callable[[Any], Any]) -> Self:
        """Return the bounds with each of their arrays changed."""
        given = {"fixed": self.fixed, "lower": self.lower, "upper": self.upper}
        return replace(self, **{k: change(v) for k, v in given.items() if v is not None})

    def __getitem__(self, rows: Any) -> Self:
        return self.map(lambda values: values[rows])

    @property
    def has_limits(self) -> bool:
        """Whether any lower or upper bound differs from the default."""
        lower, upper = self.lower, self.upper
        if lower is not None and ((lower > 0).any() or (lower < 0).any()):
            return True
        return upper is not None and bool((upper < float("inf")).any())

    @property
    def is_plain(self) -> bool:
        """Whether there is nothing to meet but, perhaps, b ≥ 0."""
        return not (self.has_limits or (self.fixed is not None and self.fixed.any()))


NO_BOUNDS = Bounds()
