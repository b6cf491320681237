"""Reads the history once. Each task leaves its rows in a scratch file, as numbers in time order.

The numbers are bare, so that a part fetches just its own times, as one range of bytes. To
write and read them as compressed Arrow takes twice as long, and as Parquet three times.
"""

import uuid
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from nnmint_dask._arrays import Floats, Hashes, Integers
from nnmint_dask._errors import InputError
from nnmint_dask._hierarchy.graph import group_by
from nnmint_dask._io.files.kinds import is_spreadsheet
from nnmint_dask._io.source import Fragment, Scanner
from nnmint_dask._options import AggregateOptions
from nnmint_dask._spelling import spell
from nnmint_dask._storage import storage
from nnmint_dask._tables.columns import numbers_of
from nnmint_dask._tables.identity.index import Index, first_rows
from nnmint_dask._tables.identity.labels import describe_cells, encoded, hash_rows, is_null
from nnmint_dask._tables.identity.row_sets import decoded

_TICKS_PER_SECOND = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}
_LARGEST_WHOLE = 2**53


@dataclass(frozen=True)
class ScratchFile:
    """It holds each row's values, then its series, then the series' labels."""

    path: str
    times: pa.Array  # distinct
    start: Integers  # the rows of `times[k]` are `start[k]` to `start[k + 1]`
    n_values: int
    n_series: int

    @property
    def rows(self) -> int:
        return int(self.start[-1])

    def series(self) -> Integers:
        """Return each row's place among the file's own series."""
        first = 8 * self.n_values * self.rows
        return np.frombuffer(storage.read(self.path, first, first + 4 * self.rows), np.uint32)

    def identities(self) -> Hashes:
        content = storage.read(self.path, self._end_of_rows, self._end_of_rows + 16 * self.n_series)
        return np.frombuffer(content, np.uint64).reshape(-1, 2).copy()

    def labels(self) -> pa.Table:
        content = storage.read(self.path, self._end_of_rows + 16 * self.n_series)
        return pa.ipc.open_stream(content).read_all()

    @property
    def _end_of_rows(self) -> int:
        return (8 * self.n_values + 4) * self.rows


def stored_values(path: str, n_values: int, first: int, last: int) -> Floats:
    content = storage.read(path, 8 * n_values * first, 8 * n_values * last)
    return np.frombuffer(content, np.float64).reshape(-1, n_values)


@dataclass
class TaskFiles:
    """What a task has read."""

    files: list[ScratchFile] = field(default_factory=list)
    empty: int = 0  # values that are null
    first_empty: str = ""


class _Pending:
    """The rows of the next file."""

    def __init__(self, capacity: int, n_values: int) -> None:
        self.index, self.labels, self.times = Index(), list[pa.Table](), list[pa.Array]()
        self.series, self.values = np.empty(capacity, np.uint32), np.empty((capacity, n_values))
        self.count = 0

    def add(self, batch: pa.Table, values: Floats, options: AggregateOptions, path: str) -> None:
        known, rows = len(self.index), slice(self.count, self.count + len(batch))
        self.series[rows] = numbers = self.index.add(hash_rows(batch, options.labels))
        self.values[rows], self.count = values, rows.stop
        if len(self.index) > known:
            new = decoded(batch.take(first_rows(numbers, len(self.index))[known:]))
            _require_labels(new, options, path)
            self.labels.append(new.select(options.labels))

    def write(self, scratch: str) -> ScratchFile:
        times, codes = _coded_in_order(pa.chunked_array(self.times))
        start, order = group_by(codes, np.arange(self.count, dtype=np.uint32), len(times))
        path = f"{scratch}/rows-{uuid.uuid4().hex}"
        with storage.creating(path) as file:
            for array in (
                self.values.take(order, axis=0),
                self.series.take(order),
                self.index.keys,
            ):
                file.write(array.data.cast("B"))
            file.write(memoryview(storage.table_bytes(pa.concat_tables(self.labels))))
        is_used = np.diff(start) > 0  # a dictionary may have labels that no row uses
        start = np.append(start[:-1][is_used], self.count).astype(np.int64)
        return ScratchFile(
            path, times.filter(is_used), start, self.values.shape[1], len(self.index)
        )


def store_rows(
    fragments: list[Fragment],
    capacity: int,
    scanner: Scanner,
    options: AggregateOptions,
    minutes: int,
    scratch: str,
) -> TaskFiles:
    """Write files of up to `capacity` rows. Timestamps are cut to `minutes`, unless that is 0."""
    stored, pending = TaskFiles(), _Pending(capacity, len(options.value))
    for path, batch in _batches(fragments, scanner, capacity):
        values = _values(batch, options, path)
        if (is_empty := np.isnan(values)).any():
            row, is_kept = int(is_empty.any(axis=1).argmax()), ~is_empty.all(axis=1)
            stored.first_empty = stored.first_empty or _describe(batch, row, options, path)
            stored.empty += int(is_empty.sum())
            batch, values = batch.filter(is_kept), np.where(is_empty, 0.0, values)[is_kept]
        if pending.count + len(batch) > capacity:
            stored.files.append(pending.write(scratch))
            pending = _Pending(capacity, len(options.value))
        pending.add(batch, values, options, path)
        pending.times += _times(batch, options, minutes, path).chunks
    stored.files += [pending.write(scratch)] if pending.count else []
    return stored


def _batches(
    fragments: list[Fragment], scanner: Scanner, most: int
) -> Iterator[tuple[str, pa.Table]]:
    for fragment in fragments:
        for batch in fragment.batches(scanner):
            for first in range(0, len(batch), most):
                yield fragment.file.path, batch.slice(first, most)


def _describe(batch: pa.Table, row: int, options: AggregateOptions, path: str) -> str:
    cells = describe_cells(batch, row, [*options.labels, options.time])
    return f"{cells or 'a row without keys or a time'} in {path}"


def _values(batch: pa.Table, options: AggregateOptions, path: str) -> Floats:
    columns = [numbers_of(batch[name]) for name in options.value]
    for name, column in zip(options.value, columns, strict=True):
        # Text has become floats by now, and may have lost digits as integers and decimals do.
        was_float = pa.types.is_floating(batch[name].type) and not is_spreadsheet(path)
        if (is_bad := np.abs(column) >= (np.inf if was_float else _LARGEST_WHOLE)).any():
            row = int(is_bad.argmax())
            is_infinite = np.isinf(column[row])
            what = "infinite" if is_infinite else "beyond 2**53, so that sums would not be exact"
            raise InputError(
                f"'{name}' is {what}, at {_describe(batch, row, options, path)}.\nCorrect it, "
                f"or {'drop the row' if is_infinite else 'give the values in a larger unit'}."
            )
    return np.column_stack(columns)


def _require_labels(series: pa.Table, options: AggregateOptions, path: str) -> None:
    for key in options.labels:
        if (lacks := is_null(hash_rows(series, [key]))).any():
            raise InputError(
                f"The key '{key}' is null, at "
                f"{_describe(series, int(lacks.argmax()), options, path)}.\nThe history must hold "
                "bottom series only. Give such rows a value, such as 'unknown', or drop them if "
                "they are sums."
            )


def _times(batch: pa.Table, options: AggregateOptions, minutes: int, path: str) -> pa.ChunkedArray:
    times = batch[options.time]
    if (undated := pc.is_null(times, nan_is_null=True)).combine_chunks().true_count:
        row = _describe(batch, pc.index(undated, True).as_py(), options, path)
        raise InputError(
            f"A row has no time ('{options.time}'), at {row}.\nGive it one, drop it, or name the "
            f"right column as {spell('time')}."
        )
    if not minutes or not pa.types.is_timestamp(times.type):
        return times
    ticks = times.cast(pa.int64()).to_numpy()
    step = 60 * minutes * _TICKS_PER_SECOND[times.type.unit]
    return pa.chunked_array([pa.array(ticks - ticks % step).cast(times.type)])


def _coded_in_order(times: pa.ChunkedArray) -> tuple[pa.Array, Integers]:
    """Return the distinct times, sorted so that a period's rows lie together, and each row's."""
    coded = encoded(times.unify_dictionaries().combine_chunks())
    order = pc.sort_indices(coded.dictionary).to_numpy()
    return coded.dictionary.take(order), np.argsort(order).astype(np.uint32)[
        coded.indices.to_numpy()
    ]
