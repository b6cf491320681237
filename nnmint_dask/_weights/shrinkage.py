"""Covariances with correlations, as a diagonal plus a factor: mint_shrink and mint_cov."""

from dataclasses import replace

import numpy as np

from nnmint_dask._arrays import Flags, Floats
from nnmint_dask._errors import SeriesFault
from nnmint_dask._hierarchy.structure import Structure
from nnmint_dask._spelling import spell
from nnmint_dask._weights.covariance import Covariance
from nnmint_dask._weights.variance import Residuals, estimate_variances

MAX_DENSE_SERIES = 2_000
MAX_PERIODS = 5_000  # mint_shrink and mint_cov factorise periods × periods matrices
_SINGULAR = 1e-10  # the smallest eigenvalue of the correlations, relative to the largest
_BLOCK = 2**20  # values worked on at a time, so that no second copy of the residuals is made


def mint_shrink(structure: Structure, residuals: Residuals) -> Covariance:
    """The sample covariance, shrunk towards its diagonal. The residuals become its factor."""
    diagonal, is_live = estimate_variances(structure, residuals)
    standardised = _standardised(residuals, is_live)
    shrinkage = _shrinkage(standardised, is_live)
    if shrinkage == 1.0:
        return replace(diagonal, shrinkage=1.0)
    if shrinkage < _SINGULAR:
        subject = f"W for {spell('weights', 'mint_shrink')}, with λ = 0,"
        dense = _dense_covariance(diagonal, standardised, is_live, subject, instead="wls_var")
        return replace(dense, shrinkage=0.0)
    factor = _narrowest(standardised, is_live)
    factor *= np.sqrt(diagonal.variance * (1 - shrinkage) / standardised.shape[1])[:, None]
    variance = np.where(is_live, shrinkage * diagonal.variance, diagonal.variance)
    return replace(diagonal, variance=variance, factor=factor, shrinkage=shrinkage)


def mint_cov(structure: Structure, residuals: Residuals) -> Covariance:
    """The sample covariance."""
    diagonal, is_live = estimate_variances(structure, residuals)
    standardised = _standardised(residuals, is_live)
    subject = f"W for {spell('weights', 'mint_cov')}"
    return _dense_covariance(diagonal, standardised, is_live, subject, instead="mint_shrink")


def _standardised(residuals: Residuals, is_live: Flags) -> Floats:
    """Scale the matrix in place, to a mean square of 1 in each live row and 0 in the others."""
    matrix = residuals.matrix
    assert matrix is not None
    if (periods := matrix.shape[1]) > MAX_PERIODS:
        raise SeriesFault(
            f"A covariance takes at most {MAX_PERIODS:,} periods, and there are {periods:,}",
            f"Pass the latest ones, or use {spell('weights', 'wls_var')}.",
        )
    # A series with gaps is scaled up, which keeps its variance right and W positive definite.
    scale = np.zeros(len(matrix))
    scale[is_live] = np.sqrt(periods / residuals.sum_of_squares[is_live])
    matrix *= scale[:, None]
    return matrix


def _narrowest(standardised: Floats, is_live: Flags) -> Floats:
    """Return a matrix with the same products of rows, and no more columns than live series.

    Every step factorises columns × columns. The rows are alike in size, so none loses digits.
    """
    if (n_live := int(is_live.sum())) >= standardised.shape[1]:
        return standardised
    factor = np.zeros((len(standardised), n_live))
    factor[is_live] = np.asarray(np.linalg.qr(standardised[is_live].T, mode="r")).T
    return factor


def _shrinkage(standardised: Floats, is_live: Flags) -> float:
    """Return Schäfer and Strimmer's λ for a diagonal target.

    The products of the periods have the same sum of squares as those of the series, so it takes
    whichever are fewer.
    """
    (n_series, periods), n_live = standardised.shape, int(is_live.sum())
    by_period = periods <= n_series
    gram = np.zeros((periods, periods)) if by_period else standardised @ standardised.T
    period_squares, fourth_powers, step = np.zeros(periods), 0.0, max(1, _BLOCK // periods)
    for first in range(0, n_series, step):
        block = standardised[first : first + step]
        if by_period:
            gram += block.T @ block
        squares = np.square(block)
        period_squares += squares.sum(axis=0)
        fourth_powers += float(squares.ravel() @ squares.ravel())
    correlation = np.square(gram).sum() / periods**2 - n_live
    if correlation <= 1e-13 * n_live:  # none, but for rounding
        return 1.0
    noise = np.square(period_squares).sum() - fourth_powers - periods * correlation
    return float(np.clip(noise / (periods * (periods - 1) * correlation), 0.0, 1.0))


def _dense_covariance(
    diagonal: Covariance, standardised: Floats, is_live: Flags, subject: str, instead: str
) -> Covariance:
    """Split the sample covariance into a positive diagonal and a square factor."""
    n_live, periods = int(is_live.sum()), standardised.shape[1]
    remedy = f"Use {spell('weights', instead)}."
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
