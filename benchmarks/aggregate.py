"""`nnmint aggregate` beside hierarchicalforecast's, from Parquet to Parquet on two cores."""

import json
import sys
import time
from datetime import date
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from benchmarks.inputs import stored
from benchmarks.measure import Bench, Run, gigabytes, run

_CHAINS = (("region", "store"), ("category", "department", "item"))
_STRUCTURE = ",".join("/".join(chain) for chain in _CHAINS)
_ROWS_PER_FILE = 2**22


def _history(bench: Bench, stores: int, items: int, days: int, by_day: bool) -> Path:
    """Write every series at every day: series after series, or else day after day."""
    name = f"history-{stores}-{items}-{days}-{'by-day' if by_day else 'by-series'}"
    return stored(bench, name, lambda folder: _write(folder, stores, items, days, by_day))


def _write(folder: Path, stores: int, items: int, days: int, by_day: bool) -> None:
    count, random = stores * items, np.random.default_rng(0)
    rates = random.lognormal(0, 1.5, count)
    for first in range(0, count * days, _ROWS_PER_FILE):
        rows = np.arange(first, min(first + _ROWS_PER_FILE, count * days))
        series, day = np.divmod(rows, count)[::-1] if by_day else np.divmod(rows, days)
        store, item = np.divmod(series, items)
        codes = store % 3, store, item % 7 % 3, item % 7, item
        columns = {
            key: pa.DictionaryArray.from_arrays(
                own.astype(np.int32), [f"{key}_{k:05}" for k in range(own.max() + 1)]
            )
            for key, own in zip(sum(_CHAINS, ()), codes, strict=True)
        }
        dates = pa.array(np.datetime64(date(2026, 1, 1)) + day)
        table = pa.table(columns | {"ds": dates, "y": random.poisson(rates[series]).astype(float)})
        pq.write_table(table, folder / f"{first:012}.parquet", store_schema=False)


def _ours(bench: Bench, history: Path) -> Run:
    flags = ("--structure", _STRUCTURE, "--id", "unique_id", "--workers", 2, "--json")
    return run("-m", "nnmint_dask", "aggregate", history, bench.fresh("output"), *flags)


def _peer(history: Path, output: Path) -> None:
    """It gets a Polars table, with which it is about three times as fast as with pandas."""
    import polars as pl
    from hierarchicalforecast.utils import aggregate

    table = pl.read_parquet(history / "*.parquet").with_columns(total=pl.lit("total"))
    places, goods = _CHAINS
    spec = [["total", *places[:p], *goods[:g]] for g in range(4) for p in range(3)]
    started = time.perf_counter()
    result, _, _ = aggregate(table, spec, sparse_s=True)
    print(json.dumps({"seconds": time.perf_counter() - started}))
    result.write_parquet(output)


def _checksum(path: Path) -> tuple[int, float]:
    values = pq.read_table(path, columns=["y"])["y"]
    return len(values), pc.sum(pc.multiply(values, values)).as_py()


def measure(bench: Bench) -> None:
    days = bench.size(365, 10)
    history = _history(bench, 10, bench.size(3_000, 20), days, False)
    theirs = bench.folder / "peer.parquet"
    _ours(bench, _history(bench, 3, 7, 2, False))  # compiles the kernels
    ours, peer = bench.side_by_side(
        lambda: _ours(bench, history), lambda: run("-m", __name__, history, theirs)
    )
    if _checksum(bench.folder / "output") != _checksum(theirs):  # whole numbers add up exactly
        raise RuntimeError("The two histories differ.")
    detail = f"{ours.seconds:.1f} s and {gigabytes(ours.peak)} against {peer.seconds:.1f} s "
    detail += f"({peer.report['seconds']:.1f} s in aggregate) and {gigabytes(peer.peak)}"
    bench.figure("30,000 series: times faster", peer.seconds / ours.seconds, detail, at_least=10)

    for by_day in (False, True):
        large = _ours(bench, _history(bench, 100, bench.size(10_000, 7), days, by_day))
        detail = f"{large.report['rows']:,} rows written in {large.seconds:.0f} s"
        detail += f"; predicted for one task {gigabytes(large.report['predicted_memory'])}"
        name = f"a million series, sorted by {'day' if by_day else 'series'}: GB"
        bench.figure(name, large.peak / 1e9, detail, at_most=4)


if __name__ == "__main__":
    _peer(Path(sys.argv[1]), Path(sys.argv[2]))
