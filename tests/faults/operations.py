"""Steps in before each change to storage: at the system's calls on a disk, at requests on S3."""

import hashlib
import json
import os
import threading
from contextlib import contextmanager, suppress

import pytest

from nnmint_dask._storage import storage

_SYSTEM_CALLS = ("mkdir", "replace", "rename", "remove", "unlink", "rmdir", "fsync")
_S3_CALLS = ("pipe_file", "cp_file", "rm_file")
_checksums_by_etag = {}


class Killed(BaseException):
    pass


@contextmanager
def before_each_change(step, root, s3=None):
    """Call `step(name, *arguments)` before each change within `root`."""

    def watched(name, call):
        def change(*arguments, **options):
            # A descriptor says nothing of its path, and only runs flush or remove trees.
            if name == "fsync" or "dir_fd" in options or str(arguments[0]).startswith(str(root)):
                step(name, *arguments)
            return call(*arguments, **options)

        return change

    with pytest.MonkeyPatch.context() as patch:
        for name in _S3_CALLS if s3 else _SYSTEM_CALLS:
            patch.setattr(s3 or os, name, watched(name, getattr(s3 or os, name)))
        yield


@contextmanager
def killed(is_fatal, root, s3=None):
    """Kill the block's run at the first change that `is_fatal`. Yields the changes refused.

    Every later change is refused too, so that no handler tidies up.
    """
    refused, lock = [], threading.Lock()

    def step(*change):
        with lock:
            if refused or is_fatal(*change):
                refused.append(change)
                raise Killed

    with before_each_change(step, root, s3), suppress(Killed):
        yield refused
    if refused:
        orphan_leases(root)


def nth(number, counts=lambda *change: True):
    """Return a test that is true of one change: that of this number, among those that count."""
    seen = []

    def is_it(*change):
        seen.extend([change] if counts(*change) else [])
        return counts(*change) and len(seen) == number + 1

    return is_it


def publishes_a_part(name, *paths):
    return name in ("replace", "cp_file") and paths[1].endswith(".parquet")


def orphan_leases(output):
    """Make the leases of this process those of one that has ended. Return whether there are any."""
    found = storage.walk(f"{output}/_staging", recursive=False)
    leases = [e.path for e in found if os.path.basename(e.path).startswith("lease-")]
    for path in leases:
        storage.write(path, json.dumps(json.loads(storage.read(path)) | {"started": -60}).encode())
    return bool(leases)


def checksums(folder):
    return {e.path.removeprefix(f"{folder}/"): _checksum(e) for e in storage.walk(str(folder))}


def _checksum(found):
    if found.path.startswith("s3://") and found.version in _checksums_by_etag:
        return _checksums_by_etag[found.version]  # saves most of a test's requests
    _checksums_by_etag[found.version] = hashlib.sha256(storage.read(found.path)).hexdigest()
    return _checksums_by_etag[found.version]


def parquet_files(output):
    return {path: sha for path, sha in checksums(output).items() if path.endswith(".parquet")}


def listed_files(output):
    manifest = json.loads(storage.read(f"{output}/_manifest.json"))
    return {file["path"]: file["sha256"] for file in manifest["files"]}
