"""The solver `bpv`: rounds of pivoting, until the certificate accepts their answer.

One round is usually enough. The certificate works out its residuals to 32 digits, so each further
round adds up to twelve correct ones.
"""

import numpy as np

from nnmint_dask._options import SolverOptions
from nnmint_dask._solvers.bpv.bounded import BoundedAggregates
from nnmint_dask._solvers.bpv.descent import Softening
from nnmint_dask._solvers.bpv.precise import is_small, solve_precisely
from nnmint_dask._solvers.bpv.rounds import correct, first_round
from nnmint_dask._solvers.certificate import Candidate, Certificate, certify
from nnmint_dask._solvers.problem import RightHandSide
from nnmint_dask._solvers.system import BOUNDED_STEPS, ROUND_STEPS, Goal

_ROUNDS = 40
_STALLS = 3  # rounds without progress, after which float64 has nothing more to give
# Multiplications: a second to improve an answer within the tolerance, or minutes to get one.
_IMPROVING_BUDGET, _LAST_BUDGET = 10**6, 2 * 10**8
_TINY = 100  # series; so few take seconds at most, and so get all that they need


def bpv(
    problem: RightHandSide, options: SolverOptions, first: Candidate | None = None
) -> tuple[Certificate, int]:
    """Return the best certificate, which may miss the tolerance, and the iterations taken.

    `first` is the answer of a first round that has already been made.
    """
    tolerance, limit = options.effective_tolerance, options.effective_max_iterations
    has_bounded_sums = problem.bounds and problem.bounds.bounded.any()
    bounded = BoundedAggregates(problem, tolerance) if has_bounded_sums else None
    aim = bounded.aim if bounded else tolerance
    most = BOUNDED_STEPS if bounded else ROUND_STEPS
    goal = Goal(aim * problem.share * problem.small_size, min(limit, most), problem.nonnegative)
    is_conflict = bounded.is_conflict if bounded else lambda _: False
    candidate = first or first_round(problem, _softening(problem, bounded), goal, None, is_conflict)
    best, iterations, least, previous, stalls = None, 0, np.inf, np.inf, 0
    for _ in range(_ROUNDS):
        iterations += candidate.iterations
        certificate = _certified(problem, bounded, candidate)
        if best is None or certificate.optimality <= max(best.optimality, aim):
            best = certificate
        distance = max(
            certificate.optimality / aim, bounded.distance(certificate) if bounded else 0.0
        )
        if distance <= 1:
            return certificate, iterations
        # Aggregates' bounds take several rounds by design, so the limit is on each.
        remaining = limit if bounded else limit - iterations
        if distance == np.inf or remaining <= 0:
            break
        is_slow = distance > 1e-2 * previous
        if bounded and is_slow and bounded.is_settled(certificate, candidate.multipliers[-1]):
            return certificate, iterations

        if bounded and is_slow and bounded.harden():
            least = distance = np.inf
        elif distance < 0.5 * least:
            stalls = 0
        elif is_small(problem) or candidate.iterations < goal.max_steps:
            stalls += 1
        least, previous = min(least, distance), distance
        if stalls == _STALLS:
            break
        goal = Goal(0.0 if bounded else goal.target, min(remaining, ROUND_STEPS), goal.nonnegative)
        candidate = correct(problem, _softening(problem, bounded), candidate, certificate, goal)

    assert best is not None
    # Rounding may use up the steps. Only a limit that the user has set then ends the solve.
    if is_small(problem) and (bounded or iterations < limit or options.max_iterations is None):
        is_needed = not best.optimality <= tolerance or len(problem.base) <= _TINY
        budget = _LAST_BUDGET if is_needed else _IMPROVING_BUDGET
        if precise := solve_precisely(problem, best.forecasts, budget):
            certificate = _certified(problem, bounded, precise)
            iterations += precise.iterations
            if certificate.optimality <= max(best.optimality, tolerance):
                best = certificate
    if bounded:
        bounded.require_met(best, candidate.multipliers[-1])
    return best, iterations


def _softening(problem: RightHandSide, bounded: BoundedAggregates | None) -> Softening:
    return bounded.softening if bounded else Softening.none(problem.system)


def _certified(
    problem: RightHandSide, bounded: BoundedAggregates | None, candidate: Candidate
) -> Certificate:
    if bounded:
        bounded.set_exact_values(candidate.bottom)
    return certify(problem, candidate)
