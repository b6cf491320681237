"""Real workers that are paused, frozen, out of reach, just large enough, or not started yet."""

import re
import signal
import socket
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
from distributed import Client, Future, LocalCluster

from nnmint_dask import NnmintError, reconcile_dataset
from tests.faults.night import COUNTRIES
from tests.faults.processes import finish
from tests.faults.script import PATIENCE, wait_for
from tests.support import RETAIL_KEYS, nnmint

pytestmark = pytest.mark.slow

# While the file exists, the worker seems to Dask to use 90% of its memory.
BLOATED = """
import os
from tests.faults import script

def dask_setup(worker):
    script.dask_setup(worker)
    measure = worker.monitor.get_process_memory
    worker.monitor.get_process_memory = lambda: 1.8e9 if os.path.exists({flag!r}) else measure()
"""


def address_of(worker):
    return re.search(r"Start worker at: +(\S+)", worker.log.read_text())[1]


def has_said(process, text):
    assert process.poll() is None, process.log.read_text()
    return text in process.log.read_text()


def test_a_paused_worker_is_named_and_its_tasks_go_elsewhere(night, script, processes):
    flag, preload = night.folder / "bloated", night.folder / "bloated.py"
    preload.write_text(BLOATED.format(flag=str(flag)))
    scheduler = processes.scheduler()
    [paused] = processes.workers(scheduler, "2GB", preload=preload)
    script.hold_after(1, until=2)
    client = processes.client(*night.arguments, "--scheduler", scheduler.address)
    wait_for(script.held)
    flag.touch()
    wait_for(lambda: has_said(client, f"{address_of(paused)} is paused by Dask"))
    script.release()
    [healthy] = processes.workers(scheduler, "2GB")
    assert finish(client)[0] == 0
    assert set(script.solved()) == set(COUNTRIES)
    night.assert_as_undisturbed()

    healthy.kill()
    with pytest.raises(NnmintError, match=f"- {address_of(paused)} is paused by Dask, with 1.80"):
        night.run(scheduler=scheduler.address, timeout=5, overwrite=True)


def test_a_paused_worker_that_is_idle_gives_up_its_cached_work(night, processes):
    preload = night.folder / "hoarding.py"
    preload.write_text(
        "import weakref, numpy\n"
        "from nnmint_dask._runtime.worker import CACHES\n"
        "def dask_setup(worker):\n"
        "    kept = weakref.ref(CACHES.systems.get('earlier', lambda: numpy.zeros(1)))\n"
        "    worker.monitor.get_process_memory = lambda: 1e8 if kept() is None else 1.8e9\n"
    )
    scheduler = processes.scheduler()
    [worker] = processes.workers(scheduler, "2GB", preload=preload)
    wait_for(lambda: has_said(worker, "Pausing worker"))
    assert finish(processes.client(*night.arguments, "--scheduler", scheduler.address))[0] == 0


def test_a_frozen_worker_is_named_and_its_tasks_go_elsewhere(night, script, processes):
    scheduler = processes.scheduler()
    workers = {worker.pid: worker for worker in processes.workers(scheduler, "2GB", "2GB")}
    script.hold_after(1, until=2)
    client = processes.client(*night.arguments, "--scheduler", scheduler.address, "--timeout", 20)
    frozen = workers.pop(wait_for(script.held)[0])
    frozen.send_signal(signal.SIGSTOP)
    code, printed = finish(client)
    assert code == 0
    assert f"The worker {address_of(frozen)} has been silent" in printed
    night.assert_as_undisturbed()

    workers.popitem()[1].kill()
    with pytest.raises(NnmintError, match=f"- {address_of(frozen)} .*frozen"):
        night.run(scheduler=scheduler.address, timeout=4, overwrite=True)


def test_a_worker_out_of_reach_is_named_before_the_first_task(night, processes):
    scheduler = processes.scheduler()
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))  # so that nothing else can listen there
        contact = f"tcp://127.0.0.1:{closed.getsockname()[1]}"
        processes.misplaced_worker(scheduler, contact)
        processes.workers(scheduler, "2GB")
        flags = ("--scheduler", scheduler.address, "--timeout", 20)
        code, printed = finish(processes.client(*night.arguments, *flags))
    assert code == 0
    assert printed.index(f"{contact} cannot be reached") < printed.index(" tasks\n")
    night.assert_as_undisturbed()


def test_a_result_that_cannot_be_fetched_is_computed_again(night, processes, monkeypatch):
    scheduler = processes.scheduler()
    processes.workers(scheduler, "2GB")
    fetch = Future.result

    def hang_once(future, timeout):
        monkeypatch.setattr(Future, "result", fetch)
        time.sleep(timeout)
        raise TimeoutError

    monkeypatch.setattr(Future, "result", hang_once)
    assert night.run(scheduler=scheduler.address, timeout=8).status == "done"
    night.assert_as_undisturbed()


def test_an_adaptive_cluster_grows_from_nothing_with_the_backlog(night, script):
    loopback = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": None}
    with (
        LocalCluster(
            n_workers=0,
            processes=True,
            threads_per_worker=1,
            preload=["tests.faults.script"],
            env={"FAULT_SCRIPT": str(script.folder)},
            scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
            **loopback,
        ) as cluster,
        Client(cluster, set_as_default=False) as client,
        ThreadPoolExecutor(1) as pool,
    ):
        cluster.adapt(minimum=0, maximum=2, interval="100ms", wait_count=50, target_duration="1s")
        script.hold_after(0)
        run = pool.submit(night.run, scheduler=client, workers=None, timeout=PATIENCE / 2)
        wait_for(lambda: run.done() or len(set(script.held())) == 2)
        script.release()
        assert run.result().status == "done"
    night.assert_as_undisturbed()


@pytest.mark.long
def test_the_advised_memory_is_enough_to_compile_and_to_cache(tmp_path, script, processes):
    size = ("--countries", 8, "--stores", 10, "--items", 400, "--horizons", 1, "--periods", 30)
    assert nnmint("generate", "retail", tmp_path / "data", *size).exit_code == 0
    paths = (tmp_path / "data/forecasts", tmp_path / "output")
    residuals = tmp_path / "data/residuals"
    options = {"keys": RETAIL_KEYS, "group": "country", "weights": "mint_shrink"}
    plan = reconcile_dataset(*paths, residuals=residuals, dry_run=True, **options)
    assert plan.groups == 8

    scheduler = processes.scheduler()
    cold = {"NUMBA_CACHE_DIR": str(tmp_path / "kernels")}
    [worker] = processes.workers(scheduler, int(plan.predicted_memory / 0.8) + 1, env=cold)
    flags = ("--keys", ",".join(RETAIL_KEYS), "--group", "country", "--weights", "mint_shrink")
    where = ("--residuals", residuals, "--scheduler", scheduler.address)
    client = processes.client("reconcile", *paths, *flags, *where)

    def has_ended():
        assert "Pausing worker" not in worker.log.read_text()
        return client.poll() is not None

    wait_for(lambda: has_ended() or script.solved())  # compiling has a wait of its own
    wait_for(has_ended)
    code, printed = finish(client)
    assert code == 0
    assert f"Compiling kernels on the worker {address_of(worker)}" in printed
