"""Real forecasts with tight bounds on sums at every level, against the same without bounds."""

import time
import warnings
from contextlib import suppress
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq
from threadpoolctl import threadpool_limits

from benchmarks.measure import Bench
from nnmint_dask import InputError, reconcile

_DATA = Path(__file__).resolve().parents[2] / "shared" / "data"
_SOURCES = {
    "pbs": ("pbs", ["concession", "type", "atc1", "atc2"]),
    "retail": ("online_retail", ["market", "country", "product"]),
}
_FEASIBLE = ("retail_floors", "retail_boxes", "pbs_boxes", "pbs_floors", "pbs_year_caps")
_BOUNDS = {"lower": "lo", "upper": "up", "fixed": "fx"}
_WEIGHTS = ("wls_struct", "ols", "wls_var", "wls_forecast", "mint_shrink")
# Seconds move with the machine, so a solve is measured in those of the same file without bounds.
_AT_MOST = 25
_AT_MOST_OVER_PERIODS = 55  # where each step is a large factorisation


def _seconds(table: pa.Table, options: dict[str, Any], is_feasible: bool = True) -> float:
    started = time.process_time()
    with suppress(*[InputError] * (not is_feasible)):
        reconcile(table, **options)
        if not is_feasible:
            raise RuntimeError("Bounds that contradict each other were not refused.")
    return time.process_time() - started


def _compare(bench: Bench, name: str, weights: str) -> None:
    table = pq.read_table(_DATA / "hard" / f"{name}.parquet")
    source, keys = _SOURCES[name.split("_")[0]]
    plain: dict[str, Any] = {"keys": keys, "weights": weights}
    if "period" in table.column_names:
        plain["period"] = "period"
    if weights in ("wls_var", "mint_shrink"):
        plain["residuals"] = pq.read_table(_DATA / source / "residuals.parquet")
    bounds = {option: own for option, own in _BOUNDS.items() if own in table.column_names}
    rounds = [
        (_seconds(table, plain | bounds, name in _FEASIBLE), _seconds(table, plain))
        for _ in range(2)  # the first may compile
    ]
    bounded, free = map(min, zip(*rounds, strict=True))
    detail = f"{bounded:.2f} s against {free:.2f} s"
    limit = _AT_MOST_OVER_PERIODS if "period" in plain else _AT_MOST
    bench.figure(f"{name}, {weights}", bounded / free, detail, at_most=limit)


def measure(bench: Bench) -> None:
    if bench.quick or not (_DATA / "hard").is_dir():
        print(f"  these need a full run, and {_DATA / 'hard'}")
        return
    with threadpool_limits(1), warnings.catch_warnings(action="ignore"):
        for name in _FEASIBLE:
            for weights in _WEIGHTS:
                _compare(bench, name, weights)
        _compare(bench, "pbs_year_conflict", "wls_var")
