"""Checks the arrays that `solve` is given, and puts them in the solvers' order of series."""

from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from nnmint_dask._arrays import Flags, Floats, Integers
from nnmint_dask._errors import InputError, OptionError, SeriesFault
from nnmint_dask._hierarchy.hierarchy import Hierarchy
from nnmint_dask._jit import kernel
from nnmint_dask._options import SolverOptions
from nnmint_dask._registry import Weighting
from nnmint_dask._solvers.bounds import Bounds
from nnmint_dask._solvers.system import System
from nnmint_dask._weights.covariance import Covariance
from nnmint_dask._weights.variance import Residuals, warn_of_zero_residuals

_structural_systems: WeakKeyDictionary[Hierarchy, dict[Weighting, System]] = WeakKeyDictionary()


@kernel
def gather(columns: Floats, rows: Integers) -> Floats:
    horizons = np.empty((columns.shape[1], len(rows)))
    for i in range(len(rows)):
        for h in range(len(horizons)):
            horizons[h, i] = columns[rows[i], h]
    return horizons


@kernel
def scatter(horizons: Floats, rows: Integers) -> Floats:
    columns = np.empty((len(rows), len(horizons)))
    for i in range(len(rows)):
        for h in range(len(horizons)):
            columns[rows[i], h] = horizons[h, i]
    return columns


def by_series(name: str, given: Any, hierarchy: Hierarchy, ranks: tuple[int, ...]) -> Floats:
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


def bounds_like(
    base: Floats, settings: SolverOptions, fixed: Any, lower: Any, upper: Any
) -> Bounds:
    """Return the bounds, shaped like `base`."""
    for name, given in {"fixed": fixed, "lower": lower, "upper": upper}.items():
        if given is not None:
            settings.check_bound(name)
    bounds = Bounds(
        None if fixed is None else _fixed_mask(fixed, base),
        None if lower is None else _limits("lower", lower, base),
        None if upper is None else _limits("upper", upper, base),
    )
    return bounds.map(
        lambda v: np.broadcast_to(v.reshape((*v.shape, 1, 1, 1)[: base.ndim]), base.shape)
    )


def _goes_with(shape: tuple[int, ...], base: Floats) -> bool:
    return shape in (*(base.shape[: k + 1] for k in range(base.ndim)), (*base.shape, 1))


def _limits(name: str, given: Any, base: Floats) -> Floats:
    try:
        limits = np.ma.filled(np.ma.asarray(given, dtype=np.float64), np.nan)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must hold numbers: {error}.") from None
    if limits.ndim and not _goes_with(limits.shape, base):
        raise OptionError(
            f"{name} has shape {limits.shape}. It must be one number, one per series, or shaped "
            f"like base: {base.shape}.",
            name,
        )
    return limits


def _fixed_mask(fixed: Any, base: Floats) -> Flags:
    mask = np.asarray(fixed)
    if mask.dtype.kind in "iuf" and np.isin(mask, (0, 1)).all():
        mask = mask == 1
    if mask.dtype != bool or not _goes_with(mask.shape, base):
        raise OptionError(
            f"fixed must be booleans (or 1 and 0), one per series or shaped like base; "
            f"it has shape {mask.shape} and type {mask.dtype}."
        )
    return mask


def history_of(hierarchy: Hierarchy, residuals: Any) -> Floats:
    """Return a copy of the residuals, without the periods that have none."""
    matrix = by_series("residuals", residuals, hierarchy, (2,))[hierarchy._rows]
    if len(bad := np.flatnonzero(np.isinf(matrix).any(axis=1))):
        raise SeriesFault("Residuals are infinite", "Use NaN for a missing residual.", bad)
    is_empty = np.isnan(matrix).all(axis=0)
    return np.ascontiguousarray(matrix[:, ~is_empty]) if is_empty.any() else matrix


def system_of(
    hierarchy: Hierarchy, settings: SolverOptions, variances: Any, residuals: Any
) -> System:
    structure, rows = hierarchy._structure, hierarchy._rows
    if variances is not None:
        variance = by_series("weights", variances, hierarchy, (1,))[rows]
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

    matrix = history_of(hierarchy, residuals)
    missing = np.isnan(matrix)
    matrix[missing] = 0.0
    count = missing.shape[1] - missing.sum(axis=1)
    summary = Residuals(count, np.einsum("it,it->i", matrix, matrix), matrix)
    warn_of_zero_residuals(summary, "the argument residuals")
    return System(structure, settings.weighting.covariance(structure, summary))
