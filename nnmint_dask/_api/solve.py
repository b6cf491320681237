"""`solve`: reconciliation of arrays, in the row order of the summing matrix."""

from collections.abc import Mapping, Sequence
from contextlib import nullcontext
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from numpy.typing import ArrayLike

from nnmint_dask._api.arrays import (
    ArrayProblems,
    bounds_like,
    by_series,
    checked_quantiles,
    split_system,
    system_of,
)
from nnmint_dask._api.keywords import (
    Dependence,
    MethodName,
    Missing,
    Probabilities,
    Proportions,
    SolverName,
    Start,
    WeightingName,
    checking_keywords,
    documenting,
)
from nnmint_dask._arrays import Flags, Floats, Integers
from nnmint_dask._draws.distribution import require_few_draws
from nnmint_dask._errors import InputError, OptionError, SeriesFault
from nnmint_dask._hierarchy.hierarchy import Hierarchy, column_labels, require_aligned, row_labels
from nnmint_dask._options import DrawOptions, SamplingPlan, warn_unused
from nnmint_dask._options import parsers as parse
from nnmint_dask._runtime.resources import machine_cores
from nnmint_dask._runtime.worker import serial_blas
from nnmint_dask._solvers.system import System
from nnmint_dask._spelling import spell
from nnmint_dask._warnings import emitting, pass_on


@dataclass(frozen=True)
class Solution:
    """What `solve` returns."""

    reconciled: Floats  # shaped like the base forecasts
    iterations: Integers  # one per horizon
    optimality: Floats  # one per horizon
    shrinkage: float | None = None  # λ, for mint_shrink
    # Shaped like the base forecasts, with one more axis: of the probabilities, or of the draws.
    quantiles: Floats | None = None
    draws: Floats | None = None  # with `keep_draws` or `sample`
    draw_optimality: Floats | None = None  # the worst of each horizon
    suspect: Flags | None = None  # with `robust`; shaped like the base forecasts


class _Array(Protocol):
    """Unlike `ArrayLike`, this leaves out strings, so that a misspelt weighting is noticed."""

    def __array__(self) -> Any: ...


@documenting(DrawOptions)
@checking_keywords()
def solve(
    hierarchy: Hierarchy,
    base: ArrayLike,
    *,
    weights: WeightingName | Sequence[float] | _Array = "wls_struct",
    residuals: ArrayLike | None = None,
    fixed: ArrayLike | None = None,
    lower: ArrayLike | None = None,
    upper: ArrayLike | None = None,
    robust: bool = False,
    method: MethodName = "nonnegative",
    clip_base: bool = False,
    level: int | None = None,
    proportions: Proportions = "forecast",
    history: ArrayLike | None = None,
    quantiles: Probabilities = (),
    base_quantiles: Mapping[float, ArrayLike] | None = None,
    sample: bool = False,
    dependence: Dependence | None = None,
    match_point: bool = False,
    draws: int = 200,
    seed: int = 0,
    keep_draws: bool = False,
    missing: Missing = "error",
    strict: bool = False,
    solver: SolverName = "bpv",
    start: Start = "unconstrained",
    tolerance: float | None = None,
    max_iterations: int | None = None,
) -> Solution:
    """Reconcile arrays whose rows are in the order of the summing matrix S.

    Rows are matched by position, so pandas objects must have their labels in one order.

    Args:
        hierarchy: From `Hierarchy.from_summing_matrix(S)`.
        base: The base forecasts, shaped (series,) or (series, horizons). NaN means no forecast.
        weights: {help} An array gives one error variance per series.
        robust: Keep a forecast that has exploded or collapsed from spreading to the others, and
            mark it in the solution's `suspect`. It needs `weights` that come from residuals or
            intervals, or an array of variances.
        residuals: One-step errors, series × periods, oldest first, with NaN where missing.
        fixed: True for forecasts that must come out unchanged: one per series, or shaped like
            `base`.
        lower: The least that each reconciled forecast may be: one number, one per series, or shaped
            like `base`. NaN means 0. It may be negative.
        upper: The most that each may be, likewise. NaN means no limit.
        level: The depth that "top-down" keeps. None is 0, the top. Of rows of S that are equal, the
            first is the higher.
        history: Past actuals, series × periods, with NaN for a gap. Only the bottom rows are used.
        quantiles: Probabilities, such as [0.1, 0.5, 0.9]. The solution's `quantiles` are those of
            the reconciled draws, in this order.
        base_quantiles: The base forecasts' own quantiles, for draws and for their intervals: each
            probability with an array shaped like `base`. Without any, draws are made from
            `residuals`.
        sample: True if `base` holds draws, along one more axis at the end. The solution's
            `quantiles` take the place of that axis.
        keep_draws: Return the reconciled draws too.
    """
    options = dict(locals())
    if not isinstance(hierarchy, Hierarchy):
        raise InputError("Pass a Hierarchy: prepare S with Hierarchy.from_summing_matrix(S).")
    if sample is not None and not isinstance(sample, bool | np.bool_):
        raise OptionError("sample must be True or False. The draws go in base.", "sample")
    is_named, asked = weights is None or isinstance(weights, str), parse.items(quantiles)
    options |= {"quantiles": asked} | ({} if is_named else {"weights": "ols"})
    settings = DrawOptions.take(options)
    settings.check_sample(sample)
    settings.check_robust(has_variances=not is_named)
    settings.check_intervals(base_quantiles is not None)
    settings.check_residuals(residuals is not None)
    settings.check_level()
    settings.check_history(history is not None)
    sampling = settings.sampling(
        sample=bool(sample),
        base_quantiles=base_quantiles is not None,
        residuals=residuals is not None,
    )
    uses_residuals = settings.needs_residuals or bool(sampling and sampling.uses_residuals)
    with emitting(settings.strict):
        uses_quantiles = bool(sampling or settings.weighting.of_intervals) and not sample
        _warn_of_unused(settings, sampling, base_quantiles is not None and not uses_quantiles)
        settings.warn_of_unused_residuals(residuals is not None and not uses_residuals)
        settings.warn_of_unused_history(history is not None)
        if not is_named and "weights" not in settings.chosen_method.uses:
            warn_unused("weights", f"with {spell('method', settings.method)}")
        variances, residuals = None if is_named else weights, residuals if uses_residuals else None
        bounds = {"fixed": fixed, "lower": lower, "upper": upper}
        given = {"base": base, "weights": variances, "residuals": residuals, **bounds}
        given["history"] = history if settings.needs_history else None
        spread = checked_quantiles(base_quantiles) if uses_quantiles else {}
        named = {f"base_quantiles[{p}]": values for p, values in spread.items()}
        rows = {name: row_labels(values) for name, values in (given | named).items()}
        require_aligned({"S": hierarchy._labels} | rows)
        shaped_alike = {"base": base, **bounds, **named}
        require_aligned({k: column_labels(v) for k, v in shaped_alike.items()}, "columns")
        order = [settings.quantiles.index(parse.probability(p)) for p in asked]
        return _solve(hierarchy, settings, sampling, spread, order, **given)


def _warn_of_unused(
    settings: DrawOptions, sampling: SamplingPlan | None, has_unused_quantiles: bool
) -> None:
    settings.warn_of_unused_options()
    settings.warn_of_unused_draw_options([sampling] if sampling else [])
    if has_unused_quantiles:
        reason = f"with {spell('sample')}" if sampling else f"without {spell('quantiles')}"
        warn_unused("base_quantiles", reason)


def _solve(
    hierarchy: Hierarchy,
    settings: DrawOptions,
    sampling: SamplingPlan | None,
    base_quantiles: dict[float, Any],
    order: list[int],
    *,
    base: Any,
    weights: Any,
    residuals: Any,
    history: Any,
    **bounds: Any,
) -> Solution:
    """`order` gives the place in `settings.quantiles` of each that the caller asked for."""
    is_sample = sampling is not None and sampling.source == "sample"
    base = by_series("base", base, hierarchy, (2, 3) if is_sample else (1, 2))
    if is_sample:
        require_few_draws(base.shape[-1], "base")
    held = bounds_like(base, settings, **bounds)
    problems = ArrayProblems(hierarchy, settings, sampling, base, held, base_quantiles)
    try:
        system: System
        if settings.chosen_method.keeps_level:
            system = split_system(hierarchy, settings, history)
        else:
            system = system_of(hierarchy, settings, weights, residuals)
        past = problems.past(residuals)
    except SeriesFault as fault:
        raise fault.worded("", lambda i: f"row {hierarchy._rows[i]}") from None
    with serial_blas() if sampling else nullcontext():  # the draws' threads fill the cores
        pass_on(problems.reconcile(system, past, machine_cores() if sampling else 1))
    of_draws = problems.draws, problems.draw_iterations, problems.draw_optimality
    reconciled, iterations, optimality, suspect = problems.solved or (*of_draws, None)
    assert reconciled is not None
    return Solution(
        reconciled.reshape(base.shape),
        iterations,
        optimality,
        system.covariance.shrinkage,
        quantiles=problems.quantiles[..., order].reshape(*problems.shape, -1) if order else None,
        draws=None if problems.draws is None else problems.draws.reshape(*problems.shape, -1),
        draw_optimality=problems.draw_optimality if sampling else None,
        suspect=None if suspect is None else suspect.reshape(base.shape),
    )
