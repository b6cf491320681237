"""Columns as other programs store them are read as meant, and come back as they were."""

import json
import subprocess
import sys
from datetime import UTC, date, datetime

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from numpy.testing import assert_allclose

from nnmint_dask import InputError, reconcile, reconcile_dataset
from nnmint_dask._io.files.listing import list_files
from nnmint_dask._io.parquet.dataset import open_dataset
from tests.support import nnmint, triple

OLS = {"keys": "item", "weights": "ols"}


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "in").mkdir()
    return tmp_path / "in"


def result_of(folder, **options):
    reconcile_dataset(folder, folder.parent / "out", **OLS | options)
    return pq.read_table(folder.parent / "out")


def at(times):
    """(10, 3, 4) at each time, whose answer is (9, 4, 5)."""
    return pd.concat([triple([10, 3, 4])] * len(times), ignore_index=True).assign(
        ds=pd.Series(times).repeat(3).array
    )


def assert_solved(table, rows):
    assert len(table) == rows
    expected = [{10: 9, 3: 4, 4: 5}[base] for base in table["forecast"].to_pylist()]
    assert_allclose(table["forecast_reconciled"], expected)


def test_a_flipped_bit_under_a_page_checksum_is_an_error(folder):
    plain = {"compression": None, "use_dictionary": False, "write_statistics": False}
    content = bytearray(triple([10, 3, 4]).to_parquet(write_page_checksum=True, **plain))
    content[content.index(np.float64([10, 3, 4]).tobytes()) + 6] ^= 1
    (folder / "p.parquet").write_bytes(content)
    with pytest.raises(InputError, match=r"p\.parquet is truncated, damaged.*checksum"):
        result_of(folder)
    assert not (folder.parent / "out" / "_SUCCESS").exists()


@pytest.mark.parametrize("encoding", ["DELTA_BYTE_ARRAY", "DELTA_LENGTH_BYTE_ARRAY"])
def test_delta_encoded_text(folder, encoding):
    at(range(500)).to_parquet(
        folder / "a.parquet", use_dictionary=False, column_encoding={"item": encoding}
    )
    at(range(500, 1000)).to_parquet(folder / "b.parquet")
    assert_solved(result_of(folder), 3000)


@pytest.mark.parametrize(
    ("zone", "store_schema", "expected"),
    [("Europe/Berlin", False, "UTC"), ("Europe/Berlin", True, "Europe/Berlin"), (None, True, None)],
    ids=["Spark", "Arrow", "Arrow without a zone"],
)
def test_int96_times_are_instants(folder, zone, store_schema, expected):
    table = pa.Table.from_pandas(at([pd.Timestamp("2027-01-04", tz=zone)]))
    pq.write_table(
        table, folder / "p", use_deprecated_int96_timestamps=True, store_schema=store_schema
    )
    found = result_of(folder)["ds"]
    assert found.type == pa.timestamp("us", expected)
    moment = datetime(2027, 1, 3, 23, tzinfo=UTC) if zone else datetime(2027, 1, 4)
    assert found.to_pylist() == [moment] * 3


@pytest.mark.parametrize("frequency", ["M", "2M", "Q", "Q-MAR", "Y", "Y-JUN", "W-WED", "D", "h"])
def test_periods_are_exported_as_text_and_stay_periods(folder, frequency):
    periods = pd.period_range("2027-01-01", periods=14, freq=frequency)
    frame = at(periods).assign(launched=lambda f: f["ds"].where(f["item"] == "A"))
    frame.to_parquet(folder / "p.parquet")
    assert_solved(result_of(folder, export=folder.parent / "r.csv"), 42)
    assert pd.read_parquet(folder.parent / "out")[list(frame)].equals(frame)
    exported = pd.read_csv(folder.parent / "r.csv", dtype=str)["ds"]
    assert exported.tolist() == [str(period) for period in frame["ds"]]


def test_periods_match_actuals_that_are_text(folder, tmp_path):
    at(pd.period_range("2027-01", periods=1, freq="M")).to_parquet(folder / "p.parquet")
    (tmp_path / "y.csv").write_text("item,ds,y\nA,2027-01,4\nB,2027-01,5\n")
    result_of(folder)
    result = nnmint("evaluate", tmp_path / "out", "--actuals", tmp_path / "y.csv")
    assert result.exit_code == 0, result.output


def test_a_period_in_a_file_is_the_same_group_as_in_memory(tmp_path):
    month = pd.Period("2026-12", "M")
    past = triple([[2, -2], [1, -1], [1, -1]], "residual").assign(g=month)
    past.to_parquet(tmp_path / "past.parquet")
    options = {"keys": "item", "group": "g", "weights": "wls_var"}
    found = reconcile(
        triple([10, 3, 4]).assign(g=month), residuals=tmp_path / "past.parquet", **options
    )
    # The gap of 3 is shared in proportion to the variances 4, 1 and 1.
    assert_allclose(found["forecast_reconciled"], [8, 3.5, 4.5])


@pytest.mark.slow
def test_periods_in_a_process_that_has_not_met_their_type(folder, tmp_path):
    at(pd.period_range("2027-01", periods=1, freq="M")).to_parquet(folder / "p.parquet")
    run = "import sys, nnmint_dask as n; n.reconcile_dataset(*sys.argv[1:3], keys='item', "
    paths = (folder, tmp_path / "out", tmp_path / "r.csv")
    subprocess.run([sys.executable, "-c", run + "export=sys.argv[3])", *paths], check=True)
    assert set(pd.read_csv(tmp_path / "r.csv")["ds"]) == {"2027-01"}
    assert set(pd.read_parquet(tmp_path / "out")["ds"]) == {pd.Period("2027-01", "M")}


def test_periods_of_two_frequencies_conflict(folder):
    for frequency in "MQ":
        at(pd.period_range("2027", periods=1, freq=frequency)).to_parquet(folder / frequency)
    with pytest.raises(InputError, match=r"period\[Q-DEC\], not period\[M\]"):
        result_of(folder)


@pytest.mark.parametrize(("days", "unused"), [(1, 0), (2_000, 0), (2_000, 3_000)])
def test_an_ordered_categorical_comes_back_unchanged(folder, days, unused):
    kind = pd.CategoricalDtype(["low", "mid", "high", *map(str, range(unused))], ordered=True)
    frame = at(range(days)).assign(tier=pd.Categorical(["high", "low", "mid"] * days, dtype=kind))
    frame.sample(frac=1, random_state=0).to_parquet(folder / "p.parquet", index=False)
    found = result_of(folder).to_pandas()
    assert found["tier"].dtype == kind
    assert (
        found["tier"].tolist() == found["forecast"].map({10: "high", 3: "low", 4: "mid"}).tolist()
    )


@pytest.mark.parametrize(("offset", "zone"), [("", None), ("Z", "UTC"), ("+01:00", "UTC")])
def test_hourly_csv_files_with_one_at_midnight(folder, offset, zone):
    times = [f"2027-01-04T0{hour}:00:00{offset}" for hour in range(3)]
    for hour, time in enumerate(times):
        at([time]).to_csv(folder / f"{hour}.csv", index=False)
    found = result_of(folder)
    assert_solved(found, 9)
    assert found["ds"].type == pa.timestamp("us", zone)
    assert set(found["ds"].to_pylist()) == set(map(datetime.fromisoformat, times))


@pytest.mark.parametrize(
    "times",
    [
        [date(2027, 1, 4), date(2027, 1, 5)],
        ["2027-01-04", "2027-01-05"],
        [20270104, 20270105],
        pd.date_range("2027-01-04", periods=2),
        pd.date_range("2027-01-04", periods=2, tz="Europe/Berlin"),
        pd.period_range("2027-01", periods=2, freq="M"),
    ],
    ids=["dates", "text", "numbers", "timestamps", "instants", "periods"],
)
def test_a_csv_file_takes_the_types_of_the_parquet_beside_it(folder, times):
    frame = at(times).assign(item=[None, 1, 2] * 2, price=2.5, stock=7, promoted=True)
    frame[:3].to_parquet(folder / "a.parquet", index=False)
    frame[3:].to_csv(folder / "b.csv", index=False)
    found = result_of(folder)
    assert_solved(found, 6)
    frame.to_parquet(folder.parent / "whole.parquet")
    whole = pq.read_table(folder.parent / "whole.parquet")
    assert found.select(list(frame)).to_pylist() == whole.to_pylist()


@pytest.mark.parametrize("key", ["007", "milk"])
def test_a_csv_key_that_is_not_the_parquets_number_is_an_error(folder, key):
    at([1]).assign(item=[None, 7, 8]).to_parquet(folder / "a.parquet")
    at([2]).assign(item=[None, key, "8"]).to_csv(folder / "b.csv", index=False)
    with pytest.raises(InputError, match=rf"'item' of .*b\.csv.*{key}"):
        result_of(folder)


def test_row_numbers_that_only_one_file_stores_are_dropped(folder):
    at([1]).to_parquet(folder / "a.parquet")
    at([2]).set_axis([5, 9, 6]).to_parquet(folder / "b.parquet")
    assert "__index_level_0__" in pq.read_schema(folder / "b.parquet").names
    assert_solved(result_of(folder), 6)
    assert pd.read_parquet(folder.parent / "out").index.tolist() == list(range(6))


def test_an_unnamed_column_that_only_one_csv_file_has_is_a_warning(folder):
    at([1]).to_csv(folder / "a.csv", index=False)
    at([2]).to_csv(folder / "b.csv")
    result = nnmint("reconcile", folder, folder.parent / "out", "--keys", "item", "--json")
    assert result.exit_code == 0, result.output
    assert [w["code"] for w in json.loads(result.stdout)["warnings"]] == ["unnamed-column"]


ROWS = 40_000


def labels(distinct, nulls=0):
    return [None] * nulls + [f"{'x' * 200}{k % distinct:06}" for k in range(ROWS - nulls)]


@pytest.mark.parametrize(
    ("column", "writing"),
    [
        (lambda: labels(2_000), {}),
        (lambda: labels(2_000, nulls=10_000), {}),
        (lambda: labels(2_000), {"write_statistics": False}),
        (lambda: labels(500), {}),
        (lambda: labels(ROWS), {}),
        (lambda: labels(ROWS), {"use_dictionary": False, "column_encoding": "DELTA_BYTE_ARRAY"}),
        (lambda: [label.encode() for label in labels(10)], {}),
        (lambda: [[label] for label in labels(10)], {}),
    ],
    ids=["repeated", "nulls first", "no statistics", "few", "distinct", "delta", "bytes", "lists"],
)
def test_the_size_of_a_row_covers_its_decoded_text(folder, column, writing):
    pq.write_table(pa.table({"label": column()}), folder / "p.parquet", **writing)
    files = [(file, file.path) for file in list_files([str(folder)], "the input")]
    dataset = open_dataset(str(folder), files)
    held = sum(t.nbytes for t in dataset.batches(["label"]))
    assert 0.99 * held <= dataset.row_bytes * ROWS <= 1.5 * held
