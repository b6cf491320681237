"""Some row groups of a Parquet file, and how a task reads them."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from nnmint_dask._arrays import Integers
from nnmint_dask._io.parquet.file import open_parquet
from nnmint_dask._io.parquet.row_size import decoded_bytes
from nnmint_dask._io.schema import CODED
from nnmint_dask._io.source import BATCH_ROWS, Fragment, Scanner


@dataclass(frozen=True)
class ParquetFragment(Fragment):
    path: str  # the file's own, or that of its copy as Parquet
    row_groups: range
    delta_encoded: frozenset[str]  # stored columns of text that Arrow cannot read as dictionaries
    # The columns that the file does not store, beside the data set's partitions.
    constants: Mapping[str, pa.Scalar] = field(default_factory=dict, compare=False)
    stored_as: Mapping[str, str] = field(default_factory=dict, compare=False)  # if renamed since
    deleted: Integers | None = field(default=None, compare=False)  # rows, which `rows` leaves out

    def batches(self, scanner: Scanner) -> Iterator[pa.Table]:
        shape, names, first = scanner.shape, scanner.names, 0
        constants = {name: pa.scalar(self.file.partition[name]) for name in scanner.partitions}
        constants |= self.constants
        stored = self._stored(names, constants)
        coded = [column for name, column in stored.items() if shape.held_type(name) == CODED]
        with self.open(coded) as file:
            columns = list(stored.values())
            for batch in file.iter_batches(BATCH_ROWS, self.row_groups, columns, use_threads=False):
                table = pa.table(batch)
                if self.stored_as and stored:
                    table = table.select(columns).rename_columns(list(stored))
                table = shape.conform(table, constants, names)
                if self.deleted is not None:
                    table = table.filter(
                        np.isin(np.arange(first, first + len(batch)), self.deleted, invert=True)
                    )
                first += len(batch)
                if table.num_rows or self.deleted is None:
                    yield table
        if self.path == self.file.path:
            self.file.require_unchanged()

    def sample_sizes(self, names: Sequence[str], texts: Sequence[str]) -> dict[str, float]:
        """Return the decoded bytes per row of those of these columns that the file stores."""
        if not (stored := self._stored(names, self.constants)):
            return {}
        with self.open([stored[n] for n in texts if n in stored], only_start=True) as file:
            sizes = decoded_bytes(file, self.row_groups[0], list(stored.values()))
        return {name: sizes[column] for name, column in stored.items()}

    def _stored(self, names: Sequence[str], constants: Mapping[str, pa.Scalar]) -> dict[str, str]:
        return {name: self.stored_as.get(name, name) for name in names if name not in constants}

    def open(
        self, coded: Sequence[str], only_start: bool = False
    ) -> AbstractContextManager[pq.ParquetFile]:
        readable = [name for name in coded if name not in self.delta_encoded]
        return open_parquet(self.file, self.path, readable, only_start)
