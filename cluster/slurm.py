#!/usr/bin/env python3
"""Run a workflow on SLURM: the scheduler here, the workers as jobs, mutual TLS between them.

Exits with the code of `nnmint submit`, which also gets any arguments after `--`. What no option
sets comes from dask-jobqueue's own configuration, `jobqueue.slurm`.
"""

import argparse
import asyncio
import os
import shutil
import signal
import sys
import tempfile
from contextlib import AsyncExitStack, suppress
from pathlib import Path

import dask.config
from dask.utils import parse_bytes
from distributed import Scheduler
from launcher import PRIVATE_HTTP, ClusterError, say
from launcher.arguments import concrete_host, warn_if_only_local, whole_number
from launcher.certificates import exports, make_certificates, tls_environment

try:
    from dask_jobqueue.slurm import SLURMJob
except ModuleNotFoundError:
    sys.exit('error: dask-jobqueue is missing. In the checkout, run: pip install ".[slurm]"')

CERTIFICATE_DAYS = 30  # they serve one run, which may wait long in the queue
CERTIFICATE_PREFIX = ".nnmint-tls-"


def worker_job(options: argparse.Namespace, address: str, certs: Path, index: int) -> SLURMJob:
    return SLURMJob(
        address,
        name=f"nnmint-{index}",
        job_name="nnmint",
        cores=options.cores,
        processes=options.processes or options.cores,
        memory=options.memory,
        queue=options.queue,
        account=options.account,
        walltime=options.walltime,
        interface=options.interface,
        protocol="tls",
        # Variables, because dask-jobqueue's `security` puts paths in the script unquoted.
        job_script_prologue=[
            *dask.config.get("jobqueue.slurm.job-script-prologue"),
            *exports(tls_environment(certs, "worker")),
        ],
        worker_extra_args=[
            *dask.config.get("jobqueue.slurm.worker-extra-args"),
            *("--no-dashboard", "--dashboard-address", PRIVATE_HTTP),
        ],
    )


async def submit(options: argparse.Namespace, address: str, certs: Path) -> int:
    command = [sys.executable, "-m", "nnmint_dask", "submit", options.workflow]
    command += ["--scheduler", address, "--timeout", str(options.timeout)]
    command += ["--date", options.date] if options.date else []
    client = await asyncio.create_subprocess_exec(
        *command, *options.passed_on, env=os.environ | tls_environment(certs, "client")
    )
    try:
        code = await client.wait()
    finally:
        with suppress(ProcessLookupError):
            client.terminate()
        await client.wait()
    return code if code >= 0 else 128 - code  # a signal, as a shell reports it


async def run(options: argparse.Namespace, certs: Path) -> int:
    """Start the jobs one by one; SLURMCluster would only log a job that sbatch refuses."""
    settings = dask.config.collect_env(tls_environment(certs, "scheduler"))
    dask.config.update(dask.config.config, settings)
    async with AsyncExitStack() as stack:
        scheduler = await stack.enter_async_context(
            Scheduler(
                protocol="tls",
                host=options.host,
                interface=None if options.host else options.interface,
                port=options.port,
                dashboard_address=PRIVATE_HTTP,
            )
        )
        for index in range(options.jobs):
            job = worker_job(options, scheduler.address, certs, index)
            stack.push_async_callback(job.close)
            await job.start()
            say(f"Submitted job {job.job_id}.")
        return await submit(options, scheduler.address, certs)


def launch(options: argparse.Namespace) -> int:
    for command in ("sbatch", "scancel"):
        if not shutil.which(command):
            raise ClusterError(f"{command} is not on PATH. Run this on a SLURM login node.")
    warn_if_only_local(options.host)
    # asyncio turns SIGINT into a cancellation, which releases the jobs. The others should too.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    signal.signal(signal.SIGTERM, interrupt)
    if signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:  # as it is under nohup
        signal.signal(signal.SIGHUP, interrupt)
    with tempfile.TemporaryDirectory(prefix=CERTIFICATE_PREFIX, dir=options.shared) as folder:
        certs = Path(folder) / "certs"
        make_certificates(certs, CERTIFICATE_DAYS)
        return asyncio.run(run(options, certs))


def interrupt(*_: object) -> None:
    # A closing terminal sends SIGHUP twice, and a second interruption would cut the release short.
    signal.signal(signal.SIGHUP, signal.SIG_IGN)
    signal.raise_signal(signal.SIGINT)


def size(text: str) -> str:
    if parse_bytes(text) <= 0:
        raise ValueError(text)
    return text


def parse_arguments(arguments: list[str]) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    add, count = parser.add_argument, whole_number(1)
    add("workflow", metavar="WORKFLOW")
    add("--date", help="What {date} stands for in the workflow.")
    add("--timeout", type=count, default=1800, help="Seconds to wait for workers. [default: 1800]")
    add("--jobs", type=count, default=2, help="SLURM jobs. [default: 2]")
    add("--cores", type=count, default=4, help="Cores per job. [default: 4]")
    add("--processes", type=count, help="Workers per job. [default: one per core]")
    add("--memory", type=size, default="16GiB", help="Memory per job. [default: 16GiB]")
    add("--walltime", default="02:00:00", help="Time limit per job. [default: 02:00:00]")
    add("--queue", help="The SLURM partition.")
    add("--account", help="The SLURM account.")
    add("--host", type=concrete_host, help="The address at which the nodes reach this machine.")
    add("--interface", help="The network interface, here and on the nodes, such as ib0.")
    add("--port", type=whole_number(0, 65535), default=0, help="[default: a free one]")
    add(
        "--shared",
        type=lambda text: Path(text).resolve(),
        default=".",
        help="A folder that the nodes see, for this run's certificates. [default: the current one]",
    )
    add("--render", action="store_true", help="Print a job's script, and start nothing.")

    own = arguments.index("--") if "--" in arguments else len(arguments)
    options = parser.parse_args(arguments[:own])
    options.passed_on = arguments[own + 1 :]
    options.interface = options.interface or dask.config.get("jobqueue.slurm.interface")
    if options.processes and options.cores % options.processes:
        parser.error(f"--processes {options.processes} must divide --cores {options.cores}")
    if not (options.render or options.host or options.interface):
        parser.error("pass --host or --interface, so that the nodes can reach the scheduler")
    return options


def main() -> int:
    options = parse_arguments(sys.argv[1:])
    if options.render:
        address = f"tls://{options.host or 'HOST'}:{options.port or 'PORT'}"
        certs = options.shared / f"{CERTIFICATE_PREFIX}RUN" / "certs"
        print(worker_job(options, address, certs, 0).job_script(), end="")
        return 0
    try:
        return launch(options)
    except (ClusterError, OSError, RuntimeError, ValueError) as error:
        # Dask wraps what kept the scheduler from starting.
        say(f"error: {str(error).strip()} {error.__cause__ or ''}".strip())
        return 1
    except KeyboardInterrupt:
        return 130


if __name__ == "__main__":
    sys.exit(main())
