"""Connects to a `distributed` cluster, and tracks which of its workers can take tasks."""

import asyncio
import logging
import os
import threading
import time
from collections.abc import Callable, Coroutine, Iterator
from concurrent.futures import CancelledError, Future
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import cache
from typing import Any

from distributed import Client, LocalCluster, Security

from nnmint_dask._errors import NnmintError, counted
from nnmint_dask._options import ClusterOptions
from nnmint_dask._runtime.resources import (
    format_bytes,
    machine_cores,
    machine_memory,
    task_allowance,
)
from nnmint_dask._runtime.tasks import interrupted, log
from nnmint_dask._runtime.worker import Activity, activity, release_memory
from nnmint_dask._spelling import spell
from nnmint_dask._version import __version__

_SILENT_SECONDS = 15.0  # or half of the timeout: a worker that says nothing for longer is named
_PAUSED_SECONDS = 2.0  # a shorter pause is the peak of a task
_RETRY_SECONDS = 5.0  # between repeats of a request to one worker
_FRESH_SECONDS = 0.1  # jobs share an answer of the scheduler for this long
_METRIC = "nnmint"


@contextmanager
def connected(options: ClusterOptions) -> Iterator[Client]:
    """Yield a client of `options.scheduler`. One that the user gave is left open."""
    with ExitStack() as stack:
        where, security = options.scheduler, None
        if where == "processes":
            # The environment may demand TLS for another cluster, with a client's key only.
            security = Security(require_encryption=False)
            where = stack.enter_context(_local_processes(options, security)).scheduler_address
        if isinstance(where, str):
            try:
                where = _QuietClient(
                    where, timeout=options.timeout, security=security, set_as_default=False
                )
            except (OSError, RuntimeError, TypeError, ValueError) as error:
                cause = error.__cause__ or error
                raise NnmintError(
                    f"Cannot reach the scheduler at {options.scheduler} within "
                    f"{options.timeout:g} seconds ({str(cause).rstrip('.')}).\nCheck the address "
                    "and, for tls://, the client's certificate in Dask's configuration."
                ) from None
            stack.callback(where.close_quietly)
        yield where


@contextmanager
def _local_processes(options: ClusterOptions, security: Security) -> Iterator[LocalCluster]:
    environment = dict(os.environ)  # nannies set variables in their parent
    try:
        cluster = LocalCluster(
            n_workers=options.workers or machine_cores(),
            threads_per_worker=1,
            memory_limit=options.memory_limit or machine_memory() // machine_cores(),
            # Even a disabled dashboard leaves an HTTP server, by default on every interface.
            host="127.0.0.1",
            protocol="tcp://",
            security=security,
            dashboard_address=None,
            scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
            silence_logs=logging.CRITICAL,
        )
    except RuntimeError as error:
        cause = str(error.__cause__ or error).strip().rstrip(".")
        raise NnmintError(
            f"Worker processes could not be started ({cause}).\n"
            f"Use {spell('scheduler', 'threads')} or, if a script makes this call, put it under "
            '`if __name__ == "__main__":`.'
        ) from None
    try:
        with cluster:
            yield cluster
    finally:
        for name in set(os.environ) - set(environment):
            del os.environ[name]
        os.environ.update(environment)


class _QuietClient(Client):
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


@cache
def worker_memory(dask_limit: int | None) -> int:
    """Return what this worker may use. Dask's default overlooks a limit from SLURM or systemd."""
    return min(dask_limit or machine_memory(), machine_memory())


def _enrol(dask_worker: Any) -> int:
    """Make a worker's heartbeats say what its tasks are doing, and return its memory."""
    dask_worker.metrics[_METRIC] = lambda _: tuple(activity())
    return worker_memory(dask_worker.memory_manager.memory_limit)


def _version_probe() -> Callable[[], str]:
    """Return a function that is pickled by value, since the worker may lack this package."""

    def probe() -> str:
        try:
            return __import__("nnmint_dask").__version__
        except Exception:
            return "no usable version"

    return probe


def _require_same_version(who: str, version: str) -> None:
    if version != __version__:
        raise NnmintError(
            f"The {who} has {version} of nnmint-dask, and the client has {__version__}.\n"
            "Install the same version everywhere."
        )


@dataclass
class Worker:
    """What the client knows of one worker. Times are on the client's monotonic clock."""

    address: str
    threads: int
    joined: float
    heard: float = 0.0  # when a new heartbeat was last seen
    heartbeat: float = 0.0  # its time on the scheduler's clock
    paused: float | None = None  # since when
    request: Future[Any] | None = None
    asked: float = float("-inf")
    memory: int | None = None  # known once it has answered
    refusal: str = "no answer"
    doing: Activity = Activity()  # noqa: RUF009 (immutable)
    has_compiled: bool = False
    fault: str | None = None

    def allows(self, need: int) -> bool:
        return self.memory is not None and task_allowance(self.memory) >= need

    @property
    def is_usable(self) -> bool:
        return self.memory is not None and self.fault is None and self.paused is None

    @property
    def is_working(self) -> bool:
        """A paused worker starts no task, but finishes those that it has begun."""
        return self.is_usable or (self.paused is not None and self.doing.running > 0)


class Workers:
    """The workers of one scheduler. Jobs share this, each from a thread of its own."""

    def __init__(self, client: Client, options: ClusterOptions, stopping: threading.Event) -> None:
        self.client, self._options, self._stopping = client, options, stopping
        self._address = getattr(client.scheduler, "address", options.scheduler)
        self._patience = min(_SILENT_SECONDS, options.timeout / 2)
        self._known: dict[str, Worker] = {}
        self.memory_limit = 0  # of the largest worker so far
        self._lock, self._looked, self._is_lost = threading.Lock(), float("-inf"), False
        # The scheduler unpickles tasks, so it needs the package too.
        version = self._ask_scheduler(lambda: client.run_on_scheduler(_version_probe()))
        _require_same_version("scheduler", version)

    def close(self) -> None:
        for worker in self._known.values():
            if worker.request:
                worker.request.cancel()

    def watch(self, need: int = 0) -> Iterator[dict[str, Worker]]:
        """Yield the workers as they stand, until none that allows `need` has worked in time."""
        worked, is_told = time.monotonic(), False
        while not self._stopping.is_set():
            workers = self.current()
            able = [w.heard for w in workers.values() if w.allows(need) and w.is_working]
            worked = max([worked, *able])
            idle = time.monotonic() - worked
            if idle > self._options.timeout:
                raise self._no_worker_error(list(workers.values()))
            if not able and not is_told and idle > _PAUSED_SECONDS:
                log.info("Waiting up to %g seconds for a worker.", self._options.timeout)
            is_told = not able and idle > _PAUSED_SECONDS
            yield workers
        raise interrupted()

    def current(self) -> dict[str, Worker]:
        """Return the workers by address, or raise if the scheduler has gone."""
        with self._lock:
            if time.monotonic() - self._looked > _FRESH_SECONDS:
                # `scheduler_info` has no time limit, and hides a lost scheduler behind old answers.
                answer = self._ask_scheduler(lambda: self.client.scheduler.identity(n_workers=-1))
                self._known = {a: self._updated(a, about) for a, about in answer["workers"].items()}
                self._looked = time.monotonic()
            return self._known

    def require_scheduler(self) -> None:
        self._ask_scheduler(lambda: self.client.scheduler.identity(n_workers=0))

    def tasks_on(self, addresses: list[str]) -> set[Any]:
        """Return the keys of the tasks that are assigned to these workers."""
        answer = self._ask_scheduler(lambda: self.client.scheduler.processing(workers=None))
        return {key for address in addresses for key in answer.get(address, ())}

    def ask(self, address: str, function: Callable[..., Any], *arguments: Any) -> Future[Any]:
        """Call a function on a worker, without waiting for the answer."""
        return self._start(self._call(address, function, *arguments))

    def check_again(self) -> None:
        """Use no worker until it has answered again."""
        with self._lock:
            self.close()
            self._known, self._looked = {}, float("-inf")

    def describe(self) -> str:
        busy = [w for w in self._known.values() if w.doing.running]
        named = [f"{w.address} has {w.doing}" for w in busy[:3]]
        more = [f"and {counted(len(busy) - 3, 'worker')} more"] if len(busy) > 3 else []
        return "; ".join(named + more) or "no worker has begun one"

    def _start(self, coroutine: Coroutine[Any, Any, Any]) -> Future[Any]:
        loop: Any = self.client.loop
        return asyncio.run_coroutine_threadsafe(coroutine, loop.asyncio_loop)

    async def _call(self, address: str, function: Callable[..., Any], *arguments: Any) -> Any:
        # This goes through the scheduler, as the results of tasks do.
        return (await self.client.run(function, *arguments, workers=[address]))[address]

    async def _greet(self, address: str) -> int:
        _require_same_version(f"worker {address}", await self._call(address, _version_probe()))
        return await self._call(address, _enrol)

    def _ask_scheduler(self, request: Callable[[], Any]) -> Any:
        async def answer() -> Any:
            return await request()

        try:
            if not self._is_lost and self.client.status == "running":
                return self.client.sync(answer, callback_timeout=self._options.timeout)
        except (OSError, RuntimeError, AttributeError, CancelledError):
            pass
        self._is_lost = True  # or each job would wait in turn
        raise NnmintError(
            f"The connection to the scheduler at {self._address} was lost.\n"
            "Run again once it is back: finished work is kept."
        )

    def _updated(self, address: str, about: dict[str, Any]) -> Worker:
        now = time.monotonic()
        worker = self._known.get(address) or Worker(address, about["nthreads"], now)
        if about["last_seen"] != worker.heartbeat:
            worker.heartbeat, worker.heard = about["last_seen"], now
        worker.paused = (worker.paused or now) if about["status"] == "paused" else None
        worker.doing = Activity(*about["metrics"].get(_METRIC, ()))
        if worker.doing.is_compiling and not worker.has_compiled:
            worker.has_compiled = True
            log.info("Compiling kernels on the worker %s.", address)
        self._follow_up(worker, now)

        fault = self._fault(worker, about, now)
        if fault and not worker.fault:
            log.warning("The worker %s %s. Its tasks go to others.", address, fault)
        elif worker.fault and not fault:
            log.info("The worker %s is back.", address)
        worker.fault = fault
        return worker

    def _follow_up(self, worker: Worker, now: float) -> None:
        """Take a worker's answer, and send the next request if one is due."""
        if worker.request:
            if not worker.request.done():
                return
            try:
                answer = worker.request.result()
                worker.memory = worker.memory or self._options.memory_limit or answer
                self.memory_limit = max(self.memory_limit, worker.memory)
            except NnmintError:
                raise
            except Exception as error:
                worker.refusal = str(error).rstrip(".") or type(error).__name__
            worker.request = None
        if now - worker.asked > _RETRY_SECONDS:
            if worker.memory is None:
                worker.request, worker.asked = self._start(self._greet(worker.address)), now
            elif worker.paused and not worker.doing.running:
                # Dask can spill results only, so an idle worker would stay paused.
                worker.request, worker.asked = self.ask(worker.address, release_memory), now

    def _fault(self, worker: Worker, about: dict[str, Any], now: float) -> str | None:
        if now - worker.heard > self._patience:
            return f"has been silent for {now - worker.heard:.0f} seconds: frozen, or cut off"
        if worker.memory is None and now - worker.joined > self._patience:
            if now - worker.heard > self._patience / 2:
                return "does not answer: frozen, or cut off"
            return f"cannot be reached by the scheduler ({worker.refusal})"
        if worker.paused and now - worker.paused > min(_PAUSED_SECONDS, self._patience):
            used, limit = about["metrics"].get("memory", 0), about["memory_limit"] or 0
            return f"is paused by Dask, with {format_bytes(used)} of {format_bytes(limit)} in use"
        return None

    def _no_worker_error(self, workers: list[Worker]) -> NnmintError:
        seconds = f"{self._options.timeout:g} seconds"
        if faults := [f"- {worker.address} {worker.fault}" for worker in workers if worker.fault]:
            return NnmintError(
                f"No worker of {self._address} could run a task for {seconds}.\n"
                "Restart a silent worker, give a paused one more memory "
                f"(see {spell('dry_run', True)}), and check the address and the firewall of one "
                "that cannot be reached.\n" + "\n".join(faults)
            )
        which = " with enough memory" if any(worker.memory for worker in workers) else ""
        return NnmintError(
            f"The scheduler at {self._address} has had no workers{which} for {seconds}.\n"
            f"Start some and run again, or raise {spell('timeout')}."
        )
