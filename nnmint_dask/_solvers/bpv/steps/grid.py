"""The step over series and time, on arrays of periods × series.

The bottom series' longer rows are eliminated exactly, each series on its own. That leaves the
aggregate series' rows, about as well conditioned as one period alone, for conjugate gradients.
Their preconditioner is exact over time within each series, and has the identities among series of
`crossed.py` in each period.
"""

from copy import copy
from typing import NamedTuple

import numpy as np

from nnmint_dask._arrays import Floats, Integers
from nnmint_dask._hierarchy.graph import SumGraph, add_parts, sum_up
from nnmint_dask._hierarchy.product import ProductStructure
from nnmint_dask._hierarchy.structure import Structure
from nnmint_dask._jit import kernel
from nnmint_dask._solvers.bpv.steps.crossed import Correction, add_correction, build_correction
from nnmint_dask._solvers.bpv.steps.equations import Links, links_of, with_wholes
from nnmint_dask._solvers.bpv.steps.overlaps import (
    Factors,
    Overlaps,
    add_row,
    count_overlaps,
    factorise,
    find_overlaps,
    solve,
)
from nnmint_dask._solvers.conjugate_gradients import conjugate_gradients

FEW_AGGREGATES = 2_000  # up to these, the compiled loop for any graph is quicker
_MAX_STORED = 20  # numbers in the factors, for each link of the graph


class Rows(NamedTuple):
    """The aggregate series' rows, or the bottom series' that are no cells, as periods × series."""

    periods: Integers  # those that have any
    place: Integers  # among the problem's aggregates, or -1
    variance: Floats  # infinite where there is no row
    overlaps: Overlaps

    def take(self, values: Floats) -> Floats:
        return np.append(values, 0.0).take(self.place)


def suits_a_grid(structure: Structure) -> bool:
    """Whether it is large, and its periods neither overlap very much nor have very few rows."""
    if not isinstance(structure, ProductStructure) or structure.is_tree:
        return False
    used, (first, end, *_) = structure.sums.any(axis=1), structure.timeline
    stored = (
        int(count_overlaps(first[used], end[used]).sum() + used.sum()) * structure.sums.shape[1]
    )
    return structure.n_aggregates > FEW_AGGREGATES and stored < _MAX_STORED * len(
        structure.graph.into
    )


class Grid:
    def __init__(self, structure: ProductStructure, variance: Floats) -> None:
        self.structure, series = structure, structure.series
        self.graph, self.links = series.graph, links_of(series)
        place = structure.on_grid(np.arange(structure.n_aggregates, dtype=np.int32), -1)
        padded = np.append(variance[: structure.n_aggregates], np.inf)
        self.upper, self.lower = (
            self._rows(own, padded) for own in np.split(place, [series.n_aggregates], axis=1)
        )
        self.precision = 1 / self.upper.variance
        # The preconditioner gives each aggregate series its own rows, and its bottom series' too.
        periods = np.concatenate([self.upper.periods, self.lower.periods])
        self._order = order = np.argsort(periods, kind="stable")
        self.joint_variance = self._joint_variance()
        self.joint = self._overlaps(periods[order])
        self.own_rows = np.argsort(order)[: len(self.upper.periods)]
        self.corrections = self._corrections(self.by_interval(variance[structure.n_aggregates :]))

    def with_variance(self, variance: Floats) -> "Grid":
        """Return the grid with other variances of the aggregates. Its norm and corrections stay."""
        grid, padded = copy(self), np.append(variance[: self.structure.n_aggregates], np.inf)
        grid.upper, grid.lower = (
            rows._replace(variance=padded.take(rows.place)) for rows in (self.upper, self.lower)
        )
        grid.joint_variance = grid._joint_variance()
        return grid

    def _joint_variance(self) -> Floats:
        summed = [sum_up(self.graph, row) for row in self.lower.variance]
        return np.vstack([self.upper.variance, *summed])[self._order]

    def by_interval(self, values: Floats) -> Floats:
        """Return the cells' values as intervals × bottom series, with 0 where there is no cell."""
        cells = self.structure.cells
        if len(values) == cells.size:
            return values.reshape(cells.shape)
        grid = np.zeros(cells.shape)
        grid[cells] = values
        return grid

    def _rows(self, place: Integers, variance: Floats) -> Rows:
        periods = np.flatnonzero((place >= 0).any(axis=1))
        place = np.ascontiguousarray(place[periods])
        return Rows(periods, place, variance.take(place), self._overlaps(periods))

    def _overlaps(self, periods: Integers) -> Overlaps:
        timeline = self.structure.timeline
        return find_overlaps(timeline.first[periods], timeline.end[periods])

    def _corrections(self, cells: Floats) -> dict[int, Correction]:
        """Return those that the rows of `upper` need. Periods of one kind mostly share one."""
        series, (first, end, _, _) = self.structure.series, self.upper.overlaps
        built: dict[bytes, Correction] = {}
        for k, own in enumerate(self.upper.variance):
            if own.tobytes() not in built:
                present = np.isfinite(own)
                variance = np.append(own[present], cells[first[k] : end[k]].sum(axis=0))
                reduced = series if present.all() else series.without(~present)
                correction = build_correction(reduced, variance)
                places = np.flatnonzero(present).astype(np.uint32)
                built[own.tobytes()] = correction._replace(
                    aggregates=places[correction.aggregates], coarse=places[correction.coarse]
                )
        found = (built[own.tobytes()] for own in self.upper.variance)
        return {k: correction for k, correction in enumerate(found) if len(correction.pivots)}


class GridMatrix:
    """`active` is each cell's variance if it is free, and otherwise 0."""

    def __init__(self, grid: Grid, active: Floats) -> None:
        self._grid, self._active = grid, grid.by_interval(active)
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
def _above(graph: SumGraph, periods: Overlaps, rows: Floats, n_intervals: int) -> Floats:
    """Return, by interval, each aggregate series' values plus those above it, and a spare slot."""
    above = np.zeros((n_intervals, rows.shape[1] + 1))
    own = np.empty(above.shape[1])
    for k in range(len(rows)):
        with_wholes(graph, rows[k], own)
        for interval in range(periods.first[k], periods.end[k]):
            add_row(above[interval], own)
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
    for interval in range(len(active) if len(own) else 0):
        _pull(graph, links, above[interval], pull)
        variance = active[interval]
        for k in range(len(own)):
            if periods.first[k] <= interval < periods.end[k]:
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
    for interval in range(len(active)):
        is_new = interval == 0  # neighbouring intervals mostly lie in the same periods
        for k in range(len(own)):
            is_new |= interval == periods.first[k] or interval == periods.end[k]
        if is_new:
            pull[:] = 0.0
            for k in range(len(own)):
                if periods.first[k] <= interval < periods.end[k]:
                    add_row(pull, own[k])
        variance, values = active[interval], above[interval]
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
        for interval in range(periods.first[k], periods.end[k]):
            add_row(row, moved[interval])
        for a in range(len(row)):
            row[a] = row[a] + own[a] * x[a] if own[a] < np.inf else 0.0
    return out
