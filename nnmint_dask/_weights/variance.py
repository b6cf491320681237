"""Variances estimated from one-step residuals, with the rules for dead and new items."""

from dataclasses import dataclass

import numpy as np

from nnmint_dask._arrays import Flags, Floats, Integers
from nnmint_dask._errors import SeriesFault
from nnmint_dask._hierarchy.scope import Scope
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


def wls_var(scope: Scope, residuals: Residuals) -> Covariance:
    """Each series' mean squared residual."""
    return estimate_variances(scope, residuals)[0]


def estimate_variances(scope: Scope, residuals: Residuals) -> tuple[Covariance, Flags]:
    """Return the diagonal of W, and which series are live: neither dead nor new."""
    is_new = has_too_few(residuals.count)
    if not scope.total(~is_new):
        raise SeriesFault(
            "No series has two or more residuals",
            "Check that the residuals name the same series as the forecasts, "
            f"or use {spell('weights', 'wls_struct')}.",
        )
    observed = np.where(is_new, 0.0, residuals.sum_of_squares / np.maximum(residuals.count, 1))
    if not np.isfinite(observed).all():
        too_large = np.flatnonzero(~np.isfinite(observed))
        raise SeriesFault("Residuals are too large to square", "Use larger units.", too_large)
    observed[_is_dead(scope, observed)] = 0.0
    return _usable_variances(scope, observed, is_new), observed > 0


def _least_variances(scope: Scope, observed: Floats) -> Floats:
    """Return the least variance that each aggregate may have, given those of its bottom series."""
    return _SUREST * scope.sum_up(observed[scope.n_aggregates :])


def _is_dead(scope: Scope, observed: Floats) -> Flags:
    negligible = _NEGLIGIBLE * scope.largest(observed / scope.extents())
    is_dead = observed < max(negligible, np.finfo(float).tiny)
    least = _least_variances(scope, observed * ~is_dead)
    is_dead[: len(least)] |= observed[: len(least)] < least
    return is_dead


def _usable_variances(scope: Scope, observed: Floats, is_new: Flags) -> Covariance:
    """Floor the variances of dead items, and give new items one that is typical of their level."""
    is_live = observed > 0
    if not scope.total(~is_live):
        return Covariance(observed)
    size, level = scope.extents(), (np.arange(scope.n_series) >= scope.n_aggregates).astype(int)
    if scope.total(is_new[: scope.n_aggregates]):  # else spare the search for levels of ids
        level = scope.series_levels()
    needy = scope.union(np.unique(level[is_new]).tolist())
    samples = [observed[is_live], (observed / size)[is_live] if needy else observed[:0]]
    typical, per_bottom, *of_peers = scope.medians(
        samples + [observed[is_live & (level == own)] for own in needy]
    )
    # Among small items, the median may be far too large to hold a dead one still.
    live = np.where(is_live, observed, np.inf)[: scope.n_aggregates]
    nearby = np.minimum(typical or 1.0, scope.least_overlapping(live))
    variance = np.where(is_live, observed, _FLOOR * nearby)
    for own, median in zip(needy, of_peers, strict=True):
        new = is_new & (level == own)
        variance[new] = median or (per_bottom or 1.0) * size[new]
    dead = np.flatnonzero(~is_live[: scope.n_aggregates])
    variance[dead] = np.maximum(variance[dead], _least_variances(scope, variance)[dead])
    return Covariance(variance, floored=int((~is_live & ~is_new).sum()), imputed=int(is_new.sum()))
