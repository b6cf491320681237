"""The checks that forecasts, quantiles, draws and whole units share, and what they find."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from nnmint_dask._arrays import Flags, Floats
from nnmint_dask._errors import counted
from nnmint_dask._options.table import TableOptions
from nnmint_dask._review.reading import OutputHorizons
from nnmint_dask._review.tiles import least_over_time, sums_over_time
from nnmint_dask._solvers.bounds import FilledBounds
from nnmint_dask._solvers.zeros import negligible_beside
from nnmint_dask._weights.forecast import ORDINARY

ROUNDING = 1e-12  # of a sum, relative to the magnitudes of its terms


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


@dataclass(frozen=True)
class Checked:
    """A column's values, in any shape."""

    column: str
    values: Floats
    describe: Callable[..., str]  # a place, from its number on each axis
    has_row: Flags | None = None  # unless all places do
    noun: str = "forecast"

    @classmethod
    def of(cls, horizons: OutputHorizons, column: str, values: Floats, noun: str) -> Self:
        return cls(column, values, horizons.describe_forecast, horizons.has_row, noun)

    def violation(
        self, fault: str, is_bad: Flags, wanted: Floats | None = None, relation: str = "instead of"
    ) -> Iterator[Violation]:
        is_bad = is_bad if self.has_row is None else is_bad & self.has_row
        if count := int(np.count_nonzero(is_bad)):
            at = tuple(map(int, np.unravel_index(is_bad.argmax(), is_bad.shape)))
            first = f"{self.describe(*at)}: {self.values[at]:.15g}"
            if wanted is not None:
                first += f" {relation} {np.broadcast_to(wanted, is_bad.shape)[at]:.15g}"
            yield Violation(self.column, fault, count, first, self.noun)

    def not_finite(self, where: Flags | bool = True) -> Iterator[Violation]:
        yield from self.violation("null or infinite", ~np.isfinite(self.values) & where)
        # As NaN they fail no further comparison, so each is reported once.
        self.values[np.isinf(self.values)] = np.nan

    def out_of_bounds(
        self, bounds: FilledBounds | None, options: TableOptions
    ) -> Iterator[Violation]:
        if bounds is None:
            if options.chosen_method.is_nonnegative:
                yield from self.violation("negative", self.values < 0)
            return
        values, (lower, upper) = self.values, bounds
        yield from self.violation("negative", (values < 0) & (lower == 0))
        is_low = (values < lower) & (lower != 0)
        yield from self.violation("below the lower bound", is_low, lower, "against")
        yield from self.violation("above the upper bound", values > upper, upper, "against")


def incoherent(
    checked: Checked,
    horizons: OutputHorizons,
    model: int,
    tolerance: float,
    where: Flags | bool = True,
) -> Iterator[Violation]:
    """`tolerance` is the one to which the run met the fixed values and the bounds."""
    values = checked.values
    if (fixed := horizons.fixed()) is not None:
        base = horizons.base(model)
        yield from checked.violation("fixed, yet changed", fixed & (values != base) & where, base)
    yield from wrong_sums(checked, horizons, _allowance(horizons, values, model, tolerance))


def wrong_sums(
    checked: Checked, horizons: OutputHorizons, allowance: Floats | float
) -> Iterator[Violation]:
    """Yield the values that are not the sums that they should be, over series or over time."""
    values = filled = checked.values

    def unequal(terms: str, sums: Floats) -> Iterator[Violation]:
        is_off = np.abs(values - sums) > allowance
        return checked.violation(f"not the sum of the {terms}", is_off, sums)

    if horizons.overlaps:
        filled = sums_over_time(horizons.overlaps, values)
        yield from unequal("shorter periods", filled)
        has_gaps = np.isnan(filled)
        np.copyto(filled, values, where=~np.isnan(values))
    sums = horizons.summed_up(filled)
    yield from unequal("bottom series", sums)
    if horizons.has_hidden_cells:
        is_open = np.isnan(sums)
        beneath = np.where(is_open, _of_children(horizons, filled), np.nan)
        yield from unequal("series beneath", beneath)
        if _has_no_negatives(horizons):
            least, fault = _at_least(horizons, values), "less than the parts that have rows"
            is_open[..., horizons.n_aggregates :] = True
            # The others were compared exactly, and a negative value has its own fault.
            is_short = is_open & has_gaps & (values >= 0) & (values < least - allowance)
            yield from checked.violation(fault, is_short, least, "against")


def _has_no_negatives(horizons: OutputHorizons) -> bool:
    if bounds := horizons.bounds():
        return not (bounds.lower < 0).any()
    return horizons.part.options.chosen_method.is_nonnegative


def sizes_beneath(horizons: OutputHorizons, sizes: Floats) -> Floats:
    """Add up values that are not negative, over series and over time."""
    return _at_least(horizons, sizes) if horizons.overlaps else horizons.summed_up(sizes)


def _at_least(horizons: OutputHorizons, values: Floats) -> Floats:
    """Return each row's own value or, if more, a sum of rows within it that do not overlap."""
    own = np.fmax(values, least_over_time(horizons.overlaps, values))
    return np.fmax(own, horizons.summed_up(own), out=own)


def _of_children(horizons: OutputHorizons, values: Floats) -> Floats:
    """Sum the series just beneath each aggregate, which may have rows where the bottom has none."""
    graph, sums = horizons.series_index.structure.graph, np.full(values.shape, np.nan)
    count, first = values.shape[-1], graph.n_aggregates
    child = np.repeat(np.arange(count), np.diff(graph.start))
    for own, out in zip(values.reshape(-1, count), sums.reshape(-1, count), strict=True):
        out[:first] = np.bincount(graph.into, own[child], first)
    return sums


def _allowance(horizons: OutputHorizons, values: Floats, model: int, tolerance: float) -> Floats:
    """Return how far each value may be from a sum."""
    overlaps, sizes = horizons.overlaps, np.abs(values)
    magnitudes = sizes_beneath(horizons, sizes)
    fixed, bounds = horizons.fixed(), horizons.bounds()
    if horizons.is_plan:
        fixed = horizons.is_overridden | (fixed is not None and fixed)
    if fixed is None and bounds is None:
        return ROUNDING * magnitudes
    # A sum that is held at a value shows that value, which its terms meet to the tolerance.
    slack, base = np.zeros(values.shape), np.nan_to_num(np.abs(horizons.base(model)))
    # Each of its terms may also have had a bound that was solved as 0.
    negligible = negligible_beside(base.max(axis=None if overlaps else 1, keepdims=True))
    negligible = negligible * horizons.summed_up(np.ones(base.shape))
    if bounds:
        own = tolerance * np.fmax(sizes, magnitudes) + negligible
        np.copyto(slack, own, where=bounds.are_met_by(values))
    if fixed is not None:
        # The first release held fixed values to a fraction of the largest bottom forecast.
        largest = base[:, horizons.n_aggregates :].max(axis=1, keepdims=True).clip(max=ORDINARY)
        own = tolerance * np.fmax(base, magnitudes) + np.maximum(ROUNDING * largest, negligible)
        np.copyto(slack, own, where=fixed)
    if overlaps:  # here the terms of a sum may be held sums themselves
        slack *= horizons.is_sum
        terms = _at_least(horizons, slack)
        if horizons.has_hidden_cells:
            terms = np.fmax(terms, _of_children(horizons, terms))
        slack += terms
    return ROUNDING * magnitudes + slack
