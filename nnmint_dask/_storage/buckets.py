"""Objects on S3, Google Cloud Storage and Azure. `storage` describes the operations.

fsspec makes the requests. These classes add what leases and safe publishing need, and each cloud
does in its own way: a file's version, renewing its time, and an upload that can be given up.
"""

import os
import sys
import tempfile
import uuid
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from datetime import datetime
from typing import Any

import pyarrow as pa

from nnmint_dask._errors import InputError, needing
from nnmint_dask._storage.paths import AZURE_URL, Entry

_session_threads: dict[int, ThreadPoolExecutor] = {}  # by process id: a fork keeps no threads

CONNECTION_STRING = "AZURE_STORAGE_CONNECTION_STRING"
_ACCOUNT = "AZURE_STORAGE_ACCOUNT_NAME"
_COPY_POLL_SECONDS = 0.2
# The fields of a connection string, as deltalake names them.
_DELTA_OPTIONS = {
    "accountname": "azure_storage_account_name",
    "accountkey": "azure_storage_account_key",
    "sharedaccesssignature": "azure_storage_sas_token",
    "blobendpoint": "azure_storage_endpoint",
}


def _forget_event_loop() -> None:
    """Older versions of fsspec would wait, in a forked process, on a thread that it lacks."""
    if asyn := sys.modules.get("fsspec.asyn"):
        asyn.reset_lock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget_event_loop)


def _session(extra: str, scheme: str, connect: Callable[[], Any]) -> Any:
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


class S3(Bucket):
    """Through s3fs."""

    def __init__(self) -> None:
        import fsspec

        self._fs = _session("s3", "s3", lambda: fsspec.filesystem("s3", use_listings_cache=False))

    def _entry(self, info: dict[str, Any]) -> Entry:
        modified = info["LastModified"].timestamp()
        return Entry(f"s3://{info['name']}", info["size"], info["ETag"], modified)

    def entry(self, path: str) -> Entry | None:
        try:
            return super().entry(path)
        except PermissionError:
            if self._is_no_file(path):
                return None
            raise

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

    def _list(self, folder: str, recursive: bool) -> list[dict[str, Any]]:
        try:
            return super()._list(folder, recursive)
        except PermissionError:
            if self._first_key(f"{folder}/") is None:
                return []  # s3fs found nothing either, and went on to look at the folder's own key
            raise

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

    def touch(self, path: str) -> None:
        self._fs.cp_file(path, path, MetadataDirective="REPLACE")

    def delta_options(self) -> dict[str, str]:
        endpoint = os.environ.get("AWS_ENDPOINT_URL_S3") or os.environ.get("AWS_ENDPOINT_URL")
        if not endpoint:
            return {}
        return {"aws_endpoint_url": endpoint, "allow_http": str(endpoint[:5] == "http:").lower()}


def _gcs_emulator() -> str | None:
    host = os.environ.get("STORAGE_EMULATOR_HOST", "")
    if host in ("", "default"):
        return None
    return host if "://" in host else f"http://{host}"


def _connect_to_gcs() -> Any:
    # Its usage reports would ask the machine's metadata service where they run.
    os.environ.setdefault("GCSFS_NO_TELEMETRY", "true")
    # The class that fsspec would pick opens gRPC channels, for features that we do not use.
    from gcsfs.core import GCSFileSystem

    # An emulator must neither get real credentials, nor set off the search for them.
    credentials = {"token": "anon", "endpoint_url": _gcs_emulator()} if _gcs_emulator() else {}
    return GCSFileSystem(use_listings_cache=False, **credentials)


class Gcs(Bucket):
    """Through gcsfs."""

    def __init__(self) -> None:
        self._fs = _session("gcs", "gs", _connect_to_gcs)

    def _entry(self, info: dict[str, Any]) -> Entry:
        modified = datetime.fromisoformat(info["updated"]).timestamp()
        return Entry(f"gs://{info['name']}", info["size"], str(info["generation"]), modified)

    def touch(self, path: str) -> None:
        self.place(path, path)

    def delta_options(self) -> dict[str, str]:
        if (emulator := _gcs_emulator()) is None:
            return {}
        return {"google_base_url": emulator, "google_skip_signature": "true", "allow_http": "true"}


def connection_fields() -> dict[str, str]:
    """Return the fields of the connection string, with their names in lower case."""
    fields = (field.partition("=") for field in os.environ.get(CONNECTION_STRING, "").split(";"))
    return {name.strip().lower(): value.strip() for name, _, value in fields if value}


class Azure(Bucket):
    """Through adlfs. The account is the one that `path` names, or else that of the environment."""

    def __init__(self, path: str) -> None:
        url = AZURE_URL.match(path)
        assert url is not None
        self._at, account = url["at"] or "", url["account"]
        connected = connection_fields().get("accountname")
        if account and connected and account != connected:  # adlfs would use the other in silence
            raise InputError(
                f"{path} is in the account {account}, but {CONNECTION_STRING} is for {connected}.\n"
                "Correct the one or the other."
            )
        self._account = account or connected or os.environ.get(_ACCOUNT)
        if not (self._account or connection_fields()):
            raise InputError(
                f"{path} names no storage account.\nSet {_ACCOUNT} or {CONNECTION_STRING}, or "
                "write abfs://CONTAINER@ACCOUNT.dfs.core.windows.net/FOLDER."
            )
        self._fs = _session("azure", "abfs", self._connect)

    def _connect(self) -> Any:
        from adlfs import AzureBlobFileSystem

        # Older versions would sign in anonymously, and so never use a managed identity.
        anonymous = {} if "AZURE_STORAGE_ANON" in os.environ else {"anon": False}
        try:
            return AzureBlobFileSystem(
                account_name=self._account,
                connection_string=os.environ.get(CONNECTION_STRING) or None,
                use_listings_cache=False,
                **anonymous,
            )
        except ValueError:  # its message may quote the key
            raise InputError(
                f"The settings of the Azure storage account cannot be read. Check {_ACCOUNT} and "
                f"{CONNECTION_STRING}."
            ) from None

    def _key(self, path: str) -> str:
        return path.replace(self._at, "", 1)

    def _entry(self, info: dict[str, Any]) -> Entry:
        container, _, blob = info["name"].partition("/")
        path, modified = f"abfs://{container}{self._at}/{blob}", info["last_modified"].timestamp()
        return Entry(path, info["size"], info["etag"].strip('"'), modified)

    def place(self, source: str, target: str) -> None:
        """A copy may still be under way when the service answers, and adlfs does not wait."""
        from fsspec.asyn import sync

        super().place(source, target)
        sync(self._fs.loop, self._wait_for_copy, target)

    async def _wait_for_copy(self, target: str) -> None:
        import asyncio  # slow to import, and most runs never come here

        container, blob, _ = self._fs.split_path(self._key(target))
        client = self._fs.service_client.get_blob_client(container, blob)
        while (status := (await client.get_blob_properties()).copy.status) == "pending":
            await asyncio.sleep(_COPY_POLL_SECONDS)
        if status in ("aborted", "failed"):
            raise OSError(f"its copy {status}")

    def touch(self, path: str) -> None:
        self._fs.setxattrs(self._key(path), is_directory="false", renewal=uuid.uuid4().hex)

    def delta_options(self) -> dict[str, str]:
        fields = connection_fields()
        options = {name: fields[field] for field, name in _DELTA_OPTIONS.items() if field in fields}
        if self._account:
            options["azure_storage_account_name"] = self._account
        if fields.get("blobendpoint", "").startswith("http:"):
            options["allow_http"] = "true"
        return options
