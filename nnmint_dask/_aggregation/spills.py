"""Reads the history once. Each task leaves its rows in a scratch file, as numbers in time order."""

import uuid
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from nnmint_dask._arrays import Floats, Hashes, Integers
from nnmint_dask._errors import InputError
from nnmint_dask._hierarchy.graph import group_by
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
class Spill:
    """A scratch file. It holds each row's values, then its series, then the series' labels."""

    path: str
    times: pa.Array  # distinct
    start: Integers  # the rows of `times[k]` are `start[k]` to `start[k + 1]`
    n_values: int
    n_series: int
    empty: int = 0  # values that are null
    first_empty: str = ""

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


def spilled_values(path: str, n_values: int, first: int, last: int) -> Floats:
    content = storage.read(path, 8 * n_values * first, 8 * n_values * last)
    return np.frombuffer(content, np.float64).reshape(-1, n_values)


def spill_rows(
    fragments: list[Fragment],
    scanner: Scanner,
    options: AggregateOptions,
    minutes: int,
    scratch: str,
) -> Spill:
    """Timestamps are cut to so many `minutes`, unless that is 0."""
    index, labels, times = Index(), list[pa.Table](), list[pa.Array]()
    capacity, count, empty, first_empty = sum(fragment.rows for fragment in fragments), 0, 0, ""
    series, values = np.empty(capacity, np.uint32), np.empty((capacity, len(options.value)))
    for fragment in fragments:
        for batch in fragment.batches(scanner):
            own = _values(batch, options, fragment.file.path)
            if (is_empty := np.isnan(own)).any():
                row = int(is_empty.any(axis=1).argmax())
                first_empty = first_empty or _describe(batch, row, options, fragment.file.path)
                empty, is_kept = empty + int(is_empty.sum()), ~is_empty.all(axis=1)
                batch, own = batch.filter(is_kept), np.where(is_empty, 0.0, own)[is_kept]
            known, rows = len(index), slice(count, count + len(batch))
            series[rows] = numbers = index.add(hash_rows(batch, options.labels))
            values[rows], count = own, rows.stop
            if len(index) > known:
                new = decoded(batch.take(first_rows(numbers, len(index))[known:]))
                _require_labels(new, options, fragment.file.path)
                labels.append(new.select(options.labels))
            times += _times(batch, options, minutes, fragment.file.path).chunks
    if not count:
        return Spill(
            "", pa.nulls(0), np.zeros(1, np.int64), len(options.value), 0, empty, first_empty
        )

    distinct, codes = _coded_in_order(pa.chunked_array(times))
    start, order = group_by(codes, np.arange(count, dtype=np.uint32), len(distinct))
    path, named = f"{scratch}/rows-{uuid.uuid4().hex}", pa.concat_tables(labels)
    with storage.creating(path) as file:
        for array in (values.take(order, axis=0), series.take(order), index.keys):
            file.write(array.data.cast("B"))
        file.write(memoryview(table_bytes(named)))
    is_used = np.diff(start) > 0  # a dictionary may have labels that no row uses
    start = np.append(start[:-1][is_used], count).astype(np.int64)
    return Spill(
        path, distinct.filter(is_used), start, len(options.value), len(index), empty, first_empty
    )


def table_bytes(table: pa.Table) -> pa.Buffer:
    sink, options = (
        pa.BufferOutputStream(),
        pa.ipc.IpcWriteOptions(compression="lz4", use_threads=False),
    )
    with pa.ipc.new_stream(sink, table.schema, options=options) as stream:
        stream.write_table(table)
    return sink.getvalue()


def _describe(batch: pa.Table, row: int, options: AggregateOptions, path: str) -> str:
    return f"{describe_cells(batch, row, [*options.labels, options.time])} in {path}".strip()


def _values(batch: pa.Table, options: AggregateOptions, path: str) -> Floats:
    columns = [numbers_of(batch[name]) for name in options.value]
    for name, column in zip(options.value, columns, strict=True):
        is_whole = pa.types.is_integer(batch[name].type)
        if (is_bad := np.abs(column) >= (_LARGEST_WHOLE if is_whole else np.inf)).any():
            what = "beyond 2**53, so that sums would not be exact" if is_whole else "infinite"
            raise InputError(
                f"'{name}' is {what}, at {_describe(batch, int(is_bad.argmax()), options, path)}.\n"
                "Correct it, or drop the row."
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
    ticks, step = (
        times.cast(pa.int64()).to_numpy(),
        60 * minutes * _TICKS_PER_SECOND[times.type.unit],
    )
    return pa.chunked_array([pa.array(ticks - ticks % step).cast(times.type)])


def _coded_in_order(times: pa.ChunkedArray) -> tuple[pa.Array, Integers]:
    """Return the distinct times, sorted so that a period's rows lie together, and each row's."""
    coded = encoded(times.unify_dictionaries().combine_chunks())
    order = pc.sort_indices(coded.dictionary).to_numpy()
    return coded.dictionary.take(order), np.argsort(order).astype(np.uint32)[
        coded.indices.to_numpy()
    ]
