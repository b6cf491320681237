"""Objects on S3, through s3fs."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from nnmint_dask._storage.bucket import Bucket, session
from nnmint_dask._storage.paths import Entry


class S3(Bucket):
    def __init__(self) -> None:
        import fsspec

        self._fs = session("s3", "s3", lambda: fsspec.filesystem("s3", use_listings_cache=False))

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
