"""The main task: read some parts, reconcile them, and stage their files."""

import hashlib
import os
import uuid
from collections.abc import Iterator
from contextlib import nullcontext
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from nnmint_dask._errors import InputError, NnmintError
from nnmint_dask._io.file_source import read_hierarchy_table
from nnmint_dask._io.listing import SourceFile
from nnmint_dask._options import CsvOptions, TableOptions
from nnmint_dask._plan.plan import Part
from nnmint_dask._plan.regroup import Rows
from nnmint_dask._publish.staging import Receipt, StagedFile, write_receipts
from nnmint_dask._runtime.worker import CACHES, serial_blas
from nnmint_dask._storage import storage
from nnmint_dask._tables.identity.index import Index
from nnmint_dask._tables.identity.labels import cell_text, hash_rows
from nnmint_dask._tables.identity.row_sets import split_rows
from nnmint_dask._tables.layouts.id_tables import read_id_hierarchy
from nnmint_dask._tables.layouts.ids import IdHierarchy
from nnmint_dask._tables.reconcile import Companions, Failure, reconcile_table
from nnmint_dask._tables.residuals import ResidualStore
from nnmint_dask._tables.tally import Tally
from nnmint_dask._warnings import collecting


@dataclass(frozen=True)
class HierarchySource:
    root: str
    files: list[SourceFile]
    token: str
    id_column: str
    csv: CsvOptions

    def read(self) -> IdHierarchy:
        table = read_hierarchy_table(self.root, self.files, self.id_column, self.csv)
        return read_id_hierarchy(table, self.id_column, self.root)


@dataclass(frozen=True)
class Assignment:
    part: Part
    rows: Rows
    residuals: Rows | None
    folders: dict[tuple[str | None, ...], str]  # by the values of the output's partitions


@dataclass(frozen=True)
class JobContext:
    """What all the tasks of a job are told."""

    options: TableOptions
    hierarchy: HierarchySource | None
    partitions: tuple[str, ...]
    staging: str
    lease: str
    keep_going: bool

    def companions(self, work: Assignment | None = None) -> Companions:
        read, token = (self.hierarchy.read, self.hierarchy.token) if self.hierarchy else (None, "")
        if work is None or work.residuals is None:
            return Companions(read, token)
        history, residuals = work.part.history, work.residuals
        sizes = max(history.series, 1), max(history.periods, 1)
        gather = lambda: ResidualStore(residuals.batches(), self.options, *sizes)  # noqa: E731
        return Companions(read, token, gather, history.token)


def solve_parts(
    context: JobContext, assignments: list[Assignment]
) -> tuple[list[Receipt], list[Failure]]:
    if storage.entry(context.lease) is None:
        raise NnmintError(
            f"A worker cannot see {context.lease}.\nEither this run has ended, or that worker "
            "does not share the output's storage."
        )
    receipts, failures = [], []
    uses_blas = context.options.needs_residuals or context.options.solver != "bpv"
    try:
        with serial_blas() if uses_blas else nullcontext():
            for work in assignments:
                outcome = _solve_part(context, work)
                if isinstance(outcome, Receipt):
                    receipts.append(outcome)
                else:
                    failures += outcome
    finally:
        write_receipts(context.staging, receipts)
    return receipts, failures


def _solve_part(context: JobContext, work: Assignment) -> Receipt | list[Failure]:
    options, tally = context.options, Tally()
    try:
        with tally.timing("read"):
            table = work.rows.read()
    except InputError as error:
        if not context.keep_going:
            raise
        # Its rows cannot be read, so its folders must stand in for its groups.
        shared = os.path.commonpath(list(work.folders.values()))
        return [Failure(shared or f"part {work.part.number}", error)]
    with collecting() as tally.warnings:  # of the companions, if this task reads them
        solved = reconcile_table(
            table, options, context.companions(work), CACHES, context.keep_going
        )
    if solved.failures:
        return solved.failures
    tally.add(solved.tally)

    files = []
    with tally.timing("write"):
        for name, values in zip(options.reconciled_columns, solved.columns, strict=True):
            table = table.append_column(name, pa.array(values))
        for folder, rows in _by_folder(table, context.partitions, work):
            content = work.rows.reading.shape.parquet_bytes(rows, context.partitions)
            # A repeat of this task writes other names, so neither can spoil the other's files.
            name = f"{work.part.fingerprint}-{uuid.uuid4().hex[:12]}.staged"
            storage.write(f"{context.staging}/{name}", content)
            checksum = hashlib.sha256(memoryview(content)).hexdigest()
            files.append(StagedFile(name, folder, len(rows), len(content), checksum))
    return Receipt(work.part.fingerprint, files, solved.signature, tally)


def _by_folder(
    table: pa.Table, partitions: tuple[str, ...], work: Assignment
) -> Iterator[tuple[str, pa.Table]]:
    if len(work.folders) == 1:
        yield next(iter(work.folders.values())), table
        return
    sets, whole = split_rows(table, partitions), None
    for k in range(len(sets)):
        rows = sets[k]
        folder = work.folders[tuple(cell_text(sets.examples, k, name) for name in partitions)]
        if rows[-1] - rows[0] + 1 == len(rows):
            yield folder, table.slice(int(rows[0]), len(rows))
        else:
            whole = table.combine_chunks() if whole is None else whole
            yield folder, whole.take(rows)


def name_varying_series(context: JobContext, one: Rows, other: Rows) -> Failure:
    """Say how two parts of a group differ in their series."""
    options = context.options

    def first_problem(rows: Rows) -> pa.Table:
        table = rows.read()
        numbers = Index().add(hash_rows(table, [options.time], time=options.time))
        return table.filter(numbers == 0)

    table = pa.concat_tables(map(first_problem, (one, other)))
    layout, both = context.companions().problem_table(table, options, CACHES), np.arange(2)
    try:
        layout.check_same_series(both)
    except NnmintError as error:
        return Failure(layout.describe_group(both), error)
    raise AssertionError("The parts' signatures differ, but their series do not.")
