"""The certificate's kernels: the residuals that multipliers leave, in the symbols used there."""

from typing import NamedTuple

import numpy as np

from nnmint_dask._arrays import Floats
from nnmint_dask._hierarchy.graph import SumGraph, sum_up
from nnmint_dask._jit import kernel
from nnmint_dask._solvers.extended import column_sums, minus_product, plus, shortened, two_sum
from nnmint_dask._solvers.limits import Limits

ROUNDING = 1e-30  # a residual this small beside its terms is the certificate's own


class ProblemArrays(NamedTuple):
    """A problem as the kernels take it."""

    graph: SumGraph
    variance: Floats
    deviation: Floats
    base: Floats
    small_size: float
    nonnegative: bool
    # ŷ − Uz as two floats. Where W is diagonal, the first is ŷ and the second is empty.
    shifted: Floats
    shifted_low: Floats
    limits: Limits  # empty if there are none


class Measurements(NamedTuple):
    energy: float  # E without r_z; inf for an answer that is negative or no number
    least_size: float  # the smallest of any series, in its deviations
    distance: float  # the worst of Sb from Sp, relative to the series' size
    miss: float
    unclipped: Floats  # x; with limits, x − p
    aggregate_residual: Floats  # r_a
    offsets: Floats  # p − b
    # With limits, the same two for the aggregates, in columns.
    aggregate_places: Floats


@kernel
def add_up(graph: SumGraph, series: Floats) -> None:
    """Set the aggregates in `series` to the compensated sums of its bottom series."""
    bottom = series[graph.n_aggregates :]
    sums = _sums(graph, bottom, bottom)
    for a in range(len(sums)):
        series[a] = sums[a, 0] + sums[a, 1]


@kernel
def _sums(graph: SumGraph, bottom: Floats, other: Floats) -> Floats:
    """Return a row for each aggregate: C `bottom` as two floats, then C `other` as one."""
    start, into, part = graph.start[graph.n_aggregates :], graph.into, graph.part
    sums = np.zeros((graph.n_aggregates, 3))
    for i in range(len(bottom)):
        value, more = bottom[i], other[i]
        for e in range(start[i], start[i + 1]):
            whole = into[e]
            sums[whole, 0], lost = two_sum(sums[whole, 0], value)
            sums[whole, 1] += lost
            sums[whole, 2] += more
    for e in range(len(part)):
        whole, own = into[e], part[e]
        sums[whole, 0], lost = two_sum(sums[whole, 0], sums[own, 0])
        sums[whole, 1] += lost + sums[own, 1]
        sums[whole, 2] += sums[own, 2]
    return sums


@kernel
def spread(graph: SumGraph, multipliers: Floats) -> tuple[Floats, Floats]:
    """Return Cᵀu as two floats. It is summed in three, since multipliers may be vast and cancel."""
    n_aggregates, start, into = graph.n_aggregates, graph.start, graph.into
    above = np.empty((n_aggregates, 3))
    for a in range(n_aggregates - 1, -1, -1):
        total = (multipliers[0, a], 0.0, 0.0)
        for k in range(1, len(multipliers)):
            total = plus(total, (multipliers[k, a], 0.0, 0.0))
        for e in range(start[a], start[a + 1]):
            total = plus(total, (above[into[e], 0], above[into[e], 1], above[into[e], 2]))
        above[a, 0], above[a, 1], above[a, 2] = total
    start = start[n_aggregates:]
    high, low = np.empty(len(start) - 1), np.empty(len(start) - 1)
    for i in range(len(high)):
        first, last, total = start[i], start[i + 1], (0.0, 0.0, 0.0)
        if first < last:
            total = (above[into[first], 0], above[into[first], 1], above[into[first], 2])
            first += np.uint32(1)
        while first < last:
            total = plus(
                total, (above[into[first], 0], above[into[first], 1], above[into[first], 2])
            )
            first += np.uint32(1)
        high[i], low[i] = shortened(total)
    return high, low


@kernel
def _imply(given: ProblemArrays, bottom: Floats, primal: bool, high: Floats, low: Floats) -> None:
    """Turn Cᵀu, in `high` and `low`, into x and p − b. With `primal`, b > 0 is never held."""
    first, unbounded = given.graph.n_aggregates, not given.nonnegative
    variance, y, y_low = given.variance[first:], given.shifted[first:], given.shifted_low[first:]
    for i in range(len(bottom)):
        lower_part = y_low[i] if len(y_low) else 0.0
        x, x_low = minus_product(y[i], lower_part, variance[i], high[i], low[i])
        is_free = (x > 0.0) | unbounded | (primal & (bottom[i] > 0.0))
        high[i], low[i] = x, (x * is_free - bottom[i]) + x_low * is_free


@kernel
def _excess(high: float, low: float, lower: float, upper: float) -> float:
    """Return how far a number of two floats is above `upper`, or minus how far below `lower`."""
    return min((high - lower) + low, 0.0) + max((high - upper) + low, 0.0)


@kernel
def _imply_within(given: ProblemArrays, bottom: Floats, high: Floats, low: Floats) -> bool:
    """Turn Cᵀu into x − p and p − b. Returns whether b is within its limits."""
    first, is_within = given.graph.n_aggregates, True
    variance, y, y_low = given.variance[first:], given.shifted[first:], given.shifted_low[first:]
    lower, upper = given.limits.lower[first:], given.limits.upper[first:]
    for i in range(len(bottom)):
        lower_part = y_low[i] if len(y_low) else 0.0
        x, x_low = minus_product(y[i], lower_part, variance[i], high[i], low[i])
        high[i] = _excess(x, x_low, lower[i], upper[i])
        low[i] = (min(max(x, lower[i]), upper[i]) - bottom[i]) + x_low * (high[i] == 0.0)
        is_within &= (lower[i] <= bottom[i]) & (bottom[i] <= upper[i]) & (abs(x) < np.inf)
    return is_within


@kernel
def measure(
    given: ProblemArrays, multipliers: Floats, primal: bool, forecasts: Floats
) -> Measurements:
    """Measure the bottom series in `forecasts`, and set its aggregates to their sums."""
    graph, variance, deviation, base, small, nonnegative, shifted, shifted_low, limits = given
    n_aggregates, bottom = graph.n_aggregates, forecasts[graph.n_aggregates :]
    x, away = spread(graph, multipliers)
    is_limited, is_valid = len(limits.lower) > 0, True
    if is_limited:
        is_valid = _imply_within(given, bottom, x, away)
    else:
        _imply(given, bottom, primal, x, away)
    energy, moved, distance, miss, least = 0.0, 0.0, 0.0, 0.0, np.inf
    places = np.empty((n_aggregates * is_limited, 2))

    own_deviation = deviation[n_aggregates:]
    for i in range(len(bottom)):
        is_valid &= (abs(away[i]) < np.inf) & ((bottom[i] >= 0.0) | (not nonnegative))
        if primal:
            energy += (away[i] / small) ** 2 / variance[n_aggregates + i]
            away[i] = 0.0
        size = max(abs(bottom[i]), small * own_deviation[i])
        if abs(away[i]) > distance * size:
            distance = abs(away[i]) / size
        if size < least * own_deviation[i]:
            least = size / own_deviation[i]

    sums = _sums(graph, bottom, away)
    residuals = np.empty(n_aggregates)
    u = column_sums(multipliers)
    # Sums of both signs cannot be held to less than the rounding of their terms.
    magnitudes = forecasts if nonnegative else sum_up(graph, np.abs(bottom))
    for a in range(n_aggregates):
        forecasts[a] = sums[a, 0] + sums[a, 1]
        # The sum should be y + weight·u. `value` is the forecast, or the bound that holds it.
        y, y_low = shifted[a], shifted_low[a] if len(shifted_low) else 0.0
        value, weight, excess = base[a], variance[a], 0.0
        if is_limited:
            lower, upper = limits.lower[a], limits.upper[a]
            if limits.blank[a]:  # any multiplier holds it at a bound
                excess, y, y_low = weight * u[a, 0], sums[a, 0], sums[a, 1] + sums[a, 2]
                value, weight, side = forecasts[a], 0.0, excess
                if side == 0.0:
                    side = _excess(y, y_low, lower, upper)
            else:
                t, t_low = minus_product(y, y_low, -weight, u[a, 0], u[a, 1])
                side = excess = _excess(t, t_low, lower, upper)
            if side != 0.0:
                value = y = lower if side < 0.0 else upper
                y_low = weight = 0.0
            outside = max(lower - forecasts[a], forecasts[a] - upper)
            if outside > 0.0:
                miss = max(miss, outside / max(outside, magnitudes[a]))
        gap, lost = two_sum(sums[a, 0], -y)
        gap, lost = two_sum(gap, lost - y_low + sums[a, 1])
        r = minus_product(gap, lost + sums[a, 2], weight, u[a, 0], u[a, 1])[0]
        is_valid &= abs(r) < np.inf
        own = max(abs(value), magnitudes[a])
        size = max(magnitudes[a], small * deviation[a])
        r = residuals[a] = 0.0 if abs(r) <= ROUNDING * max(own, abs(y)) else r
        if is_limited:
            rounded_off = (sums[a, 0] - forecasts[a]) + sums[a, 1]
            places[a, 0], places[a, 1] = excess, rounded_off + sums[a, 2] - r
        if abs(sums[a, 2]) > distance * size:
            distance = abs(sums[a, 2]) / size
        if size < least * deviation[a]:
            least = size / deviation[a]
        if weight > 0.0:
            energy += (r / small) ** 2 / weight  # r² alone may be too small for floats
            moved += weight * u[a, 0] ** 2
        else:
            missed = abs(forecasts[a] - value) / own if own > 0.0 else 0.0
            miss = max(miss, missed, abs(r) / (own if own > 0.0 else size))
    # Series that are forced across very many deviations take the last digits from all the others.
    energy = small * np.sqrt(energy) - 10 * ROUNDING * np.sqrt(moved)
    energy = max(energy, 0.0) if is_valid and abs(energy) < np.inf else np.inf
    return Measurements(energy, least, distance, miss, x, residuals, away, places)


@kernel
def weighted_errors(given: ProblemArrays, multipliers: Floats, sides: Floats) -> Floats:
    """Return μ, in rows of two floats. `sides` is negative or positive where a bound holds p."""
    n_aggregates, mu = given.graph.n_aggregates, np.empty((len(given.base), 2))
    u, (pull, pull_low) = column_sums(multipliers), spread(given.graph, multipliers)
    lower, upper, blank = given.limits
    for i in range(len(mu)):
        if i < len(blank) and blank[i]:
            high, low = 0.0, 0.0
        elif sides[i] != 0.0 and given.variance[i] > 0.0:
            bound = (lower[i] if sides[i] < 0.0 else upper[i]) if len(lower) else 0.0
            (y, y_low), variance = two_sum(given.shifted[i], -bound), given.variance[i]
            high = y / variance
            low = minus_product(y, y_low + given.shifted_low[i], variance, high, 0.0)[0] / variance
        elif i < n_aggregates:
            high, low = -u[i, 0], -u[i, 1]
        else:
            high, low = pull[i - n_aggregates], pull_low[i - n_aggregates]
        mu[i, 0], mu[i, 1] = -high, -low
    return mu
