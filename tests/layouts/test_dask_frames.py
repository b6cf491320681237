"""`reconcile` on Dask tables."""

import dask
import dask.dataframe as dd
import pandas as pd
import pytest
from distributed import Client
from numpy.testing import assert_allclose

from nnmint_dask import InputError, reconcile
from tests.layouts.test_frames import RESIDUALS
from tests.support import in_order, triple

DAYS = 6
EXPECTED = [9] * DAYS + [4] * DAYS + [5] * DAYS


@pytest.fixture
def forecasts():
    return triple([[10] * DAYS, [3] * DAYS, [4] * DAYS])


def scattered(frame, partitions=10):
    return dd.from_pandas(frame.sample(frac=1, random_state=0), partitions, sort=False)


def computed(result, by=("item", "ds")):
    return in_order(result.compute(), by)["forecast_reconciled"]


def refuse_to_compute(*_, **__):
    raise AssertionError("the table was computed")


@pytest.mark.thorough
def test_problems_split_over_partitions_are_regrouped(forecasts):
    result = reconcile(scattered(forecasts.assign(note="n")), keys="item", weights="ols")
    assert result.dtypes.to_dict() == result.compute().dtypes.to_dict()
    assert sorted(result.compute().index) == list(forecasts.index)
    assert_allclose(computed(result), EXPECTED)


@pytest.mark.parametrize("kind", ["dask", "pandas", "path"])
def test_nothing_is_computed_until_asked_for(kind, tmp_path):
    residuals = triple(RESIDUALS, "residual")
    residuals.to_parquet(tmp_path / "r.parquet")
    given = {"dask": scattered(residuals), "pandas": residuals, "path": tmp_path / "r.parquet"}
    table = scattered(triple([10, 3, 4]), 2)
    with dask.config.set(scheduler=refuse_to_compute):
        result = reconcile(table, keys="item", weights="wls_var", residuals=given[kind])
    assert_allclose(computed(result), [8.147651, 3.724832, 4.422819], atol=1e-6)


def test_groups_may_differ_in_their_series(forecasts):
    other = triple([[6] * DAYS, [2] * DAYS, [0] * DAYS]).iloc[: 2 * DAYS]
    table = scattered(pd.concat([forecasts.assign(shop="x"), other.assign(shop="y")]))
    result = reconcile(table, keys="item", group="shop", weights="ols")
    assert_allclose(computed(result, ["shop", "item", "ds"]), EXPECTED + [4] * 2 * DAYS)


def test_ids_with_a_dask_hierarchy(forecasts):
    links = dd.from_pandas(pd.DataFrame({"parent": ["0", "0"], "child": ["A", "B"]}), 2)
    table = scattered(forecasts.fillna({"item": "0"}))
    result = reconcile(table, hierarchy=links, id="item", weights="ols")
    assert_allclose(computed(result), EXPECTED)


def test_a_missing_column_is_found_at_once(forecasts):
    with pytest.raises(InputError, match="no column 'items'"):
        reconcile(scattered(forecasts), keys="items")


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda f: f.iloc[:-1], "no row in ds=2027-01-09: item=B"),
        (lambda f: pd.concat([f, f.iloc[-1:]]), "duplicate in ds=2027-01-09: item=B"),
        (lambda f: f.fillna({"item": "ALL"}), 'total_label="ALL"'),
        (lambda f: f.assign(ds=f["ds"].where(f.index > 0)), "has no time"),
        (lambda f: f.iloc[:0], "no rows"),
    ],
)
def test_checks_across_partitions_fail_even_a_part_of_the_result(forecasts, spoil, message):
    result = reconcile(scattered(spoil(forecasts)), keys="item")
    with pytest.raises(InputError, match=message):
        result.partitions[0].compute()


def test_series_may_come_and_go_if_allowed(forecasts):
    table = scattered(forecasts.iloc[:-1])
    found = computed(reconcile(table, keys="item", weights="ols", allow_varying=True))
    assert_allclose(found, [9] * 5 + [6.5] + [4] * 5 + [6.5] + [5] * 5)


@pytest.mark.thorough
def test_on_a_cluster_with_one_thread(forecasts):
    local = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": "127.0.0.1:0"}
    with Client(processes=False, n_workers=1, threads_per_worker=1, **local):
        result = reconcile(scattered(forecasts, 3).persist(), keys="item", weights="ols")
        assert_allclose(computed(result), EXPECTED)
        with pytest.raises(InputError, match="item=B"):
            reconcile(scattered(forecasts.iloc[:-1], 3).persist(), keys="item").compute()
