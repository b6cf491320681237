"""Finds the coupling rows' multipliers, by L-BFGS from the inverse of the coarse model.

With the shards' own multipliers minimised out, φ is a convex function of these alone. Its gradient
takes one round, in which every shard solves its own problem.
"""

from collections import deque
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from nnmint_dask._arrays import Floats
from nnmint_dask._errors import ConvergenceError, SeriesFault, counted
from nnmint_dask._jit import kernel
from nnmint_dask._options import SolverOptions
from nnmint_dask._solvers.bpv.compiled.horizons import share_of_allowance
from nnmint_dask._solvers.coupled.coupling import Coupling, Point
from nnmint_dask._solvers.coupled.model import Model
from nnmint_dask._solvers.coupled.shard import Response
from nnmint_dask._solvers.extended import plus
from nnmint_dask._spelling import spell

_PAIRS, _PAIR_VALUES = 30, 2**23  # that L-BFGS keeps: at most so many, of so many values in all
_AHEAD = 1e-3  # how much more exactly the shards solve than the coupling rows so far
_FIRST_ALLOWANCE = 1e-6  # for each series, in small forecasts
_MARGIN = 1e-4  # bounds are met well inside the tolerance, so that the published sums add up
_MOST_AMPLIFIED = 1e9
_TURNED = 0.5  # the share of its first slope that a step may end with, of either sign
_SHORTENINGS = 12
_CHANCES = 3  # steps that may overshoot without progress, as full exchanges may
_STALLS = 3  # steps without progress that end a search which is within the tolerance
_PATIENCE = 25  # steps without progress that end one which cannot meet its bounds
_UNLIKE = 4.0  # a row whose stiffness changes by this factor makes earlier steps misleading
_FIRST_DAMPING, _LEAST_DAMPING = 1e-3, 1e-30
_NEAR = 1e3  # a round may be the last if the one before came within this factor


class Round(NamedTuple):
    """What the shards are asked."""

    number: int
    optimality: float  # of the last round
    multipliers: Floats
    allowed: float  # the E of all shards together
    may_be_last: bool  # then they keep their answers


class _Ended(Exception):
    pass


class Search:
    """`respond` runs a round. The answer is the one that the shards kept in the last."""

    def __init__(
        self,
        coupling: Coupling,
        respond: Callable[[Round], Response],
        n_series: int,
        options: SolverOptions,
    ) -> None:
        self._coupling, self._respond, self._options = coupling, respond, options
        self._tolerance = options.effective_tolerance
        self._aim = self._tolerance * min(2 * share_of_allowance(n_series), 1.0)
        self._first_allowed = _FIRST_ALLOWANCE * coupling.small_size * n_series**0.5
        count = int(np.clip(_PAIR_VALUES // (coupling.n_aggregates + 1), 3, _PAIRS))
        self._pairs = deque[tuple[Floats, Floats]](maxlen=count)
        self._damping, self.rounds = _FIRST_DAMPING, 0
        self._last: Point | None = None
        self._is_kept = False

    def run(self) -> float:
        """Return the optimality. Raises `SeriesFault` if it misses the tolerance."""
        point = self._evaluate(np.zeros((3, self._coupling.n_aggregates)), None)
        try:
            least, chances, stalls = self._distance(point), _CHANCES, 0
            while self._distance(point) > 1 and point.error < np.inf:
                if point.optimality <= self._tolerance and stalls >= _STALLS:
                    break
                if self._damping == _LEAST_DAMPING and stalls > _PATIENCE and point.miss:
                    break
                point, has_overshot = self._advance(point, chances > 0)
                chances, stalls = chances - has_overshot, stalls + 1
                if self._distance(point) < 0.5 * least:
                    least, chances, stalls = self._distance(point), _CHANCES, 0
        except _Ended:
            assert self._last
            point = self._last
        if point.optimality <= self._tolerance and not (point is self._last and self._is_kept):
            point = self._evaluate(point.multipliers, point, is_last=True)
        if not point.optimality <= self._tolerance:
            raise self._missed(point)
        return point.optimality

    def _distance(self, point: Point) -> float:
        return max(point.error / self._aim, point.miss / (_MARGIN * self._tolerance))

    def _evaluate(self, multipliers: Floats, near: Point | None, is_last: bool = False) -> Point:
        coupling = self._coupling
        if self.rounds >= self._options.effective_max_iterations and not is_last:
            raise _Ended
        allowed, may_be_last = self._first_allowed, False
        if near:
            needed = 0.1 * self._aim * coupling.small_size * (_MARGIN if coupling.has_bounds else 1)
            allowed = needed if is_last else max(_AHEAD * near.size, needed)
            may_be_last = is_last or self._distance(near) <= _NEAR or allowed == needed
        allowed /= min(coupling.amplification, _MOST_AMPLIFIED)
        self.rounds += 1
        optimality = self._last.optimality if self._last else np.inf
        response = self._respond(Round(self.rounds, optimality, multipliers, allowed, may_be_last))
        self._last, self._is_kept = coupling.certify(multipliers, response), may_be_last
        return self._last

    def _advance(self, point: Point, may_overshoot: bool) -> tuple[Point, bool]:
        coupling = self._coupling
        model = Model(coupling, point, self._damping)
        held = now_held = model.held
        current = point.multipliers.sum(axis=0)
        if not (model.is_linear and self._pairs):
            step, now_held, has_changed = model.step()
            if has_changed:
                self._pairs.clear()
        if self._pairs:
            faster = self._quasi_newton(model, point.residual)
            # The sign of its multiplier says which bound holds a row without a forecast.
            sides = np.where(current == 0, point.residual, current) * coupling.limits.blank
            step = step if (np.sign(sides) * (current + faster) < 0).any() else faster
        released = coupling.limits.blank & ~now_held
        step[released] = -current[released]

        def moved(length: float) -> Point:
            multipliers = _added(point.multipliers, length * step)
            multipliers[:, released & (length >= 1)] = 0.0
            return self._evaluate(multipliers, point)

        slope, reached, length = float(point.residual @ step), moved(1.0), 1.0
        has_overshot = slope > 0 and reached.residual @ step < -_TURNED * slope
        if has_overshot and self._distance(reached) > 1 and (held.any() or not may_overshoot):
            reached, length = _shortened(moved, step, slope, reached)
        damping = self._damping * (0.03 if length == 1 else 1 / length)
        self._damping = float(np.clip(damping, _LEAST_DAMPING, 1.0))

        step, change = length * step, point.residual - reached.residual
        before, after = model.stiffness, Model(coupling, reached, damping).stiffness
        is_unlike = np.maximum(before, after) > _UNLIKE * np.minimum(before, after)
        if has_overshot or (is_unlike | (coupling.held(reached) != held)).any():
            self._pairs.clear()
        elif step @ change > 1e-6 * length**2 * slope > 0:
            self._pairs.append((step, change))
        return reached, bool(has_overshot)

    def _quasi_newton(self, model: Model, residual: Floats) -> Floats:
        residual, shares = residual.copy(), []
        for step, change in reversed(self._pairs):
            shares.append(step @ residual / (step @ change))
            residual -= shares[-1] * change
        direction = model.solve(residual)
        for (step, change), share in zip(self._pairs, reversed(shares), strict=True):
            direction += (share - change @ direction / (step @ change)) * step
        return direction

    def _missed(self, point: Point) -> SeriesFault:
        if point.miss > max(self._tolerance, point.response.miss):
            rows, gap = self._coupling.missed(point)
            return SeriesFault(
                f"Bounds or fixed forecasts were missed by up to {gap:.6g}",
                "They may contradict those of the series beneath. Loosen them by that much.",
                rows,
                ConvergenceError,
            )
        changes = [f"loosen {spell('tolerance')}", f"name another key as {spell('shard_by')}"]
        if self.rounds >= self._options.effective_max_iterations:
            changes.insert(0, f"raise {spell('max_iterations')}")
        return SeriesFault(
            f"The shards reached an optimality of {point.optimality:.1e} after "
            f"{counted(self.rounds, 'round')}, short of the tolerance {self._tolerance:g},",
            f"{', or '.join(changes)}.".capitalize(),
            kind=ConvergenceError,
        )


def _shortened(
    moved: Callable[[float], Point], step: Floats, slope: float, beyond: Point
) -> tuple[Point, float]:
    """Return a point near the minimum along a step that overshot, and its share of the step.

    The slope is linear between the places where series cross their bounds, and may fall steeply
    there. So two points on the far side say more than one on either side.
    """
    near, near_slope, far = 0.0, slope, [(1.0, float(beyond.residual @ step))]
    length = max(slope / (slope - far[0][1]), 0.1)
    for _ in range(_SHORTENINGS):
        point = moved(length)
        if abs(own := float(point.residual @ step)) <= _TURNED * slope:
            return point, length
        if own > 0:
            near, near_slope = length, own
        else:
            far, beyond = [(length, own), far[0]], point
        end, end_slope = far[0]
        if end - near <= 1e-3 * end:
            return beyond, end
        between = near + (end - near) * near_slope / (near_slope - end_slope)
        length = max(between, near + 0.5 * (end - near)) if own > 0 else between
        if own < 0 and far[1][1] < own:
            ahead = end - own * (far[1][0] - end) / (far[1][1] - own)
            length = max(length, ahead) if ahead < end else length
        if own < 0 and far[1][1] > 1.5 * own:  # the slope has levelled out, far beyond the turn
            length = min(length, np.sqrt(max(near, 1e-2 * end) * end))
        length = max(length, near + 1e-3 * (end - near))
    return beyond, far[0][0]


@kernel
def _added(terms: Floats, step: Floats) -> Floats:
    """Add a step to multipliers of three floats each."""
    total = np.empty_like(terms)
    for a in range(len(step)):
        own = plus((terms[0, a], terms[1, a], terms[2, a]), (step[a], 0.0, 0.0))
        total[0, a], total[1, a], total[2, a] = own
    return total
