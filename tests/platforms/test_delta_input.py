"""Delta tables as input."""

import json
import struct
import sys
import zlib
from datetime import UTC, datetime

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from deltalake import DeltaTable, WriterProperties, write_deltalake
from pyroaring import BitMap64

from nnmint_dask import InputError, NnmintError, reconcile_dataset
from tests.platforms.support import (
    FIRST,
    FLAGS,
    MONDAY,
    NESTED,
    OLS,
    SECOND,
    THIRD,
    answers,
    assert_as_its_export,
    commit,
    logged,
    night,
    reconciled,
)
from tests.seams import set_limits, step_in
from tests.support import nnmint

BY = ["country", "ds", "item"]


def exported(path):
    rows = pa.table(DeltaTable(path).scan().read_all())
    return rows.cast(pa.schema(DeltaTable(path).schema().to_arrow()))


@pytest.mark.thorough
@pytest.mark.parametrize("mapping", ["none", "name", "id"])
@pytest.mark.parametrize("partitions", [None, ["country"], ["ds", "item"]], ids=str)
def test_a_table_that_keeps_changing_reads_as_its_export(tmp_path, partitions, mapping):
    path, countries = tmp_path / "a table", ["007", "7", "a/b é%20"]

    def check():
        assert_as_its_export(path, exported(path), tmp_path, BY, group="country")

    configuration = {"delta.columnMapping.mode": mapping}
    write_deltalake(
        path, night(THIRD, country="gone"), partition_by=partitions, configuration=configuration
    )
    write_deltalake(
        path, pa.concat_tables(night(FIRST, country=c) for c in countries), mode="overwrite"
    )
    write_deltalake(path, night(SECOND, 1, country="007"), mode="append")
    check()
    DeltaTable(path).update(
        new_values={"forecast": 20.0}, predicate="item = 'A' and country = '007'"
    )
    DeltaTable(path).delete("country = '7'")
    check()
    DeltaTable(path).create_checkpoint()
    if mapping == "none":
        write_deltalake(
            path, night(THIRD, 2, country="007", note="new"), mode="append", schema_mode="merge"
        )
        DeltaTable(path).optimize.compact()
    check()


@pytest.mark.parametrize("mapping", ["name", "id"])
def test_structs_are_read_under_column_mapping(tmp_path, mapping):
    rows = pa.table(night(FIRST).to_pydict() | NESTED)
    write_deltalake(tmp_path / "table", rows, configuration={"delta.columnMapping.mode": mapping})
    assert reconciled(tmp_path / "table", tmp_path / "out") == answers(FIRST)
    assert pq.read_table(tmp_path / "out").select(rows.column_names).to_pylist() == rows.to_pylist()


def test_a_renamed_column_is_found_under_its_old_name(tmp_path):
    path = tmp_path / "table"
    old = night(FIRST).rename_columns(["sku", "ds", "forecast"])
    write_deltalake(path, old, configuration={"delta.columnMapping.mode": "name"})
    about = logged(path, "metaData")
    commit(
        path,
        {"metaData": about | {"schemaString": about["schemaString"].replace('"sku"', '"item"')}},
    )
    assert reconciled(path, tmp_path / "out") == answers(FIRST)


def test_rows_that_a_deletion_vector_marks_are_left_out(tmp_path, monkeypatch):
    set_limits(monkeypatch, fragment_rows=1)
    path, rows = (
        tmp_path / "a table",
        pa.concat_tables([night(FIRST), night(THIRD), night(SECOND, 1)]),
    )
    write_deltalake(
        path,
        rows.combine_chunks(),
        configuration={"delta.enableDeletionVectors": "true"},
        writer_properties=WriterProperties(max_row_group_size=2),
    )
    vector = struct.pack("<i", 1681511377) + BitMap64([3, 4, 5]).serialize()
    stored = (
        b"\x01" + struct.pack(">i", len(vector)) + vector + struct.pack(">I", zlib.crc32(vector))
    )
    (path / "vector.bin").write_bytes(stored)
    described = {"storageType": "p", "pathOrInlineDv": (path / "vector.bin").as_uri(), "offset": 1}
    described |= {"sizeInBytes": len(vector), "cardinality": 3}
    added = logged(path, "add")
    removed = {"path": added["path"], "dataChange": True, "deletionTimestamp": 1}
    commit(path, {"remove": removed}, {"add": added | {"deletionVector": described}})
    assert sorted(exported(path)["forecast"].to_pylist()) == sorted(FIRST + SECOND)
    assert reconciled(path, tmp_path / "out") == answers(FIRST, SECOND)


def test_an_unknown_feature_is_refused_by_name(tmp_path):
    write_deltalake(tmp_path / "table", night(FIRST))
    features = {"readerFeatures": ["hologramColumns"], "writerFeatures": ["hologramColumns"]}
    commit(
        tmp_path / "table", {"protocol": {"minReaderVersion": 3, "minWriterVersion": 7} | features}
    )
    with pytest.raises(NnmintError, match="hologramColumns"):
        reconcile_dataset(tmp_path / "table", tmp_path / "out", **OLS)


def test_the_version_is_pinned_and_recorded(tmp_path, monkeypatch):
    path = tmp_path / "table"
    for base in (THIRD, FIRST):
        write_deltalake(path, night(base), mode="overwrite")

    def overwritten_meanwhile(execute, *arguments):
        write_deltalake(path, night(SECOND), mode="overwrite")
        return execute(*arguments)

    with monkeypatch.context() as patch:
        step_in(patch, "solve_parts", overwritten_meanwhile)
        assert reconciled(path, tmp_path / "out") == answers(FIRST)
    manifest = json.loads((tmp_path / "out/_manifest.json").read_text())
    assert manifest["summary"]["snapshots"] == {"input": "Delta version 1"}
    with pytest.raises(InputError, match="the input has changed"):
        reconcile_dataset(path, tmp_path / "out", **OLS)


@pytest.mark.parametrize("mapping", ["none", "name"])
@pytest.mark.parametrize("partitions", [None, ["run_date"]], ids=str)
def test_where_skips_the_files_of_other_nights(tmp_path, partitions, mapping):
    path, where = tmp_path / "table", "run_date = 2027-01-04"
    configuration = {"delta.columnMapping.mode": mapping}
    write_deltalake(
        path,
        night(THIRD, run_date=MONDAY.replace(day=3)),
        partition_by=partitions,
        configuration=configuration,
    )
    next(path.rglob("*.parquet")).unlink()
    write_deltalake(path, night(FIRST, run_date=MONDAY), mode="append")
    assert reconciled(path, tmp_path / "out", where=where) == answers(FIRST)
    write_deltalake(path, night(SECOND, run_date=MONDAY.replace(day=5)), mode="append")
    assert reconcile_dataset(path, tmp_path / "out", where=where, **OLS).status == "unchanged"
    with pytest.raises(InputError, match=r"No row of .* has run_date = 2027-02-01"):
        reconcile_dataset(path, tmp_path / "other", where="run_date = 2027-02-01", **OLS)


def test_where_allows_for_statistics_that_are_cut_to_milliseconds(tmp_path):
    write_deltalake(tmp_path / "table", night(FIRST, made=datetime(2027, 1, 4, 2, 0, 0, 999, UTC)))
    where = "made = '2027-01-04 02:00:00.000999'"
    assert reconciled(tmp_path / "table", tmp_path / "out", where=where) == answers(FIRST)


def test_residuals_actuals_and_a_hierarchy_may_be_tables(tmp_path):
    ids = {"unique_id": ["T", "A", "B"]}
    tables = {
        "in": pa.table(ids | {"ds": [9] * 3, "forecast": [10.0, 3, 4]}),
        "links": pa.table({"parent": ["T", "T"], "child": ["A", "B"]}),
        "errors": pa.concat_tables(
            pa.table(ids | {"ds": [k] * 3, "residual": [k, k, k]}) for k in (-1, 1)
        ),
        "seen": pa.table({"unique_id": ["A", "B"], "ds": [9, 9], "y": [4, 5]}),
    }
    for name, rows in tables.items():
        write_deltalake(tmp_path / name, rows)
    more = {"hierarchy": tmp_path / "links", "residuals": tmp_path / "errors", "weights": "wls_var"}
    report = reconcile_dataset(tmp_path / "in", tmp_path / "out", **more)
    assert set(report.snapshots) == {"input", "hierarchy", "residuals"}
    scored = nnmint("evaluate", tmp_path / "out", "--actuals", tmp_path / "seen", "--json")
    levels = json.loads(scored.stdout)["values"]["forecast"]["by_level"]
    assert [own["mae"]["reconciled"] for own in levels.values()] == pytest.approx([0, 0], abs=1e-9)


def test_inspect_prints_the_command_for_a_table(tmp_path):
    write_deltalake(
        tmp_path / "t", pa.concat_tables(night(b, run=k) for k, b in enumerate([FIRST, SECOND]))
    )
    shown = nnmint("inspect", tmp_path / "t", "--where", "run = 1").stdout
    assert "3 rows" in shown
    assert "--keys item --where 'run = 1'" in shown


def test_an_empty_table_a_lost_file_and_a_damaged_log(tmp_path):
    path = tmp_path / "table"
    write_deltalake(path, night(FIRST))
    next(path.glob("*.parquet")).unlink()
    assert "it does not exist" in nnmint("reconcile", path, tmp_path / "out", *FLAGS).stderr
    DeltaTable(path).delete()
    assert "has no rows" in nnmint("reconcile", path, tmp_path / "out", *FLAGS).stderr
    (path / f"_delta_log/{1:020}.json").write_text("{ not JSON")
    refused = nnmint("reconcile", path, tmp_path / "out", *FLAGS)
    assert refused.stderr.startswith(f"error: Cannot read the Delta table {path}: ")


def test_a_missing_library_names_its_extra(tmp_path, monkeypatch):
    write_deltalake(tmp_path / "table", night(FIRST))
    monkeypatch.setitem(sys.modules, "deltalake", None)
    for source, options in (("table", {}), ("absent", {"format": "delta"})):
        with pytest.raises(InputError, match=r"nnmint-dask\[delta\]"):
            reconcile_dataset(tmp_path / source, tmp_path / "out", **OLS | options)
