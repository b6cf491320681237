"""What --export writes, byte for byte and as other programs read it."""

import codecs
import csv
import io
from datetime import UTC, date, datetime, timedelta
from decimal import Decimal

import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from nnmint_dask._io.csv import KnownColumns, write_csv
from nnmint_dask._io.files.copies import CsvText
from nnmint_dask._options import ReadOptions


def exported(table):
    sink = io.BytesIO()
    write_csv(table.to_batches(max_chunksize=2), table.schema, sink)
    return sink.getvalue()


def exported_cells(column):
    text = exported(pa.table({"row": range(len(column)), "value": column})).decode("utf-8-sig")
    return [row[1] for row in csv.reader(io.StringIO(text, newline=""))][1:]


def test_bytes():
    table = pa.table(
        {
            "region": pa.array([None, "Zürich", 'a, "b"']).dictionary_encode(),
            "ds": [date(2027, 1, 4)] * 3,
            "forecast": [-3.5, None, 2.0],
        }
    )
    text = (
        '"region","ds","forecast"\n,2027-01-04,-3.5\n'
        '"Zürich",2027-01-04,\n"a, ""b""",2027-01-04,2\n'
    )
    assert exported(table) == codecs.BOM_UTF8 + text.encode()


def test_no_rows_give_a_header():
    assert exported(pa.schema([("ds", pa.date32())]).empty_table()) == codecs.BOM_UTF8 + b'"ds"\n'


@pytest.mark.parametrize(
    "kind",
    [pa.string(), pa.large_string(), pa.string_view(), pa.dictionary(pa.int8(), pa.string())],
)
def test_formulas_stay_text(kind):
    formulas = ["=1+1", "+1", "-1", "@SUM(A1)", "\tx", "\rx", " =1"]
    column = pa.array([*formulas, "a=b", "007", None], kind)
    assert exported_cells(column) == [*("'" + text for text in formulas), "a=b", "007", ""]


def test_headers_stay_text():
    assert exported(pa.table({"=1+1": [-1]})) == codecs.BOM_UTF8 + b'"\'=1+1"\n-1\n'


@pytest.mark.parametrize(
    ("column", "written"),
    [
        (pa.array([[1, 2], None]), ["[1, 2]", ""]),
        (pa.array([{"b": b"x", "é": date(2027, 1, 4)}]), ['{"b": "x", "é": "2027-01-04"}']),
        (pa.array([b"=1", b"\xff\x00"]), ["'=1", "0xff00"]),
        (pa.array([True, None]), ["true", ""]),
        (pa.array([Decimal("-1.50")]), ["-1.50"]),
        (pa.array([-1, -1]).dictionary_encode(), ["-1", "-1"]),
        (pa.array([timedelta(hours=1)]), ["1:00:00"]),
        (pa.nulls(1), [""]),
        (
            pa.array([datetime(2027, 1, 4, 9), datetime(2027, 1, 4, 9, 0, 0, 500)]),
            ["2027-01-04 09:00:00", "2027-01-04 09:00:00.000500"],
        ),
        (pa.array([datetime(2027, 1, 4, 9, tzinfo=UTC)]), ["2027-01-04 09:00:00Z"]),
    ],
)
def test_types(column, written):
    assert exported_cells(column) == written


@settings(deadline=None, max_examples=50)
@given(st.lists(st.floats(allow_nan=False), min_size=1, max_size=8))
def test_floats_come_back_exactly(values):
    raw = exported(pa.table({"store": ["007"] * len(values), "forecast": values}))
    columns = KnownColumns(text=("store",), numbers=("forecast",))
    table = CsvText(lambda: io.BytesIO(raw), "result.csv", ReadOptions()).read(columns).read_all()
    assert [value.hex() for value in table["forecast"].to_pylist()] == [v.hex() for v in values]


def test_each_batch_is_written_before_the_next_is_asked_for():
    batch = pa.record_batch({"n": [1]})
    sink = io.BytesIO()
    lines_written = []

    def batches():
        for _ in range(3):
            lines_written.append(sink.getvalue().count(b"\n"))
            yield batch

    write_csv(batches(), batch.schema, sink)
    assert lines_written == [1, 2, 3]
    assert not sink.closed
