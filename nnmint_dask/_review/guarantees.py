"""Checks reconciled forecasts, quantiles, draws and whole units for what a run guarantees."""

from collections.abc import Iterator

import numpy as np

from nnmint_dask._arrays import Floats
from nnmint_dask._review.reading import FilledBounds, OutputHorizons, OutputPart, unit_names
from nnmint_dask._review.violations import ROUNDING, Checked, Violation, incoherent, wrong_sums

_QUANTILE_ROUNDING = 1e-9  # relative to the largest draw


def violations(horizons: OutputHorizons, model: int) -> Iterator[Violation]:
    """Yield each kind of fault in the results of one value column, but for optimality."""
    options = horizons.part.options
    values = horizons.reconciled(model)
    checked = Checked.of(horizons, options.reconciled_columns[model], values, "forecast")
    yield from checked.not_finite()
    yield from incoherent(checked, horizons, model, options.effective_tolerance)
    yield from checked.out_of_bounds(horizons.bounds(), options)
    if options.whole_units:
        yield from _unit_violations(horizons, model, values)
    if options.chosen_method.keeps_bottom:
        base = _kept_bottom(horizons, model, values)
        is_moved = (np.abs(values - base) > 0) & ~horizons.is_sum
        fault = f"changed at the bottom, which {options.method} keeps"
        yield from checked.violation(fault, is_moved, base)
    if options.chosen_method.keeps_level:
        base = np.maximum(horizons.base(model), 0.0)
        is_moved = horizons.is_kept & (values != base) & np.isfinite(values)
        fault = f"changed at the level that {options.method} keeps"
        yield from checked.violation(fault, is_moved, base)
    if options.quantiles:
        yield from _quantile_violations(horizons, model)
    if options.quantiles and options.sample:
        wanted, largest = np.empty((len(options.quantiles), *values.shape)), np.empty(values.shape)
        for draws in horizons.draws_of_times():
            wanted[:, draws] = np.quantile(values[draws], options.quantiles, axis=0)[:, None]
            largest[draws] = np.abs(values[draws]).max(axis=0)
        yield from unlike_their_draws(horizons, model, wanted, largest)


def _kept_bottom(horizons: OutputHorizons, model: int, values: Floats) -> Floats:
    """Return the base forecasts as the run took them. A dependence gives draws another order."""
    options, base = horizons.part.options, np.nan_to_num(horizons.base(model))
    if options.sample and options.samplings[model].dependence != "given":
        for draws in horizons.draws_of_times():
            ranks = values[draws].argsort(axis=0).argsort(axis=0)
            base[draws] = np.take_along_axis(np.sort(base[draws], axis=0), ranks, axis=0)
    return np.maximum(base, 0.0) if options.clip_base else base


def _quantiles(horizons: OutputHorizons, model: int) -> Iterator[Checked]:
    options = horizons.part.options
    for column in options.quantile_columns(options.value[model]):
        yield Checked.of(horizons, column, horizons.quantiles([column])[0], "quantile")


def _quantile_bounds(horizons: OutputHorizons) -> FilledBounds | None:
    """Where rows are draws, each may have its own bounds. A quantile keeps the widest."""
    bounds = horizons.bounds()
    if bounds is None or not horizons.part.options.sample:
        return bounds
    lower, upper = map(np.array, bounds)
    for draws in horizons.draws_of_times():
        lower[draws], upper[draws] = lower[draws].min(axis=0), upper[draws].max(axis=0)
    return FilledBounds(lower, upper)


def _quantile_violations(horizons: OutputHorizons, model: int) -> Iterator[Violation]:
    options, bounds, lower = horizons.part.options, _quantile_bounds(horizons), None
    for column in options.base_quantile_columns(options.value[model]):
        base = Checked.of(horizons, column, horizons.quantiles([column])[0], "base quantile")
        yield from base.violation("infinite", np.isinf(base.values))
    for checked in _quantiles(horizons, model):
        yield from checked.not_finite()
        yield from checked.out_of_bounds(bounds, options)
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


def _units(horizons: OutputHorizons, model: int) -> Checked:
    column = unit_names(horizons.part.options)[model]
    return Checked.of(horizons, column, horizons.units(model), "value")


def _unit_violations(
    horizons: OutputHorizons, model: int, forecasts: Floats
) -> Iterator[Violation]:
    checked = _units(horizons, model)
    yield from checked.not_finite()
    units, is_sum = checked.values, horizons.is_sum
    yield from wrong_sums(checked, horizons, 0.0)
    is_off = ((units < np.floor(forecasts)) | (units > np.ceil(forecasts))) & ~is_sum
    yield from checked.violation("not the forecast rounded up or down", is_off, forecasts, "for")
    if horizons.series_index.structure.is_tree and not horizons.overlaps:
        # A sum that was held at a value meets its terms only to the tolerance.
        sums, sizes = horizons.summed_up(forecasts), horizons.summed_up(np.abs(forecasts))
        is_far = is_sum & (np.abs(units - sums) > 1 + ROUNDING * sizes)
        yield from checked.violation("more than 1 from the forecast", is_far, forecasts, "for")


def drifts(horizons: OutputHorizons, model: int) -> Floats:
    """Return how far the units are from the forecasts, and 0 where either is no number."""
    distance = np.abs(horizons.units(model) - horizons.reconciled(model))
    return np.nan_to_num(distance, copy=False, posinf=0.0)


def unkept_bounds(horizons: OutputHorizons, model: int) -> Iterator[Violation]:
    checked, fixed, bounds = _units(horizons, model), horizons.fixed(), horizons.bounds()
    if fixed is not None:
        base = horizons.base(model)
        is_lost = fixed & (np.abs(checked.values - base) > 0)
        yield from checked.violation("fixed, yet changed", is_lost, base)
        checked.values[fixed] = np.nan  # so that each counts once
    if bounds:
        yield from checked.out_of_bounds(bounds, horizons.part.options)
