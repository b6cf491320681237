"""Periods in files, partitions, tasks, reruns and workflows."""

import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from nnmint_dask import reconcile_dataset
from tests.periods import oracle
from tests.periods.calendars import run
from tests.periods.support import (
    KEYS,
    answer,
    assert_close,
    command,
    labelled_by_ends,
    report_of,
    results,
    shop,
    shuffled,
)
from tests.seams import set_limits
from tests.support import nnmint

# February with the five weeks that touch it; then two weeks and a day, each on its own.
PERIODS = run("day", "2027-01-30", 50) + run("week", "2027-01-30", 7)
PERIODS += run("month", "2027-02-01", 1)
STRETCHES = 4
FLAGS = ("--keys=store,item", "--group=country")
OPTIONS = {"keys": KEYS, "group": "country"}
TABLE, PAST = (
    pd.concat([de.assign(country="DE"), fr.assign(country="FR")], ignore_index=True)
    for de, fr in zip(shop(PERIODS, 0), shop(PERIODS, 1), strict=True)
)


@pytest.fixture(scope="module")
def expected():
    found = answer(TABLE, **OPTIONS)
    own = pd.concat(oracle.reconciled(rows, KEYS) for _, rows in TABLE.groupby("country"))
    assert_close(found, own)
    return found


@pytest.fixture
def small_tasks(monkeypatch):
    set_limits(monkeypatch, part_rows=1)


def written(table=TABLE):
    return results(pd.read_parquet("out"), table)


def partitioned(table, folder, by):
    table.assign(ds=table["ds"].dt.date).to_parquet(folder, partition_cols=by, index=False)
    return folder


def scattered(table, folder):
    Path(folder).mkdir()
    for k in range(5):
        shuffled(table)[k::5].to_parquet(f"{folder}/{k}.parquet", row_group_size=60, index=False)
    return folder


def test_three_jobs_write_side_by_side(expected, small_tasks):
    for kind, rows in TABLE.groupby("period"):
        folder = Path(f"in/period={kind}")
        folder.mkdir(parents=True)
        rows = rows.drop(columns="period")
        if kind == "week":  # another tool, with other types and another order of columns
            rows = rows.assign(ds=rows["ds"].dt.date).iloc[:, ::-1]
        rows.to_parquet(folder / "part.parquet", index=False)
    report = report_of(*FLAGS, source="in")
    assert (report["problems"], report["rows"]) == (2 * STRETCHES, len(TABLE))
    assert report["warnings"] == []
    assert_array_equal(written(), expected)
    folders = {path.parent.name for path in Path("out").rglob("*.parquet")}
    assert folders == {"period=day", "period=week", "period=month"}


@pytest.mark.thorough
@pytest.mark.parametrize("by", [["country", "period", "ds"], ["ds"], ["period", "store"]], ids=str)
def test_partitions_are_kept_and_the_manifest_lists_every_file(by, expected, small_tasks):
    table = TABLE.fillna({"store": "All"})
    report_of(*FLAGS, "--total-label=All", source=partitioned(table, "in", by))
    assert_array_equal(written(table), expected)
    files = sorted(path.relative_to("out") for path in Path("out").rglob("*.parquet"))
    kept = [name for name in by if name != "store"]
    assert all([part.split("=")[0] for part in file.parts[:-1]] == kept for file in files)
    listed = json.loads(Path("out/_manifest.json").read_text())["files"]
    assert sorted(Path(entry["path"]) for entry in listed) == files
    assert sum(entry["rows"] for entry in listed) == len(TABLE)


def test_a_kind_with_a_space_may_be_a_partition():
    table, _ = shop(run("week", "2027-01-04", 4) + run("4 weeks", "2027-01-04", 1))
    report_of("--keys=store,item", source=partitioned(table, "in", ["period"]))
    assert_close(written(table), oracle.reconciled(table, KEYS))


@pytest.mark.thorough
@pytest.mark.parametrize("weights", ["wls_struct", "wls_var", "mint_shrink"])
def test_row_order_files_tasks_and_workers_change_no_bit(weights, both_ways, monkeypatch):
    options = OPTIONS | {"weights": weights}
    table_past, file_past = {}, {}
    if weights != "wls_struct":
        table_past, file_past = {"residuals": PAST}, {"residuals": scattered(PAST, "past")}
    expected = answer(TABLE, **options, **table_past)
    options |= file_past | {"period": "period", "overwrite": True}
    few = reconcile_dataset(scattered(TABLE, "in"), "out", workers=1, **options)
    assert_array_equal(written(), expected)
    set_limits(monkeypatch, part_rows=1)
    many = reconcile_dataset("in", "out", workers=4, **options)
    assert_array_equal(written(), expected)
    assert few.tasks < many.tasks
    assert 2 < many.tasks <= many.problems == 2 * STRETCHES
    assert few.warnings == many.warnings


@pytest.mark.parametrize("weights", ["wls_struct", "mint_shrink"])
def test_a_stretch_does_not_depend_on_the_others(weights):
    options = OPTIONS | {"weights": weights} | ({"residuals": PAST} if "mint" in weights else {})
    is_last = (TABLE["country"] == "FR") & TABLE["ds"].between("2027-03-13", "2027-03-19")
    assert_array_equal(answer(TABLE[is_last], **options), answer(TABLE, **options)[is_last])


@pytest.mark.parametrize("dates", ["%Y-%m-%d", "%d.%m.%Y"])
def test_csv_in_and_out(dates, expected):
    labelled = labelled_by_ends(TABLE)
    text = labelled.assign(ds=labelled["ds"].dt.strftime(dates)).rename(columns=str.title)
    shuffled(text).to_csv("in.csv", index=False, sep=";", decimal=",")
    report = report_of(*FLAGS, "--period-label=end", "--export=out.csv", source="in.csv")
    assert report["warnings"] == []
    exported = pd.read_csv("out.csv", converters={"forecast_reconciled": float})
    assert_array_equal(results(exported, labelled), expected)


def test_a_csv_file_with_offsets_has_days_of_23_hours():
    first = pd.Timestamp("2027-03-28", tz="Europe/Berlin")
    table, _ = shop(run("hour", first, 47) + run("day", first, 2))
    table.assign(ds=table["ds"].map(pd.Timestamp.isoformat)).to_csv("in.csv", index=False)
    assert report_of("--keys=store,item", source="in.csv")["problems"] == 2
    assert_close(written(table), oracle.reconciled(table, KEYS))


def test_hidden_cells_are_not_written():
    table = TABLE[(TABLE["period"] != "day") | (TABLE["ds"] < "2027-02-10")]
    table.to_parquet("in.parquet")
    assert report_of(*FLAGS, "--partial=prorate")["rows"] == len(table)
    own = pd.concat(oracle.reconciled(rows, KEYS) for _, rows in table.groupby("country"))
    assert_close(written(table), own)


def test_the_dry_run_counts_stretches(small_tasks):
    source = partitioned(TABLE, "in", ["period"])
    planned = report_of(*FLAGS, "--dry-run", source=source)
    assert not Path("out").exists()
    done = report_of(*FLAGS, source=source)
    assert (planned["status"], planned["problems"]) == ("planned", 2 * STRETCHES)
    for field in ("groups", "problems", "series", "rows", "largest_problem", "tasks"):
        assert planned[field] == done[field], field
    assert done["zeros"] == (written() == 0).sum() > 0


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("spoil", "said"),
    [
        (lambda t: t[t["ds"] != "2027-02-10"], "2027-02-"),
        (lambda t: t.replace({"period": {"month": "moon"}}), "moon"),
        (lambda t: t.assign(ds=t["ds"].mask(t["period"] == "month", "2027-02-17")), "2027-02-17"),
    ],
    ids=["a lost day", "an unknown kind", "a month from the 17th"],
)
def test_keep_going_lists_a_bad_group_and_a_rerun_does_only_that(
    spoil, said, expected, small_tasks
):
    def write(country, change=lambda rows: rows):
        Path(f"in/country={country}").mkdir(parents=True, exist_ok=True)
        rows = change(TABLE[TABLE["country"] == country]).drop(columns="country")
        rows.to_parquet(f"in/country={country}/part.parquet", index=False)

    write("DE")
    write("FR", spoil)
    first = command(*FLAGS, "--keep-going", "--json", source="in")
    assert first.exit_code == 1
    [(group, cause)] = json.loads(first.stdout)["failures"].items()
    assert group == "country=FR"
    assert said in cause
    assert not Path("out/_SUCCESS").exists()
    write("FR")
    assert report_of(*FLAGS, "--keep-going", source="in")["reused_rows"] == len(TABLE) // 2
    assert_array_equal(written(), expected)


def test_a_rerun_with_other_period_options_is_another_job():
    TABLE.assign(other=TABLE["period"]).to_parquet("in.parquet")
    report_of(*FLAGS)
    assert report_of(*FLAGS, "--partial=error", "--period-label=start")["status"] == "unchanged"
    for name, given in {"partial": "prorate", "period-label": "end", "period": "other"}.items():
        result = command(*FLAGS, f"--{name}={given}")
        assert result.exit_code == 1
        assert re.search(rf"other settings \(.*{name.replace('-', '.')}", result.stderr)


def test_a_workflow_is_the_same_job_as_the_command(expected):
    labelled_by_ends(TABLE).to_parquet("in.parquet")
    Path("night.yaml").write_text(
        "defaults: {period: period, period_label: end}\n"
        "jobs:\n- {input: in.parquet, output: out, keys: [store, item], group: country,\n"
        "   partial: prorate}\n"
    )
    [job] = json.loads(nnmint("submit", "night.yaml", "--json").stdout)["jobs"]
    assert (job["status"], job["problems"], job["warnings"]) == ("done", 2 * STRETCHES, [])
    assert_array_equal(written(labelled_by_ends(TABLE)), expected)
    assert report_of(*FLAGS, "--period-label=end", "--partial=prorate")["status"] == "unchanged"


@pytest.mark.parametrize(
    ("line", "said"), [("period_label: last", "start"), ("partial: yes", "prorate")]
)
def test_a_workflows_mistake_names_its_line(line, said):
    Path("night.yaml").write_text(f"jobs:\n- input: in\n  {line}\n  output: out\n  period: p\n")
    result = nnmint("submit", "night.yaml")
    assert result.exit_code == 2
    assert re.search(f"night.yaml, line 3: .*{said}", result.stderr)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Periods are long beside the residuals")
@pytest.mark.filterwarnings("ignore:Draws average well above")
def test_processes_and_a_cluster_give_the_same_bits(small_tasks):
    import dask.dataframe as dd
    from distributed import Client, LocalCluster
    from threadpoolctl import threadpool_limits

    from nnmint_dask import reconcile

    options = OPTIONS | {"weights": "mint_shrink", "period": "period", "quantiles": 0.8}
    with threadpool_limits(1):  # as in a task; more threads of BLAS add up in another order
        expected = reconcile(TABLE, residuals=PAST, **options).filter(like="_reconciled")

    def check(output):
        found = [results(output, TABLE, column) for column in expected]
        assert_array_equal(np.transpose(found), expected)

    source, past = partitioned(TABLE, "in", ["period"]), partitioned(PAST, "past", ["period"])
    loopback = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": None}
    loopback["scheduler_kwargs"] = {"dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **loopback) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        for scheduler in (client, "processes"):
            reconcile_dataset(
                source, "out", residuals=past, scheduler=scheduler, overwrite=True, **options
            )
            check(pd.read_parquet("out"))
        lazy = reconcile(dd.from_pandas(shuffled(TABLE), 3, sort=False), residuals=PAST, **options)
        check(client.compute(lazy).result())
