"""The certificate's kernels: the residuals that multipliers leave, in the symbols used there."""

from typing import NamedTuple

import numpy as np

from nnmint_dask._arrays import Flags, Floats
from nnmint_dask._hierarchy.graph import SumGraph, sum_up
from nnmint_dask._jit import kernel
from nnmint_dask._solvers.extended import column_sums, minus_product, plus, shortened, two_sum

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


class Measurements(NamedTuple):
    energy: float  # E without r_z; inf for an answer that is negative or no number
    least_size: float  # the smallest of any series, in its deviations
    distance: float  # the worst of Sb from Sp, relative to the series' size
    fixed_miss: float
    unclipped: Floats  # x
    aggregate_residual: Floats  # r_a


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
def measure(
    given: ProblemArrays, multipliers: Floats, primal: bool, forecasts: Floats
) -> Measurements:
    """Measure the bottom series in `forecasts`, and set its aggregates to their sums."""
    graph, variance, deviation, base, small, nonnegative, shifted, shifted_low = given
    n_aggregates, bottom = graph.n_aggregates, forecasts[graph.n_aggregates :]
    x, away = spread(graph, multipliers)
    _imply(given, bottom, primal, x, away)
    energy, moved, distance, miss, is_valid = 0.0, 0.0, 0.0, 0.0, True
    least = np.inf

    own_base, own_deviation = base[n_aggregates:], deviation[n_aggregates:]
    for i in range(len(bottom)):
        is_valid &= (abs(away[i]) < np.inf) & ((bottom[i] >= 0.0) | (not nonnegative))
        if primal:
            energy += away[i] ** 2 / variance[n_aggregates + i]
            away[i] = 0.0
        size = max(abs(own_base[i]), abs(bottom[i]), small * own_deviation[i])
        if abs(away[i]) > distance * size:
            distance = abs(away[i]) / size
        if size < least * own_deviation[i]:
            least = size / own_deviation[i]

    sums, residuals, u = (
        _sums(graph, bottom, away),
        np.empty(n_aggregates),
        column_sums(multipliers),
    )
    # Sums of both signs cannot be held to less than the rounding of their terms.
    magnitudes = forecasts if nonnegative else sum_up(graph, np.abs(bottom))
    for a in range(n_aggregates):
        forecasts[a] = sums[a, 0] + sums[a, 1]
        gap, lost = two_sum(sums[a, 0], -shifted[a])
        gap, lost = two_sum(gap, lost - (shifted_low[a] if len(shifted_low) else 0.0) + sums[a, 1])
        r = minus_product(gap, lost + sums[a, 2], variance[a], u[a, 0], u[a, 1])[0]
        is_valid &= abs(r) < np.inf
        own = max(abs(base[a]), magnitudes[a])
        size = max(own, small * deviation[a])
        r = residuals[a] = 0.0 if abs(r) <= ROUNDING * max(own, abs(shifted[a])) else r
        if abs(sums[a, 2]) > distance * size:
            distance = abs(sums[a, 2]) / size
        if size < least * deviation[a]:
            least = size / deviation[a]
        if variance[a] > 0.0:
            energy += r * r / variance[a]
            moved += variance[a] * u[a, 0] ** 2
        else:
            missed = abs(forecasts[a] - base[a]) / own if own > 0.0 else 0.0
            miss = max(miss, missed, abs(r) / (own if own > 0.0 else size))
    # Series that are forced across very many deviations take the last digits from all the others.
    energy = np.sqrt(energy) - 10 * ROUNDING * np.sqrt(moved)
    energy = max(energy, 0.0) if is_valid and abs(energy) < np.inf else np.inf
    return Measurements(energy, least, distance, miss, x, residuals)


@kernel
def weighted_errors(given: ProblemArrays, multipliers: Floats, is_held: Flags) -> Floats:
    """Return μ, in rows of two floats. `is_held` marks the bottom series that p holds at zero."""
    n_aggregates, mu = given.graph.n_aggregates, np.empty((len(given.base), 2))
    u, (pull, pull_low) = column_sums(multipliers), spread(given.graph, multipliers)
    for a in range(n_aggregates):
        mu[a, 0], mu[a, 1] = u[a, 0], u[a, 1]
    for i in range(len(pull)):
        high, low, series = pull[i], pull_low[i], n_aggregates + i
        y, variance = given.shifted[series], given.variance[series]
        if is_held[i] and variance > 0.0:
            high = y / variance
            low = minus_product(y, given.shifted_low[series], variance, high, 0.0)[0] / variance
        mu[series, 0], mu[series, 1] = -high, -low
    return mu
