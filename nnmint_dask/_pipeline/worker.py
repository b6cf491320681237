"""What the tasks of one process share: cached work, memory and cores."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager

from threadpoolctl import threadpool_limits

from nnmint_dask._tables.reconcile import Caches

CACHES = Caches()

_changed = threading.Condition()
_reserved = 0
_blas_users = 0
_blas_limit: threadpool_limits | None = None


@contextmanager
def admitted(need: int, allowance: int) -> Iterator[None]:
    """Wait until a task fits beside those that are running. Alone, any task runs.

    This is done on the worker, so it holds even when the scheduler moves tasks about.
    """
    global _reserved
    with _changed:
        _changed.wait_for(lambda: _reserved == 0 or _reserved + need <= allowance)
        _reserved += need
    try:
        yield
    finally:
        with _changed:
            _reserved -= need
            _changed.notify_all()


@contextmanager
def serial_blas() -> Iterator[None]:
    """Keep BLAS to one thread while any task needs it: the tasks already fill the cores."""
    global _blas_users, _blas_limit
    with _changed:
        if _blas_users == 0:
            _blas_limit = threadpool_limits(1, "blas")
        _blas_users += 1
    try:
        yield
    finally:
        with _changed:
            _blas_users -= 1
            if _blas_users == 0 and _blas_limit is not None:
                _blas_limit.restore_original_limits()
