"""Interior-point steps over all shards, for bounds that are so tight that the search crawls.

The search learns of a shard's bound only by running into it. Here all bounds act at once, and a
step has none: φ is quadratic, so the model and the secants find its minimum in a few rounds.
"""

from collections.abc import Callable

import numpy as np

from nnmint_dask._arrays import Floats
from nnmint_dask._solvers.coupled.barrier import Barrier, Move
from nnmint_dask._solvers.coupled.coupling import Coupling, Point, added
from nnmint_dask._solvers.coupled.model import Model, Secants
from nnmint_dask._solvers.coupled.shard import Response

_INSIDE = 0.99  # the share of the way to the nearest bound that a step may go
_JAMMED = 1e-6  # a step this short has met a conflict, or the last digits
_SETTLED = 1e-3  # √μ, in small forecasts
_LEAST_AIM, _MOST_AIM = 0.02, 0.5  # shares of μ, after a full step and after none
_ACCURACY, _SHARD_ACCURACY = 1e-2, 1e-6  # of a step, relative to √μ
_MOST_ROUNDS = 40  # for one step

Ask = Callable[[Floats, float, Move], Response]  # a round, at multipliers and for an allowed E


def near_optimum(coupling: Coupling, ask: Ask, start: Point) -> Floats:
    """Return multipliers near the optimum or, where bounds conflict, far along the proof."""
    # From a μ below the objective at the optimum, steps would jam.
    mean, first = coupling.largest_objective(start), coupling.n_aggregates
    move, state, multipliers = Move(0.0, mean), None, np.zeros((3, first))
    while True:
        barrier = Barrier(coupling.side, first, state, move)
        point = _solved(coupling.without_bounds(*barrier.problem()), ask, multipliers, move, mean)
        if point.error == np.inf:
            break
        state, reach = barrier.step_to(point.values, point.offsets)
        reach = reach.joined(point.response.reach)
        length = _INSIDE * reach.longest
        multipliers = added(multipliers, length * (point.multipliers - multipliers).sum(axis=0))
        mean += length * (move.aim - mean) + length**2 * reach.products / reach.n_bounds
        if not (length > _JAMMED and mean > (_SETTLED * coupling.small_size) ** 2):
            break
        move = Move(length, mean * max(_LEAST_AIM, _MOST_AIM * (1 - length) ** 2))
    # Any multiplier would hold a row without a forecast at a bound, however far that is.
    u, (lower, upper, no_forecast) = multipliers.sum(axis=0), coupling.bounds
    room = np.where(u < 0, point.values - lower[:first], upper[:first] - point.values)
    return multipliers * ~(no_forecast & (room > np.abs(u) * coupling.natural))


def _solved(plain: Coupling, ask: Ask, multipliers: Floats, move: Move, mean: float) -> Point:
    """Return the end of one step, whose coupling rows are `plain`."""
    allowed, secants = _SHARD_ACCURACY * mean**0.5, Secants(plain.n_aggregates)
    point = plain.certify(multipliers, ask(multipliers, allowed, move))
    model = Model(plain, point, 0.0)
    for _ in range(_MOST_ROUNDS):
        if point.error == np.inf:
            break
        step = secants.solve(model.solve, model.rows, point.residual)
        if not step @ point.residual > _ACCURACY**2 * mean:
            break
        before, multipliers = point, added(point.multipliers, step)
        point = plain.certify(multipliers, ask(multipliers, allowed, move._replace(length=0.0)))
        secants.newest_first.appendleft((step, plain.fall(before, point)))
    return point
