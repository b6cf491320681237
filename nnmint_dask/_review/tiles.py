"""Adds up rows that lie end to end in time, for many series at once."""

from bisect import bisect_right
from collections.abc import Callable, Iterable
from datetime import datetime
from typing import NamedTuple

import numpy as np

from nnmint_dask._arrays import Floats

Values = Floats | float


class Tile(NamedTuple):
    start: datetime
    end: datetime
    values: Values  # NaN for a series that lacks this tile


def first_known(one: Values, other: Values) -> Values:
    return np.where(np.isnan(one), other, one)


class Tiles:
    """Of several ways to fill a time, `choose` picks one. It is offered short tiles first."""

    def __init__(
        self, tiles: Iterable[Tile], choose: Callable[[Values, Values], Values] = first_known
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
