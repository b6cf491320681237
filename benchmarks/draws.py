"""The cost of a draw, made, solved and summarised, relative to a point solve."""

import statistics
import time
from contextlib import redirect_stdout
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks import inputs
from benchmarks.measure import TOLERANCE, Bench, gigabytes
from nnmint_dask import Hierarchy
from nnmint_dask._api.arrays import ArrayProblems, system_of
from nnmint_dask._arrays import Floats
from nnmint_dask._options import DrawOptions
from nnmint_dask._options.draws import DRAW_TOLERANCE
from nnmint_dask._solvers.bounds import NO_BOUNDS
from nnmint_dask._solvers.methods import reconcile_horizons

_ASKED = (0.1, 0.5, 0.9)
_TARGETS = {"wls_struct": 1.05, "mint_shrink": 2.1}
# Whether there are base quantiles, and the dependence.
_SAMPLINGS = {
    "quantiles, hierarchy": (True, "hierarchy"),
    "quantiles, residuals' ranks": (True, "residuals"),
    "residuals alone": (False, None),
}


def _require_optimal(optimality: float, tolerance: float) -> None:
    if not optimality <= tolerance:
        raise RuntimeError(f"The timed answer is not optimal: {optimality}")


def _compare(
    bench: Bench,
    hierarchy: Hierarchy,
    weights: str,
    base: Floats,
    spread: dict[float, Floats],
    residuals: Floats,
) -> None:
    """Both sides have the structure and the weights ready, and one thread."""
    plain = DrawOptions(weights=weights)
    system = system_of(hierarchy, plain, None, residuals)

    def point() -> float:
        bases = base[None, hierarchy._rows]
        started = time.perf_counter()
        _require_optimal(reconcile_horizons(system, bases, plain).optimality.max(), TOLERANCE)
        return time.perf_counter() - started

    # This also prepares what horizons share.
    points = reconcile_horizons(system, base[None, hierarchy._rows], plain).forecasts
    for name, (has_quantiles, dependence) in _SAMPLINGS.items():
        options = DrawOptions(weights=weights, quantiles=_ASKED, dependence=dependence)
        sampling = options.sampling(sample=False, base_quantiles=has_quantiles, residuals=True)
        assert sampling is not None
        before = [point() for _ in range(bench.repeats)]
        started = time.perf_counter()
        drawn = ArrayProblems(
            hierarchy, options, sampling, base, NO_BOUNDS, spread if has_quantiles else {}
        )
        drawn.draw(system, drawn.past(residuals), points, threads=1)
        seconds = time.perf_counter() - started
        _require_optimal(drawn.draw_optimality.max(), DRAW_TOLERANCE)
        each = statistics.median(before + [point() for _ in range(bench.repeats)])
        count = options.draws if has_quantiles else residuals.shape[1]
        detail = f"{count} draws in {seconds:.1f} s, against {each * 1e3:,.0f} ms"
        ratio = seconds / count / each
        bench.figure(f"{weights}, {name}: per draw", ratio, detail, at_most=_TARGETS[weights])


def _costs(bench: Bench) -> None:
    example = inputs.retailer(bench)
    residuals = np.column_stack([example.residuals(k) for k in range(bench.size(60, 8), 0, -1)])
    spread = dict(zip(_ASKED, example.quantiles(0, _ASKED), strict=True))
    hierarchy = Hierarchy.from_summing_matrix(example.summing_matrix())
    with threadpool_limits(1):
        for weights in _TARGETS:
            _compare(bench, hierarchy, weights, example.forecasts(0), spread, residuals)


def measure(bench: Bench) -> None:
    with redirect_stdout(None):  # a small run first, so that no timed one compiles
        _costs(Bench(bench.folder, quick=True, repeats=1))
    _costs(bench)

    folder = inputs.quantile_files(bench)
    common = (folder / "forecasts", *inputs.RETAIL_KEYS, "--quantiles", "0.1,0.5,0.9")
    shrink = ("--weights", "mint_shrink", "--residuals", folder / "residuals")
    for name, flags in (("wls_struct", ()), ("mint_shrink", shrink)):
        result = bench.reconcile(*common, *flags)
        _require_optimal(result.report["draw_optimality"], DRAW_TOLERANCE)
        detail = f"200 draws in {result.seconds:.1f} s, on two threads"
        bench.figure(f"{name} from Parquet, peak memory, GB", result.peak / 1e9, detail, at_most=4)
    _matching(bench, common, folder / "residuals")


def _matching(bench: Bench, common: tuple[Any, ...], residuals: Path) -> None:
    small = inputs.quantile_files(Bench(bench.folder, quick=True, repeats=1))  # to compile
    bench.reconcile(
        small / "forecasts", *common[1:], "--match-point", "--residuals", small / "residuals"
    )
    for name, flags in (("the hierarchy", ()), ("residuals", ("--residuals", residuals))):
        plain, matched = (
            partial(bench.reconcile, *common, *flags, *own) for own in ((), ("--match-point",))
        )
        ours, other = bench.side_by_side(matched, plain)
        bench.slowdown(f"--match-point, by {name}: time over without", ours, other, 1.25)
        detail = f"{gigabytes(ours.peak)} against {gigabytes(other.peak)}"
        bench.figure(
            f"--match-point, by {name}: memory", ours.peak / other.peak, detail, at_most=1.05
        )
