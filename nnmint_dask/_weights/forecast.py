"""Variances that follow the base forecasts, so that series move in proportion to their size."""

from typing import NamedTuple

import numpy as np

from nnmint_dask._arrays import Floats
from nnmint_dask._hierarchy.graph import least_overlapping
from nnmint_dask._hierarchy.structure import Structure
from nnmint_dask._weights.covariance import Covariance
from nnmint_dask._weights.variance import only_live

# Beside a larger forecast, which may have exploded, values are judged as beside one of this size.
ORDINARY = 1e11  # in the user's units
_FLOOR = 1e-10  # the variance of a zero, relative to the sizes of the series nearby
_LEAST = 1e-24  # that of any other forecast, relative to the largest
_SUM_FLOOR = 1e-14  # the most that a sum's is raised to, on the same scale
_WIDEST = 1e20  # the factor by which the largest may exceed an ordinary forecast


def wls_forecast(structure: Structure, base: Floats) -> Covariance:
    """Each variance is |ŷ|, or else a floor. NaN counts as 0."""
    first, size = structure.n_aggregates, np.abs(np.nan_to_num(base))
    largest = float(size.max(initial=0.0)) or 1.0
    size /= largest  # W's scale changes no answer, and squares stay within range
    rule = SizeRule(largest, size.sum() / (np.count_nonzero(size) or 1))
    variance = rule.floored(size, least_overlapping(structure.graph, only_live(size[:first])))
    rule.raise_sums(variance, structure.sum_up(variance[first:]))
    return Covariance(variance)


class SizeRule(NamedTuple):
    """The rule of `wls_forecast`, with the two figures that it takes from the whole problem."""

    largest: float
    mean: float  # of the sizes other than 0. A size is |ŷ| / `largest`.

    @property
    def _ordinary(self) -> float:
        return max(ORDINARY / max(self.largest, ORDINARY), 1 / _WIDEST)

    def floored(self, size: Floats, nearby: Floats) -> Floats:
        """`nearby` is the least size of a live aggregate that overlaps each series."""
        # Among small items, the mean may be far too large to hold a zero still.
        nearby = np.minimum(min(self.mean or 1.0, self._ordinary), nearby)
        least = _LEAST * self._ordinary
        return np.where(size > 0, np.maximum(size, least), _FLOOR * np.maximum(nearby, least))

    def raise_sums(self, variance: Floats, beneath: Floats) -> None:
        """Steps in float64 need a sum to be not much surer than the bottom series `beneath` it."""
        own = variance[: len(beneath)]
        # An exploded part must not move it.
        most = _SUM_FLOOR * self._ordinary if self.largest > ORDINARY else np.inf
        np.maximum(own, np.minimum(_FLOOR * beneath, most), out=own)
