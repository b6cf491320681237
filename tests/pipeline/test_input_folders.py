"""Which files of a folder are read, which are named as left out, and which folders are refused."""

import gzip
import json
import re
import sqlite3
from contextlib import closing

import dask.dataframe as dd
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from nnmint_dask import InputError, reconcile_dataset
from tests.support import nnmint, read_sorted, triple

OLS = {"keys": "item", "weights": "ols"}


def put(path, content=None):
    """Write bytes or a table, by default (10, 3, 4), whose answer is (9, 4, 5)."""
    path.parent.mkdir(parents=True, exist_ok=True)
    if isinstance(content, bytes):
        path.write_bytes(content)
    else:
        (triple([10, 3, 4]) if content is None else content).to_parquet(path)


def reported(folder, *flags):
    arguments = (folder / "in", folder / "out", "--keys", "item", "--weights", "ols", "--json")
    result = nnmint("reconcile", *arguments, *flags)
    assert result.exit_code == 0, result.output
    return json.loads(result.stdout)


def answers(folder, *by):
    return read_sorted(folder / "out", [*by, "item"])["forecast_reconciled"]


@pytest.mark.parametrize(
    "given", ["lake/t/data/*", "lake", "lake/t/data", "lake/t/data/country=DE"]
)
@pytest.mark.parametrize(
    ("kind", "log"),
    [
        ("Delta Lake", "_delta_log/00000000000000000001.json"),
        ("Iceberg", "metadata/00001-9d2f.metadata.json"),
        ("Hudi", ".hoodie/hoodie.properties"),
    ],
)
def test_a_tables_files_are_never_read_without_its_log(tmp_path, kind, log, given):
    put(tmp_path / "lake/t/data/country=DE/dropped.parquet")
    put(tmp_path / "lake/t" / log, b"{}")
    with pytest.raises(InputError, match=f"{kind} table") as raised:
        reconcile_dataset(tmp_path / given, tmp_path / "out", **OLS)
    assert str(tmp_path / "lake/t") in str(raised.value)
    assert not (tmp_path / "out").exists()


def test_a_table_next_to_the_input_does_not_matter(tmp_path):
    put(tmp_path / "in/p.parquet")
    put(tmp_path / "in2/_delta_log/00000000000000000000.json", b"{}")
    put(tmp_path / "metadata/owners.json", b"{}")
    assert reported(tmp_path)["rows"] == 3


@pytest.mark.parametrize("name", ["p.parquet.gzip", "p.parquet.snappy", "p.PQT", "p.parquet.zst"])
def test_parquet_named_after_its_compression_is_read(tmp_path, name):
    put(tmp_path / "in/country=DE/p.parquet")
    put(tmp_path / "in/country=FR" / name)
    assert reported(tmp_path, "--group", "country")["groups"] == 2
    assert_allclose(answers(tmp_path, "country"), [9, 4, 5] * 2)


@pytest.mark.parametrize(
    "name",
    ["_part.parquet", ".part.csv", "_old/000000_0", "p.orc", "p.xlsx", "p.json", "p.txt"],
)
def test_a_file_left_out_that_may_hold_data_is_a_warning(tmp_path, name):
    put(tmp_path / "in/country=DE/p.parquet")
    put(left_out := tmp_path / "in/country=FR" / name, b"item,ds,forecast\nA,2027-01-04,3\n")
    with pytest.raises(InputError, match=re.escape(str(left_out))):
        reconcile_dataset(tmp_path / "in", tmp_path / "out", strict=True, **OLS)
    (warning,) = reported(tmp_path)["warnings"]
    assert (warning["code"], warning["count"]) == ("files-left-out", 1)
    assert warning["example"] == str(left_out)


def test_markers_checksums_and_notes_are_passed_over(tmp_path):
    put(tmp_path / "in/country=DE/p.parquet")
    for name in ("country=DE_$folder$", "_SUCCESS", "done.flag"):
        put(tmp_path / "in" / name, b"")
    for name in (
        *("_metadata", "_common_metadata", "_committed_42", "_manifest.json", ".DS_Store"),
        *("country=DE/.p.parquet.crc", "country=DE/._p.parquet", "p.parquet.sha256"),
        *("README", "README.md", "how we made it.txt", ".git/objects/ab/cdef"),
    ):
        put(tmp_path / "in" / name, b"Made on Monday, by the nightly job.\nAsk planning.\n")
    assert reported(tmp_path)["warnings"] == []
    assert_allclose(answers(tmp_path), [9, 4, 5])


def test_dasks_csv_parts_are_read(tmp_path):
    frame = dd.from_pandas(triple([10, 3, 4]), npartitions=2)
    written = frame.to_csv(str(tmp_path / "in"), compute_kwargs={"scheduler": "sync"})
    assert written[0].endswith("0.part")
    reported(tmp_path)
    assert_allclose(answers(tmp_path), [9, 4, 5])


def to_sqlite(frame, path):
    with closing(sqlite3.connect(path)) as database:
        frame.astype(str).to_sql("forecasts", database)


@pytest.mark.parametrize(
    ("name", "write", "kind"),
    [
        ("f.feather", pd.DataFrame.to_feather, "Feather"),
        ("f.orc", pd.DataFrame.to_orc, "ORC"),
        ("f.csv", pd.DataFrame.to_orc, "ORC"),
        ("f.pkl", pd.DataFrame.to_pickle, "pickle"),
        ("f.db", to_sqlite, "SQLite"),
        ("f.jsonl", lambda f, p: f.astype(str).to_json(p, orient="records", lines=True), "JSON"),
        ("f.csv.xz", pd.DataFrame.to_csv, "xz"),
        ("f.parquet.gz", lambda f, p: p.write_bytes(gzip.compress(f.to_parquet())), "gzip"),
        ("f.dat", pd.DataFrame.to_csv, "looks like CSV"),
    ],
)
def test_a_format_that_is_not_read_is_named(tmp_path, name, write, kind):
    write(triple([10, 3, 4]), tmp_path / name)
    with pytest.raises(InputError, match=rf"(?s){kind}.*are Parquet, .* and CSV") as raised:
        reconcile_dataset(tmp_path / name, tmp_path / "out", **OLS)
    assert "damaged" not in str(raised.value)


def test_a_folder_of_another_format_lists_the_formats(tmp_path):
    put(tmp_path / "in/p.avro", b"Obj\x01")
    with pytest.raises(InputError, match=r"(?s)p\.avro.*are Parquet, .* and CSV"):
        reconcile_dataset(tmp_path / "in", tmp_path / "out", **OLS)


@pytest.mark.parametrize("within", ["", "p.parquet", "p.csv"])
def test_the_input_may_be_one_partition(tmp_path, within):
    folder, frame = tmp_path / "in/run=7/g=DE/ds=2027-01-04", triple([10, 3, 4]).drop(columns="ds")
    put(folder / (within or "p.parquet"), frame)
    if within == "p.csv":
        frame.to_csv(folder / within, index=False)
    reconcile_dataset(folder / within, tmp_path / "out", group="g", **OLS)
    found = read_sorted(tmp_path / "out", ["g", "ds", "item"])
    assert set(found) == {"g", "ds", "item", "forecast", "forecast_reconciled"}
    assert (set(found["g"]), set(found["ds"])) == ({"DE"}, {"2027-01-04"})
    assert_allclose(found["forecast_reconciled"], [9, 4, 5])


def test_a_partition_in_the_path_yields_to_the_files(tmp_path):
    put(tmp_path / "run=7/ds=2026-12-31/p.parquet")
    reconcile_dataset(tmp_path / "run=7/ds=2026-12-31", tmp_path / "out", **OLS)
    found = pd.read_parquet(tmp_path / "out")
    assert found.drop(columns="forecast_reconciled").equals(
        pd.read_parquet(tmp_path / "run=7/ds=2026-12-31/p.parquet")
    )
    # The path is no part of a file's identity.
    (tmp_path / "run=7/ds=2026-12-31").rename(tmp_path / "in")
    assert reported(tmp_path)["status"] == "unchanged"


def test_duckdbs_null_folder_is_a_total_given_the_label(tmp_path):
    frame = triple([10, 3, 4])
    for item, rows in frame.fillna({"item": "NULL"}).groupby("item"):
        put(tmp_path / f"in/item={item}/data_0.parquet", rows.drop(columns="item"))
    reported(tmp_path, "--total-label", "NULL")
    found = pd.read_parquet(tmp_path / "out").set_index("item")["forecast_reconciled"]
    assert found.to_dict() == pytest.approx({"NULL": 9, "A": 4, "B": 5})
    assert nnmint("verify", tmp_path / "out").exit_code == 0


@pytest.mark.parametrize("name", ["result.csv", "result.csv.gz"])
def test_an_export_that_is_not_the_result_is_kept_with_a_warning(tmp_path, name):
    put(tmp_path / "in/p.parquet")
    export = tmp_path / name
    reported(tmp_path, "--export", export)
    assert reported(tmp_path, "--export", export, "--strict")["warnings"] == []
    for other in (export.read_bytes()[:-3], export.read_bytes() * 2, b"last week's"):
        export.write_bytes(other)
        assert [w["code"] for w in reported(tmp_path, "--export", export)["warnings"]] == [
            "export-kept"
        ]
        assert export.read_bytes() == other


def test_another_partition_with_identical_files_is_other_input(tmp_path):
    put(tmp_path / "ds=2027-01-04/p.parquet", triple([10, 3, 4]).drop(columns="ds"))
    reconcile_dataset(tmp_path / "ds=2027-01-04", tmp_path / "out", **OLS)
    moved = (tmp_path / "ds=2027-01-04").rename(tmp_path / "ds=2027-01-05")
    with pytest.raises(InputError, match="overwrite=True"):
        reconcile_dataset(moved, tmp_path / "out", **OLS)
