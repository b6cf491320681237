"""Variances that follow the base forecasts, so that series move in proportion to their size."""

import numpy as np

from nnmint_dask._arrays import Floats
from nnmint_dask._hierarchy.scope import Scope
from nnmint_dask._weights.covariance import Covariance

_FLOOR = 1e-10  # the variance of a zero, relative to the sizes of the series nearby
_LEAST = 1e-24  # that of any other forecast, relative to the largest


def wls_forecast(scope: Scope, base: Floats) -> Covariance:
    """Each variance is |ŷ|, or else a floor. NaN counts as 0."""
    n_aggregates, size = scope.n_aggregates, np.abs(np.nan_to_num(base))
    size /= scope.largest(size) or 1.0  # W's scale changes no answer, and squares stay within range
    is_live = size > 0
    # Among small items, the mean may be far too large to hold a zero still.
    live = np.where(is_live, size, np.inf)[:n_aggregates]
    typical = scope.total(size) / count if (count := scope.total(is_live)) else 1.0
    nearby = np.minimum(typical, scope.least_overlapping(live))
    variance = np.where(is_live, np.maximum(size, _LEAST), _FLOOR * np.maximum(nearby, _LEAST))
    own = variance[:n_aggregates]
    np.maximum(own, _FLOOR * scope.sum_up(variance[n_aggregates:]), out=own)
    return Covariance(variance)
