#!/usr/bin/env python3
"""Start and stop a Dask scheduler and workers that speak mutual TLS.

Run this on Linux, with the Python that has nnmint-dask installed. FOLDER holds the certificates,
and each machine's logs and process ids.
"""

import argparse
import json
import secrets
import signal
import socket
import sys
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

from launcher import PRIVATE_HTTP, ClusterError, say
from launcher.arguments import (
    concrete_host,
    is_loopback,
    tls_address,
    warn_if_only_local,
    whole_number,
)
from launcher.certificates import (
    CERTIFICATE_DAYS,
    KEY_USAGE,
    check_certificate,
    exports,
    make_certificates,
    openssl,
    tls_environment,
)
from launcher.machine import Machine

from nnmint_dask._runtime.resources import machine_memory


def start_scheduler(machine: Machine, options: argparse.Namespace) -> str:
    contact = machine.state / "scheduler.json"
    contact.unlink(missing_ok=True)
    arguments = ["--protocol", "tls", "--host", options.host]
    arguments += ["--dashboard-address", PRIVATE_HTTP, "--scheduler-file", str(contact)]
    machine.log("scheduler").write_text("")
    machine.launch("scheduler", [*arguments, "--port", str(options.port)])

    def address() -> str | None:
        with suppress(FileNotFoundError, json.JSONDecodeError):  # Dask writes it in place
            return json.loads(contact.read_text())["address"]
        return None

    if found := machine.wait(address, ["scheduler"], options.timeout):
        machine.supervise("scheduler", [*arguments, "--port", str(urlsplit(found).port)])
        return found
    raise ClusterError(
        f"The scheduler did not start in {options.timeout} seconds. See {machine.log('scheduler')}."
    )


def memory_limit(options: argparse.Namespace) -> str:
    """Share the memory out by core, as Dask would if it saw a limit from systemd or SLURM."""
    if options.memory_limit != "auto":
        return options.memory_limit
    from dask.system import CPU_COUNT  # slow to import, and seldom needed

    return str(machine_memory() * min(options.threads, CPU_COUNT) // CPU_COUNT)


def start_workers(machine: Machine, address: str, options: argparse.Namespace) -> None:
    name = f"{socket.gethostname()}-{secrets.token_hex(3)}"
    count = options.workers
    arguments = [address, "--host", options.host, "--nworkers", str(count)]
    arguments += ["--nthreads", str(options.threads), "--memory-limit", memory_limit(options)]
    arguments += ["--no-dashboard", "--dashboard-address", PRIVATE_HTTP]
    arguments += ["--death-timeout", str(options.timeout)]
    machine.log("worker").write_text("")
    machine.launch("worker", [*arguments, "--name", name])
    names = [name] if count == 1 else [f"{name}-{index}" for index in range(count)]
    identity = machine.ask_scheduler(address, "worker", options.timeout, names)
    for where, worker in identity["workers"].items():
        if worker["name"] in names and not worker["reachable"]:
            raise ClusterError(
                f"The scheduler cannot reach the worker {where}.\nPass --host, an address at which "
                "it reaches this machine, and let it through the firewall."
            )
    # Without the name, which the scheduler may still hold for a worker that was cut off.
    machine.supervise("worker", arguments)


def start(machine: Machine, options: argparse.Namespace) -> int:
    roles = ([] if options.scheduler else ["scheduler"]) + (["worker"] if options.workers else [])
    with machine.locked():
        for role, process in machine.recorded().items():
            if process.is_running() and role.removesuffix("-supervisor") in roles:
                raise ClusterError(f"The {role} already runs, as process {process.pid}. Stop it.")
        if not options.scheduler and not machine.certs.exists():
            make_certificates(machine.certs)
        warn_if_only_local(options.host)
        try:
            address = options.scheduler or start_scheduler(machine, options)
            (machine.state / "address").write_text(address)
            if options.workers:
                start_workers(machine, address, options)
        except BaseException:
            machine.end_all(
                name for name in machine.recorded() if name.removesuffix("-supervisor") in roles
            )
            raise
    say(f"Ready, with {options.workers} workers here. The logs are in {machine.state}.")
    print(address)
    return 0


def stop(machine: Machine, options: argparse.Namespace) -> int:
    if not machine.state.exists():
        say(f"Nothing was started from {options.folder} on this machine.")
        return 0
    with machine.locked():
        machine.end_all(machine.recorded())
    return 0


def status(machine: Machine, options: argparse.Namespace) -> int:
    recorded = machine.recorded()
    running = [role for role, process in recorded.items() if process.is_running()]
    for role, process in recorded.items():
        state = f"running as process {process.pid}" if role in running else "ended"
        print(f"{role}: {state}, log {machine.log(role)}")
    roles = [role for role in running if role in KEY_USAGE]
    if not roles:
        print("It is being started again." if running else "Nothing is running on this machine.")
        return 1
    expiry = openssl("x509", "-noout", "-enddate", "-in", "ca.crt", cwd=machine.certs)
    print(f"certificates: valid until {expiry.strip().removeprefix('notAfter=')}")
    address = (machine.state / "address").read_text()
    identity = machine.ask_scheduler(address, roles[0], options.timeout)
    print(f"address: {address}")
    print(f"dashboard: port {identity['services']['dashboard']} of the scheduler's loopback")
    print(f"workers: {len(identity['workers'])}")
    for where, worker in identity["workers"].items():
        memory = f"{worker['memory_limit'] / 1e9:.1f} GB" if worker["memory_limit"] else "unlimited"
        state = worker["status"] if worker["reachable"] else "does not answer the scheduler"
        print(f"  {where}  threads: {worker['nthreads']}  memory: {memory}  {state}")
    return 0 if len(running) == len(recorded) else 1


def certs(machine: Machine, options: argparse.Namespace) -> int:
    make_certificates(machine.certs, options.days)
    say(f"The certificates are in {machine.certs}, valid for {options.days} days.")
    return 0


def env(machine: Machine, options: argparse.Namespace) -> int:
    check_certificate(machine.certs, "client")
    print("\n".join(exports(tls_environment(machine.certs, "client"))))
    return 0


def parse_arguments(arguments: list[str]) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    commands = parser.add_subparsers(required=True, metavar="COMMAND")

    def command(run: Callable[..., int], summary: str) -> Callable[..., Any]:
        sub = commands.add_parser(run.__name__, help=summary, description=summary)
        sub.add_argument("folder", type=Path, metavar="FOLDER")
        sub.set_defaults(run=run)

        def option(flag: str, parse: Callable[[str], Any], default: Any, help: str) -> None:
            shown = "" if default is None else f" [default: {default}]"
            sub.add_argument(flag, type=parse, default=default, help=help + shown)

        return option

    option = command(certs, "Make the certificates. `start` does so if there are none.")
    option("--days", whole_number(1), CERTIFICATE_DAYS, "How long they are valid.")
    option = command(start, "Start a cluster, wait until it is ready and print its address.")
    option("--host", concrete_host, "127.0.0.1", "This machine's address, to listen on.")
    option("--port", whole_number(0, 65535), 8786, "The scheduler's port; 0 takes a free one.")
    option("--scheduler", tls_address, None, "Start only workers, which join this address.")
    option("--workers", whole_number(0), 2, "Worker processes; 0 starts only the scheduler.")
    option("--threads", whole_number(1), 1, "Threads per worker.")
    option("--memory-limit", str, "auto", "Per worker, such as 8GB; auto shares it out by core.")
    option("--timeout", whole_number(1), 60, "Seconds to wait for the scheduler, then for workers.")
    command(env, "Print the shell variables that a client needs.")
    option = command(status, "Describe the cluster. Exit with 1 unless all started here is up.")
    option("--timeout", whole_number(1), 30, "Seconds to wait for the scheduler.")
    command(stop, "Stop what was started from FOLDER on this machine.")

    options = parser.parse_args(arguments)
    if options.run is start and options.scheduler:
        if not options.workers:
            parser.error("--scheduler with --workers 0 leaves nothing to start")
        if is_loopback(options.host) and not is_loopback(urlsplit(options.scheduler).hostname):
            parser.error(
                f"{options.host} is a loopback address here, or resolves to one (see /etc/hosts): "
                "pass --host, the address at which the scheduler reaches this machine"
            )
    return options


def main() -> int:
    options = parse_arguments(sys.argv[1:])
    # An interrupted start stops what it has started.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        if options.run in (start, status, stop) and sys.platform != "linux":
            raise ClusterError("This needs Linux, whose /proc tells our processes from others.")
        return options.run(Machine(options.folder.resolve()), options)
    except (ClusterError, OSError) as error:
        say(f"error: {error}")
        return 1
    except KeyboardInterrupt:
        return 130


if __name__ == "__main__":
    sys.exit(main())
