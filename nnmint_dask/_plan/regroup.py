"""Brings each task its rows without reading the input once per task.

Problems are assigned to buckets. A fragment that few buckets need is read by each of them, and one
that many need is split among them once, through a scratch file.
"""

import uuid
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from nnmint_dask._arrays import Hashes, Integers
from nnmint_dask._hierarchy.graph import group_by
from nnmint_dask._io.footers import BATCH_ROWS, Fragment
from nnmint_dask._io.listing import SourceFile
from nnmint_dask._io.schema import Shape, is_ordered
from nnmint_dask._options import TableOptions
from nnmint_dask._plan.locate import Survey, members_of
from nnmint_dask._runtime.tasks import Runner, Task, batched
from nnmint_dask._storage import storage
from nnmint_dask._tables.identity.index import Index
from nnmint_dask._tables.identity.labels import hash_rows

_MAX_READERS = 3  # splitting a fragment costs about as much as reading it this often
_ROWS_PER_TASK = 2 * BATCH_ROWS
_ROUTE = np.dtype([("problem", np.uint64, 2), ("bucket", np.int32)])


@dataclass(frozen=True)
class Reading:
    """How the fragments of one data set are read."""

    shape: Shape
    names: list[str]
    partitions: tuple[str, ...]
    group: tuple[str, ...]
    time: str

    def batches(self, fragment: Fragment) -> Iterator[pa.Table]:
        return fragment.batches(self.shape, self.names, self.partitions)

    def problems_of(self, table: pa.Table) -> Hashes:
        return hash_rows(table, [*self.group, self.time], time=self.time)


class _Direct(NamedTuple):
    fragment: Fragment
    is_shared: bool


class _Spilled(NamedTuple):
    path: str
    start: int
    end: int


@dataclass
class Rows:
    """Where one bucket's rows are, in the order of the input. It holds no rows itself."""

    reading: Reading
    places: list[_Direct | _Spilled] = field(default_factory=list)
    problems: Hashes | None = None  # picks its rows out of shared fragments

    def batches(self) -> Iterator[pa.Table]:
        wanted = None if self.problems is None else Index.of(np.array(self.problems))
        for place in self.places:
            if isinstance(place, _Spilled):
                yield pa.ipc.open_stream(storage.read(*place)).read_all()
                continue
            for batch in self.reading.batches(place.fragment):
                if place.is_shared and wanted is not None:
                    is_wanted = wanted.find(self.reading.problems_of(batch)) >= 0
                    batch = _compact(batch.filter(is_wanted), self.reading.shape)
                if batch.num_rows:
                    yield batch

    def read(self) -> pa.Table:
        return pa.concat_tables(self.batches())


def _compact(table: pa.Table, shape: Shape) -> pa.Table:
    """Drop unused labels, where there are more labels than rows."""
    for k, column in enumerate(table.columns):
        is_coded = pa.types.is_dictionary(column.type) and column.num_chunks
        is_sparse = is_coded and len(column.chunk(0).dictionary) > len(column)
        if is_sparse and not is_ordered(shape.schema.field(table.field(k).name)):
            recoded = column.cast(pa.string()).dictionary_encode()
            table = table.set_column(k, table.field(k), recoded)
    return table


def _split_fragments(
    fragments: list[tuple[int, Fragment]], reading: Reading, routes_path: str, folder: str
) -> tuple[str, Integers]:
    """Write each bucket's rows as a slice of one file. Returns (bucket, fragment, start, end)s."""
    routes = np.frombuffer(storage.read(routes_path), _ROUTE)
    index = Index.of(routes["problem"].copy())
    unwanted = int(routes["bucket"].max()) + 1
    bucket_of = np.append(routes["bucket"], unwanted).astype(np.uint32)
    path, slices, written = f"{folder}/rows-{uuid.uuid4().hex}", [], 0
    options = pa.ipc.IpcWriteOptions(compression="lz4", use_threads=False)
    with storage.creating(path) as file:
        for number, fragment in fragments:
            for batch in reading.batches(fragment):
                buckets = bucket_of[index.find(reading.problems_of(batch))]
                everything = np.arange(len(buckets), dtype=np.uint32)
                start, rows = group_by(buckets, everything, unwanted + 1)
                for bucket in np.flatnonzero(np.diff(start[:-1])):
                    own = _compact(
                        batch.take(rows[start[bucket] : start[bucket + 1]]), reading.shape
                    )
                    sink = pa.BufferOutputStream()
                    with pa.ipc.new_stream(sink, own.schema, options=options) as stream:
                        stream.write_table(own)
                    content = sink.getvalue()
                    file.write(memoryview(content))
                    slices.append((bucket, number, written, written + len(content)))
                    written += len(content)
    return path, np.array(slices, np.int64).reshape(-1, 4)


class Routes:
    """`bucket_of` gives each surveyed problem's bucket, or -1 if nothing needs it."""

    def __init__(
        self,
        survey: Survey,
        bucket_of: Integers,
        n_buckets: int,
        options: TableOptions,
        names: Sequence[str] | None = None,
    ) -> None:
        dataset = survey.dataset
        self._survey, self._bucket_of, self._fragments = survey, bucket_of, dataset.fragments
        wanted = list(dict.fromkeys(names or dataset.shape.schema.names))
        self._reading = Reading(
            dataset.shape, wanted, dataset.partitions, options.group, options.time
        )
        self._fragments_of: list[list[int]] = [[] for _ in range(n_buckets)]
        self._readers: list[int] = []
        for fragment in range(len(self._fragments)):
            buckets = np.unique(bucket_of[survey.problems_in(fragment)])
            self._readers.append(len(buckets))
            for bucket in buckets[buckets >= 0].tolist():
                self._fragments_of[bucket].append(fragment)

    def sources_of(self, bucket: int) -> list[SourceFile]:
        return list(
            dict.fromkeys(
                self._fragments[fragment].source for fragment in self._fragments_of[bucket]
            )
        )

    def rows_to_split(self) -> int:
        fragments = zip(self._fragments, self._readers, strict=True)
        return sum(fragment.rows for fragment, readers in fragments if readers > _MAX_READERS)

    def deliver(self, buckets: Sequence[int], runner: Runner, scratch: str) -> dict[int, Rows]:
        """Split the fragments that need it, for these buckets alone."""
        needed = sorted({fragment for bucket in buckets for fragment in self._fragments_of[bucket]})
        spilled = self._split(
            [p for p in needed if self._readers[p] > _MAX_READERS], buckets, runner, scratch
        )
        by_bucket = members_of(self._bucket_of, len(self._fragments_of))
        delivered = {}
        for bucket in buckets:
            rows = delivered[bucket] = Rows(self._reading)
            for fragment in self._fragments_of[bucket]:
                if self._readers[fragment] > _MAX_READERS:
                    rows.places += spilled.pop((bucket, fragment))
                else:
                    rows.places.append(
                        _Direct(self._fragments[fragment], self._readers[fragment] > 1)
                    )
            if any(isinstance(place, _Direct) and place.is_shared for place in rows.places):
                rows.problems = self._survey.problems.keys[by_bucket[bucket]]
        return delivered

    def _split(
        self, fragments: list[int], buckets: Sequence[int], runner: Runner, scratch: str
    ) -> dict[tuple[int, int], list[_Spilled]]:
        spilled: dict[tuple[int, int], list[_Spilled]] = defaultdict(list)
        if not fragments:
            return spilled
        is_wanted = np.isin(self._bucket_of, buckets)
        routes = np.empty(int(is_wanted.sum()), _ROUTE)
        routes["problem"] = self._survey.problems.keys[is_wanted]
        routes["bucket"] = self._bucket_of[is_wanted]
        routes_path = f"{scratch}/routes-{uuid.uuid4().hex}"
        storage.write(routes_path, routes.tobytes())

        def record(_: int, result: tuple[str, Integers]) -> None:
            for bucket, fragment, start, end in result[1].tolist():
                spilled[bucket, fragment].append(_Spilled(result[0], start, end))

        numbered = [(number, self._fragments[number]) for number in fragments]
        batch = min(max(fragment.rows for _, fragment in numbered), BATCH_ROWS)
        memory = int(batch * (3 * self._survey.dataset.row_bytes + 40)) + 80 * len(routes)
        runs = batched(numbered, (fragment.rows for _, fragment in numbered), _ROWS_PER_TASK)
        tasks = [
            Task(_split_fragments, (run, self._reading, routes_path, scratch), memory)
            for run in runs
        ]
        runner.run("regrouping", tasks, record)
        return spilled
