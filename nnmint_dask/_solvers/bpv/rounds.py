"""One round of BPV in float64: on a problem, or on the correction to an earlier round's answer."""

from contextlib import suppress

import numpy as np

from nnmint_dask._arrays import Flags, Floats
from nnmint_dask._hierarchy.graph import spread_down, sum_up
from nnmint_dask._solvers.bpv.algorithm import block_principal_pivoting
from nnmint_dask._solvers.bpv.compiled.crossed import pivot_crossed
from nnmint_dask._solvers.bpv.compiled.horizons import crossed_system, round_target
from nnmint_dask._solvers.bpv.compiled.tree import pivot_tree
from nnmint_dask._solvers.bpv.line_search import search_diagonal, search_low_rank
from nnmint_dask._solvers.bpv.periods.correlated import BlockStep
from nnmint_dask._solvers.bpv.periods.pivot import pivot_grid
from nnmint_dask._solvers.bpv.steps.gram import StalledError
from nnmint_dask._solvers.bpv.steps.linear import LinearStep
from nnmint_dask._solvers.bpv.steps.screened import ScreenedStep, suits_screening
from nnmint_dask._solvers.certificate import Candidate, Certificate
from nnmint_dask._solvers.system import Goal, System
from nnmint_dask._weights.block_factor import BlockFactor

REACH = 30.0  # how far a correction may move a series, in units of its error bound
NOISE = 1e-13  # of a correction, relative to its reach


def solve_round(system: System, base: Floats, goal: Goal, free: Flags) -> Candidate:
    """Pivot from the set `free`, until the residual meets the goal or float64 gives no more."""
    if system.covariance.factor is None:
        return _solve_diagonal(system, base, goal, free)
    steps = 0
    if free.all() and suits_screening(system):
        quick, ending = ScreenedStep(system, base, goal), None
        with suppress(StalledError):
            ending = block_principal_pivoting(quick, goal.max_steps, rough=goal.nonnegative)
        if ending == "optimal" or quick.count == goal.max_steps:
            return quick.candidate()
        free, steps = quick.free, quick.count
        del quick  # and its copy of V
    step = low_rank_step(system, base, goal, free)
    step.count = steps
    if block_principal_pivoting(step, goal.max_steps, rough=goal.nonnegative) == "cycling":
        search_low_rank(step, _solve_diagonal)
    return step.candidate()


def low_rank_step(system: System, base: Floats, goal: Goal, free: Flags) -> LinearStep:
    is_blocked = isinstance(system.covariance.factor, BlockFactor)
    return (BlockStep if is_blocked else LinearStep)(system, base, goal, free)


def _solve_diagonal(system: System, base: Floats, goal: Goal, free: Flags) -> Candidate:
    """Solve with D alone, and leave the free set in `free`."""
    bottom, u = np.empty(len(free)), np.empty(system.n_aggregates)
    if system.structure.is_tree:
        parents = system.structure.parents
        steps, finished = pivot_tree(parents, system.variance, base, goal, (free, bottom, u))
    elif grid := system.grid:
        steps, finished = pivot_grid(system, grid, base, goal, (free, bottom, u))
    else:
        steps, finished = pivot_crossed(crossed_system(system), base, goal, (free, bottom, u))
    if finished or steps == goal.max_steps:
        return Candidate(bottom, u[None], steps)
    return search_diagonal(system, base, goal, free, steps)


def correct(system: System, last: Candidate, certificate: Certificate, goal: Goal) -> Candidate:
    """Return `last` less the residuals that its certificate found.

    Removing them is a problem of the same form. A series that is further from zero than it can
    possibly move is put nearer, so that all the new forecasts are tiny, and float64 resolves them.
    `goal.target` is the E that the certificate allows.
    """
    n_aggregates, factor = system.n_aggregates, system.covariance.factor
    variance, bottom_variance = np.split(system.variance, [n_aggregates])
    x, residual = certificate.unclipped, certificate.aggregate_residual
    energy = np.linalg.norm(residual / np.sqrt(variance))
    energy += np.linalg.norm(certificate.factor_residual)
    reach = REACH * energy * system.deviation[n_aggregates:]
    depth = np.inf  # the reach below zero; with a diagonal W, such an x costs no digits
    if factor is None:
        np.minimum(reach, REACH * np.abs(residual).sum(), out=reach)
    else:
        depth = reach * np.sqrt(1 + bottom_variance * spread_down(system.graph, 1 / variance))
    near = np.clip(x, -depth, reach) if goal.nonnegative else np.zeros(len(x))
    near_bottom = np.maximum(near, 0.0)
    base = np.concatenate([sum_up(system.graph, near_bottom) - residual, near])
    offset = np.empty(0)  # the z at which the new problem stands where the old one does
    if factor is not None:
        slack = (near_bottom - near) / bottom_variance
        offset = certificate.factor_residual - np.append(np.zeros(n_aggregates), slack) @ factor
        base += factor @ offset

    target = round_target(system.variance, base, n_aggregates, min(goal.target, 1e-3 * energy))
    free = (near > 0) | (not goal.nonnegative)
    change = solve_round(system, base, goal._replace(target=target), free)
    bottom = x + (change.bottom - near)
    if goal.nonnegative:
        bottom = np.where(x > reach, bottom, change.bottom * (change.bottom > NOISE * reach))
    return Candidate(
        bottom,
        np.concatenate([last.multipliers, change.multipliers]),
        change.iterations,
        np.concatenate([last.factor_multipliers, change.factor_multipliers - offset]),
    )
