"""One problem of 100 million bottom series, on two worker processes of 2 GB each."""

import shutil
import threading
from collections.abc import Iterator
from contextlib import contextmanager

from benchmarks import inputs
from benchmarks.measure import Bench, folder_bytes, gigabytes, run

_CLUSTER = ("--scheduler", "processes", "--memory-limit", "2GB")


@contextmanager
def _watching_disk(bench: Bench) -> Iterator[list[int]]:
    """Yield the bytes in use on the benchmarks' disk, second by second."""
    used, ended = [shutil.disk_usage(bench.folder).used], threading.Event()

    def watch() -> None:
        while not ended.wait(1):
            used.append(shutil.disk_usage(bench.folder).used)

    threading.Thread(target=watch, daemon=True).start()
    try:
        yield used
    finally:
        ended.set()


def measure_size(bench: Bench, stores: int, items: int) -> None:
    """The sharded run is made once. It has both cores, where the whole problem can use one."""
    whole = inputs.streamed_files(bench, bench.size(250, 5), bench.size(50_000, 100)) / "forecasts"
    (small,) = bench.side_by_side(lambda: bench.reconcile(whole, *inputs.RETAIL_KEYS))
    source = inputs.streamed_files(bench, stores, items) / "forecasts"
    # A tiny problem fits, and processes would take longer to start than it does to solve.
    cluster = () if bench.quick else _CLUSTER
    flags = (*inputs.RETAIL_KEYS, *cluster, *["--shard-by", "item"] * bench.quick)
    bench.fresh("output")
    with _watching_disk(bench) as used:
        large = bench.reconcile(source, *flags)
    verified = run("-m", "nnmint_dask", "verify", bench.folder / "output", *cluster)

    rows, (problem,) = large.report["rows"], large.report["sharded"]
    detail = "{rounds} rounds; {shards:,} shards by {key}; {coupling_rows:,} coupling rows"
    detail = (
        f"{rows:,} rows; {detail.format(**problem)}; optimality {large.report['optimality']:.1e}"
    )
    bench.figure("seconds", large.seconds, detail)
    cost, whole_cost = (2 * large.seconds / rows, small.seconds / small.report["rows"])
    detail = f"{cost * 1e9:,.0f} ns on two cores against {whole_cost * 1e9:,.0f} ns on one"
    bench.figure(
        "core time per row, over a whole ten million's", cost / whole_cost, detail, at_most=5
    )
    stages = large.report["stage_seconds"]
    detail = ", ".join(f"{stage} {seconds / rows * 1e9:.0f}" for stage, seconds in stages.items())
    bench.figure("core nanoseconds per row, in shards", sum(stages.values()) / rows * 1e9, detail)
    for name, result in (("reconcile", large), ("verify", verified)):
        bench.figure(f"{name}: the client's peak memory, GB", result.peak / 1e9, at_most=1)
        bench.figure(f"{name}: a worker's peak memory, GB", result.worker_peak / 1e9, at_most=2)
    bench.figure("verify: seconds", verified.seconds)
    sizes = map(gigabytes, (folder_bytes(source), folder_bytes(bench.folder / "output")))
    detail = "{} of input; {} of output".format(*sizes)
    bench.figure("most scratch and output on disk, GB", (max(used) - used[0]) / 1e9, detail)
    bench.fresh("output")


def measure(bench: Bench) -> None:
    measure_size(bench, bench.size(800, 6), bench.size(156_500, 200))
