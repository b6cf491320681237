"""Files on a disk or on S3, behind one small interface. A path is an absolute string or a URL."""

import errno
import os
import shutil
import time
import uuid
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from typing import Any, NamedTuple, TypeVar

import pyarrow as pa

from nnmint_dask._errors import InputError, NnmintError, OptionError, StorageError

Result = TypeVar("Result")

RETRY_PAUSES = (0.2, 1.0, 4.0)  # seconds before each further attempt
_REMOVALS_AT_ONCE = 16
_SECRETS = ("AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY", "AWS_SESSION_TOKEN")
_LASTING = (FileNotFoundError, PermissionError, NotADirectoryError, IsADirectoryError)


class Entry(NamedTuple):
    path: str
    size: int
    version: str  # changes whenever the file is written
    modified: float  # by the storage's clock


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
            return os.path.realpath(os.path.expanduser(text))
        except UnicodeEncodeError:
            raise OptionError(
                f"The locale's encoding cannot hold the path {text!a}. Set PYTHONUTF8=1."
            ) from None
    if scheme not in ("s3", "s3a"):
        raise OptionError(f"Paths are local or start with s3://, not {scheme}://.")
    if ":" in rest.partition("/")[0] or "@" in rest.partition("/")[0]:
        raise OptionError(
            "An s3:// path must not hold credentials or a host. "
            "Set them in AWS variables or a profile."
        )
    return f"s3://{rest.strip('/')}"


def is_within(path: str, folder: str) -> bool:
    return f"{path}/".startswith(f"{folder.rstrip('/')}/")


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


class _Disk:
    def entry(self, path: str) -> Entry | None:
        try:
            info = os.stat(path)
        except (FileNotFoundError, NotADirectoryError):
            return None
        is_file = not os.path.isdir(path)
        return Entry(path, info.st_size, str(info.st_mtime_ns), info.st_mtime) if is_file else None

    def walk(self, folder: str, recursive: bool, above: tuple[str, ...] = ()) -> Iterator[Entry]:
        try:
            names, real = os.listdir(folder), os.path.realpath(folder)
        except (FileNotFoundError, NotADirectoryError):
            return
        for name in names if real not in above else ():  # a link may lead back up
            path = f"{folder}/{name}"
            if found := self.entry(path):
                yield found
            elif os.path.islink(path) and not os.path.exists(path):
                yield Entry(path, 0, "", 0.0)  # reading it will fail, which beats skipping it
            elif recursive and name != "lost+found":
                yield from self.walk(path, recursive, (*above, real))

    def open(self, path: str) -> Any:
        return pa.OSFile(path)

    def read(self, path: str, start: int, end: int | None) -> bytes:
        with open(path, "rb") as file:
            file.seek(start)
            return file.read(-1 if end is None else end - start)

    @contextmanager
    def create(self, path: str) -> Iterator[Any]:
        folder, name = os.path.split(path)
        os.makedirs(folder, exist_ok=True)
        partial = f"{folder}/.{name[:100]}.{uuid.uuid4().hex[:8]}.partial"
        try:
            with open(partial, "wb") as file:
                yield file
            os.replace(partial, path)
        finally:
            self.remove(partial)

    def write(self, path: str, content: bytes | pa.Buffer) -> None:
        with self.create(path) as file:
            file.write(memoryview(content))

    def place(self, source: str, target: str) -> None:
        os.makedirs(os.path.dirname(target), exist_ok=True)
        os.replace(source, target)

    def remove(self, path: str) -> None:
        with suppress(FileNotFoundError, NotADirectoryError):
            os.remove(path)

    def remove_tree(self, folder: str) -> None:
        shutil.rmtree(folder, ignore_errors=True)  # a late task may still be writing there


class _S3:
    def __init__(self) -> None:
        import fsspec

        try:
            self._fs = fsspec.filesystem("s3", use_listings_cache=False)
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
        return self._entry(info) if info["type"] == "file" else None

    def walk(self, folder: str, recursive: bool) -> Iterator[Entry]:
        try:
            if recursive:
                found = self._fs.find(folder, detail=True).values()
            else:
                found = self._fs.ls(folder, detail=True, refresh=True)
        except FileNotFoundError:
            return
        for info in found:
            is_inside = f"s3://{info['name']}".startswith(f"{folder}/")
            if info["type"] == "file" and is_inside and not info["name"].endswith("/"):
                yield self._entry(info)

    def open(self, path: str) -> Any:
        return pa.PythonFile(self._fs.open(path, "rb", cache_type="none"), "r")

    def read(self, path: str, start: int, end: int | None) -> bytes:
        return self._fs.cat_file(path, start=start or None, end=end)

    @contextmanager
    def create(self, path: str) -> Iterator[Any]:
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

    def remove(self, path: str) -> None:
        with suppress(FileNotFoundError):
            self._fs.rm_file(path)

    def remove_tree(self, folder: str) -> None:
        with ThreadPoolExecutor(_REMOVALS_AT_ONCE) as pool:  # each is retried on its own
            list(pool.map(remove, [found.path for found in self.walk(folder, recursive=True)]))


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


def walk(folder: str, recursive: bool = True) -> list[Entry]:
    """Return the files in a folder, in order of path. A folder that does not exist has none."""
    return _attempt("list", folder, lambda store: sorted(store.walk(folder, recursive)))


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


def remove(path: str) -> None:
    _attempt("remove", path, lambda store: store.remove(path))


def remove_tree(folder: str) -> None:
    _attempt("remove", folder, lambda store: store.remove_tree(folder))


def remove_if_empty(folder: str) -> None:
    """S3 has no folders, so there is nothing to do there."""
    if not folder.startswith("s3://"):
        with suppress(OSError):
            os.rmdir(folder)


def open_file(path: str) -> pa.NativeFile:
    """Open a file for reading. Use it within `failing_clearly`, and retry as a whole."""
    return _store(path).open(path)


@contextmanager
def creating(path: str) -> Iterator[Any]:
    """Stream to a file that appears only once it is whole. Retry as a whole."""
    with failing_clearly("write", path), _store(path).create(path) as file:
        yield file


def subfolders(folder: str) -> set[str]:
    """Return the names of the folders directly within a folder."""
    if not folder.startswith("s3://"):
        with suppress(OSError):
            return {found.name for found in os.scandir(folder) if found.is_dir()}
    inner = (found.path.removeprefix(f"{folder}/").partition("/") for found in walk(folder))
    return {name for name, is_folder, _ in inner if is_folder}
