"""The rounds of `bpv/rounds.py` within limits: on a problem, or on the correction to an answer."""

from typing import NamedTuple

import numpy as np

from nnmint_dask._arrays import Floats
from nnmint_dask._hierarchy.graph import spread_down, sum_up
from nnmint_dask._solvers.bpv.algorithm import ROUGH
from nnmint_dask._solvers.bpv.compiled.horizons import ROUND_STEPS, round_target, share_of_allowance
from nnmint_dask._solvers.bpv.compiled.iterate import CANCELLED
from nnmint_dask._solvers.bpv.limited.descent import Descent, Softening
from nnmint_dask._solvers.bpv.limited.iterate import FREE, snap
from nnmint_dask._solvers.bpv.rounds import NOISE, REACH, low_rank_step
from nnmint_dask._solvers.certificate import Candidate, Certificate
from nnmint_dask._solvers.limits import Limits
from nnmint_dask._solvers.problem import RightHandSide
from nnmint_dask._solvers.system import Goal

# Tight bounds on sums at every level take hundreds of short steps. A diagonal problem that is left
# unsolved would mislead the next round, or the search over z.
BOUNDED_STEPS = 500
_DIGITS = 1e-13  # the share of its residuals that a correction can hope to leave
_AHEAD = 1e-4  # how much more exactly u is found than z so far
_OVERSHOOT = 0.1  # how far ψ's slope may have turned at the end of a step, relative to its start
_SHORTENINGS = 20


class _Origin(NamedTuple):
    """Where a round starts, with u = 0 and z = 0."""

    x: Floats
    anchor: Floats | float  # μ is (x clipped − anchor + Uz) / D
    gradient: Floats | float  # r_z, less that μ's share


def first_round(problem: RightHandSide, softening: Softening, goal: Goal) -> Candidate:
    system, limits, n_aggregates = problem.system, problem.limits, problem.system.n_aggregates
    assert limits
    start, lower, upper = problem.start, limits.lower[n_aggregates:], limits.upper[n_aggregates:]
    if len(blank := np.flatnonzero(limits.blank)):
        start, sums = start.copy(), sum_up(system.graph, start[n_aggregates:].clip(lower, upper))
        start[blank] = sums[blank].clip(limits.lower[blank], limits.upper[blank])
    descent = Descent(system, softening, limits, start, np.zeros(n_aggregates))
    target = round_target(1 / descent.precision, start, n_aggregates, goal.target)
    goal = goal._replace(target=max(target, 1e-2 * softening.share * descent.size))
    descent.damp()
    descent.take_first_step(ROUGH if goal.max_steps > 1 else 0.0)
    z = _minimise(descent, _Origin(start, start, 0.0), goal, exchanged=1.0)
    bottom = descent.at.x[n_aggregates:]
    snap(bottom, lower, upper, start[n_aggregates:], CANCELLED)
    return _candidate(descent, bottom, descent.u[None], z[None])


def correct(
    problem: RightHandSide,
    softening: Softening,
    last: Candidate,
    certificate: Certificate,
    goal: Goal,
) -> Candidate:
    """Return `last` less the residuals that its certificate found.

    Every series is measured from where it stands, so float64 resolves the tiny changes.
    """
    system, limits, n_aggregates = problem.system, problem.limits, problem.system.n_aggregates
    assert limits
    excess, forecasts, offsets = certificate.unclipped, certificate.forecasts, certificate.offsets
    lower, upper = ((bound - forecasts) - offsets for bound in limits[:2])
    is_point = limits.lower == limits.upper
    lower[(excess < 0) | (lower > 0) | is_point] = 0.0
    upper[(excess > 0) | (upper < 0) | is_point] = 0.0
    residual, gradient = certificate.aggregate_residual, certificate.factor_residual
    descent = Descent(system, softening, Limits(lower, upper, limits.blank), excess, residual)
    energy = descent.size + float(np.linalg.norm(gradient))
    allowed = share_of_allowance(len(excess)) * min(goal.target, 1e-3 * energy)
    goal = goal._replace(target=max(allowed, max(_DIGITS, 1e-2 * softening.share) * energy))
    z = _minimise(descent, _Origin(excess, 0.0, gradient), goal, exchanged=0.0)

    change, side = descent.at.x[n_aggregates:], descent.at.side[n_aggregates:]
    lower, upper = limits.lower[n_aggregates:], limits.upper[n_aggregates:]
    moved = forecasts[n_aggregates:] + (offsets[n_aggregates:] + change)
    bottom = np.where(side == FREE, moved, np.where(side < FREE, lower, upper))
    reach = REACH * energy * problem.deviation[n_aggregates:]
    if system.covariance.factor is None:
        np.minimum(reach, REACH * np.abs(residual).sum(), out=reach)
    snap(bottom, lower, upper, reach, NOISE)
    u = np.vstack([last.multipliers, descent.u])
    return _candidate(descent, bottom, u, np.vstack([last.factor_multipliers, z]))


def _candidate(descent: Descent, bottom: Floats, u: Floats, z: Floats) -> Candidate:
    u[:, descent.limits.blank & ~descent.held] = 0.0  # their forecasts were only stand-ins
    return Candidate(bottom, u, descent.steps, z)


def _minimise(descent: Descent, origin: _Origin, goal: Goal, exchanged: float) -> Floats:
    """Leave u and x in `descent`, and return z."""
    goal = goal._replace(max_steps=goal.max_steps - descent.steps, nonnegative=True)
    if descent.system.covariance.factor is not None:
        return _search_low_rank(descent, origin, goal, exchanged)
    descent.minimise(goal, exchanged)
    return np.empty(0)


def _search_low_rank(descent: Descent, origin: _Origin, goal: Goal, exchanged: float) -> Floats:
    """Take Newton steps on `line_search.py`'s ψ(z), each value of which is a diagonal problem."""
    system, (lower, upper, blank) = descent.system, descent.limits
    factor, n_aggregates, first_steps = system.covariance.factor, len(blank), descent.steps
    has_row = np.append(~blank, np.ones(system.structure.n_bottom, bool))  # of U
    precision = has_row / np.where(system.variance > 0, system.variance, np.inf)
    z, moved = np.zeros(factor.shape[1]), np.zeros(len(lower))  # the second is Uz

    def gradient_at(size: float, exchanged: float) -> Floats:
        target = max(goal.target, _AHEAD * size)
        descent.minimise(goal._replace(target=target, max_steps=BOUNDED_STEPS), exchanged)
        pull = np.append(descent.u * ~blank, -spread_down(system.graph, descent.u))
        free = pull + (origin.x - origin.anchor) * precision
        held = (descent.at.x.clip(lower, upper) - origin.anchor + moved) * precision
        return origin.gradient + z + np.where(descent.at.side == FREE, free, held) @ factor

    step = low_rank_step(system, origin.x, goal, descent.free)
    gradient, count, settled = gradient_at(descent.size, exchanged), 0, 0
    while count < min(goal.max_steps, ROUND_STEPS) and settled < 2:
        size = descent.size + float(np.linalg.norm(gradient))
        if size <= goal.target:
            break
        step.exchange(descent.free != step.free)
        step.exchange_aggregates((descent.held | blank) != step.held, precision[:n_aggregates])
        accuracy = _AHEAD if exchanged and not settled else 0.0
        u_step, z_step = step.newton(descent.step_system(), descent.gap, gradient, accuracy)
        change, slope = (factor @ z_step) * has_row, gradient @ z_step
        u, exchanges, length, more = descent.u.copy(), descent.exchanges, 0.0, 1.0
        for _ in range(_SHORTENINGS):
            length, z, moved = length + more, z + more * z_step, moved + more * change
            descent.shift(u_step, -more * change)
            gradient = gradient_at(size * length, 1e-2 * exchanged)
            turned = gradient @ z_step
            if descent.exchanges == exchanges or slope >= 0 or turned <= -_OVERSHOOT * slope:
                break
            share = float(np.clip(slope / (slope - turned), 0.3, 0.9))
            more, u_step = (share - 1) * length, (share - 1) * (descent.u - u)
        count, settled = count + 1, (settled + 1) * (descent.exchanges == exchanges)
    descent.steps = first_steps + count
    return z
