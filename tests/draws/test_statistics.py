"""Quantiles against the closed form, and intervals against simulated outcomes."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from nnmint_dask import Hierarchy, NnmintWarning, solve
from tests import oracle
from tests.draws.support import SAMPLINGS, SERIES, Z90, S

pytestmark = pytest.mark.filterwarnings("error::nnmint_dask.NnmintWarning")

SHOP = Hierarchy.from_summing_matrix(S)
LEVEL = np.array([2 * (store is not None) + (item is not None) for store, item in SERIES])
DEVIATIONS = np.array([1.0, 2, 3, 1.5, 1, 4])  # of the bottom series
TRUTH = S @ (100 * DEVIATIONS)  # so far from zero that no bound binds
DRAWS = 1000


def error_covariance(dependence, rho=0.4):
    """`hierarchy` assumes one common factor and errors that add up; the others assume nothing."""
    correlation = rho + (1 - rho) * np.eye(6)
    if dependence == "hierarchy":
        return S @ (correlation * np.outer(DEVIATIONS, DEVIATIONS)) @ S.T
    loadings = S @ (DEVIATIONS[:, None] * np.array([[1, 1, 1, 1, 1, 1], [1, -1, 0, 1, -1, 0]]).T)
    return loadings @ loadings.T + S @ np.diag(DEVIATIONS**2) @ S.T + np.diag(2 * S.sum(axis=1))


def errors(rng, covariance, count):
    return rng.multivariate_normal(np.zeros(len(S)), covariance, count, method="eigh").T


def quantiles_of(base, source, dependence, covariance, probabilities, rng):
    """Return the reconciled quantiles of a forecast whose errors have this covariance."""
    deviation = np.sqrt(np.diag(covariance))
    options = {"dependence": dependence, "quantiles": probabilities}
    if "residuals" in (source, dependence):
        options["residuals"] = errors(rng, covariance, DRAWS)
    if source == "sample":
        draws = base[:, None] + errors(rng, covariance, DRAWS)
        if dependence != "given":  # as if each series had been drawn on its own
            draws = rng.permuted(draws, axis=1)
        return solve(SHOP, draws, sample=True, **options).quantiles
    if source == "base quantiles":
        options["base_quantiles"] = {0.1: base - Z90 * deviation, 0.9: base + Z90 * deviation}
    return solve(SHOP, base, draws=DRAWS, **options).quantiles


def projection():
    """The matrix of plain MinT with `wls_struct`."""
    W = oracle.covariance(S, "wls_struct")
    return np.column_stack([oracle.unconstrained(S, W, unit) for unit in np.eye(len(S))])


def coverage_by_level(quantiles, base, covariance, rng):
    """Far from zero, an interval moves with its forecast, so one serves for many outcomes."""
    P = projection()
    low, high = (quantiles - (P @ base)[:, None]).T[:, :, None]
    forecasts = P @ (TRUTH[:, None] - errors(rng, covariance, 20_000))
    is_covered = (forecasts + low <= TRUTH[:, None]) & (TRUTH[:, None] <= forecasts + high)
    return np.bincount(LEVEL, is_covered.mean(axis=1)) / np.bincount(LEVEL)


@pytest.mark.parametrize(("source", "dependence"), SAMPLINGS)
def test_gaussian_quantiles_have_the_closed_form_and_cover(source, dependence):
    rng, covariance, P = np.random.default_rng(1), error_covariance(dependence), projection()
    base, probabilities = TRUTH + rng.normal(0, 5, len(S)), [0.1, 0.3, 0.5, 0.9]
    found = quantiles_of(base, source, dependence, covariance, probabilities, rng)
    scores = (found - (P @ base)[:, None]) / np.sqrt(np.diag(P @ covariance @ P.T))[:, None]
    # The standard error of a decile's score is 0.054.
    assert_allclose(scores, [stats.norm.ppf(probabilities)] * len(S), atol=0.18)
    coverage = coverage_by_level(found[:, [0, -1]], base, covariance, rng)
    assert_allclose(coverage, [0.8] * 4, atol=0.05)


@pytest.mark.parametrize("rho", [0.0, 0.9])
def test_the_hierarchy_finds_weak_and_strong_dependence(rho):
    rng, covariance = np.random.default_rng(2), error_covariance("hierarchy", rho)
    found = quantiles_of(TRUTH, "base quantiles", "hierarchy", covariance, [0.1, 0.9], rng)
    assert_allclose(coverage_by_level(found, TRUTH, covariance, rng), [0.8] * 4, atol=0.05)


def test_independent_draws_cover_too_little_and_are_warned_of():
    rng, covariance = np.random.default_rng(3), error_covariance("hierarchy")
    draws = rng.permuted(TRUTH[:, None] + errors(rng, covariance, DRAWS), axis=1)
    with pytest.warns(NnmintWarning, match="total's draws are unrelated.*row 0"):
        found = solve(SHOP, draws, sample=True, quantiles=[0.1, 0.9]).quantiles
    assert coverage_by_level(found, TRUTH, covariance, rng)[0] < 0.6


@pytest.mark.thorough
@pytest.mark.parametrize("dependence", ["given", "residuals", "hierarchy"])
def test_skewed_outcomes_are_covered_over_many_problems(dependence):
    """Each of 150 times has its own forecasts and ten outcomes, and the default 200 draws."""
    rng, times = np.random.default_rng(4), 150
    means = rng.uniform(5, 20, (6, times))

    def outcomes(count):
        common = np.sqrt(0.3) * rng.normal(size=(times, count))
        scores = common + np.sqrt(0.7) * rng.normal(size=(6, times, count))
        return np.tensordot(S, means[..., None] * np.exp(0.5 * scores), 1)

    options = {"quantiles": [0.1, 0.9], "dependence": dependence}
    if dependence == "given":
        found = solve(SHOP, outcomes(200), sample=True, **options)
    else:
        probabilities = [0.5, 0.025, 0.1, 0.9, 0.975]
        base, *outer = np.quantile(outcomes(1000), probabilities, axis=2)
        options["base_quantiles"] = dict(zip(probabilities[1:], outer, strict=True))
        if dependence == "residuals":
            options["residuals"] = outcomes(1)[..., 0] - base
        with pytest.warns(NnmintWarning, match="Unless the forecasts are medians"):  # they are
            found = solve(SHOP, base, **options)
    actual = outcomes(10)
    is_covered = (found.quantiles[..., :1] <= actual) & (actual <= found.quantiles[..., 1:])
    coverage = np.bincount(LEVEL, is_covered.mean(axis=(1, 2))) / np.bincount(LEVEL)
    assert_allclose(coverage, [0.8] * 4, atol=0.05)
