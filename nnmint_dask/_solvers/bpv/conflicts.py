"""Proves that bounds cannot all be met, by Farkas' lemma, and finds few that show it.

Take any weights d of the aggregates. Their bounds say how large dᵀCb may be at most, and the bottom
series' bounds how small it can be at least. If the second exceeds the first, that is the gap.
"""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from nnmint_dask._arrays import Flags, Floats, Integers
from nnmint_dask._hierarchy.graph import least_overlapping, spread_down, sum_up
from nnmint_dask._registry import SOLVERS
from nnmint_dask._solvers.measurement import add_up
from nnmint_dask._solvers.problem import RightHandSide
from nnmint_dask._spelling import spell

ROUNDING = 1e-16
MET = 1e-13  # the relative miss of a bound that floats cannot meet any better
_TOLERABLE = 1e-2  # a larger gap is a mistake, for which no tolerance is suggested
_UNINVOLVED = 1e-3  # a weight below this share of the largest names no series
_MAX_ENTRIES = 200_000  # of the linear programme that looks for a small conflict
_MAX_AGGREGATES = 2_000


class Conflict(NamedTuple):
    miss: float = 0.0  # unavoidable, and relative to the bounds' size; 0 if nothing is proved
    gap: float = 0.0
    direction: Floats = np.empty(0)  # d


def simple_fractions(direction: Floats) -> Floats:
    """Most proofs have entries of 0, ±1 or simple fractions, and are exact once rounded to them."""
    return np.round(direction * 720) / 720


def rounding_advice(miss: float) -> str:
    """Return a sentence with the tolerance that accepts a proven gap, if that may be rounding."""
    if not 0 < miss <= _TOLERABLE:
        return ""
    enough = float(f"1e{math.ceil(math.log10(2 * max(miss, SOLVERS['bpv'].tolerance)))}")
    return f" If the gap is only rounding, {spell('tolerance', enough)} accepts it."


class Conflicts:
    """Looks for conflicts among one problem's bounds."""

    def __init__(self, problem: RightHandSide) -> None:
        self._problem, self._graph = problem, problem.system.graph
        (self._least, self._lower), (self._most, self._upper) = (
            np.split(values, [self._graph.n_aggregates]) for values in problem.all_bounds[:2]
        )

    @cached_property
    def _ceiling(self) -> Floats:
        """Each bottom series' upper bound or, if none can be negative, that of an aggregate."""
        if not self._problem.nonnegative:
            return self._upper
        ceiling = least_overlapping(self._graph, self._most.copy())[len(self._most) :]
        return np.maximum(np.minimum(self._upper, ceiling), self._lower)

    @cached_property
    def without_room(self) -> Integers:
        """The bottom series that can only be at their lower bound."""
        return np.flatnonzero(self._lower == (self._ceiling if 0 in self._most else self._upper))

    def of_one_aggregate(self) -> Conflict:
        """Return the worst conflict between an aggregate and its own bottom series."""
        worst, direction = 0.0, np.zeros(len(self._most))
        for sign, own, bottom in ((1, self._most, self._lower), (-1, self._least, self._upper)):
            if not len(bounded := np.flatnonzero(np.isfinite(own))):
                continue
            gaps = np.maximum(sign * (sum_up(self._graph, bottom)[bounded] - own[bounded]), 0.0)
            misses = gaps / np.maximum(np.abs(own[bounded]), gaps + (gaps == 0))
            if misses.max() > worst:
                worst, direction[:], direction[bounded[misses.argmax()]] = misses.max(), 0.0, sign
        return self.along(direction)

    def along(self, direction: Floats) -> Conflict:
        """Return the best proof that is `direction`, or near to it."""
        direction = self._usable(direction)
        if not direction.any():
            return Conflict()
        direction /= np.abs(direction).max()
        nearby = [direction]
        for rounded in (simple_fractions(direction), np.round(direction)):
            if not np.array_equal(rounded, nearby[-1]):
                nearby.append(rounded)
        return max(map(self._proved_by, nearby), key=lambda conflict: conflict.miss)

    def _usable(self, direction: Floats) -> Floats:
        return direction * np.isfinite(np.where(direction > 0, self._most, self._least))

    def _proved_by(self, d: Floats) -> Conflict:
        spread = spread_down(self._graph, d)
        extreme = np.where(spread < 0, self._ceiling, self._lower)
        is_open = np.isinf(extreme)
        # Only weights that cancel may leave a trace on a series without a bound.
        if (np.abs(spread) > 1e-12 * spread_down(self._graph, np.abs(d)))[is_open].any():
            return Conflict()
        sums = np.concatenate([np.empty(len(d)), np.where(is_open | (spread == 0), 0.0, extreme)])
        add_up(self._graph, sums)
        used = np.flatnonzero(d)
        bounds = d[used] * np.where(d > 0, self._most, self._least)[used]
        terms = np.concatenate([d[used] * sums[used], -bounds])
        gap = math.fsum(terms)
        if (d != d.round()).any():  # then the terms were rounded
            gap -= 4 * ROUNDING * float(np.abs(terms).sum())
        size = float(np.abs(bounds).sum())
        if not self._problem.nonnegative:
            size = max(size, float(np.abs(spread) @ np.abs(sums[len(d) :])))
        return Conflict(gap / (size or gap), gap, d) if gap > 0 else Conflict()

    def smallest(self, direction: Floats) -> Conflict:
        """Return a conflict among the aggregates of `direction` that needs each of its bounds.

        The vertices of the set of all proofs are such (Gleeson and Ryan), and the simplex method
        ends at one. Where that would take long, `direction` stands.
        """
        from scipy import optimize, sparse

        usable = self._usable(direction)
        used = np.argsort(-np.abs(usable))[: min(np.count_nonzero(usable), _MAX_AGGREGATES)]
        if len(used) < 2:
            return self.along(direction)
        # Bottom series in the same aggregates act as one.
        marks = np.zeros(len(usable))
        marks[used] = np.random.default_rng(0).integers(1, 2**40, len(used))
        marks = spread_down(self._graph, marks)
        inside = np.flatnonzero(marks)
        _, first, kind = np.unique(marks[inside], return_index=True, return_inverse=True)
        matrix = self._problem.system.structure.aggregation_matrix()[used][:, inside[first]]
        if matrix.nnz > _MAX_ENTRIES:
            return self.along(direction)
        signs = np.sign(usable[used])
        lower, upper = (
            np.bincount(kind, v[inside], len(first)) for v in (self._lower, self._upper)
        )
        own = np.where(signs > 0, self._most[used], self._least[used])
        gains, one = np.concatenate([-signs * own, lower, -upper]), sparse.eye_array(len(first))
        balance = sparse.hstack([matrix.T @ sparse.diags_array(signs), -one, one], format="csc")
        finite = np.flatnonzero(np.isfinite(gains))
        gains = gains[finite] / (np.abs(own).max() or 1.0)
        found = optimize.linprog(
            -gains,
            A_eq=sparse.vstack(
                [balance[:, finite], sparse.csr_array(1.0 * (finite < len(used))[None])]
            ),
            b_eq=np.append(np.zeros(len(first)), 1.0),
            method="highs-ds",
        )
        if not found.success:
            return self.along(direction)
        vertex = np.zeros(len(usable))
        vertex[used] = signs * found.x[: len(used)]
        return self.along(vertex)

    def involved(self, conflict: Conflict) -> tuple[Integers, Flags]:
        """Return the series whose bounds conflict, the weightiest first, and which are upper."""
        spread = spread_down(self._graph, conflict.direction)
        is_default = (spread > 0) & (self._lower == 0) & (self._upper > 0)
        weights = np.concatenate([conflict.direction, -spread * ~is_default])
        bounds = np.where(weights > 0, *self._problem.all_bounds[1::-1])
        involved = np.flatnonzero((np.abs(weights) > _UNINVOLVED) & np.isfinite(bounds))
        series = involved[np.argsort(-np.abs(weights[involved]).round(3), kind="stable")]
        return series, weights[series] > 0
