"""What a run costs before it does any work."""

from benchmarks import inputs
from benchmarks.measure import Bench, run


def measure(bench: Bench) -> None:
    shown, imported = bench.side_by_side(
        lambda: run("-m", "nnmint_dask", "--help"), lambda: run("-c", "import dask, pandas, numba")
    )
    bench.slowdown("nnmint --help over importing dask, pandas and numba", shown, imported, 0.33)

    tiny = (inputs.crossed_files(bench, 0.001, 4) / "forecasts", *inputs.RETAIL_KEYS)
    (warm,) = bench.side_by_side(lambda: bench.reconcile(*tiny))
    bench.figure("a tiny run, seconds", warm.seconds)
    if not bench.quick:
        cache = bench.empty_kernel_cache()
        first, second = (bench.reconcile(*tiny, env=cache) for _ in range(2))
        detail = f"the second run takes {second.seconds:.2f} s"
        bench.figure("compiling, once per install, seconds", first.seconds - second.seconds, detail)
        bench.slowdown("the first run after installing, over the second", first, second, 28)
