"""BPV on one problem, refined until its answer is certified.

The certificate works out a candidate's residuals to 32 digits. Removing them is a problem of the
same form, but with tiny forecasts, so each round in float64 adds about twelve correct digits.
"""

import numpy as np

from nnmint_dask._arrays import Flags, Floats
from nnmint_dask._hierarchy.graph import spread_down, sum_up
from nnmint_dask._solvers.bpv.compiled.horizons import ROUND_STEPS, pivot, round_target
from nnmint_dask._solvers.bpv.fixed import FixedAggregates
from nnmint_dask._solvers.bpv.steps.linear import pivot_low_rank
from nnmint_dask._solvers.bpv.steps.precise import is_small, solve_precisely
from nnmint_dask._solvers.certificate import Candidate, Certificate, certify
from nnmint_dask._solvers.problem import Problem
from nnmint_dask._solvers.system import Goal, System

_ROUNDS = 40
_STALLS = 3  # rounds without progress, after which float64 has nothing more to give
_REACH = 30.0  # how far a correction may move a series, in units of its error bound
# Multiplications: a second to improve an answer within the tolerance, or minutes to get one.
_PRECISE_BUDGETS = (10**6, 2 * 10**8)
_NOISE = 1e-13  # of a correction, relative to its reach


def pivot_once(system: System, base: Floats, goal: Goal, free: Flags) -> Candidate:
    if system.covariance.factor is None:
        return pivot(system, base, goal, free)
    return pivot_low_rank(system, base, goal, free)


def bpv(
    problem: Problem, tolerance: float, max_iterations: int, first: Candidate | None = None
) -> tuple[Certificate, int]:
    """Return the best certificate, which may miss the tolerance, and the iterations taken.

    `first` is the result of a first round that has already been made.
    """
    fixed = None if problem.system.variance.all() else FixedAggregates(problem, tolerance)
    aim = fixed.aim if fixed else tolerance
    free = np.ones(problem.system.structure.n_bottom, bool)
    candidate, iterations = first, first.iterations if first else 0
    best, certificate, least, previous, stalls = None, None, np.inf, np.inf, 0
    for round in range(_ROUNDS):
        system = fixed.softened if fixed else problem.system
        steps = min(max_iterations - (0 if fixed else iterations), ROUND_STEPS)
        if round or candidate is None:
            candidate = _next_round(problem, system, aim, steps, free, candidate, certificate)
            iterations += candidate.iterations
        if fixed:
            fixed.set_exact_values(candidate.bottom)
        certificate = certify(problem, candidate)
        distance = certificate.optimality / aim
        if fixed:
            distance = max(distance, fixed.distance(certificate))
        if best is None or certificate.optimality <= max(best.optimality, aim):
            best = certificate
        if distance <= 1:
            return certificate, iterations
        if distance == np.inf or (iterations >= max_iterations and not fixed):
            break
        if fixed and fixed.is_settled(certificate, candidate.multipliers[-1]):
            return certificate, iterations
        if fixed and distance > 1e-2 * previous and fixed.harden():
            least = distance = np.inf
        elif distance < 0.5 * least:
            stalls = 0
        elif is_small(problem) or candidate.iterations < steps:
            stalls += 1
        least, previous = min(least, distance), distance
        if stalls == _STALLS:
            break

    assert best is not None
    if is_small(problem) and (fixed or iterations < max_iterations):
        budget = _PRECISE_BUDGETS[best.optimality > tolerance]
        free = best.forecasts[problem.system.n_aggregates :] > 0
        if candidate := solve_precisely(problem, free, budget):
            if fixed:
                fixed.set_exact_values(candidate.bottom)
            certificate = certify(problem, candidate)
            iterations += candidate.iterations
            if certificate.optimality <= max(best.optimality, tolerance):
                best = certificate
    if fixed:
        fixed.require_met(best)
    return best, iterations


def _next_round(
    problem: Problem,
    system: System,
    tolerance: float,
    steps: int,
    free: Flags,
    last: Candidate | None,
    certificate: Certificate | None,
) -> Candidate:
    """Solve the problem or, after the `last` round, its correction."""
    n_aggregates, bounded = system.n_aggregates, problem.bounded
    wanted = tolerance * problem.small_size
    if last is None or certificate is None:
        target = round_target(system.variance, problem.base, n_aggregates, wanted)
        return pivot_once(system, problem.base, Goal(target, steps, bounded), free)

    x, residual = certificate.unclipped, certificate.aggregate_residual
    energy = np.linalg.norm(residual / np.sqrt(system.variance[:n_aggregates]))
    energy += np.linalg.norm(certificate.factor_residual)
    # No series has further to go than this, so a larger one may as well be this far from zero.
    reach = _REACH * energy * system.deviation[n_aggregates:]
    own_variance, factor = system.variance[n_aggregates:], system.covariance.factor
    depth = np.inf  # the same for x below zero; with a diagonal W, its size costs no digits
    if factor is None:
        np.minimum(reach, _REACH * np.abs(residual).sum(), out=reach)
    else:
        stiffness = own_variance * spread_down(system.graph, 1 / system.variance[:n_aggregates])
        depth = reach * np.sqrt(1 + stiffness)
    near = np.clip(x, -depth, reach) if bounded else np.zeros(len(x))
    near_bottom = np.maximum(near, 0.0)
    base = np.concatenate([sum_up(system.graph, near_bottom) - residual, near])
    offset = np.empty(0)
    if factor is not None:
        slack = (near_bottom - near) / np.where(own_variance > 0, own_variance, 1.0)
        offset = certificate.factor_residual - slack @ factor[n_aggregates:]
        base += factor @ offset

    free[:] = (near > 0) | (not bounded)
    target = round_target(system.variance, base, n_aggregates, min(wanted, 1e-3 * energy))
    if system is not problem.system:
        target = round_target(system.variance, base, n_aggregates, 0.0)
    found = pivot_once(system, base, Goal(target, steps, bounded), free)
    bottom = x + (found.bottom - near)
    if bounded:
        bottom = np.where(x > reach, bottom, found.bottom * (found.bottom > _NOISE * reach))
    return Candidate(
        bottom,
        np.concatenate([last.multipliers, found.multipliers]),
        found.iterations,
        np.concatenate([last.factor_multipliers, found.factor_multipliers - offset]),
    )
