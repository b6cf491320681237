"""How time and memory grow with series, horizons, groups and cores."""

from collections.abc import Callable
from functools import partial
from pathlib import Path

from benchmarks import inputs
from benchmarks.measure import Bench, Run, gigabytes
from nnmint_dask._examples.files import write_example
from nnmint_dask._examples.retail import Retailer

_GROUPED = (*inputs.RETAIL_KEYS, "--group", "country")


def _series(bench: Bench) -> None:
    sources = [inputs.crossed_files(bench, millions, 1) / "forecasts" for millions in (1, 10)]
    one, ten = bench.side_by_side(
        *(partial(bench.reconcile, s, *inputs.RETAIL_KEYS) for s in sources)
    )
    bench.slowdown("10 times the series in one problem: time", ten, one, 13)
    stages = [sum(result.report["stage_seconds"].values()) for result in (ten, one)]
    bench.figure("10 times the series in one problem: time in the task", stages[0] / stages[1])
    detail = f"{ten.report['series']:,} series"
    bench.figure(
        "10 times the series in one problem: peak memory, GB", ten.peak / 1e9, detail, at_most=4
    )


def _tenfold(bench: Bench, name: str, source: Callable[[int], Path]) -> None:
    def memory(label: str, few: Run, many: Run) -> None:
        detail = f"{gigabytes(many.peak)} against {gigabytes(few.peak)}"
        bench.figure(f"{name}: {label}", many.peak / few.peak, detail, at_most=1.6)

    sources = source(1), source(10)
    few, many = bench.side_by_side(*(partial(bench.reconcile, s, *_GROUPED) for s in sources))
    bench.slowdown(f"{name}: time", many, few, 11)
    memory("memory", few, many)
    if not bench.quick:
        # With worker processes, the measured process holds only the client and the scheduler.
        memory(
            "client's memory",
            *(bench.reconcile(s, *_GROUPED, "--scheduler", "processes") for s in sources),
        )


def _country(bench: Bench, number: int) -> Retailer:
    return Retailer(bench.size(5_000, 40), bench.size(50, 4), country=number)


def _partitioned(bench: Bench, groups: int, horizons: int) -> Path:
    def write(to: Path) -> None:
        for group in range(groups):
            write_example(_country(bench, group), to, horizons, 0, f"country=C{group}")

    return inputs.stored(bench, f"countries-{groups}g-{horizons}h", write) / "forecasts"


def _cores(bench: Bench) -> None:
    source = inputs.crossed_files(bench, 1, bench.size(28, 3)) / "forecasts"
    tiny = inputs.crossed_files(bench, 0.001, 4) / "forecasts"  # whose time is all start-up
    for scheduler in ("threads", "processes")[: bench.size(2, 1)]:
        flags = (*inputs.RETAIL_KEYS, "--scheduler", scheduler)
        contenders = [
            partial(bench.reconcile, data, *flags, workers=n, cores=n)
            for n in (1, 2)
            for data in (source, tiny)
        ]
        one, one_start, two, two_start = (r.seconds for r in bench.side_by_side(*contenders))
        detail = f"{one:.2f} − {one_start:.2f} s against {two:.2f} − {two_start:.2f} s"
        speedup = (one - one_start) / (two - two_start)
        bench.figure(f"2 cores over 1, start-up aside: {scheduler}", speedup, detail, at_least=1.35)


def measure(bench: Bench) -> None:
    _series(bench)
    horizons = bench.size(14, 1)
    plain = partial(inputs.unpartitioned, bench, "plain", example=partial(_country, bench))
    for layout, write in (("partitioned", partial(_partitioned, bench)), ("unpartitioned", plain)):
        _tenfold(
            bench, f"10 times the horizons, {layout}", lambda k, w=write: w(1, 2 * horizons * k)
        )
        _tenfold(bench, f"10 times the groups, {layout}", lambda k, w=write: w(2 * k, horizons))
    _cores(bench)
