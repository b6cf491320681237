"""Checks forecasts, plans, quantiles, draws and whole units for what a run guarantees."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from nnmint_dask._arrays import Floats
from nnmint_dask._review.reading import OutputHorizons, OutputPart, unit_names
from nnmint_dask._review.violations import ROUNDING, Checked, Violation, incoherent, wrong_sums
from nnmint_dask._solvers.bounds import FilledBounds

_QUANTILE_ROUNDING = 1e-9  # relative to the largest draw
_OVERRIDE = r"^(?P<change>set|add|percent) (?P<amount>-?\d+(?:\.\d+)?(?:e[-+]?\d+)?)$"


def violations(horizons: OutputHorizons, model: int) -> Iterator[Violation]:
    """Yield each kind of fault in the results of one value column, but for optimality."""
    options = horizons.part.options
    values = horizons.reconciled(model)
    checked = Checked.of(horizons, options.reconciled_columns[model], values, "forecast")
    yield from checked.not_finite()
    yield from incoherent(checked, horizons, model, options.effective_tolerance)
    yield from checked.out_of_bounds(horizons.bounds(), options)
    if column := options.plan_column(options.value[model]):
        yield from _plan_violations(replace(horizons, is_plan=True), model, column, values)
    if options.whole_units:
        yield from _unit_violations(horizons, model, horizons.plan(model))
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


def _plan_violations(
    horizons: OutputHorizons, model: int, column: str, reconciled: Floats
) -> Iterator[Violation]:
    options, bounds, fixed = horizons.part.options, horizons.bounds(), horizons.fixed()
    assert bounds
    checked = Checked.of(horizons, column, horizons.plan(model), "forecast")
    yield from checked.not_finite()
    yield from incoherent(checked, horizons, model, options.effective_tolerance)
    yield from checked.out_of_bounds(bounds, options)

    plan, is_named, targets = checked.values, horizons.is_overridden, reconciled.copy()
    are_numbers = np.isfinite(plan) & np.isfinite(reconciled)
    targets[is_named], rounding = _targets(horizons.overrides("override"), reconciled[is_named])
    # A target that all but meets its row's own bound is put on it.
    is_held = bounds.are_met_by(plan) | (fixed is not None and fixed)
    slack = options.effective_tolerance * np.abs(reconciled) * is_held
    slack[is_named] += rounding
    is_missed = is_named & are_numbers & ~(np.abs(plan - targets) <= slack)
    yield from checked.violation("not what the override asks", is_missed, targets)

    if horizons.has_hidden_cells and not options.chosen_method.is_nonnegative:
        return  # a negative share may have been raised, and has no row to show it
    is_left = ~horizons.in_problems_with(is_named | (reconciled < bounds.lower))
    is_moved = is_left & are_numbers & (plan != reconciled)
    yield from checked.violation("changed in a problem without overrides", is_moved, reconciled)


def _targets(overrides: pa.Array, reconciled: Floats) -> tuple[Floats, Floats]:
    """Return what texts such as "add -5" ask, or NaN, and how far rounding may take that."""
    change, amount = pc.extract_regex(overrides, _OVERRIDE).flatten()
    change, amount = change.fill_null(""), amount.cast(pa.float64()).to_numpy(False)
    is_set, is_percent = (pc.equal(change, word).to_numpy(False) for word in ("set", "percent"))
    moved = reconciled + np.where(is_percent, reconciled / 100, 1.0) * amount
    rounding = ROUNDING * np.fmax(np.abs(reconciled), np.abs(moved))
    return np.where(is_set, amount, moved), np.where(is_set, 0.0, rounding)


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
    distance = np.abs(horizons.units(model) - horizons.plan(model))
    return np.nan_to_num(distance, copy=False, posinf=0.0)


def unkept_bounds(horizons: OutputHorizons, model: int) -> Iterator[Violation]:
    checked, fixed, bounds = _units(horizons, model), horizons.fixed(), horizons.bounds()
    if fixed is not None:
        base = horizons.base(model)
        is_lost = fixed & (np.abs(checked.values - base) > 0)
        yield from checked.violation("fixed, yet changed", is_lost, base)
        checked.values[fixed] = np.nan  # so that each counts once
    if horizons.part.options.makes_plan:
        plan = horizons.plan(model)
        is_lost = horizons.is_overridden & (plan == np.floor(plan))
        is_lost &= np.abs(checked.values - plan) > 0
        yield from checked.violation("not the whole number of the override", is_lost, plan)
        checked.values[is_lost] = np.nan
    if bounds:
        yield from checked.out_of_bounds(bounds, horizons.part.options)
