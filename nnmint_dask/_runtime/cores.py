"""Counts the usable cores."""

import math
import os
from contextlib import suppress
from functools import cache
from pathlib import Path

import psutil

_CGROUPS = Path("/sys/fs/cgroup")
_VERSION_1 = ("cpu.cfs_quota_us", "cpu.cfs_period_us")


@cache
def machine_cores() -> int:
    """Return the cores that this process may run on, or fewer if a container allows fewer.

    Dask counts them alike, but takes a tenth of a second to import.
    """
    process = psutil.Process()
    cores = len(process.cpu_affinity()) if hasattr(process, "cpu_affinity") else os.cpu_count()
    places = [[_CGROUPS / tree / n for n in _VERSION_1] for tree in ("cpuacct,cpu", "cpu,cpuacct")]
    with suppress(OSError):
        group = Path("/proc/self/cgroup").read_text().strip().rpartition(":")[2]
        places.append([_CGROUPS / group.lstrip("/") / "cpu.max"])
    limits = [cores or 1]
    for files in places:
        with suppress(OSError, ValueError):  # no such file, or "max"
            quota, period = (int(word) for file in files for word in file.read_text().split())
            limits.append(math.ceil(quota / period))
    return min(limit for limit in limits if limit > 0)
