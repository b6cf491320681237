"""Sharding as a user meets it: the plan, the progress, the files, and going on after a failure."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from nnmint_dask import NnmintError, reconcile_dataset
from nnmint_dask._examples.files import write_example
from nnmint_dask._examples.retail import Retailer
from nnmint_dask._runtime.resources import limit_for
from nnmint_dask._shards import plan, problem
from tests import oracle
from tests.review.outputs import evaluated
from tests.shards.support import KEYS, SHOP, SHOP_S, answer, at, run, shop
from tests.support import RETAIL_KEYS, long_table, nnmint, read_sorted

W = oracle.covariance(SHOP_S, "wls_struct")
FLAGS = ("--keys", "store,item", "--shard-by", "item")


def expected_of(table, column="forecast"):
    bases = table[column].to_numpy().reshape(len(SHOP), -1)
    return np.column_stack([oracle.nonnegative(SHOP_S, W, base) for base in bases.T]).ravel()


@pytest.fixture(scope="module")
def retail(tmp_path_factory):
    """9,600 bottom series, which take about 4 MB."""
    folder = tmp_path_factory.mktemp("retail")
    write_example(Retailer(1_000, 12), folder, 1, 0)
    return folder / "forecasts"


def test_the_dry_run_shows_the_key_the_shards_and_the_coupling_rows(tmp_path):
    shop(days=2).to_parquet("in.parquet")
    shown = nnmint("reconcile", "in.parquet", "out", *FLAGS, "--dry-run")
    assert "2 problems by item: 5 shards, 4 coupling rows\n" in shown.stdout
    report = json.loads(
        nnmint("reconcile", "in.parquet", "out", *FLAGS, "--dry-run", "--json").stdout
    )
    first = {"name": "ds=2027-01-04", "key": "item", "shards": 5, "coupling_rows": 4, "rounds": 0}
    assert report["sharded"][0] == first
    assert not (tmp_path / "out").exists()


def test_progress_shows_the_round_and_the_optimality():
    shop().to_parquet("in.parquet")
    done = nnmint("reconcile", "in.parquet", "out", *FLAGS)
    lines = [line for line in done.stderr.splitlines() if line.endswith("5 of 5 tasks")]
    reached = [
        float(line.split("optimality ")[1].split(":")[0]) for line in lines if "optim" in line
    ]
    assert reached[0] > 1e-3 > 1e-6 > reached[-1]
    assert f"round {len(reached) + 1}, optimality" in done.stderr
    assert f"4 coupling rows, {len(reached) + 1} rounds" in done.stdout


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("room", "key"), [(3_500_000, "category"), (1_500_000, "department"), (600_000, "item")]
)
def test_a_problem_that_fits_no_worker_is_sharded_by_the_key_that_couples_least_and_fits(
    retail, room, key, monkeypatch
):
    monkeypatch.setattr(plan, "largest_task", plan.task_allowance)
    whole = reconcile_dataset(retail, "whole", keys=RETAIL_KEYS)
    report = reconcile_dataset(retail, "out", keys=RETAIL_KEYS, memory_limit=limit_for(room))
    assert not whole.sharded
    assert report.sharded[0]["key"] == key
    assert report.predicted_memory < whole.predicted_memory
    found, expected = (
        read_sorted(name, RETAIL_KEYS)["forecast_reconciled"] for name in ("out", "whole")
    )
    assert_allclose(found, expected, rtol=1e-8, atol=1e-9)


def test_where_no_key_fits_each_gets_its_reason(retail, monkeypatch):
    monkeypatch.setattr(plan, "MAX_COUPLING_ROWS", 500)
    with pytest.raises(NnmintError) as raised:
        reconcile_dataset(
            retail, "out", keys=RETAIL_KEYS, memory_limit=limit_for(2_000 - 200 * 2**20)
        )
    assert "- category: 'category-" in str(raised.value)
    assert "- item: 'item-" in str(raised.value)
    assert "rows sum over it, and the limit is 500." in str(raised.value)


def test_what_cannot_be_sharded_says_so_when_it_fits_no_worker(retail):
    limit = limit_for(10**6 - 200 * 2**20)
    with pytest.raises(NnmintError, match="cannot be sharded with `whole_units"):
        reconcile_dataset(retail, "out", keys=RETAIL_KEYS, whole_units=True, memory_limit=limit)


def test_only_the_group_that_is_too_large_is_sharded(retail, tmp_path):
    small = pd.read_parquet(retail).dropna().head(2)
    total = small.head(1).assign(**dict.fromkeys(RETAIL_KEYS), forecast=9.0)
    for name, rows in (("A", pd.concat([total, small])), ("B", pd.read_parquet(retail))):
        (tmp_path / f"in/country={name}").mkdir(parents=True)
        rows.astype({"ds": str}).to_parquet(f"in/country={name}/0.parquet", index=False)
    limit = limit_for(2 * 10**6 - 200 * 2**20)
    with pytest.warns(match="may run out of memory"):
        report = reconcile_dataset(
            "in", "out", keys=RETAIL_KEYS, group="country", memory_limit=limit
        )
    assert [own["name"] for own in report.sharded] == ["country=B/ds=2027-01-04"]
    assert len(list(tmp_path.glob("out/country=A/*.parquet"))) == 1
    assert nnmint("verify", "out").exit_code == 0


@pytest.mark.thorough
@pytest.mark.parametrize("format", ["parquet", "delta"])
def test_groups_values_partitions_and_other_columns_are_kept(format):
    table = pd.concat([shop(2, seed).assign(country=name) for seed, name in enumerate("AB")])
    table = table.assign(other=table["forecast"] * 2 - 1, note="kept").astype({"ds": str})
    table.to_parquet("in", partition_cols=["ds"], index=False)
    flags = (*FLAGS, "--group", "country", "--value", "forecast,other", "--format", format)
    assert nnmint("reconcile", "in", "out", *flags, "--export", "out.csv").exit_code == 0
    assert nnmint("verify", "out").exit_code == 0
    found = table.merge(
        pd.read_csv("out.csv"), on=[*KEYS, "country", "ds", "note"], suffixes=("", "_")
    )
    assert len(found) == len(table)
    for _, rows in found.groupby("country"):
        for value in ("forecast", "other"):
            assert_allclose(rows[f"{value}_reconciled"], expected_of(rows, value), atol=1e-8)


@pytest.mark.thorough
@pytest.mark.parametrize("numbers", [[9, 10, 11, 100, -3], ["", "é", "Z", "a b", "a"]])
def test_whole_numbers_odd_texts_and_total_labels_are_keys_too(numbers):
    table = shop()
    items = table["item"].map(dict(zip("abcde", numbers, strict=True))).convert_dtypes()
    given = table.assign(item=items, store=table["store"].fillna("All"))
    for key in KEYS:
        assert_allclose(
            answer(given, shard_by=key, total_label="All"), expected_of(table), atol=1e-8
        )


def test_a_key_that_no_row_sums_over_needs_no_coupling():
    table = long_table(KEYS, [(s, i) for s in "xy" for i in (None, "A", "B")], [2, 8, 0, 9, 3, 3])
    output, report = run(table, shard_by="store", weights="ols")
    assert_allclose(output["forecast_reconciled"], [5, 5, 0, 8, 4, 4])
    assert report.sharded[0]["coupling_rows"] == 0


def test_a_closed_store_stays_at_zero_under_wls_forecast_and_costs_no_rounds():
    table = shop().assign(forecast=lambda t: t["forecast"].abs() + 1)
    table.loc[at(table, "s2", None), "forecast"] = 0.0
    output, report = run(table, shard_by="item", weights="wls_forecast")
    found, is_open = output["forecast_reconciled"].to_numpy(), (table["store"] != "s2").to_numpy()
    base, S = table["forecast"].to_numpy()[is_open], SHOP_S[is_open]
    expected = oracle.nonnegative(S[:, ~SHOP_S[~is_open].any(axis=0)], np.diag(base), base)
    assert not found[~is_open].any()
    assert_allclose(found[is_open], expected, atol=1e-8)
    assert report.sharded[0]["rounds"] <= 15


@pytest.mark.thorough
@pytest.mark.parametrize("key", KEYS)
def test_a_sum_that_is_fixed_at_dust_is_solved_as_zero_and_keeps_its_value(key):
    table = shop().assign(signed=lambda t: at(t, "s2", None))
    table.loc[table["signed"], "forecast"] = 1e-85
    found, is_open = (
        answer(table, shard_by=key, fixed="signed"),
        (table["store"] != "s2").to_numpy(),
    )
    S, base = SHOP_S[is_open][:, ~SHOP_S[~is_open].any(axis=0)], table["forecast"].to_numpy()
    expected = oracle.nonnegative(S, W[is_open][:, is_open], base[is_open])
    assert sorted(found[~is_open]) == [0, 0, 0, 0, 0, 1e-85]
    assert_allclose(found[is_open], expected, atol=1e-8)


def test_a_shard_may_be_empty_at_some_time():
    table = shop(days=2)
    table = table[(table["item"] != "a") | (table["ds"] == table["ds"].min())]
    options = {"allow_varying": True}
    assert_allclose(answer(table, shard_by="item", **options), answer(table, **options), atol=1e-8)


def test_childless_rows_become_zero_in_shards_and_among_the_coupling_rows():
    table = pd.concat([shop(), long_table(KEYS, [("s9", None), (None, "z")], [4, 5])])
    found = answer(table, shard_by="item", childless="zero")
    assert_allclose(found, [*expected_of(shop()), 0, 0], atol=1e-8)


@pytest.mark.parametrize(
    "is_kept", [lambda rows: rows["item"].isna(), lambda rows: rows["store"].isna()]
)
def test_a_time_without_bottom_series_becomes_zero(is_kept):
    table = shop(days=2)
    table = table[(table["ds"] == table["ds"].min()) | is_kept(table)]
    output, report = run(table, shard_by="item", childless="zero", allow_varying=True)
    assert not output["forecast_reconciled"][table["ds"] > table["ds"].min()].any()
    assert [warning["code"] for warning in report.warnings] == ["no-bottom-series"]


def test_a_rerun_solves_only_the_problems_that_were_not_finished(monkeypatch, tmp_path):
    table = shop(days=3)
    table.to_parquet("in.parquet")
    solve, solved = problem.ProblemRun.solve, []

    def failing_once(run):
        solved.append(run)
        if len(solved) == 3:
            raise NnmintError("The disk is full.")
        solve(run)

    monkeypatch.setattr(problem.ProblemRun, "solve", failing_once)
    assert nnmint("reconcile", "in.parquet", "out", *FLAGS).exit_code == 1
    assert not list(tmp_path.glob("out/_staging/*/scratch/*"))
    report = json.loads(nnmint("reconcile", "in.parquet", "out", *FLAGS, "--json").stdout)
    assert (report["reused_rows"], len(solved)) == (2 * len(SHOP), 4)
    found = table.merge(pd.read_parquet("out"), on=[*KEYS, "ds"])["forecast_reconciled"]
    assert_allclose(found, expected_of(table), atol=1e-8)
    # Sharding is no setting of the result.
    assert "Already finished" in nnmint("reconcile", "in.parquet", "out", *FLAGS[:2]).stdout


def test_keep_going_lists_a_bad_sharded_group():
    table = pd.concat([shop().assign(country=name) for name in "AB"], ignore_index=True)
    table.loc[at(table, "s2", "c") & (table["country"] == "A"), "forecast"] = np.nan
    table.to_parquet("in.parquet")
    done = nnmint("reconcile", "in.parquet", "out", *FLAGS, "--group", "country", "--keep-going")
    assert "1 group failed" in done.stderr
    assert "- country=A: 1 bottom series has no forecast" in done.stderr


@pytest.mark.thorough
def test_evaluate_and_report_read_a_sharded_problem_whole_if_it_fits():
    table = shop(days=2)
    table.to_parquet("in.parquet")
    table.dropna().rename(columns={"forecast": "y"}).to_parquet("actuals.parquet")
    assert nnmint("reconcile", "in.parquet", "out", *FLAGS).exit_code == 0
    assert nnmint("reconcile", "in.parquet", "whole", *FLAGS[:2]).exit_code == 0
    found, expected = (
        pd.json_normalize(evaluated(name, "actuals.parquet")) for name in ("out", "whole")
    )
    pd.testing.assert_frame_equal(found, expected, check_like=True, rtol=1e-6)
    assert nnmint("report", "out", "--to", "report.html").exit_code == 0
    refused = nnmint("report", "out", "--to", "report.html", "--memory-limit", "100MB")
    assert "ds=2027-01-04 was sharded, and its 24 rows fit no worker" in refused.stderr
