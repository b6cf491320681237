"""Lists the files of a data set, with their Hive partitions and what identifies their content."""

import hashlib
import json
import os
from collections.abc import Collection, Iterable
from dataclasses import dataclass, replace
from itertools import takewhile
from typing import Any
from urllib.parse import unquote

from nnmint_dask._errors import InputError
from nnmint_dask._io.csv import is_csv
from nnmint_dask._io.file_kinds import has_data_ending, may_hold_data, sort_files
from nnmint_dask._io.magic_bytes import READABLE
from nnmint_dask._io.table_formats import refuse_tables
from nnmint_dask._storage import storage
from nnmint_dask._warnings import warn

_HIVE_NULL = "__HIVE_DEFAULT_PARTITION__"
_TAIL = 16_384  # bytes hashed from the end of each file, for writers that set their own times


@dataclass(frozen=True)
class SourceFile:
    """A file of an input, as it was listed."""

    path: str
    folders: tuple[str, ...]  # the Hive folders above it, as written
    size: int
    version: str  # the storage's: a time or an ETag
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
        if now is None or (now.size, now.version) != (self.size, self.version):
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


def list_files(root: str, role: str, quiet: bool = False) -> list[SourceFile]:
    """`role` is what messages call the data set. `quiet` is for one that was checked before."""
    single = storage.entry(root)
    entries = [single] if single else _data_files(root, role, quiet)

    def describe(entry: storage.Entry) -> SourceFile:
        relative = entry.path.removeprefix(root)
        tail = storage.read(entry.path, max(entry.size - _TAIL, 0)) if entry.size else b""
        identity = digest(relative, entry.size, entry.version, hashlib.sha256(tail).hexdigest())
        folders = tuple(name for name in relative.split("/")[:-1] if _is_hive(name))
        return SourceFile(entry.path, folders, entry.size, entry.version, identity)

    return storage.for_each_file(describe, entries, root)


def _data_files(root: str, role: str, quiet: bool) -> list[storage.Entry]:
    entries = storage.walk(root)
    data, others = sort_files(root, entries)
    if not quiet:
        refuse_tables(root, role, entries, [file for file in data if not is_csv(file.path)])
    left_out = [] if quiet else list(filter(may_hold_data, others))
    advice = f"{READABLE} Names that start with _ or . are skipped."
    if not data:
        if not storage.is_url(root) and not os.path.exists(root):
            raise InputError(f"There is no file or folder {root} ({role}). Check the path.")
        only = f", only files such as {left_out[0].path}.\n{advice}" if left_out else None
        raise InputError(
            f"There are no Parquet or CSV files in {root} ({role}){only or '. Check the path.'}"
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
