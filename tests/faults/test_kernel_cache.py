"""Compiling kernels: damaged caches, the log, and the clock that times stages."""

import logging
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
from numba.core.compiler_lock import global_compiler_lock

from nnmint_dask import _jit
from nnmint_dask._tables.tally import Tally


def _triple(number):
    return 3 * number


@pytest.fixture
def cache(tmp_path, monkeypatch):
    monkeypatch.setattr(_jit, "_cache_root", lambda: tmp_path)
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


def test_a_cache_that_cannot_be_written_costs_only_time(cache):
    was_compiled()
    [path] = cache.rglob("*.nbi")
    path.unlink()
    path.mkdir()
    assert was_compiled()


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
    now, tally, is_built = [time.perf_counter()], Tally(), threading.Event()
    monkeypatch.setattr(time, "perf_counter", lambda: now[0])

    def build():
        with global_compiler_lock:
            now[0] += 60
        now[0] += 2
        is_built.set()

    with ThreadPoolExecutor(1) as pool, tally.timing("prepare"):
        pool.submit(build)
        is_built.wait()
    assert tally.stage_seconds == {"prepare": pytest.approx(2)}
