"""The certificate: a bound on each series' error, from nothing but the solver's multipliers.

Let W = D + UUᵀ. Any multipliers u (of the aggregates) and z (of the columns of U) imply

    x = ŷ_b − U_b z − D_b Cᵀu,   p = max(x, 0),   μ = (u, (p − ŷ_b + U_b z) / D_b)

and leave the residuals r_a = Cp − ŷ_a + U_a z − D_a u and r_z = z + Uᵀμ. Then p is the exact
optimum for base forecasts that are within E = ‖D_a^-½ r_a‖ + ‖r_z‖ of ŷ in the norm of W⁻¹. The
optimum is a projection in that norm, so series i of Sp is within √W_ii·E of it.

The answer b adds its own distance from p. Optimality is the largest such bound, relative to
max((Sb)_i, τ√W_ii); see `small_size` for τ. A series' own forecast gives it no size, since that may
have exploded. Everything is worked out to 32 digits or more, since multipliers cancel and a small
series may sit beside one that is 1e11 times as large.

With bounds, p is x clipped to them, and so is an aggregate's ŷ_a − U_a z + D_a u. The r_a of one
that is held at a bound, or fixed, is no part of E: it is a miss, measured against its own value.
"""

from decimal import localcontext
from typing import NamedTuple

import numpy as np

from nnmint_dask._arrays import Floats
from nnmint_dask._solvers.extended import (
    DIGITS,
    Decimals,
    as_terms,
    column_sums,
    exactly,
    minus_matrix_product,
    plus_transposed_product,
)
from nnmint_dask._solvers.measurement import ROUNDING, ProblemArrays, measure, weighted_errors
from nnmint_dask._solvers.problem import RightHandSide
from nnmint_dask._weights.block_factor import BlockFactor

_NO_FACTOR = np.empty((1, 0))
_TRACE = 1e-60  # of a multiplier: enough to keep its sign, and too little to cancel anything


class Candidate(NamedTuple):
    """A solver's answer. Each multiplier is the exact sum of a column of terms."""

    bottom: Floats
    multipliers: Floats  # u: terms × aggregates
    iterations: int
    factor_multipliers: Floats = _NO_FACTOR  # z: terms × columns of U
    needs_decimals: bool = False  # its multipliers may cancel in more than 32 digits


class Certificate(NamedTuple):
    """A candidate's forecasts and optimality, with the residuals from which it can be refined."""

    forecasts: Floats  # Sb
    error: float  # the relative bound; inf for an answer that is negative or no number
    miss: float  # the worst of a fixed or bounded aggregate, relative to its value
    offsets: Floats  # from `forecasts` to the clipped values
    excess: Floats  # what each series has beyond its bounds: x − p
    aggregate_residual: Floats  # r_a
    factor_residual: Floats  # r_z
    energy: float  # E
    distance: float  # the share of `error` that is b's distance from p

    @property
    def optimality(self) -> float:
        return max(self.error, self.miss)


def certify(problem: RightHandSide, candidate: Candidate, primal: bool = False) -> Certificate:
    """Bound the candidate's error.

    With `primal`, b itself takes the place of p, and its distance from x joins E. That bound is as
    valid, and is the tighter one for solvers that derive their multipliers from b.
    """
    system, base, factor = problem.system, problem.base, problem.system.covariance.factor
    shifted, factor_residual = problem.pulled or (base, np.empty(0)), np.empty(0)
    multipliers = candidate.multipliers
    if candidate.needs_decimals:
        shifted, multipliers, factor_residual = _in_decimals(problem, candidate)
    elif factor is not None:
        z = column_sums(candidate.factor_multipliers)
        shifted = _minus_product(base, factor, z)
    sizes = problem.deviation, base, problem.small_size
    given = ProblemArrays(system.graph, system.variance, *sizes, problem.nonnegative, *shifted)
    forecasts = np.concatenate([np.empty(system.n_aggregates), candidate.bottom])
    excess, offsets = places = np.empty((2, len(base)))
    energy, least_size, distance, miss, residual = measure(
        given, problem.bounds, multipliers, primal, forecasts, places
    )
    energy += float(np.linalg.norm(factor_residual))
    if factor is not None and not candidate.needs_decimals:
        mu = weighted_errors(given, problem.bounds, multipliers, excess)
        factor_residual = _plus_transposed_product(z, factor, mu)
        rounding = ROUNDING * float(system.leverage.sum() * np.linalg.norm(z))
        energy += max(float(np.linalg.norm(factor_residual)) - rounding, 0.0)
    if problem.pulled:  # other shards have smaller series, and residuals of their own
        least_size = problem.share * problem.small_size
    error = energy / least_size + distance
    error = error if np.isfinite(error + miss + factor_residual.sum()) else np.inf
    residuals = residual, factor_residual
    return Certificate(forecasts, error, miss, offsets, excess, *residuals, energy, distance)


def _in_decimals(
    problem: RightHandSide, candidate: Candidate
) -> tuple[tuple[Floats, Floats], Floats, Floats]:
    """Return forecasts and tiny multipliers that imply the same x as the candidate's, and r_z.

    Only aggregates without a forecast keep their multipliers' signs, which say where they are held.
    """
    system, (lower, upper, no_forecast) = problem.system, problem.all_bounds
    by_column = system.structure.aggregation_matrix().tocsc()
    above = np.split(by_column.indices, by_column.indptr[1:-1])

    def pull(u: Decimals) -> Decimals:
        return np.append(u, [-u[own].sum() for own in above])

    with localcontext(prec=DIGITS):
        u = exactly(candidate.multipliers).sum(axis=0)
        z = exactly(candidate.factor_multipliers).sum(axis=0)
        variance, factor = exactly(system.variance), exactly(system.covariance.dense_factor())
        shifted = sum(map(exactly, problem.pulled or [problem.base])) - factor @ z
        x, kept = shifted + variance * pull(u), _TRACE * u.astype(float) * no_forecast
        p = np.minimum(np.maximum(x, exactly(lower)), exactly(upper))
        mu = (p - shifted) / np.where(system.variance == 0, 1, variance)
        mu[np.flatnonzero(no_forecast)] = 0
        high, low = as_terms(x - variance * pull(exactly(kept)), 2)
        return (high, low), kept[None], (z + mu @ factor).astype(float)


def _minus_product(base: Floats, factor: Floats | BlockFactor, z: Floats) -> tuple[Floats, Floats]:
    if not isinstance(factor, BlockFactor):
        return minus_matrix_product(base, factor, z)
    high, low = np.append(base, 0.0), np.zeros(len(base) + 1)  # the last stands for no row
    for matrix, places, columns in factor.periods():
        high[places], low[places] = minus_matrix_product(high[places], matrix, z[columns])
    return high[:-1], low[:-1]


def _plus_transposed_product(z: Floats, factor: Floats | BlockFactor, mu: Floats) -> Floats:
    if not isinstance(factor, BlockFactor):
        return plus_transposed_product(z, factor, mu)
    padded = np.vstack([mu, np.zeros(2)])
    return np.concatenate(
        [plus_transposed_product(z[own], u, padded[places]) for u, places, own in factor.periods()]
    )
