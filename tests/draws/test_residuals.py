"""Draws from awkward histories: gaps, and items that are new, dead or of any size."""

from datetime import date, timedelta

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from nnmint_dask import NnmintWarning, reconcile
from tests import oracle, real_data
from tests.draws import support
from tests.draws.support import (
    EIGHT_RESIDUALS,
    as_past,
    kept_draws,
    report_of,
    triple_residuals,
    with_interval,
)
from tests.support import long_table, triple

pytestmark = pytest.mark.filterwarnings("error::nnmint_dask.NnmintWarning")


def drawn(table, past, keys="item", **options):
    return kept_draws(reconcile(table, keys=keys, residuals=past, keep_draws=True, **options))


def added_residuals(table, past, **options):
    """Return the base draws less the forecasts. Bottom-up shows those of the bottom series."""
    return drawn(table, past, method="bottom-up", **options) - table[["forecast"]].to_numpy()


def items(forecasts, residuals):
    """Return the forecasts and residuals of these items, after those of their total."""
    series = [(None,), *((f"{k:03}",) for k in range(len(forecasts)))]
    past = long_table(["item"], series, [np.nansum(residuals, axis=0), *residuals], "residual")
    return long_table(["item"], series, [sum(forecasts), *forecasts]), as_past(past)


def days(step):
    return [date(2026, 11, 2) + timedelta(step * k) for k in range(11)]


@pytest.mark.parametrize(
    "times",
    [
        days(1),
        days(7),
        days(28),
        pd.date_range("2026-06-01", periods=11, freq="MS"),
        pd.date_range("2026-06-30", periods=11, freq="ME"),
        pd.date_range("2026-03-28 18:00", periods=11, freq="h", tz="Europe/Berlin"),
        pd.date_range("2026-10-24 21:00", periods=11, freq="h", tz="Europe/Berlin"),
        pd.date_range("2026-03-22", periods=11, freq="D", tz="Europe/Berlin"),
        pd.date_range("2026-03-01", periods=11, freq="MS", tz="Europe/London"),
        pd.period_range("2025Q1", periods=11, freq="Q"),
        pd.period_range("2026-11-02", periods=11, freq="W"),
        [f"{day:%G-W%V}" for day in days(7)],
        range(-3, 8),
        [str(k) for k in range(5, 16)],
    ],
    ids=lambda times: str(times[1]),
)
def test_the_latest_periods_follow_on_in_any_calendar(times):
    """Eight periods of residuals, and then forecasts of the first and third that follow."""
    times = pd.Series(times)
    past = triple_residuals().assign(ds=times.take([*range(8)] * 3).array)
    table = triple([[70, 70], [30, 30], [40, 40]]).assign(ds=times.take([8, 10] * 3).array)
    found = added_residuals(table, past[::-1], draws=6)
    assert_array_equal(found[2::2], EIGHT_RESIDUALS[1:, 2:])
    assert_array_equal(found[3::2], np.roll(EIGHT_RESIDUALS[1:, 2:], -2, axis=1))


def test_gaps_are_filled_from_the_series_own_residuals():
    residuals = np.array([np.arange(30.0), np.arange(100.0, 130)])
    residuals[1, 4:24] = np.nan
    found = added_residuals(*items([500, 500], residuals))[1:]
    is_known = ~np.isnan(residuals)
    assert_array_equal(found[is_known], residuals[is_known])
    assert set(found[1, 4:24]) <= set(residuals[1, is_known[1]])
    assert len(set(found[1, 4:24])) > 5


@pytest.mark.parametrize("known", [0, 1])
def test_a_new_item_borrows_from_items_of_its_size_in_the_same_period(known):
    sizes = np.repeat([0.05, 30, 1e9], 5)
    residuals = sizes[:, None] * np.random.default_rng(0).normal(0, 0.1, (15, 40))
    new = [0, 5, 10]
    residuals[new, known:] = np.nan
    found = added_residuals(*items(sizes, residuals))[1:]
    for item in new:
        is_lender = np.isclose(residuals[item + 1 : item + 5], found[item], rtol=1e-6, atol=0)
        assert is_lender.any(axis=0).all()


def test_many_new_items_with_one_forecast_do_not_move_as_one():
    rng = np.random.default_rng(0)
    residuals = np.vstack([rng.normal(size=(150, 60)), np.full((100, 60), np.nan)])
    found = added_residuals(*items([*rng.uniform(40, 60, 150), *[50] * 100], residuals))[151:]
    assert 10 < found.sum(axis=0).std() < 18  # independent, 10; from a dozen lenders, 30


def test_new_items_are_counted_with_any_weighting():
    table, past = items([5, 5, 5], np.array([range(6), range(6), [np.nan] * 6]))
    table.to_parquet("in.parquet")
    past.to_parquet("past.parquet")
    flags = ("--keys=item", "--residuals=past.parquet", "--quantiles=0.5")
    for weights in ("wls_struct", "wls_var"):
        report = report_of("reconcile", "in.parquet", weights, *flags, "--weights", weights)
        assert report["imputed_variances"] == 1


def test_a_level_without_residuals_moves_as_its_sums():
    past = triple_residuals().dropna(subset="item")
    with pytest.warns(NnmintWarning, match="get the residuals of others.*: the total"):
        found = drawn(triple([80, 30, 40]), past, weights="ols")
    sums = EIGHT_RESIDUALS[1:].sum(axis=0)
    draws = np.vstack(
        [80 + sums - np.median(sums), 30 + EIGHT_RESIDUALS[1], 40 + EIGHT_RESIDUALS[2]]
    )
    S = np.array([[1.0, 1], [1, 0], [0, 1]])
    assert_allclose(found.T, [oracle.nonnegative(S, np.eye(3), y) for y in draws.T], atol=1e-4)


def test_a_level_without_residuals_takes_the_ranks_of_its_sums():
    residuals = np.random.default_rng(0).normal(size=(3, 50))
    table = with_interval(triple([70, 30, 40]), np.array([3, 2, 2]))
    past = triple_residuals(residuals).dropna(subset="item")
    with pytest.warns(NnmintWarning, match="few or none in their level"):
        found = drawn(table, past, weights="ols", draws=50)
    values = support.normal_values(np.array([70, 30, 40]), np.array([3, 2, 2]) / support.Z90, 50)
    sums = support.ranked(values[1:], residuals[1:]).sum(axis=0, keepdims=True)
    assert_allclose(found[:1], (2 * support.ranked(values[:1], sums) + sums) / 3, atol=1e-4)


@pytest.mark.parametrize("weights", ["wls_var", "mint_shrink"])
def test_items_from_cents_to_billions_keep_their_own_spread(weights):
    """Draws that add up already are their own optimum. The last item is dead."""
    sizes = np.array([0.05, 3, 1e4, 1e9, 0])
    residuals = sizes[:, None] * np.random.default_rng(0).uniform(-0.5, 0.5, (5, 20))
    found = drawn(*items(sizes, residuals), weights=weights)[1:]
    assert_allclose(found, sizes[:, None] + residuals, rtol=1e-4, atol=1e-6)


def test_a_dying_item_is_never_negative_and_a_dead_one_stays_at_zero():
    rng = np.random.default_rng(0)
    residuals = rng.normal(0, 3, (3, 20)) * [[1] * 20, [1] * 10 + [0] * 10, [0] * 20]
    table, past = items([20, 0, 0], residuals)
    table.loc[0, "forecast"] = 25
    found = drawn(table, past, weights="wls_var")
    assert found.min() == 0 < found[2].max()
    assert found[3].max() < 1e-5


def test_groups_have_as_many_draws_as_their_own_periods():
    lengths = {"DE": 5, "FR": 8, "IT": 6}
    table = pd.concat([triple([70, 30, 40]).assign(country=country) for country in lengths])
    pasts = [triple_residuals(EIGHT_RESIDUALS[:, :n]).assign(country=c) for c, n in lengths.items()]
    options = {"group": "country", "method": "bottom-up", "keep_draws": True}
    found = reconcile(table, keys="item", residuals=pd.concat(pasts), **options)
    expected = [list(30 + EIGHT_RESIDUALS[1, :n]) for n in lengths.values()]
    assert [list(draws) for draws in found["forecast_draws"][1::3]] == expected


def test_a_ragged_hierarchy_of_ids_with_fitted_values():
    """The new item c has no peer at its depth, and the only other bottom series are a and b."""
    links = pd.DataFrame({"parent": ["all", "all", "ab", "ab"], "child": ["ab", "c", "a", "b"]})
    names = [("all",), ("ab",), ("a",), ("b",), ("c",)]
    table = long_table(["unique_id"], names, [100, 70, 30, 40, 30])
    residuals = EIGHT_RESIDUALS[[0, 0, 1, 2]]
    past = as_past(long_table(["unique_id"], names[:4], 50 + residuals, "y")).assign(forecast=50)
    found = added_residuals(table, past, keys=(), hierarchy=links)
    assert_array_equal(found[2:4], residuals[2:])
    assert (found[4] == residuals[2:]).any(axis=0).all()


@pytest.mark.parametrize("name", ["tourism", "pbs"])
def test_real_draws_agree_with_nnls(name):
    data, keys, folder = real_data.load(name), real_data.KEYS[name], real_data.folder(name)
    table = pd.read_parquet(folder / "forecasts.parquet")
    table = data.series.merge(table[table["ds"] == table["ds"].min()], on=keys)
    found = drawn(table, folder / "residuals.parquet", keys, draws=5)
    S = data.S.toarray()
    for draw in (0, 4):
        base = data.base[:, 0] + data.residuals[:, draw - 5]
        expected = oracle.nonnegative(S, oracle.covariance(S, "wls_struct"), base)
        assert_allclose(found[:, draw], expected, rtol=0, atol=1e-6 * base.max())
