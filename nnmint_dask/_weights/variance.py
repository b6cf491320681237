"""Variances estimated from one-step residuals, with the rules for dead and new items."""

from dataclasses import dataclass

import numpy as np

from nnmint_dask._arrays import Flags, Floats, Integers
from nnmint_dask._errors import SeriesFault
from nnmint_dask._hierarchy.graph import least_overlapping, sum_up
from nnmint_dask._hierarchy.structure import Structure
from nnmint_dask._spelling import spell
from nnmint_dask._warnings import warn
from nnmint_dask._weights.covariance import Covariance

# A variance below this share of the largest, per bottom series, is a dead item's. Rounding dust is
# 1e-32 of it, and a live item of 0.01 beside items of a billion is 1e-22.
_NEGLIGIBLE = 1e-26
# An aggregate's model may have died before those of its parts. Surer than this, beside their summed
# variances, it counts as dead too: it is as good as fixed, and would only cost the solver digits.
_SUREST = 1e-10
_FLOOR = 1e-8  # a dead item's variance, relative to those of live series


@dataclass(frozen=True)
class Residuals:
    """Each series' residuals, in the structure's order."""

    count: Integers
    sum_of_squares: Floats
    # Series × periods, 0 where missing. wls_var does without it, and the others overwrite it.
    matrix: Floats | None = None


def warn_of_zero_residuals(residuals: Residuals, example: str) -> None:
    if residuals.count.any() and not residuals.sum_of_squares.any():
        warn(
            "zero-residuals",
            "Every residual is zero, so they say nothing of the forecasts' errors",
            example=example,
            remedy="Check that the residuals are actuals minus one-step fitted values.",
        )


def has_too_few(count: Integers) -> Flags:
    """Mark the new items, given each series' number of residuals."""
    return count < 2


def wls_var(structure: Structure, residuals: Residuals) -> Covariance:
    """Each series' mean squared residual."""
    return estimate_variances(structure, residuals)[0]


def estimate_variances(structure: Structure, residuals: Residuals) -> tuple[Covariance, Flags]:
    """Return the diagonal of W, and which series are live: neither dead nor new."""
    is_new = has_too_few(residuals.count)
    if is_new.all():
        raise SeriesFault(
            "No series has two or more residuals",
            "Check that the residuals name the same series as the forecasts, "
            f"or use {spell('weights', 'wls_struct')}.",
        )
    observed = np.where(is_new, 0.0, residuals.sum_of_squares / np.maximum(residuals.count, 1))
    if not np.isfinite(observed).all():
        too_large = np.flatnonzero(~np.isfinite(observed))
        raise SeriesFault("Residuals are too large to square", "Use larger units.", too_large)
    observed[_is_dead(structure, observed)] = 0.0
    return _usable_variances(structure, observed, is_new), observed > 0


def _least_variances(structure: Structure, observed: Floats) -> Floats:
    """Return the least variance that each aggregate may have, given those of its bottom series."""
    return _SUREST * sum_up(structure.graph, observed[structure.n_aggregates :])


def _is_dead(structure: Structure, observed: Floats) -> Flags:
    negligible = _NEGLIGIBLE * (observed / structure.extents()).max()
    is_dead = observed < max(negligible, np.finfo(float).tiny)
    least = _least_variances(structure, observed * ~is_dead)
    is_dead[: len(least)] |= observed[: len(least)] < least
    return is_dead


def _usable_variances(structure: Structure, observed: Floats, is_new: Flags) -> Covariance:
    """Floor the variances of dead items, and give new items one that is typical of their level."""
    is_live = observed > 0
    if is_live.all():
        return Covariance(observed)
    typical = np.median(observed[is_live]) if is_live.any() else 1.0
    # Among small items, the median may be far too large to hold a dead one still.
    live = np.where(is_live, observed, np.inf)[: structure.n_aggregates]
    nearby = np.minimum(typical, least_overlapping(structure.graph, live))
    variance = np.where(is_live, observed, _FLOOR * nearby)
    if is_new.any():
        level, size = structure.series_levels(), structure.extents()
        per_bottom = np.median((observed / size)[is_live]) if is_live.any() else 1.0
        for needy in np.unique(level[is_new]):
            in_level = level == needy
            peers, new = observed[in_level & is_live], in_level & is_new
            variance[new] = np.median(peers) if len(peers) else per_bottom * size[new]
    dead = np.flatnonzero(~is_live[: structure.n_aggregates])
    variance[dead] = np.maximum(variance[dead], _least_variances(structure, variance)[dead])
    return Covariance(variance, floored=int((~is_live & ~is_new).sum()), imputed=int(is_new.sum()))
