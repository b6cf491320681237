"""The step in 200 digits: the last resort for a problem that defeats float64, unless it is large.

That takes variances some twenty orders of magnitude apart, and a series that only the difference
of much larger, fixed or nearly certain ones determines. A step solves, in the symbols of
`steps/linear.py`,

    A_F u − V z = C_F ŷ_F − ŷ_a,   Vᵀu + R z = c

and an aggregate that is fixed, or held at a bound, has a variance too small to matter.
"""

from decimal import Decimal, localcontext

import numpy as np

from nnmint_dask._arrays import Flags, Floats
from nnmint_dask._solvers.bpv.pivoting import block_principal_pivoting
from nnmint_dask._solvers.certificate import Candidate
from nnmint_dask._solvers.extended import DIGITS, as_terms, exactly
from nnmint_dask._solvers.problem import RightHandSide

_MAX_UNKNOWNS = 4_000  # aggregates, and columns of U
_MAX_STORED = 500_000  # series times columns of U; a number takes 200 bytes
_STEPS_EACH = 20  # for each series; with more, the steps go round in a circle
_TERMS = 4  # floats for each multiplier
_NEGLIGIBLE = Decimal("1e-50")


class _OverBudget(Exception):
    pass


def is_small(problem: RightHandSide) -> bool:
    factor = problem.system.covariance.factor
    rank = 0 if factor is None else factor.shape[1]
    stored = len(problem.base) * (rank + 10)
    return problem.system.n_aggregates + rank <= _MAX_UNKNOWNS and stored <= _MAX_STORED


def solve_precisely(problem: RightHandSide, near: Floats, budget: int) -> Candidate | None:
    """Solve from the forecasts `near`, unless that takes over `budget` multiplications."""
    try:
        with localcontext(prec=DIGITS):
            step, n = PreciseStep(problem, budget), problem.system.n_aggregates
            step.start_from(near)
            if block_principal_pivoting(step, np.inf, murty=not problem.bounds) == "cycling":
                step = PreciseStep(problem, step.budget)
                _descend(step, near)
            if (step.is_fixed[:n] | ~step.free[:n]).any():
                # Bounds that disagree by rounding have vast multipliers. Their sums agree.
                step.right[:n] -= step.soft * step.u
                block_principal_pivoting(step, np.inf, murty=True)
            values = np.where(step.free, step.x, step.bound)
            for bound in (step.upper, step.lower):
                values = np.where(np.abs(values - bound) > step.margin, values, bound)
            u = np.where(problem.all_bounds.no_forecast & step.free[:n], 0, step.u)
            u, z = as_terms(u, _TERMS), as_terms(step.z, _TERMS)
            return Candidate(values[n:].astype(float), u, step.count, z, needs_decimals=True)
    except _OverBudget:
        return None


def _descend(step: "PreciseStep", near: Floats) -> None:
    """Go from `near` to the optimum without leaving the bounds: a primal active-set method.

    Murty's rule passes through bounds that conflict, and may take many thousands of steps there.
    """
    step.start_from(near)
    place = np.minimum(np.maximum(exactly(np.nan_to_num(near)), step.lower), step.upper)
    while True:
        step.solve(rough=False)
        infeasible, share = step.infeasible(), Decimal(1)
        if len(leaving := np.flatnonzero(infeasible & step.free)):
            x, start = step.x[leaving], place[leaving]
            bound = np.minimum(np.maximum(x, step.lower[leaving]), step.upper[leaving])
            shares = (bound - start) / (x - start)
            share, chosen = shares.min(), leaving[shares.argmin()]
        elif infeasible.any():
            chosen = np.flatnonzero(infeasible)[-1]
        else:
            return
        place = np.where(step.free, place + share * (step.x - place), place)
        place = np.minimum(np.maximum(place, step.lower), step.upper)
        step.exchange(np.arange(len(place)) == chosen)


class PreciseStep:
    """The step's matrix and right-hand side, updated by the series that are exchanged.

    `free` and x cover the aggregates too. A series that is not free is held at its `bound`.
    """

    def __init__(self, problem: RightHandSide, budget: int) -> None:
        system, n, bounds = problem.system, problem.system.n_aggregates, problem.all_bounds
        self.budget, self.count, self.is_fixed = budget, 0, system.variance == 0
        self.margin = _NEGLIGIBLE * Decimal(problem.largest)
        self.lower, self.upper = exactly(bounds.lower), exactly(bounds.upper)
        self.factor = factor = exactly(system.covariance.dense_factor())
        self._spend(factor.size * factor.shape[1])
        self.base, self.variance = exactly(problem.base), exactly(system.variance)
        if problem.pulled:
            self.base = exactly(problem.pulled[0]) + exactly(problem.pulled[1])
        no_forecast = np.flatnonzero(bounds.no_forecast)
        factor[no_forecast], self.variance[no_forecast] = (
            Decimal(0),
            self.variance[no_forecast] / _NEGLIGIBLE,
        )
        by_column = system.structure.aggregation_matrix().tocsc()
        self.above = np.split(by_column.indices, by_column.indptr[1:-1])
        self.scaled = factor / np.where(self.is_fixed, 1, self.variance)[:, None]

        # In proportion to their values, so that bounds that disagree miss by the same share.
        sizes = np.abs(problem.base.clip(bounds.lower, bounds.upper)[:n])
        sizes = np.maximum(sizes / problem.largest, 1e-40)
        self.soft = exactly(sizes) * Decimal(problem.deviation.min()) ** 2 * _NEGLIGIBLE
        # The aggregates start free, and the bottom series held at 0.
        size = n + factor.shape[1]
        self.matrix = np.full((size, size), Decimal(0), object)
        self.matrix[n:, n:] = factor[n:].T @ self.scaled[n:] + np.eye(size - n, dtype=int)
        self.matrix[:n, n:], self.matrix[n:, :n] = -factor[:n], factor[:n].T
        self.right = np.concatenate([-self.base[:n], self.base[n:] @ self.scaled[n:]])
        self.free, self.bound = np.arange(len(self.base)) < n, np.full(len(self.base), Decimal(0))

        # Eliminating the smallest aggregates first keeps the matrix sparse.
        self.order = np.argsort([*system.structure.sizes, *[np.inf] * factor.shape[1]])
        self.pattern = np.ones((size, size), bool)
        self.pattern[:n, :n] = (by_column @ by_column.T).astype(bool).toarray()
        self.u, self.z, self.x = self.right[:n], self.right[n:], self.base

    def start_from(self, forecasts: Floats) -> None:
        """Hold the series that are at a bound in `forecasts`, and free the others."""
        self.x = exactly(np.nan_to_num(forecasts))
        is_free = ((self.lower < self.x) & (self.x < self.upper)) | self.is_fixed
        stays_at_zero = ~self.free & ~is_free & (self.lower == 0) & (self.x <= 0)
        self.exchange(~self.free & ~stays_at_zero)
        self.exchange(self.free & ~is_free)

    def _spend(self, multiplications: int) -> None:
        self.budget -= multiplications
        if self.budget < 0:
            raise _OverBudget

    def exchange(self, series: Flags) -> None:
        n = len(self.u)
        for i in np.flatnonzero(series):
            if self.free[i]:
                self.bound[i] = self.lower[i] if self.x[i] <= self.lower[i] else self.upper[i]
            sign, distance = -1 if self.free[i] else 1, self.base[i] - self.bound[i]
            above, toward = (np.array([i]), -sign) if i < n else (self.above[i - n], sign)
            self._spend((len(above) + len(self.z)) ** 2)
            if i >= n:
                self.matrix[np.ix_(above, above)] += sign * self.variance[i]
            self.matrix[above, n:] += toward * self.factor[i]
            self.matrix[n:, above] -= toward * self.factor[i][:, None]
            self.matrix[n:, n:] -= np.outer(sign * self.factor[i], self.scaled[i])
            self.right[above] += toward * distance
            self.right[n:] -= sign * distance * self.scaled[i]
            self.free[i] ^= True

    def solve(self, rough: bool) -> None:
        """Gaussian elimination, which needs no pivoting here."""
        matrix, right, pattern = self.matrix.copy(), self.right.copy(), self.pattern.copy()
        n, later = len(self.u), []
        is_held = self.is_fixed[:n] | ~self.free[:n]
        # Were free ones not as soft, one could be on the wrong side whether held or free.
        matrix[np.diag_indices(n)] += self.soft + np.where(is_held, 0, self.variance[:n])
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
        self.x = self.base - self.factor @ self.z - self.variance * np.append(-self.u, pull)
        self.count += 1
        if self.count > _STEPS_EACH * len(self.base):
            raise _OverBudget

    def infeasible(self) -> Flags:
        outside = np.maximum(self.lower - self.x, self.x - self.upper)
        inside = np.where(self.bound == self.lower, self.x - self.bound, self.bound - self.x)
        return (np.where(self.free, outside, inside) > self.margin) & (
            self.free | (self.lower < self.upper)
        )
