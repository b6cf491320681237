"""Peak memory of a worker's first run, against the prediction that admits tasks to it."""

from benchmarks import inputs
from benchmarks.measure import Bench, gigabytes


def measure(bench: Bench) -> None:
    folder = inputs.crossed_files(bench, 1, 6, bench.size(60, 8))
    crossed = (folder / "forecasts", *inputs.RETAIL_KEYS, "--residuals", folder / "residuals")
    day = inputs.quantile_files(bench)
    drawn = (day / "forecasts", *inputs.RETAIL_KEYS, "--quantiles", "0.1,0.5,0.9")
    past = ("--residuals", day / "residuals")
    cases = {
        "tree": (inputs.tree_files(bench) / "forecasts", *inputs.tree_keys(bench)),
        "crossed": crossed,
        "crossed, wls_var": (*crossed, "--weights", "wls_var"),
        "crossed, mint_shrink": (*crossed, "--weights", "mint_shrink"),
        "200 draws": drawn,
        "draws from residuals": (*drawn, *past, "--base-quantiles", "none"),
        "50 draws, kept": (*drawn, "--draws", 50, "--keep-draws"),
    }
    for name, arguments in cases.items():
        # The prediction allows for compiling the kernels, so the measured run must compile too.
        cache = None if bench.quick else bench.empty_kernel_cache()
        result = bench.reconcile(*arguments, workers=1, env=cache)
        predicted = result.report["predicted_memory"]
        detail = f"{gigabytes(result.peak)} against {gigabytes(predicted)}"
        ratio = result.peak / predicted
        bench.figure(f"{name}: peak over prediction", ratio, detail, at_least=0.5, at_most=1)
