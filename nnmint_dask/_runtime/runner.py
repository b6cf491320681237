"""Opens a runner: local threads here, or a cluster through `cluster.py`."""

import threading
from collections import deque
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any

import dask.threaded
from dask.system import CPU_COUNT

from nnmint_dask._options import ClusterOptions
from nnmint_dask._runtime.memory import machine_memory
from nnmint_dask._runtime.tasks import Call, OnResult, Runner, Task, run_call, unpack
from nnmint_dask._runtime.worker import CACHES, activity


class ThreadRunner(Runner):
    """Dask's threaded scheduler, which opens no socket."""

    def __init__(self, options: ClusterOptions, pool: ThreadPoolExecutor) -> None:
        self._pool, self._threads = pool, options.workers or CPU_COUNT
        self._memory_limit = options.memory_limit or machine_memory()
        self.stopping = threading.Event()

    @property
    def memory_limit(self) -> int:
        return self._memory_limit

    def worker_threads(self) -> list[int]:
        return [self._threads]

    def _describe_work(self) -> str:
        return str(activity())

    def _run(self, name: str, tasks: Sequence[Task], on_result: OnResult) -> None:
        # Dask orders independent tasks as it likes. Each takes the next call instead, because
        # neighbours share cached work.
        waiting = deque(enumerate(Call(task, None) for task in tasks))
        changed = threading.Condition()
        running: set[int] = set()

        def take_next() -> tuple[int, list[Any]] | None:
            with changed:
                if not waiting:
                    return None
                number, call = waiting.popleft()
                running.add(number)
            try:
                return number, run_call(call, self.memory_limit, self.stopping)
            finally:
                with changed:
                    running.remove(number)
                    changed.notify()

        def finished(key: Any, result: tuple[int, list[Any]], *_: Any) -> None:
            on_result(result[0], unpack(result[1]))

        graph = {(name, number): (take_next,) for number in range(len(tasks))}
        callbacks = [(None, None, None, finished, None)]
        try:
            dask.threaded.get(graph, list(graph), pool=self._pool, callbacks=callbacks)
        finally:
            with changed:  # nothing may still be writing when the caller cleans up
                waiting.clear()
                changed.wait_for(lambda: not running)


@contextmanager
def open_runner(options: ClusterOptions) -> Iterator[Runner]:
    if options.scheduler != "threads":
        from nnmint_dask._runtime.cluster import open_cluster  # distributed is slow to import

        with open_cluster(options) as runner:
            yield runner
        return
    pool = ThreadPoolExecutor(options.workers or CPU_COUNT, "nnmint")
    threads = ThreadRunner(options, pool)
    try:
        yield threads
    finally:
        pool.shutdown(wait=not threads.stopping.is_set())  # an abandoned task may take minutes
        CACHES.clear()
