"""A shard's part of a round: its exact answer to the coupling rows' pull, and how it would yield.

The coupling rows cannot tell apart the bottom series of one *class*, such as a department in a
store. So they pull by class, and the shard answers with sums by class.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from nnmint_dask._arrays import Flags, Floats, Integers
from nnmint_dask._errors import ConvergenceError, SeriesFault
from nnmint_dask._jit import kernel
from nnmint_dask._options import SolverOptions
from nnmint_dask._solvers.bounds import Bounds
from nnmint_dask._solvers.bpv.descent import Softening
from nnmint_dask._solvers.bpv.refine import bpv
from nnmint_dask._solvers.bpv.rounds import first_round
from nnmint_dask._solvers.certificate import Certificate
from nnmint_dask._solvers.coupled.barrier import Barrier, Move, Reach
from nnmint_dask._solvers.extended import minus_product, two_sum
from nnmint_dask._solvers.problem import Problem, RightHandSide
from nnmint_dask._solvers.system import ROUND_STEPS, Goal, System
from nnmint_dask._solvers.zeros import DUST
from nnmint_dask._weights.covariance import Covariance

# What a shard sums by class. Over its bottom series: b in two floats, p − b, |b|, the variance of
# the free ones, and for those below and above their bounds the variance and then x − p.
BOTTOM_SUMS = range(9)
HIGH, LOW, OFFSET, MAGNITUDE, FREE_VARIANCE, BELOW, ABOVE = 0, 1, 2, 3, 4, 5, 7
# Over its aggregates: how much of the free variance beneath them they resist, and let yield.
AGGREGATE_SUMS = RESISTED, YIELDED = range(2)

_TRACE = 1e-30  # of its variance, which a held series keeps so that those above it still resist


class Scale(NamedTuple):
    """What the whole problem's forecasts say of sizes, in the units that it is solved in."""

    exponent: int  # the user's units are 2 to this power times these
    largest: float
    small_size: float = 1.0
    cost: float = np.inf  # Σ 1 / D_i: twice the objective, if every series moves by 1


@dataclass(frozen=True)
class ScaledSide(RightHandSide):
    """Some rows of a problem, whose sizes are judged as the whole problem's are."""

    scale: Scale = Scale(0, 1.0)  # noqa: RUF009 (a tuple)

    @cached_property
    def small_size(self) -> float:
        return self.scale.small_size

    @cached_property
    def largest(self) -> float:
        return self.scale.largest

    def size_sums(self, own: Flags | slice) -> Floats:
        """Return what these series add to the sums from which `with_sizes` completes the scale."""
        sizes, deviation = np.abs(self.reachable[own]), self.deviation[own]
        counts = sizes > DUST * min(self.largest, self.ordinary)
        inverses = deviation[counts] / sizes[counts]
        return np.array([len(inverses), inverses.sum(), (1 / deviation**2).sum()])

    def with_sizes(self, sums: Floats) -> "ScaledSide":
        count, inverse, cost = sums
        scale = self.scale._replace(small_size=count / inverse if count else 1.0, cost=cost)
        return replace(self, scale=scale)


def scaled_side(system: System, base: Floats, bounds: Bounds, scale: Scale) -> ScaledSide:
    """The forecasts and bounds are in the units of `scale` already."""
    side = Problem(system, base[None], bounds[None]).right_hand_side(0, rescale=False)
    return ScaledSide(**vars(replace(side, exponent=scale.exponent)), scale=scale)


class Classes(NamedTuple):
    """The class of each of a shard's series. With periods, a class is in one period or interval."""

    of_aggregates: Integers
    of_bottom: Integers
    n_aggregate_classes: int
    n_bottom_classes: int


class Response(NamedTuple):
    """What one shard, or all of them together, answer to a pull."""

    bottom_sums: Floats  # classes × BOTTOM_SUMS
    aggregate_sums: Floats  # classes × AGGREGATE_SUMS
    energy: float  # the certificate's E, for the rows within shards
    distance: float
    miss: float
    reach: Reach = Reach()


def respond(
    side: ScaledSide,
    classes: Classes,
    pull: Floats,
    allowed: float,
    last: Floats | None,
    options: SolverOptions,
) -> tuple[Response, Floats, Floats | None]:
    """Solve to an E of `allowed`. `pull` has Cᵀu in two floats, and 1 where a sum may have to be 0.

    Also returns b, and the multipliers to give the next round as `last`.
    """
    side, start = _under_pull(side, classes, pull, allowed, options), side.system.n_aggregates
    goal = Goal(allowed, ROUND_STEPS, side.nonnegative)
    first = None if side.bounds else first_round(side, Softening.none(side.system), goal, last)
    try:
        certificate, _ = bpv(side, options, first)
    except SeriesFault as fault:
        if fault.kind is not ConvergenceError or not pull[:, 0].any():
            assert side.present is not None
            fault.series = np.flatnonzero(side.present)[np.asarray(fault.series, int)]
            raise
        return _no_answer(classes), side.base[start:], None  # a shorter step may do
    if pull[:, 2].any():
        certificate = _without_dust(side, certificate, pull[classes.of_bottom, 2] > 0)
    multipliers = None if first is None else first.multipliers[0]
    return _response(side, classes, certificate), certificate.forecasts[start:], multipliers


def respond_inside(
    side: ScaledSide,
    classes: Classes,
    pull: Floats,
    allowed: float,
    last: Floats | None,
    options: SolverOptions,
    move: Move,
) -> tuple[Response, None, Floats]:
    """The same in an interior-point step, which has no b, and whose `last` is a barrier's state."""
    barrier = Barrier(side, len(side.base), last, move)
    variance, base = barrier.problem()
    system = side.system.with_covariance(Covariance(variance))
    side = replace(side, system=system, bounds=None, nonnegative=False, pulled=base)
    certificate, _ = bpv(_under_pull(side, classes, pull, allowed, options), options)
    state, reach = barrier.step_to(certificate.forecasts, certificate.offsets)
    return _response(side, classes, certificate)._replace(reach=reach), None, state


def _under_pull(
    side: ScaledSide, classes: Classes, pull: Floats, allowed: float, options: SolverOptions
) -> ScaledSide:
    base = side.pulled or (side.base, np.zeros(len(side.base)))
    pulled = _pulled(*base, side.system.variance, classes.of_bottom, pull)
    share = allowed / (options.effective_tolerance * side.small_size)
    return replace(side, pulled=pulled, share=share)


def _response(side: ScaledSide, classes: Classes, certificate: Certificate) -> Response:
    count, start = classes.n_bottom_classes, side.system.n_aggregates
    bottom, variance = certificate.forecasts[start:], side.system.variance[start:]
    offsets, excess = certificate.offsets[start:], certificate.excess[start:]
    if side.bounds:
        variance = variance * (side.bounds.lower[start:] < side.bounds.upper[start:])
    sums, active = sums_by_class(classes.of_bottom, count, bottom, offsets, excess, variance)
    energy = certificate.energy if certificate.error < np.inf else np.inf
    resistance = _resistance(side, certificate, classes, active)
    return Response(sums, resistance, energy, certificate.distance, certificate.miss)


def _no_answer(classes: Classes) -> Response:
    bottom = np.zeros((classes.n_bottom_classes, len(BOTTOM_SUMS)))
    aggregates = np.zeros((classes.n_aggregate_classes, len(AGGREGATE_SUMS)))
    return Response(bottom, aggregates, np.inf, np.inf, np.inf)


def _without_dust(
    side: RightHandSide, certificate: Certificate, is_near_zero: Flags
) -> Certificate:
    """Rounds only shrink what should be 0, and a sum of such dust would never meet its bound."""
    first, (lower, upper, _) = side.system.n_aggregates, side.all_bounds
    forecasts, offsets = certificate.forecasts.copy(), certificate.offsets.copy()
    bottom, structure = forecasts[first:], side.system.structure
    is_dust = is_near_zero & (np.abs(bottom) < DUST * side.sizes[first:])
    dust = np.where(is_dust & (lower[first:] <= 0) & (upper[first:] >= 0), bottom, 0.0)
    bottom -= dust
    offsets[first:] += dust
    moved = np.abs(np.append(structure.sum_up(dust), dust))
    magnitudes = structure.sum_up(abs(bottom))
    # A bounded sum may now be off by that much, unless it is 0 and may be.
    may_be_zero = (magnitudes == 0) & (lower[:first] <= 0) & (upper[:first] >= 0)
    at_risk = side.all_bounds.bounded & ~may_be_zero & (moved[:first] > 0)
    misses = moved[:first][at_risk] / np.maximum(magnitudes, moved[:first])[at_risk]
    return certificate._replace(
        forecasts=forecasts,
        offsets=offsets,
        distance=certificate.distance + float((moved / side.sizes).max()),
        miss=certificate.miss + float(misses.max(initial=0.0)),
    )


def _resistance(
    side: RightHandSide, certificate: Certificate, classes: Classes, active: Floats
) -> Floats:
    """Return how each class of aggregates, alone, would split a pull on all series alike."""
    system, first = side.system, side.system.n_aggregates
    beneath = system.structure.sum_up(active)
    own = system.variance[:first] * (certificate.excess[:first] == 0)
    share = np.divide(beneath, beneath + own, out=np.zeros(first), where=beneath > 0)
    of, count = classes.of_aggregates, classes.n_aggregate_classes
    if side.present is not None:
        of = of[side.present[: len(of)]]
    return np.column_stack([np.bincount(of, share * v, count) for v in (beneath, own)])


@kernel
def _pulled(
    base: Floats, base_low: Floats, variance: Floats, of: Integers, pull: Floats
) -> tuple[Floats, Floats]:
    high, low, first = base.copy(), base_low.copy(), len(base) - len(of)
    own, own_low, variance = high[first:], low[first:], variance[first:]
    for i in range(len(of)):
        by, by_low = pull[of[i], 0], pull[of[i], 1]
        own[i], own_low[i] = minus_product(own[i], own_low[i], variance[i], by, by_low)
    return high, low


@kernel
def sums_by_class(
    of: Integers, count: int, bottom: Floats, offsets: Floats, excess: Floats, variance: Floats
) -> tuple[Floats, Floats]:
    """Return classes × BOTTOM_SUMS, and the variance with which each series yields."""
    sums, active = np.zeros((count, ABOVE + 2)), np.empty(len(of))
    for i in range(len(of)):
        k, is_free = np.uint32(of[i]), excess[i] == 0.0
        sums[k, HIGH], lost = two_sum(sums[k, HIGH], bottom[i])
        sums[k, LOW] += lost
        sums[k, OFFSET] += offsets[i]
        sums[k, MAGNITUDE] += abs(bottom[i])
        active[i] = variance[i] * (is_free + _TRACE)
        sums[k, FREE_VARIANCE] += active[i]
        side = BELOW + (ABOVE - BELOW) * (excess[i] > 0.0)
        sums[k, side] += variance[i] * (not is_free)
        sums[k, side + 1] += excess[i] * (variance[i] > 0.0)
    return sums, active


def plain_sums(of: Integers, count: int, values: Floats) -> Floats:
    """Return classes × BOTTOM_SUMS, of which only HIGH, LOW and MAGNITUDE are set."""
    zeros = np.zeros(len(values))
    return sums_by_class(of, count, values, zeros, zeros, zeros)[0]


@kernel
def add_bottom_sums(totals: Floats, places: Integers, sums: Floats) -> None:
    """Add one shard's to those of all, and lose no digit of b."""
    for k in range(len(places)):
        row = totals[places[k]]
        row[HIGH], lost = two_sum(row[HIGH], sums[k, HIGH])
        row[LOW] += lost
        for column in range(LOW, len(row)):
            row[column] += sums[k, column]
