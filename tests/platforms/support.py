"""Small forecasts whose answers are known, and tables to keep them in."""

import json
from datetime import date, timedelta

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
from deltalake import DeltaTable
from pyiceberg.catalog.sql import SqlCatalog

from nnmint_dask import reconcile_dataset
from tests.support import read_sorted

OLS = {"keys": "item", "weights": "ols"}
FLAGS = ("--keys", "item", "--weights", "ols")
# Base forecasts for (Total, A, B), and what `ols` makes of them.
ANSWERS = {(10, 3, 4): [9, 4, 5], (2, 8, 0): [5, 5, 0], (9, 0, 0): [6, 3, 3]}
FIRST, SECOND, THIRD = ANSWERS
MONDAY = date(2027, 1, 4)
_SIZE = pa.struct([pa.field("in cm", pa.int64(), nullable=False)])
# Three rows of structs, within every type that can hold one.
NESTED = {
    "about": pa.array(
        [{"my field": "x", "size": {"in cm": 1}}, None, {"my field": None, "size": None}],
        pa.struct([("my field", pa.string()), ("size", _SIZE)]),
    ),
    "sizes": pa.array([[{"in cm": 2}, {"in cm": 3}], [], None], pa.list_(_SIZE)),
    "by name": pa.array([None, [("a", {"in cm": 4})], []], pa.map_(pa.string(), _SIZE)),
}


def night(base, day=0, **constants):
    """One problem as an Arrow table."""
    columns = {"item": [None, "A", "B"], "ds": [MONDAY + timedelta(day)] * 3}
    columns |= {name: [value] * 3 for name, value in constants.items()}
    return pa.table(columns | {"forecast": pa.array(base, pa.float64())})


def reconciled(source, output, by=(), **options):
    reconcile_dataset(source, output, **OLS | options)
    return read_sorted(output, [*by, "ds", "item"])["forecast_reconciled"].round(9).tolist()


def answers(*bases):
    return [value for base in bases for value in ANSWERS[base]]


def assert_as_its_export(table, export, folder, by, **options):
    """Reconcile a table, and its own library's reading of it as one Parquet file."""
    pq.write_table(export, folder / "export.parquet")
    for source, name in ((table, "of table"), (folder / "export.parquet", "of export")):
        reconcile_dataset(source, folder / name, overwrite=True, **OLS | options)
    ours, expected = (read_sorted(folder / name, by) for name in ("of table", "of export"))
    assert len(ours) == len(export)
    pd.testing.assert_frame_equal(ours, expected, check_exact=True, check_dtype=False)


def log_entries(path, version=0):
    lines = (path / f"_delta_log/{version:020}.json").read_text().splitlines()
    return [json.loads(line) for line in lines]


def commit(path, *actions):
    """Add to the log what Spark can write, and deltalake cannot."""
    version = DeltaTable(path).version() + 1
    (path / f"_delta_log/{version:020}.json").write_text("\n".join(map(json.dumps, actions)))


def logged(path, kind, version=0):
    return next(entry[kind] for entry in log_entries(path, version) if kind in entry)


def iceberg_table(folder, schema, **properties):
    """Create a table at `folder`, in a catalog of its own."""
    folder.mkdir(parents=True)
    catalog = SqlCatalog("local", uri=f"sqlite:///{folder}.db", warehouse=f"file://{folder}")
    catalog.create_namespace("shop")
    return catalog.create_table("shop.forecasts", schema, f"file://{folder}", properties=properties)
