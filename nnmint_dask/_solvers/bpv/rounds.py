"""One round of BPV in float64: on a problem, or on the correction to an earlier round's answer."""

from collections.abc import Callable
from contextlib import suppress

import numpy as np

from nnmint_dask._arrays import Floats, Integers
from nnmint_dask._hierarchy.graph import spread_down, sum_up
from nnmint_dask._jit import kernel
from nnmint_dask._solvers.bounds import SeriesBounds
from nnmint_dask._solvers.bpv.descent import Descent, Softening
from nnmint_dask._solvers.bpv.interior import Interior
from nnmint_dask._solvers.bpv.iterate import CANCELLED, FREE, snap
from nnmint_dask._solvers.bpv.low_rank import Origin, minimise_low_rank
from nnmint_dask._solvers.bpv.pivoting import block_principal_pivoting
from nnmint_dask._solvers.bpv.steps.gram import StalledError
from nnmint_dask._solvers.bpv.steps.screened import ScreenedStep, suits_screening
from nnmint_dask._solvers.certificate import Candidate, Certificate
from nnmint_dask._solvers.extended import accumulated
from nnmint_dask._solvers.problem import RightHandSide
from nnmint_dask._solvers.system import ROUND_STEPS, Goal

_PATIENCE = 20  # steps with bounds on sums, after which interior-point steps are likely quicker
_ROUNDING = 2e-15  # of the residual, relative to the base forecasts
_SOFT_DIGITS = 1e-8  # what a first round leaves where sums have bounds, since a second must follow
_DIGITS = 1e-13  # the share of its residuals that a correction can hope to leave
_REACH = 30.0  # how far a correction may move a series, in units of its error bound
_NOISE = 1e-13  # of a correction, relative to its reach


@kernel
def round_target(precision: Floats, base: Floats, allowed: float) -> float:
    """Return the residual that a round aims for, given the E that the certificate has `allowed`."""
    energy = 0.0
    for a in range(len(precision)):
        energy = accumulated(energy, base[a] * base[a] * precision[a])
    return max(allowed * share_of_allowance(len(base)), _ROUNDING * np.sqrt(energy))


@kernel
def share_of_allowance(n_series: int) -> float:
    """A small problem aims far inside the tolerance, since its last digits cost little."""
    return min(0.5, 5e-4 * np.sqrt(n_series))


def first_round(
    problem: RightHandSide,
    softening: Softening,
    goal: Goal,
    last: Floats | None = None,
    is_conflict: Callable[[Floats], bool] = lambda _: False,
) -> Candidate:
    """Pivot with every series free at first, or else from the `last` multipliers.

    `is_conflict` says whether some multipliers prove that the bounds cannot be met.
    """
    system, first, steps = problem.system, problem.system.n_aggregates, 0
    bounds = problem.bounds if system.covariance.factor is None else problem.all_bounds
    descent, start = Descent(system, softening, bounds, problem.nonnegative), _start(problem, last)
    goal = goal._replace(target=round_target(descent.problem.precision, start, goal.target))
    if not problem.bounds and suits_screening(system):
        quick, ending = ScreenedStep(system, start, goal), None
        with suppress(StalledError):
            ending = block_principal_pivoting(quick, goal.max_steps, rough=goal.nonnegative)
        if ending == "optimal" or quick.count == goal.max_steps:
            return quick.candidate()
        steps, goal = quick.count, goal._replace(max_steps=goal.max_steps - quick.count)
        del quick  # and its copy of V

    descent.start(start, np.zeros(first), 1.0 if last is None else 1e-2, is_damped=True)
    if not (problem.bounds or problem.nonnegative):
        descent.at = descent.at._replace(exchanged=0.0)  # so that the one step is exact
    if softening.share:
        goal = goal._replace(target=max(goal.target, _SOFT_DIGITS * descent.at.size))
        descent.minimise(goal._replace(max_steps=min(goal.max_steps, _PATIENCE)))  # with D alone
        if descent.steps == _PATIENCE:
            interior = Interior(problem, descent, start)
            if candidate := interior.solve(goal.max_steps - descent.steps, is_conflict):
                return candidate._replace(iterations=descent.steps + interior.steps)
            steps += interior.steps
    z = _minimise(descent, Origin(start, start, 0.0), goal)
    bottom, u = descent.at.now.x[first:], descent.at.u
    snap(bottom, descent.problem.floor, bounds, (CANCELLED, start[first:]))
    descent.steps += steps
    return _candidate(descent, bottom, (u if last is None else u + last)[None], z[None])


def _start(problem: RightHandSide, last: Floats | None) -> Floats:
    """Return x. An aggregate without a forecast starts at the sum of its series, within bounds."""
    system, start, first = problem.system, problem.start, problem.system.n_aggregates
    if last is not None:
        return start + system.variance * np.append(last, -spread_down(system.graph, last))
    if problem.bounds and len(no_forecast := np.flatnonzero(problem.bounds.no_forecast)):
        (lower, upper, _), start = problem.bounds, start.copy()
        sums = sum_up(system.graph, start[first:].clip(lower[first:], upper[first:]))
        start[no_forecast] = sums[no_forecast].clip(lower[no_forecast], upper[no_forecast])
    return start


def correct(
    problem: RightHandSide,
    softening: Softening,
    last: Candidate,
    certificate: Certificate,
    goal: Goal,
) -> Candidate:
    """Return `last` less the residuals that its certificate found.

    Removing them is a problem of the same form. Every series is measured from where it stands, so
    all its forecasts are tiny, and float64 resolves them. `goal.target` is the E that is allowed.
    """
    system, bounds, first = problem.system, problem.all_bounds, problem.system.n_aggregates
    excess, residual = certificate.excess, certificate.aggregate_residual
    stands = certificate.forecasts, certificate.offsets
    descent = Descent(system, softening, room_within(bounds, *stands, excess))
    descent.start(excess, residual, 0.0, is_damped=False)
    energy = descent.at.size + float(np.linalg.norm(certificate.factor_residual))
    allowed = share_of_allowance(len(excess)) * min(goal.target, 1e-3 * energy)
    goal = goal._replace(target=max(allowed, max(_DIGITS, 1e-2 * softening.share) * energy))
    z = _minimise(descent, Origin(excess, 0.0, certificate.factor_residual), goal)

    bottom = _moved(bounds, *stands, *descent.at.now)[first:]
    reach = _REACH * energy * problem.deviation[first:]
    if system.covariance.factor is None:
        np.minimum(reach, _REACH * np.abs(residual).sum(), out=reach)
    snap(bottom, 0.0, bounds, (_NOISE, reach))
    u = np.vstack([last.multipliers, descent.at.u])
    return _candidate(descent, bottom, u, np.vstack([last.factor_multipliers, z]))


def room_within(
    bounds: SeriesBounds, values: Floats, offsets: Floats, excess: Floats
) -> SeriesBounds:
    """Return the bounds, measured from where each series stands: at its value plus its offset."""
    room = SeriesBounds(np.empty(len(values)), np.empty(len(values)), bounds.no_forecast)
    _fill_room(bounds, values, offsets, excess, room)  # its own arrays would lack huge pages
    return room


@kernel
def _fill_room(
    bounds: SeriesBounds, values: Floats, offsets: Floats, excess: Floats, room: SeriesBounds
) -> None:
    lower, upper, _ = room
    for i in range(len(values)):
        least, most = bounds.lower[i], bounds.upper[i]
        below, above = (least - values[i]) - offsets[i], (most - values[i]) - offsets[i]
        lower[i] = 0.0 if (excess[i] < 0) | (least == most) else min(below, 0.0)
        upper[i] = 0.0 if (excess[i] > 0) | (least == most) else max(above, 0.0)


@kernel
def _moved(
    bounds: SeriesBounds, values: Floats, offsets: Floats, x: Floats, side: Integers
) -> Floats:
    """Turn a correction's x into the series' own values."""
    for i in range(len(x)):
        bound = bounds.lower[i] if side[i] < FREE else bounds.upper[i]
        x[i] = values[i] + (offsets[i] + x[i]) if side[i] == FREE else bound
    return x


def _minimise(descent: Descent, origin: Origin, goal: Goal) -> Floats:
    """Leave u and x in `descent`, and return z."""
    if descent.system.covariance.factor is None:
        descent.minimise(goal._replace(max_steps=goal.max_steps - descent.steps))
        return np.empty(0)
    steps = min(goal.max_steps, ROUND_STEPS)
    return minimise_low_rank(descent, origin, goal._replace(max_steps=steps))


def _candidate(descent: Descent, bottom: Floats, u: Floats, z: Floats) -> Candidate:
    u[:, descent.no_forecast & ~descent.held] = 0.0  # their forecasts were only stand-ins
    return Candidate(bottom, u, descent.steps, z)
