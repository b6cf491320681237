"""A system over series and time as arrays of periods × series, for every step to share."""

from copy import copy
from typing import NamedTuple

import numpy as np

from nnmint_dask._arrays import Floats, Integers
from nnmint_dask._hierarchy.graph import sum_up
from nnmint_dask._hierarchy.product import ProductStructure
from nnmint_dask._hierarchy.structure import Structure
from nnmint_dask._solvers.bpv.periods.intervals import Overlaps, count_overlaps, find_overlaps
from nnmint_dask._solvers.bpv.steps.preconditioner import Correction, build_correction
from nnmint_dask._solvers.bpv.steps.products import links_of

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
        self.corrections = self._corrections(self.by_piece(variance[structure.n_aggregates :]))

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

    def by_piece(self, values: Floats) -> Floats:
        """Return the cells' values as pieces × bottom series, with 0 where there is no cell."""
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
