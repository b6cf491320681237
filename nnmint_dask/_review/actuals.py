"""Brings actuals to the task that holds their forecasts, and matches them row by row."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from nnmint_dask._arrays import Flags, Floats, Hashes
from nnmint_dask._errors import InputError, OptionError
from nnmint_dask._options import CsvOptions, TableOptions
from nnmint_dask._pipeline import storage
from nnmint_dask._pipeline.dataset import Dataset
from nnmint_dask._pipeline.loading import load_dataset
from nnmint_dask._pipeline.routing import Routes, Rows
from nnmint_dask._pipeline.sources import list_sources
from nnmint_dask._pipeline.survey import survey
from nnmint_dask._review.blocks import Block
from nnmint_dask._review.shares import Division
from nnmint_dask._tables.columns import numbers_of, require_labels, require_numbers
from nnmint_dask._tables.csv import CsvColumns
from nnmint_dask._tables.index import Index
from nnmint_dask._tables.labels import describe_row, describe_series, hash_rows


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
    rows: Rows

    def by_row(self, blocks: list[Block]) -> Floats:
        """Return the actual of each bottom row of the blocks' table, and NaN elsewhere."""
        layout = blocks[0].contents.layout
        table, options = layout.table, layout.options
        values = np.full(table.num_rows, np.nan)
        if not self.rows.places:
            return values
        # The extra last entry answers for the -1 of a row that has no forecast.
        is_bottom = np.zeros(table.num_rows + 1, bool)
        for block in blocks:
            is_bottom[block.rows[:, block.n_aggregates :]] = True
        index = Index.of(layout.hashes + self.rows.reading.problems_of(table))
        seen = np.zeros(table.num_rows, np.int64)
        for batch in self.rows.batches():
            found = index.find(self._identities(batch, options))
            is_used, numbers = is_bottom[found], numbers_of(batch[self.column])
            is_infinite = is_used & np.isinf(numbers)
            self._refuse(is_infinite, batch, options, "is infinite", "Make it finite, or null.")
            seen += np.bincount(found[is_used], minlength=len(seen))
            if seen.max() > 1:
                remedy = "Keep one row per series and time."
                self._refuse(is_used & (seen[found] > 1), batch, options, "is a duplicate", remedy)
            values[found[is_used]] = numbers[is_used]
        return values

    def _identities(self, batch: pa.Table, options: TableOptions) -> Hashes:
        null_label = options.total_label
        series = hash_rows(batch, options.series_columns, null_label)
        return series + self.rows.reading.problems_of(batch)

    def _refuse(
        self, is_bad: Flags, batch: pa.Table, options: TableOptions, what: str, remedy: str
    ) -> None:
        if is_bad.any():
            row = int(is_bad.argmax())
            series = describe_series(batch, row, options.series_columns)
            problem = describe_row(batch, row, options.problem_columns, "/")
            raise InputError(f"An actual in {self.root} {what}: {series} in {problem}.\n{remedy}")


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
    files = list_sources(root, "the actuals")
    runner.require_visible([files[0].path])
    columns = CsvColumns((*options.series_columns, *options.group), options.time, (source.column,))
    dataset = load_dataset(root, files, columns, source.csv, runner, scratch)
    require_labels(dataset.shape.schema, options, root)
    require_numbers(dataset.shape.schema, [source.column], "--actual", root)

    found = survey(dataset, options, runner, "finding actuals")
    problems = division.survey.problems.find(found.problems.keys)
    if (problems < 0).all():
        raise _no_common_problem(dataset, division)
    shares = range(len(division.shares))
    share_of = np.append(division.share_of_problem, -1)[problems]
    routes = Routes(found, share_of, len(shares), options, [*labels, source.column])
    delivered = routes.deliver(shares, runner, scratch)
    return [Actuals(root, source.column, delivered[share]) for share in shares]


def _no_common_problem(actuals: Dataset, division: Division) -> InputError:
    columns = list(division.finished.options.problem_columns)

    def first_problem(dataset: Dataset) -> str:
        batch = next(dataset.pieces[0].batches(dataset.shape, columns, dataset.partitions))
        return describe_row(batch, 0, columns, "/") or "a row without a time"

    return InputError(
        f"No actual in {actuals.root} matches a forecast: the actuals start with "
        f"{first_problem(actuals)}, and the forecasts with {first_problem(division.dataset)}.\n"
        f"Give actuals for the forecasts' {' and '.join(columns)}, written the same way."
    )


def no_common_series(root: str, options: TableOptions) -> InputError:
    return InputError(
        f"No actual in {root} matches a forecast: the times agree, but no bottom series has a "
        f"value there.\nGive bottom-level rows, with {', '.join(options.series_columns)} written "
        "as in the forecasts."
    )
