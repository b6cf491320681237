"""Interior-point steps, for bounds on sums that are so tight that pivoting crawls.

Each bound has a slack s and a multiplier λ, and Mehrotra's predictor and corrector drive s λ to 0.
A step is a plain one without bounds, in which a series yields by the share

    f = 1 / (1 + D Σ λ / s)

of its variance, where pivoting has only f = 1 and f = 0. Pivoting takes over again for the last
digits, and the exact zeros.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from nnmint_dask._arrays import Floats
from nnmint_dask._hierarchy.graph import spread_down, sum_linked, sum_up
from nnmint_dask._solvers.bpv.descent import Descent
from nnmint_dask._solvers.bpv.steps.linear import factor_solver
from nnmint_dask._solvers.certificate import Candidate
from nnmint_dask._solvers.extended import column_sums
from nnmint_dask._solvers.problem import RightHandSide

_MAX_STEPS = 100
_INSIDE = 0.99  # the share of the way to the nearest bound that a step may go
_SHORT = 0.3  # steps this short are a sign of conflict
# One this short shows that the start was too low. A higher one loses digits, so it comes second.
_JAMMED, _HEADROOM = 3e-3, 1e4
_ACCURACY = 1e-4  # of a step
_SETTLED = 1e-5  # of each series, relative to its size
# Beside vast multipliers, rounding stops the steps short of that. From this near, pivoting ends it.
_NEAR, _STALLED = 1e-3, 0.9
_SOFTNESS = 1e-13  # relative; keeps fixed aggregates that depend on each other apart


class _Direction(NamedTuple):
    u: Floats
    z: Floats
    x: Floats
    values: Floats
    slack: Floats
    dual: Floats


class Interior:
    """Values strictly within the bounds, which add up only in the end."""

    def __init__(self, problem: RightHandSide, descent: Descent, start: Floats) -> None:
        system, (lower, upper, no_forecast) = problem.system, problem.all_bounds
        self._problem, self._descent, self._start, self._system = problem, descent, start, system
        self._has_room, self._factor = lower < upper, system.covariance.factor
        sides = [np.flatnonzero(np.isfinite(bound) & self._has_room) for bound in (lower, upper)]
        self._series, self._sign = np.concatenate(sides), np.repeat([1.0, -1.0], [*map(len, sides)])
        if self._factor is not None:
            self._solver = factor_solver(descent.solver, system, no_forecast)
        self._bounds, self.steps = np.append(lower[sides[0]], upper[sides[1]]), 0
        variance, now = system.variance, descent.at.now.x.clip(lower, upper)
        moved = (now - start.clip(lower, upper)) ** 2 / np.where(variance > 0, variance, np.inf)
        # The largest cost that pivoting has met.
        self._cost = max(float(moved.max()), descent.at.size**2, problem.small_size**2)

    def _begin(self, cost: float) -> None:
        """Start with every s λ at `cost`."""
        system, start, (lower, upper, _) = self._system, self._start, self._problem.all_bounds
        self._u, self._x = np.zeros((2, system.n_aggregates)), start.copy()
        self._z = np.zeros((2, 0 if self._factor is None else self._factor.shape[1]))
        self._moved = np.zeros(len(start))  # Uz
        margin = np.minimum(np.sqrt(cost * system.variance), 0.5 * (upper - lower))
        self._values = start.clip(lower + margin, upper - margin)
        slack = self._sign * (self._values[self._series] - self._bounds)
        self._slack = np.maximum(slack, margin[self._series])
        self._dual = cost / self._slack

    def solve(self, max_steps: int, is_conflict: Callable[[Floats], bool]) -> Candidate | None:
        """Return None if it does not settle. Where bounds conflict, u grows along the proof."""
        may_restart = True
        self._begin(self._cost)
        while (distance := self._distance()) > _SETTLED:
            if self.steps >= min(max_steps, _MAX_STEPS) or not len(self._slack):
                return None
            with np.errstate(all="ignore"):  # a step that goes astray ends it
                step = self._predict_and_correct()
                self._take(step, length := _INSIDE * self._longest(step))
            if not np.isfinite(self._x).all() or (length < _SHORT and is_conflict(step.u)):
                return None
            if _STALLED * distance < self._distance() < _NEAR:
                break
            if may_restart and length < _JAMMED:
                may_restart = False
                self._begin(_HEADROOM * self._cost)
        return self._candidate()

    def _predict_and_correct(self) -> _Direction:
        direction, mean = self._linearised(), np.mean(self._slack * self._dual)
        *_, slack, dual = predictor = direction(np.zeros(len(self._slack)))
        length = self._longest(predictor)
        reached = np.mean((self._slack + length * slack) * (self._dual + length * dual))
        return direction((reached / mean) ** 3 * mean - length * slack * dual)

    def _by_series(self, of_bounds: Floats) -> Floats:
        """Return D times the sum over each series' bounds."""
        return self._system.variance * np.bincount(self._series, of_bounds, len(self._x))

    def _gap(self, values: Floats) -> Floats:
        first = self._system.n_aggregates
        return sum_up(self._system.graph, values[first:]) - values[:first]

    def _distance(self) -> float:
        """Return the worst share of its size by which a series is off its sum, or off its x."""
        sizes = np.maximum(np.abs(self._values), self._problem.sizes)
        gap = np.abs(self._gap(self._values)) / sizes[: self._system.n_aggregates]
        off = np.abs(self._x.clip(*self._problem.all_bounds[:2]) - self._values) / sizes
        return float(max(gap.max(), off.max()))

    def _linearised(self) -> Callable[[Floats], _Direction]:
        """Return the Newton step from here, as a function of the s λ that it aims for."""
        system, descent, first = self._system, self._descent, self._system.n_aggregates
        shares = self._has_room / (1 + self._by_series(self._dual / self._slack))
        own, active = np.split(shares * system.variance, [first])
        own += _SOFTNESS * descent.softening.natural * (own == 0)
        equations = descent.equations(_ACCURACY, 0.0)
        linked, active = sum_linked(system.graph, active), active[: len(equations.active)]
        equations = equations._replace(variance=own, active=active, linked=linked)
        matrix = descent.solver.matrix(equations)
        if self._factor is not None:
            self._solver.yield_by(shares)

        def direction(aim: Floats) -> _Direction:
            pushed = self._x - self._values + self._by_series(self._sign * aim / self._slack)
            pushed *= shares
            own = equations._replace(gap=self._gap(self._values + pushed))
            if self._factor is None:
                u, z, moved = descent.solver.solve(own, matrix).change, self._z[0], 0.0
            else:
                errors = self._values + pushed - self._start + self._moved
                errors *= self._solver.precision
                u, z = self._solver.solve(own, self._z[0] + errors @ self._factor)
                moved = self._factor @ z
                moved[:first] *= ~descent.no_forecast
            x = system.variance * np.append(u, -spread_down(system.graph, u)) - moved
            values = shares * x + pushed
            slack = self._sign * values[self._series]
            dual = (aim - self._dual * (self._slack + slack)) / self._slack
            return _Direction(u, z, x, values, slack, dual)

        return direction

    def _longest(self, step: _Direction) -> float:
        """Return the share of `step` at which a slack or a multiplier reaches 0, or else 1."""
        return 1 / max(1.0, -(step.slack / self._slack).min(), -(step.dual / self._dual).min())

    def _take(self, step: _Direction, length: float) -> None:
        # Multipliers may be vast and cancel, so they are kept in two floats.
        self._u = column_sums(np.vstack([self._u, length * step.u])).T
        self._z = column_sums(np.vstack([self._z, length * step.z])).T
        if self._factor is not None:
            self._moved = self._factor @ self._z[0]
        self._x += length * step.x
        self._values += length * step.values
        self._slack += length * step.slack
        self._dual += length * step.dual
        self.steps += 1

    def _candidate(self) -> Candidate:
        first, (lower, upper, no_forecast) = self._system.n_aggregates, self._problem.all_bounds
        values, u = self._x.clip(lower, upper), self._u.copy()
        u[:, no_forecast & (values == self._x)[:first]] = 0.0  # their forecasts were only stand-ins
        return Candidate(values[first:], u, self.steps, self._z.copy())
