"""Makes glibc keep freed memory: each horizon needs the arrays that the last one freed.

Fresh pages are slow to get. With Dask's default for workers, tasks take half as long again.
"""

import ctypes
import os
import sys

ENVIRONMENT = {
    "MALLOC_MMAP_THRESHOLD_": str(32 * 2**20),  # the most that it takes
    "MALLOC_TOP_PAD_": str(64 * 2**20),
    "MALLOC_TRIM_THRESHOLD_": str(256 * 2**20),
    "ARROW_DEFAULT_MEMORY_POOL": "system",  # one pool to reuse, not two
}
_MALLOPT_CODES = {"MALLOC_TRIM_THRESHOLD_": -1, "MALLOC_TOP_PAD_": -2, "MALLOC_MMAP_THRESHOLD_": -3}


def tune_this_process() -> None:
    """Apply the settings that the user has not made. Call it before Arrow is imported."""
    mallopt = getattr(ctypes.CDLL(None), "mallopt", None) if sys.platform == "linux" else None
    for name, value in ENVIRONMENT.items():
        if mallopt and name not in os.environ:
            os.environ[name] = value  # for Arrow, and for worker processes
            if name in _MALLOPT_CODES:
                mallopt(_MALLOPT_CODES[name], int(value))
