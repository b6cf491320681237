"""BPV on one problem, refined until its answer is certified.

Adding Wμ to the base forecasts, for any μ = (u, −Cᵀu), leaves the optimum where it is. Shifted
by its own multipliers, the problem has only small ones left to find, so a second round removes
the rounding errors of the first.
"""

from dataclasses import replace

import numpy as np

from nnmint_dask._arrays import Flags, Floats
from nnmint_dask._solvers.certificate import NOTHING, Candidate, explained_by, optimality
from nnmint_dask._solvers.diagonal import pivot
from nnmint_dask._solvers.low_rank import pivot_low_rank
from nnmint_dask._solvers.system import Goal, System

_ROUNDS = 4


def pivot_once(system: System, base: Floats, goal: Goal, free: Flags) -> Candidate:
    if system.covariance.factor is None:
        return pivot(system, base, goal, free)
    return pivot_low_rank(system, base, goal, free)


def bpv(system: System, base: Floats, goal: Goal) -> tuple[Candidate, float]:
    """Return the answer and its optimality, which may miss the tolerance."""
    free = np.ones(system.structure.n_bottom, bool)
    shift, iterations = NOTHING, 0
    for _ in range(_ROUNDS):
        remaining = replace(goal, max_iterations=goal.max_iterations - iterations)
        found = pivot_once(system, base + shift if len(shift) else base, remaining, free)
        iterations += found.iterations
        error = optimality(
            system.graph, system.covariance, base, found, bounded=goal.bounded, shift=shift
        )
        if not goal.tolerance < error < np.inf or iterations >= goal.max_iterations:
            break
        explained = explained_by(system.graph, system.covariance, found.multipliers)
        shift = shift + explained if len(shift) else explained
    return found._replace(iterations=iterations), error
