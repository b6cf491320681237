"""Variances that follow the base forecasts, so that series move in proportion to their size."""

import numpy as np

from nnmint_dask._arrays import Floats
from nnmint_dask._hierarchy.graph import least_overlapping, sum_up
from nnmint_dask._hierarchy.structure import Structure
from nnmint_dask._weights.covariance import Covariance

_FLOOR = 1e-10  # the variance of a zero, relative to the sizes of the series nearby
_LEAST = 1e-24  # that of any other forecast, relative to the largest


def wls_forecast(structure: Structure, base: Floats) -> Covariance:
    """Each variance is |ŷ|, or else a floor. NaN counts as 0."""
    n_aggregates, size = structure.n_aggregates, np.abs(np.nan_to_num(base))
    size /= size.max() or 1.0  # W's scale changes no answer, and squares then stay within range
    is_live = size > 0
    # Among small items, the mean may be far too large to hold a zero still.
    live = np.where(is_live, size, np.inf)[:n_aggregates]
    typical = size.sum() / is_live.sum() if is_live.any() else 1.0
    nearby = np.minimum(typical, least_overlapping(structure.graph, live))
    variance = np.where(is_live, np.maximum(size, _LEAST), _FLOOR * np.maximum(nearby, _LEAST))
    own = variance[:n_aggregates]
    np.maximum(own, _FLOOR * sum_up(structure.graph, variance[n_aggregates:]), out=own)
    return Covariance(variance)
