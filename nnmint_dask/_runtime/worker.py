"""What the tasks of one process share: cached work, memory and cores."""

import gc
import os
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import lru_cache
from importlib import import_module
from typing import Any, NamedTuple

import pyarrow as pa
from threadpoolctl import ThreadpoolController

from nnmint_dask._allocator import trim
from nnmint_dask._errors import counted
from nnmint_dask._jit import count_compiled, is_compiling
from nnmint_dask._tables.reconcile import Caches

CACHES = Caches()

_changed = threading.Condition()
_reserved = _running = _held_back = 0
_blas_users = 0
_blas_limit: Any = None


class Activity(NamedTuple):
    """What the tasks of a process are doing."""

    running: int = 0
    held_back: int = 0  # until there is memory for them
    is_compiling: bool = False

    def __str__(self) -> str:
        held_back = f", {self.held_back:,} waiting for memory" if self.held_back else ""
        compiling = ", compiling kernels" if self.is_compiling else ""
        return f"{counted(self.running, 'task')} running{held_back}{compiling}"


def activity() -> Activity:
    return Activity(_running, _held_back, is_compiling())


def release_memory() -> None:
    """Drop the cached work, and hand freed memory back to the system."""
    CACHES.clear()
    gc.collect()
    pa.default_memory_pool().release_unused()
    trim()


@contextmanager
def admitted(need: int, allowance: int) -> Iterator[None]:
    """Wait until a task fits beside those that are running. Alone, any task runs.

    This is done on the worker, so it holds even when the scheduler moves tasks about.
    """
    global _reserved, _running, _held_back
    with _changed:
        _held_back += 1
        _changed.wait_for(lambda: _reserved == 0 or _reserved + need <= allowance)
        _held_back -= 1
        _running += 1
        _reserved += need
    compiled = count_compiled()
    try:
        yield
    finally:
        if count_compiled() > compiled:  # the compiler's garbage holds the task's frames and arrays
            gc.collect()
        with _changed:
            _running -= 1
            _reserved -= need
            _changed.notify_all()


@lru_cache(1)
def _blas_libraries(imported_modules: int) -> ThreadpoolController:
    """Finding them takes milliseconds, so it is repeated only after an import."""
    return ThreadpoolController().select(user_api="blas")


@contextmanager
def serial_blas() -> Iterator[None]:
    """Keep BLAS to one thread while any task needs it: the tasks already fill the cores."""
    global _blas_users, _blas_limit
    if os.environ.get("OPENBLAS_NUM_THREADS") != "1":
        import_module("scipy.linalg")  # it has a BLAS of its own, which a task might load too late
    with _changed:
        if _blas_users == 0:
            _blas_limit = _blas_libraries(len(sys.modules)).limit(limits=1)
        _blas_users += 1
    try:
        yield
    finally:
        with _changed:
            _blas_users -= 1
            if _blas_users == 0:
                _blas_limit.restore_original_limits()
