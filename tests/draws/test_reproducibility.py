"""A draw depends on the seed, the group, the time and the series, and on nothing else."""

from pathlib import Path

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from nnmint_dask import Hierarchy, reconcile, reconcile_dataset, solve
from tests.draws.support import KEYS, S, kept_draws, shop, shop_tables, with_interval
from tests.seams import set_limits, step_in
from tests.support import in_order

pytestmark = pytest.mark.filterwarnings("ignore::nnmint_dask.NnmintWarning")

SAMPLINGS = {
    "residuals": {"base_quantiles": "none", "weights": "mint_shrink"},
    "base quantiles by residuals": {"weights": "wls_var"},
    "base quantiles by hierarchy": {"dependence": "hierarchy"},
    "sample by hierarchy": {"sample": "draw", "dependence": "hierarchy"},
}
every_sampling = pytest.mark.parametrize("sampling", SAMPLINGS)


def inputs(sampling):
    """Two countries and three days. The residuals have gaps, ties and a new item."""
    rng, forecasts, residuals = np.random.default_rng(0), [], []
    for seed, country in enumerate(["DE", "FR"]):
        base, past = shop(seed, horizons=3, periods=14)
        past = np.where(rng.random(past.shape) < 0.2, np.nan, past.round())
        past[-1] = np.nan
        for tables, table in zip((forecasts, residuals), shop_tables(base, past), strict=True):
            tables.append(table.assign(country=country))
    table = pd.concat(forecasts, ignore_index=True)
    options = {"keys": KEYS, "group": "country", "quantiles": [0.2, 0.9]} | SAMPLINGS[sampling]
    if "sample" in options:
        table = table.merge(pd.DataFrame({"draw": range(11)}), how="cross")
        table["forecast"] += rng.normal(size=len(table)).round()
    else:
        table = with_interval(table, rng.integers(0, 4, len(table)))
        options |= {"keep_draws": True, "draws": 11}
    return table, pd.concat(residuals).dropna(subset="residual"), options


def results(table):
    """Return every added number, in one order of rows."""
    table = in_order(table, [c for c in ["country", "ds", "draw", *KEYS] if c in table])
    kept = [kept_draws(table)] if "forecast_draws" in table else []
    return np.hstack([table.filter(like="_reconciled").to_numpy(float), *kept])


def shuffled(table):
    return table.sample(frac=1, random_state=1).reset_index(drop=True)


def scattered(table, folder):
    Path(folder).mkdir()
    for k in range(5):
        shuffled(table)[k::5].to_parquet(f"{folder}/{k}.parquet", row_group_size=20, index=False)
    return folder


def from_files(forecasts, residuals, **options):
    report = reconcile_dataset(forecasts, "out", residuals=residuals, overwrite=True, **options)
    return results(pd.read_parquet("out")), report


@pytest.mark.thorough
@every_sampling
def test_row_order_files_tasks_and_workers_change_no_bit(sampling, monkeypatch):
    table, past, options = inputs(sampling)
    expected = results(reconcile(table, residuals=past, **options))
    found = reconcile(shuffled(table), residuals=shuffled(past), **options)
    assert_array_equal(results(found), expected)

    files = scattered(table, "in"), scattered(past, "past")
    found, few = from_files(*files, workers=1, **options)
    assert_array_equal(found, expected)
    set_limits(monkeypatch, part_rows=1)
    found, many = from_files(*files, workers=3, **options)
    assert_array_equal(found, expected)
    assert few.tasks < many.tasks == 6
    assert few.warnings == many.warnings


@pytest.mark.thorough
@every_sampling
def test_a_dask_table_gives_the_same_bits(sampling):
    table, past, options = inputs(sampling)
    lazy = reconcile(dd.from_pandas(shuffled(table), 3), residuals=past, **options)
    expected = reconcile(table, residuals=past, **options)
    assert_array_equal(results(lazy.compute()), results(expected))


@every_sampling
def test_csv_and_partitions_give_the_same_bits(sampling):
    table, past, options = inputs(sampling)
    table.to_csv("in.csv", index=False)
    past.to_parquet("past", partition_cols=["country"], index=False)
    expected = results(reconcile(table, residuals=past, **options))
    assert_array_equal(from_files("in.csv", "past", **options)[0], expected)


@every_sampling
def test_a_problem_does_not_depend_on_the_others_but_on_the_seed(sampling):
    table, past, options = inputs(sampling)
    is_last = (table["country"] == "FR") & (table["ds"] == table["ds"].max())
    expected = results(reconcile(table, residuals=past, **options)[is_last])
    alone = reconcile(table[is_last], residuals=past[past["country"] == "FR"], **options)
    assert_array_equal(results(alone), expected)
    other = reconcile(table[is_last], residuals=past, seed=1, **options)
    assert abs(results(other) - expected).max() > 0.1


def test_equal_problems_get_draws_of_their_own():
    base, past = shop(horizons=1)
    table = with_interval(shop_tables(np.tile(base + 20, 2), past)[0], 1)
    table = pd.concat([table.assign(country=country) for country in ("DE", "FR")])
    found = reconcile(table, keys=KEYS, group="country", keep_draws=True, draws=100)
    item = kept_draws(found[(found["store"] == "s2") & (found["item"] == "a")])
    assert item.std(axis=1).min() > 0.1
    assert abs(np.corrcoef(item) - np.eye(4)).max() < 0.4


@pytest.mark.parametrize("dependence", ["residuals", "hierarchy"])
@pytest.mark.parametrize("weights", ["wls_var", "mint_shrink"])
def test_threads_that_share_a_problem_change_no_bit(weights, dependence, monkeypatch):
    base, residuals = shop(horizons=1)
    residuals[[3, 7, 10]] = np.nan
    options = {"weights": weights, "residuals": residuals, "dependence": dependence}
    options |= {"base_quantiles": {0.9: base + 2}, "quantiles": 0.9, "draws": 70}
    # So that a small problem is shared too, in slabs of two series.
    set_limits(monkeypatch, draws_shared_values=0, draws_chunk_values=2 * 70)
    found = []
    for threads in (1, 3):
        step_in(monkeypatch, "count_cores", lambda _, threads=threads: threads)
        found.append(solve(Hierarchy.from_summing_matrix(S), base, keep_draws=True, **options))
    assert_array_equal(found[0].draws, found[1].draws)
    assert_array_equal(found[0].quantiles, found[1].quantiles)
    monkeypatch.undo()
    whole = solve(Hierarchy.from_summing_matrix(S), base, keep_draws=True, **options)
    assert_allclose(whole.draws, found[0].draws, rtol=0, atol=1e-5 * base.max())


@pytest.mark.slow
def test_processes_and_a_cluster_give_the_same_bits(monkeypatch):
    from distributed import Client, LocalCluster

    set_limits(monkeypatch, part_rows=1)
    loopback = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": None}
    loopback["scheduler_kwargs"] = {"dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(n_workers=2, threads_per_worker=2, **loopback) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        for k, sampling in enumerate(SAMPLINGS):
            table, past, options = inputs(sampling)
            expected = results(reconcile(table, residuals=past, **options))
            files = scattered(table, f"in{k}"), scattered(past, f"past{k}")
            for scheduler in [cluster.scheduler_address, *["processes"] * (k == 1)]:
                assert_array_equal(from_files(*files, scheduler=scheduler, **options)[0], expected)
            lazy = reconcile(dd.from_pandas(shuffled(table), 3), residuals=past, **options)
            assert_array_equal(results(client.compute(lazy).result()), expected)
