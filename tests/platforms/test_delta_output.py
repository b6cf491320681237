"""`--format delta`."""

import json
import threading
from concurrent.futures import ThreadPoolExecutor
from datetime import datetime, time
from decimal import Decimal
from pathlib import Path

import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from deltalake import DeltaTable, write_deltalake

from nnmint_dask import InputError, NnmintError, NnmintWarning, reconcile_dataset
from tests.faults.night import FLAGS as COUNTRY_FLAGS
from tests.faults.night import OPTIONS, contents, rows_of, write_countries
from tests.platforms.support import FIRST, OLS, SECOND, THIRD, answers, commit, logged, night
from tests.seams import forbid, step_in
from tests.support import in_order, nnmint


def publish(folder, rows, **options):
    pq.write_table(rows, folder / "in.parquet")
    options = OLS | {"format": "delta", "overwrite": True} | options
    return reconcile_dataset(folder / "in.parquet", folder / "a table", **options)


def current(folder, **options):
    rows = pl.read_delta(str(folder / "a table"), **options).sort("ds", "item")
    return rows["forecast_reconciled"].round(9).to_list()


def stop_in_switch(folder, rows, has_committed):
    def stops(commit, *arguments):
        if has_committed:
            commit(*arguments)
        else:
            (log := Path(arguments[0], "_delta_log")).mkdir(exist_ok=True)
            (log / f"{0:020}.json#1").write_bytes(b"half")
        raise NnmintError("scripted stop")

    with pytest.MonkeyPatch.context() as patch:
        step_in(patch, "commit_delta", stops)
        with pytest.raises(NnmintError, match="scripted stop"):
            publish(folder, rows)


def rerun(folder, **options):
    paths = folder / "in.parquet", folder / "a table"
    return reconcile_dataset(*paths, format="delta", **OLS | options)


def append_a_night(folder):
    rows = night(SECOND, 1).append_column("forecast_reconciled", [[5.0, 5, 0]])
    write_deltalake(folder / "a table", rows, mode="append")


@pytest.mark.thorough
def test_a_reader_that_polls_sees_only_the_old_rows_or_the_new(tmp_path, monkeypatch):
    def read():
        rows = pa.table(DeltaTable(tmp_path / "table").scan().read_all())
        return in_order(rows.to_pandas(), ["country", "ds", "item"])["forecast_reconciled"].tolist()

    whole = []
    for seed in range(2):
        reconcile_dataset(
            write_countries(tmp_path / f"in{seed}", seed=seed), tmp_path / f"out{seed}", **OPTIONS
        )
        whole.append(rows_of(tmp_path / f"out{seed}")["forecast_reconciled"].tolist())
    arguments = (tmp_path / "table", *COUNTRY_FLAGS, "--format", "delta", "--overwrite")
    assert nnmint("reconcile", tmp_path / "in0", *arguments).exit_code == 0

    seen, is_over = [], threading.Event()

    def poll():
        while not is_over.is_set():
            seen.append(read())

    # Besides the thread, a look after each move, so that no step of the switch is missed.
    step_in(monkeypatch, "move_file", lambda move, *paths: (move(*paths), seen.append(read())))
    with ThreadPoolExecutor(1) as pool:
        reader = pool.submit(poll)
        codes = [nnmint("reconcile", tmp_path / f"in{k}", *arguments).exit_code for k in (1, 0, 0)]
        is_over.set()
        reader.result()
    assert codes == [0, 0, 0]
    assert all(rows in whole for rows in seen)
    assert all(rows in seen for rows in whole)
    assert DeltaTable(tmp_path / "table").version() == 3


def test_earlier_versions_stay_and_the_table_keeps_its_properties(tmp_path):
    publish(tmp_path, night(FIRST))
    table = DeltaTable(tmp_path / "a table")
    table.alter.set_table_properties({"delta.logRetentionDuration": "interval 60 days"})
    assert publish(tmp_path, night(SECOND, made=datetime(2027, 1, 4, 2))).status == "done"
    assert current(tmp_path) == answers(SECOND)
    assert current(tmp_path, version=0) == answers(FIRST)
    now = DeltaTable(tmp_path / "a table")
    assert (now.metadata().id, now.metadata().configuration) == (
        table.metadata().id,
        table.metadata().configuration,
    )
    now.vacuum(0, dry_run=False, enforce_retention_duration=False, full=True)
    assert nnmint("verify", tmp_path / "a table").exit_code == 0
    again = reconcile_dataset(tmp_path / "in.parquet", tmp_path / "a table", format="delta", **OLS)
    assert again.status == "unchanged"


def test_verify_evaluate_and_report_read_the_current_result(tmp_path):
    for base in (THIRD, FIRST):
        publish(tmp_path, night(base), export=tmp_path / "out.csv")
    assert pd.read_csv(tmp_path / "out.csv")["forecast"].tolist() == list(FIRST)
    output, seen = tmp_path / "a table", tmp_path / "y.csv"
    seen.write_text("item,ds,y\nA,2027-01-04,4\nB,2027-01-04,5\n")
    assert "Verified 3 rows" in nnmint("verify", output).stdout
    scored = json.loads(nnmint("evaluate", output, "--actuals", seen, "--json").stdout)
    assert scored["values"]["forecast"]["by_level"]["item"]["mae"]["base"] == 1
    assert nnmint("report", output, "--to", tmp_path / "page.html").exit_code == 0

    DeltaTable(output).delete("item = 'A'")
    assert "current files are not the manifest's" in nnmint("verify", output).stderr
    assert "has changed since the run" in nnmint("evaluate", output, "--actuals", seen).stderr
    publish(tmp_path, night(SECOND))
    assert current(tmp_path) == answers(SECOND)


@pytest.mark.parametrize("is_first", [True, False])
@pytest.mark.parametrize("has_committed", [False, True])
def test_a_rerun_completes_a_switch_with_one_commit(tmp_path, has_committed, is_first):
    if not is_first:
        publish(tmp_path, night(THIRD))
    stop_in_switch(tmp_path, night(FIRST), has_committed)
    report = reconcile_dataset(tmp_path / "in.parquet", tmp_path / "a table", format="delta", **OLS)
    assert (report.reused_rows, current(tmp_path)) == (3, answers(FIRST))
    assert DeltaTable(tmp_path / "a table").version() == (0 if is_first else 1)
    assert nnmint("verify", tmp_path / "a table").exit_code == 0


@pytest.mark.parametrize("overwrite", [False, True])
def test_a_commit_that_has_landed_is_not_repeated_after_an_append(tmp_path, overwrite):
    stop_in_switch(tmp_path, night(FIRST), has_committed=True)
    append_a_night(tmp_path)
    if overwrite:
        rerun(tmp_path, overwrite=True)
        assert current(tmp_path) == answers(FIRST)
        added, removed = (logged(tmp_path / "a table", kind, 2) for kind in ("add", "remove"))
        assert added["path"] not in (removed["path"], logged(tmp_path / "a table", "add")["path"])
    else:
        with pytest.warns(NnmintWarning, match="has changed since the run"):
            rerun(tmp_path)
        assert current(tmp_path) == answers(FIRST, SECOND)
        assert DeltaTable(tmp_path / "a table").version() == 1


@pytest.mark.parametrize("has_committed", [False, True])
def test_an_unfinished_switch_replaces_others_rows_only_with_overwrite(tmp_path, has_committed):
    publish(tmp_path, night(THIRD))
    stop_in_switch(tmp_path, night(FIRST), has_committed)
    append_a_night(tmp_path)
    if has_committed:
        DeltaTable(tmp_path / "a table").optimize.compact()
    with pytest.raises(InputError, match="rows that another program wrote"):
        rerun(tmp_path)
    assert current(tmp_path) == answers(FIRST if has_committed else THIRD, SECOND)
    rerun(tmp_path, overwrite=True)
    assert current(tmp_path) == answers(FIRST)


def add_a_check(path):
    DeltaTable(path).alter.add_constraint({"small": "forecast_reconciled < 7"})


def make_append_only(path):
    DeltaTable(path).alter.set_table_properties({"delta.appendOnly": "true"})


def forbid_nulls(path):
    about = logged(path, "metaData")
    about["schemaString"] = about["schemaString"].replace('"nullable":true', '"nullable":false')
    commit(path, {"metaData": about})


def with_protocol(version, *features):
    protocol = {"minReaderVersion": 1, "minWriterVersion": version}
    protocol |= {"writerFeatures": ["domainMetadata", *features]} if features else {}
    return lambda path: commit(path, {"protocol": protocol})


@pytest.mark.parametrize(
    ("change", "phrase"),
    [
        (add_a_check, "CHECK constraint small"),
        (make_append_only, "delta.appendOnly"),
        (forbid_nulls, "constraint on the column 'item'"),
        (with_protocol(7, "rowTracking"), "rowTracking"),
        (with_protocol(7, "clustering"), "clustering"),
        (with_protocol(6), "identityColumns"),
    ],
)
def test_a_table_with_rules_is_refused_before_solving(tmp_path, monkeypatch, change, phrase):
    publish(tmp_path, night(THIRD))
    change(tmp_path / "a table")
    before = contents(tmp_path / "a table")
    forbid(monkeypatch, "solve_part")
    assert rerun(tmp_path).status == "unchanged"
    for dry_run in (True, False):
        with pytest.raises(InputError, match=phrase):
            publish(tmp_path, night(FIRST), dry_run=dry_run)
    assert contents(tmp_path / "a table") == before


def test_a_constraint_that_is_added_during_the_solve_is_noticed(tmp_path, monkeypatch):
    def constrained(solve, *arguments):
        add_a_check(tmp_path / "a table")
        return solve(*arguments)

    publish(tmp_path, night(THIRD))
    step_in(monkeypatch, "solve_part", constrained)
    with pytest.raises(InputError, match="CHECK constraint"):
        publish(tmp_path, night(FIRST))
    assert nnmint("verify", tmp_path / "a table").exit_code == 0


@pytest.mark.parametrize("more", [{}, {"note": "new"}], ids=str)
def test_overwriting_keeps_comments_at_any_depth(tmp_path, more):
    path, comment = tmp_path / "a table", '"metadata":{"comment":"née"}'
    publish(tmp_path, night(THIRD, about=[{"colour": "red"}]))
    about = logged(path, "metaData")
    about["schemaString"] = about["schemaString"].replace('"metadata":{}', comment)
    commit(path, {"metaData": about})
    publish(tmp_path, night(FIRST, about=[{"colour": "red"}], **more))
    assert DeltaTable(path).schema().to_json().count(comment) == 6
    assert current(tmp_path) == answers(FIRST)


def test_a_commit_that_another_has_overtaken_does_not_land(tmp_path, monkeypatch):
    publish(tmp_path, night(THIRD))

    def overtaken(ready_for, root, schema):
        table = ready_for(root, schema)
        DeltaTable(root).delete("item is null")
        return table

    step_in(monkeypatch, "prepare_delta", overtaken)
    with pytest.raises(NnmintError, match="Cannot commit to the Delta table"):
        publish(tmp_path, night(FIRST))
    assert current(tmp_path) == answers(THIRD)[1:]


def test_another_programs_table_and_the_other_format_are_left_alone(tmp_path):
    write_deltalake(tmp_path / "a table", night(THIRD))
    before = contents(tmp_path / "a table")
    with pytest.raises(InputError, match="a Delta table, which this program did not write"):
        publish(tmp_path, night(FIRST))
    assert contents(tmp_path / "a table") == before
    for held, other in (("delta", "parquet"), ("parquet", "delta")):
        (tmp_path / held).mkdir()
        publish(tmp_path / held, night(FIRST), format=held)
        with pytest.raises(InputError, match=f'Pass format="{held}"'):
            publish(tmp_path / held, night(FIRST), format=other)


def test_every_column_comes_back_with_its_values(tmp_path):
    others = {
        "small": pa.array([1, 200, None], pa.uint8()),
        "large": pa.array([2**64 - 1] * 3, pa.uint64()),
        "price (€)": pa.array([Decimal("1.25")] * 3),
        "kind": pa.array(["=1+1", "b", None]).dictionary_encode(),
        "nothing": pa.nulls(3),
        "seconds": pa.array([datetime(2027, 1, 4, 2)] * 3, pa.timestamp("s")),
        "tags": pa.array([[1], [], None], pa.large_list(pa.uint16())),
        "about": pa.array([{"a": 1, "b": "x"}] * 3),
    }
    rows = night(FIRST)
    for name, column in others.items():
        rows = rows.append_column(name, column)
    publish(tmp_path, rows)
    for result in (
        pl.read_delta(str(tmp_path / "a table")).to_arrow(),
        pa.table(DeltaTable(tmp_path / "a table").scan().read_all()),
    ):
        assert result.select(rows.column_names).to_pylist() == rows.to_pylist()


def test_local_days_keep_their_instants_and_still_verify(tmp_path):
    starts = pd.to_datetime(["2027-03-28", "2027-03-29", "2027-03-28"]).tz_localize("Europe/Berlin")
    rows = pd.DataFrame(
        {"ds": starts, "length": ["day", "day", "2 days"], "forecast": [3.0, 4, 10]}
    )
    rows = rows.assign(lo=rows["forecast"] - 1, hi=rows["forecast"] + 1)
    spread = {"base_quantiles": "lo=0.1,hi=0.9", "keep_draws": True, "draws": 4}
    publish(tmp_path, pa.Table.from_pandas(rows), keys=(), period="length", **spread)
    result = pl.read_delta(str(tmp_path / "a table"))
    assert result["ds"].to_list() == starts.to_list()
    assert result["forecast_reconciled"].to_list() == pytest.approx([4, 5, 9])
    assert result["forecast_draws"].list.len().to_list() == [4] * 3
    assert nnmint("verify", tmp_path / "a table").exit_code == 0


@pytest.mark.parametrize(
    ("columns", "phrase"),
    [
        ({"opens": time(8)}, "'opens' holds time64"),
        ({"Item": "x"}, "in another case"),
        ({"made": pd.Timestamp("2027-01-04 00:00:00.000000001")}, "'made' as timestamp"),
    ],
)
def test_what_delta_cannot_hold_is_refused(tmp_path, columns, phrase):
    rows = night(FIRST).to_pandas().assign(**columns)
    with pytest.raises(InputError, match=phrase):
        publish(tmp_path, pa.Table.from_pandas(rows))
    assert not (tmp_path / "a table/_delta_log").exists()


# deltalake lists objects through an interface that the emulator of Google's store lacks.
@pytest.mark.thorough
@pytest.mark.parametrize("store", ["s3", pytest.param("azure", marks=pytest.mark.slow)])
def test_a_table_in_a_bucket_is_written_replaced_and_read(tmp_path, request, store):
    table = f"{request.getfixturevalue(store).root}/a table"
    for base in (THIRD, FIRST):
        pq.write_table(night(base), tmp_path / "in.parquet")
        reconcile_dataset(tmp_path / "in.parquet", table, format="delta", overwrite=True, **OLS)
    assert nnmint("verify", table).exit_code == 0
    report = reconcile_dataset(table, tmp_path / "again", value="forecast_reconciled", **OLS)
    assert report.snapshots == {"input": "Delta version 1"}
    assert pd.read_parquet(tmp_path / "again")["forecast_reconciled"].tolist() == pytest.approx(
        answers(FIRST)
    )
