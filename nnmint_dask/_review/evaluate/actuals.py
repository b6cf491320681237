"""Matches a task's actuals to its forecasts, and sums them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from nnmint_dask._arrays import Flags, Floats, Integers
from nnmint_dask._errors import InputError
from nnmint_dask._options import TableOptions
from nnmint_dask._plan.regroup import RoutedRows
from nnmint_dask._review.evaluate.actual_grid import ActualGrid
from nnmint_dask._review.evaluate.actual_times import ActualTimes
from nnmint_dask._review.reading import OutputHorizons
from nnmint_dask._spelling import spell
from nnmint_dask._tables.axes import describe_problem, describe_series
from nnmint_dask._tables.columns import numbers_of, sharing_note
from nnmint_dask._tables.identity.index import Index
from nnmint_dask._tables.identity.labels import hash_rows
from nnmint_dask._tables.identity.near_matches import describe_near_match, near_matches
from nnmint_dask._warnings import warn

OTHER_KEYS, ABSENT_ACTUALS = "actual-keys", "absent-actuals"  # the warnings' codes
_BYTES_PER_ACTUAL = 32  # its value, also with zeros, its count, and a running sum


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
