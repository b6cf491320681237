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
from nnmint_dask._review.planning import Division
from nnmint_dask._review.reading import Block
from nnmint_dask._storage import storage
from nnmint_dask._tables.axes import (
    describe_problem,
    describe_series,
    problem_identities,
    series_identities,
)
from nnmint_dask._tables.columns import companion_options, numbers_of, require_numbers, sharing_note
from nnmint_dask._tables.identity.index import Index
from nnmint_dask._tables.identity.labels import hash_rows
from nnmint_dask._tables.identity.near_matches import describe_near_match, near_matches
from nnmint_dask._warnings import collected, warn

_OTHER_KEYS = "actual-keys"


@dataclass(frozen=True)
class ActualsSource:
    path: str
    column: str
    csv: CsvOptions
    scratch: str | None = None


@dataclass(frozen=True)
class Actuals:
    """Where one share's actuals are."""

    root: str
    column: str
    rows: RoutedRows
    options: TableOptions  # with only the --group columns that the actuals have

    def by_row(self, blocks: list[Block]) -> Floats:
        """Return the actual of each bottom row of the blocks' table, and NaN elsewhere."""
        layout = blocks[0].contents.layout
        table = layout.table
        if not self.rows.places:
            return np.full(table.num_rows, np.nan)
        is_bottom = np.zeros(table.num_rows, bool)
        for block in blocks:
            is_bottom[block.rows[:, block.n_aggregates :]] = True
        index = Index(table.num_rows)
        wanted = index.add(
            layout.hashes + problem_identities(table, self.rows.axes)
        )  # groups may share
        # The extra last entry answers for the -1 of a row that has no forecast.
        is_needed = np.zeros(len(index) + 1, bool)
        is_needed[wanted[is_bottom]] = True
        values, seen = np.full(len(index), np.nan), np.zeros(len(index), np.int64)
        has_strays = False
        for batch in self.rows.batches():
            found = index.find(self._identities(batch))
            is_used, numbers = is_needed[found], numbers_of(batch[self.column])
            is_infinite = is_used & np.isinf(numbers)
            self._refuse(is_infinite, batch, "is infinite", "Make it finite, or null.")
            seen += np.bincount(found[is_used], minlength=len(seen))
            if seen.max() > 1:
                remedy = "Keep one row per series and time."
                remedy += sharing_note(self.options, layout.options)
                self._refuse(is_used & (seen[found] > 1), batch, "is a duplicate", remedy)
            values[found[is_used]] = numbers[is_used]
            has_strays |= bool((found < 0).any())
        if has_strays and (is_lacking := is_bottom & (seen[wanted] == 0)).any():
            self._check_keys(table.select(self._labels), is_lacking)
        return np.where(is_bottom, values[wanted], np.nan)

    @property
    def _labels(self) -> list[str]:
        return [*self.options.group, *self.options.series_columns]

    def _check_keys(self, forecasts: pa.Table, is_lacking: Flags) -> None:
        """Tell keys that are written differently from items that are new or discontinued."""
        known, lacking = Index.of(hash_rows(forecasts, self._labels)), forecasts.filter(is_lacking)
        for batch in self.rows.batches():
            strays = batch.filter(known.find(hash_rows(batch, self._labels)) < 0)
            rows = _warn_of_near_matches(lacking, strays, self._labels, "Forecasts")
            lacking = lacking.take(np.delete(np.arange(lacking.num_rows), rows))

    def _identities(self, batch: pa.Table) -> Hashes:
        series = series_identities(batch, self.options.axes)
        return series + problem_identities(batch, self.rows.axes)

    def _refuse(self, is_bad: Flags, batch: pa.Table, what: str, remedy: str) -> None:
        if is_bad.any():
            row = int(is_bad.argmax())
            series = describe_series(batch, row, self.options.axes)
            problem = describe_problem(batch, row, self.options.axes)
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


def summed_actuals(block: Block, by_row: Floats) -> Floats:
    """Return every series' actual. An aggregate has one only if all its bottom series do."""
    sums = block.summed_up(by_row.take(block.rows))
    sums[:, np.flatnonzero(block.catalog.structure.sizes == 0)] = np.nan
    return sums


def route_actuals(source: ActualsSource, division: Division, scratch: str) -> list[Actuals]:
    """Return the actuals of each share."""
    options, runner, root = division.finished.options, division.runner, storage.resolve(source.path)
    labels = (*options.series_columns, *options.problem_columns)
    if source.column in labels:
        raise OptionError(
            f"--actual names '{source.column}', which is a key, group or time. "
            "Name the column of observed values.",
            "actual",
        )
    given = open_source(root, "the actuals", source.csv)
    runner.require_visible([given.files[0].path])
    columns = CsvColumns((*options.series_columns, *options.group), options.time, (source.column,))
    dataset = given.open(columns, runner, scratch)
    own = companion_options(dataset.shape.schema, options, root)
    require_numbers(dataset.shape.schema, [source.column], "--actual", root)

    found, forecasts = (
        locate_problems(dataset, own.axes, runner, "finding actuals"),
        division.survey,
    )
    groups = group_hashes_in(own.axes, forecasts, runner)
    _check_groups(found, own, groups, division)
    # An identity is a sum over columns, so one group's part can be exchanged for another's.
    exchange = (groups - forecasts.groups.keys)[forecasts.group_of]
    problems = found.problems.find(forecasts.problems.keys + exchange)
    if (problems < 0).all():
        raise _no_common_problem(dataset, own, division)
    shares, needs = range(len(division.shares)), distinct_pairs(division.share_of_problem, problems)
    names = [*own.series_columns, *own.problem_columns, source.column]
    routes = SharedRoutes(found, np.arange(len(found.problems)), needs, len(shares), names)
    delivered = routes.deliver(shares, runner, scratch)
    return [Actuals(root, source.column, delivered[share], own) for share in shares]


def _check_groups(found: Locations, own: TableOptions, groups: Hashes, division: Division) -> None:
    """Warn of `groups` of forecasts that the actuals spell otherwise."""
    is_lacking = found.groups.find(groups) < 0
    is_stray = Index.of(groups).find(found.groups.keys) < 0
    if is_lacking.any() and is_stray.any():
        ours = group_labels(division.survey, division.runner)
        theirs = group_labels(found, division.runner)
        _warn_of_near_matches(ours.filter(is_lacking), theirs.filter(is_stray), own.group, "Groups")


def _no_common_problem(actuals: Dataset, options: TableOptions, division: Division) -> InputError:
    columns = list(options.problem_columns)

    def first_problem(dataset: Dataset) -> str:
        batch = next(dataset.batches(columns))
        return describe_problem(batch, 0, options.axes) or "a row without a time"

    return InputError(
        f"No actual in {actuals.root} matches a forecast: the actuals start with "
        f"{first_problem(actuals)}, and the forecasts with {first_problem(division.dataset)}.\n"
        f"Give actuals for the forecasts' {' and '.join(columns)}, written the same way."
    )


def no_common_series(root: str, options: TableOptions) -> InputError:
    near = [f" There is {w.example}." for w in collected() if w.code == _OTHER_KEYS]
    return InputError(
        f"No actual in {root} matches a forecast: the times agree, but no bottom series has a "
        f"value there.{''.join(near[:1])}\nGive bottom-level rows, with "
        f"{', '.join(options.series_columns)} written as in the forecasts."
    )
