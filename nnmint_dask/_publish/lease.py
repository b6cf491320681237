"""Lets one run at a time write to an output.

A run writes a lease of its own, then looks for others, and goes on only if there is no live one.
Of two runs that start together at least one sees the other, on a disk and in a bucket alike, so no
conditional write is needed.

A run may stall just after it has confirmed its lease, and go on after another has taken over. So
it publishes and removes files by way of a folder of its own, which its successor removes first.
"""

import json
import os
import random
import re
import socket
import threading
import time
import uuid
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Self

import psutil

from nnmint_dask._errors import NnmintError, StorageError
from nnmint_dask._storage import storage

EXPIRY_SECONDS = 120.0
_RENEWAL_SECONDS = 15.0
_ATTEMPTS = 4  # two runs that start together both stand back, so each tries again
_PRIVATE_FOLDER = re.compile(r"lease-[0-9a-f]{32}")
_HALF_WRITTEN = re.compile(r"\.(lease-\w+|switch)\.json\.\w+\.partial")


def _machine() -> str:
    """Containers may share a host name and still number their processes apart."""
    try:
        boot = Path("/proc/sys/kernel/random/boot_id").read_text().strip()
        return f"{boot} {os.readlink('/proc/self/ns/pid')}"
    except OSError:
        return socket.gethostname()


def _age_at_boot(process: psutil.Process) -> float:
    return process.create_time() - psutil.boot_time()  # unmoved by changes to the clock


def _is_running(pid: int, started: float) -> bool:
    try:
        process = psutil.Process(pid)
        return process.status() != psutil.STATUS_ZOMBIE and abs(_age_at_boot(process) - started) < 5
    except psutil.NoSuchProcess:
        return False
    except psutil.AccessDenied:
        return True


class Lease:
    """A lock on an output that expires, held for the length of a `with` block.

    It is a file in `folder`, whose time a thread renews. It is dead once that time is too old, or,
    seen from the same machine, once its process has ended. `write`, `remove` and `clear` are
    fenced: they raise in a run whose lease another has taken over.
    """

    def __init__(self, folder: str) -> None:
        self._folder, self._private = folder, f"{folder}/lease-{uuid.uuid4().hex}"
        self.path = f"{self._private}.json"
        holder = {
            "host": socket.gethostname(),
            "machine": _machine(),
            "pid": os.getpid(),
            "started": _age_at_boot(psutil.Process()),
        }
        self._content = json.dumps(holder).encode()
        self._released = threading.Event()
        self._heartbeat = threading.Thread(target=self._keep_alive, daemon=True)

    def __enter__(self) -> Self:
        for attempt in range(_ATTEMPTS):
            time.sleep(random.uniform(0, 0.2 * attempt))
            try:
                storage.write(self.path, self._content)
                if (rival := self._rival()) is None:
                    self._shut_out_predecessors()
            except BaseException:
                self.withdraw()
                raise
            if rival is None:
                self._heartbeat.start()
                return self
            self.withdraw()
        raise NnmintError(
            f"Another run ({rival}) is writing to {os.path.dirname(self._folder)}.\nWait for it. "
            f"If it was killed on another machine, its lease ends after {EXPIRY_SECONDS:g} seconds."
        )

    def __exit__(self, _: object, error: BaseException | None, __: object) -> None:
        self._released.set()
        self._heartbeat.join()
        try:
            if isinstance(error, StorageError):
                with suppress(StorageError):
                    self.confirm()  # a takeover is the likelier cause of a missing file
        finally:
            self.withdraw()

    def withdraw(self) -> None:
        with suppress(StorageError):  # the next run removes it
            storage.remove_tree(self._private)
        with suppress(StorageError):  # it will expire
            storage.remove(self.path)

    def _shut_out_predecessors(self) -> None:
        """Remove the private folders of dead runs, so that their pending moves fail."""
        folders = list(filter(_PRIVATE_FOLDER.fullmatch, storage.subfolders(self._folder)))
        files = storage.walk(self._folder, recursive=False)
        self.confirm()
        for name in folders:
            storage.remove_tree(f"{self._folder}/{name}")
        for file in files:
            if _HALF_WRITTEN.fullmatch(os.path.basename(file.path)):
                storage.remove(file.path)

    def _rival(self) -> str | None:
        """Describe a live lease of another run, and remove the dead ones."""
        entries = storage.walk(self._folder, recursive=False)
        leases = [e for e in entries if os.path.basename(e.path).startswith("lease-")]
        now = max((lease.modified for lease in leases), default=0.0)  # ours, by the storage's clock
        for lease in leases:
            if lease.path == self.path:
                continue
            try:
                holder = json.loads(storage.read(lease.path))
            except (ValueError, StorageError):
                holder = {}
            is_live = now - lease.modified < EXPIRY_SECONDS
            if is_live and holder.get("machine") == _machine():
                is_live = _is_running(holder["pid"], holder["started"])
            if is_live:
                return f"process {holder.get('pid', '?')} on {holder.get('host', '?')}"
            storage.remove(lease.path)
        return None

    def _keep_alive(self) -> None:
        while not self._released.wait(_RENEWAL_SECONDS):
            with suppress(StorageError):
                storage.touch(self.path)

    def is_held(self) -> bool:
        return storage.entry(self.path) is not None

    def confirm(self) -> None:
        """Raise if another run has taken the output over. A lease that was lost stays lost."""
        if not self.is_held():
            raise NnmintError(
                f"This run lost its lease on {os.path.dirname(self._folder)}, so it publishes "
                "nothing more.\nIt was stalled for too long, or _staging was removed. Run again."
            )

    def write(self, path: str, content: bytes) -> None:
        """Write and flush a file. However long this stalls, it cannot land after a takeover."""
        pending = f"{self._private}/{uuid.uuid4().hex}"
        storage.write(pending, content)
        storage.flush(pending)
        self.confirm()
        storage.move(pending, path)
        storage.flush(os.path.dirname(path))

    def remove(self, paths: list[str]) -> None:
        """Remove files. After a takeover, only a request to a bucket that had begun can land."""

        def discard(path: str) -> None:
            self.confirm()
            storage.discard(path, self._private)

        storage.make_folder(self._private)
        storage.for_each_file(discard, paths, self._folder)
        self.confirm()

    def clear(self, folders: Iterable[str]) -> None:
        """Remove folders of staged work, but no file that a successor has added."""
        for folder in folders:
            paths = [file.path for file in storage.walk(folder, follow_links=False)]
            self.confirm()
            storage.for_each_file(_remove_if_possible, paths, folder)
            storage.remove_empty_folders(folder)


def _remove_if_possible(path: str) -> None:
    with suppress(StorageError):  # a late task may still have it open
        storage.remove(path)
