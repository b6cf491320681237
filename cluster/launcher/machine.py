"""Starts, records and ends a cluster's processes on this machine."""

import fcntl
import json
import os
import re
import signal
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from launcher import ClusterError, say
from launcher.certificates import (
    check_certificate,
    tls_environment,
)
from launcher.processes import Process, find_process, have_ended

CALL_BACK_SECONDS = 10  # for a worker to answer the scheduler
HERE = Path(__file__).resolve().parent


def causes(log: Path) -> str:
    """Return a log's exceptions without their tracebacks, or else its last lines."""
    lines = log.read_text(errors="replace").splitlines()
    exceptions = [line for line in lines if re.match(r"[\w.]*(Error|Exception)\b", line)]
    return "\n".join(f"  {line}" for line in list(dict.fromkeys(exceptions or lines))[-8:])


class Machine:
    """What runs here for one cluster. A role is "scheduler", or "worker" for all the workers.

    Once a role is ready it gets a supervisor, which is recorded as "ROLE-supervisor".
    """

    def __init__(self, folder: Path) -> None:
        self.folder, self.certs = folder, folder / "certs"
        self.state = folder / "run" / socket.gethostname()  # machines may share the folder

    @contextmanager
    def locked(self) -> Iterator[None]:
        self.state.mkdir(parents=True, exist_ok=True, mode=0o700)
        with (self.state / "lock").open("w") as lock:
            try:
                fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                raise ClusterError(f"Another start or stop is using {self.state}.") from None
            yield

    def recorded(self) -> dict[str, Process]:
        return {
            path.stem: Process(*json.loads(path.read_text()))
            for path in sorted(self.state.glob("*.pid"))
        }

    def log(self, name: str) -> Path:
        return self.state / f"{name.removesuffix('-supervisor')}.log"

    def launch(self, role: str, arguments: list[str]) -> Process:
        check_certificate(self.certs, role)
        command = ["-m", f"distributed.cli.dask_{role}", *arguments]
        return self._spawn(role, command, tls_environment(self.certs, role))

    def supervise(self, role: str, arguments: list[str]) -> None:
        command = [str(HERE.parent / "supervisor.py"), str(self.folder), role, *arguments]
        self._spawn(f"{role}-supervisor", command, {})

    def _spawn(self, name: str, command: list[str], variables: dict[str, str]) -> Process:
        with self.log(name).open("a") as log:
            child = subprocess.Popen(
                [sys.executable, *command],
                env=os.environ | variables,
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                start_new_session=True,
            )
        process = find_process(child.pid) or Process(child.pid, "ended")
        record = self.state / f"{name}.new"  # `status` may be reading
        record.write_text(json.dumps(process))
        record.replace(self.state / f"{name}.pid")
        return process

    def end_all(self, names: Iterable[str]) -> None:
        """End the supervisors first, then the workers, so that they can sign off."""
        for name in sorted(names, key=lambda name: ("supervisor" in name, name), reverse=True):
            self.end(name)

    def end(self, role: str) -> None:
        leader = self.recorded()[role]
        family = leader.with_descendants()
        leader.send(signal.SIGTERM)
        if not have_ended(family):
            for process in family:
                process.send(signal.SIGKILL)
            if not have_ended(family):
                raise ClusterError(f"The {role}, process {leader.pid}, outlived SIGKILL.")
        (self.state / f"{role}.pid").unlink()
        say(f"{role}: {'stopped' if family else 'had already ended'}")

    def wait(self, ready: Callable[[], Any], roles: Iterable[str], seconds: float) -> Any:
        """Return the first true result of `ready`, or None in time. The roles must stay alive."""
        deadline = time.monotonic() + seconds
        processes = self.recorded()
        while time.monotonic() < deadline:
            if result := ready():
                return result
            for role in roles:
                if not processes[role].is_running():
                    log = self.log(role)
                    raise ClusterError(f"The {role} exited. From {log}:\n{causes(log)}")
            time.sleep(0.1)
        return None

    def ask_scheduler(
        self, address: str, role: str, seconds: float, workers: Iterable[str] = ()
    ) -> dict[str, Any]:
        """Connect with a running role's certificate, and wait for the named workers."""
        command = [sys.executable, str(HERE / "probe.py"), address, role]
        command += [str(CALL_BACK_SECONDS), *workers]
        environment = os.environ | tls_environment(self.certs, role)
        environment["DASK_DISTRIBUTED__COMM__TIMEOUTS__CONNECT"] = f"{seconds}s"
        advice = (
            "Check the address, that every machine has the same certificates, and "
            f"{self.log(role)}."
        )
        # Files, because a large cluster's answer would fill a pipe.
        with tempfile.TemporaryFile("w+") as answer, tempfile.TemporaryFile("w+") as errors:
            probe = subprocess.Popen(command, env=environment, stdout=answer, stderr=errors)
            try:
                self.wait(lambda: probe.poll() is not None, [role], seconds + CALL_BACK_SECONDS)
            except ClusterError as error:  # the role may give up before the probe does
                raise ClusterError(f"{error}\n{advice}") from None
            finally:
                probe.kill()
                probe.wait()
            answer.seek(0)
            errors.seek(0)
            if probe.returncode == 0:
                return json.load(answer)
            cause = errors.read().strip().rpartition("\n")[2] or f"Waited {seconds:g} seconds."
        raise ClusterError(f"The cluster at {address} is not ready. {cause}\n{advice}")
