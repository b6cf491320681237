"""Runs the loop of `algorithm.py` from Python, where steps may be damped, direct, or on a grid.

An aggregate at a bound has no variance of its own. Held aggregates may then leave φ flat, such as a
total and all its parts, and a step would be vast. So early steps are damped, as Levenberg and
Marquardt's are.
"""

from typing import NamedTuple

import numpy as np

from nnmint_dask._arrays import Flags, Floats
from nnmint_dask._solvers.bounds import SeriesBounds
from nnmint_dask._solvers.bpv.algorithm import pivot
from nnmint_dask._solvers.bpv.iterate import FREE, Box, Diagonal, Iterate, allocate, begin
from nnmint_dask._solvers.bpv.steps.equations import Equations, Step, step_of
from nnmint_dask._solvers.bpv.steps.solver import StepSolver
from nnmint_dask._solvers.system import Goal, System

_FIRST_DAMPING, _EASING, _LEAST_DAMPING = 1e-2, 0.1, 1e-7
_SHORT = 0.1  # a step that is cut to less than this raises the damping
_INSIDE = 1e-6  # the share of its step that takes one without a forecast beyond its bound


class Softening(NamedTuple):
    """What a round gives the aggregates, so that those at a bound have some variance."""

    system: System  # with that of the fixed ones, from which preconditioners are built
    soft: Floats  # 0 for one without bounds
    natural: Floats  # the variance that `soft` is a small share of
    share: float  # 0 if no aggregate has bounds

    @classmethod
    def none(cls, system: System) -> "Softening":
        first = system.n_aggregates
        return cls(system, np.zeros(first), system.variance[:first], 0.0)


def diagonal_of(system: System, precision: Floats, nonnegative: bool) -> Diagonal:
    floor, is_tree = 0.0 if nonnegative else -np.inf, system.structure.is_tree
    return Diagonal(system.graph, system.links, system.variance, precision, floor, is_tree)


class Descent:
    """The multipliers u from 0 on, within `bounds`, or else at least 0 if `nonnegative`."""

    at: Iterate

    def __init__(
        self,
        system: System,
        softening: Softening,
        bounds: SeriesBounds | None,
        nonnegative: bool = True,
    ) -> None:
        self.system, self.softening, self._bounds = system, softening, bounds
        self.no_forecast = bounds.no_forecast if bounds else np.zeros(system.n_aggregates, bool)
        self._own = system.variance[: system.n_aggregates]
        precision = 1 / np.where(self.no_forecast | (self._own == 0), softening.natural, self._own)
        self.problem = diagonal_of(system, precision, nonnegative)
        self.solver, self.steps = StepSolver(softening.system, softening.share > 0), 0
        self.box: Box | None = None
        self._damping = 0.0

    def start(self, x: Floats, offset: Floats, exchanged: float, is_damped: bool) -> None:
        """`offset` is added to the gap, and `exchanged` is as `begin` takes it."""
        if self._bounds:
            self.box = Box(self._bounds.lower, self._bounds.upper, offset, self.softening.soft)
        self._damping = _FIRST_DAMPING * (is_damped and self.softening.share > 0)
        at = allocate(self.problem, self.box, np.empty(len(offset)), np.empty(len(x)))
        self.at = begin(self.problem, self.box, at, x, exchanged)

    def minimise(self, goal: Goal) -> None:
        self.at, steps = pivot(self.problem, self.box, self, self.at, goal, self.system.budget)
        self.steps += steps

    @property
    def held(self) -> Flags:
        """The aggregates that are at a bound, or fixed."""
        return self._held(self.at)

    def _held(self, at: Iterate) -> Flags:
        if self.box is None or at.is_all_free:
            return self._own == 0
        return (at.now.side[: len(at.u)] != FREE) | (self._own == 0)

    def equations(self, accuracy: float, target: float) -> Equations:
        """Return those of an undamped step."""
        at, variance = self.at, self._own * ~self.held + self.softening.soft
        wanted = accuracy, self.problem.precision, target, self.system.budget
        return Equations(variance, at.active, at.linked, at.gap[:-1], *wanted)

    def solve(self, equations: Equations, at: Iterate) -> Step:
        """The loop calls this for each step."""
        _, soft, natural, share = self.softening
        if not share:
            return self.solver.solve(equations)
        held = self._held(at)
        self._adapt_damping(at.length, bool(held.any()))
        own, damped = self._own * ~held + soft, self._damping * natural * held
        accuracy = max(equations.accuracy, 0.1 * self._damping)
        step = self.solver.solve(equations._replace(variance=own + damped, accuracy=accuracy))
        curvature = step.slope - float(step.change @ (damped * step.change))
        stopped = self._stopped_at_bounds(step.change, at, held)
        if stopped is not None and equations.gap @ stopped > 0:
            step = step_of(self.system.graph, equations, stopped, 0)
            matrix = self.solver.matrix(equations._replace(variance=own))
            curvature = float(stopped @ matrix.multiply(stopped))
        return step._replace(curvature=curvature, accuracy=accuracy)

    def _adapt_damping(self, length: float, has_held: bool) -> None:
        """`length` is the share of the last step that was taken, or NaN before the first."""
        least = max(self.softening.share, _LEAST_DAMPING * (length == 1))
        if length < _SHORT:
            self._damping = min(max(self._damping, least) * _SHORT / length, 1.0)
        elif length == 1:
            self._damping *= _EASING
        if not np.isnan(length):
            self._damping *= self._damping > least and has_held

    def _stopped_at_bounds(self, change: Floats, at: Iterate, held: Flags) -> Floats | None:
        """Return the step in which aggregates without a forecast stop at a bound that they leave.

        φ rises so steeply beyond, that the first to leave would stop all the others.
        """
        if self.box is None or not len(no_forecast := np.flatnonzero(self.no_forecast & held)):
            return None
        x, side, variance = at.now.x[no_forecast], at.now.side[no_forecast], self._own[no_forecast]
        lower, upper = self.box.lower[no_forecast], self.box.upper[no_forecast]
        bound = np.where(side < FREE, lower, upper)
        beyond = x + variance * change[no_forecast] - bound
        leaves = np.where(side < FREE, beyond > 0, beyond < 0) & (lower < upper)
        if not leaves.any():
            return None
        inside = np.copysign(np.minimum(_INSIDE * np.abs(beyond), 0.5 * (upper - lower)), beyond)
        stopped = change.copy()
        stopped[no_forecast[leaves]] = ((bound - x + inside) / variance)[leaves]
        return stopped
