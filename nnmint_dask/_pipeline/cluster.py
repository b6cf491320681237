"""Runs tasks on a `distributed` cluster: one that is running, or local processes."""

import asyncio
import logging
import os
import queue
import threading
import time
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import ExitStack, contextmanager
from typing import Any

from dask.system import CPU_COUNT
from distributed import Client, KilledWorker, LocalCluster, get_worker

from nnmint_dask._errors import NnmintError
from nnmint_dask._options import ClusterOptions
from nnmint_dask._pipeline import storage
from nnmint_dask._pipeline.memory import machine_memory, task_allowance
from nnmint_dask._pipeline.runner import (
    Call,
    OnResult,
    Runner,
    Task,
    as_delayed,
    interrupted,
    run_call,
    unpack,
)
from nnmint_dask._version import __version__

_RESUBMISSIONS = 2  # after Dask has given up on a task because its workers kept dying
_QUEUED_PER_THREAD = 2  # a crash is blamed on every task assigned there, so few are
_POLL_SECONDS = 0.5


def _memory_of(worker: Any) -> int:
    return worker.memory_manager.memory_limit or machine_memory()


def _run_on_worker(call: Call) -> list[Any]:
    return run_call(call, _memory_of(get_worker()))


def _first_unseen(paths: Sequence[str]) -> str | None:
    for path in paths:
        try:
            if storage.entry(path) is None:
                return path
        except NnmintError as error:
            return f"{path} ({error})"
    return None


def _version_probe() -> Callable[[], str]:
    """Return a function that is pickled by value, since the worker may lack this package."""

    def probe() -> str:
        try:
            return __import__("nnmint_dask").__version__
        except Exception:
            return "no usable version"

    return probe


def _only_fitting(limits: dict[str, int], need: int) -> set[str]:
    """Return the workers that allow `need`, or none if all of them do."""
    fitting = {worker for worker, limit in limits.items() if task_allowance(limit) >= need}
    return fitting if len(fitting) < len(limits) else set()


class ClusterRunner(Runner):
    def __init__(self, client: Client, options: ClusterOptions) -> None:
        self._client, self._options = client, options
        self._address = client.scheduler.address
        self.stopping = threading.Event()
        limits = self._await_workers()
        self.memory_limit = max(limits.values())
        self._slots = threading.Semaphore(options.workers or 2**30)
        self._require_same_version()

    def _require_same_version(self) -> None:
        probe = _version_probe()
        versions = {f"worker {w}": found for w, found in self._ask_workers(probe).items()}
        # The scheduler unpickles tasks, so it needs the package too.
        versions["scheduler"] = self._ask(self._client.run_on_scheduler, probe)
        for who, version in versions.items():
            if version != __version__:
                raise NnmintError(
                    f"The {who} has {version} of nnmint-dask, and the client has "
                    f"{__version__}.\nInstall the same version everywhere."
                )

    def _workers(self) -> dict[str, dict[str, Any]]:
        try:
            if self._client.status == "running":
                # `scheduler_info` has no time limit, and hides a lost scheduler behind old answers.
                identity = self._client.scheduler.identity
                found = self._client.sync(
                    identity, n_workers=-1, callback_timeout=self._options.timeout
                )
                return found["workers"]
        except (OSError, RuntimeError, AttributeError):
            pass
        raise self._lost()

    def _lost(self) -> NnmintError:
        return NnmintError(
            f"The connection to the scheduler at {self._address} was lost.\n"
            "Run again once it is back: finished work is kept."
        )

    def _await_workers(self, need: int = 0) -> dict[str, int]:
        """Return the memory limit of each worker, once one of them allows `need`."""
        deadline = time.monotonic() + self._options.timeout
        while not self.stopping.is_set():
            workers = self._workers()
            limits = {
                address: self._options.memory_limit or worker["memory_limit"] or machine_memory()
                for address, worker in workers.items()
            }
            self._in_flight = _QUEUED_PER_THREAD * sum(w["nthreads"] for w in workers.values())
            if any(task_allowance(limit) >= need for limit in limits.values()):
                return limits
            if time.monotonic() > deadline:
                raise NnmintError(
                    f"The scheduler at {self._address} has had no workers"
                    f"{' with enough memory' if limits else ''} for {self._options.timeout:g} "
                    "seconds.\nStart some and run again, or raise --timeout."
                )
            time.sleep(0.1)
        raise interrupted()

    def _ask(self, method: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
        timeout = self._options.timeout
        try:
            return method(*arguments, **options, callback_timeout=timeout)
        except TimeoutError:
            self._workers()  # says so if the scheduler is the silent one
            raise NnmintError(
                f"A worker of {self._address} did not answer within {timeout:g} seconds.\n"
                "Restart it, or raise --timeout."
            ) from None
        except (OSError, CancelledError):
            raise self._lost() from None

    def _ask_workers(self, function: Callable[..., Any], *arguments: Any) -> dict[str, Any]:
        """Call a function on every worker. One that dies meanwhile is left out."""
        answers = self._ask(self._client.run, function, *arguments, on_error="return")
        return {w: answer for w, answer in answers.items() if not isinstance(answer, Exception)}

    def require_visible(self, paths: Sequence[str]) -> None:
        for worker, path in self._ask_workers(_first_unseen, paths).items():
            if path is not None:
                raise NnmintError(
                    f"The worker {worker} cannot see {path}.\nEvery worker needs the input and "
                    "the output at the same paths as the client: a shared disk, or S3."
                )

    def _run(self, name: str, tasks: Sequence[Task], on_result: OnResult) -> None:
        need = min(max(task.memory for task in tasks), task_allowance(self.memory_limit))
        limits = self._await_workers(need)
        waiting = list(reversed(range(len(tasks))))
        running: dict[Any, tuple[int, set[str]]] = {}  # the task, and the workers it is kept to
        ended: queue.SimpleQueue[Any] = queue.SimpleQueue()
        losses, checked = Counter[int](), time.monotonic()
        try:
            while waiting or running:
                while waiting and len(running) < self._in_flight:
                    if not self._slots.acquire(blocking=False):
                        break
                    number = waiting.pop()
                    key = (name, number + losses[number] * len(tasks))
                    kept_to = _only_fitting(limits, min(tasks[number].memory, need))
                    future = self._submit(key, tasks[number], kept_to)
                    running[future] = number, kept_to
                    future.add_done_callback(ended.put)
                if time.monotonic() - checked > _POLL_SECONDS:
                    limits, checked = self._await_workers(need), time.monotonic()
                    for future, (_, kept_to) in running.items():
                        if kept_to and kept_to.isdisjoint(limits):
                            future.cancel()  # its workers have gone, so it is submitted again
                try:
                    future = ended.get(timeout=_POLL_SECONDS if running else 0.05)
                except queue.Empty:
                    continue
                number, _ = running.pop(future)
                self._slots.release()
                if (box := self._collect(future, losses[number])) is None:
                    losses[number] += 1
                    waiting.append(number)
                else:
                    on_result(number, unpack(box))
        finally:
            for future in running:
                future.release()
                self._slots.release()

    def _submit(self, key: tuple[str, int], task: Task, kept_to: set[str]) -> Any:
        # Not `allow_other_workers`: an idle worker that is too small would steal the task.
        where = {"workers": sorted(kept_to)} if kept_to else {}
        call = as_delayed(_run_on_worker, key, Call(task, self._options.memory_limit))
        try:
            return self._client.compute(call, optimize_graph=False, priority=-key[1], **where)
        except Exception:
            self._slots.release()
            self._workers()  # says so if the scheduler has gone
            raise

    def _collect(self, future: Any, losses: int) -> list[Any] | None:
        """Return a task's result, or None if it should be submitted again."""
        try:
            # Should its worker die just now, Dask computes it again, or waits for a worker to.
            return future.result(timeout=self._options.timeout)
        except (KilledWorker, CancelledError, TimeoutError):
            self._workers()
            if losses < _RESUBMISSIONS:
                return None
            raise NnmintError(
                "Workers died again and again while running one task.\nTheir logs give the "
                "cause, which is usually memory: compare their limit with --dry-run."
            ) from None
        except OSError:  # the scheduler may have gone while the result was on its way
            self._workers()
            raise
        except ImportError as error:  # a worker that joined after the versions were compared
            raise NnmintError(
                f"A worker cannot load a task ({error}).\nInstall the same version everywhere."
            ) from None
        finally:
            future.release()


@contextmanager
def _local_processes(options: ClusterOptions) -> Iterator[LocalCluster]:
    environment = dict(os.environ)  # nannies set variables in their parent
    try:
        cluster = LocalCluster(
            n_workers=options.workers or CPU_COUNT,
            threads_per_worker=1,
            memory_limit=options.memory_limit or "auto",
            # Even a disabled dashboard leaves an HTTP server, by default on every interface.
            host="127.0.0.1",
            protocol="tcp://",
            dashboard_address=None,
            scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
            silence_logs=logging.CRITICAL,
        )
    except RuntimeError as error:
        raise NnmintError(
            f"Worker processes could not be started ({error}).\nIn a script, put the call under "
            '`if __name__ == "__main__":`.'
        ) from None
    try:
        with cluster:
            yield cluster
    finally:
        for name in set(os.environ) - set(environment):
            del os.environ[name]
        os.environ.update(environment)


class _Client(Client):
    """A client that ends promptly and quietly when it has no scheduler."""

    def start(self, **options: Any) -> None:
        try:
            super().start(**options)
        except BaseException:
            self.status = "closed"  # or its finaliser waits for a loop that has stopped
            raise

    def close_quietly(self) -> None:
        """Closing cancels the attempt to reconnect, which Dask would log with a traceback."""

        def is_news(record: logging.LogRecord) -> bool:
            return not (record.exc_info and record.exc_info[0] is asyncio.CancelledError)

        log = logging.getLogger("distributed.client")
        log.addFilter(is_news)
        try:
            self.close()
        finally:
            log.removeFilter(is_news)


@contextmanager
def open_cluster(options: ClusterOptions) -> Iterator[ClusterRunner]:
    with ExitStack() as stack:
        where = options.scheduler
        if where == "processes":
            where = stack.enter_context(_local_processes(options)).scheduler_address
        if isinstance(where, str):
            try:
                where = _Client(where, timeout=options.timeout, set_as_default=False)
            except (OSError, RuntimeError, TypeError, ValueError) as error:
                cause = error.__cause__ or error
                raise NnmintError(
                    f"Cannot reach the scheduler at {options.scheduler} within "
                    f"{options.timeout:g} seconds ({str(cause).rstrip('.')}).\nCheck the address "
                    "and, for tls://, the client's certificate in Dask's configuration."
                ) from None
            stack.callback(where.close_quietly)
        yield ClusterRunner(where, options)
