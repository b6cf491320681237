"""Runs tasks on a `distributed` cluster, and moves them away from workers that fail."""

import queue
import threading
import time
import uuid
from collections import Counter
from collections.abc import Sequence
from concurrent.futures import CancelledError, Future, wait
from contextlib import ExitStack, closing
from contextvars import copy_context
from functools import partial
from typing import Any, NamedTuple

from dask.delayed import delayed
from distributed import Client, KilledWorker, get_worker

from nnmint_dask._errors import NnmintError
from nnmint_dask._options import ClusterOptions
from nnmint_dask._runtime.connection import Worker, Workers, connected, worker_memory
from nnmint_dask._runtime.resources import task_allowance
from nnmint_dask._runtime.tasks import (
    QUIET_SECONDS,
    Call,
    OnResult,
    Runner,
    Task,
    interrupted,
    log,
    run_call,
    unpack,
)
from nnmint_dask._spelling import spell
from nnmint_dask._storage import storage

_MAX_LOSSES = 12  # of workers under one task
_LOSSES_PER_KILL = 4  # Dask gives up on a task after this many, by default
_QUEUED_PER_THREAD = 2  # a crash is blamed on every task assigned there, so few are
_MAX_BACKLOG = 100  # Dask looks at no more tasks when it sizes a cluster
_POLL_SECONDS = 0.5
_WAKE_SECONDS = 0.05


def _run_on_worker(call: Call) -> list[Any]:
    return run_call(call, worker_memory(get_worker().memory_manager.memory_limit))


def _first_unseen(paths: Sequence[str]) -> str | None:
    for path in paths:
        try:
            if storage.entry(path) is None:
                return path
        except NnmintError as error:
            return f"{path} ({error})"
    return None


class _Backlog:
    """Placeholders for tasks not yet submitted: an adaptive cluster grows only for what it sees.

    They ask for a resource that no worker has, so they never run.
    """

    def __init__(self, client: Client, name: str) -> None:
        self._client, self._name = client, name
        self._futures: list[Any] = []
        self._made = 0

    def resize(self, tasks: int) -> None:
        while len(self._futures) > tasks:
            self._futures.pop().release()
        while len(self._futures) < min(tasks, _MAX_BACKLOG) and self._client.status == "running":
            self._made += 1
            key = (self._name, -self._made)  # Dask expects tasks of one name to take as long
            self._futures.append(self._client.submit(int, key=key, resources={"nnmint-backlog": 1}))

    def close(self) -> None:
        self.resize(0)


class ClusterRunner(Runner):
    """Jobs share its connection, which opens on first use: a finished output needs no cluster."""

    def __init__(self, options: ClusterOptions) -> None:
        self.options, self.stopping = options, threading.Event()
        self.slots = threading.Semaphore(options.workers or 2**30)
        self._stack, self._first_use = ExitStack(), threading.Lock()
        self._opened: Future[Workers] = Future()

    @property
    def workers(self) -> Workers:
        # A thread connects, so that an interruption need not wait for the timeout.
        if self._first_use.acquire(blocking=False):
            connect = partial(copy_context().run, self._open)  # for the spelling of its errors
            threading.Thread(target=connect, name="nnmint-connect", daemon=True).start()
        while not self._opened.done():
            if self.stopping.is_set():
                raise interrupted()
            wait([self._opened], _WAKE_SECONDS)
        return self._opened.result()

    def close(self) -> None:
        self.stopping.set()
        if self._first_use.locked():
            self._opened.add_done_callback(lambda _: self._stack.close())
            wait([self._opened], _POLL_SECONDS)

    def _open(self) -> None:
        try:
            slow = threading.Timer(
                QUIET_SECONDS, log.info, ["Waiting for the scheduler (%s).", self.options.scheduler]
            )
            slow.start()
            try:
                client = self._stack.enter_context(connected(self.options))
            finally:
                slow.cancel()
            workers = Workers(client, self.options, self.stopping)
            self._stack.callback(workers.close)
            _await_first_workers(workers)
            self._opened.set_result(workers)
        except BaseException as error:
            self._opened.set_exception(error)

    @property
    def memory_limit(self) -> int:
        return self.workers.memory_limit

    def worker_threads(self) -> list[int]:
        workers, most = self.workers.current().values(), self.options.workers
        threads = [worker.threads for worker in workers if worker.is_usable] or [1]
        return [min(n, max((most or 2**30) // len(threads), 1)) for n in threads]

    def require_visible(self, paths: Sequence[str]) -> None:
        workers, timeout = self.workers, self.options.timeout
        usable = [address for address, worker in workers.current().items() if worker.is_usable]
        asked = {address: workers.ask(address, _first_unseen, paths) for address in usable}
        deadline = time.monotonic() + timeout
        for known in workers.watch():
            wait(asked.values(), _POLL_SECONDS)
            for address, answer in list(asked.items()):
                if answer.done() and not answer.exception() and answer.result():
                    raise NnmintError(
                        f"The worker {address} cannot see {answer.result()}.\nEvery worker needs "
                        "the input and the output at the same paths as the client: a shared disk, "
                        "or a bucket."
                    )
                if answer.done() or address not in known or known[address].fault:
                    asked.pop(address).cancel()
            if not asked or time.monotonic() > deadline:
                return  # each task says so too if it cannot see its files

    def _describe_work(self) -> str:
        is_open = self._opened.done() and not self._opened.exception()
        return self.workers.describe() if is_open else "connecting"

    def _run(self, name: str, tasks: Sequence[Task], on_result: OnResult) -> None:
        need = min(max(task.memory for task in tasks), task_allowance(self.memory_limit))
        with closing(_Stage(self, name, tasks, need)) as stage:
            stage.run(on_result)


def _await_first_workers(workers: Workers) -> None:
    """Return once a worker is usable, and each of those present has answered or been named."""
    present = set(workers.current())
    with closing(_Backlog(workers.client, f"starting-{uuid.uuid4().hex}")) as backlog:
        for known in workers.watch():
            is_settled = all(w.memory or w.fault for a, w in known.items() if a in present)
            if is_settled and any(worker.is_usable for worker in known.values()):
                return
            backlog.resize(1)
            time.sleep(_WAKE_SECONDS)


class _Attempt(NamedTuple):
    number: int  # of the task
    kept_to: set[str]  # the workers that may run it


class _Stage:
    """Keeps a few tasks on each usable worker until all have ended.

    A task on a faulty worker is submitted again, and the first result counts. The earlier attempt
    is not cancelled, since the task itself may be what pauses or silences each worker for a while.
    """

    def __init__(self, cluster: ClusterRunner, name: str, tasks: Sequence[Task], need: int) -> None:
        self._cluster, self._workers = cluster, cluster.workers
        self._name, self._tasks, self._need = name, tasks, need
        self._waiting = list(reversed(range(len(tasks))))
        self._running: dict[Any, _Attempt] = {}  # by future; each holds one of the cluster's slots
        self._stranded: dict[Any, _Attempt] = {}  # on faulty workers
        self._ended: queue.SimpleQueue[Any] = queue.SimpleQueue()
        self._losses = Counter[int]()
        self._backlog = _Backlog(self._workers.client, name)
        self._watch = self._workers.watch(need)

    def run(self, on_result: OnResult) -> None:
        workers, checked = next(self._watch), time.monotonic()
        while self._waiting or self._running:
            if time.monotonic() - checked > _POLL_SECONDS:
                workers, checked = next(self._watch), time.monotonic()
                self._rescue(workers)
                most = self._cluster.options.workers or len(self._tasks)
                self._backlog.resize(min(len(self._waiting), max(most - len(self._running), 0)))
            self._fill([worker for worker in workers.values() if worker.is_usable])
            try:
                future = self._ended.get(timeout=_POLL_SECONDS if self._running else _WAKE_SECONDS)
            except queue.Empty:
                continue
            if attempt := self._running.get(future) or self._stranded.get(future):
                self._collect(future, attempt.number, on_result)

    def close(self) -> None:
        self._backlog.close()
        for future in [*self._running, *self._stranded]:
            self._drop(future)

    def _fill(self, usable: list[Worker]) -> None:
        most = _QUEUED_PER_THREAD * sum(worker.threads for worker in usable)
        while self._waiting and len(self._running) < most:
            number = self._waiting[-1]
            need = min(self._tasks[number].memory, self._need)
            kept_to = {worker.address for worker in usable if worker.allows(need)}
            if not kept_to or not self._cluster.slots.acquire(blocking=False):
                return
            key = (self._name, number + self._losses[number] * len(self._tasks))
            call = Call(self._tasks[number], self._cluster.options.memory_limit)
            try:
                # Not `allow_other_workers`: an idle worker that is unfit would steal the task.
                future = self._workers.client.compute(
                    delayed(_run_on_worker, name=key[0], traverse=False)(call, dask_key_name=key),
                    optimize_graph=False,
                    priority=-number,
                    workers=sorted(kept_to),
                )
            except Exception:
                self._cluster.slots.release()
                self._workers.require_scheduler()
                raise
            self._running[future] = _Attempt(self._waiting.pop(), kept_to)
            future.add_done_callback(self._ended.put)

    def _rescue(self, workers: dict[str, Worker]) -> None:
        """Queue again the tasks whose workers have gone, or are faulty while others are not."""
        faulty = [address for address, worker in workers.items() if worker.fault]
        can_move = faulty and any(w.is_usable and w.allows(self._need) for w in workers.values())
        stuck = self._workers.tasks_on(faulty) if can_move else set()
        for future, attempt in list(self._running.items()):
            if future.done():
                continue
            left = attempt.kept_to.intersection(workers)
            is_stuck = future.key in stuck or left.issubset(faulty)
            if not left:
                self._drop(future)
                self._retry(attempt.number, 1)
            elif is_stuck and can_move and self._losses[attempt.number] + 1 < _MAX_LOSSES:
                self._stranded[future] = self._running.pop(future)
                self._cluster.slots.release()
                self._retry(attempt.number, 1)

    def _collect(self, future: Any, number: int, on_result: OnResult) -> None:
        try:
            # Should its worker die just now, Dask computes it again, or waits for a worker to.
            box = future.result(timeout=self._cluster.options.timeout)
        except (KilledWorker, CancelledError, TimeoutError) as error:
            self._workers.require_scheduler()
            if isinstance(error, TimeoutError):
                log.warning("The result of a task could not be fetched, so it runs again.")
                self._workers.check_again()
                self._watch = self._workers.watch(self._need)  # they need time to answer
            if future in self._running:
                self._retry(number, _LOSSES_PER_KILL)
            self._drop(future)
            return
        except OSError:  # the scheduler may have gone while the result was on its way
            self._workers.require_scheduler()
            raise
        if future in self._stranded and number in self._waiting:
            self._waiting.remove(number)
        for other, attempt in [*self._running.items(), *self._stranded.items()]:
            if attempt.number == number:
                self._drop(other)
        on_result(number, unpack(box))

    def _retry(self, number: int, losses: int) -> None:
        self._losses[number] += losses
        if self._losses[number] >= _MAX_LOSSES:
            raise NnmintError(
                "Workers died again and again while running one task.\nTheir logs give the cause, "
                f"which is usually memory: compare their limit with {spell('dry_run', True)}."
            )
        self._waiting.append(number)

    def _drop(self, future: Any) -> None:
        future.release()
        self._stranded.pop(future, None)
        if self._running.pop(future, None):
            self._cluster.slots.release()
