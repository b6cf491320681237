"""Lists the files of a data set, with their Hive partitions and what identifies their content."""

import hashlib
import json
import logging
import os
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any, TypeVar
from urllib.parse import unquote

from nnmint_dask._errors import InputError, counted
from nnmint_dask._pipeline import storage
from nnmint_dask._tables.csv import is_csv

Item = TypeVar("Item")
Result = TypeVar("Result")

_HIVE_NULL = "__HIVE_DEFAULT_PARTITION__"
_PARQUET_ENDINGS = (".parquet", ".parq", ".pq", "")  # Hive and Athena write no ending
_TAIL = 16_384  # bytes hashed from the end of each file, for writers that set their own times
_AT_ONCE = 16

log = logging.getLogger("nnmint_dask")


@dataclass(frozen=True)
class SourceFile:
    path: str
    folders: tuple[str, ...]  # the Hive folders above it, as written
    size: int
    version: str
    identity: str

    @property
    def partition(self) -> dict[str, str | None]:
        pairs = (folder.partition("=") for folder in self.folders)
        return {unquote(k): None if v == _HIVE_NULL else unquote(v) for k, _, v in pairs}

    def require_unchanged(self) -> None:
        found = storage.entry(self.path)
        if found is None or (found.size, found.version) != (self.size, self.version):
            what = "changed during the run" if found else "has gone, or this worker cannot see it"
            raise InputError(f"{self.path} {what}.\nRun again once the input is complete.")


def digest(*content: Any) -> str:
    """Return a fingerprint of anything that JSON can hold."""
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()[:32]


def for_each_file(
    action: Callable[[Item], Result], items: Sequence[Item], root: str
) -> list[Result]:
    """Map over files: many at once on S3, where each request waits."""
    if not root.startswith("s3://"):
        return list(map(action, items))
    with ThreadPoolExecutor(_AT_ONCE) as pool:
        return list(pool.map(action, items))


def list_sources(root: str, role: str, quiet: bool = False) -> list[SourceFile]:
    """`role` is what messages call the data set."""
    single = storage.entry(root)
    entries = [single] if single else _data_files(root, storage.walk(root), quiet)
    if not entries:
        if not root.startswith("s3://") and not os.path.exists(root):
            raise InputError(f"There is no file or folder {root} ({role}). Check the path.")
        raise InputError(f"There are no Parquet or CSV files in {root} ({role}). Check the path.")

    def describe(found: storage.Entry) -> SourceFile:
        relative = found.path.removeprefix(root)
        tail = storage.read(found.path, max(found.size - _TAIL, 0)) if found.size else b""
        identity = digest(relative, found.size, found.version, hashlib.sha256(tail).hexdigest())
        folders = tuple(name for name in relative.split("/")[:-1] if "=" in name[1:])
        return SourceFile(found.path, folders, found.size, found.version, identity)

    return for_each_file(describe, entries, root)


def _data_files(root: str, entries: Iterable[storage.Entry], quiet: bool) -> list[storage.Entry]:
    visible = [e for e in entries if not is_hidden(e.path.removeprefix(root))]
    parquet = {e for e in visible if os.path.splitext(e.path)[1].lower() in _PARQUET_ENDINGS}
    # Beside Parquet files, a .txt file is a note.
    notes = (".txt",) if parquet else ()
    data = [e for e in visible if e in parquet or (is_csv(e.path) and not e.path.endswith(notes))]
    if (others := sorted(set(visible) - set(data))) and not quiet:
        ignored = counted(len(others), "file")
        log.warning("Ignoring %s of another kind, such as %s", ignored, others[0].path)
    return data


def is_hidden(relative: str) -> bool:
    """Whether Arrow's readers skip the file. Spark keeps partitions such as `_id=1`, as we do."""
    names = relative.split("/")
    return any(name.startswith(".") or (name.startswith("_") and "=" not in name) for name in names)
