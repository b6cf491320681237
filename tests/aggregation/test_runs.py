"""`aggregate` on files: bad input, publishing, clusters and workflows."""

import json
from datetime import date

import numpy as np
import pandas as pd
import polars as pl
import pytest

from nnmint_dask import InputError, NnmintError, NnmintWarning, aggregate
from tests.aggregation.oracle import STRUCTURE, assert_same_history, grouping_sets, transactions
from tests.seams import step_in
from tests.support import nnmint, triple

OPTIONS = {"structure": STRUCTURE, "per": "day"}
FLAGS = ("--structure", STRUCTURE, "--per", "day")


@pytest.fixture
def sales(tmp_path):
    transactions().to_parquet(tmp_path / "sales.parquet", row_group_size=500)
    return tmp_path / "sales.parquet"


@pytest.mark.parametrize(
    ("spoil", "phrase"),
    [
        (
            lambda f: f.assign(store=f["store"].mask(f.index == 7)),
            "key 'store' is null, at region=",
        ),
        (lambda f: f.assign(item=f["item"].mask(f.index == 7)), "key 'item' is null"),
        (lambda f: f.assign(y=f["y"].mask(f.index == 7, np.inf)), "'y' is infinite, at region="),
        (lambda f: f.assign(y=2**60), "'y' is beyond 2\\*\\*53"),
        (lambda f: f.assign(y=np.nan), "No row of .* has a value"),
        (lambda f: f.assign(y="3"), "It must hold numbers"),
        (lambda f: f.rename(columns={"store": "stores"}), "Did you mean 'stores'"),
        (lambda f: f[:0], "no rows"),
    ],
)
def test_bad_rows_are_named_and_nothing_is_left(tmp_path, spoil, phrase):
    spoil(transactions()).to_parquet(tmp_path / "sales.parquet")
    with pytest.raises(InputError, match=phrase):
        aggregate(tmp_path / "sales.parquet", tmp_path / "out", **OPTIONS)
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("flags", "phrase"),
    [
        ((), "Pass --structure"),
        (("--structure", "region//store"), "nest with /"),
        (("--structure", "region,region/store"), "'region' is named twice"),
        (("--structure", ",".join("abcdefghijk")), "2,048 levels"),
        ((*FLAGS, "--id", "item"), "'item' is named twice"),
        ((*FLAGS, "--only", "stoer"), "Did you mean 'store'"),
        ((*FLAGS, "--only", "total,store"), "repeat --only"),
        ((*FLAGS, "--only", "region,store"), "crosses keys that nest"),
        ((*FLAGS, "--first-day", "Monday"), "must be a date"),
    ],
)
def test_wrong_usage(sales, flags, phrase):
    refused = nnmint("aggregate", sales, sales.parent / "out", *flags)
    assert refused.exit_code == 2
    assert phrase in refused.stderr


def test_paths_need_an_output_and_tables_have_none(sales):
    with pytest.raises(InputError, match="Pass `output`"):
        aggregate(sales, **OPTIONS)
    with pytest.raises(InputError, match="`output` goes with files"):
        aggregate(transactions(), sales.parent / "out", **OPTIONS)


def test_null_values_count_as_absent_with_a_warning():
    days = pd.date_range("2027-01-04", periods=4)
    sales = pd.DataFrame({"item": "a", "ds": days, "y": [None, 2, None, 5]})
    with pytest.warns(NnmintWarning, match="2, such as item=a ds=2027-01-04"):
        assert aggregate(sales, structure="item", only="item")["y"].tolist() == [2, 0, 5]


def test_two_spellings_stay_two_series_with_a_warning():
    sales = pd.DataFrame({"store": ["East", "North", "north"], "ds": 1, "y": [1, 2, 4]})
    with pytest.warns(NnmintWarning, match="store='North' and 'north'"):
        assert aggregate(sales, structure="store")["y"].tolist() == [7, 1, 2, 4]


def test_a_finished_output_is_kept_replaced_and_verified(sales):
    output = sales.parent / "out"
    assert aggregate(sales, output, dry_run=True, **OPTIONS).rows == len(
        grouping_sets(transactions())
    )
    assert not output.exists()
    assert "Aggregated." in nnmint("aggregate", sales, output, *FLAGS).stdout
    assert aggregate(sales, output, **OPTIONS).status == "unchanged"
    with pytest.raises(InputError, match=r"other settings \(only\)"):
        aggregate(sales, output, only="total", **OPTIONS)
    assert (
        "made by `nnmint aggregate`" in nnmint("reconcile", sales, output, "--keys", "item").stderr
    )
    transactions(1).to_parquet(sales)
    aggregate(sales, output, overwrite=True, **OPTIONS)
    assert_same_history(pd.read_parquet(output), grouping_sets(transactions(1)))

    assert nnmint("verify", output).exit_code == 0
    assert "and no forecasts" in nnmint("evaluate", output, "--actuals", sales).stderr
    next(output.glob("*.parquet")).unlink()
    assert "is missing" in nnmint("verify", output).stderr


def test_a_row_group_that_exceeds_a_spill_is_cut(tmp_path, small_tasks):
    transactions().to_parquet(tmp_path / "sales.parquet")
    aggregate(tmp_path / "sales.parquet", tmp_path / "out", **OPTIONS)
    assert_same_history(pd.read_parquet(tmp_path / "out"), grouping_sets(transactions()))


@pytest.mark.parametrize(
    ("options", "ending"),
    [
        ({}, r"or more\.$"),
        ({"structure": "store,item", "group": "region"}, "fewer values of 'region' with .?where"),
    ],
)
def test_a_part_that_fits_no_worker_is_refused(sales, options, ending):
    with pytest.raises(NnmintError, match=f"Give workers .* {ending}"):
        aggregate(sales, sales.parent / "out", memory_limit="100MB", **OPTIONS | options)


def test_a_rerun_keeps_the_finished_parts(sales, small_tasks, monkeypatch):
    summed = []

    def stops_once(sum_part, *arguments):
        summed.append(arguments[0].rows)
        if len(summed) == 4:
            raise NnmintError("scripted stop")
        return sum_part(*arguments)

    step_in(monkeypatch, "sum_part", stops_once)
    with pytest.raises(NnmintError, match="scripted stop"):
        aggregate(sales, sales.parent / "out", workers=1, **OPTIONS)
    assert not (sales.parent / "out/_SUCCESS").exists()
    assert aggregate(sales, sales.parent / "out", **OPTIONS).reused_rows >= sum(summed[:3])
    assert_same_history(pd.read_parquet(sales.parent / "out"), grouping_sets(transactions()))


def test_from_zipped_csv_to_a_delta_table_and_a_workbook(tmp_path):
    sales = transactions(days=20).assign(till=lambda frame: frame.index % 3)
    sales.to_csv(tmp_path / "sales.zip", index=False, sep=";", decimal=",")
    more = {"format": "delta", "export": tmp_path / "out.xlsx", "where": "till < 2"}
    aggregate(tmp_path / "sales.zip", tmp_path / "out", **OPTIONS, **more)
    expected = grouping_sets(sales[sales["till"] < 2])
    assert_same_history(pl.read_delta(str(tmp_path / "out")).to_pandas(), expected)
    assert_same_history(pd.read_excel(tmp_path / "out.xlsx", dtype={"store": str}), expected)


def test_days_as_columns_as_in_m5(tmp_path):
    (tmp_path / "m5.csv").write_text("id,store,item,d_9,d_10\nx,s,a,1,2\ny,s,b,0,4\n")
    aggregate(tmp_path / "m5.csv", tmp_path / "out", structure="store/item", only="store")
    assert pd.read_parquet(tmp_path / "out")[["ds", "y"]].to_numpy().tolist() == [[9, 1], [10, 6]]


def test_days_as_hive_partitions(tmp_path):
    sales = transactions(days=15).assign(ds=lambda frame: frame["ds"].dt.date)
    sales.to_parquet(tmp_path / "in", partition_cols=["ds", "store"])
    aggregate(tmp_path / "in", tmp_path / "out", structure=STRUCTURE, where="ds < 2027-01-16")
    result = pd.read_parquet(tmp_path / "out")
    assert result["ds"].max() == date(2027, 1, 15)
    assert_same_history(result, grouping_sets(sales[sales["ds"] < date(2027, 1, 16)]))


def test_a_workflow_aggregates_where_a_job_has_a_structure(sales):
    workflow = sales.parent / "nightly.yaml"
    job = f"  - input: [{sales}]\n    output: {sales.parent}/out\n    structure: {STRUCTURE}\n"
    rest = "    per: [day]\n    where: ds < {date}\n"
    workflow.write_text(f"defaults:\n  weights: ols\njobs:\n{job}{rest}")
    assert "line 2: No job has a use for `weights`" in nnmint("submit", workflow).stderr
    triple([10, 3, 4]).to_parquet(sales.parent / "f.parquet")
    other = f"  - input: {sales.parent}/f.parquet\n    output: {sales.parent}/o\n    keys: item\n"
    workflow.write_text(workflow.read_text() + other)
    done = nnmint("submit", workflow, "--date", "2027-02-01", "--keep-going", "--json")
    assert json.loads(done.stdout)["ok"], done.output
    before = transactions().query("ds < '2027-02-01'")
    assert_same_history(pd.read_parquet(sales.parent / "out"), grouping_sets(before))
    workflow.write_text(f"jobs:\n{job}    weights: ols\n")
    assert "line 5: `weights` is for a job that reconciles" in nnmint("submit", workflow).stderr


@pytest.mark.thorough
def test_from_bucket_to_bucket(cloud, sales):
    cloud.pipe_file(f"{cloud.root}/sales.parquet", sales.read_bytes())
    export = sales.parent / "all.csv"
    aggregate(f"{cloud.root}/sal*.parquet", f"{cloud.root}/out", export=export, **OPTIONS)
    assert_same_history(pd.read_csv(export, dtype={"store": str}), grouping_sets(transactions()))


@pytest.mark.slow
def test_on_worker_processes(sales, small_tasks):
    aggregate(sales, sales.parent / "out", scheduler="processes", workers=2, **OPTIONS)
    assert_same_history(pd.read_parquet(sales.parent / "out"), grouping_sets(transactions()))
