"""The number of threads that a run has by default."""

from pathlib import Path

import psutil
import pytest
from dask.system import cpu_count

from nnmint_dask._runtime.resources import machine_cores

counted_anew = machine_cores.__wrapped__


def test_cores_are_counted_as_dask_counts_them():
    assert counted_anew() == cpu_count()


@pytest.mark.parametrize(
    ("limits", "cores"),
    [
        ({"job/cpu.max": "250000 100000\n"}, 3),
        ({"job/cpu.max": "max 100000\n", "cpu.max": "200000 100000\n"}, 2),
        ({"job/cpu.max": "max 100000\n"}, 8),
        ({"job/cpu.max": "1600000 100000\n"}, 8),
        ({"cpu,cpuacct/cpu.cfs_quota_us": "50000", "cpu,cpuacct/cpu.cfs_period_us": "100000"}, 1),
        ({"cpu,cpuacct/cpu.cfs_quota_us": "-1", "cpu,cpuacct/cpu.cfs_period_us": "100000"}, 8),
    ],
)
def test_a_control_group_limits_the_cores(monkeypatch, limits, cores):
    files = {f"/sys/fs/cgroup/{name}": text for name, text in limits.items()}
    files["/proc/self/cgroup"] = "0::/job\n"
    monkeypatch.setattr(psutil.Process, "cpu_affinity", lambda _: [*range(8)], raising=False)
    monkeypatch.setattr(Path, "read_text", lambda path: files.get(path.as_posix(), ""))
    assert counted_anew() == cores
