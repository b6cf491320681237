"""Real schedulers and workers that die, are missing, or are not what the client needs."""

import os
import signal
from concurrent.futures import ThreadPoolExecutor

import dask
import pandas as pd
import pytest

from nnmint_dask import NnmintError, reconcile_dataset
from nnmint_dask._options import ClusterOptions
from nnmint_dask._runtime.runner import open_runner
from nnmint_dask._runtime.tasks import Task
from tests import oracle
from tests.emulators import free_port
from tests.faults.night import ONCE_EACH
from tests.faults.processes import finish
from tests.faults.script import wait_for
from tests.seams import step_in
from tests.shards.support import KEYS, SHOP_S, assert_agree, shop

pytestmark = pytest.mark.slow


def test_a_killed_worker_costs_only_its_running_task(night, script, processes, monkeypatch):
    scheduler, collected = processes.scheduler(), []
    processes.workers(scheduler, "2GB", "2GB")
    script.hold_after(2)

    def collecting(run, runner, stage, tasks, on_result):
        run(runner, stage, tasks, lambda *result: (on_result(*result), collected.append(stage)))

    step_in(monkeypatch, "run_stage", collecting)
    with ThreadPoolExecutor(1) as pool:
        run = pool.submit(night.run, scheduler=scheduler.address, workers=None)
        wait_for(lambda: collected.count("reconciling") == 2 and script.held())
        os.kill(script.held()[0], signal.SIGKILL)
        script.release()
        assert run.result().status == "done"
    assert script.solved() == ONCE_EACH
    night.assert_as_undisturbed()


def test_a_worker_killed_in_a_round_of_shards_costs_only_its_task(tmp_path, script, processes):
    scheduler, table = processes.scheduler(), shop()
    processes.workers(scheduler, "2GB", "2GB")
    table.to_parquet(tmp_path / "in.parquet")
    paths, options = (tmp_path / "in.parquet", tmp_path / "out"), {"keys": KEYS, "workers": 1}
    script.hold_after(12)  # in the third round of five shards
    with ThreadPoolExecutor(1) as pool:
        run = pool.submit(
            reconcile_dataset, *paths, shard_by="item", scheduler=scheduler.address, **options
        )
        os.kill(wait_for(script.held)[0], signal.SIGKILL)
        script.release()
        report = run.result()
    assert script.solved()["shard"] == 5 * report.sharded[0]["rounds"]
    W, base = oracle.covariance(SHOP_S, "wls_struct"), table["forecast"].to_numpy()
    found = table.merge(pd.read_parquet(paths[1]), on=KEYS)["forecast_reconciled"]
    assert_agree(found, oracle.nonnegative(SHOP_S, W, base), base, 1.0)


@pytest.mark.parametrize("number", [signal.SIGKILL, signal.SIGTERM, signal.SIGHUP])
def test_a_rerun_after_the_client_died_does_the_rest(night, script, processes, number):
    scheduler = processes.scheduler()
    processes.workers(scheduler, "2GB")
    script.hold_after(3, until=4)
    client = processes.client(*night.arguments, "--scheduler", scheduler.address)
    wait_for(script.held)
    client.send_signal(number)
    code, _ = finish(client)
    assert code == (-number if number == signal.SIGKILL else 128 + number)
    assert bool(night.leases()) == (number == signal.SIGKILL)

    # The dead client's task is still held, and ends only after the rerun has published.
    night.run()
    assert script.solved() == ONCE_EACH
    script.release()
    wait_for(lambda: list(night.output.rglob("*.receipt")))
    assert night.run().status == "unchanged"
    night.assert_as_undisturbed()


def test_a_run_that_loses_its_workers_waits_for_new_ones_but_not_for_ever(night, script, processes):
    scheduler = processes.scheduler()
    with pytest.raises(NnmintError, match="has had no workers for 5 seconds"):
        night.run(scheduler=scheduler.address, timeout=5)
    assert not night.output.exists()

    [worker] = processes.workers(scheduler, "2GB")
    script.hold_after(2)
    with ThreadPoolExecutor(1) as pool:
        run = pool.submit(night.run, scheduler=scheduler.address, timeout=5)
        wait_for(script.held)
        worker.kill()
        with pytest.raises(NnmintError, match="has had no workers for 5 seconds"):
            run.result()
        assert not night.leases()

        [worker] = processes.workers(scheduler, "2GB")
        run = pool.submit(night.run, scheduler=scheduler.address, timeout=120)
        wait_for(lambda: worker.pid in script.held())
        worker.kill()
        script.release()
        processes.workers(scheduler, "2GB")
        assert run.result().status == "done"
    assert script.solved() == ONCE_EACH
    night.assert_as_undisturbed()


def test_a_lost_scheduler_ends_the_run_and_keeps_its_work(night, script, processes):
    scheduler = processes.scheduler()
    [worker] = processes.workers(scheduler, "2GB")
    script.hold_after(2)
    client = processes.client(*night.arguments, "--scheduler", scheduler.address, "--timeout", 10)
    wait_for(script.held)
    scheduler.kill()
    code, printed = finish(client)
    assert code == 1
    assert f"scheduler at {scheduler.address} was lost" in printed
    assert not night.leases()
    worker.kill()
    worker.wait()
    script.release()
    night.run()
    assert script.solved() == ONCE_EACH


def test_an_unreachable_scheduler(night):
    address = f"tcp://127.0.0.1:{free_port()}"
    failed = night.command("--scheduler", address, "--timeout", 1)
    assert failed.exit_code == 1
    assert f"Cannot reach the scheduler at {address} within 1 seconds" in failed.stderr
    assert not night.output.exists()


@pytest.mark.parametrize("unseen", ["input", "output"])
def test_a_path_that_a_worker_cannot_see(night, processes, unseen):
    preload = night.folder / "unmounted.py"
    preload.write_text(
        "from nnmint_dask._storage.disk import Disk\n"
        "def dask_setup(worker, entry=Disk.entry):\n"
        f"  Disk.entry = lambda disk, path: entry(disk, path.replace('/{unseen}/', '/absent/'))\n"
    )
    scheduler = processes.scheduler()
    processes.workers(scheduler, "2GB", preload=preload)
    with pytest.raises(NnmintError, match=f"worker tcp://.* cannot see {night.folder}/{unseen}/"):
        night.run(scheduler=scheduler.address)


@pytest.mark.parametrize(
    ("who", "change", "told"),
    [
        ("worker", "import nnmint_dask; nnmint_dask.__version__ = '0.0.1'", "0.0.1"),
        ("worker", "import sys; sys.modules['nnmint_dask'] = None", "no usable version"),
        ("scheduler", "import sys; sys.modules['nnmint_dask'] = None", "no usable version"),
    ],
    ids=["old worker", "bare worker", "bare scheduler"],
)
def test_another_version(night, processes, who, change, told):
    preload = night.folder / "other_version.py"
    preload.write_text(change)
    scheduler = processes.scheduler(*(("--preload", preload) if who == "scheduler" else ()))
    processes.workers(scheduler, "2GB", preload=preload if who == "worker" else "os")
    with pytest.raises(NnmintError, match=f"The {who} .*has {told} of nnmint-dask"):
        night.run(scheduler=scheduler.address)


def test_a_large_task_runs_only_on_a_worker_that_fits_it(script, processes):
    scheduler = processes.scheduler()
    _, large = processes.workers(scheduler, "1GB", "4GB")
    tasks = [Task(os.getpid, (), 10**9)] * 12
    with open_runner(ClusterOptions(scheduler=scheduler.address, timeout=120)) as runner:
        assert set(runner.gather("asking", tasks)) == {large.pid}

        # It is kept to that worker, and must not wait for it once it has been replaced.
        script.hold_after(0)
        with ThreadPoolExecutor(1) as pool:
            run = pool.submit(runner.gather, "waiting", [Task(script.pass_or_wait, (), 10**9)])
            wait_for(script.held)
            [replacement] = processes.workers(scheduler, "4GB")
            large.kill()
            wait_for(lambda: replacement.pid in script.held())
            script.release()
            assert run.result() == [1]


def test_a_task_that_kills_every_worker_is_given_up():
    with (
        dask.config.set({"distributed.scheduler.allowed-failures": 0}),
        open_runner(ClusterOptions(scheduler="processes", workers=1, timeout=120)) as runner,
        pytest.raises(NnmintError, match="Workers died again and again"),
    ):
        runner.gather("dying", [Task(os._exit, (1,))])
