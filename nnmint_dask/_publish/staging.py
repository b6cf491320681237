"""Finished parts, kept under `_staging` until the whole result can be published.

A part has one file for each folder of the output that it has rows of.
"""

import hashlib
import json
import uuid
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import asdict, dataclass

import pyarrow as pa

from nnmint_dask._errors import NnmintError
from nnmint_dask._io.files.listing import SourceFile
from nnmint_dask._io.parquet.passthrough import parquet_bytes
from nnmint_dask._io.schema import Shape
from nnmint_dask._io.source import Fragment
from nnmint_dask._publish.delta import in_delta_types
from nnmint_dask._publish.lease import Lease
from nnmint_dask._publish.manifest import OutputFile
from nnmint_dask._runtime.tasks import Runner, Task, batched
from nnmint_dask._storage import storage
from nnmint_dask._tables.identity.labels import cell_text
from nnmint_dask._tables.identity.row_sets import split_rows
from nnmint_dask._tables.results import AddedColumns, Statistics
from nnmint_dask._warnings import from_records

_WARNINGS = ("warnings", "unit_warnings")  # fields of a part's statistics
_METADATA = ".receipt"  # the ending of a file of part metadata
_CHECKED_PER_TASK = 256 * 2**20


@dataclass(frozen=True)
class StagedFile:
    name: str
    folder: str  # where it goes, within the output
    rows: int
    bytes: int
    sha256: str


@dataclass(frozen=True)
class PartMetadata:
    """Says that a part is finished. It is written after the part's files."""

    fingerprint: str
    files: list[StagedFile]
    signature: str  # of the series in the part's last problem
    tally: Statistics  # the name under which they are stored


def stage_file(
    staging: str, fingerprint: str, content: pa.Buffer, rows: int, folder: str = ""
) -> StagedFile:
    # A repeat of the task writes other names, so neither can spoil the other's files.
    name = f"{fingerprint}-{uuid.uuid4().hex[:12]}.staged"
    with ThreadPoolExecutor(1) as pool:  # so that the core works while the disk does
        checksum = pool.submit(hashlib.sha256, memoryview(content))
        storage.write(f"{staging}/{name}", content)
        storage.flush(f"{staging}/{name}")
    return StagedFile(name, folder, rows, len(content), checksum.result().hexdigest())


def require_lease_visible(lease: str) -> None:
    if storage.entry(lease) is None:
        raise NnmintError(
            f"A worker cannot see {lease}.\nEither this run has ended, or that worker does not "
            "share the output's storage."
        )


def write_part_metadata(staging: str, parts: list[PartMetadata]) -> None:
    """Record that these parts are finished."""
    if parts:
        content = json.dumps([asdict(part) for part in parts])
        storage.write(f"{staging}/{uuid.uuid4().hex}{_METADATA}", content.encode())


def _read_part_metadata(path: str) -> list[PartMetadata]:
    try:
        return [
            PartMetadata(
                r["fingerprint"],
                [StagedFile(**f) for f in r["files"]],
                r["signature"],
                Statistics(
                    **r["tally"] | {k: from_records(r["tally"].get(k, ())) for k in _WARNINGS}
                ),
            )
            for r in json.loads(storage.read(path))
        ]
    except (ValueError, KeyError, TypeError):
        return []  # damaged, or from another version: its parts are done again


def matches(path: str, size: int, sha256: str) -> bool:
    file = storage.entry(path)
    is_whole = file is not None and file.size == size
    return is_whole and hashlib.sha256(storage.read(path)).hexdigest() == sha256


def _check_and_flush(files: list[tuple[str, int, str]]) -> list[str]:
    paths = [path for path, size, sha256 in files if matches(path, size, sha256)]
    for path in paths:
        storage.flush(path)  # whatever wrote it may not have
    return paths


def intact(files: Mapping[str, StagedFile | OutputFile], runner: Runner) -> set[str]:
    """Return the paths whose content has its checksum, after flushing them."""
    expected = [(path, file.bytes, file.sha256) for path, file in files.items()]
    sizes = [file.bytes for file in files.values()]
    memory = max(sizes, default=0)
    tasks = [
        Task(_check_and_flush, (run,), memory)
        for run in batched(expected, sizes, _CHECKED_PER_TASK)
    ]
    return {path for some in runner.gather("checking finished work", tasks) for path in some}


def reusable(
    staging: str, fingerprints: Collection[str], runner: Runner
) -> dict[str, PartMetadata]:
    """Return the metadata of these parts, where an earlier run left their files intact."""
    paths = [e.path for e in storage.walk(staging, recursive=False) if e.path.endswith(_METADATA)]
    stored = storage.for_each_file(_read_part_metadata, paths, staging)
    parts = [r for some in stored for r in some if r.fingerprint in fingerprints]
    sound = intact({f"{staging}/{f.name}": f for r in parts for f in r.files}, runner)
    return {r.fingerprint: r for r in parts if all(f"{staging}/{f.name}" in sound for f in r.files)}


def lasting_part_rows(staging: str, proposed: int) -> int:
    """Return the size of parts that the first attempt chose, so that a rerun cuts the same ones."""
    path = f"{staging}/part-rows"
    if storage.entry(path) and (stored := storage.read(path)).isdigit() and int(stored):
        return int(stored)
    storage.write(path, str(proposed).encode())
    return proposed


def tidy(staging: str, lease: Lease) -> None:
    """Remove scratch files, and the whole folder if it holds no finished work."""
    has_work = any(e.path.endswith(_METADATA) for e in storage.walk(staging, recursive=False))
    lease.clear([f"{staging}/scratch" if has_work else staging])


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
            is_arrow = isinstance(values, pa.ChunkedArray)
            table = table.append_column(name, values if is_arrow else pa.array(values))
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
