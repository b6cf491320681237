"""Covariances estimated from one-step residuals: wls_var, mint_shrink and mint_cov."""

from dataclasses import dataclass, replace

import numpy as np

from nnmint_dask._arrays import Flags, Floats, Integers
from nnmint_dask._errors import SeriesFault
from nnmint_dask._hierarchy.graph import least_overlapping, sum_up
from nnmint_dask._hierarchy.structure import Structure
from nnmint_dask._weights.covariance import Covariance

MAX_DENSE_SERIES = 2_000
MAX_PERIODS = 5_000  # mint_shrink and mint_cov factorise periods × periods matrices
# A variance below this share of the largest, per bottom series, is a dead item's. Rounding dust is
# 1e-32 of it, and a live item of 0.01 beside items of a billion is 1e-22.
_NEGLIGIBLE = 1e-26
# An aggregate's model may have died before those of its parts. Surer than this, beside their summed
# variances, it counts as dead too: it is as good as fixed, and would only cost the solver digits.
_SUREST = 1e-10
_FLOOR = 1e-8  # a dead item's variance, relative to those of live series
_SINGULAR = 1e-10  # the smallest eigenvalue of the correlations, relative to the largest
_BLOCK = 2**20  # values worked on at a time, so that no second copy of the residuals is made


@dataclass(frozen=True)
class Residuals:
    """Each series' residuals, in the structure's order."""

    count: Integers
    sum_of_squares: Floats
    # Series × periods, 0 where missing. wls_var does without it, and the others overwrite it.
    matrix: Floats | None = None


def estimate_covariance(structure: Structure, weights: str, residuals: Residuals) -> Covariance:
    is_new = residuals.count < 2
    if is_new.all():
        raise SeriesFault(
            "No series has two or more residuals",
            "Check that the residuals name the same series as the forecasts, "
            "or use --weights wls_struct.",
        )
    observed = np.where(is_new, 0.0, residuals.sum_of_squares / np.maximum(residuals.count, 1))
    if not np.isfinite(observed).all():
        too_large = np.flatnonzero(~np.isfinite(observed))
        raise SeriesFault("Residuals are too large to square", "Use larger units.", too_large)
    observed[_is_dead(structure, observed)] = 0.0
    diagonal = _usable_variances(structure, observed, is_new)
    if weights == "wls_var":
        return diagonal

    assert residuals.matrix is not None
    standardised = residuals.matrix
    periods = standardised.shape[1]
    if periods > MAX_PERIODS:
        raise SeriesFault(
            f"--weights {weights} takes at most {MAX_PERIODS:,} periods, and there are {periods:,}",
            "Pass the latest ones, or use --weights wls_var.",
        )
    # A series with gaps is scaled up, which keeps its variance right and W positive definite.
    is_live = observed > 0
    scale = np.zeros(len(observed))
    scale[is_live] = np.sqrt(periods / residuals.sum_of_squares[is_live])
    standardised *= scale[:, None]

    shrinkage = _shrinkage(standardised, is_live) if weights == "mint_shrink" else 0.0
    if shrinkage == 1.0:
        return replace(diagonal, shrinkage=1.0)
    if shrinkage < _SINGULAR:
        dense = _dense_covariance(diagonal, standardised, is_live, weights)
        return replace(dense, shrinkage=0.0 if weights == "mint_shrink" else None)
    standardised *= np.sqrt(observed * (1 - shrinkage) / periods)[:, None]
    variance = np.where(is_live, shrinkage * observed, diagonal.variance)
    return replace(diagonal, variance=variance, factor=standardised, shrinkage=shrinkage)


def _sizes(structure: Structure) -> Floats:
    return np.concatenate([np.maximum(structure.sizes, 1), np.ones(structure.n_bottom)])


def _least_variances(structure: Structure, observed: Floats) -> Floats:
    """Return the least variance that each aggregate may have, given those of its bottom series."""
    return _SUREST * sum_up(structure.graph, observed[structure.n_aggregates :])


def _is_dead(structure: Structure, observed: Floats) -> Flags:
    negligible = _NEGLIGIBLE * (observed / _sizes(structure)).max()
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
    aggregates = variance[: structure.n_aggregates]
    np.maximum(aggregates, _least_variances(structure, observed), out=aggregates)
    if is_new.any():
        level, size = structure.series_levels(), _sizes(structure)
        per_bottom = np.median((observed / size)[is_live]) if is_live.any() else 1.0
        for needy in np.unique(level[is_new]):
            in_level = level == needy
            peers, new = observed[in_level & is_live], in_level & is_new
            variance[new] = np.median(peers) if len(peers) else per_bottom * size[new]
    return Covariance(variance, floored=int((~is_live & ~is_new).sum()), imputed=int(is_new.sum()))


def _shrinkage(standardised: Floats, is_live: Flags) -> float:
    """Return Schäfer and Strimmer's λ for a diagonal target, from periods × periods sums."""
    periods, n_live = standardised.shape[1], int(is_live.sum())
    gram, fourth_powers = np.zeros((periods, periods)), 0.0
    step = max(1, _BLOCK // periods)
    for first in range(0, len(standardised), step):
        block = standardised[first : first + step]
        gram += block.T @ block
        squares = np.square(block).ravel()
        fourth_powers += float(squares @ squares)
    correlation = np.square(gram).sum() / periods**2 - n_live
    if correlation <= 1e-13 * n_live:  # none, but for rounding
        return 1.0
    noise = np.square(np.diag(gram)).sum() - fourth_powers - periods * correlation
    return float(np.clip(noise / (periods * (periods - 1) * correlation), 0.0, 1.0))


def _dense_covariance(
    diagonal: Covariance, standardised: Floats, is_live: Flags, weights: str
) -> Covariance:
    """Split the sample covariance into a positive diagonal and a square factor."""
    n_live, periods = int(is_live.sum()), standardised.shape[1]
    remedy = "Use --weights mint_shrink." if weights == "mint_cov" else "Use --weights wls_var."
    subject = f"W for --weights {weights}" + ("" if weights == "mint_cov" else ", with λ = 0,")
    if n_live == 0:
        return diagonal
    if n_live > periods:
        what = f"{subject} is singular: {n_live:,} series have only {periods:,} periods"
        raise SeriesFault(what, remedy)
    if n_live > MAX_DENSE_SERIES:
        what = f"{subject} is too large: {n_live:,} series, and the limit is {MAX_DENSE_SERIES:,}"
        raise SeriesFault(what, remedy)
    live = standardised[is_live]
    values, vectors = np.linalg.eigh(live @ live.T / periods)
    if values[0] <= _SINGULAR * values[-1]:
        share = np.abs(vectors[:, 0])
        raise SeriesFault(
            f"{subject} is singular, since the residuals of some series are linearly dependent",
            remedy,
            np.flatnonzero(is_live)[share > 0.01 * share.max()],
        )
    kept = values[0] / 2
    variance = diagonal.variance.copy()
    factor = np.zeros((len(variance), n_live))
    factor[is_live] = np.sqrt(variance[is_live])[:, None] * vectors * np.sqrt(values - kept)
    variance[is_live] *= kept
    return replace(diagonal, variance=variance, factor=factor)
