"""Finds the coupling rows' multipliers, by quasi-Newton steps from the coarse model.

With the shards' own multipliers minimised out, φ is a convex function of these alone. Its gradient
takes one round, in which every shard solves its own problem.

Rows that are held at bounds may leave φ flat, or disagree by rounding. So they are met by the
method of multipliers, as in `bpv/bounded.py`: each gets a small variance around an *anchor*, which
is moved until they are met. If that gains nothing, the variance is made smaller.

A search that crawls begins again, from where interior-point steps end.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from nnmint_dask._arrays import Floats
from nnmint_dask._errors import ConvergenceError, SeriesFault, counted
from nnmint_dask._options import SolverOptions
from nnmint_dask._solvers.bpv.conflicts import MET, rounding_advice
from nnmint_dask._solvers.bpv.rounds import share_of_allowance
from nnmint_dask._solvers.coupled.barrier import Move
from nnmint_dask._solvers.coupled.coupling import Coupling, Point, added
from nnmint_dask._solvers.coupled.interior import near_optimum
from nnmint_dask._solvers.coupled.model import Model, Secants
from nnmint_dask._solvers.coupled.shard import Response
from nnmint_dask._spelling import spell

_AHEAD = 1e-3  # how much more exactly the shards solve than the coupling rows so far
_FIRST_ALLOWANCE = 1e-6  # for each series, in small forecasts
_MARGIN = 1e-4  # how much more exactly the shards solve where coupling rows have bounds
_MOST_AMPLIFIED = 1e9
_TURNED = 0.5  # the share of its first slope that a step may end with, of either sign
_TRIALS = 60  # along one step: enough to find a cent in a billion by halving
_GROWTH = 30.0  # of a step whose slope has not begun to fall
_MORE_ROUNDS = 5  # times the default limit, where coupling rows have bounds
_STALLS = 3  # steps without progress that end a search which is within the tolerance
_PATIENCE = 30  # steps without progress, after which the anchor is moved all the same
_SOLVED = 1e-2  # or once the residual is this share of what the held rows miss
_FIRST_DAMPING, _EASING = 1e-3, 0.03
_FIRST_SOFTNESS, _HARDENING, _LEAST_SOFTNESS = 1e-7, 1e-3, 1e-27
_HARD = 1e-12  # a softness below this is no longer what stalls a search
_NEAR = 1e3  # a round may be the last if the one before came within this factor
_CRAWLING, _FAR = 100, 1e-5  # a search crawls if after so many rounds it lacks this optimality


class Round(NamedTuple):
    """What the shards are asked."""

    number: int
    optimality: float  # of the last round
    multipliers: Floats
    allowed: float  # the E of all shards together
    may_be_last: bool  # then they keep their answers
    move: Move | None = None  # in an interior-point step


class _Place(NamedTuple):
    """A point as the search sees it."""

    point: Point
    drift: Floats  # of the bounded rows' multipliers from the anchor
    residual: Floats  # with the small variances
    size: float


class _Trial(NamedTuple):
    """A place along a step."""

    length: float
    slope: float
    place: _Place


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
        self.rounds, self._most_rounds = 0, options.effective_max_iterations
        if coupling.has_bounds and options.max_iterations is None:
            self._most_rounds *= _MORE_ROUNDS
        self._last: Point | None = None
        self._best: Point | None = None
        self._is_kept = self._is_proven = self._was_full = False
        # The miss that is accepted. A larger one may be a small series' whole value, so it takes
        # a conflict that the coarse problem shows, or a proven one and a loosened tolerance.
        self._gap = min(max(MET, 10 * coupling.least_miss(options)), self._tolerance)

    def run(self) -> float:
        """Return the optimality. Raises `SeriesFault` if it misses the tolerance."""
        try:
            point = self._descend(np.zeros((3, self._coupling.n_aggregates)), may_crawl=False)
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

    def _descend(self, start: Floats, may_crawl: bool) -> Point:
        coupling, self._secants = self._coupling, Secants(self._coupling.n_aggregates)
        self._damping, self._softness = _FIRST_DAMPING, _FIRST_SOFTNESS
        place = self._anchored(self._evaluate(start, None, False))
        least, stalls, at_anchor = place.size, 0, np.inf
        while (distance := self._distance(point := place.point)) > 1 and point.error < np.inf:
            is_crawling = self.rounds >= _CRAWLING and point.optimality > max(_FAR, self._tolerance)
            if is_crawling and coupling.has_bounds and not may_crawl:
                return self._descend(near_optimum(coupling, self._ask, point), may_crawl=True)
            missed = coupling.size(point.residual - place.residual)
            is_solved = place.size <= _SOLVED * missed
            if is_solved or (stalls > _PATIENCE and missed > 0):
                if distance >= 0.1 * at_anchor and (is_solved or self._softness > _HARD):
                    self._look_for_conflict(point)
                    self._softness *= _HARDENING
                    if self._softness < _LEAST_SOFTNESS:
                        raise _Ended
                place, at_anchor = self._anchored(point), distance
                least, stalls = place.size, 0
            elif stalls >= _STALLS and self._is_accepted(point):
                break
            place, stalls = self._advance(place), stalls + 1
            if place.size < 0.5 * least:
                least, stalls = place.size, 0
        return point

    def _look_for_conflict(self, point: Point) -> None:
        """End the search if one more round proves that the bounds cannot be met."""
        if (multipliers := self._coupling.far_along(point)) is not None:
            far = self._evaluate(multipliers, None, False)
            if self._coupling.proves_conflict(point, far):
                self._is_proven = True
                raise _Ended

    def _is_accepted(self, point: Point) -> bool:
        return point.optimality <= self._tolerance and point.miss <= self._gap

    def _distance(self, point: Point) -> float:
        """Return how many times too far from the aim it is."""
        size = self._coupling.size(point.residual) / self._coupling.small_size
        return max(
            max(point.error, size, self._coupling.strain(point)) / self._aim, point.miss / MET
        )

    def _rank(self, point: Point) -> tuple[bool, float]:
        if self._is_accepted(point):
            return False, self._distance(point)
        return True, point.optimality

    def _anchored(self, point: Point) -> _Place:
        return self._place(point, np.zeros(len(point.residual)))

    def _place(self, point: Point, drift: Floats) -> _Place:
        bounds = self._coupling.bounds
        drift = drift * (bounds.bounded & (point.held | ~bounds.no_forecast))
        residual = point.residual - self._softness * self._coupling.natural * drift
        return _Place(point, drift, residual, self._coupling.size(residual))

    def _evaluate(self, multipliers: Floats, size: float | None, is_near: bool) -> Point:
        """Run a round. `size` is that of the residual so far, and 0 for the final answer."""
        coupling = self._coupling
        needed = 0.1 * self._aim * coupling.small_size * (_MARGIN if coupling.has_bounds else 1)
        allowed = self._first_allowed if size is None else max(_AHEAD * size, needed)
        keeps = is_near or allowed == needed
        allowed /= min(coupling.amplification, _MOST_AMPLIFIED)
        response = self._ask(multipliers, allowed, None, keeps, is_final=size == 0)
        self._last = coupling.certify(multipliers, response)
        self._best = min(self._best or self._last, self._last, key=self._rank)
        return self._last

    def _ask(
        self,
        multipliers: Floats,
        allowed: float,
        move: Move | None,
        keeps: bool = False,
        is_final: bool = False,
    ) -> Response:
        if self.rounds >= self._most_rounds and not is_final:
            raise _Ended
        self.rounds, self._is_kept = self.rounds + 1, keeps
        optimality = self._last.optimality if self._last else np.inf
        return self._respond(Round(self.rounds, optimality, multipliers, allowed, keeps, move))

    def _advance(self, place: _Place) -> _Place:
        coupling, point = self._coupling, place.point
        model, current = Model(coupling, point, self._damping), point.multipliers.sum(axis=0)
        step = self._step(place, model)
        is_near = self._distance(point) <= _NEAR
        # A row without a forecast stops where its multiplier reaches 0.
        stops = coupling.bounds.no_forecast & (current * step < 0) & (abs(step) <= abs(current))
        ends = np.divide(-current, step, out=np.full(len(step), np.inf), where=stops)

        def moved(length: float) -> _Trial:
            taken = np.minimum(length, ends) * step
            multipliers = added(point.multipliers, taken)
            multipliers[:, ends <= length] = 0.0
            reached = self._evaluate(multipliers, place.size or np.finfo(float).tiny, is_near)
            there = self._place(reached, place.drift + taken)
            if reached.error == np.inf:
                return _Trial(length, -np.inf, there)
            return _Trial(length, float(there.residual @ (step * (ends >= length))), there)

        slope = float((place.residual + coupling.entering(point, step)) @ step)
        before, trial = _Trial(0.0, slope, place), moved(1.0)
        is_off = trial.slope < -_TURNED * slope or coupling.has_bounds
        if slope > 0 and is_off and self._distance(trial.place.point) > 1:
            trial, before = _searched(moved, before, trial)
        # A short step has met a bound, which the next model knows of. It is no reason to damp.
        self._damping = max(self._damping * _EASING, self._softness)
        self._was_full = trial.length == 1
        if max(before.place.point.error, trial.place.point.error) < np.inf:
            step *= np.minimum(trial.length, ends) - np.minimum(before.length, ends)
            fall = coupling.fall(before.place.point, trial.place.point)
            self._secants.newest_first.appendleft((step, fall))
        return trial.place

    def _step(self, place: _Place, model: Model) -> Floats:
        """Only the model foresees that series change sides, so it leads while its steps succeed."""
        no_forecast, current = (
            self._coupling.bounds.no_forecast,
            place.point.multipliers.sum(axis=0),
        )
        uses_secants = bool(self._secants.newest_first)
        if not (model.is_linear and uses_secants):
            step, held, has_changed = model.step(place.residual)
            step = np.where(no_forecast & ~held, -current, step)
            uses_secants &= not (has_changed and self._was_full)
        if uses_secants:
            faster = self._secants.solve(model.solve, model.rows, place.residual)
            faster *= place.point.held | ~no_forecast
            # The sign of its multiplier says which bound holds a row without a forecast.
            sides = np.sign(np.where(current == 0, place.residual, current)) * no_forecast
            step = step if (sides * (current + faster) < 0).any() else faster
        return step

    def _missed(self, point: Point) -> SeriesFault:
        if self._gap < point.miss < np.inf:
            rows, gap = self._coupling.missed(point)
            remedy = f"They were not shown to conflict. Name another key as {spell('shard_by')}."
            if self._is_proven:
                remedy = "They contradict those of the series beneath: loosen them by that much."
                remedy += rounding_advice(point.miss)
            elif self.rounds >= self._most_rounds:
                remedy = f"{remedy[:-1]}, or raise {spell('max_iterations')}."
            what = f"Bounds or fixed forecasts were missed by up to {gap:.6g}"
            return SeriesFault(what, remedy, rows, ConvergenceError)
        changes = [f"loosen {spell('tolerance')}", f"name another key as {spell('shard_by')}"]
        if self.rounds >= self._most_rounds:
            changes.insert(0, f"raise {spell('max_iterations')}")
        return SeriesFault(
            f"The shards reached an optimality of {point.optimality:.1e} after "
            f"{counted(self.rounds, 'round')}, short of the tolerance {self._tolerance:g},",
            f"{', or '.join(changes)}.".capitalize(),
            kind=ConvergenceError,
        )


def _searched(
    moved: Callable[[float], _Trial], start: _Trial, trial: _Trial
) -> tuple[_Trial, _Trial]:
    """Return a point near the minimum along a step, and the nearest other that was tried.

    The slope is linear between the places where series cross their bounds, and may fall steeply
    there. So two points on one side say more than one on either side.
    """
    near, far = [start], list[_Trial]()
    for _ in range(_TRIALS):
        if abs(trial.slope) <= _TURNED * start.slope:
            break
        (near if trial.slope > 0 else far).append(trial)
        short, long = near[-1].length, far[-1].length if far else _GROWTH**2 * trial.length
        guesses = [_root(*side[-2:]) for side in (far, near) if len(side) > 1]
        if guesses := [length for length in guesses if short < length < long]:
            length = min(guesses)
        elif not far:
            length = _GROWTH * short
        elif len(near) + len(far) == 2:
            length = max(_root(start, trial), 0.1)
        else:
            length = np.sqrt(max(short, long / _GROWTH**2) * long)
        trial = moved(length)
    else:
        trial = far[-1] if far and far[-1].slope > -np.inf else near[-1]
    others = [other for other in near + far if other is not trial]
    return trial, min(others, key=lambda other: abs(other.length - trial.length))


def _root(one: _Trial, other: _Trial) -> float:
    """Return the length at which the slope is 0, if it is linear, or else 0."""
    fall = one.slope - other.slope
    return (
        other.length + other.slope * (other.length - one.length) / fall
        if 0 < abs(fall) < np.inf
        else 0.0
    )
