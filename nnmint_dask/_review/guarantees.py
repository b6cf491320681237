"""Checks reconciled forecasts, quantiles and draws for what their method guarantees."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from nnmint_dask._arrays import Flags, Floats
from nnmint_dask._errors import counted
from nnmint_dask._review.coherence import mismatches
from nnmint_dask._review.reading import OutputHorizons, OutputPart
from nnmint_dask._review.samples import draws_of_times

_QUANTILE_ROUNDING = 1e-9  # relative to the largest draw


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
    """A column's values: horizons × series, or that for each kept draw from `first_draw` on."""

    horizons: OutputHorizons
    column: str
    values: Floats
    noun: str = "forecast"
    first_draw: int = 0

    def violation(
        self, fault: str, is_bad: Flags, wanted: Floats | None = None, relation: str = "instead of"
    ) -> Iterator[Violation]:
        is_bad = self.horizons.masked(is_bad, False)
        if count := int(np.count_nonzero(is_bad)):
            at = np.unravel_index(is_bad.argmax(), is_bad.shape)
            *draw, horizon, series = map(int, at)
            first = self.horizons.describe_forecast(horizon, series)
            first += f", at index {self.first_draw + draw[0]}" if draw else ""
            first += f": {self.values[at]:.15g}"
            if wanted is not None:
                first += f" {relation} {np.broadcast_to(wanted, is_bad.shape)[at]:.15g}"
            yield Violation(self.column, fault, count, first, self.noun)

    def not_finite(self, where: Flags | bool = True) -> Iterator[Violation]:
        yield from self.violation("null or infinite", ~np.isfinite(self.values) & where)
        # As NaN they fail no further comparison, so each is reported once.
        self.values[np.isinf(self.values)] = np.nan

    def negative(self) -> Iterator[Violation]:
        if self.horizons.part.options.chosen_method.is_nonnegative:
            yield from self.violation("negative", self.values < 0)

    def incoherent(
        self, model: int, tolerance: float, where: Flags | bool = True
    ) -> Iterator[Violation]:
        """`tolerance` is the one to which the run met the fixed values."""
        horizons, values = self.horizons, self.values
        if (fixed := horizons.fixed()) is not None:
            base = horizons.base(model)
            yield from self.violation("fixed, yet changed", fixed & (values != base) & where, base)
        for mismatch in mismatches(horizons, values, model, tolerance):
            yield from self.violation(*mismatch)


def violations(horizons: OutputHorizons, model: int) -> Iterator[Violation]:
    """Yield each kind of fault in one reconciled column and its quantiles, but for optimality."""
    options = horizons.part.options
    values = horizons.reconciled(model)
    checked = Checked(horizons, options.reconciled_columns[model], values)
    yield from checked.not_finite()
    yield from checked.incoherent(model, options.effective_tolerance)
    yield from checked.negative()
    if options.chosen_method.keeps_bottom:
        base = _kept_bottom(horizons, model, values)
        is_moved = (np.abs(values - base) > 0) & ~horizons.is_sum
        fault = f"changed at the bottom, which {options.method} keeps"
        yield from checked.violation(fault, is_moved, base)
    if options.quantiles:
        yield from _quantile_violations(horizons, model)
    if options.quantiles and options.sample:
        wanted, largest = np.empty((len(options.quantiles), *values.shape)), np.empty(values.shape)
        for draws in draws_of_times(horizons):
            wanted[:, draws] = np.quantile(values[draws], options.quantiles, axis=0)[:, None]
            largest[draws] = np.abs(values[draws]).max(axis=0)
        yield from unlike_their_draws(horizons, model, wanted, largest)


def _kept_bottom(horizons: OutputHorizons, model: int, values: Floats) -> Floats:
    """Return the base forecasts as the run took them. A dependence gives draws another order."""
    options, base = horizons.part.options, np.nan_to_num(horizons.base(model))
    if options.sample and options.recipes[model].dependence != "given":
        for draws in draws_of_times(horizons):
            ranks = values[draws].argsort(axis=0).argsort(axis=0)
            base[draws] = np.take_along_axis(np.sort(base[draws], axis=0), ranks, axis=0)
    return np.maximum(base, 0.0) if options.clip_base else base


def _quantiles(horizons: OutputHorizons, model: int) -> Iterator[Checked]:
    options = horizons.part.options
    for column in options.quantile_columns(options.value[model]):
        yield Checked(horizons, column, horizons.quantiles([column])[0], "quantile")


def _quantile_violations(horizons: OutputHorizons, model: int) -> Iterator[Violation]:
    options, lower = horizons.part.options, None
    for column in options.base_quantile_columns(options.value[model]):
        base = Checked(horizons, column, horizons.quantiles([column])[0], "base quantile")
        yield from base.violation("infinite", np.isinf(base.values))
    for checked in _quantiles(horizons, model):
        yield from checked.not_finite()
        yield from checked.negative()
        if lower:
            yield from checked.violation(f"below '{lower.column}'", checked.values < lower.values)
        lower = checked


def unlike_their_draws(
    horizons: OutputHorizons, model: int, wanted: Floats, largest: Floats
) -> Iterator[Violation]:
    """`wanted` has the draws' own quantiles, and `largest` the largest magnitude of a draw."""
    for checked, own in zip(_quantiles(horizons, model), wanted, strict=True):
        is_off = np.abs(checked.values - own) > _QUANTILE_ROUNDING * largest
        is_off &= np.isfinite(checked.values)
        yield from checked.violation("not the quantile of the draws", is_off, own)


def read_checked(part: OutputPart) -> list[OutputHorizons]:
    """Read a part, and raise at the first violation.

    A hierarchy whose links have changed has the same ids, and only the sums give it away.
    """
    all_horizons = part.read()
    for horizons in all_horizons:
        for model in range(len(part.options.value)):
            if violation := next(violations(horizons, model), None):
                raise part.changed_error(f"It has {violation}")
    return all_horizons
