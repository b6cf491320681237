"""Matches a task's actuals to its forecasts, by time and bottom series, and sums them."""

from bisect import bisect_left, bisect_right
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from datetime import datetime
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from nnmint_dask._arrays import Flags, Floats, Hashes, Integers
from nnmint_dask._axes import Axes
from nnmint_dask._calendar.labels import are_times, label_order
from nnmint_dask._calendar.periods import Period
from nnmint_dask._errors import InputError
from nnmint_dask._options import TableOptions
from nnmint_dask._plan.regroup import RoutedRows
from nnmint_dask._review.evaluate.actual_times import ActualTimes, Extent, GroupActuals
from nnmint_dask._review.reading import OutputHorizons
from nnmint_dask._review.tiles import Tile, Tiles, placed_overlaps
from nnmint_dask._spelling import spell
from nnmint_dask._tables.axes import (
    describe_problem,
    describe_series,
    group_identities,
    problem_identities,
    series_identities,
)
from nnmint_dask._tables.columns import numbers_of, sharing_note
from nnmint_dask._tables.identity.index import Index
from nnmint_dask._tables.identity.labels import hash_rows
from nnmint_dask._tables.layouts.misspelling import describe_near_match, near_matches
from nnmint_dask._tables.periods import OverlapRows
from nnmint_dask._warnings import warn

OTHER_KEYS, ABSENT_ACTUALS = "actual-keys", "absent-actuals"  # the warnings' codes
_BYTES_PER_ACTUAL = 32  # its value, also with zeros, its count, and a running sum


class _Block(NamedTuple):
    """Entries for some times × bottom series, and the place of one `OutputHorizons` in them."""

    entries: slice
    shape: tuple[int, int]
    places: Integers  # of its bottom series
    own: Any  # picks the times × series that it needs
    periods: list[Period]  # of the block's times, where rows have any
    group: GroupActuals

    def of(self, entries: np.ndarray) -> np.ndarray:
        return entries[self.entries].reshape(self.shape)


class ActualGrid:
    """Has an entry for each time of a group's actuals and each of its bottom series.

    Groups of forecasts that differ only in columns which the actuals lack share theirs.
    `seen` counts each entry's rows.
    """

    def __init__(self, times: ActualTimes, all_horizons: list[OutputHorizons], axes: Axes) -> None:
        self._axes, self._times, self._series, self._problems = axes, times, Index(), Index()
        self._blocks: dict[OutputHorizons, _Block] = {}
        part, sharing = all_horizons[0].part, defaultdict[bytes, list[OutputHorizons]](list)
        self._identities = names = problem_identities(part.problems.examples, axes)
        # Otherwise no two need the same time, and series that come and go leave no entry empty.
        if part.axes.period or axes.group != part.axes.group:
            names = group_identities(part.problems.examples, axes)
        for horizons in all_horizons:
            sharing[names[horizons.problems[0]].tobytes()].append(horizons)
        self._size = 0
        offsets = [self._add_block(name, members) for name, members in sharing.items()]
        # By problem, and then for the -1 of a row that has none, whose name no block has.
        self._offsets = np.concatenate([*offsets, [0]])
        self._names = _hashes(b"".join([*sharing, b"\xff" * 16])).repeat([*map(len, offsets), 1], 0)
        self.values, self.seen = np.full(self._size, np.nan), np.zeros(self._size, np.int32)
        self.is_needed = np.zeros(self._size + 1, bool)
        for block in self._blocks.values():
            block.of(self.is_needed)[block.own] = True

    def _add_block(self, name: bytes, members: list[OutputHorizons]) -> Integers:
        """Return, for each of the block's problems, what turns a series' number into its entry."""
        group = self._times.groups.get(name) or GroupActuals(None)
        first, known = len(self._series), len(self._problems)
        bottoms = (h.series_index.index.keys[h.n_aggregates :] + _hashes(name) for h in members)
        places = [self._series.add(bottom) - first for bottom in bottoms]
        # A period may be written in several ways, whose rows are then duplicates.
        periods = {period: k for k, period in enumerate(sorted(set(group.periods.values())))}
        if members[0].overlaps:
            self._problems.add(_hashes(b"".join(group.periods)))
            layers = np.array([periods[period] for period in group.periods.values()], int)
            needed: list[Integers] = [np.arange(len(periods))] * len(members)
        else:
            needed = [self._problems.add(self._identities[h.problems]) - known for h in members]
            layers = np.arange(len(self._problems) - known)
        count, width = len(periods) or len(layers), len(self._series) - first
        entries = slice(self._size, self._size + count * width)
        for horizons, times, series in zip(members, needed, places, strict=True):
            own = np.ix_(times, series) if len(members) > 1 else ...
            block = _Block(entries, (count, width), series, own, list(periods), group)
            self._blocks[horizons] = block
        self._size = entries.stop
        return layers * width + (entries.start - first)

    def find(self, batch: pa.Table) -> Integers:
        """Return each row's entry, or -1."""
        problem = self._problems.find(problem_identities(batch, self._axes))
        identities = series_identities(batch, self._axes)
        identities += self._names.take(problem, axis=0)
        series = self._series.find(identities)
        return np.where(series >= 0, self._offsets.take(problem) + series, -1)

    def rows_without(self) -> Flags:
        """Mark the part's bottom rows that have no actual or, with periods, none at any time."""
        is_lacking = np.zeros(next(iter(self._blocks)).part.table.num_rows, bool)
        for horizons, block in self._blocks.items():
            seen, rows = block.of(self.seen)[block.own], horizons.rows[:, horizons.n_aggregates :]
            has_row = seen.any(axis=0) if horizons.overlaps else seen > 0
            is_lacking[rows[(rows >= 0) & ~has_row]] = True
        return is_lacking

    def has_gaps(self, horizons: OutputHorizons) -> bool:
        """Whether zeros for absent rows could fill periods."""
        block = self._blocks[horizons]
        return bool(block.group.gaps or (block.periods and not block.of(self.seen).all()))

    def summed(self, horizons: OutputHorizons, takes_zeros: bool) -> Floats:
        """Return the actual of each forecast. An aggregate has one if all its bottom series do."""
        block, bottom = self._blocks[horizons], slice(horizons.n_aggregates, None)
        sums, exists = np.full(horizons.rows.shape, np.nan), None
        if horizons.overlaps:
            exists = self._tile(horizons, takes_zeros and self.has_gaps(horizons), sums[:, bottom])
        else:
            sums[:, bottom] = block.of(self.values)[block.own]
            if takes_zeros:
                is_covered = np.array(
                    [[_is_in_span(time, self._times.span)] for time in horizons.times]
                )
                sums[:, bottom][is_covered & (block.of(self.seen)[block.own] == 0)] = 0.0
        sums = horizons.summed_up(sums)
        sums[:, np.flatnonzero(horizons.series_index.structure.sizes == 0)] = np.nan  # an empty sum
        if exists is not None:
            sums[horizons.summed_up(exists.astype(float)) == 0] = np.nan
        return horizons.masked(sums, np.nan)

    def _tile(self, horizons: OutputHorizons, takes_zeros: bool, sums: Floats) -> Flags | None:
        """Fill the bottom series' `sums` over each period. Unless all do, return which exist."""
        block, exists = self._blocks[horizons], None
        (_, width), clocks = block.shape, block.group.clocks
        placed = clocks.among_actuals if clocks else _unchanged
        entries, tiles = block.of(self.values), list[Tile]()
        if takes_zeros:
            entries = np.where(_absent(block.periods, block.of(self.seen) > 0), 0.0, entries)
            cuts = {placed(cut) for own in horizons.overlaps for cut in own.overlap.cuts}
            tiles += _zeros_in(block.group.gaps, sorted(cuts), width)
        given = zip(block.periods, entries, strict=True)
        tiles += [Tile(period.start, period.end, own) for period, own in given]
        usual = Tiles(tiles)
        for first, arranged in placed_overlaps(horizons.overlaps):
            overlap, own = arranged.overlap, usual
            if is_varying := (arranged.source < 0).any():
                own = Tiles(_while_existing(tiles, arranged, placed, block.places, width))
                exists = np.ones(horizons.rows.shape, bool) if exists is None else exists
            for k, period in enumerate(overlap.periods):
                total = own.total(placed(period.start), placed(period.end))
                sums[first + k] = np.broadcast_to(total, width)[block.places]
                if is_varying and exists is not None:
                    cells = arranged.source[overlap.first[k] : overlap.end[k]]
                    exists[first + k, horizons.n_aggregates :] = (cells >= 0).any(axis=0)
        return exists


def _hashes(identities: bytes) -> Hashes:
    return np.frombuffer(identities, np.uint64).reshape(-1, 2).copy()


def _unchanged(cut: datetime) -> datetime:
    return cut


def _zeros_in(gaps: list[Extent], cuts: list[datetime], width: int) -> Iterator[Tile]:
    """Tiles are never split, so a gap gets one for each interval of the forecasts' time."""
    zeros = np.zeros(width)
    for start, end in gaps:
        inner = cuts[bisect_right(cuts, start) : bisect_left(cuts, end)]
        yield from (Tile(*interval, zeros) for interval in pairwise([start, *inner, end]))


def _while_existing(
    tiles: list[Tile],
    arranged: OverlapRows,
    placed: Callable[[datetime], datetime],
    places: Integers,
    width: int,
) -> Iterator[Tile]:
    """A forecast leaves out the time in which a series does not exist, so its actual does too."""
    cuts, absences = list(map(placed, arranged.overlap.cuts)), []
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


def _is_in_span(time: str, span: list[str]) -> bool:
    return time in span or (are_times([*span, time]) and label_order([*span, time]) == [0, 2, 1])


def _absent(periods: Sequence[Period], has_row: Flags) -> Flags:
    """Mark the periods × series that no row overlaps. A week's row speaks for its days too."""
    is_overlapped = has_row.copy()
    for one, period in enumerate(periods):
        for other in range(one + 1, len(periods)):
            if periods[other].start >= period.end:
                break
            is_overlapped[one] |= has_row[other]
            is_overlapped[other] |= has_row[one]
    return ~is_overlapped


@dataclass(frozen=True)
class PartActuals:
    """Where the actuals of one part are."""

    root: str
    column: str
    rows: RoutedRows
    options: TableOptions  # with only the group columns that the actuals have
    times: ActualTimes
    takes_zeros: bool  # for rows that are absent

    @property
    def memory(self) -> int:
        """What a task needs beyond the memory of its part."""
        return self.times.values * _BYTES_PER_ACTUAL

    def summed(self, all_horizons: list[OutputHorizons]) -> list[Floats]:
        """Read the actuals, and return those of each of `all_horizons`."""
        grid, part = ActualGrid(self.times, all_horizons, self.options.axes), all_horizons[0].part
        has_strays = self._read(grid, part.options)
        if has_strays and (is_lacking := grid.rows_without()).any():
            self._check_keys(part.table, is_lacking)
        # Rows of which none matches have wrong keys, which zeros would hide.
        may_fill, summed = not self.rows.places or bool(grid.seen.any()), []
        for horizons in all_horizons:
            actual = with_zeros = grid.summed(horizons, may_fill and self.takes_zeros)
            if may_fill and not self.takes_zeros and grid.has_gaps(horizons):
                with_zeros = grid.summed(horizons, takes_zeros=True)
            _warn_of_absences(horizons, actual, with_zeros)
            summed.append(actual)
        return summed

    def _read(self, grid: ActualGrid, options: TableOptions) -> bool:
        """Fill the grid, and return whether any row had no entry. `options` are the forecasts'.

        This is a hash join: the forecasts are indexed, and the actuals read a batch at a time.
        """
        seen, has_strays = grid.seen, False
        for batch in self.rows.batches():
            entry = grid.find(batch)
            is_used, numbers = grid.is_needed[entry], numbers_of(batch[self.column])
            is_infinite = is_used & np.isinf(numbers)
            self._refuse(is_infinite, batch, "is infinite", "Make it finite, or null.")
            used = entry[is_used]
            np.add.at(seen, used, np.int32(1))
            if (seen[used] > 1).any():
                remedy = "Keep one row per series and time." + sharing_note(self.options, options)
                if options.period and not self.options.period:
                    remedy += f" If the rows differ in length, add '{options.period}'."
                self._refuse(is_used & (seen[entry] > 1), batch, "is a duplicate", remedy)
            grid.values[used] = numbers[is_used]
            has_strays |= not is_used.all()
        return has_strays

    def _check_keys(self, forecasts: pa.Table, is_lacking: Flags) -> None:
        """Tell keys that are written differently from items that are new or discontinued."""
        labels = self.options.axes.group_and_series
        known = Index.of(hash_rows(forecasts, labels))
        lacking = forecasts.select(labels).filter(is_lacking)
        for batch in self.rows.batches():
            strays = batch.filter(known.find(hash_rows(batch, labels)) < 0)
            rows = warn_of_near_matches(lacking, strays, labels, "Forecasts")
            lacking = lacking.take(np.delete(np.arange(lacking.num_rows), rows))

    def _refuse(self, is_bad: Flags, batch: pa.Table, what: str, remedy: str) -> None:
        if is_bad.any():
            row, axes = int(is_bad.argmax()), self.options.axes
            series, problem = describe_series(batch, row, axes), describe_problem(batch, row, axes)
            raise InputError(f"An actual in {self.root} {what}: {series} in {problem}.\n{remedy}")


def warn_of_near_matches(
    lacking: pa.Table, strays: pa.Table, columns: Sequence[str], subject: str
) -> Integers:
    """Return the rows of `lacking` that were warned of."""
    rows, matches = near_matches(lacking, strays, columns)
    if len(rows):
        warn(
            OTHER_KEYS,
            f"{subject} lack actuals, which seem to be there under other keys",
            count=len(rows),
            example=describe_near_match(lacking, rows[0], strays, matches[0], columns, "actuals"),
            remedy="Write the keys and groups of the actuals as those of the forecasts.",
        )
    return rows


def _warn_of_absences(horizons: OutputHorizons, actual: Floats, with_zeros: Floats) -> None:
    """Both are horizons × series. `with_zeros` may know of more times that have actuals."""
    bottom = slice(horizons.n_aggregates, None)
    is_observed = ~np.isnan(with_zeros[:, bottom]).all(axis=1, keepdims=True)
    is_lacking = np.isnan(actual[:, bottom]) & is_observed & (horizons.rows[:, bottom] >= 0)
    if count := int(is_lacking.sum()):
        horizon, series = divmod(int(is_lacking.argmax()), is_lacking.shape[1])
        warn(
            ABSENT_ACTUALS,
            "Bottom series lack actuals at times that have others, so no sum above them is scored",
            count=count,
            example=horizons.describe_forecast(horizon, horizons.n_aggregates + series),
            remedy=f"If no row means 0, pass {spell('absent_actuals', 'zero')}. "
            "A null stays unknown.",
        )
