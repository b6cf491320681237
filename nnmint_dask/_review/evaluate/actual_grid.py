"""Holds a task's actuals by period and bottom series, and sums them over the forecasts' periods."""

from bisect import bisect_left, bisect_right
from collections import defaultdict
from collections.abc import Callable, Iterator
from datetime import datetime
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from nnmint_dask._arrays import Flags, Floats, Hashes, Integers
from nnmint_dask._axes import Axes
from nnmint_dask._calendar.periods import Period
from nnmint_dask._review.evaluate.absent import Extent, absent_entries
from nnmint_dask._review.evaluate.actual_periods import Clocks, GroupActuals, PartPeriods
from nnmint_dask._review.reading import OutputHorizons
from nnmint_dask._review.tiles import Tile, Tiles
from nnmint_dask._tables.axes import group_identities, problem_identities, series_identities
from nnmint_dask._tables.identity.index import Index
from nnmint_dask._tables.stretch_rows import StretchRows


class _Block(NamedTuple):
    """One group's entries: periods × bottom series."""

    entries: slice
    periods: list[Period]
    width: int
    clocks: Clocks | None
    gaps: list[Extent]

    def of(self, entries: np.ndarray) -> np.ndarray:
        return entries[self.entries].reshape(len(self.periods), self.width)


class ActualGrid:
    """Has an entry for each period of a group's actuals and each of its bottom series.

    Groups of forecasts that differ only in columns which the actuals lack share theirs.
    """

    def __init__(self, wanted: PartPeriods, all_horizons: list[OutputHorizons], axes: Axes) -> None:
        self._axes, self._series, self.size = axes, Index(), 0
        self._blocks: dict[OutputHorizons, tuple[_Block, Integers]] = {}  # with the series' places
        part, sharing = all_horizons[0].part, defaultdict[bytes, list[OutputHorizons]](list)
        groups = group_identities(part.problems.examples, axes)
        for horizons in all_horizons:
            sharing[groups[horizons.problems[0]].tobytes()].append(horizons)
        offsets: dict[bytes, int] = {}  # by problem: what turns a series' number into its entry
        for group, members in sharing.items():
            own, first = wanted.groups.get(group, GroupActuals(None)), len(self._series)
            places = [
                self._series.add(h.catalog.index.keys[h.n_aggregates :] + _hashes(group)) - first
                for h in members
            ]
            # A period may be written in several ways, whose rows are then duplicates.
            layers = {period: k for k, period in enumerate(sorted(set(own.periods.values())))}
            width = len(self._series) - first
            for problem, period in own.periods.items():
                offsets[problem] = self.size + layers[period] * width - first
            entries = slice(self.size, self.size + len(layers) * width)
            block = _Block(entries, list(layers), width, own.clocks, own.gaps)
            self.size = entries.stop
            self._blocks.update((h, (block, p)) for h, p in zip(members, places, strict=True))
        self._problems = Index.of(_hashes(b"".join(offsets)))
        self._offsets = np.array([*offsets.values(), 0])

    def find(self, batch: pa.Table) -> Integers:
        """Return each row's entry, or -1."""
        axes = self._axes
        series = self._series.find(series_identities(batch, axes) + group_identities(batch, axes))
        problem = self._problems.find(problem_identities(batch, axes))
        return np.where((series >= 0) & (problem >= 0), self._offsets[problem] + series, -1)

    def rows_without(self, seen: Integers) -> Flags:
        """Mark the part's rows of the bottom series that have no entry that was `seen`."""
        is_lacking = np.zeros(next(iter(self._blocks)).part.table.num_rows, bool)
        for horizons, (block, places) in self._blocks.items():
            lacking = np.flatnonzero(block.of(seen).sum(axis=0)[places] == 0)
            rows = horizons.rows[:, horizons.n_aggregates + lacking]
            is_lacking[rows[rows >= 0]] = True
        return is_lacking

    def is_complete(self, horizons: OutputHorizons, seen: Integers) -> bool:
        """Whether zeros for absent rows would change nothing."""
        block = self._blocks[horizons][0]
        return not block.gaps and bool(block.of(seen).all())

    def tiled(
        self, horizons: OutputHorizons, values: Floats, seen: Integers | None = None
    ) -> tuple[Floats, Flags | None]:
        """Return the bottom series' actuals on the grid and, unless all do, which series exist.

        With `seen`, each entry's number of rows, actuals that are absent count as 0.
        """
        assert horizons.timetable
        (block, places), bottom = self._blocks[horizons], slice(horizons.n_aggregates, None)
        placed = block.clocks.among_actuals if block.clocks else _unchanged
        entries, tiles = block.of(values), list[Tile]()
        if seen is not None:
            entries = np.where(absent_entries(block.periods, block.of(seen) > 0), 0.0, entries)
            cuts = {placed(cut) for own in horizons.timetable.stretches for cut in own.stretch.cuts}
            tiles += _zeros_in(block.gaps, sorted(cuts), block.width)
        given = zip(block.periods, entries, strict=True)
        tiles += [Tile(period.start, period.end, own) for period, own in given]
        sums, exists, usual = np.full(horizons.rows.shape, np.nan), None, Tiles(tiles)
        for first, arranged in horizons.timetable.placed():
            stretch, own = arranged.stretch, usual
            if is_varying := (arranged.source < 0).any():
                own = Tiles(_while_existing(tiles, arranged, placed, places, block.width))
                exists = np.ones(sums.shape, bool) if exists is None else exists
            for k, period in enumerate(stretch.periods):
                total = own.total(placed(period.start), placed(period.end))
                sums[first + k, bottom] = np.broadcast_to(total, block.width)[places]
                if is_varying and exists is not None:
                    cells = arranged.source[stretch.first[k] : stretch.end[k]]
                    exists[first + k, bottom] = (cells >= 0).any(axis=0)
        return sums, exists


def _hashes(identities: bytes) -> Hashes:
    return np.frombuffer(identities, np.uint64).reshape(-1, 2).copy()


def _unchanged(cut: datetime) -> datetime:
    return cut


def _zeros_in(gaps: list[Extent], cuts: list[datetime], width: int) -> Iterator[Tile]:
    """Tiles are never split, so a gap gets one for each piece of the forecasts' time."""
    zeros = np.zeros(width)
    for start, end in gaps:
        inner = cuts[bisect_right(cuts, start) : bisect_left(cuts, end)]
        yield from (Tile(*piece, zeros) for piece in pairwise([start, *inner, end]))


def _while_existing(
    tiles: list[Tile],
    arranged: StretchRows,
    placed: Callable[[datetime], datetime],
    places: Integers,
    width: int,
) -> Iterator[Tile]:
    """A forecast leaves out the time in which a series does not exist, so its actual does too."""
    cuts, absences = list(map(placed, arranged.stretch.cuts)), []
    for (start, end), source in zip(pairwise(cuts), arranged.source, strict=True):
        if len(absent := places[source < 0]):
            zeros = np.full(width, np.nan)
            zeros[absent] = 0.0
            absences.append((start, end, absent))
            yield Tile(start, end, zeros)
    for tile in tiles:
        if cuts[0] <= tile.start and tile.end <= cuts[-1]:
            values = np.array(tile.values)
            for start, end, absent in absences:
                if start < tile.end and tile.start < end:
                    values[absent] = np.nan
            yield tile._replace(values=values)
