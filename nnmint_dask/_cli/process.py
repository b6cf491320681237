"""The command's entry point, with settings that only the owner of a process may make."""

import ctypes
import gc
import os
import sys

from nnmint_dask._cli import main

# From glibc's malloc.h.
_M_TRIM_THRESHOLD, _M_TOP_PAD, _M_MMAP_THRESHOLD = -1, -2, -3


def _reuse_freed_memory() -> None:
    """Each horizon needs the arrays that the last one freed, and fresh pages are slow to get."""
    if sys.platform != "linux" or any(name.startswith("MALLOC_") for name in os.environ):
        return
    if mallopt := getattr(ctypes.CDLL(None), "mallopt", None):
        mallopt(_M_MMAP_THRESHOLD, 32 * 2**20)  # the most that it takes
        mallopt(_M_TOP_PAD, 64 * 2**20)
        mallopt(_M_TRIM_THRESHOLD, 256 * 2**20)
        os.environ.setdefault("ARROW_DEFAULT_MEMORY_POOL", "system")  # one pool to reuse, not two


def run() -> None:
    _reuse_freed_memory()
    # The tasks fill the cores. Idle BLAS threads would only spin.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # Imports make a great many objects and no garbage.
    gc.set_threshold(100_000, 20, 20)
    try:
        main(prog_name="nnmint")
    finally:
        gc.freeze()  # spares the interpreter a last collection
