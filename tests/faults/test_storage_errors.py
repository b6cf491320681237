"""A full disk, passing errors, and errors that are not worth another try."""

import errno
import os
from collections import Counter
from contextlib import contextmanager

import pytest

from nnmint_dask import NnmintError, reconcile_dataset
from nnmint_dask._storage import storage
from nnmint_dask._storage.disk import Disk
from tests.faults.night import (
    COUNTRIES,
    ONCE_EACH,
    OPTIONS,
    ROWS,
    country_table,
    spoilt,
    write_country,
)
from tests.faults.processes import finish


def error(number):
    return OSError(number, os.strerror(number))


@pytest.mark.thorough
@pytest.mark.parametrize("room", range(17))
def test_a_full_disk_loses_no_finished_work(night, script, monkeypatch, room):
    """It takes `room` files, of a lease, the parts' size, two per task and the switch's three."""
    create, written = Disk.create, set()

    @contextmanager
    def create_until_full(disk, path, *arguments):
        with create(disk, path, *arguments) as file:
            if path not in written and len(written) == room:
                file.write(b"PAR1")
                raise error(errno.ENOSPC)
            written.add(path)
            yield file

    with monkeypatch.context() as patch:
        patch.setattr(Disk, "create", create_until_full)
        failed = night.command()
    assert failed.exit_code == 1
    assert "No space left on device" in failed.stderr
    assert "Free some space" in failed.stderr
    assert not (night.output / "_SUCCESS").exists()
    assert not list(night.output.rglob("*.partial"))

    before, finished = script.solved(), sum(path.endswith(".receipt") for path in written)
    night.run()
    assert (script.solved() - before).total() == len(ONCE_EACH) - finished
    night.assert_as_undisturbed()


@pytest.mark.slow
def test_writes_that_the_kernel_refuses(night, script, processes):
    """A limit on file size fails a write halfway, as a full disk does. Only Italy exceeds it."""
    for country in COUNTRIES:
        notes = [os.urandom(600 if country == "IT" else 1).hex() for _ in range(ROWS)]
        write_country(night.input, country, country_table(country).assign(note=notes))
    # Compile the kernels now, since the limit would also hit their cache.
    reconcile_dataset(night.input, night.folder / "first", **OPTIONS)
    before = script.solved()
    limited = (
        "import resource, runpy; resource.setrlimit(resource.RLIMIT_FSIZE, (500_000, 500_000)); "
        "runpy.run_module('tests.faults.script', run_name='__main__')"
    )
    code, printed = finish(processes.start("-c", limited, *night.arguments, "--workers", 1))
    assert code == 1
    assert "Free some space" in printed
    night.run()
    assert script.solved() - before == ONCE_EACH + Counter(["IT"])
    night.assert_as_undisturbed()


@pytest.mark.thorough
@pytest.mark.parametrize("operation", ["walk", "read", "open", "write", "place"])
def test_a_passing_error_costs_a_retry(night, script, monkeypatch, operation):
    works, seen = getattr(Disk, operation), set()

    def fails_at_first(disk, path, *arguments):
        is_subfolder = operation == "walk" and len(arguments) > 2  # a listing is retried whole
        if path not in seen and not is_subfolder:
            seen.add(path)
            raise error(errno.EIO)
        return works(disk, path, *arguments)

    with monkeypatch.context() as patch:
        patch.setattr(Disk, operation, fails_at_first)
        night.run()
    assert seen
    assert script.solved() == ONCE_EACH
    night.assert_as_undisturbed()


def test_a_task_is_retried_when_a_read_fails_within_it(night, script, monkeypatch):
    opens, failed = Disk.open, []

    def fails_once_solving(disk, path):
        if script.solved() and not failed:
            failed.append(path)
            raise error(errno.ESTALE)
        return opens(disk, path)

    monkeypatch.setattr(Disk, "open", fails_once_solving)
    night.run()
    assert failed
    assert script.solved() == ONCE_EACH


@pytest.mark.parametrize(
    ("number", "attempts"), [(errno.EIO, 4), (errno.EACCES, 1), (errno.EROFS, 1), (errno.ENOSPC, 1)]
)
def test_only_errors_that_may_pass_are_retried(tmp_path, monkeypatch, number, attempts):
    tried = []

    def fail(disk, path, content):
        tried.append(path)
        raise error(number)

    monkeypatch.setattr(Disk, "write", fail)
    with pytest.raises(NnmintError, match=f"Cannot write .*file: {os.strerror(number)}"):
        storage.write(f"{tmp_path}/file", b"")
    assert len(tried) == attempts


def test_bad_data_is_not_retried(night, script):
    write_country(night.input, "AT", spoilt("AT"))
    failed = night.command()
    assert failed.exit_code == 1
    assert "country=AT" in failed.stderr
    assert len(list(script.folder.glob("turn-*"))) == 1
