#!/usr/bin/env python3
"""Start and stop a Dask scheduler and workers that speak mutual TLS.

Run this on Linux, with the Python that has nnmint-dask installed. FOLDER holds the certificates,
and each machine's logs and process ids.
"""

import argparse
import fcntl
import ipaddress
import json
import os
import re
import secrets
import shlex
import signal
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import urlsplit

from nnmint_dask._pipeline.memory import machine_memory

# The scheduler and the workers call each other; a client only calls.
KEY_USAGE = {
    "scheduler": "serverAuth,clientAuth",
    "worker": "serverAuth,clientAuth",
    "client": "clientAuth",
}
CERTIFICATE_DAYS = 825
STOP_SECONDS = 15  # a nanny gives its worker 10 seconds to close
CALL_BACK_SECONDS = 10  # for a worker to answer the scheduler
HERE = Path(__file__).resolve().parent

# Dask's HTTP servers have no authentication and cannot be switched off, so no option exposes them.
PRIVATE_HTTP = "127.0.0.1:0"


class ClusterError(Exception):
    """A failure that is reported without a traceback."""


def say(message: str) -> None:
    print(message, file=sys.stderr)


def openssl(*arguments: str, cwd: Path) -> str:
    try:
        done = subprocess.run(
            ["openssl", *arguments], cwd=cwd, capture_output=True, text=True, umask=0o077
        )
    except FileNotFoundError:
        raise ClusterError("The openssl command is not on PATH. Install OpenSSL.") from None
    if done.returncode:
        raise ClusterError(f"openssl {arguments[0]} failed: {done.stderr.strip()}")
    return done.stdout


def make_certificates(certs: Path, days: int = CERTIFICATE_DAYS) -> None:
    """Make a CA and a certificate for each role, in a new folder.

    Dask checks no host names and admits whatever its CA signed, so the CA signs these three
    certificates and its key is then discarded.
    """
    if certs.exists():
        raise ClusterError(f"{certs} exists. To renew, stop the cluster and remove that folder.")
    certs.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=certs.parent) as temporary:
        work = Path(temporary)
        (work / "certs").mkdir(mode=0o700)
        # A configuration of our own, since the system's may add extensions.
        (work / "openssl.cnf").write_text(
            "[req]\ndistinguished_name=name\n[name]\n"
            "[ca]\nbasicConstraints=critical,CA:TRUE,pathlen:0\nkeyUsage=critical,keyCertSign\n"
            "subjectKeyIdentifier=hash\n"
            + "".join(
                f"[{role}]\nbasicConstraints=critical,CA:FALSE\nauthorityKeyIdentifier=keyid\n"
                f"keyUsage=critical,digitalSignature\nextendedKeyUsage={usage}\n"
                for role, usage in KEY_USAGE.items()
            )
        )
        request = "req -config openssl.cnf -nodes -newkey ec -pkeyopt ec_paramgen_curve:P-256"
        steps = [
            f"{request} -x509 -extensions ca -days {days} -subj /CN=nnmint-ca "
            "-keyout ca.key -out certs/ca.crt"
        ]
        for serial, role in enumerate(KEY_USAGE, start=1):
            steps += [
                f"{request} -subj /CN=nnmint-{role} -keyout certs/{role}.key -out {role}.csr",
                f"x509 -req -in {role}.csr -CA certs/ca.crt -CAkey ca.key -set_serial {serial} "
                f"-extfile openssl.cnf -extensions {role} -days {days} -out certs/{role}.crt",
            ]
        for step in steps:
            openssl(*step.split(), cwd=work)
        (work / "certs").rename(certs)


def check_certificate(certs: Path, role: str) -> None:
    for name in ("ca.crt", f"{role}.crt", f"{role}.key"):
        if not (certs / name).is_file():
            raise ClusterError(f"{certs / name} is missing. Copy it from where it was made.")
    try:
        openssl("verify", "-CAfile", "ca.crt", f"{role}.crt", cwd=certs)
    except ClusterError as error:
        raise ClusterError(f"{certs / role}.crt cannot be used. {error}") from None


def tls_environment(certs: Path, *roles: str) -> dict[str, str]:
    """Return the Dask settings under which a process plays these roles."""
    prefix = "DASK_DISTRIBUTED__COMM__"
    settings = {
        f"{prefix}REQUIRE_ENCRYPTION": "True",  # certificates alone do not rule out plain TCP
        f"{prefix}TLS__CA_FILE": str(certs / "ca.crt"),
    }
    for role in roles:
        settings[f"{prefix}TLS__{role.upper()}__CERT"] = str(certs / f"{role}.crt")
        settings[f"{prefix}TLS__{role.upper()}__KEY"] = str(certs / f"{role}.key")
    return settings


def exports(environment: dict[str, str]) -> list[str]:
    return [f"export {name}={shlex.quote(value)}" for name, value in environment.items()]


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
        for entry in Path("/proc").glob("[0-9]*"):
            with suppress(ProcessLookupError, PermissionError):
                if os.getpgid(int(entry.name)) == self.pid:
                    members.append(find_process(int(entry.name)))
        return [member for member in members if member] if self.is_running() else []


def find_process(pid: int) -> Process | None:
    try:
        fields = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
    except (FileNotFoundError, ProcessLookupError):
        return None
    state, start_ticks = fields[0], fields[19]  # fields 3 and 22 in proc(5)
    boot = Path("/proc/sys/kernel/random/boot_id").read_text().strip()
    return None if state == "Z" else Process(pid, f"{boot}/{start_ticks}")


def have_ended(processes: list[Process]) -> bool:
    deadline = time.monotonic() + STOP_SECONDS
    while any(process.is_running() for process in processes):
        if time.monotonic() > deadline:
            return False
        time.sleep(0.05)
    return True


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
        command = [str(HERE / "supervisor.py"), str(self.folder), role, *arguments]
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
        command = [
            sys.executable,
            HERE / "probe.py",
            address,
            role,
            str(CALL_BACK_SECONDS),
            *workers,
        ]
        environment = os.environ | tls_environment(self.certs, role)
        environment["DASK_DISTRIBUTED__COMM__TIMEOUTS__CONNECT"] = f"{seconds}s"
        # Files, because a large cluster's answer would fill a pipe.
        with tempfile.TemporaryFile("w+") as answer, tempfile.TemporaryFile("w+") as errors:
            probe = subprocess.Popen(command, env=environment, stdout=answer, stderr=errors)
            try:
                self.wait(lambda: probe.poll() is not None, [role], seconds + CALL_BACK_SECONDS)
            finally:
                probe.kill()
                probe.wait()
            answer.seek(0)
            errors.seek(0)
            if probe.returncode == 0:
                return json.load(answer)
            cause = errors.read().strip().rpartition("\n")[2] or f"Waited {seconds:g} seconds."
        raise ClusterError(
            f"The cluster at {address} is not ready. {cause}\nCheck the address, that every "
            f"machine has the same certificates, and {self.log(role)}."
        )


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


def whole_number(least: int, most: int | None = None) -> Callable[[str], int]:
    def parse(text: str) -> int:
        if text.isdecimal() and least <= int(text) <= (most or int(text)):
            return int(text)
        bounds = f"from {least} to {most}" if most else f"of at least {least}"
        raise argparse.ArgumentTypeError(f"must be a whole number {bounds}, not '{text}'")

    return parse


def concrete_host(text: str) -> str:
    """Refuse a wildcard, for which Dask would pick an address by routing to a public one."""
    wildcard = not text
    with suppress(ValueError):
        wildcard = ipaddress.ip_address(text.strip("[]")).is_unspecified
    if wildcard:
        raise argparse.ArgumentTypeError("must be an address at which others reach this machine")
    return text


def tls_address(text: str) -> str:
    with suppress(ValueError):
        parts = urlsplit(text)
        if parts.scheme == "tls" and parts.hostname and parts.port:
            return text
    raise argparse.ArgumentTypeError(f"must be tls://HOST:PORT, not '{text}'")


def is_loopback(host: str | None) -> bool:
    """Whether an address, or a name as this machine resolves it, leads only to this machine."""
    name = str(host).strip("[]")
    with suppress(ValueError):
        return ipaddress.ip_address(name).is_loopback
    try:
        found = socket.getaddrinfo(name, None, type=socket.SOCK_STREAM)
    except (OSError, UnicodeError):
        return False
    # Dask takes the first IPv4 address, if there is one.
    address = min(found, key=lambda each: each[0] != socket.AF_INET)[4][0]
    return ipaddress.ip_address(address).is_loopback


def warn_if_only_local(host: str | None) -> None:
    """Debian resolves a machine's own name to 127.0.1.1."""
    if (
        host
        and host != "localhost"
        and not re.fullmatch(r"[\d.]+|.*:.*", host)
        and is_loopback(host)
    ):
        say(
            f"warning: {host} resolves to a loopback address here (see /etc/hosts), so other "
            "machines cannot connect. For them, give --host this machine's IP address."
        )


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
