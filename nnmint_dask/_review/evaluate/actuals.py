"""Matches a task's actuals to its forecasts, and sums them."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from nnmint_dask._arrays import Flags, Floats, Integers
from nnmint_dask._errors import InputError
from nnmint_dask._options import TableOptions
from nnmint_dask._plan.regroup import RoutedRows
from nnmint_dask._review.evaluate.absent import is_in_span, warn_of_absences
from nnmint_dask._review.evaluate.actual_grid import ActualGrid
from nnmint_dask._review.evaluate.actual_periods import PartPeriods
from nnmint_dask._review.reading import OutputHorizons
from nnmint_dask._tables.axes import (
    describe_problem,
    describe_series,
    problem_identities,
    row_identities,
)
from nnmint_dask._tables.columns import numbers_of, sharing_note
from nnmint_dask._tables.identity.index import Index
from nnmint_dask._tables.identity.labels import hash_rows
from nnmint_dask._tables.identity.near_matches import describe_near_match, near_matches
from nnmint_dask._warnings import warn

OTHER_KEYS = "actual-keys"
_BYTES_PER_ACTUAL = 32  # its value, also with zeros, its count, and a running sum


@dataclass(frozen=True)
class PartActuals:
    """Where the actuals of one part are."""

    root: str
    column: str
    rows: RoutedRows
    options: TableOptions  # with only the group columns that the actuals have
    periods: PartPeriods | None  # where forecasts have them
    takes_zeros: bool  # for rows that are absent
    span: list[str]  # the times within which it does so, without periods

    @property
    def memory(self) -> int:
        """What a task needs beyond the memory of its part."""
        return self.periods.values * _BYTES_PER_ACTUAL if self.periods else 0

    def summed(self, all_horizons: list[OutputHorizons]) -> list[Floats]:
        """Read the actuals, and sum them for each of `all_horizons`.

        An aggregate has an actual only if all its bottom series do.
        """
        return list(self._by_period(all_horizons) if self.periods else self._by_time(all_horizons))

    def _by_time(self, all_horizons: list[OutputHorizons]) -> Iterator[Floats]:
        values, has_row = self._by_row(all_horizons)
        takes_zeros = self.takes_zeros and self._may_fill(has_row)
        for horizons in all_horizons:
            bottom = horizons.take(values)
            if takes_zeros:
                is_covered = np.array([[is_in_span(time, self.span)] for time in horizons.times])
                bottom[is_covered & ~horizons.take(has_row)] = 0.0
            warn_of_absences(horizons, bottom, bottom)
            yield _summed_up(horizons, bottom)

    def _by_period(self, all_horizons: list[OutputHorizons]) -> Iterator[Floats]:
        assert self.periods
        grid = ActualGrid(self.periods, all_horizons, self.options.axes)
        values, seen, has_strays = self._read(grid.find, np.ones(grid.size, bool), all_horizons)
        if has_strays and (is_lacking := grid.rows_without(seen)).any():
            self._check_keys(all_horizons[0].part.table, is_lacking)
        may_fill = self._may_fill(seen)
        for horizons in all_horizons:
            zeros = seen if may_fill and not grid.is_complete(horizons, seen) else None
            actual = with_zeros = _summed_up(horizons, *grid.tiled(horizons, values, zeros))
            if zeros is not None and not self.takes_zeros:
                actual = _summed_up(horizons, *grid.tiled(horizons, values))
            warn_of_absences(horizons, actual, with_zeros)
            yield actual

    def _may_fill(self, seen: Flags | Integers) -> bool:
        """Rows of which none matches have wrong keys, which zeros would hide."""
        return not self.rows.places or bool(seen.any())

    def _by_row(self, all_horizons: list[OutputHorizons]) -> tuple[Floats, Flags]:
        """Return the actual of each bottom row of the part, or NaN, and whether it had a row."""
        part, axes = all_horizons[0].part, self.options.axes
        table = part.table
        if not self.rows.places:
            return np.full(table.num_rows, np.nan), np.zeros(table.num_rows, bool)
        is_bottom = np.zeros(table.num_rows, bool)
        for horizons in all_horizons:
            is_bottom[horizons.rows[:, horizons.n_aggregates :]] = True
        # Groups that differ only in columns which the actuals lack get the same entries.
        index = Index(table.num_rows)
        wanted = index.add(part.hashes + problem_identities(table, axes))
        is_needed = np.zeros(len(index), bool)
        is_needed[wanted[is_bottom]] = True
        values, seen, has_strays = self._read(
            lambda batch: index.find(row_identities(batch, axes)), is_needed, all_horizons
        )
        if has_strays and (is_lacking := is_bottom & (seen[wanted] == 0)).any():
            self._check_keys(table, is_lacking)
        return np.where(is_bottom, values[wanted], np.nan), seen[wanted] > 0

    def _read(
        self,
        find: Callable[[pa.Table], Integers],
        is_needed: Flags,
        all_horizons: list[OutputHorizons],
    ) -> tuple[Floats, Integers, bool]:
        """Return each entry's actual and number of rows, and whether any row had no entry.

        This is a hash join: the forecasts are indexed, and the actuals read a batch at a time.
        """
        values, seen = np.full(len(is_needed), np.nan), np.zeros(len(is_needed), np.int32)
        is_needed = np.append(is_needed, False)  # for the -1 of a row that has no forecast
        options, has_strays = all_horizons[0].part.options, False
        for batch in self.rows.batches():
            entry = find(batch)
            is_used, numbers = is_needed[entry], numbers_of(batch[self.column])
            is_infinite = is_used & np.isinf(numbers)
            self._refuse(is_infinite, batch, "is infinite", "Make it finite, or null.")
            used = entry[is_used]
            np.add.at(seen, used, np.int32(1))
            if (seen[used] > 1).any():
                remedy = "Keep one row per series and time." + sharing_note(self.options, options)
                if options.period and not self.options.period:
                    remedy += f" If the rows differ in length, add '{options.period}'."
                self._refuse(is_used & (seen[entry] > 1), batch, "is a duplicate", remedy)
            values[used] = numbers[is_used]
            has_strays |= bool((entry < 0).any())
        return values, seen, has_strays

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


def _summed_up(horizons: OutputHorizons, bottom: Floats, exists: Flags | None = None) -> Floats:
    """`exists` marks the bottom series in each horizon, if not all do. An empty sum is NaN."""
    sums = horizons.summed_up(bottom)
    sums[:, np.flatnonzero(horizons.catalog.structure.sizes == 0)] = np.nan
    if exists is not None:
        sums[horizons.summed_up(exists.astype(float)) == 0] = np.nan
    return horizons.masked(sums, np.nan)
