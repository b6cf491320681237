"""Brings each task its rows without reading the input once per task.

Each problem has a destination, such as a part. A fragment that few destinations need is read by
each of them, and one that many need is split among them once, through a scratch file.
"""

import uuid
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from copy import copy
from dataclasses import dataclass, field
from functools import cached_property
from itertools import accumulate
from typing import NamedTuple, Protocol

import numpy as np
import pyarrow as pa

from nnmint_dask._arrays import Hashes, Integers
from nnmint_dask._axes import Axes
from nnmint_dask._hierarchy.graph import group_by
from nnmint_dask._io.files.listing import SourceFile
from nnmint_dask._io.schema import Shape, is_ordered
from nnmint_dask._io.source import BATCH_ROWS, ROWS_PER_TASK, Dataset, Fragment, Scanner
from nnmint_dask._plan.locate import Locations, members_of
from nnmint_dask._runtime.tasks import Runner, Task, batched
from nnmint_dask._storage import storage
from nnmint_dask._tables.axes import problem_identities
from nnmint_dask._tables.identity.index import Index

_MAX_READERS = 3  # splitting a fragment costs about as much as reading it this often
_ROUTE = np.dtype([("problem", np.uint64, 2), ("destination", np.int32)])


class _Direct(NamedTuple):
    fragment: Fragment
    is_shared: bool  # it holds other destinations' rows too


class _ScratchSlice(NamedTuple):
    """A slice of a scratch file, in bytes."""

    path: str
    start: int
    end: int


@dataclass
class RoutedRows:
    """Where one destination's rows are, in the order of the input. It holds no rows itself."""

    scanner: Scanner
    axes: Axes
    places: list[_Direct | _ScratchSlice] = field(default_factory=list)
    problems: Hashes | None = None  # picks its rows out of shared fragments

    def batches(self) -> Iterator[pa.Table]:
        wanted = None if self.problems is None else Index.of(np.array(self.problems))
        for place in self.places:
            if isinstance(place, _ScratchSlice):
                yield pa.ipc.open_stream(storage.read(*place)).read_all()
                continue
            for batch in place.fragment.batches(self.scanner):
                if place.is_shared and wanted is not None:
                    is_wanted = wanted.find(problem_identities(batch, self.axes)) >= 0
                    batch = _compact(batch.filter(is_wanted), self.scanner.shape)
                if batch.num_rows:
                    yield batch

    def read(self) -> pa.Table:
        return pa.concat_tables(self.batches()) if self.places else self.scanner.read(())

    def fragments_between(self, start: int, stop: int) -> list[Fragment]:
        """Return the fragments that are just those rows of `read()`, or none if there are none."""
        fragments, before = self._whole_fragments
        return fragments[before[start] : before[stop]] if {start, stop} <= before.keys() else []

    @cached_property
    def _whole_fragments(self) -> tuple[list[Fragment], dict[int, int]]:
        """The fragments, if all are read whole, and how many lie before each row between two."""
        whole = [p.fragment for p in self.places if isinstance(p, _Direct) and not p.is_shared]
        if len(whole) < len(self.places):
            return [], {}
        ends = accumulate((fragment.rows for fragment in whole), initial=0)
        return whole, {end: count for count, end in enumerate(ends)}


def _compact(table: pa.Table, shape: Shape) -> pa.Table:
    """Drop unused labels, where there are more labels than rows."""
    for k, column in enumerate(table.columns):
        is_coded = pa.types.is_dictionary(column.type) and column.num_chunks
        is_sparse = is_coded and len(column.chunk(0).dictionary) > len(column)
        if is_sparse and not is_ordered(shape.schema.field(table.field(k).name)):
            recoded = column.cast(pa.string()).dictionary_encode()
            table = table.set_column(k, table.field(k), recoded)
    return table


class Router(Protocol):
    """Says where rows go. It travels with every task, so it is small."""

    @property
    def count(self) -> int:
        """The number of destinations."""

    @property
    def nbytes(self) -> int:
        """What it takes in a task."""

    def destinations(self, batch: pa.Table) -> Integers:
        """Return each row's, or `count` if nothing needs it."""


@dataclass(frozen=True)
class _ProblemRouter:
    axes: Axes
    path: str  # of each wanted problem's route
    n_routes: int
    count: int

    @property
    def nbytes(self) -> int:
        return 80 * self.n_routes

    @cached_property
    def _routes(self) -> tuple[Index, Integers]:
        routes = np.frombuffer(storage.read(self.path), _ROUTE)
        return Index.of(routes["problem"].copy()), np.append(routes["destination"], self.count)

    def destinations(self, batch: pa.Table) -> Integers:
        index, destination_of = self._routes
        return destination_of[index.find(problem_identities(batch, self.axes))]


def _split_fragments(
    fragments: dict[int, Fragment], scanner: Scanner, router: Router, scratch: str
) -> tuple[str, Integers]:
    """Write one scratch file, in which a slice holds a batch's rows for one destination.

    Returns its path, and a (destination, fragment, start, end) for each slice.
    """
    router = copy(router)  # what it caches must not outlive the task
    path, slices, written = f"{scratch}/rows-{uuid.uuid4().hex}", [], 0
    with storage.creating(path) as file:
        for number, fragment in fragments.items():
            for batch in fragment.batches(scanner):
                destinations = router.destinations(batch).astype(np.uint32)
                everything = np.arange(len(batch), dtype=np.uint32)
                start, rows = group_by(destinations, everything, router.count + 1)
                for k in np.flatnonzero(np.diff(start[:-1])):
                    table = _compact(_take(batch, rows[start[k] : start[k + 1]]), scanner.shape)
                    content = storage.table_bytes(table)
                    file.write(memoryview(content))
                    slices.append((k, number, written, written + len(content)))
                    written += len(content)
    return path, np.array(slices, np.int64).reshape(-1, 4)


def _take(table: pa.Table, rows: Integers) -> pa.Table:
    """The rows are in order. Neighbours need no copy."""
    if rows[-1] - rows[0] + 1 == len(rows):
        return table.slice(int(rows[0]), len(rows))
    return table.take(rows)


def split_dataset(
    dataset: Dataset,
    numbers: Sequence[int],
    scanner: Scanner,
    router: Router,
    runner: Runner,
    scratch: str,
) -> Iterator[tuple[int, int, _ScratchSlice]]:
    """Split the fragments with these `numbers`. Yield each destination, fragment and slice.

    Slices come in the order of the input.
    """
    sizes = [dataset.fragments[k].rows for k in numbers]
    memory = int(min(max(sizes, default=0), BATCH_ROWS) * (3 * dataset.row_bytes + 40))
    tasks = [
        Task(
            _split_fragments,
            ({k: dataset.fragments[k] for k in run}, scanner, router, scratch),
            memory + router.nbytes,
        )
        for run in batched(numbers, sizes, ROWS_PER_TASK)
    ]
    for path, slices in runner.gather("regrouping", tasks):
        for destination, fragment, start, end in slices.tolist():
            yield destination, fragment, _ScratchSlice(path, start, end)


class Routes:
    """Takes the columns `names` of a data set to `count` destinations.

    `destination_of` gives each problem's, or -1 if nothing needs it.
    """

    def __init__(
        self, locations: Locations, destination_of: Integers, count: int, names: Iterable[str]
    ) -> None:
        self.locations, self._destination_of = locations, destination_of
        self._fragments = locations.dataset.fragments
        self.scanner = locations.dataset.scanner(names)
        self._fragments_of: list[list[int]] = [[] for _ in range(count)]
        self._readers: list[int] = []  # by fragment
        for fragment in range(len(self._fragments)):
            destinations = np.unique(destination_of[locations.problems_in(fragment)])
            self._readers.append(len(destinations))
            for destination in destinations[destinations >= 0].tolist():
                self._fragments_of[destination].append(fragment)

    def files_of(self, destination: int) -> list[SourceFile]:
        return list(dict.fromkeys(self._fragments[k].file for k in self._fragments_of[destination]))

    def rows_to_split(self) -> int:
        fragments = zip(self._fragments, self._readers, strict=True)
        return sum(fragment.rows for fragment, readers in fragments if readers > _MAX_READERS)

    def deliver(self, wanted: Sequence[int], runner: Runner, scratch: str) -> dict[int, RoutedRows]:
        """Return the rows of the `wanted` destinations, after splitting fragments for them."""
        needed = sorted({k for destination in wanted for k in self._fragments_of[destination]})
        crowded = [k for k in needed if self._readers[k] > _MAX_READERS]
        slices = self._split(crowded, wanted, runner, scratch) if crowded else {}
        problems_of = members_of(self._destination_of, len(self._fragments_of))
        delivered = {}
        for destination in wanted:
            rows = delivered[destination] = RoutedRows(self.scanner, self.locations.axes)
            for k in self._fragments_of[destination]:
                if self._readers[k] > _MAX_READERS:
                    rows.places += slices.pop((destination, k))
                else:
                    rows.places.append(_Direct(self._fragments[k], self._readers[k] > 1))
            if any(isinstance(place, _Direct) and place.is_shared for place in rows.places):
                rows.problems = self.locations.problems.keys[problems_of[destination]]
        return delivered

    def _split(
        self, numbers: list[int], wanted: Sequence[int], runner: Runner, scratch: str
    ) -> dict[tuple[int, int], list[_ScratchSlice]]:
        """Split these fragments, and return the slices by (destination, fragment)."""
        is_wanted = np.isin(self._destination_of, wanted)
        routes = np.empty(int(is_wanted.sum()), _ROUTE)
        routes["problem"] = self.locations.problems.keys[is_wanted]
        routes["destination"] = self._destination_of[is_wanted]
        routes_path = f"{scratch}/routes-{uuid.uuid4().hex[:12]}"
        storage.write(routes_path, routes.tobytes())
        router = _ProblemRouter(
            self.locations.axes, routes_path, len(routes), len(self._fragments_of)
        )
        slices: dict[tuple[int, int], list[_ScratchSlice]] = defaultdict(list)
        for destination, fragment, place in split_dataset(
            self.locations.dataset, numbers, self.scanner, router, runner, scratch
        ):
            slices[destination, fragment].append(place)
        return slices
