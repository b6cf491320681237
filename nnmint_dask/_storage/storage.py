"""The operations on files, on a disk or in a bucket. Each is retried, and fails clearly."""

import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from typing import Any, TypeVar

import pyarrow as pa

from nnmint_dask._storage.azure import Azure
from nnmint_dask._storage.bucket import Bucket
from nnmint_dask._storage.disk import Disk, is_link
from nnmint_dask._storage.failures import failing_clearly as failing_clearly
from nnmint_dask._storage.failures import retrying as retrying
from nnmint_dask._storage.gcs import Gcs
from nnmint_dask._storage.paths import Entry as Entry
from nnmint_dask._storage.paths import is_url as is_url
from nnmint_dask._storage.paths import is_within as is_within
from nnmint_dask._storage.paths import parents as parents
from nnmint_dask._storage.paths import resolve as resolve
from nnmint_dask._storage.s3 import S3

Result = TypeVar("Result")

_AT_ONCE = 16


def _store(path: str) -> Disk | Bucket:
    if path.startswith("abfs://"):
        return Azure(path)
    return Gcs() if path.startswith("gs://") else S3() if is_url(path) else Disk()


def _attempt(action: str, path: str, operation: Callable[[Disk | Bucket], Result]) -> Result:
    def once() -> Result:
        with failing_clearly(action, path):
            return operation(_store(path))

    return retrying(once)


def entry(path: str) -> Entry | None:
    """Describe a file, or return None if there is none."""
    return _attempt("look at", path, lambda store: store.entry(path))


def walk(folder: str, recursive: bool = True, follow_links: bool = True) -> list[Entry]:
    """Return the files in a folder, in order of path. A folder that does not exist has none."""
    return _attempt(
        "list", folder, lambda store: sorted(store.walk(folder, recursive, follow_links))
    )


def read(path: str, start: int = 0, end: int | None = None) -> bytes:
    return _attempt("read", path, lambda store: store.read(path, start, end))


def write(path: str, content: bytes | pa.Buffer) -> None:
    """Write a file whole or not at all."""
    _attempt("write", path, lambda store: store.write(path, content))


def move(source: str, target: str) -> None:
    _attempt("move", source, lambda store: store.place(source, target))
    # A bucket can only copy. Retried together, a deletion with a lost answer would fail the copy.
    if is_url(source):
        remove(source)


def flush(path: str) -> None:
    """Make a file's content, or the names in a folder, outlast a power cut."""
    _attempt("write", path, lambda store: store.flush(path))


def flush_folders(folders: list[str]) -> None:
    """Flush those that exist, several at once: a disk commits them together."""
    with ThreadPoolExecutor(_AT_ONCE) as pool:
        list(pool.map(flush, filter(os.path.isdir, folders)))


def touch(path: str) -> None:
    """Renew a file's time. Unlike writing it again, this cannot bring back one that was removed."""
    _attempt("write", path, lambda store: store.touch(path))


def discard(path: str, trash: str) -> None:
    """Remove a file. On a disk it is moved into the folder `trash`, and stays if that has gone."""
    _attempt("remove", path, lambda store: store.discard(path, trash))


def remove(path: str) -> None:
    _attempt("remove", path, lambda store: store.remove(path))


def remove_tree(folder: str) -> None:
    _attempt("remove", folder, lambda store: store.remove_tree(folder))


def make_folder(folder: str) -> None:
    if not is_url(folder):
        _attempt("write", folder, lambda _: os.makedirs(folder, exist_ok=True))


def remove_empty_folders(folder: str) -> None:
    """Remove a folder and those within it, as far as they hold no files."""
    if not is_url(folder):
        for name in subfolders(folder):
            remove_empty_folders(f"{folder}/{name}")
        remove_if_empty(folder)


def remove_if_empty(folder: str) -> None:
    """A bucket has no folders, so there is nothing to do there."""
    if not is_url(folder):
        with suppress(OSError):
            os.rmdir(folder)


def open_file(path: str) -> pa.NativeFile:
    """Open a file for reading. Use it within `failing_clearly`, and retry as a whole."""
    return _store(path).open(path)


@contextmanager
def creating(path: str, durable: bool = False) -> Iterator[Any]:
    """Stream to a file that appears only once it is whole. Retry as a whole.

    If `durable`, that holds after a power cut too.
    """
    with failing_clearly("write", path), _store(path).create(path, durable) as file:
        yield file


def delta_options(path: str) -> dict[str, str]:
    """Return the `storage_options` with which deltalake reaches a path. They may hold secrets."""
    store = _store(path)
    return store.delta_options() if isinstance(store, Bucket) else {}


def subfolders(folder: str) -> set[str]:
    """Return the names of the folders directly within a folder, without links."""
    if not is_url(folder):
        with suppress(OSError):
            return {e.name for e in os.scandir(folder) if e.is_dir() and not is_link(e.path)}
    inner = (file.path.removeprefix(f"{folder}/").partition("/") for file in walk(folder))
    return {name for name, is_folder, _ in inner if is_folder}


def for_each_file(action: Callable[[Any], Result], items: Sequence[Any], root: str) -> list[Result]:
    """Map over files under `root`: many at once in a bucket, where each request waits."""
    if not is_url(root):
        return list(map(action, items))
    with ThreadPoolExecutor(_AT_ONCE) as pool:
        return list(pool.map(action, items))
