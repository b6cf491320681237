"""The cost of each weighting, relative to wls_struct."""

import statistics
import time
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks import inputs
from benchmarks.measure import TOLERANCE, Bench
from nnmint_dask import Hierarchy, solve
from nnmint_dask._api.arrays import system_of
from nnmint_dask._arrays import Floats
from nnmint_dask._options import SolverOptions
from nnmint_dask._solvers.bounds import Bounds
from nnmint_dask._solvers.methods import reconcile_horizons

_ONLINE_RETAIL = Path(__file__).resolve().parents[2] / "shared" / "data" / "online_retail"


def _compare(
    bench: Bench,
    name: str,
    summing: Any,
    base: Floats,
    residuals: Floats,
    shrink_target: float | None,
) -> None:
    """Time solves as the pipeline makes them: with the weights already estimated."""
    hierarchy = Hierarchy.from_summing_matrix(summing)
    bases = np.ascontiguousarray(base[hierarchy._rows].T)
    fixed = np.zeros(bases.shape, bool)
    fixed[:, np.argmax(hierarchy._structure.sizes)] = True
    cases = {
        "wls_struct": ("wls_struct", None, None),
        "ols": ("ols", None, 5),
        "wls_var": ("wls_var", None, 5),
        "wls_forecast": ("wls_forecast", None, None),
        "mint_shrink": ("mint_shrink", None, shrink_target),
        "wls_struct with the total fixed": ("wls_struct", fixed, None),
    }
    options = {weights: SolverOptions(weights=weights) for weights, _, _ in cases.values()}
    systems = {w: system_of(hierarchy, chosen, None, residuals) for w, chosen in options.items()}
    timings: dict[str, list[float]] = {case: [] for case in cases}
    for _ in range(bench.repeats + 1):  # the first round also prepares what horizons share
        for case, (weights, held, _) in cases.items():
            started = time.perf_counter()
            solved = reconcile_horizons(systems[weights], bases, options[weights], Bounds(held))
            timings[case].append((time.perf_counter() - started) / len(bases))
            if not solved.optimality.max() <= TOLERANCE:
                raise RuntimeError(f"The timed answer is not optimal: {solved.optimality}")
    plain = statistics.median(timings.pop("wls_struct")[1:])
    for case, rounds in timings.items():
        seconds, target = statistics.median(rounds[1:]), cases[case][2]
        detail = f"{seconds * 1e3:,.1f} ms against {plain * 1e3:,.1f} ms"
        bench.figure(f"{name}: {case}, per solve", seconds / plain, detail, at_most=target)


def _long_residuals(bench: Bench) -> None:
    """Time the whole of `solve`, since long residuals also cost while W is estimated."""
    random, n_bottom = np.random.default_rng(0), 39
    summing = np.vstack([np.ones(n_bottom), np.eye(n_bottom)])
    hierarchy, base = Hierarchy.from_summing_matrix(summing), random.normal(1, 2, (n_bottom + 1, 6))
    errors = random.normal(size=(n_bottom, 2_190)) + random.normal(size=2_190)
    residuals = summing @ errors + random.normal(size=(n_bottom + 1, 2_190))
    timings: dict[int, list[float]] = {2_190: [], 52: []}
    for _ in range(3 * bench.repeats + 1):
        for periods, rounds in timings.items():
            started = time.perf_counter()
            solve(hierarchy, base, weights="mint_shrink", residuals=residuals[:, :periods])
            rounds.append(time.perf_counter() - started)
    long, short = (statistics.median(rounds[1:]) for rounds in timings.values())
    detail = f"six horizons; {long * 1e3:,.1f} ms against {short * 1e3:,.1f} ms"
    bench.figure(
        "40 series: mint_shrink with 2,190 periods, over 52", long / short, detail, at_most=3
    )


def measure(bench: Bench) -> None:
    periods = bench.size(60, 8)
    with threadpool_limits(1):
        _long_residuals(bench)
        for name, example in (("crossed", inputs.retailer(bench)), ("tree", inputs.tree(bench))):
            base = np.column_stack([example.forecasts(h) for h in range(2)])
            residuals = np.column_stack([example.residuals(k + 1) for k in range(periods)])
            _compare(bench, name, example.summing_matrix(), base, residuals, 20)
        if _ONLINE_RETAIL.is_dir() and not bench.quick:
            from tests.real_data import load

            data = load("online_retail")
            _compare(bench, "online_retail", data.S, data.base, data.residuals, None)
        else:
            print(
                f"  online_retail, whose residuals are real, needs a full run and {_ONLINE_RETAIL}"
            )

    folder = inputs.crossed_files(bench, 1, 6, periods)
    flags = ("--weights", "mint_shrink", "--residuals", folder / "residuals")
    result = bench.reconcile(folder / "forecasts", *inputs.RETAIL_KEYS, *flags)
    detail = f"6 horizons and {periods} periods in {result.seconds:.1f} s"
    bench.figure(
        "crossed: mint_shrink from Parquet, peak memory, GB", result.peak / 1e9, detail, at_most=4
    )
