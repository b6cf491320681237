"""Memory, dry runs, and the sockets that a local run opens."""

import json
import logging
import os
import threading
import time
from pathlib import Path

import psutil
import pyarrow.parquet as pq
import pytest

from nnmint_dask import NnmintError
from nnmint_dask._options import ClusterOptions
from nnmint_dask._runtime import tasks
from nnmint_dask._runtime.resources import limit_for, machine_memory
from nnmint_dask._runtime.runner import open_runner
from nnmint_dask._runtime.tasks import Task
from tests.cluster.tls import client_environment, output_of
from tests.emulators import free_port
from tests.faults.night import COUNTRIES, ROWS, contents, country_table
from tests.faults.processes import finish
from tests.faults.script import PATIENCE, wait_for
from tests.seams import set_limits


def test_a_problem_that_fits_no_worker_is_refused_before_any_is_solved(night, script):
    refused = night.command("--memory-limit", "100MB")
    assert refused.exit_code == 1
    assert "70 series in a problem" in refused.stderr
    assert "needs" in refused.stderr
    assert "of 100 MB, allows 0 MB" in refused.stderr
    assert not script.solved()
    assert not night.output.exists()


def test_a_worker_that_lacks_only_the_memory_for_compiling_runs_with_a_warning(night):
    finished = night.command("--memory-limit", "600MB", "--json")
    assert finished.exit_code == 0
    assert [warning["code"] for warning in json.loads(finished.stdout)["warnings"]] == [
        "little-memory"
    ]


def test_as_many_tasks_run_at_once_as_fit_and_no_more(monkeypatch):
    need, admit = 10**8, tasks.admitted
    arrived, running, crowds = [], set(), []
    pair = threading.Barrier(2, timeout=PATIENCE)

    def announced(*arguments):
        arrived.append(None)
        return admit(*arguments)

    def task(number):
        running.add(number)
        wait_for(lambda: len(arrived) == 4)
        pair.wait()
        crowds.append(len(running))
        pair.wait()
        running.remove(number)

    monkeypatch.setattr(tasks, "admitted", announced)
    options = ClusterOptions(workers=4, memory_limit=limit_for(int(2.5 * need)))
    with open_runner(options) as runner:
        runner.gather("crowding", [Task(task, (number,), need) for number in range(4)])
    assert crowds == [2] * 4


def test_a_failed_stage_ends_only_once_its_running_tasks_have():
    has_failed, ended = threading.Event(), []

    def fail(*_):
        has_failed.set()
        raise LookupError

    def outlast():
        ended.append("begun")
        has_failed.wait(PATIENCE)
        time.sleep(0.2)
        ended.append("ended")

    work = [Task(wait_for, (lambda: ended,)), *[Task(outlast, ())] * 3]
    with open_runner(ClusterOptions(workers=2)) as runner:
        with pytest.raises(LookupError):
            runner.run("failing", work, fail)
        assert ended == ["begun", "ended"]


def test_a_long_stage_says_what_it_waits_for(monkeypatch, caplog):
    set_limits(monkeypatch, quiet_seconds=0.05)
    caplog.set_level(logging.INFO, "nnmint_dask")
    said = "(1 task running, 1 waiting for memory), at 0 of 2 tasks"
    task = Task(wait_for, (lambda: said in caplog.text,), 10**8)
    with open_runner(ClusterOptions(workers=2, memory_limit=limit_for(10**8))) as runner:
        runner.gather("solving", [task, task])
    assert "solving: no task has ended for" in caplog.text


@pytest.mark.parametrize(
    ("groups", "limit"),
    [
        ("0::/system.slice/nightly.service", "system.slice/nightly.service/memory.max"),
        ("0::/system.slice/nightly.service", "system.slice/memory.high"),
        ("5:cpu:/\n4:memory:/slurm/job_7/step_0", "memory/slurm/job_7/memory.limit_in_bytes"),
        ("4:memory:/docker/unseen", "memory/memory.limit_in_bytes"),
    ],
)
def test_the_limit_of_a_control_group_is_the_machines_memory(monkeypatch, groups, limit):
    files = {"/proc/self/cgroup": groups, f"/sys/fs/cgroup/{limit}": "123456789\n"}
    monkeypatch.setattr(Path, "read_text", lambda path: files.get(path.as_posix(), "max\n"))
    assert machine_memory() == 123456789


def test_a_finished_output_needs_no_cluster(night):
    night.run()
    assert night.run(scheduler=f"tcp://127.0.0.1:{free_port()}", timeout=1).status == "unchanged"


def test_a_task_from_another_version_is_refused_by_a_late_worker():
    call = tasks.Call(Task(os.getpid, ()), None)
    call.version = "0.0.1"
    with pytest.raises(NnmintError, match=r"the client has 0\.0\.1"):
        tasks.unpack(tasks.run_call(call, 10**9))


def test_a_dry_run_reads_no_values_writes_nothing_and_needs_no_cluster(night, script):
    for country in COUNTRIES:
        path = night.input / f"country={country}/part.parquet"
        country_table(country).to_parquet(path)
        row_group, content = pq.read_metadata(path).row_group(0), bytearray(path.read_bytes())
        for chunk in map(row_group.column, range(row_group.num_columns)):
            if chunk.path_in_schema != "ds":
                start = chunk.dictionary_page_offset or chunk.data_page_offset
                size = chunk.total_compressed_size
                content[start : start + size] = b"\xff" * size
        path.write_bytes(content)
    before = contents(night.folder)

    closed = f"tcp://127.0.0.1:{free_port()}"
    plan = json.loads(night.command("--dry-run", "--json", "--scheduler", closed).stdout)
    assert (plan["status"], plan["problems"], plan["rows"]) == ("planned", 60, 6 * ROWS)
    assert (plan["largest_problem"], plan["tasks"]) == (70, 6)
    assert plan["predicted_memory"] > 0
    assert "predicted memory" in night.command("--dry-run").stdout
    assert contents(night.folder) == before
    assert not night.output.exists()
    assert "damaged" in night.command().stderr


@pytest.mark.slow
def test_threads_open_no_socket_and_do_not_load_distributed(night, processes):
    watched = """
import sys
from nnmint_dask._cli import main
sockets = []
sys.addaudithook(lambda event, _: event == "socket.__new__" and sockets.append(event))
main(standalone_mode=False)
print("sockets:", len(sockets), "distributed:", "distributed" in sys.modules)
"""
    code, printed = finish(processes.start("-c", watched, *night.arguments))
    assert code == 0
    assert (night.output / "_SUCCESS").exists()
    assert "sockets: 0 distributed: False" in printed


@pytest.mark.slow
def test_processes_listen_on_loopback_only_even_beside_a_tls_cluster(night, script, processes):
    output_of("certs", night.folder)
    script.hold_after(1)
    preload = {"DASK_DISTRIBUTED__WORKER__PRELOAD": "['tests.faults.script']"}
    flags = ("--scheduler", "processes", "--workers", 2)
    client = processes.client(
        *night.arguments, *flags, env=preload | client_environment(night.folder)
    )
    wait_for(lambda: script.held() or client.poll() is not None)
    assert client.poll() is None, client.log.read_text()
    family = [psutil.Process(client.pid), *psutil.Process(client.pid).children(recursive=True)]
    sockets = [found for process in family for found in process.net_connections("inet")]
    script.release()
    assert finish(client)[0] == 0
    assert any(found.status == psutil.CONN_LISTEN for found in sockets)
    assert {found.laddr.ip for found in sockets} == {"127.0.0.1"}
    night.assert_as_undisturbed()
