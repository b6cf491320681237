"""Runs the solvers on the paper's trees, and records what each took."""

import time
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import count, islice
from statistics import median
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nnmint_dask import ConvergenceError, Hierarchy, Solution, solve
from nnmint_dask._examples.tree import PaperTree

HORIZONS = 6
WEIGHTS = ("wls_struct", "ols")
# The deepest tree on which the paper runs each solver from each start.
_DEEPEST = {
    ("sgp", "base"): {"wls_struct": 7, "ols": 7},
    ("pcg", "base"): {"wls_struct": 10, "ols": 10},
    ("sgp", "unconstrained"): {"wls_struct": 7, "ols": 7},
    ("pcg", "unconstrained"): {"wls_struct": 11, "ols": 10},
    ("bpv", "unconstrained"): {"wls_struct": 12, "ols": 12},
}


@dataclass(frozen=True)
class Settings:
    seed: int
    repeats: int
    max_iterations: int  # for PCG and SGP
    tolerance: float | None  # None leaves each solver its default


@dataclass(frozen=True)
class Run:
    """One solver from one start, on all horizons of a tree."""

    solver: str
    start: str
    iterations: list[int | None]  # None where the limit was reached
    seconds: float
    difference: float | None  # from BPV's answer, relative to the largest forecast


@dataclass(frozen=True)
class Experiment:
    """One tree with one weighting."""

    weights: str
    depth: int
    n_series: int
    n_bottom: int
    negatives: list[int]  # at the bottom of the unconstrained forecasts, by horizon
    unconstrained_seconds: float
    runs: list[Run]


def run_experiment(weights: str, depth: int, settings: Settings) -> Experiment:
    tree = PaperTree(depth, settings.seed, ternary=weights == "ols")
    hierarchy = Hierarchy.from_summing_matrix(tree.summing_matrix())
    bases, negatives = zip(*islice(draw_bases(tree, hierarchy, weights), HORIZONS), strict=True)
    exact = [solve(hierarchy, base, weights=weights).reconciled for base in bases]

    def timed(**options: Any) -> tuple[list[Solution | None], float]:
        times = []
        for _ in range(settings.repeats):
            began = time.perf_counter()
            solutions = [_attempt(hierarchy, base, weights=weights, **options) for base in bases]
            times.append(time.perf_counter() - began)
        return solutions, median(times)

    runs = []
    for (solver, start), deepest in _DEEPEST.items():
        if depth > deepest[weights]:
            continue
        limit = None if solver == "bpv" else settings.max_iterations
        solutions, seconds = timed(
            solver=solver, start=start, tolerance=settings.tolerance, max_iterations=limit
        )
        # BPV counts its first, unconstrained solve. To the paper, that is the starting point.
        uncounted = int(solver == "bpv")
        iterations = [None if s is None else int(s.iterations[0]) - uncounted for s in solutions]
        differences = [
            float(np.abs(solution.reconciled - answer).max() / (answer.max() or 1.0))
            for solution, answer in zip(solutions, exact, strict=True)
            if solution is not None
        ]
        runs.append(Run(solver, start, iterations, seconds, max(differences, default=None)))
    _, plain = timed(method="unconstrained")
    return Experiment(weights, depth, tree.n_series, tree.n_bottom, list(negatives), plain, runs)


def draw_bases(
    tree: PaperTree, hierarchy: Hierarchy, weights: str
) -> Iterator[tuple[NDArray[np.float64], int]]:
    """Yield the draws whose unconstrained reconciliation has negatives, with their number."""
    for draw in count():
        base = tree.forecasts(draw)
        plain = solve(hierarchy, base, weights=weights, method="unconstrained").reconciled
        if negatives := int((plain[-tree.n_bottom :] < 0).sum()):
            yield base, negatives


def _attempt(hierarchy: Hierarchy, base: NDArray[np.float64], **options: Any) -> Solution | None:
    try:
        return solve(hierarchy, base, **options)
    except ConvergenceError:
        if options.get("max_iterations") is None:  # BPV's failure is no part of the experiment
            raise
        return None
