"""The optimality check. It shares no arithmetic with the solvers.

Take b ≥ 0, any multipliers u, and s ≥ 0 with s = 0 wherever b > 0. With μ = (u, s − Cᵀu) and
r = Sb − ŷ − Wμ, b is the exact optimum for the base forecasts ŷ + r. Optimality is the largest
|r_i| / max(|ŷ_i|, (Sb)_i, largest bottom |ŷ|). Sums are compensated, since the multipliers of
conflicting aggregates are large and cancel.
"""

from typing import NamedTuple

import numpy as np

from nnmint_dask._arrays import Floats
from nnmint_dask._hierarchy.graph import SumGraph
from nnmint_dask._jit import kernel
from nnmint_dask._weights.covariance import Covariance

NOTHING = np.empty(0)


class Candidate(NamedTuple):
    """A solver's answer, with the evidence for it."""

    bottom: Floats
    multipliers: Floats
    iterations: int
    slack: Floats = NOTHING  # s; only a W that is not diagonal needs it


def optimality(
    graph: SumGraph,
    covariance: Covariance,
    base: Floats,
    candidate: Candidate,
    *,
    bounded: bool = True,
    shift: Floats = NOTHING,
) -> float:
    """Return the candidate's optimality. `shift` is Wμ for the multipliers of earlier rounds."""
    slack, factor, u = NOTHING, covariance.factor, candidate.multipliers
    if factor is not None:
        slack = np.where((candidate.bottom == 0) & bounded, np.maximum(candidate.slack, 0), 0.0)
        correlated = factor @ (np.concatenate([u, slack - _spread(graph, u)]) @ factor)
        shift = shift + correlated if len(shift) else correlated
    sums = np.empty(len(base))
    sums[graph.n_aggregates :] = candidate.bottom
    return certify(graph, covariance.variance, base, shift, u, slack, bounded, sums)


def explained_by(graph: SumGraph, covariance: Covariance, multipliers: Floats) -> Floats:
    """Return Wμ for μ = (u, −Cᵀu). Adding it to the base forecasts leaves the optimum as it is."""
    mu = np.concatenate([multipliers, -_spread(graph, multipliers)])
    shift = covariance.variance * mu
    if covariance.factor is not None:
        shift += covariance.factor @ (mu @ covariance.factor)
    return shift


@kernel
def _two_sum(a: float, b: float) -> tuple[float, float]:
    """Return a + b and its rounding error (Knuth)."""
    total = a + b
    from_b = total - a
    return total, (a - (total - from_b)) + (b - from_b)


@kernel
def add_up(graph: SumGraph, series: Floats) -> None:
    """Set the aggregates in `series` to the sums of its bottom series."""
    n_aggregates, start, into = graph.n_aggregates, graph.start, graph.into
    error = np.zeros(n_aggregates)
    for a in range(n_aggregates):
        series[a] = 0.0
    bottom, bottom_start = series[n_aggregates:], start[n_aggregates:]
    for i in range(len(bottom)):
        for e in range(bottom_start[i], bottom_start[i + 1]):
            series[into[e]], lost = _two_sum(series[into[e]], bottom[i])
            error[into[e]] += lost
    for a in range(n_aggregates):
        series[a] += error[a]
        for e in range(start[a], start[a + 1]):
            series[into[e]], lost = _two_sum(series[into[e]], series[a])
            error[into[e]] += lost


@kernel
def _inherit(graph: SumGraph, multipliers: Floats) -> Floats:
    """Return each aggregate's multiplier plus those above it, with the rounding error."""
    above = np.empty((graph.n_aggregates, 2))
    for a in range(graph.n_aggregates - 1, -1, -1):
        total, error = multipliers[a], 0.0
        for e in range(graph.start[a], graph.start[a + 1]):
            total, lost = _two_sum(total, above[graph.into[e], 0])
            error += lost + above[graph.into[e], 1]
        above[a, 0], above[a, 1] = total, error
    return above


@kernel
def _spread(graph: SumGraph, multipliers: Floats) -> Floats:
    """Return Cᵀu."""
    above, start, into = _inherit(graph, multipliers), graph.start[graph.n_aggregates :], graph.into
    spread = np.empty(len(start) - 1)
    for i in range(len(spread)):
        first, last = start[i], start[i + 1]
        if last - first == 1:
            spread[i] = above[into[first], 0] + above[into[first], 1]
        elif last - first == 2:  # one addition rounds relative to its result
            one, other = into[first], into[first + np.uint32(1)]
            spread[i] = (above[one, 0] + above[other, 0]) + (above[one, 1] + above[other, 1])
        else:
            total, error = 0.0, 0.0
            for e in range(first, last):
                total, lost = _two_sum(total, above[into[e], 0])
                error += lost + above[into[e], 1]
            spread[i] = total + error
    return spread


@kernel
def smallest_scale(base: Floats, n_aggregates: int) -> float:
    """Return the largest bottom |ŷ|. If all are 0, an even share of the largest |ŷ| stands in."""
    largest = 0.0
    for value in base[n_aggregates:]:
        largest = max(largest, abs(value))
    if largest == 0.0:
        for value in base[:n_aggregates]:
            largest = max(largest, abs(value) / (len(base) - n_aggregates))
    return largest if largest > 0.0 else 1.0


@kernel
def certify(
    graph: SumGraph,
    variance: Floats,
    base: Floats,
    shift: Floats,
    multipliers: Floats,
    slack: Floats,
    bounded: bool,
    series: Floats,
) -> float:
    """Sum up the bottom series in `series`, and return their optimality (inf if not a number).

    Without `slack`, each series at zero gets the s that suits it best.
    """
    n_aggregates = graph.n_aggregates
    add_up(graph, series)
    floor = smallest_scale(base, n_aggregates)
    worst, valid = 0.0, True
    for a in range(n_aggregates):
        r = series[a] - base[a] - variance[a] * multipliers[a] - (shift[a] if len(shift) else 0.0)
        worst = max(worst, abs(r) / max(abs(base[a]), abs(series[a]), floor))
        valid &= np.isfinite(r)

    spread = _spread(graph, multipliers)
    bottom, base, variance = series[n_aggregates:], base[n_aggregates:], variance[n_aggregates:]
    shift = shift[n_aggregates:]
    for i in range(len(bottom)):
        r = bottom[i] - base[i] - (shift[i] if len(shift) else 0.0)
        r += variance[i] * spread[i]
        valid &= np.isfinite(r) & ((bottom[i] >= 0.0) | (not bounded))
        if len(slack):
            r -= variance[i] * slack[i]
        elif bounded:
            r = min(r, 0.0 if (bottom[i] == 0.0) & (variance[i] > 0.0) else np.inf)
        worst = max(worst, abs(r) / max(abs(bottom[i]), floor))
    return worst if valid else np.inf
