"""Random overrides at crossed levels, against Clarabel."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

from nnmint_dask import InputError, reconcile
from tests import oracle, real_data
from tests.overrides.support import nearest

CHANGES = np.array(["set", "add", "percent"])


def with_plan(table, keys, rows, targets, rng, **options):
    """Ask for these targets of the table's `rows`, each in one of the three ways."""
    before = reconcile(table, keys=keys, **options)["forecast_reconciled"].to_numpy()
    old, change = before[rows], rng.integers(3, size=len(rows))
    change[old == 0] = 0
    amounts = targets, targets - old, 100 * (targets / np.where(old == 0, 1, old) - 1)
    overrides = table.iloc[rows][keys].assign(
        **{name: np.where(change == k, amounts[k], np.nan) for k, name in enumerate(CHANGES)}
    )
    result = reconcile(table, keys=keys, overrides=overrides, **options)
    assert_array_equal(result["forecast_reconciled"], before)
    return result["forecast_plan"].to_numpy()


def untouched(S, rows):
    """The series that share no bottom series with any of these rows."""
    return S @ (np.ones(len(rows)) @ S[rows]) == 0


@pytest.mark.parametrize("seed", range(5), ids=str)
@pytest.mark.parametrize("name", real_data.KEYS)
@pytest.mark.thorough
def test_real_data(name, seed):
    data, keys, rng = real_data.load(name), real_data.KEYS[name], np.random.default_rng(seed)
    table = data.series.assign(ds=1, forecast=data.base[:, seed % data.base.shape[1]])
    before = reconcile(table, keys=keys)["forecast_reconciled"].to_numpy()
    level = table[keys].notna().groupby(keys).ngroup().to_numpy()
    chance = (level > 0 if seed % 2 else 1) / np.bincount(level)[level] ** 0.8
    rows = rng.choice(len(table), 25, replace=False, p=chance / chance.sum())
    # A plan that meets them exists. It closes some series, which drives others to 0.
    bottom = before[-data.S.shape[1] :] * rng.choice([0, 0.5, 1.2, 3], data.S.shape[1])
    lower, upper = np.zeros(len(table)), np.full(len(table), np.inf)
    lower[rows] = upper[rows] = (data.S @ bottom)[rows]

    plan = with_plan(table, keys, rows, lower[rows], rng)
    assert_allclose(
        plan, nearest(data.S, before, lower, upper), rtol=1e-6, atol=1e-10 * before.max()
    )
    assert_allclose(plan, data.S @ plan[-len(bottom) :], rtol=1e-9)
    assert plan.min() >= 0
    assert_array_equal(plan[untouched(data.S, rows)], before[untouched(data.S, rows)])
    assert not plan[before == 0].any()


def test_other_branches_keep_every_bit_beside_bounds_that_bind():
    data, keys = real_data.load("tourism"), real_data.KEYS["tourism"]
    table = data.series.assign(ds=1, forecast=data.base[:, 0])
    is_state = table["state"].notna() & table[["zone", "purpose"]].isna().all(axis=1)
    table["most"] = 0.9 * table["forecast"].where(is_state)
    zone = table[table["zone"].notna() & table[["region", "purpose"]].isna().all(axis=1)].iloc[0]
    overrides = pd.DataFrame([{"zone": zone["zone"], "percent": 20}])
    result = reconcile(table, keys=keys, upper="most", overrides=overrides)
    is_moved = result["forecast_plan"] != result["forecast_reconciled"]
    assert set(result["state"][is_moved].dropna()) == {zone["state"]}
    assert (result["forecast_plan"] <= result["most"])[is_state].all()


@pytest.mark.parametrize("seed", range(60), ids=str)
@pytest.mark.thorough
def test_with_bounds_and_fixed_rows(seed):
    rng = np.random.default_rng(seed)
    series = oracle.random_series(rng, [(3,), (1, 1), (2, 1), (1, 1, 1)][seed % 4])
    keys = [f"key{k}" for k in range(len(series[0]))]
    S = oracle.summing_matrix(series)
    count, sums = len(S), S @ rng.gamma(2, 3, S.shape[1])
    table = pd.DataFrame(series, columns=keys).assign(ds=1, forecast=sums)
    table["least"] = np.where(rng.random(count) < 0.15, sums * rng.uniform(0.7, 1, count), np.nan)
    table["most"] = np.where(rng.random(count) < 0.15, sums * rng.uniform(1, 1.3, count), np.nan)
    table["kept"] = rng.random(count) < 0.05
    lower = np.where(table["kept"], sums, table["least"].fillna(0))
    upper = np.where(table["kept"], sums, table["most"].fillna(np.inf))
    rows = rng.choice(count, min(3, count), replace=False)
    lower[rows] = upper[rows] = np.clip(sums * rng.uniform(0.4, 1.6, count), lower, upper)[rows]
    given = table, keys, rows, lower[rows], rng
    options = {"lower": "least", "upper": "most", "fixed": "kept"}

    if oracle.least_violation(S, lower, upper) > 1e-7:
        with pytest.raises(
            InputError, match=r"contradict each other by .*\nSee the overrides, row"
        ):
            with_plan(*given, **options)
    else:
        expected = nearest(sparse.csr_array(S), sums, lower, upper)
        assert_allclose(with_plan(*given, **options), expected, rtol=1e-6, atol=1e-6)
