"""Objects on S3, through s3fs. `storage` describes the operations."""

import os
import sys
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from typing import Any

import pyarrow as pa

from nnmint_dask._errors import InputError
from nnmint_dask._storage.paths import Entry

_session_threads: dict[int, ThreadPoolExecutor] = {}  # by process id: a fork keeps no threads


def _forget_event_loop() -> None:
    """Older versions of fsspec would wait, in a forked process, on a thread that it lacks."""
    if asyn := sys.modules.get("fsspec.asyn"):
        asyn.reset_lock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget_event_loop)


class S3:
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
        listed = self._fs.call_s3("list_objects_v2", **request).get("Contents")
        return listed[0]["Key"] if listed else None

    def walk(self, folder: str, recursive: bool, follow_links: bool) -> Iterator[Entry]:
        try:
            if recursive:
                listed = self._fs.find(folder, detail=True).values()
            else:
                listed = self._fs.ls(folder, detail=True, refresh=True)
        except FileNotFoundError:
            return
        except PermissionError:
            if self._first_key(f"{folder}/") is None:
                return  # s3fs found nothing either, and went on to look at the folder's own key
            raise
        for info in listed:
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
        for file in self.walk(folder, True, False):
            self.remove(file.path)
