"""Compiling kernels: damaged caches, taking turns, the log, and the clock that times stages."""

import logging
import os
import shutil
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import locket
import pytest
from numba.core.compiler_lock import global_compiler_lock
from numba.core.errors import TypingError

from nnmint_dask import _jit, _kernel_cache
from nnmint_dask._tables.results import Statistics

ROOT = Path(__file__).parents[2]


def _triple(number):
    return 3 * number


@pytest.fixture
def cache(tmp_path, monkeypatch):
    monkeypatch.setattr(_jit, "cache_root", lambda: tmp_path)
    return tmp_path


def was_compiled():
    """Run the kernel as a new process would."""
    kernel = _jit.kernel(_triple)
    assert kernel(14) == 42
    return bool(kernel.stats.cache_misses)


def flip_a_bit_of_code(content):
    at = content.index(b"_triple") + 1
    return content[:at] + bytes([content[at] ^ 1]) + content[at + 1 :]


@pytest.mark.parametrize(
    ("suffix", "damage"),
    [
        ("nbi", lambda content: b""),
        ("nbi", lambda content: bytes(len(content))),
        ("nbc", lambda content: b""),
        ("nbc", lambda content: content[: len(content) // 2]),
        ("nbc", flip_a_bit_of_code),
    ],
    ids=["empty index", "zeroed index", "empty code", "truncated code", "flipped bit"],
)
def test_a_damaged_cache_file_is_compiled_again_once(cache, suffix, damage):
    assert was_compiled()
    [path] = cache.rglob(f"*.{suffix}")
    path.write_bytes(damage(path.read_bytes()))
    assert was_compiled()
    assert not was_compiled()


def test_a_changed_constant_of_another_module_is_not_read_from_the_cache(tmp_path):
    package = tmp_path / "nnmint_dask"
    shutil.copytree(ROOT / "nnmint_dask", package, ignore=shutil.ignore_patterns("__pycache__"))
    (package / "_scaling.py").write_text(
        "from nnmint_dask._factor import FACTOR\n"
        "from nnmint_dask._jit import kernel\n"
        "scaled = kernel(lambda number: FACTOR * number)\n"
    )
    script = "from nnmint_dask._scaling import scaled; print(scaled(7))"
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "kernels")}
    for factor in (2, 30):
        (package / "_factor.py").write_text(f"FACTOR = {factor}\n")
        printed = subprocess.check_output(
            [sys.executable, "-c", script], cwd=tmp_path, env=environment
        )
        assert int(printed) == 7 * factor
        assert list((tmp_path / "kernels").rglob("*.nbc"))


def test_a_cache_that_cannot_be_written_costs_only_time(cache):
    was_compiled()
    [path] = cache.rglob("*.nbi")
    path.unlink()
    path.mkdir()
    assert was_compiled()


@pytest.fixture
def holder(cache):
    """Another process, which has the turn to compile `_triple`, and does so when it is told to."""
    script = (
        "import pathlib, sys\n"
        "from nnmint_dask import _jit\n"
        "from tests.faults.test_kernel_cache import _triple\n"
        "_jit.cache_root = lambda: pathlib.Path(sys.argv[1])\n"
        "kernel = _jit.kernel(_triple)\n"
        "compile = kernel._compiler.compile\n"
        "kernel._compiler.compile = lambda *a: (print(flush=True), input(), compile(*a))[2]\n"
        "kernel(14)\n"
        "input()\n"
    )
    command, pipes = [sys.executable, "-c", script, cache], subprocess.PIPE
    with subprocess.Popen(command, stdin=pipes, stdout=pipes, bufsize=0, cwd=ROOT) as process:
        assert process.stdout.readline()
        yield process
        process.kill()


def when_waiting(monkeypatch, action):
    """Act the first time that this process finds the turn taken. Returns the list of its waits."""
    waits = []

    def sleep(seconds):
        if not waits:
            action()
        waits.append(seconds)
        time.sleep(seconds)

    monkeypatch.setattr(locket, "sleep", sleep)
    return waits


@pytest.mark.thorough
def test_a_process_waits_for_the_one_that_is_compiling_and_loads_its_kernel(holder, monkeypatch):
    waits = when_waiting(monkeypatch, lambda: holder.stdin.write(b"\n"))
    assert not was_compiled()
    assert 0 < sum(waits) < _kernel_cache._PATIENCE / 2


def test_a_killed_process_gives_up_its_turn(holder, monkeypatch):
    waits = when_waiting(monkeypatch, holder.kill)
    assert was_compiled()
    assert 0 < sum(waits) < _kernel_cache._PATIENCE / 2


def test_a_stuck_process_is_not_awaited_for_ever(holder, monkeypatch):
    monkeypatch.setattr(_kernel_cache, "_PATIENCE", 0.1)
    assert was_compiled()


def test_a_kernel_that_fails_to_compile_gives_up_its_turn(cache, monkeypatch):
    when_waiting(monkeypatch, lambda: pytest.fail("The turn is still taken."))
    failed = _jit.kernel(_triple)
    with pytest.raises(TypingError):
        failed(None)
    assert was_compiled()


def test_a_lock_that_cannot_be_made_costs_only_time(cache):
    was_compiled()
    [path] = cache.rglob("*.lock")
    path.unlink()
    path.mkdir()
    assert _jit.kernel(_triple)(0.5) == 1.5


def test_a_kernel_that_only_kernels_call_is_compiled_once_and_within_them(cache):
    triple = _jit.kernel(_triple)

    @_jit.kernel
    def powers(count):
        power, total = 1, 0
        for _ in range(count):
            power = triple(power)
            total += power
        return total

    assert powers(3) == 3 + 9 + 27
    assert len(triple.as_callee) == 1
    assert not triple.overloads


def test_compiling_is_logged_once(cache, monkeypatch, caplog):
    monkeypatch.setattr(_jit._notice, "_is_told", False)
    monkeypatch.setattr(_triple, "__module__", _jit.__name__)
    caplog.set_level(logging.INFO, "nnmint_dask")
    kernel = _jit.kernel(_triple)
    assert (kernel(1), kernel(0.5)) == (3, 1.5)
    [message] = caplog.messages
    assert message.startswith("Compiling kernels")
    assert str(cache) in message


def test_a_stage_leaves_out_the_wait_for_another_threads_compiling(monkeypatch):
    now, statistics, is_built = [time.perf_counter()], Statistics(), threading.Event()
    monkeypatch.setattr(time, "perf_counter", lambda: now[0])

    def build():
        with global_compiler_lock:
            now[0] += 60
        now[0] += 2
        is_built.set()

    with ThreadPoolExecutor(1) as pool, statistics.timing("prepare"):
        pool.submit(build)
        is_built.wait()
    assert statistics.stage_seconds == {"prepare": pytest.approx(2)}
