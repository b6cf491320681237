"""The scheduler's and the client's side of four billion forecasts: as many tasks, doing no work."""

import os
import time

from benchmarks.measure import Bench
from nnmint_dask._options import ClusterOptions
from nnmint_dask._plan.packing import MAX_PART_ROWS
from nnmint_dask._runtime.runner import open_runner
from nnmint_dask._runtime.tasks import Task

_FORECASTS = 4_000_000_000
_TASK_BYTES = 3_000  # about what a real task's paths and settings take


def measure(bench: Bench) -> None:
    count = bench.size(-(-_FORECASTS // MAX_PART_ROWS), 20)
    tasks = [Task(len, (os.urandom(_TASK_BYTES),)) for _ in range(count)]
    for scheduler in ("threads", "processes"):
        with open_runner(ClusterOptions(scheduler=scheduler, workers=2)) as runner:
            runner.gather("warming up", tasks[:10])
            started, used = time.perf_counter(), time.process_time()
            results = runner.gather("idling", tasks)
            seconds, used = time.perf_counter() - started, time.process_time() - used
        if results != [_TASK_BYTES] * count:
            raise RuntimeError("Some tasks did not run.")
        detail = f"{count:,} tasks in {seconds:.1f} s; client and scheduler busy {used:.1f} s"
        bench.figure(f"{scheduler}: milliseconds per empty task", seconds / count * 1e3, detail)
