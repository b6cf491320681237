"""Minimises φ within limits for a diagonal W, by Newton steps that are shortened if they overshoot.

An aggregate at a bound has no variance of its own. Held aggregates may then leave φ flat, such as a
total and all its parts, and a step would be vast. So early steps are damped, as Levenberg and
Marquardt's are.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from nnmint_dask._arrays import Flags, Floats
from nnmint_dask._solvers.bpv.compiled.crossed import CrossedSystem, solve_crossed, step_accuracy
from nnmint_dask._solvers.bpv.compiled.iterate import SUFFICIENT
from nnmint_dask._solvers.bpv.limited.iterate import (
    FREE,
    FreeSums,
    Place,
    compare,
    measure_gap,
    move,
    step_length,
)
from nnmint_dask._solvers.bpv.periods.grid import Grid
from nnmint_dask._solvers.bpv.periods.matrix import GridMatrix
from nnmint_dask._solvers.bpv.steps.matrices import DirectMatrix
from nnmint_dask._solvers.bpv.steps.products import multiply
from nnmint_dask._solvers.bpv.steps.tree import solve_tree
from nnmint_dask._solvers.limits import Limits
from nnmint_dask._solvers.system import Goal, Shared, System

_FIRST_DAMPING, _EASING = 1e-2, 0.1
_SHORT = 0.1  # a step that is cut to less than this raises the damping
_NO_EXCHANGE = 1e-6  # exchanges that change φ by less than this share of a step are rounding
_INSIDE = 1e-6  # the share of its step that takes a blank aggregate on beyond its bound
_POLISHING_PRODUCTS = 50


class Softening(NamedTuple):
    """What a round gives the aggregates, so that those at a bound have some variance."""

    system: System  # with that of the fixed ones, from which preconditioners are built
    soft: Floats  # 0 for one without bounds
    natural: Floats  # the variance that `soft` is a small share of
    share: float  # 0 if no aggregate has bounds


class _StepSystem(System):
    """Other variances for the aggregates, with the preconditioners of the `parent`."""

    def __init__(self, parent: System, own: Floats) -> None:
        variance = np.concatenate([own, parent.variance[len(own) :]])
        super().__init__(parent.structure, replace(parent.covariance, variance=variance))
        self._parent = parent

    def shared(self, name: str, build: Callable[[], Shared], version: Any = None) -> Shared:
        if name == "correction":
            return self._parent.correction  # type: ignore[return-value]
        return self._parent.shared(name, build, version)

    @cached_property
    def grid(self) -> Grid | None:
        return self._parent.grid and self._parent.grid.with_variance(self.variance)


class Descent:
    """The multipliers u from 0 on, and x from `start` on. `offset` is added to r_a."""

    def __init__(
        self, system: System, softening: Softening, limits: Limits, start: Floats, offset: Floats
    ) -> None:
        self.system, self.limits, self._softening, self._offset = system, limits, softening, offset
        n_aggregates, n_series = system.n_aggregates, len(start)
        self._own = system.variance[:n_aggregates]
        self.precision = 1 / np.where(limits.blank | (self._own == 0), softening.natural, self._own)
        self.u, self.steps, self.exchanges = np.zeros(n_aggregates), 0, 0
        self.at, self._last = (
            Place(np.empty(n_series), np.empty(n_series, np.uint8)) for _ in range(2)
        )
        sums = np.empty(n_aggregates + 1), np.empty(n_aggregates + 1)
        self._sums = FreeSums(np.empty(n_series - n_aggregates), *sums)
        self._damping, self._budget = 0.0, system.budget
        self._move(self.u, start)
        self._measure()

    @property
    def free(self) -> Flags:
        return self.at.side[len(self.u) :] == FREE

    @property
    def held(self) -> Flags:
        """The aggregates that are at a bound, or fixed."""
        return (self.at.side[: len(self.u)] != FREE) | (self._own == 0)

    def step_system(self) -> System:
        """Return the system in which the aggregates have the variances of an undamped step."""
        own = self._own * ~self.held + self._softening.soft
        return _StepSystem(self._softening.system, own)

    def shift(self, step: Floats, change: Floats) -> None:
        """Add `step` to u, and `change` to x besides."""
        self.at, self._last = self._last, self.at
        self._move(step, self._last.x + change)
        self.exchanges += not np.array_equal(self.at.side, self._last.side)
        self.u += step
        self._measure()

    def take_first_step(self, accuracy: float) -> None:
        """Step as if every series were free, which cannot overshoot."""
        system = self.system
        self._sums.active[:] = system.variance[len(self.u) :]
        self._sums.own_variances[:] = system.linked_variances
        step = self._solve(
            self._own + self._softening.soft + self._damped(self._own == 0), accuracy, 0.0
        )
        self.at, self._last = self._last, self.at
        self._move(step, self._last.x)
        self.u, self.steps = self.u + step, self.steps + 1
        self._measure()

    def damp(self) -> None:
        self._damping = _FIRST_DAMPING * bool(self._softening.share)

    def minimise(self, goal: Goal, exchanged: float) -> None:
        """Step until the gap meets the goal, or float64 gives no more.

        `exchanged` is the share of series that the last move exchanged, or a guess at it.
        """
        full_solves = 0
        for steps in range(goal.max_steps):
            if self.size <= goal.target or full_solves == 2:
                return
            own, damped = self._own, None
            if self._softening.share:
                held = self.held
                self._damping *= self._damping > self._softening.share and bool(held.any())
                own, damped = own * ~held + self._softening.soft, self._damped(held)
            accuracy = max(step_accuracy(goal, steps, exchanged), 0.1 * self._damping)
            step = self._solve(own if damped is None else own + damped, accuracy, goal.target)
            count, length = self._advance(step, own, damped)
            exchanged, self.steps = count / len(self.at.x), self.steps + 1
            self.exchanges += count > 0
            full_solves = 0 if accuracy or count or self._budget <= 0 else full_solves + 1
            if length < _SHORT and self._softening.share:
                least = max(self._damping, self._softening.share)
                self._damping = min(least * _SHORT / length, 1.0)
            elif length == 1:
                self._damping *= _EASING

    def _damped(self, held: Flags) -> Floats:
        return self._damping * self._softening.natural * held

    def _move(self, step: Floats, start: Floats) -> None:
        system = self.system
        move(
            system.graph,
            system.links,
            system.variance,
            self.limits,
            step,
            start,
            self.at,
            self._sums,
        )

    def _measure(self) -> None:
        offset = self._offset
        if self._softening.share:
            offset = offset - self._softening.soft * self.u
        self.gap, self.size = measure_gap(
            self.system.graph, self.limits, self.at.x, self._sums, offset, self.precision
        )

    def _solve(self, own: Floats, accuracy: float, target: float) -> Floats:
        """Solve with A_F, in which the aggregates have the variances `own`."""
        system, sums = self._softening.system, self._sums
        wanted = self.gap, accuracy, 0.5 * target
        if system.structure.is_tree:
            return solve_tree(system.structure.parents, own, sums.own_variances, self.gap)
        if self._budget <= 0:
            matrix = DirectMatrix(_StepSystem(system, own), sums.active > 0)
            self._budget = 0
            return matrix.solve(self.gap, 0.0, 0.0, _POLISHING_PRODUCTS)[0]
        if grid := system.grid:
            grid = grid.with_variance(own) if self._softening.share else grid
            step, used = GridMatrix(grid, sums.active).solve(*wanted, self._budget)
        else:
            shared = system.graph, system.links, system.correction
            crossed = CrossedSystem(*shared, own, self.precision, self._budget)
            step, used = solve_crossed(crossed, sums[:2], *wanted, self._budget)
        if used == self._budget:
            self._budget = 0
            return self._solve(own, accuracy, target)
        return step

    def _advance(self, step: Floats, own: Floats, damped: Floats | None) -> tuple[int, float]:
        """Take as much of `step` as helps. Returns the number exchanged, and the share taken."""
        slope = curvature = float(self.gap @ step)
        if damped is not None:
            curvature -= float(step @ (damped * step))
        if (stopped := self._stopped_at_bounds(step)) is not None and self.gap @ stopped > 0:
            step = stopped
            slope = float(self.gap @ stopped)
            curvature = self._curvature(stopped, own)
        self.at, self._last = self._last, self.at
        self._move(step, self._last.x)
        places, length = (self.system.variance, self.limits, self._last, self.at), 1.0
        count, excess = compare(*places)
        if slope > 0 and curvature + excess > (2.0 - SUFFICIENT) * slope:
            length = step_length(*places, slope, curvature)
            self._move(length * step, self._last.x)
        self.u += length * step
        self._measure()
        return (count if abs(excess) > _NO_EXCHANGE * abs(slope) else 0), length

    def _stopped_at_bounds(self, step: Floats) -> Floats | None:
        """Return the step in which blank aggregates stop as they leave their bounds, if any do.

        φ rises so steeply beyond, that the first to leave would stop all the others.
        """
        if not len(blank := np.flatnonzero(self.limits.blank & self.held)):
            return None
        x, side, variance = self.at.x[blank], self.at.side[blank], self._own[blank]
        lower, upper = self.limits.lower[blank], self.limits.upper[blank]
        bound = np.where(side < FREE, lower, upper)
        beyond = x + variance * step[blank] - bound
        leaves = np.where(side < FREE, beyond > 0, beyond < 0) & (lower < upper)
        if not leaves.any():
            return None
        inside = np.copysign(np.minimum(_INSIDE * np.abs(beyond), 0.5 * (upper - lower)), beyond)
        stopped = step.copy()
        stopped[blank[leaves]] = ((bound - x + inside) / variance)[leaves]
        return stopped

    def _curvature(self, step: Floats, own: Floats) -> float:
        system, (above, product) = self.system, np.empty((2, len(step) + 1))
        variances = own, self._sums.active, own[:0]
        multiply(system.graph, system.links, *variances, step, above, product)
        return float(step @ product[:-1])
