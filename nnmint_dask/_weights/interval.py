"""Variances that follow each forecast's own interval, and so its horizon and season."""

from collections.abc import Callable, Mapping, Sequence
from statistics import NormalDist

import numpy as np

from nnmint_dask._arrays import Floats, Integers
from nnmint_dask._errors import SeriesFault
from nnmint_dask._hierarchy.structure import Structure
from nnmint_dask._spelling import spell
from nnmint_dask._warnings import warn
from nnmint_dask._weights.covariance import Covariance
from nnmint_dask._weights.forecast import ORDINARY
from nnmint_dask._weights.variance import Estimates, clear_negligible

_ENDS = (0.1, 0.9)
_FLOOR = 1e-6  # of the median variance: an interval of no width still lets its series move


def interval_variances(base: Floats, quantiles: Mapping[float, Floats]) -> Floats:
    """Return those of normal errors with these intervals, or NaN without an interval or forecast.

    An interval runs between the quantiles nearest to 10% and 90%. If all lie on one side, the
    forecast stands in for the median.
    """
    known = {0.5: base, **quantiles}
    low = min(known, key=lambda p: abs(p - _ENDS[0]))
    high = min(known.keys() - {low}, key=lambda p: (abs(p - _ENDS[1]), p))
    scores = NormalDist().inv_cdf(high) - NormalDist().inv_cdf(low)
    with np.errstate(over="ignore", invalid="ignore"):
        variance = np.square((known[high] - known[low]) / scores)
    if len(vast := np.flatnonzero(np.isinf(variance) | np.isinf(known[low]))):
        remedy = "Use null for one that is unknown, or larger units."
        raise SeriesFault("Base quantiles are infinite, or too large to square", remedy, vast)
    return np.where(np.isnan(base), np.nan, variance)


def warn_of_missing(variances: Floats, base: Floats, describe: Callable[[int], str]) -> None:
    if len(lacking := np.flatnonzero(np.isnan(variances) & ~np.isnan(base))):
        warn(
            "missing-intervals",
            "Forecasts lack an end of their interval, so each gets a weight typical of its level",
            count=len(lacking),
            example=describe(int(lacking[0])),
            remedy="Fill in their base quantiles.",
        )


def wls_interval(structure: Structure, given: Floats) -> Covariance:
    """A series whose `given` variance is NaN gets one typical of its level, as a new item does."""
    is_new, size = np.isnan(given), structure.extents()
    if is_new.all():
        raise no_interval_fault()
    own = Estimates.of(structure, _live(given, np.nanmax(given / size)), is_new, size)
    variance = floored(own, own.medians())
    own.raise_sums(variance, structure.sum_up(variance[structure.n_aggregates :]))
    return Covariance(variance)


def estimates(
    given: Floats, size: Floats, level: Integers, largest: float, new_levels: list[int]
) -> Estimates:
    """Return those of a part of a problem."""
    return Estimates(_live(given, largest), np.isnan(given), size, level, new_levels)


def _live(given: Floats, largest: float) -> Floats:
    """`largest` is the problem's largest variance per bottom series, which may have exploded."""
    clear_negligible(observed := np.nan_to_num(given), min(largest, ORDINARY**2))
    return observed


def floored(own: Estimates, medians: Sequence[float]) -> Floats:
    """`medians` are those of the whole problem's `samples`."""
    return np.maximum(own.filled(medians, np.zeros(1)), _FLOOR * (medians[0] or 1.0))


def no_interval_fault() -> SeriesFault:
    return SeriesFault(
        "No series has both ends of its base interval",
        f"Fill in the base quantiles, or use {spell('weights', 'wls_forecast')}.",
    )
