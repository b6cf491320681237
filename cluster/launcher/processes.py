"""Finds and signals the processes that an earlier command started."""

import os
import signal
import time
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import psutil

STOP_SECONDS = 15  # a nanny gives its worker 10 seconds to close


class Process(NamedTuple):
    """An id can be reused; together with the boot and the start time, it names one process."""

    pid: int
    started: str

    def is_running(self) -> bool:
        return find_process(self.pid) == self

    def send(self, number: signal.Signals) -> None:
        if self.is_running():
            with suppress(ProcessLookupError):
                os.kill(self.pid, number)

    def with_descendants(self) -> list["Process"]:
        """Each process that we start leads a process group, which its descendants inherit."""
        members = []
        for pid in psutil.pids():
            with suppress(ProcessLookupError, PermissionError):
                if os.getpgid(pid) == self.pid:
                    members.append(find_process(pid))
        return [member for member in members if member] if self.is_running() else []


def find_process(pid: int) -> Process | None:
    try:
        booted, process = psutil.boot_time(), psutil.Process(pid)
        if process.status() == psutil.STATUS_ZOMBIE:
            return None
        # Counted from the boot, because setting the clock shifts both of these times.
        ticks = round((process.create_time() - booted) * os.sysconf("SC_CLK_TCK"))
    except psutil.NoSuchProcess:
        return None
    boot = Path("/proc/sys/kernel/random/boot_id").read_text().strip()
    return Process(pid, f"{boot}/{ticks}")


def have_ended(processes: list[Process]) -> bool:
    deadline = time.monotonic() + STOP_SECONDS
    while any(process.is_running() for process in processes):
        if time.monotonic() > deadline:
            return False
        time.sleep(0.05)
    return True
