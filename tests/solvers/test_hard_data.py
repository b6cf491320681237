"""Dead and dying items, sizes from cents to billions, and fixed plans that were rounded."""

import re

import numpy as np
import pytest
from numpy.testing import assert_allclose

from nnmint_dask import Hierarchy, InputError, solve
from tests import oracle, real_data
from tests.soak import reference
from tests.soak.check import check

FLAT = np.vstack([np.ones(3), np.eye(3)])
RESIDUALS = np.array(
    [
        [1, -6, 12, 20, -21, -14, 7, 16],
        [-3, -2, 8, 8, -11, -4, 4, 8],
        [0, 0, 1, 5, -6, -5, 9, 9],
        [2, -2, 5, 12, -12, -9, 3, 9],
    ],
    float,
)


def reconciled(S, base, **options):
    return solve(Hierarchy.from_summing_matrix(S), base, **options).reconciled


def exact(S, base, weights, residuals=None, fixed=None, plan=None):
    with reference.precision():
        W = reference.covariance(S, weights, residuals)
        return reference.nonnegative(S, W, np.asarray(base, float), fixed, plan)


def grid(items, stores):
    """The total, each item, each store, and then each item in each store."""
    by_item, by_store = np.kron(np.eye(items), np.ones(stores)), np.tile(np.eye(stores), items)
    return np.vstack([np.ones(items * stores), by_item, by_store, np.eye(items * stores)])


@pytest.mark.thorough
@pytest.mark.parametrize("first", range(0, 500, 50))
def test_a_share_of_the_soak(first):
    verdicts = {seed: check(seed) for seed in range(first, first + 50)}
    assert {seed: v for seed, v in verdicts.items() if v.outcome != "right"} == {}


@pytest.mark.parametrize("dust", [0, 1e-16, 1e-160])
def test_residuals_of_dust_are_a_dead_items(dust):
    residuals = RESIDUALS * np.array([[1], [1], [dust], [1]])
    found = reconciled(FLAT, [114, 104, 0, 56], weights="mint_shrink", residuals=residuals)
    assert_allclose(found, [136.006364, 92.148341, 0, 43.858022], atol=1e-6)


def test_a_live_item_of_a_cent_keeps_its_variance_beside_billions():
    S = np.vstack([[[1, 1, 1], [0, 1, 1]], np.eye(3)])
    deviations, base = np.array([1e8, 0.002, 1e8, 0.001, 0.003]), [1e9, 0.034, 1e9, 0.01, 0.01]
    found = reconciled(S, base, weights="wls_var", residuals=np.outer(deviations, [1, -1]))
    assert_allclose(found[3:], [0.011, 0.019], rtol=1e-9)  # 0.014 shared as 4 : 1 : 9


def test_dead_items_stay_put_when_they_are_most_of_the_items():
    S, rng = np.vstack([np.ones(10), np.eye(10)]), np.random.default_rng(0)
    residuals = rng.normal(size=(11, 8)) * np.r_[3, 2, 2, [1e-17] * 8][:, None]
    found = reconciled(S, [30, 9, 9, *[0] * 8], weights="mint_shrink", residuals=residuals)
    live = oracle.covariance(FLAT[:3, :2], "mint_shrink", residuals[:3])
    expected = oracle.nonnegative(FLAT[:3, :2], live, np.array([30.0, 9, 9]))
    assert_allclose(found, [*expected, *[0] * 8], atol=1e-5)


@pytest.mark.parametrize("large", [1e6, 1e9])
@pytest.mark.parametrize("solver", ["bpv", "pcg", "sgp"])
def test_small_series_are_held_to_their_own_size(solver, large):
    S, base = np.vstack([[[1, 1, 1], [0, 1, 1]], np.eye(3)]), [large + 7, 10, large, 3, 4]
    start = {} if solver == "bpv" else {"start": "base"}
    found = reconciled(S, base, weights="ols", solver=solver, **start)
    assert_allclose(found[3:], [3.75, 4.75], rtol=1e-5)


def test_far_more_periods_than_series_of_any_size():
    rng, sizes = np.random.default_rng(0), np.array([1e9, 1e9, 0.01, 3])
    residuals = (rng.normal(size=(4, 2_000)) + rng.normal(size=2_000)) * sizes[:, None]
    base = sizes * [7, 9, 2, -1]
    found = solve(
        Hierarchy.from_summing_matrix(FLAT), base, weights="mint_shrink", residuals=residuals
    )
    assert found.shrinkage == pytest.approx(oracle.shrinkage(residuals))
    # In units of each series' size, the dense oracle loses no digits.
    scaled = oracle.covariance(FLAT, "mint_shrink", residuals / sizes[:, None])
    expected = oracle.nonnegative(FLAT * sizes[1:] / sizes[:, None], scaled, base / sizes)
    assert_allclose(found.reconciled / sizes, expected, atol=1e-8)


def test_a_total_over_forecasts_that_are_almost_zero():
    for seed in range(50):
        rng, S = np.random.default_rng(seed), np.vstack([np.ones(8), np.eye(8)])
        base, residuals = np.r_[10, 1e-8 * rng.random(8)], oracle.random_residuals(rng, S, 12)
        found = reconciled(S, base, weights="mint_shrink", residuals=residuals)
        expected = oracle.nonnegative(S, oracle.covariance(S, "mint_shrink", residuals), base)
        assert_allclose(found, expected, atol=1e-10)


@pytest.mark.parametrize("weights", ["ols", "wls_struct"])
@pytest.mark.parametrize("seed", range(5))
def test_each_fixed_row_is_met_relative_to_its_own_value(seed, weights):
    rng, S = np.random.default_rng(seed), grid(6, 4)
    plan = np.repeat(np.logspace(-2, 9, 6), 4) * rng.uniform(0.5, 1.5, 24)
    fixed = (np.arange(len(S)) > 0) & (np.arange(len(S)) <= 6)
    base = S @ plan * np.where(fixed, 1, rng.uniform(0.5, 1.5, len(S)))
    found = reconciled(S, base, weights=weights, fixed=fixed)
    assert_allclose(S[fixed] @ found[-24:], base[fixed], rtol=1e-12)
    assert_allclose(found, exact(S, base, weights, None, fixed, plan), rtol=1e-9, atol=1e-11)


@pytest.mark.parametrize("weights", ["wls_var", "mint_shrink"])
def test_a_dead_item_that_only_fixed_rows_determine(weights):
    """The total and A + B are fixed, so C must rise, though it is 1e30 times surer."""
    S = np.vstack([[[1, 1, 1], [1, 1, 0]], np.eye(3)])
    residuals = np.vstack([1e8 * RESIDUALS[[0, 3, 1]], 1e-3 * RESIDUALS[2], np.zeros(8)])
    base, fixed = [2.0**30 + 5, 2.0**30, 1e9, 0.01, 0], np.arange(5) < 2
    found = reconciled(S, base, weights=weights, residuals=residuals, fixed=fixed)
    expected = exact(S, base, weights, residuals, fixed, np.array([2.0**30, 0, 5]))
    assert_allclose(found, expected, rtol=1e-9)


@pytest.mark.thorough
@pytest.mark.parametrize("weights", ["mint_shrink", "mint_cov"])
def test_feasible_fixed_rows_among_dead_items_are_never_refused(weights):
    for seed in range(300):
        rng, S = np.random.default_rng(seed), grid(4, 3)
        is_live = rng.random(12) < 0.5
        periods = 52 if weights == "mint_cov" else rng.integers(2, 53)
        residuals = oracle.random_residuals(rng, S * is_live, periods) * (S @ is_live > 0)[:, None]
        plan, fixed = rng.gamma(1, 9, 12) * (rng.random(12) < 0.7), rng.random(len(S)) < 0.4
        base = np.where(fixed, S @ plan, oracle.random_base(rng, S * is_live))
        found = reconciled(S, base, weights=weights, residuals=residuals, fixed=fixed)
        assert_allclose(S[fixed] @ found[-12:], base[fixed], rtol=1e-12)


@pytest.mark.parametrize("saved", [np.float32, lambda values: values.round(2)])
@pytest.mark.parametrize("shape", [(5, 4), (150, 8)])
def test_a_rounded_plan_is_refused_with_its_gap_and_the_tolerance_that_accepts_it(shape, saved):
    (items, stores), rng = shape, np.random.default_rng(2)
    S = grid(items, stores)
    base = S @ rng.gamma(2, 30, items * stores)
    fixed = (np.arange(len(S)) > 0) & (np.arange(len(S)) <= items + stores)
    base = np.where(fixed, saved(base), base * rng.uniform(0.8, 1.2, len(S)))
    gap = abs(base[1 : 1 + items].sum() - base[1 + items : 1 + items + stores].sum())
    assert gap > 1e-9 * base[fixed].sum()
    with pytest.raises(InputError, match="contradict") as refusal:
        reconciled(S, base, fixed=fixed)
    stated = re.search(r"by (\S+): .*tolerance=(\S+) accepts", str(refusal.value), re.S)
    assert float(stated[1]) == pytest.approx(gap, rel=1e-2)
    tolerance = float(stated[2])
    assert tolerance < 100 * gap / base[fixed].sum()
    found = reconciled(S, base, fixed=fixed, tolerance=tolerance)
    assert_allclose(S[fixed] @ found[-items * stores :], base[fixed], rtol=tolerance)


@pytest.mark.thorough
@pytest.mark.parametrize("weights", ["wls_var", "mint_shrink"])
@pytest.mark.parametrize(
    "name", ["pbs", "tourism", pytest.param("online_retail", marks=pytest.mark.slow)]
)
def test_real_data_with_short_histories(name, weights):
    data = real_data.load(name)
    hierarchy, n = Hierarchy.from_summing_matrix(data.S), data.S.shape[1]
    for periods in (2, 3, 6, 12, 24, 36, 60):
        residuals = data.residuals[:, -periods:]
        found = solve(hierarchy, data.base, weights=weights, residuals=residuals).reconciled
        assert found.min() >= 0
        assert_allclose(found, data.S @ found[-n:], rtol=1e-12)


@pytest.mark.thorough
@pytest.mark.parametrize("weights", ["wls_var", "mint_shrink"])
@pytest.mark.parametrize("periods", [12, 36, 60])
def test_discontinued_drugs_against_nnls(periods, weights):
    data = real_data.load("pbs")
    S, residuals, base = data.S.toarray(), data.residuals[:, -periods:], data.base[:, 0]
    residuals = np.nan_to_num(residuals)
    observed = np.mean(residuals**2, axis=1)
    variances, is_live = reference.usable_variances(S, observed, np.zeros(len(S), bool))
    W = np.diag(variances)
    W[np.ix_(is_live, is_live)] = oracle.covariance(S[is_live], weights, residuals[is_live])
    found = reconciled(data.S, base, weights=weights, residuals=residuals)
    assert_allclose(found, oracle.nonnegative(S, W, base), rtol=1e-6, atol=1e-2)
