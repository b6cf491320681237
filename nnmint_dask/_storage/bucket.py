"""What the stores of objects have in common. `storage` describes the operations."""

import os
import sys
import tempfile
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from typing import Any

import pyarrow as pa

from nnmint_dask._extras import needing
from nnmint_dask._storage.paths import Entry

_session_threads: dict[int, ThreadPoolExecutor] = {}  # by process id: a fork keeps no threads


def _forget_event_loop() -> None:
    """Older versions of fsspec would wait, in a forked process, on a thread that it lacks."""
    if asyn := sys.modules.get("fsspec.asyn"):
        asyn.reset_lock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget_event_loop)


def session(extra: str, scheme: str, connect: Callable[[], Any]) -> Any:
    """Older versions of fsspec keep a session for each thread that asks, so one thread asks."""
    thread = _session_threads.setdefault(os.getpid(), ThreadPoolExecutor(1, "nnmint-storage"))
    with needing(extra, f"A path that starts with {scheme}://"):
        return thread.submit(connect).result()


class Bucket(ABC):
    """Objects behind an fsspec file system. Each appears whole, and there are no folders."""

    _fs: Any

    @abstractmethod
    def _entry(self, info: dict[str, Any]) -> Entry: ...

    @abstractmethod
    def touch(self, path: str) -> None: ...

    @abstractmethod
    def delta_options(self) -> dict[str, str]:
        """Return what deltalake's own client needs in order to reach the same store."""

    def _key(self, path: str) -> str:
        """Return the path as the file system takes it."""
        return path

    def entry(self, path: str) -> Entry | None:
        try:
            info = self._fs.info(self._key(path), refresh=True)
        except FileNotFoundError:
            return None
        return self._entry(info) if info["type"] == "file" else None

    def walk(self, folder: str, recursive: bool, follow_links: bool) -> Iterator[Entry]:
        try:
            listed = self._list(folder, recursive)
        except FileNotFoundError:
            return
        for info in listed:
            is_file = info["type"] == "file" and not info["name"].endswith("/")
            if is_file and (entry := self._entry(info)).path.startswith(f"{folder}/"):
                yield entry

    def _list(self, folder: str, recursive: bool) -> list[dict[str, Any]]:
        if not recursive:
            return list(self._fs.ls(self._key(folder), detail=True, refresh=True))
        found = self._fs.find(self._key(folder), detail=True)
        return list(found.values()) if isinstance(found, dict) else []  # adlfs, for a file

    def open(self, path: str) -> Any:
        return pa.PythonFile(self._fs.open(self._key(path), "rb", cache_type="none"), "r")

    def read(self, path: str, start: int, end: int | None) -> bytes:
        return self._fs.cat_file(self._key(path), start=start or None, end=end)

    @contextmanager
    def create(self, path: str, durable: bool = False) -> Iterator[Any]:
        """Go by way of a local file, since a stream that is given up may still be published."""
        with tempfile.TemporaryDirectory(prefix="nnmint-") as folder:
            with open(f"{folder}/upload", "wb") as file:
                yield file
            self._fs.put_file(f"{folder}/upload", self._key(path))

    def write(self, path: str, content: bytes | pa.Buffer) -> None:
        self._fs.pipe_file(self._key(path), bytes(content))

    def place(self, source: str, target: str) -> None:
        self._fs.cp_file(self._key(source), self._key(target))

    def flush(self, path: str) -> None:  # noqa: B027
        """An object is durable once it is written."""

    def discard(self, path: str, trash: str) -> None:
        self.remove(path)

    def remove(self, path: str) -> None:
        with suppress(FileNotFoundError):
            self._fs.rm_file(self._key(path))

    def remove_tree(self, folder: str) -> None:
        for file in self.walk(folder, True, False):
            self.remove(file.path)
