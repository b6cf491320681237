"""Ends the cycles of full exchanges: a step is also a Newton step on a convex function."""

from collections.abc import Callable

import numpy as np

from nnmint_dask._arrays import Flags, Floats
from nnmint_dask._solvers.bpv.compiled.iterate import advance, begin, conclude, measure_gap
from nnmint_dask._solvers.bpv.steps.linear import LinearStep
from nnmint_dask._solvers.bpv.steps.matrices import step_matrix
from nnmint_dask._solvers.certificate import Candidate
from nnmint_dask._solvers.system import Goal, System

_POLISHING_PRODUCTS = 50
_SHORTENINGS = 20
_OVERSHOOT = 1e-3  # how far ψ's slope may have turned at the end of a step, relative to its start


def search_diagonal(system: System, base: Floats, goal: Goal, free: Flags, steps: int) -> Candidate:
    """Minimise `iterate.py`'s φ by exact steps from the set `free`, counting on from `steps`."""
    graph, links, variance = system.graph, system.links, system.variance
    at, started, repeats = begin(graph, links, variance, base, free), False, 0
    while steps < goal.max_steps and repeats < 2:
        gap, size = measure_gap(graph, variance, base, at)
        if started and size <= goal.target:
            break
        if repeats == 0:
            matrix = step_matrix(system, at.free, direct=True)
        step, _ = matrix.solve(gap, 0.0, 0.5 * goal.target, _POLISHING_PRODUCTS)
        at, exchanged = advance(graph, links, variance, gap, step, goal.nonnegative, started, at)
        started, steps, repeats = True, steps + 1, 0 if exchanged else repeats + 1
    bottom, u = np.empty(len(free)), np.empty(system.n_aggregates)
    conclude(at, base, goal.nonnegative, free, bottom, u)
    return Candidate(bottom, u[None], steps)


def search_low_rank(step: LinearStep, solve_diagonal: Callable[..., Candidate]) -> None:
    """Minimise ψ(z): ½ zᵀz, plus the optimum of the diagonal problem for the forecasts ŷ − Uz.

    The step from that problem's free set is the Newton step on ψ. The answer is left in `step`.
    """
    system, goal = step.system, step.goal

    def evaluate(z: Floats) -> tuple[Floats, Flags]:
        """Return ψ's gradient, and the free set. Near the optimum, ψ's values drown in rounding."""
        base, free = step.base - step.factor @ z, step.free.copy()
        bottom, u = solve_diagonal(system, base, goal, free)[:2]
        mu = np.concatenate([u[0], (bottom - base[system.n_aggregates :]) * step.precision])
        return z + mu @ step.factor, free

    z, repeats = step.z, 0
    gradient, free = evaluate(z)
    while step.count < goal.max_steps and repeats < _SHORTENINGS:
        step.exchange(free != step.free)
        step.solve(rough=False)
        direction = step.z - z
        slope = gradient @ direction
        if np.linalg.norm(direction) <= goal.target or slope >= 0 or not step.infeasible().any():
            return
        length = 1.0
        for _ in range(_SHORTENINGS):
            gradient, free = evaluate(z + length * direction)
            if gradient @ direction <= -_OVERSHOOT * slope:
                break
            length *= float(np.clip(slope / (slope - gradient @ direction), 0.3, 0.9))
        z = z + length * direction
        repeats = repeats + 1 if (free == step.free).all() else 0
