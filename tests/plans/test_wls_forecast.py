"""`--weights wls_forecast`: each variance is the size of the base forecast."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from nnmint_dask import Hierarchy, reconcile, solve
from tests import oracle, real_data
from tests.periods import oracle as period_oracle
from tests.periods.support import KEYS, assert_close, shop
from tests.review.outputs import reconciled
from tests.support import nnmint, read_sorted, triple

S = np.array([[1, 1], [1, 0], [0, 1]])


def solved(summing, base, **options):
    hierarchy = Hierarchy.from_summing_matrix(summing)
    return solve(hierarchy, base, weights="wls_forecast", **options).reconciled


def test_the_triple_in_every_interface(tmp_path):
    table, expected = triple([10, 3, 4]), [8.235294, 3.529412, 4.705882]
    output = reconciled(tmp_path, table, "--keys", "item", "--weights", "wls_forecast")
    assert nnmint("verify", output).exit_code == 0
    for found in (
        read_sorted(output, ["item"]).forecast_reconciled,
        reconcile(table, keys=["item"], weights="wls_forecast").forecast_reconciled,
        solved(S, [10, 3, 4]),
    ):
        assert_allclose(found, expected, atol=1e-6)


@pytest.mark.parametrize("scale", [1e-9, 1, 1e12])
@pytest.mark.parametrize("method", ["nonnegative", "unconstrained", "clip"])
def test_a_zero_stays_zero_at_any_scale(scale, method):
    """The others meet at their harmonic mean."""
    assert_allclose(solved(S, scale * np.array([6, 3, 0]), method=method) / scale, [4, 4, 0])


def test_a_sum_of_zero_empties_its_parts():
    assert solved(S, [0, 3, 4]).tolist() == [0, 0, 0]


def test_a_zero_stays_zero_beside_bounds():
    assert_allclose(solved(S, [6, 3, 0], upper=[np.nan, 3.5, 9]), [3.5, 3.5, 0])


@pytest.mark.parametrize("solver", ["pcg", "sgp"])
def test_other_solvers_leave_a_zero_tiny(solver):
    assert_allclose(solved(S, [6, 3, 0], solver=solver), [4, 4, 0], rtol=1e-4, atol=1e-8)


def test_zeros_give_way_where_nothing_else_can():
    assert_allclose(solved(S, [0, 0, 0]), 0, atol=0)
    assert_allclose(solved(S, [6, 0, 0], fixed=[True, False, False]), [6, 3, 3])


def test_cents_beside_billions_move_by_the_same_share():
    base = np.array([3e9, 2e9, 0.01])
    assert_allclose(solved(S, base)[1:] / base[1:], 1.2)


@pytest.mark.parametrize("shape", ["nested", "crossed", "three-way"])
@pytest.mark.parametrize("tiny", [1e-12, 1e-40, 1e-300])
def test_dying_series_stay_tiny_and_the_rest_as_if_they_were_dead(shape, tiny):
    random = np.random.default_rng(1)
    for _ in range(5):
        summing = oracle.random_matrix(random, shape)
        base, is_dying = oracle.random_base(random, summing), random.random(summing.shape[1]) < 0.3
        is_dying[0] = False
        live = summing[:, ~is_dying].any(axis=1)
        base[~live], expected = tiny, np.zeros(len(base))
        W = np.diag(abs(base[live]))
        expected[live] = oracle.nonnegative(summing[live][:, ~is_dying], W, base[live])
        assert_close(solved(summing, base), expected)


@pytest.mark.parametrize("shape", ["nested", "ragged", "crossed", "three-way"])
def test_each_horizon_has_its_own_variances(shape):
    random = np.random.default_rng(0)
    for _ in range(5):
        summing = oracle.random_matrix(random, shape)
        bases = np.array([oracle.random_base(random, summing) for _ in range(3)])
        for method in ("nonnegative", "unconstrained"):
            expected = [getattr(oracle, method)(summing, np.diag(abs(y)), y) for y in bases]
            assert_close(solved(summing, bases.T, method=method).T, expected)


def test_each_value_column_has_its_own_variances():
    table = triple([10, 3, 4]).assign(other=[6.0, 2, 1], gap=[np.nan, 2, 1])
    rows = reconcile(
        table, keys=["item"], value=["forecast", "other", "gap"], weights="wls_forecast"
    )
    assert_allclose(rows.other_reconciled, [4, 8 / 3, 4 / 3])
    assert_allclose(rows.gap_reconciled, [3, 2, 1])


def test_a_capacity_cuts_in_proportion():
    assert_allclose(solved(S, [10, 3, 4], upper=[3.5, np.nan, np.nan]), [3.5, 1.5, 2])


def test_a_lower_bound_lifts_a_zero():
    assert_allclose(solved(S, [6, 3, 0], lower=[0, 0, 3]), [6, 3, 3], rtol=1e-8)


def test_with_periods():
    table = shop()[0]
    found = reconcile(table, keys=KEYS, period="period", weights="wls_forecast")
    for stretch in period_oracle.stretches(table, KEYS):
        expected = oracle.nonnegative(stretch.S, np.diag(abs(stretch.base)), stretch.base)
        assert_close(found.forecast_reconciled[stretch.rows], expected)


def test_draws_share_the_variances_of_the_point_forecasts():
    base, errors = np.array([10.0, 3, 4]), np.random.default_rng(0).normal(0, 3, (3, 9))
    options = {"weights": "wls_forecast", "residuals": errors, "quantiles": [0.25, 0.75]}
    found = solve(Hierarchy.from_summing_matrix(S), base, **options)
    draws = [oracle.nonnegative(S, np.diag(base), base + error) for error in errors.T]
    assert_allclose(found.quantiles.T, np.quantile(draws, [0.25, 0.75], axis=0), atol=1e-4)


@pytest.mark.parametrize("name", real_data.KEYS)
def test_dead_items_of_real_data_stay_dead(name):
    table = pd.read_parquet(real_data.folder(name) / "forecasts.parquet")
    table.loc[
        table[real_data.KEYS[name]].notna().all(axis=1) & (table.index % 7 == 0), "forecast"
    ] = 0
    rows = reconcile(table, keys=real_data.KEYS[name], weights="wls_forecast")
    assert (rows.forecast_reconciled[table.forecast == 0] == 0).all()
