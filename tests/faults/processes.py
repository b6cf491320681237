"""Real clients, schedulers and workers on loopback, which a test may kill."""

import json
import os
import subprocess
import sys
from contextlib import suppress

from tests.emulators import free_port
from tests.faults.night import ROOT
from tests.faults.script import PATIENCE, VARIABLE, wait_for

_NO_DASHBOARD = ("--no-dashboard", "--dashboard-address", "127.0.0.1:0")
_LOOPBACK = ("--host", "127.0.0.1", *_NO_DASHBOARD)


def finish(process):
    """Return a process's exit code and all that it printed."""
    code = process.wait(PATIENCE)
    printed = process.log.read_text()
    assert "Traceback" not in printed, printed
    return code, printed


class Processes:
    def __init__(self, folder, script):
        self._folder, self._started = folder, []
        self._variables = {VARIABLE: str(script.folder), "PYTHONPATH": str(ROOT)}

    def start(self, *arguments, env=None):
        log = self._folder / f"process-{len(self._started)}.log"
        with log.open("w") as file:
            process = subprocess.Popen(
                [sys.executable, *map(str, arguments)],
                cwd=ROOT,
                env=os.environ | self._variables | (env or {}),
                stdout=file,
                stderr=file,
            )
        process.log = log
        self._started.append(process)
        return process

    def client(self, *arguments, env=None):
        return self.start("-m", "tests.faults.script", *arguments, env=env)

    def scheduler(self, *flags):
        contact = self._folder / "scheduler.json"
        where = (*_LOOPBACK, "--port", 0, "--scheduler-file", contact)
        process = self.start("-m", "distributed.cli.dask_scheduler", *where, *flags)

        def address():
            with suppress(FileNotFoundError, ValueError):
                return json.loads(contact.read_text())["address"]

        process.address = wait_for(address)
        return process

    def workers(self, scheduler, *limits, preload="tests.faults.script", env=None):
        """Start a worker for each memory limit, with no nanny to revive it."""
        common = (
            scheduler.address,
            *_LOOPBACK,
            "--no-nanny",
            "--nthreads",
            1,
            "--preload",
            preload,
        )
        started = [
            self.start(
                "-m", "distributed.cli.dask_worker", *common, "--memory-limit", size, env=env
            )
            for size in limits
        ]
        wait_for(lambda: all("Registered to" in worker.log.read_text() for worker in started))
        return started

    def misplaced_worker(self, scheduler, contact):
        """Start a worker that tells others to call an address other than the one it listens on."""
        where = ("--listen-address", f"tcp://127.0.0.1:{free_port()}", "--contact-address", contact)
        flags = (*where, *_NO_DASHBOARD, "--no-nanny", "--nthreads", 1)
        worker = self.start("-m", "distributed.cli.dask_worker", scheduler.address, *flags)
        wait_for(lambda: "Registered to" in worker.log.read_text())

    def end_all(self):
        for process in reversed(self._started):
            process.kill()
            process.wait()
