"""A shard's part of a round: its exact answer to the coupling rows' pull, and how it would yield.

The coupling rows cannot tell apart the bottom series of one *class*, such as a department in a
store. So they pull by class, and the shard answers with sums by class.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from nnmint_dask._arrays import Flags, Floats, Integers
from nnmint_dask._jit import kernel
from nnmint_dask._options import SolverOptions
from nnmint_dask._solvers.bounds import Bounds
from nnmint_dask._solvers.bpv.compiled.horizons import ROUND_STEPS, round_target
from nnmint_dask._solvers.bpv.refine import bpv
from nnmint_dask._solvers.bpv.rounds import solve_round
from nnmint_dask._solvers.certificate import Candidate, Certificate
from nnmint_dask._solvers.extended import minus_product, two_sum
from nnmint_dask._solvers.problem import Problem, RightHandSide
from nnmint_dask._solvers.system import Goal, System

# What a shard sums by class. Over its bottom series: b in two floats, p − b, |b|, and the variance
# of the free ones. Over its aggregates: the shares of that variance that they resist and yield.
BOTTOM_SUMS = HIGH, LOW, OFFSET, MAGNITUDE, FREE_VARIANCE = range(5)
AGGREGATE_SUMS = RESISTED, YIELDED = range(2)


class Scale(NamedTuple):
    """What the whole problem's forecasts say of sizes, in the units that it is solved in."""

    exponent: int  # the user's units are 2 to this power times these
    small_size: float
    largest: float


@dataclass(frozen=True)
class ScaledSide(RightHandSide):
    """Some rows of a problem, whose sizes are judged as the whole problem's are."""

    scale: Scale = Scale(0, 1.0, 1.0)  # noqa: RUF009 (a tuple)

    @cached_property
    def small_size(self) -> float:
        return self.scale.small_size

    @cached_property
    def largest(self) -> float:
        return self.scale.largest


def scaled_side(system: System, base: Floats, bounds: Bounds, scale: Scale) -> ScaledSide:
    """The forecasts and bounds are in the units of `scale` already."""
    side = Problem(system, base[None], bounds[None]).right_hand_side(0, rescale=False)
    return ScaledSide(**vars(side) | {"exponent": scale.exponent}, scale=scale)


class Classes(NamedTuple):
    """The class of each of a shard's series. With periods, a class is in one period or piece."""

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


def respond(
    side: ScaledSide,
    classes: Classes,
    pull: Floats,
    allowed: float,
    last: Floats | None,
    options: SolverOptions,
) -> tuple[Response, Floats, Floats | None]:
    """Solve to an E of `allowed`, for a `pull` of two floats by class.

    Also returns b, and the multipliers to give the next round as `last`.
    """
    system, tolerance = side.system, options.effective_tolerance
    pulled = _pulled(side.base, system.variance, classes.of_bottom, pull)
    side = replace(side, pulled=pulled, share=allowed / (tolerance * side.small_size))
    first = None if side.limits else _first_round(side, allowed, last)
    certificate, _ = bpv(side, options, first)
    bottom, free = certificate.forecasts[system.n_aggregates :], _is_free(side, certificate)
    active = system.variance[system.n_aggregates :] * free
    offsets = certificate.offsets[len(certificate.offsets) - len(bottom) :]
    sums = sums_by_class(classes.of_bottom, classes.n_bottom_classes, bottom, offsets, active)
    energy = certificate.energy if certificate.error < np.inf else np.inf
    resistance = _resistance(side, certificate, classes, active)
    response = Response(sums, resistance, energy, certificate.distance, certificate.miss)
    return response, bottom, None if first is None else first.multipliers[0]


def _first_round(side: RightHandSide, allowed: float, last: Floats | None) -> Candidate:
    """Going on from some multipliers is the same as starting from the forecasts that they imply."""
    system, start, first = side.system, side.start, side.system.n_aggregates
    free = np.ones(len(start) - first, bool)
    if last is not None:
        moved = system.structure.spread_down(last)
        moved *= -system.variance[first:]
        start = start + np.append(system.variance[:first] * last, moved)
        free = start[first:] > 0 if side.nonnegative else free
    target = round_target(system.variance, start, first, allowed)
    candidate = solve_round(system, start, Goal(target, ROUND_STEPS, side.nonnegative), free)
    if last is None:
        return candidate
    return candidate._replace(multipliers=candidate.multipliers + last)


def _is_free(side: RightHandSide, certificate: Certificate) -> Flags:
    if side.limits:
        return certificate.unclipped[side.system.n_aggregates :] == 0
    return (certificate.unclipped >= 0) | (not side.nonnegative)


def _resistance(
    side: RightHandSide, certificate: Certificate, classes: Classes, active: Floats
) -> Floats:
    """Return how each class of aggregates, alone, would split a pull on all series alike."""
    system, first = side.system, side.system.n_aggregates
    beneath, own = system.structure.sum_up(active), system.variance[:first]
    if side.limits:
        own = own * (certificate.unclipped[:first] == 0)
    share = np.divide(beneath, beneath + own, out=np.zeros(first), where=beneath > 0)
    of, count = classes.of_aggregates, classes.n_aggregate_classes
    if side.present is not None:
        of = of[side.present[: len(of)]]
    return np.column_stack([np.bincount(of, share * v, count) for v in (beneath, own)])


@kernel
def _pulled(base: Floats, variance: Floats, of: Integers, pull: Floats) -> tuple[Floats, Floats]:
    high, low, first = base.copy(), np.zeros(len(base)), len(base) - len(of)
    own, own_low, variance = high[first:], low[first:], variance[first:]
    for i in range(len(of)):
        own[i], own_low[i] = minus_product(own[i], 0.0, variance[i], pull[of[i], 0], pull[of[i], 1])
    return high, low


@kernel
def sums_by_class(
    of: Integers, count: int, bottom: Floats, offsets: Floats, active: Floats
) -> Floats:
    """Return classes × BOTTOM_SUMS."""
    sums = np.zeros((count, 5))
    for i in range(len(of)):
        k = of[i]
        sums[k, HIGH], lost = two_sum(sums[k, HIGH], bottom[i])
        sums[k, LOW] += lost
        sums[k, OFFSET] += offsets[i]
        sums[k, MAGNITUDE] += abs(bottom[i])
        sums[k, FREE_VARIANCE] += active[i]
    return sums


@kernel
def add_bottom_sums(totals: Floats, places: Integers, sums: Floats) -> None:
    """Add one shard's to those of all, and lose no digit of b."""
    for k in range(len(places)):
        row = totals[places[k]]
        row[HIGH], lost = two_sum(row[HIGH], sums[k, HIGH])
        row[LOW] += lost
        for column in range(LOW, len(row)):
            row[column] += sums[k, column]
