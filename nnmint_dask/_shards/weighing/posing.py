"""Finds one value column's W, and its bounds as they are solved. Shards and client run this."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from nnmint_dask._arrays import Floats
from nnmint_dask._axes import Axes
from nnmint_dask._calendar.periods import Labels, Period
from nnmint_dask._shards import scratch
from nnmint_dask._shards.stored import Shard, value_arrays
from nnmint_dask._shards.weighing.conversation import Turn
from nnmint_dask._shards.weighing.parties import Party, ShardParty
from nnmint_dask._shards.weighing.residuals import history_over
from nnmint_dask._shards.weighing.scopes import SharedScope
from nnmint_dask._solvers.bounds import Bounds
from nnmint_dask._solvers.coupled.coupling import ClassTotals
from nnmint_dask._solvers.coupled.shard import Scale
from nnmint_dask._solvers.limits import Limits
from nnmint_dask._solvers.negligible import DUST, cleared_below, negligible_beside
from nnmint_dask._solvers.problem import exponent_for, reachable
from nnmint_dask._solvers.zeros import with_zeros_fixed
from nnmint_dask._tables.period_residuals import residuals_like
from nnmint_dask._weights.forecast import ORDINARY
from nnmint_dask._weights.variance import Residuals


class PastPeriods(NamedTuple):
    """What a problem with periods needs to sum its residuals by kind."""

    likes: list[Period]  # one of each kind that it forecasts
    periods: Labels  # of all its residuals
    axes: Axes  # of their table


class Posed(NamedTuple):
    """The last two are the whole problem's for the client, and mean nothing to a shard."""

    base: Floats
    bounds: Bounds
    variance: Floats
    counts: Floats  # kinds of period × (floored, imputed)
    totals: ClassTotals
    scale: Scale


def sum_by_kind(party: Party, model: int, past: PastPeriods, own: Labels) -> None:
    """Store the residuals' counts and sums of squares, so that `pose` reads no history."""
    shard, arrays = party.shard, dict[str, np.ndarray | None]()
    values = scratch.load(shard.residuals)[f"history-{model}"]
    history = history_over(past.periods, own, values, shard.options, past.axes)
    kinds = party.series.union(party.weighed_kinds(party.given(model)[0]).tolist())
    for kind in kinds:
        residuals = residuals_like(past.likes[kind], history, party.has_rows(kind), party.series)
        arrays |= {f"counts-{kind}": residuals.count, f"squares-{kind}": residuals.sum_of_squares}
    scratch.save(shard.path(f"kinds-{model}"), {"kinds": np.array(kinds, np.int64), **arrays})


def sum_shard_by_kind(shard: Shard, turn: Turn, model: int, past: PastPeriods, own: Labels) -> None:
    sum_by_kind(ShardParty(shard, turn), model, past, own)


def pose(party: Party, model: int, keeps_zeros: bool, given: tuple[Floats, Bounds]) -> Posed:
    """With `keeps_zeros`, forecasts of 0 are fixed where their bounds allow."""
    scope, (base, bounds), first = party.rows, given, party.rows.n_aggregates
    variance, counts = _variances(party, model, base)
    if keeps_zeros:
        base, bounds = with_zeros_fixed(scope, base, bounds, bounds.nonnegative) or given
    sizes = np.abs(base)
    sizes[:first][np.isnan(sizes[:first])] = 0.0
    largest = extreme = scope.largest(sizes)
    is_plain = bounds.fixed is bounds.lower is bounds.upper is None
    if not is_plain:
        base, bounds = _without_negligible(scope, base, bounds, negligible_beside(largest))
        bounds = _pinned(scope, base, bounds) if bounds.nonnegative else bounds
        lower, upper = _limits(base, bounds)
        extreme = max(largest, scope.largest(np.maximum(lower, -upper).clip(0.0)))
        limits = Limits(lower, upper, np.isnan(base[:first]))
        largest = scope.largest(sizes := np.abs(reachable(np.nan_to_num(base), limits)))
    counts_for_size = sizes > DUST * min(largest, ORDINARY)
    if exponent := exponent_for(extreme):
        with np.errstate(over="ignore"):  # such a bound is too far away to bind
            bounds = bounds.map(lambda v: v if v.dtype == bool else np.ldexp(v, -exponent))
        base, sizes = np.ldexp(base, -exponent), np.ldexp(sizes, -exponent)
        largest = math.ldexp(largest, -exponent)

    inverses = np.sqrt(variance[counts_for_size]) / sizes[counts_for_size]
    inverses[: np.count_nonzero(counts_for_size[:first])].sort()  # coupling rows have no order
    own = len(inverses), inverses.sum(), (1 / variance).sum()
    count, inverse, cost = scope.client_total(np.array(own))
    scale = Scale(exponent, count / inverse if count else 1.0, largest or 1.0, cost)
    movable = variance[first:] if bounds.fixed is None else variance[first:] * ~bounds.fixed[first:]
    totals = ClassTotals(scope.class_sums(base[first:]), scope.class_sums(movable), None, None)
    if bounds.nonnegative and not is_plain:
        lower, upper = (scope.class_sums(v[first:]) for v in _limits(base, bounds))
        totals = totals._replace(lower=lower, upper=upper)
    return Posed(base, bounds, variance, counts, totals, scale)


def pose_shard(shard: Shard, turn: Turn, model: int, keeps_zeros: bool) -> Floats:
    """Store the variances, with the forecasts and bounds if they changed. Returns the counts."""
    party = ShardParty(shard, turn)
    given = party.given(model)
    posed = pose(party, model, keeps_zeros, given)
    is_same = posed.base is given[0] and posed.bounds is given[1]
    changed = {} if is_same else value_arrays(posed.base, posed.bounds)
    path = shard.path(posed_name(model, keeps_zeros))
    scratch.save(path, {"variance": posed.variance, **changed})
    return posed.counts


def posed_name(model: int, keeps_zeros: bool) -> str:
    return f"posed-{model}{'-zeros' * keeps_zeros}"


def _variances(party: Party, model: int, base: Floats) -> tuple[Floats, Floats]:
    shard, weighting = party.shard, party.shard.options.weighting
    if weighting.of_forecasts:
        return weighting.of_forecasts(party.rows, base).variance, np.zeros((1, 2))
    if not shard.options.needs_residuals:
        return weighting.covariance(party.rows, None).variance, np.zeros((1, 2))
    if not shard.options.period:
        stored = scratch.load(shard.residuals)
        own = Residuals(stored["counts"][model], stored["squares"][model])
        estimate = weighting.covariance(party.series, own)
        return estimate.variance, np.array([[estimate.floored, estimate.imputed]], float)
    stored, by_kind, counts = scratch.load(shard.path(f"kinds-{model}")), {}, []
    for kind in stored["kinds"].tolist():
        own = Residuals(stored[f"counts-{kind}"], stored[f"squares-{kind}"])
        by_kind[kind] = estimate = weighting.covariance(party.series, own)
        counts.append((estimate.floored, estimate.imputed - (~party.has_rows(kind)).sum()))
    return party.over_time(by_kind), np.array(counts, float)


def _limits(base: Floats, bounds: Bounds) -> tuple[Floats, Floats]:
    """Return the bounds with their defaults filled in."""
    lower, upper = (
        np.full(len(base), default) if given is None else np.where(np.isnan(given), default, given)
        for given, default in ((bounds.lower, 0.0), (bounds.upper, np.inf))
    )
    if bounds.fixed is not None:
        lower[bounds.fixed] = upper[bounds.fixed] = base[bounds.fixed]
    return lower, upper


def _without_negligible(
    scope: SharedScope, base: Floats, bounds: Bounds, threshold: float
) -> tuple[Floats, Bounds]:
    sums = np.abs([values[: scope.n_aggregates] for values in _limits(base, bounds)])
    if not scope.total((sums > 0) & (sums < threshold)):
        return base, bounds
    return cleared_below(threshold, base, bounds)


def _pinned(scope: SharedScope, base: Floats, bounds: Bounds) -> Bounds:
    """Hold at 0 what lies beneath a sum that must be 0, since multipliers would leave dust."""
    first, (lower, upper) = scope.n_aggregates, _limits(base, bounds)
    is_empty = (scope.sum_up(np.abs(lower[first:])) == 0) & (upper[:first] == 0)
    pinned = first + np.flatnonzero(scope.spread_down(1.0 * is_empty))
    if not len(pinned := pinned[upper[pinned] > 0]):
        return bounds
    upper = np.full(len(base), np.nan) if bounds.upper is None else bounds.upper.copy()
    upper[pinned] = 0.0
    return replace(bounds, upper=upper)
