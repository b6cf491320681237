"""A real cluster with mutual TLS on loopback, started by cluster/tls_cluster.py."""

import os
import shlex
import subprocess
import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

CLUSTER = Path(__file__).parents[2] / "cluster"


def run_script(
    *arguments: object, env: Mapping[str, str] | None = None
) -> subprocess.CompletedProcess[str]:
    return subprocess.run(
        [sys.executable, CLUSTER / "tls_cluster.py", *map(str, arguments)],
        env={**os.environ, **(env or {})},
        capture_output=True,
        text=True,
    )


def output_of(*arguments: object, env: Mapping[str, str] | None = None) -> str:
    done = run_script(*arguments, env=env)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout.strip()


def client_environment(folder: Path) -> dict[str, str]:
    words = shlex.split(output_of("env", folder))
    return dict(word.split("=", 1) for word in words if word != "export")


@contextmanager
def tls_cluster(
    folder: Path,
    workers: int = 2,
    env: Mapping[str, str] | None = None,
    threads: int = 1,
    memory_limit: str = "2GB",
) -> Iterator[tuple[str, dict[str, str]]]:
    """Yield the address, and the TLS variables that a client adds to its environment.

    The scheduler and the workers get this process's environment, updated with `env`.
    """
    size = ("--workers", workers, "--threads", threads, "--memory-limit", memory_limit)
    address = output_of("start", folder, "--port", 0, "--timeout", 180, *size, env=env)
    try:
        yield address, client_environment(folder)
    finally:
        output_of("stop", folder)
