"""The cost of each weighting, relative to wls_struct."""

import statistics
import time
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks import inputs
from benchmarks.measure import TOLERANCE, Bench
from benchmarks.three_way import ThreeWay
from nnmint_dask import Hierarchy, solve
from nnmint_dask._api.arrays import system_of
from nnmint_dask._arrays import Floats
from nnmint_dask._examples.example import Example
from nnmint_dask._options import SolverOptions
from nnmint_dask._solvers.bounds import Bounds
from nnmint_dask._solvers.methods import reconcile_horizons
from nnmint_dask._solvers.system import System

_ONLINE_RETAIL = Path(__file__).resolve().parents[2] / "shared" / "data" / "online_retail"
_HORIZONS = 6
_SURE = 1e-3  # the residuals of a very sure aggregate, relative to what they were


class _Case(NamedTuple):
    weights: str
    target: float | None = None
    fixes_total: bool = False
    robust: bool = False


def _usual_cases(shrink_target: float) -> dict[str, _Case]:
    return {
        "ols": _Case("ols", 3.5),
        "wls_var": _Case("wls_var", 1.7),
        "wls_var, robust": _Case("wls_var", 7, robust=True),
        "wls_forecast": _Case("wls_forecast", 4.5),
        "mint_shrink": _Case("mint_shrink", shrink_target),
        "wls_struct with the total fixed": _Case("wls_struct", 6, fixes_total=True),
    }


_THREE_WAY_CASES = {
    "wls_struct with the total fixed": _Case("wls_struct", 3.5, fixes_total=True),
    "wls_var with one very sure aggregate": _Case("wls_var", 2),
    "ols": _Case("ols", 28),
}


def _arrays(example: Example, periods: int) -> tuple[Any, Floats, Floats]:
    """Return S, the base forecasts and the residuals."""
    base = np.column_stack([example.forecasts(h) for h in range(_HORIZONS)])
    residuals = np.column_stack([example.residuals(k + 1) for k in range(periods)])
    return example.summing_matrix(), base, residuals


def _compare(
    bench: Bench, name: str, summing: Any, base: Floats, residuals: Floats, cases: dict[str, _Case]
) -> None:
    """Time solves as the pipeline makes them: with the weights already estimated."""
    hierarchy = Hierarchy.from_summing_matrix(summing)
    bases = np.ascontiguousarray(base[hierarchy._rows].T)
    fixed = np.zeros(bases.shape, bool)
    fixed[:, np.argmax(hierarchy._structure.sizes)] = True
    cases = {"wls_struct": _Case("wls_struct"), **cases}
    covariances = {
        weights: system_of(hierarchy, SolverOptions(weights=weights), None, residuals).covariance
        for weights in {case.weights for case in cases.values()}
    }

    def seconds(system: System, case: _Case, horizons: int = len(bases)) -> float:
        bounds = Bounds(fixed[:horizons] if case.fixes_total else None)
        options = SolverOptions(weights=case.weights, robust=case.robust)
        started = time.perf_counter()
        solved = reconcile_horizons(system, bases[:horizons], options, bounds)
        elapsed = time.perf_counter() - started
        if not solved.optimality.max() <= TOLERANCE:
            raise RuntimeError(f"The timed answer is not optimal: {solved.optimality}")
        return elapsed / horizons

    def fresh(case: _Case) -> System:
        return System(hierarchy._structure, covariances[case.weights])

    for case in cases.values():
        seconds(fresh(case), case, 1)  # loads the kernels
    systems = {label: fresh(case) for label, case in cases.items()}
    timings: dict[str, list[float]] = {label: [] for label in cases}
    for _ in range(bench.repeats + 1):  # the first round also prepares what horizons share
        for label, case in cases.items():
            timings[label].append(seconds(systems[label], case))
    plain_first, *later = timings.pop("wls_struct")
    plain = statistics.median(later)
    for label, (first, *later) in timings.items():
        usual = statistics.median(later)
        detail = (
            f"{usual * 1e3:,.1f} ms against {plain * 1e3:,.1f} ms; "
            f"{first / plain_first:.1f} times with the preparation for {len(bases)} horizons"
        )
        target = cases[label].target
        bench.figure(f"{name}: {label}, per solve", usual / plain, detail, at_most=target)


def _three_way(bench: Bench, periods: int) -> None:
    counts = ((3, 12), (4, 20), (2, 6)) if bench.quick else ((8, 80), (10, 108), (4, 20))
    summing, base, residuals = _arrays(ThreeWay(*counts), periods)
    residuals[1] *= _SURE  # a channel
    _compare(bench, "three-way", summing, base, residuals, _THREE_WAY_CASES)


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
        _compare(bench, "crossed", *_arrays(inputs.retailer(bench), periods), _usual_cases(13))
        _compare(bench, "tree", *_arrays(inputs.tree(bench), periods), _usual_cases(13))
        _three_way(bench, periods)
        if _ONLINE_RETAIL.is_dir() and not bench.quick:
            from tests.real_data import load

            data = load("online_retail")
            _compare(bench, "online_retail", data.S, data.base, data.residuals, _usual_cases(17))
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
