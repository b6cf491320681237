"""`solve`: reconciliation of arrays, in the row order of the summing matrix."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Protocol
from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import ArrayLike

from nnmint_dask._api.keywords import (
    MethodName,
    Missing,
    SolverName,
    Start,
    WeightingName,
    checking_keywords,
)
from nnmint_dask._arrays import Flags, Floats, Integers
from nnmint_dask._errors import InputError, OptionError, SeriesFault
from nnmint_dask._hierarchy.alignment import column_labels, require_aligned, row_labels
from nnmint_dask._hierarchy.hierarchy import Hierarchy
from nnmint_dask._jit import kernel
from nnmint_dask._options import SolverOptions
from nnmint_dask._registry import Weighting
from nnmint_dask._solvers.methods import reconcile_horizons
from nnmint_dask._solvers.system import System
from nnmint_dask._warnings import emitting
from nnmint_dask._weights.covariance import Covariance
from nnmint_dask._weights.variance import Residuals, warn_of_zero_residuals

_structural_systems: WeakKeyDictionary[Hierarchy, dict[Weighting, System]] = WeakKeyDictionary()


@dataclass(frozen=True)
class Solution:
    """What `solve` returns."""

    reconciled: Floats  # shaped like the base forecasts
    iterations: Integers  # one per horizon
    optimality: Floats  # one per horizon
    shrinkage: float | None = None  # λ, for mint_shrink


class _Array(Protocol):
    """Unlike `ArrayLike`, this leaves out strings, so that a misspelt weighting is noticed."""

    def __array__(self) -> Any: ...


@checking_keywords()
def solve(
    hierarchy: Hierarchy,
    base: ArrayLike,
    *,
    weights: WeightingName | Sequence[float] | _Array = "wls_struct",
    residuals: ArrayLike | None = None,
    fixed: ArrayLike | None = None,
    method: MethodName = "nonnegative",
    clip_base: bool = False,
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
        weights: The error covariance. "ols" weighs all series alike, and "wls_struct" by the number
            of bottom series summed. "wls_var" (variances), "mint_shrink" (a shrunk covariance) and
            "mint_cov" (the sample covariance) are estimated from `residuals`. An array gives one
            error variance per series.
        residuals: One-step errors, series × periods, with NaN where missing.
        fixed: True for forecasts that must come out unchanged: one per series, or shaped like
            `base`.
        method: "nonnegative" is the optimum without negative forecasts. The baselines are
            "unconstrained" (plain MinT), "clip" (the same, with negative bottom forecasts set to 0
            and summed up) and "bottom-up".
        clip_base: Set negative base forecasts to 0 first.
        missing: Whether a bottom series without a forecast is an "error", or gets "zero".
        strict: Raise `InputError` in place of any `NnmintWarning`.
        solver: Block principal pivoting ("bpv"), projected conjugate gradients ("pcg") or scaled
            gradient projection ("sgp").
        start: Whether "pcg" and "sgp" start from the "unconstrained" or the "base" forecasts.
        tolerance: The largest relative error accepted. None takes the solver's default.
        max_iterations: Raise `ConvergenceError` after this many. None takes the solver's default.
    """
    options = dict(locals())
    if not isinstance(hierarchy, Hierarchy):
        raise InputError("Pass a Hierarchy: prepare S with Hierarchy.from_summing_matrix(S).")
    is_named = weights is None or isinstance(weights, str)
    settings = SolverOptions.take(options if is_named else options | {"weights": "ols"})
    settings.check_residuals(residuals is not None)
    with emitting(settings.strict):
        settings.warn_of_unused_options()
        settings.warn_of_unused_residuals(residuals is not None)
        variances = None if is_named else weights
        residuals = residuals if settings.needs_residuals else None
        given = {"base": base, "weights": variances, "residuals": residuals, "fixed": fixed}
        require_aligned({"S": hierarchy._labels} | {k: row_labels(v) for k, v in given.items()})
        require_aligned({"base": column_labels(base), "fixed": column_labels(fixed)}, "columns")
        return _solve(hierarchy, settings, **given)


def _solve(
    hierarchy: Hierarchy,
    settings: SolverOptions,
    *,
    base: Any,
    weights: Any,
    residuals: Any,
    fixed: Any,
) -> Solution:
    base = _by_series("base", base, hierarchy, (1, 2))
    rows, columns = hierarchy._rows, base.reshape(len(base), -1)
    held = None if fixed is None else _fixed_mask(fixed, columns, settings)[rows].T.copy()

    where = ""
    try:
        system = _system(hierarchy, settings, weights, residuals)
        where = "horizon {}" if base.ndim == 2 else ""
        result = reconcile_horizons(system, _gather(columns, rows), settings, held)
    except SeriesFault as fault:
        raise fault.worded(where.format(fault.horizon), lambda i: f"row {rows[i]}") from None
    reconciled = _scatter(result.forecasts, rows).reshape(base.shape)
    return Solution(reconciled, result.iterations, result.optimality, system.covariance.shrinkage)


@kernel
def _gather(columns: Floats, rows: Integers) -> Floats:
    horizons = np.empty((columns.shape[1], len(rows)))
    for i in range(len(rows)):
        for h in range(len(horizons)):
            horizons[h, i] = columns[rows[i], h]
    return horizons


@kernel
def _scatter(horizons: Floats, rows: Integers) -> Floats:
    columns = np.empty((len(rows), len(horizons)))
    for i in range(len(rows)):
        for h in range(len(horizons)):
            columns[rows[i], h] = horizons[h, i]
    return columns


def _by_series(name: str, given: Any, hierarchy: Hierarchy, ranks: tuple[int, ...]) -> Floats:
    try:
        array = np.ma.filled(np.ma.asarray(given, dtype=np.float64), np.nan)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must hold numbers: {error}.") from None
    if array.ndim not in ranks or len(array) != hierarchy.n_series or array.size == 0:
        raise InputError(
            f"{name} has shape {array.shape}. It needs {' or '.join(map(str, ranks))} "
            f"dimensions, and {hierarchy.n_series:,} rows: one per row of S."
        )
    return np.require(array, requirements=["C", "W", "E"])


def _fixed_mask(fixed: Any, columns: Floats, settings: SolverOptions) -> Flags:
    settings.check_fixed()
    mask = np.asarray(fixed)
    if mask.dtype.kind in "iuf" and np.isin(mask, (0, 1)).all():
        mask = mask == 1
    if mask.dtype != bool or mask.shape not in (columns.shape, columns.shape[:1]):
        raise OptionError(
            f"fixed must be booleans (or 1 and 0), one per series or shaped like base; "
            f"it has shape {mask.shape} and type {mask.dtype}."
        )
    return np.broadcast_to(mask.reshape(len(mask), -1), columns.shape)


def _system(
    hierarchy: Hierarchy, settings: SolverOptions, variances: Any, residuals: Any
) -> System:
    structure, rows = hierarchy._structure, hierarchy._rows
    if variances is not None:
        variance = _by_series("weights", variances, hierarchy, (1,))[rows]
        if len(bad := np.flatnonzero(~((variance > 0) & (variance < np.inf)))):
            remedy = "Mend weights; to hold a forecast as it is, pass fixed."
            raise SeriesFault("Variances must be positive and finite", remedy, bad)
        return System(structure, Covariance(variance))
    if not settings.needs_residuals:
        systems = _structural_systems.setdefault(hierarchy, {})
        if settings.weighting not in systems:
            covariance = settings.weighting.covariance(structure, None)
            systems[settings.weighting] = System(structure, covariance)
        return systems[settings.weighting]

    matrix = _by_series("residuals", residuals, hierarchy, (2,))[rows]
    if len(bad := np.flatnonzero(np.isinf(matrix).any(axis=1))):
        raise SeriesFault("Residuals are infinite", "Use NaN for a missing residual.", bad)
    missing = np.isnan(matrix)
    matrix[missing] = 0.0
    if (is_empty := missing.all(axis=0)).any():
        matrix = np.ascontiguousarray(matrix[:, ~is_empty])
    count = missing.shape[1] - missing.sum(axis=1)
    summary = Residuals(count, np.einsum("it,it->i", matrix, matrix), matrix)
    warn_of_zero_residuals(summary, "the argument residuals")
    return System(structure, settings.weighting.covariance(structure, summary))
