"""Stages a table of reconciled rows: one file for each folder of the output that it has rows of."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass

import pyarrow as pa

from nnmint_dask._io.files.listing import SourceFile
from nnmint_dask._io.parquet.passthrough import parquet_bytes
from nnmint_dask._io.schema import Shape
from nnmint_dask._io.source import Fragment
from nnmint_dask._publish.delta import in_delta_types
from nnmint_dask._publish.staging import StagedFile, stage_file
from nnmint_dask._tables.added import AddedColumns
from nnmint_dask._tables.identity.labels import cell_text
from nnmint_dask._tables.identity.row_sets import split_rows

Folders = dict[tuple[str | None, ...], str]  # by the values of the output's partitions
# Gives the fragments that hold just the rows from one to another, if any do, to copy columns from.
Origin = Callable[[int, int], list[Fragment]]


@dataclass(frozen=True)
class Writer:
    staging: str
    lease: str
    shape: Shape  # the input's columns as the output holds them
    partitions: tuple[str, ...]  # of the output
    is_delta: bool

    def folders_of(self, files: Iterable[SourceFile]) -> Folders:
        """Return the folders for the rows of these input files, written as they are there."""
        folders = {}
        for file in files:
            values = file.partition
            written = dict(zip(values, file.folders, strict=False))
            folder = "/".join(written[name] for name in self.partitions)
            folders[tuple(values[name] for name in self.partitions)] = folder
        return folders

    def stage(
        self,
        table: pa.Table,
        added: AddedColumns,
        fingerprint: str,
        folders: Folders,
        between: Origin = lambda _start, _stop: [],
    ) -> list[StagedFile]:
        for name, values in added.arrays().items():
            is_list = isinstance(values, pa.ChunkedArray)
            table = table.append_column(name, values if is_list else pa.array(values))
        table = in_delta_types(table, self.shape) if self.is_delta else table
        files = []
        for folder, rows, origin in self._by_folder(table, folders, between):
            content = parquet_bytes(self.shape, rows, self.partitions, origin)
            files.append(stage_file(self.staging, fingerprint, content, len(rows), folder))
        return files

    def _by_folder(
        self, table: pa.Table, folders: Folders, between: Origin
    ) -> Iterator[tuple[str, pa.Table, list[Fragment]]]:
        if len(folders) == 1:
            yield next(iter(folders.values())), table, between(0, len(table))
            return
        sets, whole = split_rows(table, self.partitions), None
        for k in range(len(sets)):
            rows = sets[k]
            folder = folders[tuple(cell_text(sets.examples, k, name) for name in self.partitions)]
            if rows[-1] - rows[0] + 1 == len(rows):
                start = int(rows[0])
                yield folder, table.slice(start, len(rows)), between(start, start + len(rows))
            else:
                whole = table.combine_chunks() if whole is None else whole
                yield folder, whole.take(rows), []
