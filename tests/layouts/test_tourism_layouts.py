"""Tourism gives the answers stored from R's hts in every layout, library and kind of CSV."""

import gzip
from functools import cache
from itertools import combinations

import dask.dataframe as dd
import narwhals as nw
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from nnmint_dask import reconcile
from tests import real_data
from tests.layouts.test_frames import KINDS
from tests.support import nnmint

KEYS = real_data.KEYS["tourism"]
LIBRARIES = {**KINDS, "dask": lambda frame: dd.from_pandas(frame, 3)}
LAYOUTS = ["keys", "list", "S_df"]
# hts set negative base forecasts to 0 first.
OPTIONS = {"weights": "wls_var", "clip_base": True}
ANSWER = "wls_var"


def series_id(table):
    return "Région:" + table[KEYS].astype(object).fillna("*").agg("/".join, axis=1)


@cache
def tables(layout):
    """The forecasts carry the answer in a column of their own, so row order does not matter."""
    folder, data = real_data.folder("tourism"), real_data.load("tourism")
    answers = pd.read_parquet(folder / "expected_hts.parquet")[[*KEYS, "ds", ANSWER]]
    forecasts = pd.read_parquet(folder / "forecasts.parquet")[[*KEYS, "ds", "forecast"]]
    forecasts = forecasts.merge(answers.rename(columns={ANSWER: "answer"}))
    found = {"input": forecasts, "residuals": pd.read_parquet(folder / "residuals.parquet")}
    found = {role: table.assign(ds=pd.to_datetime(table["ds"])) for role, table in found.items()}
    if layout == "keys":
        return found
    ids = series_id(data.series).to_numpy(object)
    named = data.series.assign(unique_id=ids)
    found = {role: named.merge(table).drop(columns=KEYS) for role, table in found.items()}
    S = data.S.toarray()
    if layout == "S_df":
        matrix = pd.DataFrame(S.astype(int), columns=ids[-S.shape[1] :])
        return {**found, "hierarchy": pd.concat([named["unique_id"], matrix], axis=1)}
    # Every series is linked to all its ancestors, so most are reached in several ways.
    rows = {tuple(row): k for k, row in enumerate(data.series.astype(object).fillna("").values)}
    pairs = {
        (ids[rows[above]], ids[k])
        for row, k in rows.items()
        for size in range(len(KEYS))
        for kept in combinations(range(len(KEYS)), size)
        if (above := tuple(v if j in kept else "" for j, v in enumerate(row))) in rows
        and above != row
    }
    return {**found, "hierarchy": pd.DataFrame(sorted(pairs), columns=["parent", "child"])}


def assert_answered(result):
    assert len(result) == len(tables("keys")["input"])
    expected = np.array(result["answer"].to_list(), float)
    assert_allclose(result["forecast_reconciled"].to_numpy(), expected, atol=1e-6)


@pytest.mark.thorough
@pytest.mark.parametrize("library", LIBRARIES)
@pytest.mark.parametrize("layout", LAYOUTS)
def test_each_layout_from_each_library(layout, library):
    given = {role: LIBRARIES[library](table) for role, table in tables(layout).items()}
    forecasts = given.pop("input")
    result = reconcile(forecasts, keys=KEYS if layout == "keys" else None, **given, **OPTIONS)
    assert type(result) is type(forecasts)
    computed = result.compute() if hasattr(result, "compute") else result
    assert_answered(nw.from_native(computed).lazy().collect())


def shouting(table):
    return table.rename(columns=lambda c: c if c == "answer" or ":" in c else f" {c.upper()} ")


def plain(table, **options):
    return table.to_csv(index=False, **options)


SPELLINGS = {
    "clean.csv": lambda t: plain(t).encode(),
    "tabs.tsv": lambda t: plain(t, sep="\t").encode(),
    "zipped.csv.gz": lambda t: gzip.compress(plain(t).encode(), 1),
    "marked.csv": lambda t: plain(t, lineterminator="\r\n").encode("utf-8-sig"),
    "utf16.txt": lambda t: plain(t, sep="\t").encode("utf-16"),
    "windows.csv": lambda t: plain(t).encode("cp1252"),
    "german.csv": lambda t: plain(t, sep=";", decimal=",", date_format="%d.%m.%Y").encode(),
    "words.csv": lambda t: plain(t, date_format="%b %d, %Y").encode(),
    "headers.csv": lambda t: plain(shouting(t)).encode(),
    "gaps.csv": lambda t: plain(t).replace("\n", "\n\n", 20).encode(),
    "titled.csv": lambda t: f"Tourism, by region\n\n{plain(t)}".encode(),
}


def run(layout, paths, output, *flags):
    return nnmint(
        *("reconcile", paths["input"], output, "--residuals", paths["residuals"]),
        *(("--keys", ",".join(KEYS)) if layout == "keys" else ("--hierarchy", paths["hierarchy"])),
        *("--weights", "wls_var", "--clip-base", *flags),
    )


@pytest.mark.long
@pytest.mark.parametrize("kind", ["data.parquet", *SPELLINGS])
@pytest.mark.parametrize("layout", ["list", "keys", "S_df"])
def test_each_layout_from_each_kind_of_file(layout, kind, tmp_path):
    paths = {role: tmp_path / f"{role}-{kind}" for role in tables(layout)}
    for role, table in tables(layout).items():
        paths[role].write_bytes(SPELLINGS.get(kind, pd.DataFrame.to_parquet)(table))
    result = run(layout, paths, tmp_path / "out")
    assert result.exit_code == 0, result.output
    out = pd.read_parquet(tmp_path / "out")
    # A column without a role stays text, as it was written.
    assert_answered(out.assign(answer=out["answer"].astype(str).str.replace(",", ".")))


@pytest.mark.thorough
def test_ambiguous_dates_name_the_option_that_settles_them(tmp_path):
    paths = {role: tmp_path / f"{role}.csv" for role in tables("keys")}
    for role, table in tables("keys").items():
        paths[role].write_text(plain(table, date_format="%d/%m/%Y"))
    refused = run("keys", paths, tmp_path / "out")
    assert refused.exit_code == 1
    assert "--date-format" in refused.output
    assert run("keys", paths, tmp_path / "out", "--date-format", "%d/%m/%Y").exit_code == 0
    assert_answered(pd.read_parquet(tmp_path / "out"))
