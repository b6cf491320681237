"""Adds up rows that lie end to end in time, for many series at once, without the solver's graph."""

from bisect import bisect_right
from collections.abc import Callable, Iterable, Iterator, Sequence
from datetime import datetime
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np

from nnmint_dask._arrays import Floats
from nnmint_dask._tables.periods import OverlapRows

Values = Floats | float


class Tile(NamedTuple):
    start: datetime
    end: datetime
    values: Values  # NaN for a series that lacks this tile


def _first_known(one: Values, other: Values) -> Values:
    return np.where(np.isnan(one), other, one)


class Tiles:
    """Of several ways to fill a time, `choose` picks one. It is offered short tiles first."""

    def __init__(
        self, tiles: Iterable[Tile], choose: Callable[[Values, Values], Values] = _first_known
    ) -> None:
        self._tiles = sorted(tiles, key=lambda tile: (tile.end, tile.end - tile.start))
        self._ends, self._choose = [tile.end for tile in self._tiles], choose

    def total(self, start: datetime, end: datetime, without: Tile | None = None) -> Values:
        """Return the sum of tiles that fill this time with no gap or overlap, or else NaN."""
        reached: dict[datetime, Values] = {}
        for tile in self._tiles[bisect_right(self._ends, start) : bisect_right(self._ends, end)]:
            if tile is without or not (tile.start == start or tile.start in reached):
                continue
            total = tile.values if tile.start == start else reached[tile.start] + tile.values
            known = reached.get(tile.end)
            reached[tile.end] = total if known is None else self._choose(known, total)
        return reached.get(end, np.nan)


def placed_overlaps(overlaps: Sequence[OverlapRows]) -> Iterator[tuple[int, OverlapRows]]:
    """Yield each after the number of its first period among those of all."""
    return zip(accumulate((len(own.rows) for own in overlaps), initial=0), overlaps, strict=False)


def sums_over_time(overlaps: Sequence[OverlapRows], values: Floats) -> Floats:
    """Return each period's sum of the series' shorter rows, or NaN if they leave a gap.

    Values are periods × series, or that for each draw, with NaN where there is no row.
    """
    return _totals(overlaps, values, _absences, _first_known)


def least_over_time(overlaps: Sequence[OverlapRows], values: Floats) -> Floats:
    """Return each period's largest sum of shorter rows that do not overlap. Gaps are 0."""
    return _totals(overlaps, values, _zeros, np.fmax)


def _totals(
    overlaps: Sequence[OverlapRows],
    values: Floats,
    fillers: Callable[[OverlapRows], Iterator[Tile]],
    choose: Callable[[Values, Values], Values],
) -> Floats:
    totals = np.empty(values.shape)
    for first, arranged in placed_overlaps(overlaps):
        periods = enumerate(arranged.overlap.periods, first)
        own = [Tile(period.start, period.end, values[..., k, :]) for k, period in periods]
        tiles = Tiles([*own, *fillers(arranged)], choose)
        for k, tile in enumerate(own, first):
            totals[..., k, :] = tiles.total(tile.start, tile.end, without=tile)
    return totals


def _absences(arranged: OverlapRows) -> Iterator[Tile]:
    """A bottom series adds nothing while it does not exist."""
    aggregates = np.full(arranged.series_index.structure.n_aggregates, np.nan)
    for (start, end), source in zip(pairwise(arranged.overlap.cuts), arranged.source, strict=True):
        if (source < 0).any():
            yield Tile(start, end, np.append(aggregates, np.where(source < 0, 0.0, np.nan)))


def _zeros(arranged: OverlapRows) -> Iterator[Tile]:
    return (Tile(start, end, 0.0) for start, end in pairwise(arranged.overlap.cuts))
