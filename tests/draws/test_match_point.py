"""`match_point`: coherent draws whose mean is the point forecast."""

import numpy as np
import pytest
from hypothesis import given
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import brentq
from scipy.stats import norm

from nnmint_dask import Hierarchy, InputError, NnmintWarning, NonNegativeMinT, reconcile, solve
from nnmint_dask._draws.matching import _match
from tests import oracle
from tests.periods import support as periods
from tests.seams import forbid
from tests.shards.support import KEYS, SHOP_S, run, shop, shop_residuals
from tests.solvers.test_properties import problem, seeds, shapes
from tests.support import nnmint

SHOP = Hierarchy.from_summing_matrix(SHOP_S)
BOTTOM = SHOP_S.sum(axis=1) == 1
MATCHED = {"match_point": True, "keep_draws": True}


def matched(draws, point, floor=0.0):
    draws = np.array([draws], float)
    _match(draws, np.sort(draws), np.array([point], float), np.array([floor]))
    return draws[0]


def normal(base, deviations):
    return {p: base + norm.ppf(p) * deviations for p in (0.1, 0.9)}


@pytest.mark.parametrize(
    ("point", "expected"),
    [(5, [2, 4, 6, 8]), (2, [0, 0, 2.585786, 5.414214]), (1, [0, 0, 0, 4]), (0, [0, 0, 0, 0])],
)
def test_four_draws(point, expected):
    assert_allclose(matched([-3, -1, 1, 3], point), expected, atol=1e-6)
    assert_allclose(matched([3, -1, -3, 1], point), np.take(expected, [3, 1, 0, 2]), atol=1e-6)


@given(seed=seeds)
def test_the_threshold_is_the_root_that_keeps_the_variance(seed):
    rng = np.random.default_rng(seed)
    draws = np.round(rng.normal(0, 3, 50), rng.integers(3))  # with ties
    point = rng.uniform(0.4, 1) * draws.std()

    def cut(t):
        return point * np.maximum(draws - t, 0) / np.maximum(draws - t, 0).mean()

    if cut(draws.max() - 1e-9).var() > draws.var():
        t = brentq(lambda t: cut(t).var() - draws.var(), -1e3, draws.max() - 1e-9, xtol=1e-13)
        assert_allclose(matched(draws, point), cut(t), atol=1e-8)
    else:
        assert_allclose(matched(draws, point), cut(draws.max() - 1e-9), atol=1e-8)


def test_a_tiny_point_forecast_goes_to_the_largest_draws():
    assert_allclose(matched([1, 3, 3, -2], 1e-200), [0, 2e-200, 2e-200, 0])


@pytest.mark.parametrize("source", ["quantiles", "residuals", "both"])
@pytest.mark.parametrize("weights", ["wls_var", "mint_shrink"])
@given(seed=seeds, shape=shapes)
def test_draws_add_up_and_average_to_the_optimum(weights, source, seed, shape):
    _, S, W, base, options = problem(seed, shape, weights)
    if source != "residuals":
        options["base_quantiles"] = normal(base, np.sqrt(np.diag(W)))
    options["dependence"] = "hierarchy" if source == "quantiles" else None
    draws = solve(Hierarchy.from_summing_matrix(S), base, draws=40, **MATCHED, **options).draws
    assert draws.shape == (len(S), 40)
    assert (draws >= 0).all()
    assert_allclose(draws.mean(axis=1), oracle.nonnegative(S, W, base), atol=1e-8 * abs(base).max())
    assert_allclose(
        S @ np.linalg.lstsq(S, draws, rcond=None)[0], draws, atol=1e-9 * draws.max() + 1e-12
    )


def test_far_from_zero_the_covariance_is_that_of_the_linear_solve():
    rng = np.random.default_rng(0)
    residuals = SHOP_S @ rng.normal(size=(15, 40)) + rng.normal(size=(len(SHOP_S), 40))
    residuals -= residuals.mean(axis=1, keepdims=True)
    base, precision = SHOP_S @ np.full(15, 1e3), 1 / np.mean(residuals**2, axis=1)
    options = {"weights": "wls_var", "residuals": residuals, "draws": 5000}
    draws = solve(SHOP, base, **MATCHED, **options).draws
    linear = SHOP_S @ np.linalg.solve(SHOP_S.T * precision @ SHOP_S, SHOP_S.T * precision)
    expected = np.cov(linear @ residuals, bias=True)
    scale = np.sqrt(np.outer(np.diag(expected), np.diag(expected)))
    assert np.abs((np.cov(draws) - expected) / scale).max() < 0.06


def test_horizons_have_the_autocorrelation_of_the_residuals():
    wave = np.sin(2 * np.pi * np.arange(24) / 12)
    one = Hierarchy.from_summing_matrix([[1]])
    draws = solve(one, np.full((1, 7), 100), residuals=[wave], draws=2000, **MATCHED).draws[0]
    assert_allclose(np.corrcoef(draws)[0], np.cos(2 * np.pi * np.arange(7) / 12), atol=0.06)


def test_a_new_item_borrows_its_spread():
    residuals = np.random.default_rng(0).normal(0, 3, (len(SHOP_S), 100))
    residuals[-1] = np.nan
    options = {"residuals": residuals, "method": "bottom-up"}
    draws = solve(SHOP, SHOP_S @ np.full(15, 100), **MATCHED, **options).draws
    assert draws[-1].std() == pytest.approx(3, rel=0.15)


@pytest.mark.parametrize("method", ["bottom-up", "clip", "top-down", "unconstrained"])
def test_other_methods_in_tables(method):
    table, options = shop(days=2), {"method": method, "residuals": shop_residuals(12)}
    table["forecast"] = table["forecast"].abs()
    output, report = run(table, quantiles=[0.1, 0.9], **MATCHED, **options)
    draws = np.stack(output["forecast_draws"])
    expected = reconcile(table, keys=KEYS, method=method)["forecast_reconciled"]
    assert_allclose(draws.mean(axis=1), expected, atol=1e-9)
    assert_allclose(SHOP_S @ draws[::2][BOTTOM], draws[::2], atol=1e-9)
    assert (draws.min() < 0) == (method == "unconstrained")
    assert report.draws == 200


def test_draws_keep_bounds_and_fixed_rows():
    base = SHOP_S @ np.arange(1.0, 16.0)
    base[1], rows = np.nan, np.arange(len(base))
    lower = np.select([rows == 7, rows == 8], [-4.0, 1.5], np.nan)
    upper, fixed = np.where(rows == 6, base + 5, np.nan), np.isin(rows, (12, 23))
    options = {"base_quantiles": normal(base, 3.0), "lower": lower, "upper": upper, "fixed": fixed}
    found = solve(SHOP, base, **MATCHED, **options)
    draws = found.draws
    assert_allclose(SHOP_S @ draws[BOTTOM], draws, atol=1e-9)
    assert_array_equal(draws[fixed], np.repeat(base[fixed, None], 200, axis=1))
    assert (draws >= np.nan_to_num(lower)[:, None]).all()
    assert draws[6].max() == upper[6]
    assert draws[7].min() < 0
    assert_allclose(draws.mean(axis=1), found.reconciled, atol=1.5)


def test_a_bound_that_no_draw_breaks_changes_nothing():
    base = SHOP_S @ np.arange(1.0, 16.0)
    free, bounded = (
        solve(SHOP, base, base_quantiles=normal(base, 3.0), upper=upper, **MATCHED).draws
        for upper in (None, 1e6)
    )
    assert_allclose(bounded, free, atol=1e-9)


@pytest.mark.parametrize("weights", ["wls_struct", "mint_shrink"])
def test_with_periods(weights):
    table, residuals = periods.shop(count=60)
    options = {"period": "period", "weights": weights, "quantiles": 0.5}
    output, _ = run(table, residuals, **MATCHED, **options)  # `verify` checks the draws' sums
    draws = np.stack(output["forecast_draws"])
    assert_allclose(draws.mean(axis=1), output["forecast_reconciled"], atol=1e-9)
    assert (draws.std(axis=1) > 0).tolist() == (output["forecast_reconciled"] > 0).tolist()


def test_the_order_of_the_rows_changes_no_draw():
    table, options = shop(days=2), {"keys": KEYS, "residuals": shop_residuals(12), **MATCHED}
    one, other = (reconcile(t, **options).sort_index() for t in (table, table[::-1]))
    assert_array_equal(np.stack(one["forecast_draws"]), np.stack(other["forecast_draws"]))


def test_without_it_lifted_draws_are_named_and_pass_strict():
    base = SHOP_S @ np.full(15, 0.2)
    options = {"base_quantiles": normal(base, np.sqrt(SHOP_S.sum(axis=1))), "quantiles": 0.5}
    with pytest.warns(NnmintWarning, match=r"well above the point forecasts(?s:.*)match_point"):
        solve(SHOP, base, strict=True, **options)
    base += SHOP_S @ np.full(15, 100)
    with np.testing.assert_no_warnings():
        solve(SHOP, base, base_quantiles=normal(base, 1.0), quantiles=0.5)


def test_through_hierarchicalforecast():
    base, reconciler = (SHOP_S @ np.full(15, 0.2))[:, None], NonNegativeMinT(match_point=True)
    reconciler.fit_predict(SHOP_S, base, level=[80], sigmah=np.ones(base.shape))
    assert_allclose(reconciler.sample(200).mean(axis=-1), base)


def test_what_it_does_not_go_with():
    with pytest.raises(InputError, match=r"match_point.* does not combine with .*sample"):
        solve(SHOP, np.ones((len(SHOP_S), 5)), sample=True, match_point=True)
    with pytest.warns(NnmintWarning, match=r"no effect without .*quantiles.*match_point"):
        solve(SHOP, np.ones(len(SHOP_S)), match_point=True)
    flags = "--keys", "item", "--method", "top-down", "--quantiles", "0.5"
    assert "Add --match-point" in nnmint("reconcile", "absent", "out", *flags).stderr
    flags += "--match-point", "--proportions", "totals", "--history", "h", "--residuals", "r"
    refused = nnmint("reconcile", "absent", "out", *flags)
    assert "--history does not combine with --residuals" in refused.stderr


def test_matched_draws_are_solved_side_by_side(monkeypatch):
    """Far above zero, matching only shifts them, so their deviations are plain MinT's."""
    rng = np.random.default_rng(0)
    base, variance = 100 * SHOP_S.sum(axis=1), rng.uniform(0.1, 10, len(SHOP_S))
    options = {"base_quantiles": {0.9: base + rng.uniform(1, 5, len(base))}, "weights": variance}
    plain = solve(SHOP, base, method="unconstrained", keep_draws=True, **options).draws
    forbid(monkeypatch, "solve_draws_alone")
    found = solve(SHOP, base, **MATCHED, **options).draws
    assert_allclose(found - base[:, None], plain - plain.mean(axis=1, keepdims=True), atol=1e-6)
