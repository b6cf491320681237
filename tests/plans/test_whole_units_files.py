"""Whole units from the command, and however the input is ordered or split."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest
from pandas.testing import assert_frame_equal

from nnmint_dask import NnmintWarning, reconcile, reconcile_dataset
from tests import oracle
from tests.seams import set_limits
from tests.support import in_order, long_table, nnmint, read_sorted, triple

KEYS = ["store", "item"]
ORDER = ["country", *KEYS, "ds"]
SERIES = [(store, item) for store in (None, *"stuv") for item in (None, *"abcde")]
OPTIONS = {"keys": KEYS, "group": "country", "whole_units": True}


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def table():
    """Quarters, so that most choices are ties."""
    rng, S = np.random.default_rng(0), oracle.summing_matrix(SERIES)
    countries = [
        long_table(KEYS, SERIES, S @ rng.integers(1, 6, (S.shape[1], 5)) / 4).assign(country=name)
        for name in ("de", "fr")
    ]
    return pd.concat(countries, ignore_index=True)


def in_files(table, count, **options):
    Path(f"in{count}").mkdir()
    for k in range(count):
        table.iloc[k::count].to_parquet(f"in{count}/{k}.parquet", index=False)
    return reconcile_dataset(f"in{count}", f"out{count}", **OPTIONS, **options)


def test_order_and_splitting_change_nothing(table, monkeypatch):
    import dask.dataframe as dd

    expected = in_order(reconcile(table, **OPTIONS), ORDER)[["forecast_units"]]
    shuffled = table.sample(frac=1, random_state=1)
    set_limits(monkeypatch, part_rows=1)
    report = in_files(shuffled, 3)
    lazy = reconcile(dd.from_pandas(shuffled, 4), **OPTIONS)
    assert lazy.dtypes["forecast_units"] == np.int64
    stored = read_sorted("out3", ORDER)
    for found in (reconcile(shuffled, **OPTIONS), lazy.compute(scheduler="sync"), stored):
        assert_frame_equal(in_order(found, ORDER)[["forecast_units"]], expected)
    assert report.unit_drift == (stored.forecast_units - stored.forecast_reconciled).abs().max()


@pytest.mark.filterwarnings("ignore::nnmint_dask.NnmintWarning")
def test_every_missed_row_is_counted_however_the_work_is_split(table, monkeypatch):
    table["fixed"] = table["store"].isna() & table["item"].notna()
    count = int((table["fixed"] & (table["forecast"] % 1 > 0)).sum())
    whole = in_files(table, 1, fixed="fixed").warnings
    set_limits(monkeypatch, part_rows=1)
    assert in_files(table, 3, fixed="fixed").warnings == whole
    assert [(w["code"], w["count"]) for w in whole] == [("units-miss-fraction", count)]
    with pytest.warns(NnmintWarning, match=f"not whole: {count}, such as"):
        reconcile(table, **OPTIONS, fixed="fixed")


def test_a_dask_table_warns_of_any_horizon(table):
    import dask.dataframe as dd

    table["fixed"] = table.index == table.index[table["forecast"] % 1 > 0][-1]
    lazy = reconcile(dd.from_pandas(table, 4), **OPTIONS, fixed="fixed")
    with pytest.warns(NnmintWarning, match="not whole"):
        lazy.compute(scheduler="sync")


def test_the_command_reports_the_worst_drift_of_any_column():
    triple([7.3, 3.2, 4.1], "a").assign(b=[1.85, 0.45, 1.4]).to_parquet("in.parquet")
    command = ("reconcile", "in.parquet", "out", "--keys=item", "--value=a,b")
    result = nnmint(*command, "--whole-units", "--export=out.csv")
    assert "worst unit drift   0.550" in result.stdout, result.output
    assert str(pq.read_table("out").schema.field("b_units").type) == "int64"
    exported = pd.read_csv("out.csv", dtype=str)
    assert exported[["a_units", "b_units"]].to_numpy().T.tolist() == [list("734"), list("211")]
    again = json.loads(nnmint(*command, "--whole-units", "--json").stdout)
    assert again["unit_drift"] == pytest.approx(0.55)
    assert "drift" not in nnmint(*command[:2], "plain", *command[3:]).stdout


def test_a_column_of_that_name_is_not_overwritten():
    triple([7, 3, 4]).assign(forecast_units="kg").to_parquet("in.parquet")
    result = nnmint("reconcile", "in.parquet", "out", "--keys=item", "--whole-units")
    assert result.exit_code != 0
    assert "forecast_units" in result.stderr
