"""The certificate's kernels: the residuals that multipliers leave, in the symbols used there."""

from typing import NamedTuple

import numpy as np

from nnmint_dask._arrays import Floats, Integers
from nnmint_dask._hierarchy.graph import SumGraph, add_parts
from nnmint_dask._jit import kernel
from nnmint_dask._solvers.bounds import SeriesBounds
from nnmint_dask._solvers.extended import (
    accumulated,
    column_sum,
    minus_product,
    plus,
    ranked,
    shortened,
    two_sum,
    unranked,
)

ROUNDING = 1e-30  # a residual this small beside its terms is the certificate's own
_CHUNK = 512  # bottom series that go through every pass together, in the cache
_TINY = 5e-324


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


class Measurements(NamedTuple):
    energy: float  # E without r_z; inf for an answer that is negative or no number
    least_size: float  # the smallest of any series, in its deviations
    distance: float  # the worst of Sb from Sp, relative to the series' size
    miss: float
    aggregate_residual: Floats  # r_a, if `places` are asked for


@kernel
def add_up(graph: SumGraph, series: Floats) -> None:
    """Set the aggregates in `series` to the compensated sums of its bottom series."""
    first, sums = graph.n_aggregates, np.zeros((3, graph.n_aggregates))
    _add_bottom(graph.start[first:], graph.into, series[first:], series[first:], sums)
    _add_aggregates(graph, sums, series)


@kernel
def _add(sums: Floats, whole: int, high: float, low: float, away: float) -> None:
    """An aggregate's column has the sum of b as two floats, and then that of p − b."""
    sums[0, whole], lost = two_sum(sums[0, whole], high)
    sums[1, whole] += lost + low
    sums[2, whole] += away


@kernel
def _add_aggregates(graph: SumGraph, sums: Floats, series: Floats) -> None:
    """Complete the sums that `_add_bottom` began, and round them into `series`."""
    first, _, into, part = graph
    for e in range(len(part)):
        _add(sums, into[e], sums[0, part[e]], sums[1, part[e]], sums[2, part[e]])
    for a in range(first):
        series[a] = sums[0, a] + sums[1, a]


@kernel
def _magnitudes(graph: SumGraph, series: Floats) -> Floats:
    """Return C |b|."""
    (first, start, into, _), sums = graph, np.zeros(graph.n_aggregates)
    for i in range(first, len(series)):
        for e in range(start[i], start[i + 1]):
            sums[into[e]] += abs(series[i])
    add_parts(graph, sums)
    return sums


@kernel
def _add_bottom(start: Integers, into: Integers, b: Floats, away: Floats, sums: Floats) -> None:
    for i in range(len(b)):
        for e in range(start[i], start[i + 1]):
            _add(sums, into[e], b[i], -0.0, away[i])  # adding -0 is no work at all


@kernel
def _from_above(graph: SumGraph, multipliers: Floats, above: Floats) -> None:
    """Add to each aggregate's multiplier those above it, in three floats: they may cancel."""
    start, into = graph.start, graph.into
    for a in range(graph.n_aggregates - 1, -1, -1):
        total = (multipliers[0, a], 0.0, 0.0)
        for k in range(1, len(multipliers)):
            total = plus(total, (multipliers[k, a], 0.0, 0.0))
        for e in range(start[a], start[a + 1]):
            total = plus(total, (above[0, into[e]], above[1, into[e]], above[2, into[e]]))
        above[0, a], above[1, a], above[2, a] = total


@kernel
def _pull(start: Integers, into: Integers, above: Floats, out: Floats) -> None:
    """Set the columns of `out` to Cᵀu, for the bottom series whose links begin at `start`."""
    for i in range(len(start) - 1):
        first, last, total = start[i], start[i + 1], (0.0, 0.0, 0.0)
        if first < last:
            total = (above[0, into[first]], above[1, into[first]], above[2, into[first]])
            first += np.uint32(1)
        while first < last:
            whole = into[first]
            total = plus(total, (above[0, whole], above[1, whole], above[2, whole]))
            first += np.uint32(1)
        out[0, i], out[1, i], out[2, i] = total


@kernel
def spread(graph: SumGraph, multipliers: Floats) -> Floats:
    """Return Cᵀu as two floats, in rows."""
    start = graph.start[graph.n_aggregates :]
    above, pull = np.empty((3, graph.n_aggregates)), np.empty((3, len(start) - 1))
    _from_above(graph, multipliers, above)
    _pull(start, graph.into, above, pull)
    for i in range(len(start) - 1):
        pull[0, i], pull[1, i] = shortened((pull[0, i], pull[1, i], pull[2, i]))
    return pull[:2]


@kernel
def _excess(high: float, low: float, lower: float, upper: float) -> float:
    """Return how far a number of two floats is above `upper`, or minus how far below `lower`."""
    return min((high - lower) + low, 0.0) + max((high - upper) + low, 0.0)


@kernel
def _imply(
    given: ProblemArrays,
    bounds: SeriesBounds | None,
    primal: bool,
    first: int,
    b: Floats,
    pull: Floats,
) -> bool:
    """Turn Cᵀu into x − p and p − b, in the first rows of `pull`, for the series from `first` on.

    Returns whether b is within its bounds. With `primal`, b > 0 is never held.
    """
    d, y, y_low = given.variance[first:], given.shifted[first:], given.shifted_low[first:]
    lower, upper = (y, y) if bounds is None else (bounds.lower[first:], bounds.upper[first:])
    high, middle, low = pull[0], pull[1], pull[2]
    floor, is_within = 0.0 if given.nonnegative else -np.inf, True
    for i in range(len(b)):
        least, most = (floor, np.inf) if bounds is None else (lower[i], upper[i])
        # An exploded forecast cancels in the first, and leaves the second all its digits.
        x, x_low = minus_product(y[i], y_low[i] if len(y_low) else 0.0, d[i], high[i], 0.0)
        x, x_low = minus_product(x, x_low, d[i], middle[i], low[i])
        is_within &= (least <= b[i]) & (b[i] <= most) & (abs(x - b[i]) < np.inf)
        least = -np.inf if primal & (b[i] > 0.0) else least
        high[i] = _excess(x, x_low, least, most)
        middle[i] = (min(max(x, least), most) - b[i]) + x_low * (high[i] == 0.0)
    return is_within


@kernel
def _extremes(b: Floats, away: Floats, deviation: Floats, small: float) -> tuple[float, float]:
    """Return the largest share of its size that a series is away, and the least size in √W_ii."""
    distance, least = ranked(0.0), ranked(np.inf)
    for i in range(len(b)):
        size = max(abs(b[i]), small * deviation[i], _TINY)
        distance = max(distance, ranked(abs(away[i]) / size))
        least = min(least, ranked(size / deviation[i]))
    return unranked(distance), unranked(least)


@kernel
def measure(
    given: ProblemArrays,
    bounds: SeriesBounds | None,
    multipliers: Floats,
    primal: bool,
    forecasts: Floats,
    places: Floats | None,
) -> Measurements:
    """Measure the bottom series in `forecasts`, and set its aggregates to their sums.

    The two rows of `places` get each series' x − p, and its p less its forecast.
    """
    graph, variance, deviation, base, small, nonnegative, shifted, shifted_low = given
    (n_aggregates, start, into, _), is_valid = graph, True
    energy, moved, distance, miss, least = 0.0, 0.0, 0.0, ranked(0.0), np.inf
    # As two arrays, these would make the allocator return them to the system on every call.
    both, work = np.empty((6, n_aggregates)), np.empty((3, min(len(base), _CHUNK)))
    above, sums = both[:3], both[3:]
    for a in range(n_aggregates):
        sums[0, a] = sums[1, a] = sums[2, a] = 0.0
    _from_above(graph, multipliers, above)
    for first in range(n_aggregates, len(base), _CHUNK):
        b, links = forecasts[first : first + _CHUNK], start[first : first + _CHUNK + 1]
        _pull(links, into, above, work)
        is_valid &= _imply(given, bounds, primal, first, b, work)
        away = work[1]
        for i in range(len(b) if primal else 0):
            energy += (away[i] / small) ** 2 / variance[first + i]
            away[i] = 0.0
        furthest, smallest = _extremes(b, away, deviation[first:], small)
        distance, least = max(distance, furthest), min(least, smallest)
        _add_bottom(links, into, b, away, sums)
        if places is not None:
            for i in range(len(b)):
                places[0, first + i], places[1, first + i] = work[0, i], away[i]

    _add_aggregates(graph, sums, forecasts)
    # Sums of both signs cannot be held to less than the rounding of their terms.
    magnitudes = forecasts[:n_aggregates] if nonnegative else _magnitudes(graph, forecasts)
    furthest, smallest = _extremes(magnitudes, sums[2], deviation, small)
    distance, least = max(distance, furthest), min(least, smallest)
    u_high, u_lows = multipliers[0], base[:0]
    if len(multipliers) > 1:
        u_high, u_lows = above[0], above[1]
        for a in range(n_aggregates):
            u_high[a], u_lows[a] = column_sum(multipliers, a)
    residuals, per_small = np.empty(0 if places is None else n_aggregates), 1.0 / small
    for a in range(n_aggregates):
        total, total_low, off = sums[0, a], sums[1, a], sums[2, a]
        # The sum should be y + weight·u. `value` is the forecast, or the bound that holds it.
        y, y_low = shifted[a], shifted_low[a] if len(shifted_low) else 0.0
        value, weight, excess = base[a], variance[a], 0.0
        u, u_low = u_high[a], u_lows[a] if len(u_lows) else 0.0
        if bounds is not None:
            lower, upper = bounds.lower[a], bounds.upper[a]
            if bounds.no_forecast[a]:  # any multiplier holds it at a bound
                excess, y, y_low = weight * u, total, total_low + off
                value, weight, side = forecasts[a], 0.0, excess
                if side == 0.0:
                    side = _excess(y, y_low, lower, upper)
            else:
                t, t_low = minus_product(y, y_low, -weight, u, u_low)
                side = excess = _excess(t, t_low, lower, upper)
            if side != 0.0:
                value = y = lower if side < 0.0 else upper
                y_low = weight = 0.0
            outside = max(lower - forecasts[a], forecasts[a] - upper)
            if outside > 0.0:
                miss = max(miss, ranked(outside / max(outside, magnitudes[a])))
        gap, lost = two_sum(total, -y)
        gap, lost = two_sum(gap, lost - y_low + total_low)
        r = minus_product(gap, lost + off, weight, u, u_low)[0]
        is_valid &= abs(r) < np.inf
        own = max(abs(value), magnitudes[a])
        r = 0.0 if abs(r) <= ROUNDING * max(own, abs(y)) else r
        if places is not None:
            rounded_off = (total - forecasts[a]) + total_low
            residuals[a], places[0, a], places[1, a] = r, excess, rounded_off + off - r
        # r² alone may be too small for floats.
        energy = accumulated(energy, (r * per_small) ** 2 / weight if weight > 0.0 else 0.0)
        moved = accumulated(moved, weight * u**2 if weight > 0.0 else 0.0)
        missed = max(abs(forecasts[a] - value), abs(r)) if own > 0.0 else abs(r)
        size = own if own > 0.0 else max(small * deviation[a], _TINY)
        miss = max(miss, ranked(0.0 if weight > 0.0 else missed / size))
    # Series that are forced across very many deviations take the last digits from all the others.
    energy = small * np.sqrt(energy) - 10 * ROUNDING * np.sqrt(moved)
    energy = max(energy, 0.0) if is_valid and abs(energy) < np.inf else np.inf
    return Measurements(energy, least, distance, unranked(miss), residuals)


@kernel
def weighted_errors(
    given: ProblemArrays, bounds: SeriesBounds | None, multipliers: Floats, excess: Floats
) -> Floats:
    """Return μ, in rows of two floats."""
    n_aggregates, mu = given.graph.n_aggregates, np.empty((len(given.base), 2))
    pull = spread(given.graph, multipliers)
    for i in range(len(mu)):
        lacks_forecast, bound = False, 0.0
        if bounds is not None:
            lacks_forecast = i < n_aggregates and bounds.no_forecast[i]
            bound = bounds.lower[i] if excess[i] < 0.0 else bounds.upper[i]
        if lacks_forecast:
            high, low = 0.0, 0.0
        elif excess[i] != 0.0 and given.variance[i] > 0.0:
            (y, y_low), variance = two_sum(given.shifted[i], -bound), given.variance[i]
            high = y / variance
            low = minus_product(y, y_low + given.shifted_low[i], variance, high, 0.0)[0] / variance
        elif i < n_aggregates:
            high, low = column_sum(multipliers, i)
            high, low = -high, -low
        else:
            high, low = pull[0, i - n_aggregates], pull[1, i - n_aggregates]
        mu[i, 0], mu[i, 1] = -high, -low
    return mu
