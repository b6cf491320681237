"""Days, weeks and months in one solve: its time against each period apart, growth and memory."""

from datetime import date
from functools import partial
from pathlib import Path

import pyarrow.compute as pc
import pyarrow.parquet as pq

from benchmarks import inputs
from benchmarks.measure import Bench, Run, gigabytes
from nnmint_dask._examples.files import write_example
from nnmint_dask._examples.periods import KINDS, Calendar
from nnmint_dask._examples.retail import Retailer

_TARGETS = {"wls_struct": 3.2, "wls_var": 3.2, "mint_shrink": 10}
_JOINT = ("--period", "period")


def _require_problems(result: Run, count: int) -> None:
    if result.report["problems"] != count:
        raise RuntimeError(f"The timed run should have had {count} problems: {result.printed}")


def _weighted(weights: str, residuals: Path) -> tuple[object, ...]:
    return "--weights", weights, *(() if weights == "wls_struct" else ("--residuals", residuals))


def _time(bench: Bench) -> None:
    folder = inputs.straddled_months(bench)
    for weights, target in _TARGETS.items():
        flags = (*inputs.RETAIL_KEYS, *_weighted(weights, folder / "residuals"))
        command = partial(bench.reconcile, folder / "forecasts", *flags)
        contenders = (
            partial(command, *_JOINT, "--partial", "prorate"),
            partial(command, "--group", "period"),
        )
        if not bench.quick:
            for contender in contenders:  # so that no timed run compiles
                contender()
        joint, apart = bench.side_by_side(*contenders)
        _require_problems(joint, 1)
        _require_problems(apart, 28 + 4 + 2)
        name = f"{joint.report['rows']:,} rows, {weights}: time over periods apart"
        bench.slowdown(name, joint, apart, target)


def _with_capacities(bench: Bench, items: int) -> Path:
    """Return 14 series for each item, over the days, weeks and months of `straddled_months`.

    Every other store has room for nine tenths of each week's forecast.
    """

    def write(to: Path) -> None:
        calendar = Calendar(KINDS, date(2027, 3, 15), 28)
        write_example(Retailer(items, 10, density=1), to, calendar, 0, actuals=False)
        for path in to.glob("forecasts/*/*/*.parquet"):
            table = pq.ParquetFile(path).read()
            is_store = pc.and_(pc.is_null(table["category"]), "period=week" in path.parts)
            is_capped = pc.and_(is_store, pc.match_substring_regex(table["store"], "[02468]$"))
            room = pc.floor(pc.multiply(table["forecast"], 0.9))
            pq.write_table(table.append_column("room", pc.if_else(is_capped, room, None)), path)

    return inputs.stored(bench, f"capacities-{items}", write) / "forecasts"


def _growth(bench: Bench) -> None:
    flags = (*inputs.RETAIL_KEYS, *_JOINT, "--partial", "prorate", "--upper", "room")
    large, small = (
        partial(bench.reconcile, _with_capacities(bench, items), *flags, "--whole-units")
        for items in (bench.size(7_140, 40), bench.size(714, 4))
    )
    if not bench.quick:
        small()  # so that no timed run compiles
    runs = bench.side_by_side(large, small)
    if any(result.report["warnings"] or result.report["unit_drift"] >= 2 for result in runs):
        raise RuntimeError(f"The timed units miss a bound, or drift: {runs}")
    bench.slowdown("with bounds and whole units: time for 10 times the series", *runs, 13)


def _memory(bench: Bench) -> None:
    folder = inputs.days_and_weeks(bench)
    for weights in ("wls_struct", "wls_var"):
        flags = (*inputs.RETAIL_KEYS, *_JOINT, *_weighted(weights, folder / "residuals"))
        # The prediction allows for compiling the kernels, so the measured run must compile too.
        cache = None if bench.quick else bench.empty_kernel_cache()
        result = bench.reconcile(
            folder / "forecasts", *flags, "--memory-limit", "4GB", workers=1, env=cache
        )
        _require_problems(result, 4)
        name, predicted = f"28 days and 4 weeks, {weights}", result.report["predicted_memory"]
        detail = f"{result.report['rows']:,} rows in {result.seconds:.1f} s, compiling included"
        bench.figure(f"{name}: peak memory, GB", result.peak / 1e9, detail, at_most=4)
        detail = f"{gigabytes(result.peak)} against {gigabytes(predicted)}"
        ratio = result.peak / predicted
        bench.figure(f"{name}: peak over prediction", ratio, detail, at_least=0.5, at_most=1)


def measure(bench: Bench) -> None:
    _time(bench)
    _growth(bench)
    _memory(bench)
