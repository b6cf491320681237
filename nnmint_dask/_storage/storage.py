"""Files on a disk or on S3, behind one small interface.

A path is an absolute string or a URL. `resolve` separates its names with `/`, on Windows too.
"""

import errno
import os
import re
import shutil
import stat
import sys
import time
import uuid
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from pathlib import PureWindowsPath
from typing import Any, NamedTuple, TypeVar

import pyarrow as pa

from nnmint_dask._errors import InputError, NnmintError, OptionError, StorageError

Result = TypeVar("Result")

RETRY_PAUSES = (0.2, 1.0, 4.0)  # seconds before each further attempt
_AT_ONCE = 16
_SECRETS = ("AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY", "AWS_SESSION_TOKEN")
_LASTING = (FileNotFoundError, PermissionError, NotADirectoryError, IsADirectoryError)
_NO_FLUSH = (errno.EINVAL, errno.ENOTSUP, errno.EROFS, errno.EBADF)  # from file systems without it
_JUNCTION = 0xA0000003  # Windows' other link to a folder: IO_REPARSE_TAG_MOUNT_POINT
_WINDOWS_ROOT = re.compile(r"[A-Za-z]:[\\/]|\\\\|//")
_ACCESS_POINT = re.compile(
    r"arn:aws[\w-]*:s3[\w-]*:[\w-]*:\d{12}:(outpost[:/][\w-]+[:/])?accesspoint[:/][\w.-]+(?=/|$)"
)
_session_threads: dict[int, ThreadPoolExecutor] = {}  # by process id: a fork keeps no threads


class Entry(NamedTuple):
    path: str
    size: int
    version: str  # changes whenever the file is written
    modified: float  # by the storage's clock
    is_link: bool = False  # one that was not followed


def resolve(path: Any) -> str:
    """Return the path as workers need it, whatever their working folder."""
    if not isinstance(path, str | os.PathLike) or not os.fspath(path):
        raise OptionError(
            f"Expected a path, not {type(path).__name__ if path != '' else 'nothing'}."
        )
    text = str(os.fspath(path)).removeprefix("file://")
    scheme, is_url, rest = text.partition("://")
    if not is_url:
        try:
            return os.path.realpath(os.path.expanduser(text)).replace(os.path.sep, "/")
        except UnicodeEncodeError:
            raise OptionError(
                f"The locale's encoding cannot hold the path {text!a}. Set PYTHONUTF8=1."
            ) from None
    if scheme not in ("s3", "s3a"):
        raise OptionError(f"Paths are local or start with s3://, not {scheme}://.")
    if re.match("[^/]*[:@]", rest) and not _ACCESS_POINT.match(rest):
        raise OptionError(
            "An s3:// path must not hold credentials or a host. "
            "Set them in AWS variables or a profile."
        )
    return f"s3://{rest.strip('/')}"


def is_within(path: str, folder: str) -> bool:
    if _WINDOWS_ROOT.match(folder):  # either separator, and either case
        return PureWindowsPath(path).is_relative_to(folder)
    return f"{path}/".startswith(f"{folder.rstrip('/')}/")


def parents(path: str) -> list[str]:
    """Return the folders above a path, nearest first, as far as its bucket or the disk's root."""
    top = ""
    if path.startswith("s3://"):
        access_point = _ACCESS_POINT.match(rest := path.removeprefix("s3://"))
        top = "s3://" + (access_point[0] if access_point else rest.partition("/")[0])
    found = []
    while path != top and (above := os.path.dirname(path)) != path:
        found.append(path := above)
    return found


@contextmanager
def failing_clearly(action: str, path: str) -> Iterator[None]:
    """Turn whatever a storage client raises into a `StorageError`."""
    try:
        yield
    except NnmintError:
        raise
    except Exception as error:
        client = type(error).__module__.partition(".")[0]
        if not isinstance(error, OSError) and client not in ("botocore", "aiobotocore", "aiohttp"):
            raise
        reason = getattr(error, "strerror", None) or str(error) or type(error).__name__
        if isinstance(error, FileNotFoundError):
            reason = "it does not exist"
        for secret in filter(None, map(os.environ.get, _SECRETS)):
            reason = reason.replace(secret, "***")
        is_full = getattr(error, "errno", None) in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
        remedy = "\nFree some space and run again: finished work is kept." if is_full else ""
        is_setting = getattr(error, "errno", None) in (errno.EROFS, errno.ENAMETOOLONG) or any(
            word in type(error).__name__ for word in ("Credentials", "Profile", "Validation")
        )
        lasting = is_full or is_setting or isinstance(error, _LASTING)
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


def _is_link(path: str) -> bool:
    try:
        info = os.lstat(path)
    except (FileNotFoundError, NotADirectoryError):
        return False
    is_junction = getattr(info, "st_reparse_tag", None) == _JUNCTION
    return is_junction or stat.S_ISLNK(info.st_mode)


class _Disk:
    def entry(self, path: str) -> Entry | None:
        try:
            info = os.stat(path)
        except (FileNotFoundError, NotADirectoryError):
            return None
        is_file = not os.path.isdir(path)
        return Entry(path, info.st_size, str(info.st_mtime_ns), info.st_mtime) if is_file else None

    def walk(
        self, folder: str, recursive: bool, follow_links: bool, above: tuple[str, ...] = ()
    ) -> Iterator[Entry]:
        try:
            names, real = os.listdir(folder), os.path.realpath(folder)
        except (FileNotFoundError, NotADirectoryError):
            return
        for name in names if real not in above else ():  # a link may lead back up
            path = f"{folder}/{name}"
            if _is_link(path) and not (follow_links and os.path.exists(path)):
                yield Entry(path, 0, "", 0.0, True)  # failing to read it beats skipping it
            elif found := self.entry(path):
                yield found
            elif recursive and name != "lost+found":
                yield from self.walk(path, recursive, follow_links, (*above, real))

    def open(self, path: str) -> Any:
        return pa.OSFile(path)

    def read(self, path: str, start: int, end: int | None) -> bytes:
        with open(path, "rb") as file:
            file.seek(start)
            return file.read(-1 if end is None else end - start)

    @contextmanager
    def create(self, path: str, durable: bool = False) -> Iterator[Any]:
        folder, name = os.path.split(path)
        os.makedirs(folder, exist_ok=True)
        partial = f"{folder}/.{name[:100]}.{uuid.uuid4().hex[:8]}.partial"
        try:
            with open(partial, "wb") as file:
                yield file
            if durable:
                self.flush(partial)
            os.replace(partial, path)
        finally:
            self.remove(partial)

    def write(self, path: str, content: bytes | pa.Buffer) -> None:
        with self.create(path) as file:
            file.write(memoryview(content))

    def place(self, source: str, target: str) -> None:
        os.makedirs(os.path.dirname(target), exist_ok=True)
        os.replace(source, target)

    def flush(self, path: str) -> None:
        is_folder = os.path.isdir(path)
        try:
            descriptor = os.open(path, os.O_RDWR if os.name == "nt" else os.O_RDONLY)
            try:
                os.fsync(descriptor)
            finally:
                os.close(descriptor)
        except OSError as error:
            # Windows opens no folder, and one above the output may be closed to us.
            is_closed = is_folder and isinstance(error, PermissionError)
            if error.errno not in _NO_FLUSH and not is_closed:
                raise

    def touch(self, path: str) -> None:
        os.utime(path)

    def discard(self, path: str, trash: str) -> None:
        with suppress(FileNotFoundError, NotADirectoryError):
            os.rename(path, f"{trash}/{uuid.uuid4().hex}")

    def remove(self, path: str) -> None:
        with suppress(FileNotFoundError, NotADirectoryError):
            os.remove(path)

    def remove_tree(self, folder: str) -> None:
        shutil.rmtree(folder, ignore_errors=True)  # a late task may still be writing there


def _forget_event_loop() -> None:
    """Older versions of fsspec would wait, in a forked process, on a thread that it lacks."""
    if asyn := sys.modules.get("fsspec.asyn"):
        asyn.reset_lock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget_event_loop)


class _S3:
    def __init__(self) -> None:
        import fsspec

        # Older versions of fsspec keep a session for each thread that asks, so one thread asks.
        thread = _session_threads.setdefault(os.getpid(), ThreadPoolExecutor(1, "nnmint-s3"))
        try:
            self._fs = thread.submit(fsspec.filesystem, "s3", use_listings_cache=False).result()
        except ImportError:
            raise InputError("s3:// paths need s3fs. Install this package's s3 extra.") from None

    @staticmethod
    def _entry(info: dict[str, Any]) -> Entry:
        modified = info["LastModified"].timestamp()
        return Entry(f"s3://{info['name']}", info["size"], info["ETag"], modified)

    def entry(self, path: str) -> Entry | None:
        try:
            info = self._fs.info(path, refresh=True)
        except FileNotFoundError:
            return None
        except PermissionError:
            if self._is_no_file(path):
                return None
            raise
        return self._entry(info) if info["type"] == "file" else None

    def _is_no_file(self, path: str) -> bool:
        """Ask a listing, since a policy for `folder/*` forbids a look at the key `folder`.

        It may also answer "Forbidden" for a key within the folder that does not exist.
        """
        key = self._fs.split_path(path)[1]
        for prefix in (path, f"{path}/"):
            with suppress(PermissionError):
                return self._first_key(prefix) != key
        return False

    def _first_key(self, prefix: str) -> str | None:
        bucket, key, _ = self._fs.split_path(prefix.rstrip("/"))
        key += "/" if key and prefix.endswith("/") else ""
        request = {"Bucket": bucket, "Prefix": key, "MaxKeys": 1, **self._fs.req_kw}
        found = self._fs.call_s3("list_objects_v2", **request).get("Contents")
        return found[0]["Key"] if found else None

    def walk(self, folder: str, recursive: bool, follow_links: bool) -> Iterator[Entry]:
        try:
            if recursive:
                found = self._fs.find(folder, detail=True).values()
            else:
                found = self._fs.ls(folder, detail=True, refresh=True)
        except FileNotFoundError:
            return
        except PermissionError:
            if self._first_key(f"{folder}/") is None:
                return  # s3fs found nothing either, and went on to look at the folder's own key
            raise
        for info in found:
            is_inside = f"s3://{info['name']}".startswith(f"{folder}/")
            if info["type"] == "file" and is_inside and not info["name"].endswith("/"):
                yield self._entry(info)

    def open(self, path: str) -> Any:
        return pa.PythonFile(self._fs.open(path, "rb", cache_type="none"), "r")

    def read(self, path: str, start: int, end: int | None) -> bytes:
        return self._fs.cat_file(path, start=start or None, end=end)

    @contextmanager
    def create(self, path: str, durable: bool = False) -> Iterator[Any]:
        file = self._fs.open(path, "wb", autocommit=False)
        try:
            yield file
            file.close()
        except BaseException:
            file.discard()
            file.closed = True
            raise
        file.commit()

    def write(self, path: str, content: bytes | pa.Buffer) -> None:
        self._fs.pipe_file(path, bytes(content))  # one request, where `create` takes three

    def place(self, source: str, target: str) -> None:
        self._fs.cp_file(source, target)

    def flush(self, path: str) -> None:
        """An object is durable once it is written."""

    def touch(self, path: str) -> None:
        self._fs.cp_file(path, path, MetadataDirective="REPLACE")

    def discard(self, path: str, trash: str) -> None:
        self.remove(path)

    def remove(self, path: str) -> None:
        with suppress(FileNotFoundError):
            self._fs.rm_file(path)

    def remove_tree(self, folder: str) -> None:
        with ThreadPoolExecutor(_AT_ONCE) as pool:  # each is retried on its own
            list(pool.map(remove, [found.path for found in self.walk(folder, True, False)]))


def _store(path: str) -> _Disk | _S3:
    return _S3() if path.startswith("s3://") else _Disk()


def _attempt(action: str, path: str, operation: Callable[[_Disk | _S3], Result]) -> Result:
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
    # S3 can only copy. Retried together, a deletion whose answer was lost would fail the copy.
    if source.startswith("s3://"):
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
    if not folder.startswith("s3://"):
        _attempt("write", folder, lambda _: os.makedirs(folder, exist_ok=True))


def remove_empty_folders(folder: str) -> None:
    """Remove a folder and those within it, as far as they hold no files."""
    if not folder.startswith("s3://"):
        for name in subfolders(folder):
            remove_empty_folders(f"{folder}/{name}")
        remove_if_empty(folder)


def remove_if_empty(folder: str) -> None:
    """S3 has no folders, so there is nothing to do there."""
    if not folder.startswith("s3://"):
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


def subfolders(folder: str) -> set[str]:
    """Return the names of the folders directly within a folder, without links."""
    if not folder.startswith("s3://"):
        with suppress(OSError):
            return {e.name for e in os.scandir(folder) if e.is_dir() and not _is_link(e.path)}
    inner = (found.path.removeprefix(f"{folder}/").partition("/") for found in walk(folder))
    return {name for name, is_folder, _ in inner if is_folder}
