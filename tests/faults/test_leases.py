"""One run at a time writes to an output. A killed run's lease is in test_killed_client.py."""

import errno
import json
import os
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from nnmint_dask import NnmintError
from nnmint_dask._publish.lease import Lease
from nnmint_dask._storage import storage
from tests.faults.script import wait_for
from tests.seams import set_limits

EXPIRY_SECONDS = 120


def age(path, seconds):
    os.utime(path, (time.time() - seconds,) * 2)


def lease_from_elsewhere(staging):
    staging.mkdir(parents=True, exist_ok=True)
    path = staging / "lease-0.json"
    path.write_text(json.dumps({"host": "node7", "machine": "another", "pid": 1, "started": 0}))
    return path


@pytest.mark.thorough
def test_a_live_run_keeps_others_out(night, script):
    script.hold_after(1)
    with ThreadPoolExecutor(1) as pool:
        first = pool.submit(night.run)
        wait_for(script.held)
        second = night.command("--overwrite")
        script.release()
    assert second.exit_code == 1
    assert f"Another run (process {os.getpid()}" in second.stderr
    assert first.result().status == "done"
    night.assert_as_undisturbed()


@pytest.mark.thorough
def test_a_lease_from_another_machine_holds_until_it_expires(night):
    theirs = lease_from_elsewhere(night.output / "_staging")
    with pytest.raises(NnmintError, match=r"(?s)process 1 on node7.*120 seconds"):
        night.run()
    assert night.leases() == [theirs]
    age(theirs, EXPIRY_SECONDS + 1)
    night.run()
    night.assert_as_undisturbed()


def test_a_run_that_was_taken_over_neither_publishes_nor_tidies(night, script):
    script.hold_after(5)
    with ThreadPoolExecutor(1) as pool:
        stalled = pool.submit(night.run)
        wait_for(script.held)
        night.leases()[0].unlink()
        theirs = lease_from_elsewhere(night.output / "_staging")
        their_scratch = next(night.output.rglob("*.receipt")).parent / "scratch" / "rows"
        their_scratch.parent.mkdir()
        their_scratch.touch()
        script.release()
        with pytest.raises(NnmintError, match="lost its lease"):
            stalled.result()
    assert not list(night.output.rglob("*.parquet"))
    assert not (night.output / "_SUCCESS").exists()
    assert night.leases() == [theirs]
    assert their_scratch.exists()


@pytest.mark.parametrize("place", ["disk", "s3"])
def test_a_renewal_does_not_bring_back_a_lease_that_was_taken(request, tmp_path, place):
    folder = request.getfixturevalue("s3").root if place == "s3" else str(tmp_path)
    with Lease(f"{folder}/staging") as lease:
        storage.touch(lease.path)
        lease.confirm()
        storage.remove(lease.path)
        with pytest.raises(NnmintError, match="does not exist"):
            storage.touch(lease.path)
        with pytest.raises(NnmintError, match="lost its lease"):
            lease.confirm()


def test_a_lease_that_a_live_process_could_not_remove_expires(night, monkeypatch):
    remove = os.remove

    def fail_on_leases(path):
        if os.path.basename(path).startswith("lease-"):
            raise OSError(errno.EIO, os.strerror(errno.EIO))
        remove(path)

    with monkeypatch.context() as patch:
        patch.setattr(os, "remove", fail_on_leases)
        night.run(weights="ols")
    [left] = night.leases()
    age(left, EXPIRY_SECONDS + 1)
    night.run(overwrite=True)
    assert not night.leases()
    night.assert_as_undisturbed()


def test_the_heartbeat_renews_a_lease_that_nobody_took(tmp_path, monkeypatch):
    set_limits(monkeypatch, lease_renewal_seconds=0.01)
    with Lease(str(tmp_path)) as lease:
        age(lease.path, 100 * EXPIRY_SECONDS)
        wait_for(lambda: time.time() - os.path.getmtime(lease.path) < EXPIRY_SECONDS)
        assert lease.is_held()


@pytest.mark.thorough
@pytest.mark.parametrize("place", ["disk", "s3"])
def test_of_runs_that_start_together_at_most_one_goes_on(request, tmp_path, place):
    folder = f"{request.getfixturevalue('s3').root}/staging" if place == "s3" else str(tmp_path)
    together = threading.Barrier(3)

    def contend(_):
        together.wait()
        try:
            with Lease(folder):
                together.wait()  # held until the others have given up, or hold it too
                return True
        except NnmintError:
            together.wait()
            return False

    with ThreadPoolExecutor(3) as pool:
        assert sum(pool.map(contend, range(3))) <= 1
    assert not storage.walk(folder)
