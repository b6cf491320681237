"""The operations on files, on a disk or in a bucket. Each is retried, and fails clearly."""

import errno
import os
import re
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from typing import Any, TypeVar

import pyarrow as pa

from nnmint_dask._errors import NnmintError, StorageError
from nnmint_dask._storage.buckets import S3, Azure, Bucket, Gcs, connection_fields
from nnmint_dask._storage.disk import Disk, is_link
from nnmint_dask._storage.paths import Entry as Entry
from nnmint_dask._storage.paths import is_url as is_url
from nnmint_dask._storage.paths import is_within as is_within
from nnmint_dask._storage.paths import parents as parents
from nnmint_dask._storage.paths import resolve as resolve

Result = TypeVar("Result")

_AT_ONCE = 16

RETRY_PAUSES = (0.2, 1.0, 4.0)  # seconds before each further attempt
_SECRETS = (
    *("AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY", "AWS_SESSION_TOKEN"),
    *("AZURE_STORAGE_ACCOUNT_KEY", "AZURE_STORAGE_SAS_TOKEN", "AZURE_STORAGE_CLIENT_SECRET"),
)
_SIGNATURE = re.compile(r"(?i)\b(sig|AccountKey|SharedAccessSignature)=[^\s&;'\"]+")
_CLIENTS = ("botocore", "aiobotocore", "aiohttp", "gcsfs", "google", "azure")
_REFUSED = (400, 401, 403, 404)
# gcsfs raises these as a bare OSError or ValueError.
_REFUSED_IN_WORDS = ("Forbidden: ", "Bad Request: ", "Bucket is requester pays")
_LASTING = (FileNotFoundError, PermissionError, NotADirectoryError, IsADirectoryError)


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


def table_bytes(table: pa.Table) -> pa.Buffer:
    """Encode a table for a scratch file."""
    sink = pa.BufferOutputStream()
    options = pa.ipc.IpcWriteOptions(compression="lz4", use_threads=False)
    with pa.ipc.new_stream(sink, table.schema, options=options) as stream:
        stream.write_table(table)
    return sink.getvalue()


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


def without_secrets(text: str) -> str:
    key = connection_fields().get("accountkey")
    for secret in filter(None, (key, *map(os.environ.get, _SECRETS))):
        text = text.replace(secret, "***")
    return _SIGNATURE.sub(r"\1=***", text)


@contextmanager
def failing_clearly(action: str, path: str) -> Iterator[None]:
    """Turn whatever a storage client raises into a `StorageError`."""
    try:
        yield
    except NnmintError:
        raise
    except Exception as error:
        client = type(error).__module__.partition(".")[0]
        is_refused = str(error).startswith(_REFUSED_IN_WORDS)
        if not (isinstance(error, OSError) or client in _CLIENTS or is_refused):
            raise
        reason = getattr(error, "strerror", None) or str(error) or type(error).__name__
        if isinstance(error, FileNotFoundError):
            reason = "it does not exist"
        lines = reason.strip().splitlines()
        reason = without_secrets(lines[0] if client == "azure" else ": ".join(lines))
        is_full = getattr(error, "errno", None) in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
        remedy = "\nFree some space and run again: finished work is kept." if is_full else ""
        is_setting = getattr(error, "errno", None) in (errno.EROFS, errno.ENAMETOOLONG) or any(
            word in type(error).__name__
            for word in ("Credential", "Profile", "Validation", "Authentication")
        )
        is_refused |= client in ("azure", "gcsfs") and any(
            getattr(error, name, None) in _REFUSED for name in ("status_code", "code")
        )
        lasting = is_full or is_setting or is_refused or isinstance(error, _LASTING)
        message = f"Cannot {action} {path}: {reason.rstrip('.')}.{remedy}"
        raise StorageError(message, passing=not lasting) from None


def retrying(attempt: Callable[[], Result]) -> Result:
    """Repeat after a passing storage error. Bad data is not worth repeating."""
    for pause in RETRY_PAUSES:
        try:
            return attempt()
        except StorageError as error:
            if not error.passing:
                raise
        time.sleep(pause)
    return attempt()
