"""Public data sets, read in place from `../shared/data`. Their SOURCE.md files give the credit."""

from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

KEYS = {
    "tourism": ["state", "zone", "region", "purpose"],
    "pbs": ["concession", "type", "atc1", "atc2"],
    "online_retail": ["market", "country", "product"],
}


def folder(name):
    """Return a data set's folder, or skip the test where it is absent."""
    path = Path(__file__).resolve().parents[2] / "shared" / "data" / name
    if not path.is_dir():
        pytest.skip(f"the {name} data is not distributed with the project, and is not at {path}")
    return path


@dataclass(frozen=True)
class DataSet:
    """Arrays with a row per series, in the order of `series`. The bottom series come last."""

    series: pd.DataFrame
    S: sparse.csr_array
    base: np.ndarray  # series × horizons
    residuals: np.ndarray  # series × periods, NaN where missing
    expected: dict[str, np.ndarray]  # the stored answers by column name, shaped like `base`


@cache
def load(name):
    """Return a data set that all callers share, so its arrays are read-only."""
    keys, source = KEYS[name], folder(name)
    forecasts = pd.read_parquet(source / "forecasts.parquet")
    series = forecasts[keys].drop_duplicates()
    series = series.iloc[np.argsort(series.notna().sum(axis=1).to_numpy(), kind="stable")]
    series = series.reset_index(drop=True)
    numbered = series.reset_index(names="row")

    def wide(table, column):
        rows = table.merge(numbered, on=keys).pivot(index="row", columns="ds", values=column)
        array = rows.reindex(series.index).to_numpy(float)
        array.flags.writeable = False
        return array

    answers = pd.read_parquet(next(source.glob("expected_*.parquet")))
    return DataSet(
        series,
        _summing_matrix(numbered, keys),
        wide(forecasts, "forecast"),
        wide(pd.read_parquet(source / "residuals.parquet"), "residual"),
        {column: wide(answers, column) for column in answers.columns.difference([*keys, "ds"])},
    )


def _summing_matrix(numbered, keys):
    bottom = numbered.dropna()[keys].reset_index(drop=True).reset_index(names="column")
    pairs = []
    for is_set, level in numbered.groupby([numbered[key].notna() for key in keys]):
        on = [key for key, wanted in zip(keys, is_set, strict=True) if wanted]
        pairs.append(level.merge(bottom, on=on) if on else level.merge(bottom, how="cross"))
    pairs = pd.concat([level[["row", "column"]] for level in pairs])
    return sparse.csr_array((np.ones(len(pairs)), (pairs["row"], pairs["column"])))
