"""`solve`: reconciliation of arrays, in the row order of the summing matrix."""

from dataclasses import dataclass
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from nnmint_dask._arrays import Flags, Floats, Integers
from nnmint_dask._errors import InputError, OptionError, SeriesFault
from nnmint_dask._hierarchy.alignment import column_labels, require_aligned, row_labels
from nnmint_dask._hierarchy.hierarchy import Hierarchy
from nnmint_dask._jit import kernel
from nnmint_dask._options import SolverOptions, reject_unknown, takes_options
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


@takes_options(SolverOptions)
def solve(
    hierarchy: Hierarchy,
    base: Any,
    *,
    weights: Any = SolverOptions.weights,
    residuals: Any = None,
    fixed: Any = None,
    **options: Any,
) -> Solution:
    """Reconcile `base`, shaped (series,) or (series, horizons), in the order of S's rows.

    `weights` is a name, or one error variance per series. `residuals` is series × periods, with
    NaN where missing. `fixed` is true for the forecasts that must not change: one value per
    series, or shaped like `base`. NaN in `base` means no forecast. Rows are matched by position,
    so pandas objects must have their labels in one order.
    """
    reject_unknown(options, SolverOptions)
    if not isinstance(hierarchy, Hierarchy):
        raise InputError("Pass a Hierarchy: prepare S with Hierarchy.from_summing_matrix(S).")
    is_named = weights is None or isinstance(weights, str)
    settings = SolverOptions(weights=weights if is_named else "ols", **options)
    settings.check_residuals(residuals is not None)
    with emitting(settings.strict):
        settings.warn_of_unused_options()
        settings.warn_of_unused_residuals(residuals is not None)
        variances = None if is_named else weights
        residuals = residuals if settings.needs_residuals else None
        given = {"base": base, "weights": variances, "residuals": residuals, "fixed": fixed}
        require_aligned({"S": hierarchy._labels} | {k: row_labels(v) for k, v in given.items()})
        require_aligned({"base": column_labels(base), "fixed": column_labels(fixed)}, "columns")
        return _solve(hierarchy, settings, base, variances, residuals, fixed)


def _solve(
    hierarchy: Hierarchy,
    settings: SolverOptions,
    base: Any,
    variances: Any,
    residuals: Any,
    fixed: Any,
) -> Solution:
    base = _by_series("base", base, hierarchy, (1, 2))
    rows, columns = hierarchy._rows, base.reshape(len(base), -1)
    held = None if fixed is None else _fixed_mask(fixed, columns, settings)[rows].T.copy()

    where = ""
    try:
        system = _system(hierarchy, settings, variances, residuals)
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
