"""New items borrow from the same level, however the hierarchy is given."""

from itertools import product

import numpy as np
import pandas as pd
import pytest

from nnmint_dask import Hierarchy, reconcile, solve

KEYS = ["region", "store", "category", "item"]
# A large store outgrows a small region, and South has one store.
STORES = [("N", "n1"), ("N", "n2"), ("N", "n3"), ("W", "w1"), ("W", "w2"), ("S", "s1")]
ITEMS = [("food", f"f{k}") for k in range(4)] + [("toys", "t1"), ("toys", "t2")]
CROSSED = list(product(range(3), repeat=2))
NESTED = [(0, 0), (1, 0), (2, 0), (2, 2)]


def series_of(levels):
    """Each level keeps so many keys of the store and of the item."""
    rows = [
        (*store[:a], *[None] * (2 - a), *item[:b], *[None] * (2 - b))
        for a, b in levels
        for store, item in product(STORES, ITEMS)
    ]
    return list(dict.fromkeys(rows))


def holds(outer, inner):
    return all(key in (None, own) for key, own in zip(outer, inner, strict=True))


def name(series):
    return "/".join(key or "*" for key in series)


def tables(series, seed=0):
    """Return forecasts, residuals and their matrix. Two items and a store are new."""
    chance = np.random.default_rng(seed)
    frame = pd.DataFrame(series, columns=KEYS).assign(unique_id=list(map(name, series)))
    past = chance.normal(size=(len(series), 12)) * chance.uniform(1, 9, (len(series), 1))
    past[frame["item"].isin(["f1", "t2"]) | frame["store"].eq("w1")] = np.nan
    residuals = pd.concat(frame.assign(ds=t, residual=own) for t, own in enumerate(past.T))
    forecasts = frame.assign(ds=12, forecast=chance.uniform(5, 50, len(series)))
    return forecasts, residuals.dropna(subset="residual"), past


def summing_table(series):
    bottom = [own for own in series if None not in own]
    columns = {name(own): [int(holds(outer, own)) for outer in series] for own in bottom}
    return pd.DataFrame({"unique_id": list(map(name, series)), **columns})


def shuffled_links(series):
    links = [(name(a), name(b)) for a, b in product(series, series) if a != b and holds(a, b)]
    return pd.DataFrame(links, columns=["parent", "child"]).sample(frac=1, random_state=0)


@pytest.mark.parametrize("weights", ["wls_var", "mint_shrink"])
@pytest.mark.parametrize("levels", [CROSSED, NESTED], ids=["crossed", "nested"])
def test_ids_and_arrays_give_the_answer_of_keys(levels, weights):
    series = series_of(levels)
    forecasts, residuals, past = tables(series)
    options = {"weights": weights, "residuals": residuals}
    expected = reconcile(forecasts, keys=KEYS, **options)["forecast_reconciled"].to_numpy()
    for hierarchy in (summing_table(series), shuffled_links(series)):
        result = reconcile(forecasts, hierarchy=hierarchy, **options)
        assert result["forecast_reconciled"].to_numpy() == pytest.approx(expected, abs=1e-6)
    summing = Hierarchy.from_summing_matrix(summing_table(series).iloc[:, 1:].to_numpy())
    solved = solve(summing, forecasts["forecast"].to_numpy(), weights=weights, residuals=past)
    assert solved.reconciled == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("levels", [CROSSED, NESTED], ids=["crossed", "nested"])
def test_absent_ids_leave_the_others_in_their_levels(levels):
    series = series_of(levels)
    forecasts, residuals, _ = tables(series)
    forecasts = forecasts[~forecasts["unique_id"].isin(["N/*/*/*", "N/n1/food/f0"])]
    options = {"weights": "wls_var", "residuals": residuals, "allow_varying": True}
    expected = reconcile(forecasts, keys=KEYS, **options)["forecast_reconciled"].to_numpy()
    result = reconcile(forecasts, hierarchy=summing_table(series), **options)
    assert result["forecast_reconciled"].to_numpy() == pytest.approx(expected, abs=1e-6)


def test_a_new_aggregate_draws_from_its_own_level():
    """Only the items' totals have errors, and the new ones' are taken from them."""
    series = series_of(CROSSED)
    forecasts, residuals, _ = tables(series)
    is_item = residuals["region"].isna() & residuals["item"].notna()
    residuals["residual"] = np.where(is_item, residuals["ds"] % 2 * 2.0 - 1, 0.0)
    options = {"weights": "ols", "method": "unconstrained", "quantiles": [0.1, 0.9]}
    given = [{"keys": KEYS}, {"hierarchy": shuffled_links(series)}]
    by_keys, by_ids = (
        reconcile(forecasts, residuals=residuals, **options, **own).filter(like="_q").to_numpy()
        for own in given
    )
    assert by_ids == pytest.approx(by_keys, abs=1e-4)


def test_of_two_rows_of_a_tree_that_sum_the_same_the_first_is_the_higher():
    summing = [[1, 1, 1], [1, 1, 0], [0, 0, 1], [1, 1, 0], [0, 0, 1], *np.eye(3)]
    solved = solve(
        Hierarchy.from_summing_matrix(summing),
        [99, 10, 4, 20, 8, 1, 1, 1],
        method="top-down",
        level=1,
    )
    assert solved.reconciled == pytest.approx([14, 10, 4, 10, 4, 5, 5, 4])
