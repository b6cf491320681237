"""Columns that are copied from the input's files, against the same columns encoded anew."""

from datetime import date, datetime
from decimal import Decimal

import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from nnmint_dask import reconcile_dataset
from nnmint_dask._io.parquet import passthrough, thrift
from nnmint_dask._io.parquet.passthrough import ChunkedFile, footer_size

ITEMS = 300
USUAL_THRESHOLD = passthrough._ROWS_PER_FOOTER_BYTE


@pytest.fixture(autouse=True)
def copied(monkeypatch):
    """Copy from small files too, and collect the names of the columns that were copied."""
    names, filled_with = set(), ChunkedFile.filled_with

    def noting(self, row_groups):
        for _, chunks in row_groups:
            stored = (chunk for chunk in chunks if isinstance(chunk.file, pa.OSFile))
            names.update(chunk.about[3].content[1][0].decode() for chunk in stored)
        return filled_with(self, row_groups)

    monkeypatch.setattr(passthrough, "_ROWS_PER_FOOTER_BYTE", 0)
    monkeypatch.setattr(ChunkedFile, "filled_with", noting)
    return names


def forecasts(day=4, **more):
    values = np.random.default_rng(day).normal(1, 1, ITEMS + 1)
    columns = {"item": [None, *(f"item {k}" for k in range(ITEMS))], "forecast": values}
    columns["ds"] = pa.repeat(date(2027, 1, day), ITEMS + 1)
    return pa.table(columns | {n: pa.repeat(value, ITEMS + 1) for n, value in more.items()})


def check_against_encoding(folder, monkeypatch, **options):
    reconcile_dataset(folder / "in", folder / "copied", keys="item", **options)
    monkeypatch.setattr(passthrough, "_MOST_FILES", 0)
    reconcile_dataset(folder / "in", folder / "encoded", keys="item", **options)
    files = [sorted((folder / name).rglob("*.parquet")) for name in ("copied", "encoded")]
    assert files[0]
    for ours, plain in zip(*files, strict=True):
        one, other = (
            pq.ParquetFile(path, page_checksum_verification=True) for path in (ours, plain)
        )
        assert one.schema_arrow.equals(other.schema_arrow, check_metadata=True)
        assert one.schema.equals(other.schema)
        assert one.read().to_pylist() == other.read().to_pylist()
        frames = pd.read_parquet(ours), pd.read_parquet(plain)
        pd.testing.assert_frame_equal(*frames, check_categorical=False)  # the labels' order
        assert pl.read_parquet(ours).equals(pl.read_parquet(plain))
        query = "SELECT * FROM read_parquet(?) WHERE forecast > 1 AND item > 'item 2'"
        rows = [duckdb.execute(query, [str(path)]).fetchall() for path in (ours, plain)]
        assert rows[0] == rows[1] != []


@pytest.fixture
def source(tmp_path):
    (tmp_path / "in").mkdir()
    return tmp_path / "in"


EVERY = {"item", "forecast", "ds"}
WRITERS = {
    "arrow": ({}, EVERY),
    "many row groups": ({"row_group_size": 16}, EVERY),
    "no dictionaries": ({"use_dictionary": False}, EVERY),
    "second pages": ({"data_page_version": "2.0"}, EVERY),
    "indexes": ({"write_page_index": True, "write_page_checksum": True}, EVERY),
    "no statistics": ({"write_statistics": False}, {"item"}),
    "other codecs": ({"compression": {"item": "none", "forecast": "lz4", "ds": "snappy"}}, {"ds"}),
    "other encodings": (
        {
            "use_dictionary": False,
            "column_encoding": {"item": "DELTA_BYTE_ARRAY", "forecast": "BYTE_STREAM_SPLIT"},
        },
        {"ds"},
    ),
}


@pytest.mark.thorough
@pytest.mark.parametrize(("settings", "expected"), WRITERS.values(), ids=WRITERS)
def test_only_plain_columns_are_copied(source, settings, expected, copied, monkeypatch):
    pq.write_table(forecasts(), source / "a.parquet", **settings)
    check_against_encoding(source.parent, monkeypatch)
    assert copied == expected


@pytest.mark.parametrize("writer", ["polars", "duckdb", "pandas"])
def test_other_writers(source, writer, copied, monkeypatch):
    table, path = forecasts(), str(source / "a.parquet")
    if writer == "polars":
        pl.from_arrow(table).write_parquet(path, compression="snappy")
    elif writer == "duckdb":
        duckdb.from_arrow(table).write_parquet(path)
    else:
        table.to_pandas().astype({"item": "category"}).to_parquet(path)
    check_against_encoding(source.parent, monkeypatch)
    assert "forecast" in copied


def test_columns_of_every_kind_keep_their_places(source, copied, monkeypatch):
    more = {"nested": {"a": [1], "b": "x"}, "price": Decimal("1.50"), "flag": True, "n": 7}
    table = forecasts(**more, seen=datetime(2027, 1, 1), nothing=pa.scalar(None, pa.int8()))
    pq.write_table(table.select(table.column_names[::-1]), source / "a.parquet", row_group_size=200)
    check_against_encoding(source.parent, monkeypatch, whole_units=True)
    assert copied == EVERY | {"price", "n", "seen"}


def test_columns_that_files_store_differently_are_encoded(source, copied, monkeypatch):
    """Parquet stores durations of any unit alike."""
    for day, unit, number in ((4, "s", pa.int32()), (5, "ms", pa.int64())):
        table = forecasts(day, lead=pa.scalar(3, pa.duration(unit)), n=pa.scalar(1, number))
        required = table.schema.set(1, table.field(1).with_nullable(day == 4))
        pq.write_table(table.cast(required), source / f"{day}.parquet")
    check_against_encoding(source.parent, monkeypatch)
    assert copied == {"item", "ds"}


def test_each_partition_of_a_part_gets_its_own_files_columns(source, copied, monkeypatch):
    for day in (4, 5, 6):
        (leaf := source / f"ds=2027-01-0{day}").mkdir()
        table = forecasts(day).drop_columns("ds")
        pq.write_table(table[:100], leaf / "a.parquet")
        pq.write_table(table[100:], leaf / "b.parquet")
    check_against_encoding(source.parent, monkeypatch)
    assert copied == {"item", "forecast"}


@pytest.mark.parametrize(("row_group_size", "expected"), [(50_000, EVERY), (1_000, set())])
def test_it_takes_large_row_groups_to_pay(source, row_group_size, expected, copied, monkeypatch):
    monkeypatch.setattr(passthrough, "_ROWS_PER_FOOTER_BYTE", USUAL_THRESHOLD)
    monkeypatch.setitem(globals(), "ITEMS", 40_000)
    pq.write_table(forecasts(), source / "a.parquet", row_group_size=row_group_size)
    reconcile_dataset(source, source.parent / "out", keys="item")
    assert copied == expected


def test_picked_rows_are_encoded(source, copied, monkeypatch):
    pq.write_table(pa.concat_tables([forecasts(4), forecasts(5)]), source / "a.parquet")
    check_against_encoding(source.parent, monkeypatch, where="ds = 2027-01-05")
    assert not copied


def test_a_file_that_changes_after_it_was_read_is_not_copied(source, monkeypatch):
    pq.write_table(forecasts(), source / "a.parquet")
    row_groups = passthrough._row_groups

    def after_a_change(*arguments):
        pq.write_table(forecasts(5, more=1), source / "a.parquet")
        return row_groups(*arguments)

    monkeypatch.setattr(passthrough, "_row_groups", after_a_change)
    monkeypatch.setattr("nnmint_dask._io.files.source.FileSource.has_changed", lambda _: False)
    reconcile_dataset(source, source.parent / "out", keys="item")
    assert pq.read_table(source.parent / "out")["forecast"] == forecasts()["forecast"]


def test_a_footer_is_written_as_it_was_read(tmp_path):
    pq.write_table(forecasts(n=-(2**63)), tmp_path / "a.parquet", row_group_size=16)
    with pa.OSFile(str(tmp_path / "a.parquet")) as file:
        footer = file.read()[-8 - footer_size(file) : -8]
    assert thrift.encode(thrift.decode(footer)) == footer
    with pytest.raises(ValueError, match="no end"):
        thrift.decode(footer[:-1])


def test_distant_fields_and_negative_numbers():
    encoded = bytes([0x16, 0x01, 0x06, 0xC8, 0x01, 0x80, 0x01, 0x00])
    struct = {1: (thrift.I64, -1), 100: (thrift.I64, 64)}
    assert thrift.decode(encoded) == struct
    assert thrift.encode(thrift.decode(encoded)) == encoded
