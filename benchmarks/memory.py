"""Measured peak memory, against the prediction that admits tasks to workers."""

from benchmarks import inputs
from benchmarks.measure import Bench, gigabytes


def measure(bench: Bench) -> None:
    folder = inputs.crossed_files(bench, 1, 6, bench.size(60, 8))
    crossed = (folder / "forecasts", *inputs.RETAIL_KEYS, "--residuals", folder / "residuals")
    cases = {
        "tree": (inputs.tree_files(bench) / "forecasts", *inputs.tree_keys(bench)),
        "crossed": crossed,
        "crossed, wls_var": (*crossed, "--weights", "wls_var"),
        "crossed, mint_shrink": (*crossed, "--weights", "mint_shrink"),
    }
    for name, arguments in cases.items():
        result = bench.reconcile(*arguments, workers=1)
        predicted = result.report["predicted_memory"]
        detail = f"{gigabytes(result.peak)} against {gigabytes(predicted)}"
        bench.figure(f"{name}: peak over prediction", result.peak / predicted, detail, 0.5, 1)
