"""The cost of bounds, relative to a plain solve with wls_struct."""

import statistics
import time
import warnings

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks import inputs
from benchmarks.measure import TOLERANCE, Bench
from nnmint_dask import Hierarchy, solve
from nnmint_dask._api.arrays import system_of
from nnmint_dask._arrays import Floats, Integers
from nnmint_dask._examples.example import Example
from nnmint_dask._options import SolverOptions
from nnmint_dask._solvers.bounds import NO_BOUNDS, Bounds
from nnmint_dask._solvers.methods import reconcile_horizons

_HORIZONS = 3
_BOTTOM, _CAPACITIES = "both bounds on every bottom series", "capacities on half of the stores"


def _around_the_bottom(bases: Floats, n_aggregates: int) -> Bounds:
    """Let each bottom series fall by a tenth, or rise by a tenth and a little."""
    lower, upper = 0.9 * bases, 1.1 * bases + 0.1
    lower[:, :n_aggregates] = upper[:, :n_aggregates] = np.nan
    return Bounds(lower=lower, upper=upper)


def _below_half_the_stores(example: Example, plain: Floats, rows: Integers) -> Bounds:
    """Give every other store room for nine tenths of what it would have had."""
    store, category = example.series_codes("store")[rows], example.series_codes("category")[rows]
    is_capped = (store >= 0) & (category < 0) & (store % 2 == 0)
    return Bounds(upper=np.where(is_capped, 0.9 * plain, np.nan))


def _binding(forecasts: Floats, bounds: Bounds) -> str:
    given = [limit for limit in (bounds.lower, bounds.upper) if limit is not None]
    if bounds.upper is None or (forecasts > bounds.upper).any():
        raise RuntimeError("The timed answer is beyond its bounds.")
    bind = sum((forecasts[0] == limit[0]) & (limit[0] > 0) for limit in given)
    return f"{np.count_nonzero(bind):,} of {np.isfinite(bounds.upper[0]).sum():,} series at a bound"


def _draws(bench: Bench) -> None:
    """On a tenth of the series, since draws with bounds are solved one by one."""
    example, asked = inputs.retailer(bench, 0.1), (0.1, 0.5, 0.9)
    hierarchy, base = Hierarchy.from_summing_matrix(example.summing_matrix()), example.forecasts(0)
    spread = dict(zip(asked, example.quantiles(0, asked), strict=True))
    plain = solve(hierarchy, base).reconciled
    capacities = _below_half_the_stores(example, plain, np.arange(len(base))).upper

    def seconds(upper: Floats | None, draws: int) -> float:
        started = time.process_time()
        with warnings.catch_warnings(action="ignore"):  # of draws that the bound at zero lifts
            solve(hierarchy, base, quantiles=asked, base_quantiles=spread, draws=draws, upper=upper)
        return time.process_time() - started

    for upper in (capacities, None):
        seconds(upper, 16)  # which may compile
    bounded, free = seconds(capacities, 200), seconds(None, 200)
    name = f"{len(base):,} series: 200 draws with capacities, over without"
    bench.figure(name, bounded / free, f"{bounded:.1f} s against {free:.1f} s", at_most=6.5)


def _solves(bench: Bench) -> None:
    example, options = inputs.retailer(bench), SolverOptions(weights="wls_struct")
    hierarchy = Hierarchy.from_summing_matrix(example.summing_matrix())
    system, rows = system_of(hierarchy, options, None, None), hierarchy._rows
    bases = np.array([example.forecasts(horizon)[rows] for horizon in range(_HORIZONS)])
    plain = reconcile_horizons(system, bases, options).forecasts
    cases = {
        "plain": NO_BOUNDS,
        _BOTTOM: _around_the_bottom(bases, system.n_aggregates),
        _CAPACITIES: _below_half_the_stores(example, plain, rows),
    }
    timings: dict[str, list[float]] = {case: [] for case in cases}
    answers = {}
    with threadpool_limits(1):
        for _ in range(bench.repeats + 1):  # the first round also compiles
            for case, bounds in cases.items():
                started = time.perf_counter()
                solved = reconcile_horizons(system, bases, options, bounds)
                timings[case].append((time.perf_counter() - started) / _HORIZONS)
                answers[case] = solved.forecasts
                if not solved.optimality.max() <= TOLERANCE:
                    raise RuntimeError(f"The timed answer is not optimal: {solved.optimality}")
    seconds = {case: statistics.median(rounds[1:]) for case, rounds in timings.items()}
    for case, target in ((_BOTTOM, 2.6), (_CAPACITIES, 3.8)):
        detail = f"{seconds[case] * 1e3:,.1f} ms against {seconds['plain'] * 1e3:,.1f} ms"
        detail += f", with {_binding(answers[case], cases[case])}"
        ratio = seconds[case] / seconds["plain"]
        bench.figure(f"crossed: {case}, per solve", ratio, detail, at_most=target)


def measure(bench: Bench) -> None:
    _solves(bench)
    _draws(bench)
