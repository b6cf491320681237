"""Iceberg tables as input."""

import json
import os
import shutil
import sys
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from pyiceberg.manifest import DataFile, DataFileContent, FileFormat
from pyiceberg.transforms import IdentityTransform
from pyiceberg.typedef import Record
from pyiceberg.types import DoubleType, StringType

from nnmint_dask import InputError, NnmintWarning, reconcile_dataset
from tests.faults.buckets import upload
from tests.platforms.support import (
    FIRST,
    MONDAY,
    NESTED,
    OLS,
    SECOND,
    THIRD,
    answers,
    assert_as_its_export,
    iceberg_table,
    night,
    reconciled,
)

pytestmark = pytest.mark.filterwarnings(
    "ignore:Delete operation did not match", "error::nnmint_dask.NnmintWarning"
)


def add_deletes(table, path, content):
    """Commit a file of deletes, as engines that merge on read do."""
    file = DataFile.from_args(
        content=content,
        file_path=f"file://{path}",
        file_format=FileFormat.PARQUET,
        partition=Record(),
        record_count=pq.read_metadata(path).num_rows,
        file_size_in_bytes=path.stat().st_size,
        equality_ids=[1] if content == DataFileContent.EQUALITY_DELETES else None,
    )
    file.spec_id = 0
    with table.transaction() as change, change.update_snapshot().fast_append() as append:
        append.append_data_file(file)


@pytest.mark.thorough
@pytest.mark.parametrize("partitions", [[], ["country"], ["ds", "item"]], ids=str)
def test_a_table_that_keeps_changing_reads_as_its_export(tmp_path, partitions):
    path, countries = tmp_path / "table", ["007", "7", "a/b é%20"]
    table = iceberg_table(path, night(FIRST, country="").schema)

    def check():
        by = ["country", "ds", "item"]
        assert_as_its_export(path, table.scan().to_arrow(), tmp_path, by, group="country")

    table.append(night(THIRD, country="gone"))
    with table.update_spec() as spec:
        for name in partitions:
            spec.add_field(name, IdentityTransform())
    table.overwrite(pa.concat_tables(night(FIRST, country=country) for country in countries))
    table.append(night(SECOND, 1, country="007"))
    check()
    updated = night(FIRST, country="007")[1:2].set_column(3, "forecast", pa.array([20.0]))
    table.upsert(updated, join_cols=["country", "ds", "item"])
    table.delete("country = '7'")
    check()
    table.manage_snapshots().rollback_to_snapshot(table.snapshots()[0].snapshot_id).commit()
    check()


def test_columns_are_known_by_their_ids(tmp_path):
    """Two swap their names, one is widened, and one is dropped and made again."""
    old = night(FIRST, note="old").rename_columns(["note", "ds", "item", "forecast"])
    old = old.append_column("extra", pa.array(["stale"] * 3)).set_column(
        3, "forecast", old["forecast"].cast("float32")
    )
    table = iceberg_table(tmp_path / "table", old.schema)
    table.append(old)
    for one, other in (("note", "spare"), ("item", "note"), ("spare", "item")):
        table.update_schema().rename_column(one, other).commit()
    table.update_schema().update_column("forecast", DoubleType()).delete_column("extra").commit()
    table.update_schema().add_column("extra", StringType()).commit()
    table.append(night(SECOND, 1, note="new", extra="fresh"))
    assert reconciled(tmp_path / "table", tmp_path / "out") == answers(FIRST, SECOND)
    assert_as_its_export(tmp_path / "table", table.scan().to_arrow(), tmp_path, ["ds", "item"])


def test_files_that_were_added_as_they_are_go_by_the_name_mapping(tmp_path):
    old = night(FIRST).rename_columns(["sku", "ds", "forecast"])
    pq.write_table(old, tmp_path / "added.parquet")
    table = iceberg_table(tmp_path / "table", old.schema)
    table.add_files([str(tmp_path / "added.parquet")])
    table.update_schema().rename_column("sku", "item").commit()
    assert reconciled(tmp_path / "table", tmp_path / "out") == answers(FIRST)


def test_position_deletes_are_honoured(tmp_path):
    table = iceberg_table(tmp_path / "table", night(FIRST).schema)
    table.append(pa.concat_tables([night(FIRST), night(THIRD), night(SECOND, 1)]))
    [task] = table.scan().plan_files()
    pq.write_table(
        pa.table({"file_path": [task.file.file_path] * 3, "pos": [3, 4, 5]}), tmp_path / "d.parquet"
    )
    add_deletes(table, tmp_path / "d.parquet", DataFileContent.POSITION_DELETES)
    assert len(table.scan().to_arrow()) == 6
    assert reconciled(tmp_path / "table", tmp_path / "out") == answers(FIRST, SECOND)


def test_the_fields_of_structs_are_known_by_their_ids(tmp_path):
    rows = pa.table(night(FIRST).to_pydict() | NESTED)
    table = iceberg_table(tmp_path / "table", rows.schema)
    table.append(rows)
    rows = table.scan().to_arrow()  # pyiceberg writes a null list as an empty one
    assert reconciled(tmp_path / "table", tmp_path / "out") == answers(FIRST)
    assert pq.read_table(tmp_path / "out").select(rows.column_names).to_pylist() == rows.to_pylist()
    table.update_schema().rename_column(("about", "my field"), "note").commit()
    reconcile_dataset(tmp_path / "table", tmp_path / "renamed", **OLS)
    assert pq.read_table(tmp_path / "renamed")["about"][0]["note"].as_py() == "x"


def test_equality_deletes_and_replaced_inner_fields_are_refused_by_name(tmp_path):
    rows = night(FIRST, about={"size": 1, "colour": "red"})
    table = iceberg_table(tmp_path / "table", rows.schema)
    table.append(rows)
    table.update_schema().delete_column("about.colour").commit()
    table.update_schema().add_column(("about", "colour"), StringType()).commit()
    with pytest.raises(InputError, match="dropped or moved fields within 'about'"):
        reconcile_dataset(tmp_path / "table", tmp_path / "out", **OLS)
    pq.write_table(pa.table({"item": ["A"]}), tmp_path / "d.parquet")
    add_deletes(table, tmp_path / "d.parquet", DataFileContent.EQUALITY_DELETES)
    with pytest.raises(InputError, match="equality deletes"):
        reconcile_dataset(tmp_path / "table", tmp_path / "out", **OLS)


def test_a_metadata_file_pins_its_snapshot_which_is_recorded(tmp_path):
    table = iceberg_table(tmp_path / "table", night(FIRST).schema)
    table.append(night(FIRST))
    pinned, snapshot = table.metadata_location, table.current_snapshot().snapshot_id
    table.overwrite(night(SECOND))
    assert reconciled(pinned, tmp_path / "old") == answers(FIRST)
    manifest = json.loads((tmp_path / "old/_manifest.json").read_text())
    assert f"Iceberg snapshot {snapshot} " in manifest["summary"]["snapshots"]["input"]

    # A commit that lost a race leaves a file with the same number as the winner's.
    current = Path(table.metadata_location.removeprefix("file://"))
    shutil.copy(
        pinned.removeprefix("file://"), current.with_name(f"{current.name[:6]}lost.metadata.json")
    )
    with pytest.raises(InputError, match="does not show what is current"):
        reconcile_dataset(tmp_path / "table", tmp_path / "out", **OLS)
    current.with_name("version-hint.text").write_text(current.name)
    assert reconciled(tmp_path / "table", tmp_path / "out") == answers(SECOND)


@pytest.mark.parametrize("commits", [1, 5])
def test_a_table_that_is_made_again_is_not_taken_for_the_dropped_one(tmp_path, commits):
    path, schema = tmp_path / "table", night(FIRST).schema
    tidy = {
        "write.metadata.delete-after-commit.enabled": "true",
        "write.metadata.previous-versions-max": "1",
    }
    table = iceberg_table(path, schema, **tidy)
    for day in range(3):
        table.append(night(THIRD, day))
    table.catalog.drop_table("shop.forecasts")
    table = table.catalog.create_table("shop.forecasts", schema, f"file://{path}", properties=tidy)
    for day in range(commits):
        table.append(night(FIRST, day))
    with pytest.raises(InputError, match="different table-uuids"):
        reconcile_dataset(path, tmp_path / "out", **OLS)
    assert reconciled(table.metadata_location, tmp_path / "out") == answers(FIRST) * commits


@pytest.mark.parametrize("when", ["first", "later", "later, noted"])
def test_metadata_that_is_kept_elsewhere_is_asked_for(tmp_path, when):
    path, elsewhere = tmp_path / "table", {"write.metadata.path": f"file://{tmp_path}/elsewhere"}
    table = iceberg_table(path, night(FIRST).schema, **elsewhere if when == "first" else {})
    table.append(night(THIRD))
    last = Path(table.metadata_location.removeprefix("file://"))
    if when == "later":
        for file in path.rglob("*"):
            os.utime(file, (0, 0))
    table.transaction().set_properties(elsewhere).commit_transaction()
    if when == "later, noted":
        shutil.copy(table.metadata_location.removeprefix("file://"), last)
    table.overwrite(night(FIRST, 1))
    with pytest.warns(NnmintWarning, match="Name the .metadata.json file"):
        reconcile_dataset(path, tmp_path / "doubtful", **OLS)
    assert reconciled(table.metadata_location, tmp_path / "out") == answers(FIRST)


@pytest.mark.parametrize("start", ["12345678", "abcdef12"])
def test_a_commit_that_was_never_given_its_number_is_passed_over(tmp_path, start):
    table = iceberg_table(tmp_path / "table", night(FIRST).schema)
    folder, written = tmp_path / "table/metadata", []
    for base in (FIRST, SECOND):
        table.overwrite(night(base))
        written.append(Path(table.metadata_location.removeprefix("file://")).read_text())
    for file in list(folder.glob("*.metadata.json")):
        file.unlink()
    (folder / "v1.metadata.json").write_text(written[0])
    (folder / f"{start}-0000-4000-8000-000000000000.metadata.json").write_text(written[1])
    with pytest.raises(InputError, match="not numbered"):
        reconcile_dataset(tmp_path / "table", tmp_path / "out", **OLS)
    (folder / "version-hint.text").write_text("1")
    assert reconciled(tmp_path / "table", tmp_path / "out") == answers(FIRST)


@pytest.mark.parametrize("transform", [None, IdentityTransform()], ids=str)
def test_where_skips_the_files_of_other_nights(tmp_path, transform):
    table = iceberg_table(tmp_path / "table", night(FIRST, run_date=MONDAY).schema)
    table.append(night(THIRD, run_date=MONDAY.replace(day=3)))
    next((tmp_path / "table/data").rglob("*.parquet")).unlink()
    if transform:
        table.update_spec().add_field("run_date", transform).commit()
    table.append(
        pa.concat_tables(
            [night(FIRST, run_date=MONDAY), night(SECOND, run_date=MONDAY.replace(day=5))]
        )
    )
    assert reconciled(
        tmp_path / "table", tmp_path / "out", where="run_date = 2027-01-04"
    ) == answers(FIRST)


def test_a_table_that_was_copied_to_a_bucket_is_read_there(tmp_path, cloud):
    table = iceberg_table(tmp_path / "table", night(FIRST).schema)
    table.append(night(FIRST))
    copy = upload(cloud, tmp_path / "table", "table")
    shutil.rmtree(tmp_path / "table")
    assert reconciled(copy, tmp_path / "out") == answers(FIRST)


def test_a_table_cannot_name_a_class_to_load(tmp_path):
    table = iceberg_table(tmp_path / "table", night(FIRST).schema)
    table.append(night(FIRST))
    current = Path(table.metadata_location.removeprefix("file://"))
    current.write_text(
        json.dumps(json.loads(current.read_text()) | {"properties": {"py-io-impl": "sys.exit"}})
    )
    assert reconciled(tmp_path / "table", tmp_path / "out") == answers(FIRST)


def test_an_empty_table_damage_and_a_missing_library(tmp_path, monkeypatch):
    table = iceberg_table(tmp_path / "table", night(FIRST).schema)
    with pytest.raises(InputError, match="has no rows"):
        reconcile_dataset(tmp_path / "table", tmp_path / "out", **OLS)
    Path(table.metadata_location.removeprefix("file://")).write_text("{}")
    with pytest.raises(InputError, match="Cannot read the Iceberg table"):
        reconcile_dataset(tmp_path / "table", tmp_path / "out", **OLS)
    monkeypatch.delitem(sys.modules, "nnmint_dask._io.lakehouse.iceberg")
    monkeypatch.setitem(sys.modules, "pyiceberg.catalog.noop", None)
    with pytest.raises(InputError, match=r"nnmint-dask\[iceberg\]"):
        reconcile_dataset(tmp_path / "table", tmp_path / "out", **OLS)
