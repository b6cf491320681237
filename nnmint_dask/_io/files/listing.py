"""Lists the files of a data set, with their Hive partitions and what identifies their content.

`pyarrow.dataset` would read the folder `store=007` as 7, and gives no file's version.
"""

import hashlib
import json
import os
import re
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import takewhile
from typing import Any
from urllib.parse import unquote

from nnmint_dask._errors import InputError, StorageError, counted
from nnmint_dask._io.files.kinds import (
    READABLE,
    has_data_ending,
    is_spreadsheet,
    may_hold_data,
    sort_files,
)
from nnmint_dask._io.where import EVERY_ROW, Where
from nnmint_dask._spelling import spell
from nnmint_dask._storage import patterns, storage
from nnmint_dask._warnings import warn

_HIVE_NULL = "__HIVE_DEFAULT_PARTITION__"
_TAIL = 16_384  # bytes hashed from the end of each file, for writers that set their own times

# The folder of each format's log, and a file that it holds.
_LOGS = {
    "a Delta Lake": ("_delta_log", r"[^/]+"),
    "an Iceberg": ("metadata", r"[^/]+\.metadata\.json(\.gz)?"),
    "a Hudi": (".hoodie", r"hoodie\.properties"),
}
# Iceberg's writers name a file by its partition, task and operation.
_ICEBERG_FILE = re.compile(r"/\d{5}-\d+-[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}[^/]*\.parquet\Z")


@dataclass(frozen=True)
class SourceFile:
    """A file of an input, as it was listed."""

    path: str
    folders: tuple[str, ...]  # the Hive folders above it, as written
    size: int
    version: str  # the storage's: a time or an ETag; empty for a table's file, which never changes
    identity: str  # a fingerprint of its place in the input, its size, version and last bytes

    @property
    def partition(self) -> dict[str, str | None]:
        return _values(self.folders)

    def with_columns_from(self, root: str, names: Collection[str]) -> "SourceFile":
        """Count those of the Hive folders that `root` lies in which give the columns `names`."""
        outer = [f for f in _enclosing_folders(root) if unquote(f.partition("=")[0]) in names]
        return replace(self, folders=(*outer, *self.folders))

    def require_unchanged(self) -> None:
        now = storage.entry(self.path)
        if now is None or (now.size, now.version) != (self.size, self.version or now.version):
            what = "changed during the run" if now else "has gone, or this worker cannot see it"
            raise InputError(f"{self.path} {what}.\nRun again once the input is complete.")


def _values(folders: Iterable[str]) -> dict[str, str | None]:
    """DuckDB's `region=NULL` stays text, since other writers mean the text by it."""
    pairs = (folder.partition("=") for folder in folders)
    return {unquote(k): None if v == _HIVE_NULL else unquote(v) for k, _, v in pairs}


def _is_hive(name: str) -> bool:
    return "=" in name[1:]


def _enclosing_folders(root: str) -> list[str]:
    names = (os.path.dirname(root) if has_data_ending(root) else root).split("/")
    return list(takewhile(_is_hive, reversed(names)))[::-1]


def enclosing_partition(root: str) -> dict[str, str | None]:
    """Return the values of the Hive folders that a path ends in, as `sales/ds=2027-01-04` does."""
    return _values(_enclosing_folders(root))


def digest(*content: Any) -> str:
    """Return a fingerprint of anything that JSON can hold."""
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()[:32]


def name_of(paths: Sequence[str]) -> str:
    """Name a data set for messages."""
    return (
        paths[0] if len(paths) == 1 else f"{paths[0]} and {counted(len(paths) - 1, 'other path')}"
    )


def list_files(
    paths: Sequence[str], role: str, quiet: bool = False, where: Where = EVERY_ROW
) -> list[SourceFile]:
    """List files, folders and patterns, less the files whose folders rule `where` out.

    `role` is what messages call the data set. `quiet` is for one that was checked before.
    """
    entries: dict[str, storage.Entry] = {}  # a file that is named twice counts once
    folders = []
    for path in paths:
        if patterns.is_pattern(path):
            folders.append(patterns.fixed_folder(path))
            found = _matching_files(path, folders[-1], role, quiet)
        else:
            folders.append(path)
            single = storage.entry(path)
            found = [single] if single else _data_files(path, storage.walk(path), role, quiet)
        entries |= {entry.path: entry for entry in found}
    root = paths[0] if folders == [paths[0]] else _common_folder(folders)
    kept = [
        e for e in entries.values() if where.may_match_folders(_values(_hive_folders(e.path, root)))
    ]
    if not kept:
        raise where.no_match(name_of(paths))
    return describe_files(root, sorted(kept))


def describe_files(root: str, entries: Sequence[storage.Entry]) -> list[SourceFile]:
    def describe(entry: storage.Entry) -> SourceFile:
        relative = entry.path.removeprefix(root)
        tail = storage.read(entry.path, max(entry.size - _TAIL, 0)) if entry.size else b""
        identity = digest(relative, entry.size, entry.version, hashlib.sha256(tail).hexdigest())
        return SourceFile(
            entry.path, _hive_folders(entry.path, root), entry.size, entry.version, identity
        )

    return storage.for_each_file(describe, entries, root)


def _hive_folders(path: str, root: str) -> tuple[str, ...]:
    return tuple(name for name in path.removeprefix(root).split("/")[:-1] if _is_hive(name))


def _common_folder(paths: Sequence[str]) -> str:
    """It lies above any Hive folders that the paths end in, so that those give columns."""
    places = zip(*(path.split("/") for path in paths), strict=False)
    names = [same[0] for same in takewhile(lambda place: len(set(place)) == 1, places)]
    if len(set(paths)) == 1 and has_data_ending(paths[0]):
        names = names[:-1]
    while names and _is_hive(names[-1]):
        names = names[:-1]
    return "/".join(names)


def _matching_files(pattern: str, folder: str, role: str, quiet: bool) -> list[storage.Entry]:
    """What a pattern matches is read as a folder with just those files would be."""
    entries: set[storage.Entry] = set()
    for path in patterns.matches(pattern):
        entries.update([single] if (single := storage.entry(path)) else storage.walk(path))
    if not entries:
        raise InputError(f"No file matches {pattern} ({role}). Check the pattern.")
    return _data_files(folder, sorted(entries), role, quiet, pattern)


def _data_files(
    root: str, entries: list[storage.Entry], role: str, quiet: bool, pattern: str | None = None
) -> list[storage.Entry]:
    data, others = sort_files(root, entries)
    if not quiet:
        _refuse_tables(
            root, role, entries, [file for file in data if not is_spreadsheet(file.path)]
        )
    left_out = [] if quiet else list(filter(may_hold_data, others))
    advice = f"{READABLE} Names that start with _ or . are skipped."
    if not data:
        if not storage.is_url(root) and not os.path.exists(root):
            raise InputError(f"There is no file or folder {root} ({role}). Check the path.")
        only = f", only files such as {left_out[0].path}.\n{advice}" if left_out else None
        raise InputError(
            f"There are no Parquet or CSV files in {pattern or root} "
            f"({role}){only or '. Check the path.'}"
        )
    if left_out:
        warn(
            "files-left-out",
            f"Files in {role} that may hold data were left out",
            example=left_out[0].path,
            remedy=f"Rename or convert them, or move them out. {advice}",
            count=len(left_out),
        )
    return data


def _refuse_tables(
    root: str, role: str, entries: Sequence[storage.Entry], parquet: Sequence[storage.Entry]
) -> None:
    """Raise if a table in or above the folder `root`, with these `entries`, owns a Parquet file.

    Read without its log, a table's folder would give rows that were dropped.
    """
    # The entries of a pattern leave out the logs that lie beside its files.
    folders = {root, *(folder for file in parquet[:1] for folder in storage.parents(file.path))}
    listed = [*entries, *_logs_in(folders)] if parquet else []
    for kind, (folder, name) in _LOGS.items():
        log = re.compile(rf"/{re.escape(folder)}/{name}\Z")
        tables = {e.path[: match.start()] for e in listed if (match := log.search(e.path))}
        for table in sorted(tables):
            if any(storage.is_within(file.path, table) for file in parquet):
                relation = "is" if table == root else "holds" if table > root else "is part of"
                where = "" if table == root else f", {table}"
                remedy = f"Give that table's own folder alone. {spell('where')} picks some rows."
                if kind == "a Hudi":
                    remedy = "That format is not read. Write its current rows as plain Parquet."
                raise InputError(
                    f"{root} ({role}) {relation} {kind} table{where}, whose files may hold rows "
                    f"that were deleted or overwritten.\n{remedy}"
                )
    if named := [file.path for file in parquet if _ICEBERG_FILE.search(file.path)]:
        warn(
            "iceberg-metadata",
            f"Files in {role} are named like an Iceberg table's, and may hold deleted rows",
            count=len(named),
            example=named[0],
            remedy="Name the .metadata.json file that the table's catalog gives as current.",
        )


def _logs_in(folders: set[str]) -> Iterator[storage.Entry]:
    for above in folders:
        for folder, _ in _LOGS.values():
            with suppress(StorageError):  # we may be allowed to read only the input
                yield from storage.walk(f"{above.rstrip('/')}/{folder}", recursive=False)
