"""Starts the scheduler or the workers again whenever they end, until it gets SIGTERM.

Dask's workers exit when they lose their scheduler. The arguments are FOLDER, ROLE and Dask's own.
"""

import signal
import sys
import time
from pathlib import Path

from launcher import ClusterError, say
from launcher.machine import Machine

LONGEST_PAUSE = 30  # seconds, before starting what keeps failing


def supervise(machine: Machine, role: str, arguments: list[str]) -> None:
    stopping = []  # a handler that raised could lose a process that was just started
    signal.signal(signal.SIGTERM, lambda *_: stopping.append(True))
    process, started, pause = machine.recorded()[role], time.monotonic(), 1
    while not stopping:
        time.sleep(0.5)
        age = time.monotonic() - started
        if process.is_running() or age < pause or stopping:
            continue
        started, pause = time.monotonic(), 1 if age > 60 else min(2 * pause, LONGEST_PAUSE)
        say(f"{time.strftime('%Y-%m-%d %H:%M:%S')} The {role} has ended. Starting it again.")
        try:
            process = machine.launch(role, arguments)
        except (ClusterError, OSError) as error:
            say(f"error: {error}")


if __name__ == "__main__":
    supervise(Machine(Path(sys.argv[1])), sys.argv[2], sys.argv[3:])
