"""Objects on Google Cloud Storage, through gcsfs."""

import os
from datetime import datetime
from typing import Any

from nnmint_dask._storage.bucket import Bucket, session
from nnmint_dask._storage.paths import Entry


def _emulator() -> str | None:
    host = os.environ.get("STORAGE_EMULATOR_HOST", "")
    if host in ("", "default"):
        return None
    return host if "://" in host else f"http://{host}"


def _connect() -> Any:
    # Its usage reports would ask the machine's metadata service where they run.
    os.environ.setdefault("GCSFS_NO_TELEMETRY", "true")
    # The class that fsspec would pick opens gRPC channels, for features that we do not use.
    from gcsfs.core import GCSFileSystem

    # An emulator must neither get real credentials, nor set off the search for them.
    credentials = {"token": "anon", "endpoint_url": _emulator()} if _emulator() else {}
    return GCSFileSystem(use_listings_cache=False, **credentials)


class Gcs(Bucket):
    def __init__(self) -> None:
        self._fs = session("gcs", "gs", _connect)

    def _entry(self, info: dict[str, Any]) -> Entry:
        modified = datetime.fromisoformat(info["updated"]).timestamp()
        return Entry(f"gs://{info['name']}", info["size"], str(info["generation"]), modified)

    def touch(self, path: str) -> None:
        self.place(path, path)

    def delta_options(self) -> dict[str, str]:
        if (emulator := _emulator()) is None:
            return {}
        return {"google_base_url": emulator, "google_skip_signature": "true", "allow_http": "true"}
