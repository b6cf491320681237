"""Aggregates with bounds, as constraints on the same objective. A fixed one has two equal bounds.

Bottom series are simply clipped to theirs. The aggregates' may be redundant or contradictory, so
they are met by the method of multipliers: each round of refinement gives those aggregates a small
variance beyond their bounds, and removes most of what the last round missed.
"""

from dataclasses import replace

import numpy as np

from nnmint_dask._arrays import Flags, Floats
from nnmint_dask._errors import ConvergenceError, SeriesFault
from nnmint_dask._hierarchy.graph import spread_down, sum_up
from nnmint_dask._solvers.bounds import FIXED_REMEDY
from nnmint_dask._solvers.bpv.conflicts import MET, ROUNDING, Conflict, Conflicts, rounding_advice
from nnmint_dask._solvers.bpv.descent import Softening
from nnmint_dask._solvers.bpv.precise import is_small
from nnmint_dask._solvers.bpv.rounds import share_of_allowance
from nnmint_dask._solvers.certificate import Certificate
from nnmint_dask._solvers.problem import RightHandSide
from nnmint_dask._solvers.system import System
from nnmint_dask._solvers.zeros import DUST

# Relative variances; the next is tried when progress slows. Only a tree's sweeps bear the last.
_SOFTNESS = (1e-7, 1e-7, 1e-10, 1e-13)
_TREE_SOFTNESS = (*_SOFTNESS, 1e-18, 1e-24, 1e-30, 1e-36)
_FOREST_SOFTNESS = 1e-10  # at most, in a large tree or forest, where it saves a round
_AIM = 1e-9  # a looser tolerance is there to accept a gap, and no reason for a worse answer
_SMALLEST = 1e-12  # the smallest series that a miss is compared with, relative to the largest
_MARGIN = 1e-4  # bounds are met well inside the aim, so that the published sums add up
_MISTAKE = 1e-2  # a relative gap that is refused at once, since no tolerance will be suggested
_VISIBLE = 0.5  # in the user's units; such a gap takes a loosened tolerance, however large the sum
_UNPROVEN = 100.0  # how far a miss may exceed what a proof shows to be unavoidable
_BOUNDS_REMEDY = "Loosen these bounds by that much in all. A null lower bound is 0."


class BoundedAggregates:
    """Says which variances a round uses, and when the bounds are met or cannot be."""

    def __init__(self, problem: RightHandSide, tolerance: float) -> None:
        system, base, n_aggregates = problem.system, problem.base, problem.system.n_aggregates
        self._problem, self._tolerance, self.aim = problem, tolerance, min(tolerance, _AIM)
        is_fixed, bounds = system.variance == 0, problem.all_bounds
        self._is_fixed, self._is_pinned = np.split(is_fixed, [n_aggregates])
        self._is_bounded, own = bounds.bounded, base[:n_aggregates]
        lower, upper = bounds.lower[:n_aggregates], bounds.upper[:n_aggregates]
        nearest = np.where(own - lower < upper - own, lower, upper)
        self._sizes = np.where(self._is_bounded, np.abs(nearest), 0.0)
        self._conflicts, self._worst = Conflicts(problem), Conflict()
        if not problem.is_only_fixed and self._is_refused(
            alone := self._conflicts.of_one_aggregate()
        ):
            self._worst = alone
            raise self._contradiction(alone.miss)
        self._stage, self._natural = 0, system.shared("natural", self._natural_variances)
        is_diagonal, is_tree = system.covariance.factor is None, system.structure.is_tree
        self._softness = np.array(_TREE_SOFTNESS if is_diagonal and is_tree else _SOFTNESS)
        if is_diagonal and not (is_small(problem) or system.grid) and (is_tree or system.forest):
            self._softness = self._softness.clip(max=_FOREST_SOFTNESS)
        self.softening = self._soften()

    def _is_refused(self, conflict: Conflict) -> bool:
        is_visible = conflict.miss > MET and self._problem.in_user_units(conflict.gap) >= _VISIBLE
        return conflict.miss > self._tolerance or (is_visible and self._tolerance <= _AIM)

    def _natural_variances(self) -> Floats:
        system, n_aggregates = self._problem.system, len(self._sizes)
        marginal = np.square(self._problem.deviation)
        movable = sum_up(system.graph, marginal[n_aggregates:] * ~self._is_pinned)
        return np.minimum(marginal[:n_aggregates], np.where(movable > 0, movable, np.inf))

    def _soften(self) -> Softening:
        system, sizes, share = self._problem.system, self._sizes, float(self._softness[self._stage])
        soft = share * self._natural
        if self._stage and sizes.any():
            least = min(_SOFTNESS[-1], share) * self._natural
            # Values that disagree share their gap in proportion to these, and so to their sizes.
            soft = np.maximum(sizes * (soft[sizes > 0] / sizes[sizes > 0]).min(), least)

        def build() -> System:
            variance = system.variance.copy()
            variance[: len(soft)] += soft * self._is_fixed
            return system.with_covariance(replace(system.covariance, variance=variance))

        softened = system
        if self._is_fixed.any():
            softened = build() if self._stage else system.shared("softened", build)
        return Softening(softened, soft * self._is_bounded, self._natural, share)

    def harden(self) -> bool:
        """Go on to smaller variances, if there are any."""
        if self._stage + 1 == len(self._softness):
            return False
        self._stage += 1
        self.softening = self._soften()
        return True

    def set_exact_values(self, bottom: Floats) -> None:
        """Set the series that are fixed, or beneath an aggregate that is held at 0."""
        problem, exact, first = self._problem, self._conflicts.without_room, len(self._sizes)
        if not problem.nonnegative:
            # Rounds only shrink what should be 0, and a sum of such dust would never meet a bound.
            graph, (lower, upper, _) = problem.system.graph, problem.all_bounds
            live = sum_up(graph, np.where(np.abs(bottom) < DUST * problem.sizes[first:], 0.0, 1.0))
            is_dust = (live == 0) & ((lower[:first] == 0) | (upper[:first] == 0))
            zeros = np.flatnonzero(spread_down(graph, 1.0 * is_dust))
            bottom[zeros] = np.clip(0.0, lower[first + zeros], upper[first + zeros])
        bottom[exact] = problem.all_bounds.lower[first + exact]

    def _held(self, certificate: Certificate) -> Flags:
        is_beyond = certificate.excess[: len(self._sizes)] != 0
        return self._is_fixed | self._problem.all_bounds.no_forecast | is_beyond

    def distance(self, certificate: Certificate) -> float:
        """Return the worst miss or error, over what would be too small to matter to any series."""
        problem, n_aggregates = self._problem, len(self._sizes)
        smallest = _SMALLEST * min(problem.largest, problem.ordinary)
        if problem.pulled:  # its misses are errors in the coupling rows, which may be far surer
            smallest = min(smallest, problem.share * problem.small_size * problem.deviation.min())
        if not is_small(problem):  # where a round costs time, none is spent on forecasts of zero
            smallest = max(problem.small_size * problem.deviation[n_aggregates:].min(), smallest)
        misses = np.abs(certificate.aggregate_residual[self._held(certificate)])
        worst = float(misses.max(initial=0.0)) / smallest
        share = 1.0 if problem.pulled else share_of_allowance(len(problem.base))
        return max(worst, certificate.miss / _MARGIN, certificate.error / share) / self.aim

    def is_conflict(self, direction: Floats) -> bool:
        return self._proved_by(direction).miss > 0

    def _proved_by(self, direction: Floats) -> Conflict:
        """Raises if the conflict is too large for any tolerance to be suggested."""
        conflict = self._conflicts.along(direction)
        self._worst = max(self._worst, conflict, key=lambda conflict: conflict.miss)
        if conflict.miss > max(self._tolerance, _MISTAKE):
            raise self._contradiction(conflict.miss)
        return conflict

    def is_settled(self, certificate: Certificate, direction: Floats) -> bool:
        """Whether the bounds provably disagree, and are met about as nearly as they can be.

        Raises if they disagree by more than the tolerance.
        """
        conflict = self._proved_by(direction)
        if not (conflict.miss > 0 and certificate.miss <= 4 * max(conflict.miss, ROUNDING)):
            return False
        if self._is_refused(conflict):
            if self._stage:
                raise self._contradiction(certificate.miss)
            return False
        return certificate.optimality <= self._tolerance and certificate.error <= self.aim

    def require_met(self, certificate: Certificate, direction: Floats) -> None:
        """Raise if the best answer misses a bound by more than is accepted.

        A loosened tolerance accepts only a proven gap: any other miss may be a small series' all.
        """
        if not MET < certificate.miss < np.inf:
            return
        if not self._is_refused(self._worst):
            smallest = self._conflicts.smallest(direction)
            self._worst = max(self._worst, smallest, key=lambda conflict: conflict.miss)
        if self._is_refused(self._worst):
            raise self._contradiction(certificate.miss)
        if certificate.miss <= min(max(_AIM, _UNPROVEN * self._worst.miss), self._tolerance):
            return
        advice = rounding_advice(certificate.miss) if self._worst.miss > MET else ""
        misses = np.abs(certificate.aggregate_residual * self._held(certificate))
        relative = misses / np.where(self._sizes == 0, np.inf, self._sizes)
        what = "Fixed forecasts" if self._problem.is_only_fixed else "Bounds"
        raise SeriesFault(
            f"{what} were missed by up to {self._problem.in_user_units(misses.max()):.3g}",
            f"They may contradict each other slightly. {self._remedy}{advice}",
            np.flatnonzero(relative > 0.1 * relative.max()),
            ConvergenceError,
        )

    @property
    def _remedy(self) -> str:
        return FIXED_REMEDY if self._problem.is_only_fixed else _BOUNDS_REMEDY

    def _contradiction(self, miss: float) -> SeriesFault:
        problem, conflict = self._problem, self._worst
        what = "Fixed forecasts contradict each other, or would force a negative forecast,"
        if not problem.is_only_fixed:
            what = "Bounds contradict each other"
            smaller = self._conflicts.smallest(conflict.direction)
            conflict = smaller if self._is_refused(smaller) else conflict
        series, at_upper = self._conflicts.involved(conflict)
        gap = problem.in_user_units(conflict.gap)
        what += f" by {gap:.{3 if problem.is_only_fixed else 6}g}"
        fault = SeriesFault(what, self._remedy + rounding_advice(miss), series)
        if not problem.is_only_fixed:
            fault.notes = list(map(self._describe, series[: fault.NAMED], at_upper))
        return fault

    def _describe(self, series: int, at_upper: bool) -> str:
        lower, upper = (
            self._problem.in_user_units(v[series]) for v in self._problem.all_bounds[:2]
        )
        if lower == upper:
            return f"exactly {lower:.15g}"
        return f"at most {upper:.15g}" if at_upper else f"at least {lower:.15g}"
