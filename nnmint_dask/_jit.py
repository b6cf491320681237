"""Compiles kernels: serial, free of the GIL, and cached wherever there is somewhere to write."""

import hashlib
import logging
import os
import tempfile
import threading
import time
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

import numba
from numba.core import event

from nnmint_dask._kernel_cache import KernelCache
from nnmint_dask._kernel_compiler import Kernel

Function = TypeVar("Function", bound=Callable[..., Any])

_decorating = threading.Lock()

log = logging.getLogger("nnmint_dask.progress")


def kernel(function: Function) -> Function:
    """Compile `function` with numba on first use. Division by zero gives inf or NaN."""
    if numba.config.DISABLE_JIT:  # type: ignore[attr-defined]
        return function
    compiled: Any = Kernel.of(function)
    if (root := cache_root()) is not None:
        with _decorating:
            users_setting = numba.config.CACHE_DIR  # type: ignore[attr-defined]
            numba.config.CACHE_DIR = str(root / _stamp())  # type: ignore[attr-defined]
            try:
                compiled._cache = KernelCache(function)  # as `cache=True` does with numba's own
            finally:
                numba.config.CACHE_DIR = users_setting  # type: ignore[attr-defined]
    return compiled


class _StageClock(event.Listener):
    """Stands still while any thread holds numba's compiler lock, to compile or to load a kernel.

    It does so for every thread, since the others soon wait: for that lock, or for shared work.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._depth, self._stopped_at, self._skipped = 0, 0.0, 0.0

    def on_start(self, event: event.Event) -> None:
        with self._lock:
            if self._depth == 0:
                self._stopped_at = time.perf_counter()
            self._depth += 1

    def on_end(self, event: event.Event) -> None:
        with self._lock:
            if self._depth == 1:
                self._skipped += time.perf_counter() - self._stopped_at
            self._depth = max(self._depth - 1, 0)  # it may have begun before this listened

    def read(self) -> float:
        with self._lock:
            return (self._stopped_at if self._depth else time.perf_counter()) - self._skipped


class _CompileNotice(event.Listener):
    """Logs the first of this package's kernels that the process has to compile."""

    started = under_way = 0  # the compiler lock guards these
    _is_told = False

    def on_start(self, event: event.Event) -> None:
        self.started += 1
        self.under_way += 1
        module = event.data["dispatcher"].py_func.__module__ or ""
        if not self._is_told and module.startswith(f"{__package__}."):
            self._is_told, root = True, cache_root()
            kept = f"They are kept in {root}" if root else "Set NUMBA_CACHE_DIR to keep them"
            log.info("Compiling kernels, which may take a minute. %s.", kept)

    def on_end(self, event: event.Event) -> None:
        self.under_way = max(self.under_way - 1, 0)


_clock, _notice = _StageClock(), _CompileNotice()
event.register("numba:compiler_lock", _clock)
event.register("numba:compile", _notice)


def stage_clock() -> float:
    """Return the seconds on the clock that times a run's stages. It leaves out compiling."""
    return _clock.read()


def count_compiled() -> int:
    """Return how many kernels this process has begun to compile."""
    return _notice.started


def is_compiling() -> bool:
    return _notice.under_way > 0


@cache
def _stamp() -> str:
    """Hash the package's source.

    A kernel holds the callees and constants of other files, whose changes numba overlooks.
    """
    digest = hashlib.sha256()
    for path in sorted(Path(__file__).parent.rglob("*.py")):
        digest.update(path.read_bytes())
    return digest.hexdigest()[:12]


@cache
def cache_root() -> Path | None:
    """Return the folder in which kernels are kept, if any can be written."""
    user_cache = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    chosen = os.environ.get("NUMBA_CACHE_DIR")
    for folder in (chosen, Path(__file__).parent / "__pycache__", user_cache):
        if not folder:
            continue
        root = Path(folder).absolute() / "nnmint-kernels"
        try:
            root.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=root).close()
        except OSError:
            continue
        return root
    return None
