"""Sums over time, on a grid of periods × series. Nothing here uses the solver's graph."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from nnmint_dask._arrays import Flags, Floats
from nnmint_dask._calendar.periods import Period
from nnmint_dask._review.tiles import Tile, Tiles, Values, first_known
from nnmint_dask._tables.stretch_rows import StretchRows


@dataclass(frozen=True, eq=False)
class Timetable:
    """Stretches with the same series, one after another. Each of their periods is a horizon.

    Values are horizons × series, or that for each draw, with NaN where there is no row.
    """

    stretches: Sequence[StretchRows]

    @cached_property
    def periods(self) -> list[Period]:
        return [period for arranged in self.stretches for period in arranged.stretch.periods]

    @cached_property
    def is_sum(self) -> Flags:
        return np.concatenate([arranged.is_sum() for arranged in self.stretches])

    @cached_property
    def has_hidden_cells(self) -> bool:
        return any(arranged.is_hidden().any() for arranged in self.stretches)

    def placed(self) -> Iterator[tuple[int, StretchRows]]:
        """Yield each stretch after the number of its first horizon."""
        first = 0
        for arranged in self.stretches:
            yield first, arranged
            first += len(arranged.rows)

    def summed(self, values: Floats) -> Floats:
        """Return each period's sum of the series' shorter rows, or NaN if they leave a gap."""
        return self._totals(values, _absences, first_known)

    def at_least(self, values: Floats) -> Floats:
        """Return each period's largest sum of shorter rows that do not overlap. Gaps are 0."""
        return self._totals(values, _zeros, np.fmax)

    def _totals(
        self,
        values: Floats,
        fillers: Callable[[StretchRows], Iterator[Tile]],
        choose: Callable[[Values, Values], Values],
    ) -> Floats:
        totals = np.empty(values.shape)
        for first, arranged in self.placed():
            periods = enumerate(arranged.stretch.periods, first)
            own = [Tile(period.start, period.end, values[..., k, :]) for k, period in periods]
            tiles = Tiles([*own, *fillers(arranged)], choose)
            for k, tile in enumerate(own, first):
                totals[..., k, :] = tiles.total(tile.start, tile.end, without=tile)
        return totals


def _absences(arranged: StretchRows) -> Iterator[Tile]:
    """A bottom series adds nothing while it does not exist."""
    aggregates = np.full(arranged.catalog.structure.n_aggregates, np.nan)
    for (start, end), source in zip(pairwise(arranged.stretch.cuts), arranged.source, strict=True):
        if (source < 0).any():
            yield Tile(start, end, np.append(aggregates, np.where(source < 0, 0.0, np.nan)))


def _zeros(arranged: StretchRows) -> Iterator[Tile]:
    return (Tile(start, end, 0.0) for start, end in pairwise(arranged.stretch.cuts))
