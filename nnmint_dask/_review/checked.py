"""The checks that forecasts, quantiles, draws and whole units share, and what they find."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from nnmint_dask._arrays import Flags, Floats
from nnmint_dask._errors import counted
from nnmint_dask._review.coherence import mismatches
from nnmint_dask._review.limits import Limits
from nnmint_dask._review.reading import OutputHorizons


@dataclass(frozen=True)
class Violation:
    """The values of a column that have one fault: how many, and the first of them."""

    column: str
    fault: str
    count: int
    first: str
    noun: str

    def __str__(self) -> str:
        values = counted(self.count, self.noun)
        return f"{values} in '{self.column}' {self.fault}, first {self.first}."


def merged_violations(violated: Iterable[Violation]) -> list[Violation]:
    """Keep the first violation of each kind, with the count of them all."""
    kinds: dict[tuple[str, str], Violation] = {}
    for one in violated:
        kind = one.column, one.fault
        first = kinds.get(kind)
        kinds[kind] = replace(first, count=first.count + one.count) if first else one
    return list(kinds.values())


class CheckedValues(ABC):
    """A column's values."""

    def __init__(self, column: str, values: Floats, noun: str = "forecast") -> None:
        self.column, self.values, self.noun = column, values, noun

    @abstractmethod
    def _masked(self, is_bad: Flags) -> Flags:
        """Leave out the places that have no row."""

    @abstractmethod
    def _describe(self, at: tuple[int, ...]) -> str: ...

    def violation(
        self, fault: str, is_bad: Flags, wanted: Floats | None = None, relation: str = "instead of"
    ) -> Iterator[Violation]:
        is_bad = self._masked(is_bad)
        if count := int(np.count_nonzero(is_bad)):
            at = tuple(map(int, np.unravel_index(is_bad.argmax(), is_bad.shape)))
            first = f"{self._describe(at)}: {self.values[at]:.15g}"
            if wanted is not None:
                first += f" {relation} {np.broadcast_to(wanted, is_bad.shape)[at]:.15g}"
            yield Violation(self.column, fault, count, first, self.noun)

    def not_finite(self, where: Flags | bool = True) -> Iterator[Violation]:
        yield from self.violation("null or infinite", ~np.isfinite(self.values) & where)
        # As NaN they fail no further comparison, so each is reported once.
        self.values[np.isinf(self.values)] = np.nan

    def beyond(self, limits: Limits) -> Iterator[Violation]:
        values, (lower, upper) = self.values, limits
        yield from self.violation("negative", (values < 0) & (lower == 0))
        is_low = (values < lower) & (lower != 0)
        yield from self.violation("below the lower bound", is_low, lower, "against")
        yield from self.violation("above the upper bound", values > upper, upper, "against")


class Checked(CheckedValues):
    """Values as horizons × series, or that for each kept draw from `first_draw` on."""

    def __init__(
        self,
        horizons: OutputHorizons,
        column: str,
        values: Floats,
        noun: str = "forecast",
        first_draw: int = 0,
    ) -> None:
        super().__init__(column, values, noun)
        self.horizons, self._first_draw = horizons, first_draw

    def _masked(self, is_bad: Flags) -> Flags:
        return np.asarray(self.horizons.masked(is_bad, False))

    def _describe(self, at: tuple[int, ...]) -> str:
        *draw, horizon, series = at
        index = f", at index {self._first_draw + draw[0]}" if draw else ""
        return self.horizons.describe_forecast(horizon, series) + index

    def out_of_bounds(self, limits: Limits | None) -> Iterator[Violation]:
        if limits is not None:
            yield from self.beyond(limits)
        elif self.horizons.part.options.chosen_method.is_nonnegative:
            yield from self.violation("negative", self.values < 0)

    def incoherent(
        self, model: int, tolerance: float, where: Flags | bool = True
    ) -> Iterator[Violation]:
        """`tolerance` is the one to which the run met the fixed values and the bounds."""
        horizons, values = self.horizons, self.values
        if (fixed := horizons.fixed()) is not None:
            base = horizons.base(model)
            yield from self.violation("fixed, yet changed", fixed & (values != base) & where, base)
        for mismatch in mismatches(horizons, values, model, tolerance):
            yield from self.violation(*mismatch)
