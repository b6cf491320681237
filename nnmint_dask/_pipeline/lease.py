"""Lets one run at a time write to an output.

A run writes a lease of its own, then looks for others, and goes on only if there is no live one.
Of two runs that start together at least one sees the other, on a disk and on S3 alike, so no
conditional write is needed.
"""

import json
import os
import random
import socket
import threading
import time
import uuid
from contextlib import suppress
from pathlib import Path
from typing import Self

import psutil

from nnmint_dask._errors import NnmintError, StorageError
from nnmint_dask._pipeline import storage

EXPIRY_SECONDS = 120.0
_RENEWAL_SECONDS = 15.0
_ATTEMPTS = 4  # two runs that start together both stand back, so each tries again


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
    def __init__(self, folder: str) -> None:
        self._folder, self.path = folder, f"{folder}/lease-{uuid.uuid4().hex}.json"
        holder = {
            "host": socket.gethostname(),
            "machine": _machine(),
            "pid": os.getpid(),
            "started": _age_at_boot(psutil.Process()),
        }
        self._content = json.dumps(holder).encode()
        self._released, self._renewing = threading.Event(), threading.Lock()
        self._heartbeat = threading.Thread(target=self._keep_alive, daemon=True)
        self._is_lost = False

    def __enter__(self) -> Self:
        for attempt in range(_ATTEMPTS):
            time.sleep(random.uniform(0, 0.2 * attempt))
            try:
                storage.write(self.path, self._content)
                rival = self._rival()
            except BaseException:
                self._withdraw()
                raise
            if rival is None:
                self._heartbeat.start()
                return self
            self._withdraw()
        raise NnmintError(
            f"Another run ({rival}) is writing to {os.path.dirname(self._folder)}.\nWait for it. "
            f"If it was killed on another machine, its lease ends after {EXPIRY_SECONDS:g} seconds."
        )

    def __exit__(self, *_: object) -> None:
        self._released.set()
        self._heartbeat.join()
        self._withdraw()

    def _withdraw(self) -> None:
        with suppress(StorageError):  # it will expire
            storage.remove(self.path)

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
            if holder.get("machine") == _machine():
                is_live = _is_running(holder["pid"], holder["started"])
            if is_live:
                return f"process {holder.get('pid', '?')} on {holder.get('host', '?')}"
            storage.remove(lease.path)
        return None

    def _keep_alive(self) -> None:
        while not self._released.wait(_RENEWAL_SECONDS):
            with suppress(NnmintError):
                self.confirm()

    def is_held(self) -> bool:
        """Ask without writing, which a full disk would refuse."""
        return not self._is_lost and storage.entry(self.path) is not None

    def _renew(self) -> bool:
        if (before := storage.entry(self.path)) is None:
            return False
        storage.write(self.path, self._content)
        if (after := storage.entry(self.path)) is None:
            return False
        # Once it had expired, another run may have taken over just before it was written again.
        return after.modified - before.modified < EXPIRY_SECONDS or self._rival() is None

    def confirm(self) -> None:
        """Renew the lease, or raise if another run has taken the output over."""
        with self._renewing:
            self._is_lost = self._is_lost or not self._renew()
        if self._is_lost:
            raise NnmintError(
                f"This run lost its lease on {os.path.dirname(self._folder)}, so it publishes "
                "nothing more.\nIt was stalled for too long, or _staging was removed. Run again."
            )
