"""Checks reconciled forecasts for what their method guarantees."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from nnmint_dask._arrays import Flags, Floats
from nnmint_dask._errors import counted
from nnmint_dask._review.reading import OutputHorizons, OutputPart

_ROUNDING = 1e-12  # of a sum, relative to the magnitudes of its terms


@dataclass(frozen=True)
class Violation:
    """The forecasts of a column that have one fault: how many, and the first of them."""

    column: str
    fault: str
    count: int
    first: str

    def __str__(self) -> str:
        forecasts = counted(self.count, "forecast")
        return f"{forecasts} in '{self.column}' {self.fault}, first {self.first}."


def violations(horizons: OutputHorizons, model: int) -> Iterator[Violation]:
    """Yield each kind of fault in one reconciled column. Optimality is not checked."""
    options = horizons.part.options
    column = options.reconciled_columns[model]
    values, fixed = horizons.reconciled(model), horizons.fixed()

    def violation(fault: str, is_bad: Flags, wanted: Floats | None = None) -> Iterator[Violation]:
        if count := int(np.count_nonzero(is_bad)):
            at = divmod(int(is_bad.argmax()), is_bad.shape[1])
            first = f"{horizons.describe_forecast(*at)}: {values[at]:.15g}"
            first += "" if wanted is None else f" instead of {wanted[at]:.15g}"
            yield Violation(column, fault, count, first)

    yield from violation("null or infinite", ~np.isfinite(values))
    # As NaN they fail no further comparison, so each is reported once.
    values[np.isinf(values)] = np.nan
    sums = horizons.summed_up(values)
    magnitudes = horizons.summed_up(np.abs(values))
    allowance = _ROUNDING * magnitudes
    if fixed is not None:
        base = horizons.base(model)
        allowance += fixed * _fixed_allowance(horizons, base, magnitudes)
        yield from violation("fixed, yet changed", fixed & (values != base), base)
    is_off = np.abs(values - sums) > allowance
    yield from violation("not the sum of the bottom series", is_off, sums)
    if options.chosen_method.is_nonnegative:
        yield from violation("negative", values < 0)
    if options.chosen_method.keeps_bottom:
        base = np.nan_to_num(horizons.base(model))
        base = np.maximum(base, 0.0) if options.clip_base else base
        is_moved = np.abs(values - base) > 0
        is_moved[:, : horizons.n_aggregates] = False
        yield from violation(f"changed at the bottom, which {options.method} keeps", is_moved, base)


def _fixed_allowance(horizons: OutputHorizons, base: Floats, magnitudes: Floats) -> Floats:
    """Return how far a fixed aggregate may be from the sum beneath it."""
    # The first release held fixed values to a fraction of the largest bottom forecast.
    largest = np.nan_to_num(np.abs(base[:, horizons.n_aggregates :])).max(axis=1, keepdims=True)
    size = np.fmax(np.abs(base), magnitudes)
    return horizons.part.options.effective_tolerance * size + _ROUNDING * largest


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
