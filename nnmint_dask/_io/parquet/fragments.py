"""Some row groups of a Parquet file, and how a task reads them."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from nnmint_dask._arrays import Integers
from nnmint_dask._io.parquet.file import open_parquet
from nnmint_dask._io.schema import CODED
from nnmint_dask._io.source import BATCH_ROWS, Fragment, Scanner
from nnmint_dask._tables.identity.text import is_text

_SAMPLED_ROWS = 4096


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
            sizes = _decoded_bytes(file, self.row_groups[0], list(stored.values()))
        return {name: sizes[column] for name, column in stored.items()}

    def _stored(self, names: Sequence[str], constants: Mapping[str, pa.Scalar]) -> dict[str, str]:
        return {name: self.stored_as.get(name, name) for name in names if name not in constants}

    def open(
        self, coded: Sequence[str], only_start: bool = False
    ) -> AbstractContextManager[pq.ParquetFile]:
        readable = [name for name in coded if name not in self.delta_encoded]
        return open_parquet(self.file, self.path, readable, only_start)


def _decoded_bytes(
    file: pq.ParquetFile, row_group: int, names: Collection[str]
) -> dict[str, float]:
    """Return each column's bytes per row, judged from the start of a row group."""
    batch = next(file.iter_batches(_SAMPLED_ROWS, [row_group], list(names), use_threads=False))
    about = file.metadata.row_group(row_group)
    known = {c.path_in_schema: c.statistics for c in map(about.column, range(about.num_columns))}
    sizes = {}
    for name in names:
        nulls = getattr(known.get(name), "null_count", None) or 0
        sizes[name] = _value_bytes(batch[name], known.get(name)) * (1 - nulls / about.num_rows)
    return sizes


def _value_bytes(values: pa.Array, known: pq.Statistics | None) -> float:
    """The first rows may be aggregates, so a dictionary and the extreme values have a say too."""
    samples = [values]
    if pa.types.is_dictionary(values.type):
        samples = [values.dictionary, values.dictionary_decode()]
    kind = samples[0].type
    if not (is_text(kind) or pa.types.is_binary(kind) or pa.types.is_large_binary(kind)):
        return float(values.nbytes / len(values))
    sizes = [pc.mean(pc.binary_length(s.cast(pa.large_binary()))).as_py() or 0 for s in samples]
    if known is not None and known.has_min_max and known.physical_type == "BYTE_ARRAY":
        sizes.append(min(len(known.min_raw), len(known.max_raw)))
    return float(max(sizes))
