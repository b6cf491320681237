"""The main task: read some parts, reconcile them, and stage their files."""

import os
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pyarrow as pa

from nnmint_dask._errors import InputError, NnmintError
from nnmint_dask._io.source import Source
from nnmint_dask._options import TableOptions
from nnmint_dask._plan.overrides import StoredOverrides
from nnmint_dask._plan.plan import Part
from nnmint_dask._plan.regroup import RoutedRows
from nnmint_dask._plan.residuals import ResidualNeeds
from nnmint_dask._publish.staging import (
    Folders,
    PartMetadata,
    Writer,
    require_lease_visible,
    write_part_metadata,
)
from nnmint_dask._runtime.worker import CACHES, serial_blas
from nnmint_dask._tables.axes import draw_identities
from nnmint_dask._tables.identity.index import Index
from nnmint_dask._tables.reconcile import Failure, SideInputs, reconcile_table, store_type
from nnmint_dask._tables.results import Statistics
from nnmint_dask._warnings import collecting


@dataclass(frozen=True)
class PartInputs:
    """Where a part's rows are, and the folders that they go to."""

    part: Part
    rows: RoutedRows
    residuals: RoutedRows | None  # or the history
    folders: Folders


@dataclass(frozen=True, kw_only=True)
class TableSettings:
    """What a task needs to reconcile its rows."""

    options: TableOptions
    hierarchy: Source | None
    hierarchy_token: str
    overrides: StoredOverrides | None = None
    keep_going: bool = False

    def side_inputs(
        self, residuals: RoutedRows | None = None, needs: ResidualNeeds | None = None
    ) -> SideInputs:
        read = partial(self.hierarchy.read_hierarchy, self.options.id) if self.hierarchy else None
        inputs = SideInputs(read, self.hierarchy_token)
        if stored := self.overrides:
            inputs = replace(inputs, overrides=stored.read, overrides_token=stored.token)
        if residuals is None or needs is None:
            return inputs
        sizes = max(needs.series, 1), max(needs.periods, 1)
        gather = lambda: store_type(self.options)(residuals.batches(), self.options, *sizes)  # noqa: E731
        return replace(inputs, residuals=gather, residuals_token=needs.token)


@dataclass(frozen=True, kw_only=True)
class TaskSettings(TableSettings):
    """The options and paths that are the same for every task of a job."""

    writer: Writer
    threads: int = 1  # that may share a problem's draws


def solve_parts(
    settings: TaskSettings, parts: list[PartInputs]
) -> tuple[list[PartMetadata], list[Failure]]:
    """Return the metadata of each finished part. It is stored even if a later part raises."""
    require_lease_visible(settings.writer.lease)
    metadata, failures = [], []
    try:
        with serial_blas():
            for inputs in parts:
                result = _solve_part(settings, inputs)
                if isinstance(result, PartMetadata):
                    metadata.append(result)
                else:
                    failures += result
    finally:
        write_part_metadata(settings.writer.staging, metadata)
    return metadata, failures


def _solve_part(settings: TaskSettings, inputs: PartInputs) -> PartMetadata | list[Failure]:
    options, statistics = settings.options, Statistics()
    try:
        with statistics.timing("read"):
            table = inputs.rows.read()
    except InputError as error:
        if not settings.keep_going:
            raise
        # Its rows cannot be read, so its folders must stand in for its groups.
        shared = os.path.commonpath(list(inputs.folders.values()))
        return [Failure(shared or f"part {inputs.part.number}", error)]
    with collecting() as statistics.warnings:  # of the side inputs, if this task reads them
        solved = reconcile_table(
            table,
            options,
            settings.side_inputs(inputs.residuals, inputs.part.residuals),
            CACHES,
            settings.keep_going,
            settings.threads,
        )
    if solved.failures:
        return solved.failures
    statistics.add(solved.statistics)

    with statistics.timing("write"):
        fingerprint = inputs.part.fingerprint
        between = inputs.rows.fragments_between
        files = settings.writer.stage(table, solved.added, fingerprint, inputs.folders, between)
    return PartMetadata(fingerprint, files, solved.signature, statistics)


def name_varying_series(settings: TableSettings, one: RoutedRows, other: RoutedRows) -> Failure:
    """Say how two parts of a group differ in their series."""
    options = settings.options

    def first_problem(rows: RoutedRows) -> pa.Table:
        table = rows.read()
        if options.period:  # its first rows do not tell where its first problem ends
            return table.select(options.columns)
        return table.filter(Index().add(draw_identities(table, options.axes)) == 0)

    table = pa.concat_tables(map(first_problem, (one, other)))
    split = settings.side_inputs().problem_table(table, options, CACHES)
    both = np.arange(len(split.problems))
    try:
        split.check_same_series(both)
    except NnmintError as error:
        return Failure(split.describe_group(both), error)
    raise AssertionError("The parts' signatures differ, but their series do not.")
