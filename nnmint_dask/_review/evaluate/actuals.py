"""Brings actuals to the task that holds their forecasts, and matches them row by row."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from nnmint_dask._arrays import Flags, Floats, Hashes, Integers
from nnmint_dask._errors import InputError, OptionError
from nnmint_dask._io.csv import CsvColumns
from nnmint_dask._io.opening import open_source
from nnmint_dask._io.source import Dataset
from nnmint_dask._options import CsvOptions, TableOptions
from nnmint_dask._plan.locate import Locations, locate_problems
from nnmint_dask._plan.regroup import RoutedRows
from nnmint_dask._plan.shared_rows import (
    SharedRoutes,
    distinct_pairs,
    group_hashes_in,
    group_labels,
)
from nnmint_dask._review.planning import ReviewPlan
from nnmint_dask._review.reading import OutputHorizons
from nnmint_dask._spelling import spell
from nnmint_dask._storage import storage
from nnmint_dask._tables.axes import (
    describe_problem,
    describe_series,
    problem_identities,
    row_identities,
)
from nnmint_dask._tables.columns import companion_options, numbers_of, require_numbers, sharing_note
from nnmint_dask._tables.identity.index import Index
from nnmint_dask._tables.identity.labels import hash_rows
from nnmint_dask._tables.identity.near_matches import describe_near_match, near_matches
from nnmint_dask._warnings import collected, warn

_OTHER_KEYS = "actual-keys"


@dataclass(frozen=True)
class ActualsSource:
    """The actuals as the user named them."""

    path: str
    column: str
    csv: CsvOptions
    scratch: str | None = None


@dataclass(frozen=True)
class PartActuals:
    """Where the actuals of one part are."""

    root: str
    column: str
    rows: RoutedRows
    options: TableOptions  # with only the group columns that the actuals have

    def by_row(self, all_horizons: list[OutputHorizons]) -> Floats:
        """Return the actual of each bottom row of the part, and NaN elsewhere.

        This is a hash join: the forecasts are indexed, and the actuals read a batch at a time.
        """
        part, axes = all_horizons[0].part, self.options.axes
        table = part.table
        if not self.rows.places:
            return np.full(table.num_rows, np.nan)
        is_bottom = np.zeros(table.num_rows, bool)
        for horizons in all_horizons:
            is_bottom[horizons.rows[:, horizons.n_aggregates :]] = True
        # Groups that differ only in columns which the actuals lack get the same entries.
        index = Index(table.num_rows)
        wanted = index.add(part.hashes + problem_identities(table, axes))
        # The extra last entry answers for the -1 of a row that has no forecast.
        is_needed = np.zeros(len(index) + 1, bool)
        is_needed[wanted[is_bottom]] = True
        values, seen = np.full(len(index), np.nan), np.zeros(len(index), np.int64)
        has_strays = False
        for batch in self.rows.batches():
            entry = index.find(row_identities(batch, axes))
            is_used, numbers = is_needed[entry], numbers_of(batch[self.column])
            is_infinite = is_used & np.isinf(numbers)
            self._refuse(is_infinite, batch, "is infinite", "Make it finite, or null.")
            seen += np.bincount(entry[is_used], minlength=len(seen))
            if seen.max() > 1:
                remedy = "Keep one row per series and time."
                remedy += sharing_note(self.options, part.options)
                self._refuse(is_used & (seen[entry] > 1), batch, "is a duplicate", remedy)
            values[entry[is_used]] = numbers[is_used]
            has_strays |= bool((entry < 0).any())
        if has_strays and (is_lacking := is_bottom & (seen[wanted] == 0)).any():
            self._check_keys(table, is_lacking)
        return np.where(is_bottom, values[wanted], np.nan)

    def _check_keys(self, forecasts: pa.Table, is_lacking: Flags) -> None:
        """Tell keys that are written differently from items that are new or discontinued."""
        labels = self.options.axes.group_and_series
        known = Index.of(hash_rows(forecasts, labels))
        lacking = forecasts.select(labels).filter(is_lacking)
        for batch in self.rows.batches():
            strays = batch.filter(known.find(hash_rows(batch, labels)) < 0)
            rows = _warn_of_near_matches(lacking, strays, labels, "Forecasts")
            lacking = lacking.take(np.delete(np.arange(lacking.num_rows), rows))

    def _refuse(self, is_bad: Flags, batch: pa.Table, what: str, remedy: str) -> None:
        if is_bad.any():
            row, axes = int(is_bad.argmax()), self.options.axes
            series, problem = describe_series(batch, row, axes), describe_problem(batch, row, axes)
            raise InputError(f"An actual in {self.root} {what}: {series} in {problem}.\n{remedy}")


def _warn_of_near_matches(
    lacking: pa.Table, strays: pa.Table, columns: Sequence[str], subject: str
) -> Integers:
    """Return the rows of `lacking` that were warned of."""
    rows, matches = near_matches(lacking, strays, columns)
    if len(rows):
        warn(
            _OTHER_KEYS,
            f"{subject} are not scored, since their actuals have other keys",
            count=len(rows),
            example=describe_near_match(lacking, rows[0], strays, matches[0], columns, "actuals"),
            remedy="Write the keys and groups of the actuals as those of the forecasts.",
        )
    return rows


def summed_actuals(horizons: OutputHorizons, by_row: Floats) -> Floats:
    """Return every series' actual. An aggregate has one only if all its bottom series do."""
    sums = horizons.summed_up(by_row.take(horizons.rows))
    sums[:, np.flatnonzero(horizons.catalog.structure.sizes == 0)] = np.nan
    return sums


def route_actuals(source: ActualsSource, plan: ReviewPlan, scratch: str) -> list[PartActuals]:
    """Find each part's actuals, and regroup in `scratch` those that cannot be read in place."""
    options, runner, root = plan.finished.options, plan.runner, storage.resolve(source.path)
    if source.column in options.axes.row:
        raise OptionError(
            f"{spell('actual')} names '{source.column}', which is a key, group or time. "
            "Name the column of observed values.",
            "actual",
        )
    given = open_source(root, "the actuals", source.csv)
    runner.require_visible([given.files[0].path])
    columns = CsvColumns(options.axes.group_and_series, options.axes.time, (source.column,))
    dataset = given.open(columns, runner, scratch)
    narrowed = companion_options(dataset.schema, options, root)
    require_numbers(dataset.schema, [source.column], spell("actual"), root)

    actuals = locate_problems(dataset, narrowed.axes, runner, "finding actuals")
    forecasts = plan.locations
    groups = group_hashes_in(actuals.axes, forecasts, runner)
    _check_groups(actuals, groups, plan)
    # An identity is a sum over columns, so one group's term can be exchanged for another's.
    exchange = (groups - forecasts.groups.keys)[forecasts.group_of]
    problems = actuals.problems.find(forecasts.problems.keys + exchange)
    if (problems < 0).all():
        raise _no_common_problem(actuals, plan.dataset)
    parts, requests = range(len(plan.parts)), distinct_pairs(plan.part_of_problem, problems)
    names = [*actuals.axes.row, source.column]
    routes = SharedRoutes(actuals, np.arange(len(actuals.problems)), requests, len(parts), names)
    delivered = routes.deliver(parts, runner, scratch)
    return [PartActuals(root, source.column, delivered[part], narrowed) for part in parts]


def _check_groups(actuals: Locations, groups: Hashes, plan: ReviewPlan) -> None:
    """Warn of `groups` of forecasts that the actuals spell otherwise."""
    is_lacking = actuals.groups.find(groups) < 0
    is_stray = Index.of(groups).find(actuals.groups.keys) < 0
    if is_lacking.any() and is_stray.any():
        lacking = group_labels(plan.locations, plan.runner).filter(is_lacking)
        strays = group_labels(actuals, plan.runner).filter(is_stray)
        _warn_of_near_matches(lacking, strays, actuals.axes.group, "Groups")


def _no_common_problem(actuals: Locations, forecasts: Dataset) -> InputError:
    axes = actuals.axes

    def first_problem(dataset: Dataset) -> str:
        batch = next(dataset.batches(axes.problem))
        return describe_problem(batch, 0, axes) or "a row without a time"

    return InputError(
        f"No actual in {actuals.dataset.root} matches a forecast: the actuals start with "
        f"{first_problem(actuals.dataset)}, and the forecasts with {first_problem(forecasts)}.\n"
        f"Give actuals for the forecasts' {' and '.join(axes.problem)}, written the same way."
    )


def no_common_series(root: str, options: TableOptions) -> InputError:
    near = [f" There is {w.example}." for w in collected() if w.code == _OTHER_KEYS]
    return InputError(
        f"No actual in {root} matches a forecast: the times agree, but no bottom series has a "
        f"value there.{''.join(near[:1])}\nGive bottom-level rows, with "
        f"{', '.join(options.axes.series)} written as in the forecasts."
    )
