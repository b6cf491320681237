"""Runs a table through files, sharded or whole."""

import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

from nnmint_dask import NnmintWarning, reconcile_dataset
from tests import oracle
from tests.support import long_table, nnmint

KEYS = ["store", "item"]
STORES, ITEMS = ["s1", "s2", "s3"], ["a", "b", "c", "d", "e"]
SHOP = [(store, item) for store in (None, *STORES) for item in (None, *ITEMS)]
SHOP_S = oracle.summing_matrix(SHOP)


def shop(days=1, seed=0):
    rng = np.random.default_rng(seed)
    values = np.column_stack([oracle.random_base(rng, SHOP_S) for _ in range(days)])
    return long_table(KEYS, SHOP, values)


def shop_residuals(periods=6):
    values = oracle.random_residuals(np.random.default_rng(1), SHOP_S, periods)
    return long_table(KEYS, SHOP, values, "residual")


def at(table, store, item):
    return (table["store"].fillna("") == (store or "")) & (table["item"].fillna("") == (item or ""))


def run(table, residuals=None, verify=True, **options):
    """Return the output in the order of `table`, and the report. `verify` must pass."""
    folder = Path(tempfile.mkdtemp(dir="."))
    table.assign(row=np.arange(len(table))).to_parquet(folder / "in.parquet", index=False)
    if residuals is not None:
        options["residuals"] = folder / "residuals.parquet"
        residuals.to_parquet(options["residuals"], index=False)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", NnmintWarning)  # the report has them
        options = {"keys": KEYS, "workers": 1} | options
        report = reconcile_dataset(folder / "in.parquet", folder / "out", **options)
    assert bool(report.sharded) == ("shard_by" in options or "memory_limit" in options)
    if verify:
        verified = nnmint("verify", folder / "out")
        assert verified.exit_code == 0, verified.output
    output = pd.read_parquet(folder / "out").sort_values("row")
    assert output["row"].tolist() == list(range(len(table)))
    return output.set_axis(table.index), report


def answer(table, residuals=None, **options):
    return run(table, residuals, **options)[0]["forecast_reconciled"].to_numpy()


def assert_agree(found, expected, base, least):
    """Compare each series to 1e-8 of its own size, which is `least` at least."""
    sizes = np.fmax(np.fmax(np.abs(expected), np.abs(np.asarray(base))), least)
    assert (np.abs(np.asarray(found) - expected) / sizes).max() <= 1e-8
