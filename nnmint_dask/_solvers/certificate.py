"""The certificate: a bound on each series' error, from nothing but the solver's multipliers.

Let W = D + UUᵀ. Any multipliers u (of the aggregates) and z (of the columns of U) imply

    x = ŷ_b − U_b z − D_b Cᵀu,   p = max(x, 0),   μ = (u, (p − ŷ_b + U_b z) / D_b)

and leave the residuals r_a = Cp − ŷ_a + U_a z − D_a u and r_z = z + Uᵀμ. Then p is the exact
optimum for base forecasts that are within E = ‖D_a^-½ r_a‖ + ‖r_z‖ of ŷ in the norm of W⁻¹. The
optimum is a projection in that norm, so series i of Sp is within √W_ii·E of it.

The answer b adds its own distance from p. Optimality is the largest such bound, relative to
max(|ŷ_i|, (Sb)_i, τ√W_ii); see `small_size` for τ. A fixed aggregate has no variance, so its r_a is
measured against its own value. Everything is worked out to 32 digits or more, since multipliers
cancel and a small series may sit beside one that is 1e11 times as large.
"""

from typing import NamedTuple

import numpy as np

from nnmint_dask._arrays import Floats
from nnmint_dask._hierarchy.graph import SumGraph, sum_up
from nnmint_dask._jit import kernel
from nnmint_dask._solvers.extended import (
    column_sums,
    minus_matrix_product,
    minus_product,
    plus,
    plus_transposed_product,
    shortened,
    two_sum,
)
from nnmint_dask._solvers.problem import RightHandSide

_NO_FACTOR = np.empty((1, 0))
_ROUNDING = 1e-30  # a residual this small beside its terms is the certificate's own


class Candidate(NamedTuple):
    """A solver's answer. Each multiplier is the exact sum of a column of terms."""

    bottom: Floats
    multipliers: Floats  # u: terms × aggregates
    iterations: int
    factor_multipliers: Floats = _NO_FACTOR  # z: terms × columns of U


class Certificate(NamedTuple):
    """A candidate's forecasts and optimality, with the residuals from which it can be refined."""

    forecasts: Floats  # Sb
    error: float  # the relative bound; inf for an answer that is negative or no number
    fixed_miss: float  # the worst of a fixed aggregate, relative to its value
    unclipped: Floats  # x
    aggregate_residual: Floats  # r_a
    factor_residual: Floats  # r_z

    @property
    def optimality(self) -> float:
        return max(self.error, self.fixed_miss)


class Measurements(NamedTuple):
    """What `measure` fills in. It leaves out those of the last two that have no rows."""

    forecasts: Floats  # comes holding b
    aggregate_residual: Floats
    unclipped: Floats
    weighted_errors: Floats  # μ, in rows of two floats


def certify(problem: RightHandSide, candidate: Candidate, primal: bool = False) -> Certificate:
    """Bound the candidate's error.

    With `primal`, b itself takes the place of p, and its distance from x joins E. That bound is as
    valid, and is the tighter one for solvers that derive their multipliers from b.
    """
    system, base, factor = problem.system, problem.base, problem.system.covariance.factor
    n_aggregates, shifted = system.n_aggregates, np.empty((0, 2))
    z = np.empty((0, 2)) if factor is None else column_sums(candidate.factor_multipliers)
    if factor is not None:
        shifted = minus_matrix_product(base, factor, z)
    forecasts = np.concatenate([np.empty(n_aggregates), candidate.bottom])
    out = Measurements(
        forecasts, np.empty(n_aggregates), np.empty(len(candidate.bottom)), np.empty_like(shifted)
    )
    given = ProblemArrays(system.graph, system.variance, problem.deviation, base, shifted)
    small = problem.small_size
    energy, rounding, miss = measure(
        given, small, problem.nonnegative, primal, candidate.multipliers, out
    )
    factor_residual = np.empty(0)
    if factor is not None:
        factor_residual = plus_transposed_product(z, factor, out.weighted_errors)
        rounded = _ROUNDING * system.leverage.sum() * float(np.linalg.norm(z))
        energy += max(float(np.linalg.norm(factor_residual)) - rounded, 0.0)
    return Certificate(
        forecasts,
        energy / small + rounding if np.isfinite(energy + rounding + miss) else np.inf,
        miss,
        out.unclipped,
        out.aggregate_residual,
        factor_residual,
    )


class ProblemArrays(NamedTuple):
    """A problem as the kernels take it."""

    graph: SumGraph
    variance: Floats
    deviation: Floats
    base: Floats
    shifted: Floats  # ŷ − Uz in rows of two floats; no rows where W is diagonal


@kernel
def add_up(graph: SumGraph, series: Floats) -> None:
    """Set the aggregates in `series` to the compensated sums of its bottom series."""
    n_aggregates, start, into = graph.n_aggregates, graph.start[graph.n_aggregates :], graph.into
    sums, bottom = np.zeros((n_aggregates, 3)), series[n_aggregates:]
    for i in range(len(bottom)):
        for e in range(start[i], start[i + 1]):
            sums[into[e], 0], lost = two_sum(sums[into[e], 0], bottom[i])
            sums[into[e], 1] += lost
    _add_parts(graph, sums)
    for a in range(n_aggregates):
        series[a] = sums[a, 0] + sums[a, 1]


@kernel
def _add_parts(graph: SumGraph, sums: Floats) -> None:
    """Sum rows up the graph: a number of two floats, and a third that is small anyway."""
    into, part = graph.into, graph.part
    for e in range(len(part)):
        whole, own = into[e], part[e]
        sums[whole, 0], lost = two_sum(sums[whole, 0], sums[own, 0])
        sums[whole, 1] += lost + sums[own, 1]
        sums[whole, 2] += sums[own, 2]


@kernel
def _inherit(graph: SumGraph, multipliers: Floats) -> Floats:
    """Return each aggregate's multiplier plus all those above it, in rows of three floats."""
    above = np.empty((graph.n_aggregates, 3))
    for a in range(graph.n_aggregates - 1, -1, -1):
        total = (multipliers[0, a], 0.0, 0.0)
        for k in range(1, len(multipliers)):
            total = plus(total, (multipliers[k, a], 0.0, 0.0))
        for e in range(graph.start[a], graph.start[a + 1]):
            whole = graph.into[e]
            total = plus(total, (above[whole, 0], above[whole, 1], above[whole, 2]))
        above[a, 0], above[a, 1], above[a, 2] = total
    return above


@kernel
def measure(
    given: ProblemArrays,
    small: float,
    nonnegative: bool,
    primal: bool,
    multipliers: Floats,
    out: Measurements,
) -> tuple[float, float, float]:
    """Return E without r_z, the worst relative distance of Sb from Sp, and the worst fixed miss."""
    graph, variance, deviation, base, shifted = given
    n_aggregates, start, into = graph.n_aggregates, graph.start[graph.n_aggregates :], graph.into
    forecasts, residuals, unclipped, mu = out
    above, bottom = _inherit(graph, multipliers), forecasts[n_aggregates:]
    sums = np.zeros((n_aggregates, 3))  # Cb in two floats, and C(p − b)
    energy, moved, distance, miss, is_valid = 0.0, 0.0, 0.0, 0.0, True

    for i in range(len(bottom)):
        series, b, first = np.uint64(n_aggregates + i), bottom[i], start[i]
        total = (0.0, 0.0, 0.0)
        if first < start[i + 1]:
            total = (above[into[first], 0], above[into[first], 1], above[into[first], 2])
        for e in range(first + np.uint32(1), start[i + 1]):
            total = plus(total, (above[into[e], 0], above[into[e], 1], above[into[e], 2]))
        pull, pull_low = shortened(total)
        y, y_low = (shifted[series, 0], shifted[series, 1]) if len(shifted) else (base[series], 0.0)
        x, x_low = minus_product(y, y_low, variance[series], pull, pull_low)
        is_free = (x > 0.0) | (not nonnegative) | (primal & (b > 0.0))
        away = (x * is_free - b) + x_low * is_free
        is_valid &= np.isfinite(away) & ((b >= 0.0) | (not nonnegative))
        if primal:
            energy += away * away / variance[series]
            away = 0.0
        size = max(abs(base[series]), abs(b), small * deviation[series])
        if abs(away) > distance * size:
            distance = abs(away) / size
        for e in range(first, start[i + 1]):
            sums[into[e], 0], lost = two_sum(sums[into[e], 0], b)
            sums[into[e], 1] += lost
            sums[into[e], 2] += away
        if len(unclipped):
            unclipped[i] = x
        if len(mu):
            if not is_free and variance[series] > 0.0:
                pull = y / variance[series]
                pull_low = minus_product(y, y_low, variance[series], pull, 0.0)[0]
                pull_low /= variance[series]
            mu[series, 0], mu[series, 1] = -pull, -pull_low

    _add_parts(graph, sums)
    # Sums of both signs cannot be held to less than the rounding of their terms.
    magnitudes = np.empty(0) if nonnegative else sum_up(graph, np.abs(bottom))
    for a in range(n_aggregates):
        forecasts[a], away = sums[a, 0] + sums[a, 1], sums[a, 2]
        total = (multipliers[0, a], 0.0, 0.0)
        for k in range(1, len(multipliers)):
            total = plus(total, (multipliers[k, a], 0.0, 0.0))
        u, u_low = shortened(total)
        y, y_low = (shifted[a, 0], shifted[a, 1]) if len(shifted) else (base[a], 0.0)
        gap, lost = two_sum(sums[a, 0], -y)
        gap, lost = two_sum(gap, (lost - y_low) + sums[a, 1])
        r = minus_product(gap, lost + away, variance[a], u, u_low)[0]
        is_valid &= np.isfinite(r)
        own = max(abs(base[a]), forecasts[a] if nonnegative else magnitudes[a])
        size = max(own, small * deviation[a])
        r = 0.0 if abs(r) <= _ROUNDING * max(own, abs(y)) else r
        residuals[a] = r
        if abs(away) > distance * size:
            distance = abs(away) / size
        if variance[a] > 0.0:
            energy += r * r / variance[a]
            moved += variance[a] * u * u
        else:
            missed = abs(forecasts[a] - base[a]) / own if own > 0.0 else 0.0
            miss = max(miss, missed, abs(r) / (own if own > 0.0 else size))
        if len(mu):
            mu[a, 0], mu[a, 1] = u, u_low
    # Series that are forced across very many deviations take the last digits from all the others.
    energy = np.sqrt(energy) - 10 * _ROUNDING * np.sqrt(moved)
    return max(energy, 0.0) if is_valid and np.isfinite(energy) else np.inf, distance, miss
