"""The step's matrix A_F over series and time, by its product structure.

The bottom series' longer rows are eliminated exactly, each series on its own. That leaves the
aggregate series' rows, about as well conditioned as one period alone, for conjugate gradients.
Their preconditioner is exact over time within each series, and has the identities among series of
`steps/preconditioner.py` in each period.
"""

import numpy as np

from nnmint_dask._arrays import Floats
from nnmint_dask._hierarchy.graph import SumGraph, add_parts, sum_up
from nnmint_dask._jit import kernel
from nnmint_dask._solvers.bpv.periods.grid import Grid
from nnmint_dask._solvers.bpv.periods.intervals import (
    Factors,
    Overlaps,
    add_row,
    factorise,
    solve,
)
from nnmint_dask._solvers.bpv.steps.preconditioner import add_correction
from nnmint_dask._solvers.bpv.steps.products import Links, with_wholes
from nnmint_dask._solvers.conjugate_gradients import conjugate_gradients


class GridMatrix:
    """`active` is each cell's variance if it is free, and otherwise 0."""

    def __init__(self, grid: Grid, active: Floats) -> None:
        self._grid, self._active = grid, grid.by_piece(active)
        self._lower = factorise(grid.lower.overlaps, grid.lower.variance, self._active)
        summed = np.array([sum_up(grid.graph, row) for row in self._active])
        self._joint = factorise(grid.joint, grid.joint_variance, summed)

    def solve(
        self, right: Floats, accuracy: float, target: float, budget: int
    ) -> tuple[Floats, int]:
        """Solve to a relative `accuracy`, or until the residual meets `target`.

        Also returns the products used. With a `budget` of none, the preconditioner stands in.
        """
        upper, lower = self._grid.upper, self._grid.lower
        own, rows = lower.take(right), upper.take(right)
        rows -= self._product(np.zeros(rows.shape), own.copy())
        precision, used = self._grid.precision.ravel(), 0
        if budget:
            solution, used = conjugate_gradients(
                lambda x: self._product(x.reshape(rows.shape), np.zeros(own.shape)).ravel(),
                lambda residual: (self._smooth(residual.reshape(rows.shape)).ravel(), 0.0),
                rows.ravel(),
                accuracy=accuracy,
                budget=budget,
                is_small=lambda residual: bool(residual @ (residual * precision) <= target**2),
            )
            rows = solution.reshape(rows.shape)
        else:
            rows = self._smooth(rows)
        self._eliminate(rows, own)
        step = np.empty(len(right) + 1)
        step[upper.place], step[lower.place] = rows, own
        return step[:-1], used

    def _eliminate(self, rows: Floats, own: Floats) -> Floats:
        """Turn the right-hand sides of the bottom series' `own` rows into their solution."""
        grid = self._grid
        above = _above(grid.graph, grid.upper.overlaps, rows, len(self._active))
        _eliminate(
            grid.graph, grid.links, grid.lower.overlaps, self._lower, self._active, above, own
        )
        return above

    def _product(self, rows: Floats, own: Floats) -> Floats:
        """Return the aggregate series' part of A_F x, where x has `rows`, and solves `own`."""
        grid, above = self._grid, self._eliminate(rows, own)
        _collect(grid.graph, grid.links, grid.lower.overlaps, self._active, own, above)
        return _sum_periods(grid.upper.overlaps, grid.upper.variance, rows, above)

    def _smooth(self, residual: Floats) -> Floats:
        grid = self._grid
        joint = np.zeros(grid.joint_variance.shape)
        joint[grid.own_rows] = residual
        solve(grid.joint, self._joint, joint)
        smoothed = joint[grid.own_rows]
        for k, correction in grid.corrections.items():
            add_correction(correction, residual[k], smoothed[k])
        return smoothed


@kernel
def _above(graph: SumGraph, periods: Overlaps, rows: Floats, n_pieces: int) -> Floats:
    """Return, by piece, each aggregate series' values plus those above it, and a spare slot."""
    above = np.zeros((n_pieces, rows.shape[1] + 1))
    own = np.empty(above.shape[1])
    for k in range(len(rows)):
        with_wholes(graph, rows[k], own)
        for piece in range(periods.first[k], periods.end[k]):
            add_row(above[piece], own)
    return above


@kernel
def _pull(graph: SumGraph, links: Links, above: Floats, pull: Floats) -> None:
    """Set each bottom series' `pull` to the sum of its finest aggregates' entries."""
    runs, other = links.runs, links.other
    for r in range(len(runs)):
        shared = above[runs[r, 2]]
        for i in range(runs[r, 0], runs[r, 1]):
            pull[i] = shared + above[other[i]]
    start = graph.start[graph.n_aggregates :]
    for i in links.wide:
        pull[i] = 0.0
        for e in range(start[i], start[i + 1]):
            pull[i] += above[graph.into[e]]


@kernel
def _eliminate(
    graph: SumGraph,
    links: Links,
    periods: Overlaps,
    factors: Factors,
    active: Floats,
    above: Floats,
    own: Floats,
) -> None:
    pull = np.empty(active.shape[1])
    for piece in range(len(active) if len(own) else 0):
        _pull(graph, links, above[piece], pull)
        variance = active[piece]
        for k in range(len(own)):
            if periods.first[k] <= piece < periods.end[k]:
                row = own[k]
                for i in range(len(pull)):
                    row[i] -= variance[i] * pull[i]
    solve(periods, factors, own)


@kernel
def _collect(
    graph: SumGraph, links: Links, periods: Overlaps, active: Floats, own: Floats, above: Floats
) -> None:
    """Replace `above` by the sums of how far each cell moves."""
    runs, other, start = links.runs, links.other, graph.start[graph.n_aggregates :]
    pull, sums = np.empty(active.shape[1]), np.empty(above.shape[1])
    for piece in range(len(active)):
        is_new = piece == 0  # neighbouring pieces mostly lie in the same periods
        for k in range(len(own)):
            is_new |= piece == periods.first[k] or piece == periods.end[k]
        if is_new:
            pull[:] = 0.0
            for k in range(len(own)):
                if periods.first[k] <= piece < periods.end[k]:
                    add_row(pull, own[k])
        variance, values = active[piece], above[piece]
        sums[:] = 0.0
        for r in range(len(runs)):
            shared, total = values[runs[r, 2]], 0.0
            for i in range(runs[r, 0], runs[r, 1]):
                moved = variance[i] * (pull[i] + (shared + values[other[i]]))
                sums[other[i]] += moved
                total += moved
            sums[runs[r, 2]] += total
        for i in links.wide:
            moved = pull[i]
            for e in range(start[i], start[i + 1]):
                moved += values[graph.into[e]]
            for e in range(start[i], start[i + 1]):
                sums[graph.into[e]] += variance[i] * moved
        add_parts(graph, sums)
        for a in range(len(sums)):
            values[a] = sums[a]


@kernel
def _sum_periods(periods: Overlaps, variance: Floats, rows: Floats, moved: Floats) -> Floats:
    """Return D x plus the sums of `moved` over each period, and 0 where there is no row."""
    out = np.zeros(rows.shape)
    for k in range(len(out)):
        row, own, x = out[k], variance[k], rows[k]
        for piece in range(periods.first[k], periods.end[k]):
            add_row(row, moved[piece])
        for a in range(len(row)):
            row[a] = row[a] + own[a] * x[a] if own[a] < np.inf else 0.0
    return out
