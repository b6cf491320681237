"""cluster/slurm.py: its job script, and real workers under stand-ins for SLURM's commands."""

import json
import os
import shlex
import signal
import subprocess
import sys
from contextlib import suppress

import psutil
import pytest

from tests.cluster.tls import CLUSTER

SBATCH = """#!/bin/bash
if [ -e refuse ] && [ -e submitted ]; then echo "sbatch: error: job limit reached" >&2; exit 1; fi
bash -c "$(sed '$s/^/exec /' "$1")" >> workers.log 2>&1 &
echo $! >> submitted
echo "Submitted batch job $!"
"""
SCANCEL = """#!/bin/bash
echo "$1" >> cancelled
kill "$1"
"""
# Stands in for `nnmint submit`, so that the test chooses how it ends.
SUBMIT = """
import json, sys
from distributed import Client

with Client(sys.argv[sys.argv.index("--scheduler") + 1]) as client:
    client.wait_for_workers(1, timeout=120)
    seen = {"arguments": sys.argv[1:], "answer": client.submit(abs, -7).result()}
    seen["workers"] = list(client.nthreads())
    seen["http"] = list(client.run(lambda dask_worker: dask_worker.http_server.address).values())
    seen["http"].append(client.run_on_scheduler(lambda dask_scheduler:
        dask_scheduler.http_server.address))
    print(json.dumps(seen), flush=True)
    sys.exit(int(sys.stdin.readline()))
"""
LAUNCHER = [sys.executable, str(CLUSTER / "slurm.py"), "nightly.yaml"]
SMALL = ["--host", "127.0.0.1", "--cores", "1", "--memory", "1GiB"]


def run(folder, *arguments, **env):
    return subprocess.run(
        [*LAUNCHER, *arguments], cwd=folder, env=os.environ | env, capture_output=True, text=True
    )


def job_ids(path):
    return sorted(map(int, path.read_text().split()))


@pytest.fixture
def login_node(tmp_path, monkeypatch):
    folder = tmp_path / "login node"
    (folder / "nnmint_dask").mkdir(parents=True)
    (folder / "nnmint_dask/__init__.py").touch()
    (folder / "nnmint_dask/__main__.py").write_text(SUBMIT)
    for name, script in {"sbatch": SBATCH, "scancel": SCANCEL}.items():
        (folder / name).write_text(script)
        (folder / name).chmod(0o755)
    monkeypatch.setenv("PATH", str(folder), prepend=os.pathsep)
    return folder


def assert_released(folder):
    assert job_ids(folder / "cancelled") == job_ids(folder / "submitted")
    assert not list(folder.rglob("*.key"))
    for pid in job_ids(folder / "submitted"):
        with suppress(psutil.NoSuchProcess):
            job = psutil.Process(pid)
            psutil.wait_procs([job], timeout=30)
            assert job.status() == psutil.STATUS_ZOMBIE


@pytest.mark.thorough
def test_render_prints_the_job_and_starts_nothing(login_node):
    before = sorted(login_node.rglob("*"))
    options = "--cores 8 --processes 2 --memory 32GiB --queue night --account retail --render"
    done = run(
        login_node,
        *options.split(),
        DASK_JOBQUEUE__SLURM__JOB_SCRIPT_PROLOGUE="['module load python']",
    )
    assert done.returncode == 0, done.stderr
    assert sorted(login_node.rglob("*")) == before
    subprocess.run(["bash", "-n"], input=done.stdout, text=True, check=True)

    lines = done.stdout.splitlines()
    for directive in ("-p night", "-A retail", "--cpus-per-task=8", "--mem=32G", "-t 02:00:00"):
        assert f"#SBATCH {directive}" in lines
    assert "module load python" in lines
    assert "export DASK_DISTRIBUTED__COMM__REQUIRE_ENCRYPTION=True" in lines
    key = shlex.quote(str(login_node / ".nnmint-tls-RUN/certs/worker.key"))
    assert f"export DASK_DISTRIBUTED__COMM__TLS__WORKER__KEY={key}" in lines
    for part in ("tls://HOST:PORT", "--nworkers 2", "--nthreads 4", "--memory-limit 16.00GiB"):
        assert part in lines[-1]


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--render --cores 4 --processes 3", "must divide"),
        ("--render --memory plenty", "invalid size"),
    ],
)
def test_wrong_usage(login_node, arguments, message):
    done = run(login_node, *arguments.split())
    assert done.returncode == 2
    assert message in done.stderr


@pytest.mark.slow
@pytest.mark.parametrize(
    ("ending", "code"), [("exit", 0), ("exit", 2), ("SIGTERM", 130), ("SIGHUP", 130)]
)
def test_a_run_passes_on_its_ending_and_releases_its_jobs(login_node, ending, code):
    options = ["--jobs", "1", "--date", "2027-01-04", "--timeout", "90", "--", "--json"]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen([*LAUNCHER, *SMALL, *options], cwd=login_node, **pipes) as launcher:
        seen = json.loads(launcher.stdout.readline())
        if ending == "exit":
            print(code, file=launcher.stdin, flush=True)
        else:
            launcher.send_signal(signal.Signals[ending])
        assert launcher.wait(timeout=120) == code
    assert_released(login_node)

    address = seen["arguments"][3]
    expected = f"submit nightly.yaml --scheduler {address} --timeout 90 --date 2027-01-04 --json"
    assert seen["arguments"] == expected.split()
    assert seen["answer"] == 7
    assert all(each.startswith("tls://127.0.0.1:") for each in (address, *seen["workers"]))
    assert seen["http"] == ["127.0.0.1"] * 2


@pytest.mark.slow
def test_a_refused_job_ends_the_run_and_releases_the_others(login_node):
    (login_node / "refuse").touch()
    done = run(login_node, *SMALL, "--jobs", "2")
    assert done.returncode == 1
    assert "job limit reached" in done.stderr
    assert "Traceback" not in done.stderr
    assert_released(login_node)
