"""Opens a runner: local threads here, or a cluster through `cluster.py`."""

import threading
from collections.abc import Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import contextmanager
from typing import Any

import dask.threaded
from dask.system import CPU_COUNT

from nnmint_dask._options import ClusterOptions
from nnmint_dask._pipeline.memory import machine_memory
from nnmint_dask._pipeline.tasks import Call, OnResult, Runner, Task, as_delayed, run_call, unpack
from nnmint_dask._pipeline.worker import CACHES, activity


class ThreadRunner(Runner):
    """Dask's threaded scheduler, which opens no socket."""

    def __init__(self, options: ClusterOptions, pool: ThreadPoolExecutor, threads: int) -> None:
        self._pool, self._threads = pool, threads
        self._memory_limit = options.memory_limit or machine_memory()
        self.stopping = threading.Event()

    @property
    def memory_limit(self) -> int:
        return self._memory_limit

    def _describe_work(self) -> str:
        return str(activity())

    def _run(self, name: str, tasks: Sequence[Task], on_result: OnResult) -> None:
        # Dask orders independent tasks as it likes. Each takes the next call instead, because
        # neighbours share cached work.
        waiting, taking = enumerate(tasks), threading.Lock()

        def take_next() -> tuple[int, list[Any]]:
            with taking:
                number, task = next(waiting)
            return number, run_call(Call(task, None), self.memory_limit, self.stopping)

        def finished(key: Any, result: tuple[int, list[Any]], *_: Any) -> None:
            on_result(result[0], unpack(result[1]))

        calls = [as_delayed(take_next, (name, number)) for number in range(len(tasks))]
        graph = {key: task for call in calls for key, task in call.__dask_graph__().items()}
        pool = _TrackedPool(self._pool, self._threads)
        try:
            keys = [call.key for call in calls]
            dask.threaded.get(
                graph, keys, pool=pool, callbacks=[(None, None, None, finished, None)]
            )
        finally:
            wait(pool.running)  # nothing may still be writing when the caller cleans up


class _TrackedPool:
    """One stage's view of the shared pool."""

    def __init__(self, pool: ThreadPoolExecutor, threads: int) -> None:
        self._pool, self._max_workers = pool, threads  # the name that Dask reads
        self.running: list[Future[Any]] = []

    def submit(self, *call: Any) -> Future[Any]:
        self.running = [future for future in self.running if not future.done()]
        self.running.append(self._pool.submit(*call))
        return self.running[-1]


@contextmanager
def open_runner(options: ClusterOptions) -> Iterator[Runner]:
    if options.scheduler != "threads":
        from nnmint_dask._pipeline.cluster import open_cluster  # distributed is slow to import

        with open_cluster(options) as runner:
            yield runner
        return
    threads = options.workers or CPU_COUNT
    try:
        with ThreadPoolExecutor(threads, "nnmint") as pool:
            yield ThreadRunner(options, pool, threads)
    finally:
        CACHES.clear()
