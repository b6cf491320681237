"""Compares a seeded problem's answer in shards with that of one worker."""

import tempfile
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from nnmint_dask import NnmintError, NnmintWarning, reconcile, reconcile_dataset
from tests import oracle
from tests.periods.calendars import run, run_before
from tests.periods.support import table_of
from tests.soak.check import ACCURACY, Verdict
from tests.soak.problems import make_bounded_case

DEPTHS = ([3], [1, 1], [1, 2], [1, 1, 1], [2, 1])
WEIGHTS = ("ols", "wls_struct", "wls_var", "wls_forecast")
_START = pd.Timestamp("2027-01-01")
# Each period's share of the plan. Powers of two keep the bounds exactly feasible.
_MONTH = {(_START, "month"): 1.0}
_QUARTER = dict(zip(run("month", _START, 3), (1.0, 0.5, 0.5), strict=True))
_QUARTER[_START, "quarter"] = 2.0


class KeyedCase(NamedTuple):
    table: pd.DataFrame
    residuals: pd.DataFrame | None
    options: dict
    key: str
    smallest_item: float


def make_keyed_case(seed):
    """Consecutive seeds go through every pair of a shape and a weighting. A third have periods."""
    rng, weights, has_periods = np.random.default_rng([seed, 3]), WEIGHTS[seed % 4], seed % 3 == 2
    series = sorted(oracle.random_series(rng, DEPTHS[seed % 5]), key=lambda row: None not in row)
    keys, periods = [f"k{k}" for k in range(len(series[0]))], _QUARTER if has_periods else _MONTH
    case, shares = make_bounded_case(seed, oracle.summing_matrix(series)), [*periods.values()]

    base, lower, upper = (np.outer(v, shares) for v in (case.base, case.lower, case.upper))
    fixed = case.fixed[:, None] & (rng.random(base.shape) < 0.8)
    base *= np.where(fixed, 1.0, rng.uniform(0.7, 1.3, base.shape))
    upper[rng.random(base.shape) < 0.2] = np.nan
    table = table_of(keys, series, periods, base)
    table = table.assign(least=lower.ravel(), most=upper.ravel(), signed=fixed.ravel())
    options = {"keys": keys, "weights": weights, "lower": "least", "upper": "most"}
    options |= {"fixed": "signed"} | ({"period": "period"} if has_periods else {})

    past, count = [], case.residuals.shape[1]
    for kind, scale in {"month": 1.0, "quarter": 2.0}.items() if has_periods else [("month", 1.0)]:
        own = run_before(kind, _START, count)
        past.append(table_of(keys, series, own, scale * case.residuals, "residual"))
    residuals = pd.concat(past, ignore_index=True) if weights == "wls_var" else None
    return KeyedCase(table, residuals, options, str(rng.choice(keys)), case.smallest_item)


def in_shards(case):
    with tempfile.TemporaryDirectory() as name:
        folder, options = Path(name), case.options | {"shard_by": case.key, "workers": 1}
        case.table.assign(row=np.arange(len(case.table))).to_parquet(folder / "in.parquet")
        if case.residuals is not None:
            options["residuals"] = folder / "residuals.parquet"
            case.residuals.to_parquet(options["residuals"])
        reconcile_dataset(folder / "in.parquet", folder / "out", **options)
        return pd.read_parquet(folder / "out").sort_values("row")["forecast_reconciled"].to_numpy()


def check_shards(seed):
    case = make_keyed_case(seed)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", NnmintWarning)
        try:
            whole = reconcile(case.table, residuals=case.residuals, **case.options)
        except NnmintError as error:
            return Verdict("unsolved by one worker", detail=str(error))
        try:
            found = in_shards(case)
        except NnmintError as error:
            return Verdict("failed", detail=str(error))
    expected = whole["forecast_reconciled"].to_numpy()
    sizes = np.fmax(np.abs(expected), np.abs(case.table["forecast"].to_numpy()))
    error = float((np.abs(found - expected) / np.maximum(sizes, case.smallest_item)).max())
    return Verdict("right" if error <= ACCURACY else "wrong", error)
