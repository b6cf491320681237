"""The step in 200 digits: the last resort for a problem that defeats float64, unless it is large.

That takes variances some twenty orders of magnitude apart, and a series that only the difference
of much larger, fixed or nearly certain ones determines. A step solves, in the symbols of
`linear.py`,

    A_F u − V z = C_F ŷ_F − ŷ_a,   Vᵀu + R z = c

and a fixed aggregate is one whose variance is too small to matter.
"""

from decimal import Decimal, localcontext
from typing import Any

import numpy as np

from nnmint_dask._arrays import Flags, Floats
from nnmint_dask._solvers.bpv.algorithm import block_principal_pivoting
from nnmint_dask._solvers.certificate import Candidate
from nnmint_dask._solvers.problem import RightHandSide
from nnmint_dask._weights.block_factor import BlockFactor

_MAX_UNKNOWNS = 4_000  # aggregates, and columns of U
_MAX_STORED = 500_000  # series times columns of U; a number takes 200 bytes
_DIGITS = 200
_TERMS = 4  # floats for each multiplier
_NEGLIGIBLE = Decimal("1e-50")

Decimals = Any  # a NumPy array of Decimal objects
_exactly: Any = np.frompyfunc(Decimal, 1, 1)


class _OverBudget(Exception):
    pass


def is_small(problem: RightHandSide) -> bool:
    factor = problem.system.covariance.factor
    rank = 0 if factor is None else factor.shape[1]
    stored = len(problem.base) * (rank + 10)
    return problem.system.n_aggregates + rank <= _MAX_UNKNOWNS and stored <= _MAX_STORED


def solve_precisely(problem: RightHandSide, free: Flags, budget: int) -> Candidate | None:
    """Solve the problem from the set `free`, unless that takes over `budget` multiplications."""
    try:
        with localcontext(prec=_DIGITS):
            step = PreciseStep(problem, budget)
            step.exchange(free | step.is_pinned | (not problem.nonnegative))
            block_principal_pivoting(step, np.inf, murty=True)
            if step.is_fixed.any():
                # Fixed values that disagree by rounding have vast multipliers. Their sums agree.
                step.right[: len(step.u)] -= step.soft * step.u * step.is_fixed
                block_principal_pivoting(step, np.inf, murty=True)
            bottom = np.where(step.free & (np.abs(step.x) > step.margin), step.x, 0)
            terms = _as_terms(step.u), _as_terms(step.z)
            return Candidate(bottom.astype(float), terms[0], step.count, terms[1])
    except _OverBudget:
        return None


class PreciseStep:
    """The step's matrix and right-hand side, updated by the series that are exchanged."""

    def __init__(self, problem: RightHandSide, budget: int) -> None:
        system, n = problem.system, problem.system.n_aggregates
        self.nonnegative, self.budget, self.count = problem.nonnegative, budget, 0
        self.margin = _NEGLIGIBLE * Decimal(problem.largest)
        self.is_fixed, self.is_pinned = np.split(system.variance == 0, [n])
        given = system.covariance.factor
        given = given.dense() if isinstance(given, BlockFactor) else given
        factor = _exactly(np.empty((len(problem.base), 0)) if given is None else given)
        self._spend(factor.size * factor.shape[1])
        base = _exactly(problem.base)
        self.base, self.factor, self.variance = base[n:], factor[n:], _exactly(system.variance[n:])
        by_column = system.structure.aggregation_matrix().tocsc()
        self.above = np.split(by_column.indices, by_column.indptr[1:-1])
        self.scaled = self.factor / np.where(self.is_pinned, 1, self.variance)[:, None]

        # In proportion to their values, so that fixed rows that disagree miss by the same share.
        sizes = np.maximum(np.abs(problem.base[:n]) / problem.largest, 1e-40)
        self.soft = _exactly(sizes) * Decimal(problem.deviation.min()) ** 2 * _NEGLIGIBLE
        size = n + factor.shape[1]
        self.matrix = np.full((size, size), Decimal(0), object)
        own = np.where(self.is_fixed, self.soft, _exactly(system.variance[:n]))
        self.matrix[np.diag_indices(size)] = [*own, *[Decimal(1)] * factor.shape[1]]
        self.matrix[:n, n:], self.matrix[n:, :n] = -factor[:n], factor[:n].T
        self.matrix[n:, n:] += self.factor.T @ self.scaled
        self.right = np.concatenate([-base[:n], self.base @ self.scaled])
        self.free = np.zeros(len(self.base), bool)

        # Eliminating the smallest aggregates first keeps the matrix sparse.
        self.order = np.argsort([*system.structure.sizes, *[np.inf] * factor.shape[1]])
        self.pattern = np.ones((size, size), bool)
        self.pattern[:n, :n] = (by_column @ by_column.T).astype(bool).toarray()
        self.u, self.z, self.x = self.right[:n], self.right[n:], self.base

    def _spend(self, multiplications: int) -> None:
        self.budget -= multiplications
        if self.budget < 0:
            raise _OverBudget

    def exchange(self, series: Flags) -> None:
        n = len(self.u)
        for i in np.flatnonzero(series):
            sign, above = -1 if self.free[i] else 1, self.above[i]
            self._spend((len(above) + len(self.z)) ** 2)
            self.matrix[np.ix_(above, above)] += sign * self.variance[i]
            self.matrix[above, n:] += sign * self.factor[i]
            self.matrix[n:, above] -= sign * self.factor[i][:, None]
            self.matrix[n:, n:] -= np.outer(sign * self.factor[i], self.scaled[i])
            self.right[above] += sign * self.base[i]
            self.right[n:] -= sign * self.base[i] * self.scaled[i]
            self.free[i] ^= True

    def solve(self, rough: bool) -> None:
        """Gaussian elimination, which needs no pivoting here."""
        matrix, right, pattern = self.matrix.copy(), self.right.copy(), self.pattern.copy()
        later = []
        for k in self.order:
            pattern[:, k] = False
            rest = np.flatnonzero(pattern[k])
            self._spend(len(rest) ** 2 + 100)
            shares = matrix[rest, k] / matrix[k, k]
            matrix[np.ix_(rest, rest)] -= np.outer(shares, matrix[k, rest])
            right[rest] -= shares * right[k]
            pattern[np.ix_(rest, rest)] = True
            later.append(rest)
        for k, rest in zip(self.order[::-1], later[::-1], strict=True):
            right[k] = (right[k] - matrix[k, rest] @ right[rest]) / matrix[k, k]
        self.u, self.z = np.split(right, [len(self.u)])
        self._spend(self.factor.size + 20 * len(self.base))
        pull = np.array([self.u[above].sum() for above in self.above], object)
        self.x = self.base - self.factor @ self.z - self.variance * pull
        self.count += 1

    def infeasible(self) -> Flags:
        return (np.where(self.free, -self.x, self.x) > self.margin) & self.nonnegative


def _as_terms(values: Decimals) -> Floats:
    terms = np.empty((_TERMS, len(values)))
    for term in terms:
        term[:] = values.astype(float)
        values = values - _exactly(term)
    return terms
