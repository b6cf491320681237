"""`aggregate` gives what DuckDB's GROUPING SETS do."""

import json
import warnings

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from nnmint_dask import aggregate, reconcile
from tests import real_data
from tests.aggregation.oracle import (
    KEYS,
    STRUCTURE,
    assert_same_history,
    grouping_sets,
    transactions,
)
from tests.support import nnmint

pytestmark = pytest.mark.filterwarnings("error::nnmint_dask.NnmintWarning")


@pytest.mark.thorough
@pytest.mark.parametrize("order", ["as they came", "by time", "by series"])
def test_days_weeks_and_months_of_transactions(tmp_path, small_tasks, order):
    sales = transactions()
    by = {"by time": ["ds"], "by series": KEYS}.get(order, [])
    sales.sort_values(by).to_parquet(tmp_path / "sales.parquet", row_group_size=200)
    flags = ("--structure", STRUCTURE, "--per", "day,week,month", "--json")
    done = nnmint("aggregate", tmp_path / "sales.parquet", tmp_path / "out", *flags)
    report, result = json.loads(done.stdout), pd.read_parquet(tmp_path / "out")
    assert list(result.columns) == [*KEYS, "ds", "period", "y"]
    for kind in ("day", "week", "month"):
        assert_same_history(result[result["period"] == kind], grouping_sets(sales, kind=kind))
    assert (report["rows"], report["warnings"]) == (len(result), [])
    assert report["tasks"] > 10
    assert report["levels"]["store × category"] == 15


@pytest.mark.thorough
@settings(max_examples=15)
@given(
    seed=st.integers(0, 1000),
    rows=st.integers(30, 400),
    days=st.integers(20, 60),
    structure=st.sampled_from(
        ["item", "region/store", "store,item", "region,category,item", "region/store/item"]
    ),
)
def test_any_structure(seed, rows, days, structure):
    sales = transactions(seed, rows, days)
    sales["ds"] = sales["ds"].dt.floor("D")
    keys = structure.replace("/", ",").split(",")
    with warnings.catch_warnings():  # with few rows, items seem to move between stores
        warnings.filterwarnings("ignore", "A nested key changes its parent")
        history = aggregate(sales, structure=structure)
    assert_same_history(history, grouping_sets(sales, structure), keys)


def test_the_order_of_rows_and_their_files_change_no_bit(tmp_path, small_tasks):
    sales, results = transactions(days=8), []
    for seed in (1, 2):
        sales.sample(frac=1, random_state=seed).to_parquet(
            tmp_path / "s.parquet", row_group_size=150 * seed
        )
        aggregate(
            tmp_path / "s.parquet",
            tmp_path / str(seed),
            structure=STRUCTURE,
            per="day",
            workers=seed,
        )
        results.append(pd.read_parquet(tmp_path / str(seed)))
    pd.testing.assert_frame_equal(*results, check_exact=True)


@pytest.mark.parametrize(
    ("only", "levels"),
    [
        (["total", "bottom"], [[], KEYS]),
        ("store; region,category", [["region", "store"], ["region", "category"]]),
        (
            [["region", "store"], "category/item", []],
            [["region", "store"], ["category", "item"], []],
        ),
    ],
)
def test_only_some_levels(only, levels):
    sales = transactions()
    result = aggregate(sales, structure=STRUCTURE, only=only, per="day")
    assert_same_history(result, grouping_sets(sales, levels=levels))


def test_no_level_sums_over_a_group():
    sales = transactions()
    result = aggregate(sales, structure="store,item", group="region", per="day")
    levels = [["region", *own] for own in ([], ["store"], ["item"], ["store", "item"])]
    expected = grouping_sets(sales, "region/store,item", levels=levels)
    assert_same_history(result, expected, ["region", "store", "item"])


def test_several_values_are_summed_each_on_its_own():
    sales = transactions().assign(units=lambda frame: frame["item"].astype("int8"))
    result = aggregate(sales, structure=STRUCTURE, value="y,units", per="day")
    assert_same_history(result, grouping_sets(sales))
    assert_same_history(
        result.assign(y=result["units"]), grouping_sets(sales.assign(y=sales["units"]))
    )


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("make", "read"),
    [
        (lambda frame: frame.astype({"store": "category"}).set_index("region"), lambda f: f),
        (pl.from_pandas, pl.DataFrame.to_pandas),
        (lambda frame: pl.from_pandas(frame).lazy(), lambda frame: frame.collect().to_pandas()),
        (pa.Table.from_pandas, pa.Table.to_pandas),
        (lambda frame: dd.from_pandas(frame, npartitions=2), lambda frame: frame.compute()),
    ],
    ids=["pandas", "Polars", "lazy Polars", "Arrow", "Dask"],
)
def test_a_table_gives_the_same_kind_of_table(make, read):
    sales = transactions(rows=300)
    table = make(sales)
    result = aggregate(table, structure=STRUCTURE, per="day")
    assert type(result) is type(table)
    assert_same_history(read(result), grouping_sets(sales))


def test_long_numbers_as_keys_keep_their_digits():
    sales = pd.DataFrame({"item": [2**60, 2**60 + 1], "ds": 1, "y": [1, 2]})
    assert aggregate(sales, structure="item")["item"].tolist() == [pd.NA, 2**60, 2**60 + 1]


def test_ids_are_readable_and_no_two_clash():
    labels = ["a/b", "a", "b", "*", "%2A", "%", "a%2Fb", "=1+1", "b/"]
    sales = pd.DataFrame(
        [(s, i, 1, 1.0) for s in labels for i in labels], columns=["store", "item", "ds", "y"]
    )
    with pytest.warns(UserWarning, match="often marks sums"):
        result = aggregate(sales, structure="store,item", id="unique_id")
    assert result["unique_id"].nunique() == len(result) == 100
    named = result.set_index("unique_id")["y"]
    assert named[["*/*", "a/*", "*/b", "a/b", "a%2Fb/%2A"]].tolist() == [81, 9, 9, 1, 1]
    fewer = aggregate(sales[1:3].assign(store="a"), structure="store,item", id="unique_id")
    assert set(fewer["unique_id"]) == {"*/*", "a/*", "*/a", "*/b", "a/a", "a/b"}

    ids = result[["unique_id", "ds", "y"]].assign(y=result["y"] + np.arange(100) % 7)
    by_id = reconcile(ids, id_separator="/", value="y")
    with pytest.warns(UserWarning, match="often marks sums"):
        by_key = reconcile(result.assign(y=ids["y"]), keys="store,item", value="y")
    np.testing.assert_allclose(by_id["y_reconciled"], by_key["y_reconciled"])


@pytest.mark.parametrize("kinds", ["day,week,month", "day,4 weeks"])
def test_the_result_adds_up_as_reconcile_reads_it(kinds):
    history = aggregate(
        transactions(days=70).assign(y=lambda f: f["y"].abs() + 1), structure="store", per=kinds
    )
    result = reconcile(history, keys="store", value="y", period="period", allow_varying=True)
    np.testing.assert_allclose(result["y_reconciled"], history["y"], rtol=1e-8, atol=1e-6)


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("name", "file", "structure", "kind"),
    [
        ("tourism", "history", "state/zone/region,purpose", "month"),
        ("tourism", "history", "state/zone/region,purpose", "year"),
        ("pbs", "actuals", "concession,type,atc1/atc2", "month"),
    ],
)
def test_public_data(tmp_path, name, file, structure, kind):
    keys = real_data.KEYS[name]
    sales = pd.read_parquet(real_data.folder(name) / f"{file}.parquet").dropna(subset=keys)
    sales.to_parquet(tmp_path / "in.parquet")
    aggregate(tmp_path / "in.parquet", tmp_path / "out", structure=structure, per=kind)
    # A month's row stands for its last day too.
    last = sales[sales["ds"] == sales["ds"].max()]
    last = last.assign(ds=pd.to_datetime(last["ds"]) + pd.offsets.MonthEnd(0), y=0.0)
    whole = pd.concat([sales.assign(ds=pd.to_datetime(sales["ds"])), last])
    assert_same_history(
        pd.read_parquet(tmp_path / "out"), grouping_sets(whole, structure, kind), keys
    )
