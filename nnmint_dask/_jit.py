"""Compiles kernels: serial, free of the GIL, and cached wherever there is somewhere to write."""

import hashlib
import os
import tempfile
import threading
import time
from functools import cache
from pathlib import Path
from typing import Any

import numba

from nnmint_dask._options import Function

_stamps: dict[str, str] = {}
_decorating = threading.Lock()


def kernel(function: Function) -> Function:
    """Compile `function` with numba on first use. Division by zero gives inf or NaN."""
    root = _cache_root()
    with _decorating:
        users_setting = numba.config.CACHE_DIR  # type: ignore[attr-defined]
        if root is not None:
            numba.config.CACHE_DIR = str(root / _stamp(function))  # type: ignore[attr-defined]
        try:
            compiled: Any = numba.njit(nogil=True, cache=root is not None, error_model="numpy")
            return compiled(function)
        finally:
            numba.config.CACHE_DIR = users_setting  # type: ignore[attr-defined]


def stage_clock() -> float:
    """Return the clock that times a run's stages."""
    return time.perf_counter()


def _stamp(function: Any) -> str:
    """Hash the kernel's module with those of the kernels that it imports.

    numba's own invalidation overlooks callees in other files.
    """
    module = function.__module__
    if module not in _stamps:
        digest = hashlib.sha256(Path(function.__code__.co_filename).read_bytes())
        for imported in function.__globals__.values():
            if hasattr(imported, "py_func"):
                digest.update(_stamps[imported.py_func.__module__].encode())
        _stamps[module] = digest.hexdigest()[:12]
    return _stamps[module]


@cache
def _cache_root() -> Path | None:
    user_cache = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    chosen = os.environ.get("NUMBA_CACHE_DIR")
    for folder in (chosen, Path(__file__).parent / "__pycache__", user_cache):
        if not folder:
            continue
        root = Path(folder) / "nnmint-kernels"
        try:
            root.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=root).close()
        except OSError:
            continue
        return root
    return None
