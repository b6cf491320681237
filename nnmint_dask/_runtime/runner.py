"""Opens a runner: local threads here, or a cluster through `cluster.py`."""

import threading
from collections.abc import Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from contextlib import AbstractContextManager, closing
from itertools import islice
from typing import Any

from nnmint_dask._options import ClusterOptions
from nnmint_dask._runtime.resources import machine_cores, machine_memory
from nnmint_dask._runtime.tasks import Call, OnResult, Runner, Task, run_call, unpack
from nnmint_dask._runtime.worker import CACHES, activity


class ThreadRunner(Runner):
    """Runs tasks in their order, because neighbours share cached work.

    It opens no socket. A small run takes 0.75 s of CPU time: importing `dask.threaded` would add 9
    to 20%, and on a local cluster it takes 3.2 s.
    """

    memory_limit = 0

    def __init__(self, options: ClusterOptions) -> None:
        self._threads = options.workers or machine_cores()
        self._pool = ThreadPoolExecutor(self._threads, "nnmint")
        self.memory_limit = options.memory_limit or machine_memory()
        self.stopping = threading.Event()

    def close(self) -> None:
        self._pool.shutdown(wait=not self.stopping.is_set())  # an abandoned task may take minutes
        CACHES.clear()

    def worker_threads(self) -> list[int]:
        return [self._threads]

    def _describe_work(self) -> str:
        return str(activity())

    def _run(self, name: str, tasks: Sequence[Task], on_result: OnResult) -> None:
        waiting, running = enumerate(tasks), dict[Future[list[Any]], int]()

        def start(count: int) -> None:
            for number, task in islice(waiting, count):
                given = Call(task, None), self.memory_limit, self.stopping
                running[self._pool.submit(run_call, *given)] = number

        try:
            start(self._threads)  # no more, so that jobs which share the pool take turns
            while running:
                done = wait(running, return_when=FIRST_COMPLETED).done.pop()
                on_result(running.pop(done), unpack(done.result()))
                start(1)
        finally:  # nothing may still be writing when the caller cleans up
            wait([future for future in running if not future.cancel()])


def open_runner(options: ClusterOptions) -> AbstractContextManager[Runner]:
    if options.scheduler == "threads":
        return closing(ThreadRunner(options))
    from nnmint_dask._runtime.cluster import ClusterRunner  # distributed is slow to import

    return closing(ClusterRunner(options))
