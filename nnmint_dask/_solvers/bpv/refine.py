"""The solver `bpv`: rounds of pivoting, until the certificate accepts their answer.

One round is usually enough. The certificate works out its residuals to 32 digits, so each further
round adds up to twelve correct ones.
"""

import numpy as np

from nnmint_dask._options import SolverOptions
from nnmint_dask._solvers.bpv.compiled.horizons import ROUND_STEPS, round_target
from nnmint_dask._solvers.bpv.fixed import FixedAggregates
from nnmint_dask._solvers.bpv.rounds import correct, solve_round
from nnmint_dask._solvers.bpv.steps.precise import is_small, solve_precisely
from nnmint_dask._solvers.certificate import Candidate, Certificate, certify
from nnmint_dask._solvers.problem import RightHandSide
from nnmint_dask._solvers.system import Goal

_ROUNDS = 40
_STALLS = 3  # rounds without progress, after which float64 has nothing more to give
# Multiplications: a second to improve an answer within the tolerance, or minutes to get one.
_IMPROVING_BUDGET, _LAST_BUDGET = 10**6, 2 * 10**8


def bpv(
    problem: RightHandSide, options: SolverOptions, first: Candidate | None = None
) -> tuple[Certificate, int]:
    """Return the best certificate, which may miss the tolerance, and the iterations taken.

    `first` is the answer of a first round that has already been made.
    """
    tolerance, limit = options.effective_tolerance, options.effective_max_iterations
    fixed = None if problem.system.variance.all() else FixedAggregates(problem, tolerance)
    aim = fixed.aim if fixed else tolerance
    goal = Goal(aim * problem.small_size, min(limit, ROUND_STEPS), problem.nonnegative)
    candidate = first or _first_round(problem, fixed, goal)
    best, iterations, least, previous, stalls = None, 0, np.inf, np.inf, 0
    for _ in range(_ROUNDS):
        iterations += candidate.iterations
        certificate = _certified(problem, fixed, candidate)
        if best is None or certificate.optimality <= max(best.optimality, aim):
            best = certificate
        distance = max(certificate.optimality / aim, fixed.distance(certificate) if fixed else 0.0)
        if distance <= 1:
            return certificate, iterations
        # Fixed values take several rounds by design, so the limit is on each.
        remaining = limit if fixed else limit - iterations
        if distance == np.inf or remaining <= 0:
            break
        if fixed and fixed.is_settled(certificate, candidate.multipliers[-1]):
            return certificate, iterations

        if fixed and distance > 1e-2 * previous and fixed.harden():
            least = distance = np.inf
        elif distance < 0.5 * least:
            stalls = 0
        elif is_small(problem) or candidate.iterations < goal.max_steps:
            stalls += 1
        least, previous = min(least, distance), distance
        if stalls == _STALLS:
            break
        goal = Goal(0.0 if fixed else goal.target, min(remaining, ROUND_STEPS), goal.nonnegative)
        candidate = correct(
            fixed.softened if fixed else problem.system, candidate, certificate, goal
        )

    assert best is not None
    if is_small(problem) and (fixed or iterations < limit):
        budget = _IMPROVING_BUDGET if best.optimality <= tolerance else _LAST_BUDGET
        free = best.forecasts[problem.system.n_aggregates :] > 0
        if precise := solve_precisely(problem, free, budget):
            certificate, iterations = (
                _certified(problem, fixed, precise),
                iterations + precise.iterations,
            )
            if certificate.optimality <= max(best.optimality, tolerance):
                best = certificate
    if fixed:
        fixed.require_met(best)
    return best, iterations


def _first_round(problem: RightHandSide, fixed: FixedAggregates | None, goal: Goal) -> Candidate:
    system = fixed.softened if fixed else problem.system
    target = round_target(system.variance, problem.base, system.n_aggregates, goal.target)
    free = np.ones(system.structure.n_bottom, bool)
    return solve_round(system, problem.base, goal._replace(target=target), free)


def _certified(
    problem: RightHandSide, fixed: FixedAggregates | None, candidate: Candidate
) -> Certificate:
    if fixed:
        fixed.set_exact_values(candidate.bottom)
    return certify(problem, candidate)
