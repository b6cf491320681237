"""BPV in 200 digits: the last resort for a problem that defeats float64, unless it is large.

That takes variances some twenty orders of magnitude apart, and a series that only the difference
of much larger, fixed or nearly certain ones determines. A step solves, in the symbols of
`low_rank.py`,

    A_F u − V z = C_F ŷ_F − ŷ_a,   Vᵀu + R z = c

and a fixed aggregate is one whose variance is too small to matter.
"""

from decimal import Decimal, localcontext
from typing import Any

import numpy as np

from nnmint_dask._arrays import Flags, Floats
from nnmint_dask._solvers.bpv.steps.tree import PATIENCE
from nnmint_dask._solvers.certificate import Candidate
from nnmint_dask._solvers.problem import Problem

_MAX_UNKNOWNS = 4_000  # aggregates, and columns of U
_MAX_STORED = 500_000  # series times columns of U; a number takes 200 bytes
_DIGITS = 200
_TERMS = 4  # floats for each multiplier
_NEGLIGIBLE = Decimal("1e-50")

Decimals = Any  # a NumPy array of Decimal objects
_exactly: Any = np.frompyfunc(Decimal, 1, 1)


class _OverBudget(Exception):
    pass


def is_small(problem: Problem) -> bool:
    factor = problem.system.covariance.factor
    rank = 0 if factor is None else factor.shape[1]
    stored = len(problem.base) * (rank + 10)
    return problem.system.n_aggregates + rank <= _MAX_UNKNOWNS and stored <= _MAX_STORED


def solve_precisely(problem: Problem, free: Flags, budget: int) -> Candidate | None:
    """Solve the problem from the set `free`, unless that takes over `budget` multiplications."""
    try:
        with localcontext(prec=_DIGITS):
            steps = _Steps(problem, budget)
            steps.exchange(np.flatnonzero(free | steps.is_pinned | (not problem.bounded)))
            steps.pivot()
            if steps.is_fixed.any():
                # Fixed values that disagree by rounding have vast multipliers. Their sums agree.
                steps.right[: len(steps.u)] -= steps.soft * steps.u * steps.is_fixed
                steps.pivot()
            bottom = np.where(steps.free & (np.abs(steps.x) > steps.margin), steps.x, 0)
            terms = _as_terms(steps.u), _as_terms(steps.z)
            return Candidate(bottom.astype(float), terms[0], steps.count, terms[1])
    except _OverBudget:
        return None


class _Steps:
    """The step's matrix and right-hand side, updated by the series that are exchanged."""

    def __init__(self, problem: Problem, budget: int) -> None:
        system, n = problem.system, problem.system.n_aggregates
        self.bounded, self.budget, self.count = problem.bounded, budget, 0
        self.margin = _NEGLIGIBLE * Decimal(problem.largest)
        self.is_fixed, self.is_pinned = np.split(system.variance == 0, [n])
        given = system.covariance.factor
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

    def exchange(self, series: Any) -> None:
        n = len(self.u)
        for i in series:
            sign, above = -1 if self.free[i] else 1, self.above[i]
            self._spend((len(above) + len(self.z)) ** 2)
            self.matrix[np.ix_(above, above)] += sign * self.variance[i]
            self.matrix[above, n:] += sign * self.factor[i]
            self.matrix[n:, above] -= sign * self.factor[i][:, None]
            self.matrix[n:, n:] -= np.outer(sign * self.factor[i], self.scaled[i])
            self.right[above] += sign * self.base[i]
            self.right[n:] -= sign * self.base[i] * self.scaled[i]
            self.free[i] ^= True

    def solve(self) -> None:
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

    def pivot(self) -> None:
        """Exchange until no series is on the wrong side of zero. Cycles end by Murty's rule."""
        fewest, patience = len(self.free) + 1, PATIENCE
        while True:
            self.solve()
            wrong = np.flatnonzero(np.where(self.free, -self.x, self.x) > self.margin)
            if len(wrong) == 0 or not self.bounded:
                return
            patience = PATIENCE if len(wrong) < fewest else patience - 1
            fewest = min(fewest, len(wrong))
            self.exchange(wrong if patience >= 0 else wrong[-1:])


def _as_terms(values: Decimals) -> Floats:
    terms = np.empty((_TERMS, len(values)))
    for term in terms:
        term[:] = values.astype(float)
        values = values - _exactly(term)
    return terms
