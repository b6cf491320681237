"""Tourism gives hts's numbers from each kind of file."""

import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from deltalake import write_deltalake
from numpy.testing import assert_allclose

from nnmint_dask import reconcile, reconcile_dataset
from tests import real_data
from tests.platforms.support import iceberg_table
from tests.support import in_order

KEYS = real_data.KEYS["tourism"]
BY = [*KEYS, "ds"]


def stored(name):
    table = pd.read_parquet(real_data.folder("tourism") / f"{name}.parquet")
    return table.astype(dict.fromkeys(KEYS, object))


def assert_as_hts(result):
    expected = in_order(stored("expected_hts"), BY)
    ours = in_order(result.assign(ds=pd.to_datetime(result["ds"]).dt.date), BY)
    assert_allclose(
        ours["forecast_reconciled"], expected["wls_struct_unclipped"], rtol=1e-7, atol=1e-6
    )


def ids_of(table):
    return table[KEYS].fillna("*").agg("|".join, axis=1)


def as_delta(table, path):
    write_deltalake(path, table, partition_by=["ds", "purpose"])


def as_iceberg(table, path):
    rows = pa.Table.from_pandas(table, preserve_index=False)
    iceberg_table(path, rows.schema).append(rows)


def as_zstd(table, path):
    path.write_bytes(pa.compress(table.to_csv(index=False).encode(), "zstd", asbytes=True))


def by_level(table, path):
    path.mkdir()
    for number, (_, level) in enumerate(table.groupby([table[key].isna() for key in KEYS])):
        level.dropna(axis=1).to_csv(path / f"level {number}.csv", index=False)


def wide(table):
    return table.set_index(BY)["forecast"].unstack().reset_index()


KINDS = {
    "delta": as_delta,
    "iceberg": as_iceberg,
    "f.xlsx": lambda table, path: table.to_excel(path, index=False),
    "f.zip": lambda table, path: table.to_csv(path, index=False),
    "f.csv.bz2": lambda table, path: table.to_csv(path, index=False),
    "f.csv.zst": as_zstd,
    "levels": by_level,
    "wide.xlsx": lambda table, path: wide(table).to_excel(path, index=False),
    "wide.csv": lambda table, path: wide(table).to_csv(path, index=False),
}


@pytest.mark.thorough
@pytest.mark.parametrize("name", KINDS)
def test_each_kind_of_input(tmp_path, name):
    KINDS[name](stored("forecasts")[[*BY, "forecast"]], tmp_path / name)
    source = tmp_path / name / "level *.csv" if name == "levels" else tmp_path / name
    reconcile_dataset(source, tmp_path / "out", keys=KEYS, strict=True)
    assert_as_hts(pd.read_parquet(tmp_path / "out"))


@pytest.mark.thorough
def test_each_kind_of_output(tmp_path):
    source, export = real_data.folder("tourism") / "forecasts.parquet", tmp_path / "out.xlsx"
    reconcile_dataset(source, tmp_path / "out", keys=KEYS, format="delta", export=export)
    assert_as_hts(pl.read_delta(str(tmp_path / "out")).to_pandas())
    assert_as_hts(pd.read_excel(export))


def test_levels_within_ids(tmp_path):
    table = stored("forecasts")
    table.assign(unique_id=ids_of(table)).to_parquet(tmp_path / "f.parquet")
    reconcile_dataset(tmp_path / "f.parquet", tmp_path / "out", id_separator="|", strict=True)
    assert_as_hts(pd.read_parquet(tmp_path / "out"))


def test_a_column_for_each_series_with_a_dict():
    data, table = real_data.load("tourism"), stored("forecasts")
    ids, n_bottom = ids_of(data.series.astype(object)).to_numpy(), data.S.shape[1]
    children = {ids[k]: ids[-n_bottom:][data.S[[k]].indices] for k in range(1, len(ids) - n_bottom)}
    children[ids[0]] = list(children)
    table["id"] = ids_of(table)
    result = reconcile(table.pivot(index="ds", columns="id", values="forecast"), hierarchy=children)
    cells = zip(table["ds"], table["id"], strict=True)
    assert_as_hts(
        table.assign(forecast_reconciled=[result.at[ds, f"{one}_reconciled"] for ds, one in cells])
    )
