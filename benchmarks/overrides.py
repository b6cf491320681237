"""The whole command with a thousand overrides, against the same without."""

from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks import inputs
from benchmarks.measure import Bench, gigabytes, run

_KEYS = inputs.RETAIL_KEYS[1].split(",")


def _write_overrides(forecasts: Path, count: int, to: Path) -> None:
    """They hold for every horizon, and cross at all levels. One is the total, so all rows move."""
    series = pd.read_parquet(min(forecasts.rglob("*.parquet")), columns=_KEYS)
    levels = sorted((own for _, own in series.groupby([series[k].isna() for k in _KEYS])), key=len)
    rng, chosen = np.random.default_rng(0), []
    for k, level in enumerate(levels):
        share = (count - sum(map(len, chosen))) // (len(levels) - k)
        chosen.append(level.sample(min(share, len(level) // 5 or int(k == 0)), random_state=rng))
    overrides = pd.concat(chosen)
    percent = rng.uniform(-20, 20, len(overrides)).round(1)
    overrides.assign(percent=percent, reason="promotion").to_csv(to / "plan.csv", index=False)


def measure(bench: Bench) -> None:
    source, count = (
        inputs.crossed_files(bench, 1, bench.size(28, 3)) / "forecasts",
        bench.size(1_000, 30),
    )
    folder = inputs.stored(bench, "overrides", lambda to: _write_overrides(source, count, to))
    flags = *inputs.RETAIL_KEYS, "--overrides", folder / "plan.csv"
    bench.reconcile(source, *flags)  # so that no timed run compiles
    plain, planned = bench.side_by_side(
        lambda: bench.reconcile(source, *inputs.RETAIL_KEYS),
        lambda: bench.reconcile(source, *flags),
    )
    run("-m", "nnmint_dask", "verify", bench.folder / "output")
    name = f"{planned.report['overrides']:,} overrides"
    bench.slowdown(f"{name}: time over the plain command's", planned, plain, 1.5)
    detail = f"{gigabytes(planned.peak)} against {gigabytes(plain.peak)}"
    bench.figure(f"{name}: peak memory over the plain command's", planned.peak / plain.peak, detail)
