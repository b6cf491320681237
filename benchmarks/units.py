"""The cost of whole units, relative to a plain solve with wls_struct."""

import statistics
import time

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks import inputs
from benchmarks.measure import TOLERANCE, Bench
from nnmint_dask import Hierarchy
from nnmint_dask._api.arrays import system_of
from nnmint_dask._examples.example import Example
from nnmint_dask._options import SolverOptions
from nnmint_dask._solvers.methods import reconcile_horizons
from nnmint_dask._units.rounding import round_to_units

_HORIZONS = 4


def _time(example: Example) -> tuple[list[float], list[float], float]:
    """Return each horizon's seconds to solve and to round, and the worst drift."""
    summing, options = example.summing_matrix(), SolverOptions(weights="wls_struct")
    hierarchy = Hierarchy.from_summing_matrix(summing)
    system, rows = system_of(hierarchy, options, None, None), hierarchy._rows
    solving, rounding, worst = [], [], 0.0
    for horizon in range(_HORIZONS):
        bases = example.forecasts(horizon)[rows][None]
        started = time.process_time()
        solved = reconcile_horizons(system, bases, options)
        between = time.process_time()
        units, drift = round_to_units(system.structure, solved.forecasts[0])
        solving.append(between - started)
        rounding.append(time.process_time() - between)
        worst = max(worst, drift)
        sums = summing @ units[system.n_aggregates :]
        if not (solved.optimality[0] <= TOLERANCE and np.array_equal(sums[rows], units)):
            raise RuntimeError("The timed answer is not optimal, or its units do not add up.")
    return solving, rounding, worst


def measure(bench: Bench) -> None:
    small = Bench(bench.folder, quick=True, repeats=1)
    with threadpool_limits(1):
        for name, make, target in (("crossed", inputs.retailer, 2), ("tree", inputs.tree, None)):
            _time(make(small))  # so that no timed run compiles
            solving, rounding, drift = _time(make(bench))
            for which, chosen, at_most in (
                ("per solve", slice(1, None), target),
                ("first horizon", slice(1), None),  # which also prepares what horizons share
            ):
                plain, extra = (statistics.median(s[chosen]) for s in (solving, rounding))
                detail = f"{(plain + extra) * 1e3:,.1f} ms against {plain * 1e3:,.1f} ms"
                ratio = 1 + extra / plain
                bench.figure(f"{name}: whole units, {which}", ratio, detail, at_most=at_most)
            bench.figure(f"{name}: worst drift", drift, at_most=2)
