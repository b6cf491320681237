"""Variances estimated from one-step residuals, with the rules for dead and new items.

Each rule takes arrays, so that shards can give it what they pooled of the whole problem.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from nnmint_dask._arrays import Flags, Floats, Integers
from nnmint_dask._errors import SeriesFault
from nnmint_dask._hierarchy.graph import least_overlapping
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
    observed, is_new = mean_squares(residuals)
    if is_new.all():
        raise all_new_fault()
    first, size = structure.n_aggregates, structure.extents()
    clear_negligible(observed, (observed / size).max())
    clear_too_sure(observed, structure.sum_up(observed[first:]))
    if (is_live := observed > 0).all():
        return Covariance(observed), is_live
    own = Estimates.of(structure, observed, is_new, size)
    nearby = least_overlapping(structure.graph, only_live(observed[:first]))
    variance = own.filled(own.medians(), nearby)
    own.raise_sums(variance, structure.sum_up(variance[first:]))
    floored, imputed = int((~is_live & ~is_new).sum()), int(is_new.sum())
    return Covariance(variance, floored=floored, imputed=imputed), is_live


def all_new_fault() -> SeriesFault:
    return SeriesFault(
        "No series has two or more residuals",
        "Check that the residuals name the same series as the forecasts, "
        f"or use {spell('weights', 'wls_struct')}.",
    )


def mean_squares(residuals: Residuals) -> tuple[Floats, Flags]:
    """Return them with 0 for the new items, and which those are."""
    is_new = has_too_few(residuals.count)
    observed = np.where(is_new, 0.0, residuals.sum_of_squares / np.maximum(residuals.count, 1))
    if not np.isfinite(observed).all():
        too_large = np.flatnonzero(~np.isfinite(observed))
        raise SeriesFault("Residuals are too large to square", "Use larger units.", too_large)
    return observed, is_new


def clear_negligible(observed: Floats, largest: float) -> None:
    """Give dead items 0. `largest` is the problem's largest variance per bottom series."""
    observed[observed < max(_NEGLIGIBLE * largest, np.finfo(float).tiny)] = 0.0


def clear_too_sure(observed: Floats, beneath: Floats) -> None:
    """Give dead aggregates 0. `beneath` has the summed variances of each one's bottom series."""
    own = observed[: len(beneath)]
    own[own < _SUREST * beneath] = 0.0


def only_live(values: Floats) -> Floats:
    """Make the zeros infinite, so that no search for a least value finds them."""
    return np.where(values > 0, values, np.inf)


class Estimates(NamedTuple):
    """The variances of some series, aggregates first, before dead and new items get theirs."""

    observed: Floats  # 0 for those
    is_new: Flags
    size: Floats  # how much each series sums
    level: Integers
    new_levels: list[int]  # those that have new items anywhere in the problem

    @classmethod
    def of(cls, structure: Structure, observed: Floats, is_new: Flags, size: Floats) -> "Estimates":
        """Return those of a whole problem."""
        level = (np.arange(structure.n_series) >= structure.n_aggregates).astype(int)
        if is_new[: structure.n_aggregates].any():  # else spare the search for levels of ids
            level = structure.series_levels()
        return cls(observed, is_new, size, level, np.unique(level[is_new]).tolist())

    def samples(self) -> list[Floats]:
        """Return the live series' variances: all, all per bottom series, and by new level."""
        observed, is_live = self.observed, self.observed > 0
        per_bottom = (observed / self.size)[is_live] if self.new_levels else observed[:0]
        peers = [observed[is_live & (self.level == level)] for level in self.new_levels]
        return [observed[is_live], per_bottom, *peers]

    def medians(self) -> list[float]:
        """Return the median of each of the `samples`, or 0 for an empty one."""
        return [float(np.median(sample)) if len(sample) else 0.0 for sample in self.samples()]

    def filled(self, medians: Sequence[float], nearby: Floats) -> Floats:
        """Floor the variances of dead items, and give new items one that is typical of their level.

        `medians` are the whole problem's. `nearby` is the least variance of a live aggregate that
        overlaps each series.
        """
        typical, per_bottom, *of_peers = medians
        # Among small items, the median may be far too large to hold a dead one still.
        nearby = np.minimum(typical or 1.0, nearby)
        variance = np.where(self.observed > 0, self.observed, _FLOOR * nearby)
        for level, median in zip(self.new_levels, of_peers, strict=True):
            new = self.is_new & (self.level == level)
            variance[new] = median or (per_bottom or 1.0) * self.size[new]
        return variance

    def raise_sums(self, variance: Floats, beneath: Floats) -> None:
        """Keep dead and new aggregates from being far surer than the bottom series `beneath`."""
        filled = np.flatnonzero(self.observed[: len(beneath)] == 0)
        variance[filled] = np.maximum(variance[filled], _SUREST * beneath[filled])
