"""Finds the coupling rows' multipliers, by L-BFGS from the inverse of the coarse model.

With the shards' own multipliers minimised out, φ is a convex function of these alone. Its gradient
takes one round, in which every shard solves its own problem.

Rows that are held at bounds may leave φ flat, or disagree by rounding. So they are met by the
method of multipliers, as in `bpv/bounded.py`: each gets a small variance around an *anchor*, which
is moved until they are met. If that gains nothing, the variance is made smaller.
"""

from collections import deque
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from nnmint_dask._arrays import Flags, Floats
from nnmint_dask._errors import ConvergenceError, SeriesFault, counted
from nnmint_dask._jit import kernel
from nnmint_dask._options import SolverOptions
from nnmint_dask._solvers.bpv.conflicts import MET, rounding_advice
from nnmint_dask._solvers.bpv.rounds import share_of_allowance
from nnmint_dask._solvers.coupled.coupling import Coupling, Point
from nnmint_dask._solvers.coupled.model import Model
from nnmint_dask._solvers.coupled.shard import Response
from nnmint_dask._solvers.extended import plus
from nnmint_dask._spelling import spell

_PAIRS, _PAIR_VALUES = 30, 2**23  # that L-BFGS keeps: at most so many, of so many values in all
_AHEAD = 1e-3  # how much more exactly the shards solve than the coupling rows so far
_FIRST_ALLOWANCE = 1e-6  # for each series, in small forecasts
_MARGIN = 1e-4  # how much more exactly the shards solve where coupling rows have bounds
_MOST_AMPLIFIED = 1e9
_TURNED = 0.5  # the share of its first slope that a step may end with, of either sign
_SHORTENINGS = 12
_CHANCES = 3  # steps that may overshoot without progress, as full exchanges may
_STALLS = 3  # steps without progress that end a search which is within the tolerance
_PATIENCE = 12  # steps without progress, after which the anchor is moved all the same
_SOLVED = 1e-2  # or once the residual is this share of what the held rows miss
_UNLIKE = 4.0  # a row whose stiffness changes by this factor makes earlier steps misleading
_FIRST_DAMPING, _EASING = 1e-3, 0.03
_FIRST_SOFTNESS, _HARDENING, _LEAST_SOFTNESS = 1e-7, 1e-3, 1e-27
_NEAR = 1e3  # a round may be the last if the one before came within this factor


class Round(NamedTuple):
    """What the shards are asked."""

    number: int
    optimality: float  # of the last round
    multipliers: Floats
    allowed: float  # the E of all shards together
    may_be_last: bool  # then they keep their answers


class _Place(NamedTuple):
    """A point as the search sees it."""

    point: Point
    drift: Floats  # of the held rows' multipliers from the anchor
    residual: Floats  # with the small variances
    size: float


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
        self._damping, self._softness, self.rounds = _FIRST_DAMPING, _FIRST_SOFTNESS, 0
        self._last: Point | None = None
        self._best: Point | None = None
        self._is_kept = self._is_proven = False
        # The miss that is accepted. A larger one may be a small series' whole value, so it takes
        # a conflict that the coarse problem shows, or a proven one and a loosened tolerance.
        self._gap = min(max(MET, 10 * coupling.least_miss(options)), self._tolerance)

    def run(self) -> float:
        """Return the optimality. Raises `SeriesFault` if it misses the tolerance."""
        try:
            point = self._descend()
        except _Ended:
            assert self._best
            point = self._best
        if self._is_proven and self._tolerance > self._options.chosen_solver.tolerance:
            self._gap = self._tolerance
        if self._is_accepted(point) and not (point is self._last and self._is_kept):
            point = self._evaluate(point.multipliers, 0.0, is_near=True)
        if not self._is_accepted(point):
            raise self._missed(point)
        return point.optimality

    def _descend(self) -> Point:
        coupling = self._coupling
        place = self._anchored(self._evaluate(np.zeros((3, coupling.n_aggregates)), None, False))
        least, chances, stalls, at_anchor, vain = place.size, _CHANCES, 0, np.inf, 0
        while (distance := self._distance(point := place.point)) > 1 and point.error < np.inf:
            missed = coupling.size(point.residual - place.residual)
            is_solved = place.size <= _SOLVED * missed or (stalls > _PATIENCE and missed > 0)
            has_gained = distance < 0.1 * at_anchor
            is_settled = stalls >= _STALLS or (
                is_solved and not has_gained and point.error <= self._aim
            )
            if is_settled and self._is_accepted(point):
                break
            if is_solved and (has_gained or point.miss > self._gap):
                vain = (vain + 1) * (stalls > _PATIENCE and not has_gained)
                if not has_gained:
                    self._look_for_conflict(point)
                if vain == _STALLS or not (has_gained or self._harden()):
                    break
                place, at_anchor = self._anchored(point), distance
                least, stalls = place.size, 0
            place, has_overshot = self._advance(place, chances > 0)
            chances, stalls = chances - has_overshot, stalls + 1
            if place.size < 0.5 * least:
                least, chances, stalls = place.size, _CHANCES, 0
        return point

    def _look_for_conflict(self, point: Point) -> None:
        """End the search if one more round proves that the bounds cannot be met."""
        if (multipliers := self._coupling.far_along(point)) is not None:
            far = self._evaluate(multipliers, None, False)
            if self._coupling.proves_conflict(point, far):
                self._is_proven = True
                raise _Ended

    def _harden(self) -> bool:
        """Go on to smaller variances, if there are any."""
        self._pairs.clear()
        self._softness *= _HARDENING
        return self._softness >= _LEAST_SOFTNESS

    def _is_accepted(self, point: Point) -> bool:
        return point.optimality <= self._tolerance and point.miss <= self._gap

    def _distance(self, point: Point) -> float:
        """Return how many times too far from the aim it is."""
        size = self._coupling.size(point.residual) / self._coupling.small_size
        return max(max(point.error, size) / self._aim, point.miss / MET)

    def _anchored(self, point: Point) -> _Place:
        return self._place(point, np.zeros(len(point.residual)))

    def _place(self, point: Point, drift: Floats) -> _Place:
        drift = drift * point.held
        residual = point.residual - self._softness * self._coupling.natural * drift
        return _Place(point, drift, residual, self._coupling.size(residual))

    def _evaluate(self, multipliers: Floats, size: float | None, is_near: bool) -> Point:
        """Run a round. `size` is that of the residual so far, and 0 for the final answer."""
        coupling = self._coupling
        if self.rounds >= self._options.effective_max_iterations and size != 0:
            raise _Ended
        needed = 0.1 * self._aim * coupling.small_size * (_MARGIN if coupling.has_bounds else 1)
        allowed = self._first_allowed if size is None else max(_AHEAD * size, needed)
        self.rounds, self._is_kept = self.rounds + 1, is_near or allowed == needed
        allowed /= min(coupling.amplification, _MOST_AMPLIFIED)
        optimality = self._last.optimality if self._last else np.inf
        response = self._respond(
            Round(self.rounds, optimality, multipliers, allowed, self._is_kept)
        )
        self._last = coupling.certify(multipliers, response)
        self._best = min(self._best or self._last, self._last, key=lambda point: point.optimality)
        return self._last

    def _advance(self, place: _Place, may_overshoot: bool) -> tuple[_Place, bool]:
        """Take a step, and also return whether it overshot."""
        point, model = place.point, Model(self._coupling, place.point, self._damping)
        step, released = self._step(place, model)
        is_near = self._distance(point) <= _NEAR

        def moved(length: float) -> _Place:
            multipliers = _added(point.multipliers, length * step)
            multipliers[:, released & (length >= 1)] = 0.0
            reached = self._evaluate(multipliers, place.size or np.finfo(float).tiny, is_near)
            return self._place(reached, place.drift + length * step)

        slope, reached, length = float(place.residual @ step), moved(1.0), 1.0
        has_overshot = slope > 0 and reached.residual @ step < -_TURNED * slope
        must_shorten = has_overshot and (point.held.any() or not may_overshoot)
        if must_shorten and self._distance(reached.point) > 1:
            reached, length = _shortened(moved, step, slope, reached)
        damping = self._damping * (_EASING if length == 1 else 1 / length)
        self._damping = float(np.clip(damping, self._softness, 1.0))

        step, change = length * step, place.residual - reached.residual
        before, after = model.stiffness, Model(self._coupling, reached.point, damping).stiffness
        is_unlike = np.maximum(before, after) > _UNLIKE * np.minimum(before, after)
        if has_overshot or (is_unlike | (reached.point.held != point.held)).any():
            self._pairs.clear()
        elif step @ change > 1e-6 * length**2 * slope > 0:
            self._pairs.append((step, change))
        return reached, bool(has_overshot)

    def _step(self, place: _Place, model: Model) -> tuple[Floats, Flags]:
        """Also return the rows without a forecast that it releases. Those have no multiplier."""
        blank, held = self._coupling.limits.blank, place.point.held
        current = place.point.multipliers.sum(axis=0)
        if not (model.is_linear and self._pairs):
            step, held, has_changed = model.step(place.residual)
            if has_changed:
                self._pairs.clear()
        if self._pairs:
            faster = self._quasi_newton(model, place.residual)
            # The sign of its multiplier says which bound holds a row without a forecast.
            sides = np.sign(np.where(current == 0, place.residual, current)) * blank
            step = step if (sides * (current + faster) < 0).any() else faster
        return np.where(blank & ~held, -current, step), blank & ~held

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
        if self._gap < point.miss < np.inf:
            rows, gap = self._coupling.missed(point)
            remedy = f"They were not shown to conflict. Name another key as {spell('shard_by')}."
            if self._is_proven:
                remedy = "They contradict those of the series beneath: loosen them by that much."
                remedy += rounding_advice(point.miss)
            elif self.rounds >= self._options.effective_max_iterations:
                remedy = f"{remedy[:-1]}, or raise {spell('max_iterations')}."
            what = f"Bounds or fixed forecasts were missed by up to {gap:.6g}"
            return SeriesFault(what, remedy, rows, ConvergenceError)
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
    moved: Callable[[float], _Place], step: Floats, slope: float, beyond: _Place
) -> tuple[_Place, float]:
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
