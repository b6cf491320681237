"""The step on a large crossed hierarchy: its forest is eliminated exactly, by the sweeps of a tree.

Conjugate gradients then run on the coupling rows alone. A product is two light passes over the
bottom series, and the preconditioner is the coarse model of `coarse.py`, factorised.
"""

from typing import NamedTuple

import numpy as np

from nnmint_dask._arrays import Floats, Integers
from nnmint_dask._hierarchy.graph import SumGraph
from nnmint_dask._jit import kernel
from nnmint_dask._solvers.bpv.steps.cholesky import Pattern, factorise
from nnmint_dask._solvers.bpv.steps.crossed import add_correction
from nnmint_dask._solvers.bpv.steps.equations import Equations, Step, dot, step_of
from nnmint_dask._solvers.bpv.steps.tree import sweep_down, sweep_up
from nnmint_dask._solvers.conjugate_gradients import ROUNDING

_ONE = np.uint64(1)  # a plain 1 would make an index signed


class Crossing(NamedTuple):
    """Each bottom series' class, and its parent in the forest. One of the two comes in runs."""

    ends: Integers  # of the runs
    shared: Integers  # by run
    other: Integers  # by series
    has_runs_of_classes: bool


@kernel
def _carry(crossing: Crossing, active: Floats, values: Floats, to_classes: bool, n: int) -> Floats:
    """Return the `n` sums of `active` times `values`: of the parents by class, or the reverse."""
    ends, shared, other, has_runs_of_classes = crossing
    sums, i = np.zeros(n), np.uint64(0)
    for r in range(len(ends)):
        end = np.uint64(ends[r])
        if to_classes == has_runs_of_classes:
            total = 0.0
            while i + _ONE < end:  # in pairs, since `total` waits on each addition
                total += active[i] * values[other[i]] + active[i + _ONE] * values[other[i + _ONE]]
                i += _ONE + _ONE
            sums[shared[r]] += total + (active[i] * values[other[i]] if i < end else 0.0)
        else:
            value = values[shared[r]]
            for k in range(i, end):
                sums[other[k]] += active[k] * value
        i = end
    return sums


@kernel
def _product(by_line: tuple[Integers, Integers], values: Floats) -> Floats:
    """Multiply by the coarse model's C, given by row, or by its transpose."""
    start, entries = by_line
    sums = np.zeros(len(start) - 1)
    for k in range(len(sums)):
        for e in range(start[k], start[k + 1]):
            sums[k] += values[entries[e]]
    return sums


@kernel
def _coarse_variances(forest: "Forest", variance: Floats, spreads: Floats) -> Floats:
    """A merged row gets the variance with which it resists a pull as much as its members do."""
    rows, merged = forest.rows, forest.merged
    resisted, yielded = np.zeros(len(rows)), np.zeros(len(rows))
    for a in range(len(merged)):
        share = spreads[a] / (spreads[a] + variance[a])
        resisted[merged[a]] += share * spreads[a]
        yielded[merged[a]] += share * variance[a]
    for k in range(len(rows)):
        if rows[k] < len(merged):
            yielded[k] = variance[rows[k]]
        else:
            yielded[k] = yielded[k] * (1 + yielded[k] / resisted[k]) if resisted[k] > 0 else 1.0
    return yielded


@kernel
def _sweep_down(forest: "Forest", variance: Floats, spreads: Floats, swept: Floats) -> Floats:
    for a in forest.rows:
        swept[a] = 0.0
    u = np.empty(len(swept) - 1)
    sweep_down(forest.parents, variance, spreads, swept, u)
    return u


class Forest(NamedTuple):
    """The coarse model's rows are in the order of their elimination."""

    graph: SumGraph
    parents: Integers  # in the forest; a coupling row has neither parent nor parts there
    crossing: Crossing
    rows: Integers  # the aggregate of each coarse row, or the spare slot for a merged one
    merged: Integers  # the coarse row of each aggregate
    pattern: Pattern  # whose columns are the classes

    @kernel
    def solve(self, equations: Equations) -> Step:
        graph, parents, crossing, rows, _, pattern = self
        variance, active, linked, gap, accuracy, precision, target, budget = equations
        size, n_classes, up = len(gap), len(pattern.holders[0]) - 1, True
        spreads, pull = sweep_up(parents, variance, linked, gap)
        change = _sweep_down(self, variance, spreads, pull)
        residual = _product(pattern.members, _carry(crossing, active, pull, up, n_classes))
        own, weights = _coarse_variances(self, variance, spreads), np.zeros(len(rows))
        for k, a in enumerate(rows):
            residual[k], weights[k] = (
                (gap[a] - residual[k], precision[a]) if a < size else (0.0, 0.0)
            )
        free = _carry(crossing, active, np.ones(size + 1), up, n_classes)
        factors = factorise(pattern, own, free)

        direction, energy, enough, used = np.zeros(len(rows)), np.inf, 0.0, 0
        while used < budget:
            smoothed, left = np.zeros(len(rows)), 0.0
            add_correction(factors, residual, smoothed)
            previous, energy = energy, dot(residual, smoothed)
            for k in range(len(rows)):
                direction[k] = (smoothed[k] + energy / previous * direction[k]) * (rows[k] < size)
                left += residual[k] ** 2 * weights[k]
            if used == 0:
                enough = energy * max(accuracy, ROUNDING) ** 2
            if not (energy > enough and left > target**2):
                break
            # The direction pulls on the classes, and the forest resists.
            pulled = _product(pattern.holders, direction)
            swept = _carry(crossing, active, pulled, not up, size + 1)
            for a in range(size):
                swept[parents[a]] += swept[a] * (variance[a] / (variance[a] + spreads[a]))
            response = _sweep_down(self, variance, spreads, swept)
            moved = _carry(crossing, active, swept, up, n_classes)
            for c in range(n_classes):
                moved[c] = free[c] * pulled[c] - moved[c]
            product, used = _product(pattern.members, moved), used + 1
            for k in range(len(rows)):
                product[k] = (product[k] + own[k] * direction[k]) * (rows[k] < size)
            curvature = dot(direction, product)
            if not curvature > 0.0:
                break
            length = energy / curvature
            for a in range(size):
                change[a] -= length * response[a]
            for k, a in enumerate(rows):
                residual[k] -= length * product[k]
                if a < size:
                    change[a] += length * direction[k]
        return step_of(graph, equations, change, used)
