"""Variances that follow the base forecasts, so that series move in proportion to their size."""

import numpy as np

from nnmint_dask._arrays import Floats
from nnmint_dask._hierarchy.scope import Scope
from nnmint_dask._weights.covariance import Covariance

# Beside a larger forecast, which may have exploded, values are judged as beside one of this size.
ORDINARY = 1e11  # in the user's units
_FLOOR = 1e-10  # the variance of a zero, relative to the sizes of the series nearby
_LEAST = 1e-24  # that of any other forecast, relative to the largest
_SUM_FLOOR = 1e-14  # the most that a sum's is raised to, on the same scale
_WIDEST = 1e20  # the factor by which the largest may exceed an ordinary forecast


def wls_forecast(scope: Scope, base: Floats) -> Covariance:
    """Each variance is |ŷ|, or else a floor. NaN counts as 0."""
    n_aggregates, size = scope.n_aggregates, np.abs(np.nan_to_num(base))
    largest = scope.largest(size) or 1.0
    size /= largest  # W's scale changes no answer, and squares stay within range
    ordinary = max(ORDINARY / max(largest, ORDINARY), 1 / _WIDEST)
    is_live = size > 0
    # Among small items, the mean may be far too large to hold a zero still.
    live = np.where(is_live, size, np.inf)[:n_aggregates]
    typical = scope.total(size) / count if (count := scope.total(is_live)) else 1.0
    nearby = np.minimum(min(typical, ordinary), scope.least_overlapping(live))
    least = _LEAST * ordinary
    variance = np.where(is_live, np.maximum(size, least), _FLOOR * np.maximum(nearby, least))
    own = variance[:n_aggregates]
    # Steps in float64 need a sum to be no surer than this, but an exploded part must not move it.
    most = _SUM_FLOOR * ordinary if largest > ORDINARY else np.inf
    np.maximum(own, np.minimum(_FLOOR * scope.sum_up(variance[n_aggregates:]), most), out=own)
    return Covariance(variance)
