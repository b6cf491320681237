"""Files on a local or shared disk. `storage` describes the operations.

Neither fsspec nor pyarrow.fs can flush a file or a folder, without which a power cut could leave
`_SUCCESS` beside empty files.
"""

import errno
import os
import shutil
import stat
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import pyarrow as pa

from nnmint_dask._storage.paths import Entry

_NO_FLUSH = (errno.EINVAL, errno.ENOTSUP, errno.EROFS, errno.EBADF)  # from file systems without it
_JUNCTION = 0xA0000003  # Windows' other link to a folder: IO_REPARSE_TAG_MOUNT_POINT


def is_link(path: str) -> bool:
    try:
        info = os.lstat(path)
    except (FileNotFoundError, NotADirectoryError):
        return False
    is_junction = getattr(info, "st_reparse_tag", None) == _JUNCTION
    return is_junction or stat.S_ISLNK(info.st_mode)


class Disk:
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
            if is_link(path) and not (follow_links and os.path.exists(path)):
                yield Entry(path, 0, "", 0.0, True)  # failing to read it beats skipping it
            elif file := self.entry(path):
                yield file
            elif recursive and name != "lost+file":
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
