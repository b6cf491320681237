"""Stages a table of reconciled rows: one file for each folder of the output that it has rows of."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import pyarrow as pa

from nnmint_dask._io.files.listing import SourceFile
from nnmint_dask._io.schema import Shape
from nnmint_dask._publish.delta import in_delta_types
from nnmint_dask._publish.staging import StagedFile, stage_file
from nnmint_dask._tables.added import AddedColumns
from nnmint_dask._tables.identity.labels import cell_text
from nnmint_dask._tables.identity.row_sets import split_rows

Folders = dict[tuple[str | None, ...], str]  # by the values of the output's partitions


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
        self, table: pa.Table, added: AddedColumns, fingerprint: str, folders: Folders
    ) -> list[StagedFile]:
        for name, values in added.arrays().items():
            is_list = isinstance(values, pa.ChunkedArray)
            table = table.append_column(name, values if is_list else pa.array(values))
        table = in_delta_types(table, self.shape) if self.is_delta else table
        files = []
        for folder, rows in self._by_folder(table, folders):
            content = self.shape.parquet_bytes(rows, self.partitions)
            files.append(stage_file(self.staging, fingerprint, content, len(rows), folder))
        return files

    def _by_folder(self, table: pa.Table, folders: Folders) -> Iterator[tuple[str, pa.Table]]:
        if len(folders) == 1:
            yield next(iter(folders.values())), table
            return
        sets, whole = split_rows(table, self.partitions), None
        for k in range(len(sets)):
            rows = sets[k]
            folder = folders[tuple(cell_text(sets.examples, k, name) for name in self.partitions)]
            if rows[-1] - rows[0] + 1 == len(rows):
                yield folder, table.slice(int(rows[0]), len(rows))
            else:
                whole = table.combine_chunks() if whole is None else whole
                yield folder, whole.take(rows)
