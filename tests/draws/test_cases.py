"""Small cases with known answers, through the command, `reconcile` and `solve`."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from nnmint_dask import Hierarchy, NnmintWarning, reconcile, solve
from tests.draws.support import (
    EIGHT_RESIDUALS,
    kept_draws,
    report_of,
    triple_residuals,
    triple_samples,
    with_interval,
)
from tests.support import triple

pytestmark = pytest.mark.filterwarnings(
    "error::nnmint_dask.NnmintWarning", "ignore:Draws average well above"
)

TRIPLE = Hierarchy.from_summing_matrix([[1, 1], [1, 0], [0, 1]])
DECILES = [f"forecast_reconciled_q{percent}" for percent in (10, 50, 90)]
SAMPLES = [(2, 8, 0), (10, 3, 4), (9, 0, 0)]
RECONCILED_SAMPLES = np.array([(5, 5, 0), (9, 4, 5), (6, 3, 3)])
POINT = (1.666667, 1.333333, 0.333333)
QUANTILES = np.transpose(
    [(0.7, 0.7, 0), (3.833333, 2.666667, 0.833333), (6.633333, 4.966667, 2.533333)]
)


def in_memory(table, **options):
    return reconcile(table, keys="item", weights="ols", **options)


def by_command(table, residuals=None, **options):
    table.to_parquet("in.parquet")
    flags = [f"--{name.replace('_', '-')}={value}" for name, value in options.items()]
    if residuals is not None:
        residuals.to_parquet("past.parquet")
        flags.append("--residuals=past.parquet")
    report_of("reconcile", "in.parquet", "out", "--keys=item", "--weights=ols", "--strict", *flags)
    return pd.read_parquet("out")


either_way = pytest.mark.parametrize("run", [in_memory, by_command])


@either_way
def test_rows_that_are_draws(run):
    found = run(triple_samples(SAMPLES), sample="draw", quantiles="0.5")
    assert_allclose(found["forecast_reconciled"], RECONCILED_SAMPLES.ravel(), atol=1e-5)
    assert_allclose(found["forecast_reconciled_q50"], [6, 4, 3] * 3, atol=1e-5)


def test_arrays_that_are_draws():
    found = solve(TRIPLE, np.transpose(SAMPLES), weights="ols", sample=True, quantiles=0.5)
    assert_allclose(found.reconciled, RECONCILED_SAMPLES.T, atol=1e-5)
    assert_allclose(found.quantiles, [[6], [4], [3]], atol=1e-5)


@either_way
def test_draws_from_eight_residuals(run):
    found = run(triple([2, 1, 0]), residuals=triple_residuals(), quantiles="0.1,0.5,0.9")
    assert_allclose(found["forecast_reconciled"], POINT, atol=1e-6)
    assert_allclose(found[DECILES], QUANTILES, atol=1e-5)


def test_solve_gives_quantiles_in_the_order_asked_for():
    options = {"weights": "ols", "residuals": EIGHT_RESIDUALS}
    found = solve(TRIPLE, [2, 1, 0], quantiles=[0.9, 0.1, 0.5, 0.9], **options)
    assert_allclose(found.reconciled, POINT, atol=1e-6)
    assert_allclose(found.quantiles, QUANTILES[:, [2, 0, 1, 2]], atol=1e-5)
    assert found.draws is None


@either_way
@pytest.mark.parametrize(("base", "point"), [((10, 3, 4), (9, 4, 5)), ((2, 8, 0), (5, 5, 0))])
def test_base_quantiles_without_spread(run, base, point):
    found = run(with_interval(triple(base), 0), quantiles="0.1,0.5,0.9")
    assert_allclose(found[["forecast_reconciled", *DECILES]].T, [point] * 4, atol=1e-5)


def test_the_added_columns_and_their_names():
    table = triple([2, 1, 0]).assign(note="kept")
    asked = [0.9, 0.1 + 0.2, 0.075, 0.9]
    found = in_memory(table, residuals=triple_residuals(), quantiles=asked, keep_draws=True)
    quantiles = [f"forecast_reconciled_{name}" for name in ("q7_5", "q30", "q90")]
    assert list(found) == [*table, "forecast_reconciled", *quantiles, "forecast_draws"]
    expected = np.quantile(kept_draws(found), [0.075, 0.3, 0.9], axis=1)
    assert_allclose(found[quantiles].T, expected, atol=1e-12)


@either_way
def test_a_fixed_total_has_no_spread_and_its_items_share_theirs(run):
    table = triple([20, 8, 9]).assign(held=[True, False, False])
    found = run(table, residuals=triple_residuals(), fixed="held", quantiles="0.1,0.5,0.9")
    first = np.quantile(9.5 + (EIGHT_RESIDUALS[1] - EIGHT_RESIDUALS[2]) / 2, [0.1, 0.5, 0.9])
    second = np.quantile(10.5 - (EIGHT_RESIDUALS[1] - EIGHT_RESIDUALS[2]) / 2, [0.1, 0.5, 0.9])
    assert_allclose(found[DECILES], [[20] * 3, first, second], atol=1e-4)


def test_a_missing_forecast_that_counts_as_zero_keeps_its_spread():
    options = {"missing": "zero", "method": "bottom-up", "keep_draws": True}
    found = reconcile(triple([9, None, 4]), keys="item", residuals=triple_residuals(), **options)
    assert_allclose(kept_draws(found)[1], EIGHT_RESIDUALS[1])


@pytest.mark.parametrize("dependence", ["residuals", "hierarchy"])
def test_a_time_without_bottom_series_has_quantiles_of_zero(dependence):
    table = with_interval(triple([[10, 10], [3], [4]]), 1)
    options = {"childless": "zero", "allow_varying": True, "dependence": dependence}
    with pytest.warns(NnmintWarning) as caught:
        found = in_memory(table, residuals=triple_residuals(), quantiles="0.1,0.5,0.9", **options)
    assert any("without any bottom series" in str(warning.message) for warning in caught)
    assert found[DECILES].gt(0).any(axis=1).tolist() == [True, False, True, True]
