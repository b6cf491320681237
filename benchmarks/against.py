"""An earlier commit beside the working tree, through the public interface."""

import json
import os
import pickle
import statistics
import subprocess
import sys
from collections.abc import Iterator
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks import inputs
from benchmarks.measure import ONE_THREAD, Bench, gigabytes
from benchmarks.three_way import ThreeWay
from nnmint_dask._examples.example import Example
from nnmint_dask._examples.retail import Retailer
from nnmint_dask._examples.tree import PaperTree

_ROOT = Path(__file__).resolve().parents[1]
_HORIZONS = 4
_NO_SLOWER = 1 / 1.1
_ALIKE = 1e-8  # of a series' size, or of 1


def _sides(bench: Bench) -> list[dict[str, str]]:
    """Return the environments that import the commit, and the working tree."""

    def check_out(to: Path) -> None:
        archive = [
            "git",
            "archive",
            "--output",
            str(to / "source.tar"),
            bench.commit,
            "nnmint_dask",
        ]
        subprocess.run(archive, cwd=_ROOT, check=True)
        subprocess.run(["tar", "-xf", "source.tar"], cwd=to, check=True)

    named = ["git", "rev-parse", "--verify", "--end-of-options", f"{bench.commit}^{{commit}}"]
    full = subprocess.check_output(named, cwd=_ROOT, text=True).strip()
    earlier = inputs.stored(bench, f"commit-{full}", check_out)
    return [{"PYTHONPATH": str(folder), "PYTHONSAFEPATH": "1"} for folder in (earlier, _ROOT)]


def _cases(bench: Bench) -> Iterator[tuple[str, Example, int, dict[str, Any]]]:
    """Yield each solve's name, hierarchy, horizons and options."""
    crossed, tree = inputs.retailer(bench), inputs.tree(bench)
    store, category = crossed.series_codes("store"), crossed.series_codes("category")
    is_capped = (store >= 0) & (category < 0) & (store % 2 == 0)
    capacities = np.where(is_capped, 0.9 * crossed.forecasts(0), np.nan)
    yield "crossed", crossed, _HORIZONS, {}
    yield "crossed, ols", crossed, _HORIZONS, {"weights": "ols"}
    yield "crossed, the total fixed", crossed, _HORIZONS, {"fixed": np.arange(len(store)) == 0}
    yield "crossed, capacities", crossed, _HORIZONS, {"upper": capacities}
    yield "crossed, wls_forecast", crossed, _HORIZONS, {"weights": "wls_forecast"}
    yield "tree", tree, _HORIZONS, {}
    counts = ((3, 12), (4, 20), (2, 6)) if bench.quick else ((8, 80), (10, 108), (4, 20))
    yield "three dimensions", ThreeWay(*counts), _HORIZONS, {}

    small, middling = Retailer(40, 6), inputs.retailer(bench, 0.1)
    yield f"{small.n_series} series", small, 28, {}
    yield "a small tree", PaperTree(5), 28, {}
    for example in (small, middling):
        residuals = np.column_stack([example.residuals(k + 1) for k in range(bench.size(60, 8))])
        options = {"weights": "mint_shrink", "residuals": residuals}
        yield f"{example.n_series:,} series, mint_shrink", example, _HORIZONS, options
    options = {"residuals": residuals, "quantiles": [0.1, 0.9]}
    yield f"{middling.n_series:,} series, draws", middling, 1, options


def _solves(bench: Bench, sides: list[dict[str, str]]) -> None:
    command, pipe = [sys.executable, _ROOT / "benchmarks" / "timed_solve.py"], subprocess.PIPE
    (folder := bench.fresh("arguments")).mkdir()
    with ExitStack() as stack:
        start = partial(subprocess.Popen, command, stdin=pipe, stdout=pipe, text=True)
        timers = [stack.enter_context(start(env=os.environ | ONE_THREAD | side)) for side in sides]

        def seconds(side: int, arguments: Path) -> float:
            request = json.dumps([str(arguments), str(folder / f"{side}.npy")])
            print(request, file=timers[side].stdin, flush=True)
            return float(next(timers[side].stdout))

        for number, (name, example, horizons, options) in enumerate(_cases(bench)):
            base = np.column_stack([example.forecasts(h) for h in range(horizons)])
            arguments = folder / f"{number}.pickle"
            arguments.write_bytes(pickle.dumps((example.summing_matrix(), base, options)))
            rounds = [[seconds(side, arguments) for side in (0, 1)] for _ in range(bench.repeats)]
            before, now = (statistics.median(own) / horizons for own in zip(*rounds, strict=True))
            expected, found = (np.load(folder / f"{side}.npy") for side in (0, 1))
            if not (off := np.max(abs(found - expected) / np.maximum(expected, 1))) <= _ALIKE:
                raise RuntimeError(f"The answers for {name} differ by {off:.1e}.")
            detail = f"{now * 1e3:,.4g} ms against {before * 1e3:,.4g} ms; answers within {off:.0e}"
            bench.figure(f"{name}: times faster", before / now, detail, at_least=_NO_SLOWER)
            arguments.unlink()


def _commands(bench: Bench, sides: list[dict[str, str]]) -> None:
    months, stores = inputs.straddled_months(bench), bench.size(100, 5)
    commands = {
        "the command, crossed": (inputs.crossed_files(bench, 1, bench.size(28, 3)), ()),
        "the command, periods with ols": (
            months,
            ("--period", "period", "--partial", "prorate", "--weights", "ols"),
        ),
        "the command, shards": (
            inputs.streamed_files(bench, stores, bench.size(25_000, 100)),
            ("--shard-by", "department"),
        ),
    }
    for name, (folder, flags) in commands.items():
        command = partial(bench.reconcile, folder / "forecasts", *inputs.RETAIL_KEYS, *flags)
        contenders = [partial(command, env=side) for side in sides]
        for contender in contenders:  # so that no timed run compiles
            contender()
        before, now = bench.side_by_side(*contenders)
        detail = f"{now.seconds:.2f} s against {before.seconds:.2f} s"
        bench.figure(f"{name}: times faster", before.seconds / now.seconds, detail, _NO_SLOWER)
        detail = f"{gigabytes(now.peak)} against {gigabytes(before.peak)}"
        bench.figure(f"{name}: peak memory over the commit's", now.peak / before.peak, detail)


def _first_runs(bench: Bench, sides: list[dict[str, str]]) -> None:
    for name, millions in (("small", 0.0003), ("large", 0.1)):
        source = inputs.crossed_files(bench, millions, 4) / "forecasts"
        before, now = (
            bench.reconcile(source, *inputs.RETAIL_KEYS, env=side | bench.empty_kernel_cache())
            for side in sides
        )
        detail = f"{now.seconds:.1f} s against {before.seconds:.1f} s"
        name = f"the first run after installing, {name}: times faster"
        bench.figure(name, before.seconds / now.seconds, detail, at_least=_NO_SLOWER)


def measure(bench: Bench) -> None:
    sides = _sides(bench)
    _solves(bench, sides)
    _commands(bench, sides)
    _first_runs(bench, sides)
