"""A model of how the shards answer a pull: the coarse hierarchy, with variances fitted to them.

A class of bottom series yields with the variance of its free series. A class of aggregates has the
variance with which it would resist a pull on all its series as much as its members do.
"""

from collections import deque
from collections.abc import Callable
from functools import cached_property

import numpy as np

from nnmint_dask._arrays import Flags, Floats, Integers
from nnmint_dask._hierarchy.graph import SumGraph
from nnmint_dask._hierarchy.structure import Structure
from nnmint_dask._solvers.bounds import SeriesBounds
from nnmint_dask._solvers.bpv.descent import Descent, Softening
from nnmint_dask._solvers.bpv.rounds import room_within
from nnmint_dask._solvers.coupled.coupling import Coupling, Point
from nnmint_dask._solvers.coupled.shard import ABOVE, BELOW, FREE_VARIANCE, RESISTED, YIELDED
from nnmint_dask._solvers.system import BOUNDED_STEPS, Goal, System
from nnmint_dask._weights.covariance import Covariance

_ACCURACY = 1e-7  # relative; far more than the model has, so that its inverse is symmetric
_SUREST, _LEAST_SURE = 1e-10, 1e4  # a variance, relative to that beneath it
_DOMINANT = 3.0  # held series are modelled if they have this many times the free ones' variance
_MOST_SECANTS, _MOST_VALUES = 30, 2**22  # that are kept, and their values in all
_SKEW = 1e-2  # squared; secants of one quadratic have none


class Model:
    """`damping` is the share of the variance beneath it that a held row gets, to shorten steps."""

    def __init__(self, coupling: Coupling, point: Point, damping: float) -> None:
        self._coupling, self._point, self._damping = coupling, point, damping
        self._system, self.held = coupling.side.system, point.held
        self._sums = point.response.bottom_sums[coupling.coarse.bottom_class]
        self._bottom = np.ascontiguousarray(self._sums[:, FREE_VARIANCE])
        self._free = self._system.structure.sum_up(self._bottom)  # beneath each aggregate
        self._natural = coupling.natural

    @property
    def rows(self) -> Floats:
        """The variance with which each coupling row itself yields."""
        return self._only_rows(np.where(self.held, self._damping * self._natural, self._own))

    @property
    def is_linear(self) -> bool:
        return not (self._coupling.has_bounds or len(self._held_parts[0]))

    def step(self, residual: Floats) -> tuple[Floats, Flags, bool]:
        """Return the step to the optimum, the rows held there, and whether any side changed."""
        coupling, (classes, variance, excess) = self._coupling, self._held_parts
        variance, first = np.concatenate([self._own, self._bottom, variance]), len(self.held)
        system = self._system.with_covariance(Covariance(variance))
        if len(classes):
            system = System(_with_copies(system.structure, classes), system.covariance)
        softened = variance.copy()
        softened[:first] += self._soft * (self._own == 0)
        share = max(self._damping, _SUREST) * coupling.has_bounds
        softening = Softening(
            system.with_covariance(Covariance(softened)), self._soft, self._natural, share
        )
        start = np.concatenate([self._point.excess, np.zeros(len(self._bottom)), excess])
        descent = Descent(system, softening, self._room(excess))
        descent.start(start, residual, 0.0, is_damped=True)
        sides = descent.at.now.side.copy()
        descent.minimise(Goal(_ACCURACY * descent.at.size, BOUNDED_STEPS, True))
        has_changed = (descent.at.now.side != sides)[first:].any()
        has_changed |= (descent.held != self.held).any()
        return self._only_rows(descent.at.u), descent.held, bool(has_changed)

    def solve(self, residual: Floats) -> Floats:
        """Return the step that removes `residual`, if nothing changes sides."""
        variance = np.append(np.where(self.held, self._soft, self._own), self._bottom)
        system, endless = self._system.with_covariance(Covariance(variance)), np.inf + variance
        softening = Softening(system, np.zeros(len(residual)), self._natural, 0.0)
        descent = Descent(
            system, softening, SeriesBounds(-endless, endless, np.zeros_like(self.held))
        )
        descent.start(np.zeros(len(variance)), residual, 0.0, is_damped=False)
        descent.minimise(Goal(_ACCURACY * descent.at.size, BOUNDED_STEPS, False))
        return self._only_rows(descent.at.u)

    def _only_rows(self, values: Floats) -> Floats:
        return np.where(self._coupling.is_class, 0.0, values)

    @cached_property
    def _own(self) -> Floats:
        """The aggregates' variances. Classes of several levels may share an aggregate."""
        coupling, sums = self._coupling, self._point.response.aggregate_sums
        place = coupling.of_aggregate_class
        resisted, yielded = (sums[place >= 0, k] for k in (RESISTED, YIELDED))
        place = place[place >= 0]
        # What no member covers yields in full.
        yielded = np.maximum(self._free[place] - resisted, yielded)
        yielded = np.maximum(yielded, _SUREST * self._free[place]) * self._free[place]
        precision = np.divide(resisted, yielded, out=np.zeros(len(place)), where=yielded > 0)
        precision = np.bincount(place, precision, len(self._free))
        own = 1 / np.maximum(precision, 1 / (_LEAST_SURE * coupling.beneath))
        return np.where(coupling.is_class, np.maximum(own, self._least), coupling.variance)

    @cached_property
    def _least(self) -> Floats:
        """With less variance than this, held rows would leave the model too nearly singular."""
        return np.maximum(_SUREST * self._free, self._damping * _SUREST * self._coupling.beneath)

    @cached_property
    def _soft(self) -> Floats:
        least = _SUREST * np.minimum(self._free, self._natural)
        return np.maximum(self._damping * self._natural, least) * self._coupling.bounds.bounded

    @cached_property
    def _held_parts(self) -> tuple[Integers, Floats, Floats]:
        """The held series of some classes, as one each: its class, its variance and its x − p.

        Without them, a step that is right for the free series may release far larger ones.
        """
        sums = self._sums
        classes, side = np.nonzero(sums[:, [BELOW, ABOVE]] > _DOMINANT * self._bottom[:, None])
        column = np.where(side == 0, BELOW, ABOVE)
        return classes, sums[classes, column], sums[classes, column + 1]

    def _room(self, excess: Floats) -> SeriesBounds:
        """Return the bounds, measured from where each series stands."""
        point, bounds = self._point, self._coupling.bounds
        lower, upper, _ = room_within(bounds, point.values, point.offsets, point.excess)
        endless = np.inf + self._bottom
        return SeriesBounds(
            np.concatenate([lower, -endless, np.where(excess < 0, 0.0, -np.inf)]),
            np.concatenate([upper, endless, np.where(excess < 0, np.inf, 0.0)]),
            bounds.no_forecast,
        )


def _with_copies(structure: Structure, bottom: Integers) -> Structure:
    """Return the structure with more bottom series, which lie in the same sums as these."""
    first, start, into, part = structure.graph
    begins, counts = start[first + bottom].astype(np.int64), np.diff(start)[first + bottom]
    ends = np.cumsum(counts, dtype=np.int64)
    edges = np.arange(ends[-1]) + np.repeat(begins - (ends - counts), counts)
    start = np.append(start, start[-1] + ends).astype(np.uint32)
    return Structure(SumGraph(first, start, np.append(into, into[edges]), part), structure.level)


class Secants:
    """What the last steps have shown of how the shards answer a pull, to correct the model with.

    A secant is a step, and the fall that it caused in the shards' part of each coupling row. The
    rows' own part is known, so a secant stays true when they reach or leave their bounds.
    """

    def __init__(self, n_rows: int) -> None:
        count = int(np.clip(_MOST_VALUES // (n_rows + 1), 3, _MOST_SECANTS))
        self.newest_first = deque[tuple[Floats, Floats]](maxlen=count)

    def solve(self, model: Callable[[Floats], Floats], own: Floats, residual: Floats) -> Floats:
        """Return the step that removes `residual`: by the secants, and by `model` for the rest.

        `own` has the rows' variances. A secant that disagrees with newer ones is forgotten, since
        series in the shards must have changed sides.
        """
        steps, falls = np.empty((2, len(self.newest_first), len(residual)))
        count = 0
        for _ in range(len(self.newest_first)):
            step, fall = secant = self.newest_first.popleft()
            fall = fall + own * step
            for _ in range(2):  # once leaves too much rounding to make them conjugate
                shares = falls[:count] @ step
                step, fall = step - shares @ steps[:count], fall - shares @ falls[:count]
            curvature = step @ fall
            if curvature > 0 and np.square(steps[:count] @ fall).sum() <= _SKEW * curvature:
                steps[count], falls[count] = step / curvature**0.5, fall / curvature**0.5
                self.newest_first.append(secant)
                count += 1
        steps, falls = steps[:count], falls[:count]
        shares = steps @ residual
        rest = model(residual - shares @ falls)
        return rest + (shares - falls @ rest) @ steps
