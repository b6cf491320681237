"""Tasks, how a worker runs one, and what every runner of them does."""

import logging
import threading
import time
import uuid
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from copy import copy
from dataclasses import dataclass
from typing import Any, Self, TypeVar

from nnmint_dask._errors import NnmintError
from nnmint_dask._runtime.resources import task_allowance
from nnmint_dask._runtime.worker import admitted
from nnmint_dask._spelling import current_interface, speaking_as
from nnmint_dask._storage import storage
from nnmint_dask._version import __version__

Item = TypeVar("Item")
OnResult = Callable[[int, Any], None]

QUIET_SECONDS = 30.0  # a wait that lasts longer is logged

log = logging.getLogger("nnmint_dask.progress")


class Progress:
    """Hears where a run is, and shows nothing. The command has subclasses that do."""

    prefix = ""  # names the job in the log

    def update(self, stage: str, done: int, total: int) -> None:
        """Called with 0 done as a stage starts, then as each of its tasks ends."""


@dataclass(frozen=True)
class Task:
    """A call that may safely run twice, even at once."""

    function: Callable[..., Any]
    arguments: tuple[Any, ...]
    memory: int = 0  # its predicted peak


class Call:
    """A task as a worker gets it. Dask would search a dataclass for other tasks."""

    def __init__(self, task: Task, memory_limit: int | None) -> None:
        self.interface = current_interface()
        self.task, self.memory_limit, self.version = task, memory_limit, __version__


def batched(items: Iterable[Item], sizes: Iterable[int], limit: int) -> Iterator[list[Item]]:
    """Yield runs of items whose sizes add up to `limit` at most, or else single items."""
    run: list[Item] = []
    total = 0
    for item, size in zip(items, sizes, strict=True):
        if run and total + size > limit:
            yield run
            run, total = [], 0
        run.append(item)
        total += size
    if run:
        yield run


def interrupted() -> NnmintError:
    return NnmintError("The run was interrupted.\nRun it again: finished work is kept.")


def run_call(call: Call, limit: int, stopping: threading.Event | None = None) -> list[Any]:
    """Return [result, None], or [None, error] for a failure that is not the worker's."""
    try:
        if call.version != __version__:
            raise NnmintError(
                f"A worker has nnmint-dask {__version__}, and the client has {call.version}.\n"
                "Install the same version everywhere."
            )
        allowance = task_allowance(call.memory_limit or limit)
        with admitted(call.task.memory, allowance), speaking_as(call.interface):
            if stopping is not None and stopping.is_set():
                raise interrupted()
            return [storage.retrying(lambda: call.task.function(*call.task.arguments)), None]
    except NnmintError as error:
        return [None, error]


def unpack(box: list[Any]) -> Any:
    """Take the result out of `run_call`'s box, so that Dask does not keep it alive."""
    error, result = box.pop(), box.pop()
    if error is not None:
        raise error
    return result


class Runner(ABC):
    """Runs tasks, on threads or on a cluster. Several jobs may share one, each from its thread."""

    progress = Progress()
    stopping: threading.Event  # set to end every job that shares the runner

    @property
    @abstractmethod
    def memory_limit(self) -> int:
        """The memory of the largest worker."""

    @abstractmethod
    def worker_threads(self) -> list[int]:
        """Return how many threads each worker has for this run."""

    def reporting_to(self, progress: Progress) -> Self:
        view = copy(self)
        view.progress = progress
        return view

    def run(self, stage: str, tasks: Sequence[Task], on_result: OnResult) -> None:
        """Call `on_result(number, result)` as each task ends. The first error ends the stage."""
        if not tasks:
            return
        done, last_end, is_over = 0, time.monotonic(), threading.Event()

        def report(number: int, result: Any) -> None:
            nonlocal done, last_end
            on_result(number, result)
            done, last_end = done + 1, time.monotonic()
            self.progress.update(stage, done, len(tasks))

        def log_long_waits() -> None:
            while not is_over.wait(QUIET_SECONDS):
                if (quiet := time.monotonic() - last_end) >= QUIET_SECONDS:
                    waiting = f"{self.progress.prefix}{stage}: no task has ended for {quiet:.0f} s"
                    work = self._describe_work()
                    log.info("%s (%s), at %d of %d tasks", waiting, work, done, len(tasks))

        self.progress.update(stage, 0, len(tasks))
        threading.Thread(target=log_long_waits, name="nnmint-waits", daemon=True).start()
        try:
            self._run(f"{stage.replace(' ', '_')}-{uuid.uuid4().hex}", tasks, report)
        finally:
            is_over.set()

    def run_in_order(self, stage: str, tasks: Sequence[Task], on_result: OnResult) -> None:
        """The same, but results wait for those of earlier tasks, so that every run is alike."""
        early: dict[int, Any] = {}
        passed = 0

        def arrived(number: int, result: Any) -> None:
            nonlocal passed
            early[number] = result
            while passed in early:
                on_result(passed, early.pop(passed))
                passed += 1

        self.run(stage, tasks, arrived)

    def gather(self, stage: str, tasks: Sequence[Task]) -> list[Any]:
        results: list[Any] = [None] * len(tasks)
        self.run(stage, tasks, results.__setitem__)
        return results

    def require_visible(self, paths: Sequence[str]) -> None:  # noqa: B027
        """Raise unless every worker sees these files. Local threads see what the client does."""

    @abstractmethod
    def _describe_work(self) -> str: ...

    @abstractmethod
    def _run(self, name: str, tasks: Sequence[Task], on_result: OnResult) -> None: ...
