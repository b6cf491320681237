"""Progress, on a terminal or as log lines. It goes to standard error."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import click

from nnmint_dask._pipeline.progress import Progress

_SECONDS_BETWEEN_LINES = 10.0


class _LogLines(Progress):
    def __init__(self, prefix: str) -> None:
        self._prefix, self._last = prefix, 0.0

    def update(self, stage: str, done: int, total: int) -> None:
        if done in (0, total) or time.monotonic() - self._last > _SECONDS_BETWEEN_LINES:
            self._last = time.monotonic()
            when = time.strftime("%Y-%m-%d %H:%M:%S")
            click.echo(f"{when} {self._prefix}{stage}: {done:,} of {total:,} tasks", err=True)


class _Bar(Progress):
    def __init__(self, bars: Any, prefix: str) -> None:
        self._bars, self._prefix = bars, prefix
        self._bar = bars.add_task(f"{prefix}planning", total=None)

    def update(self, stage: str, done: int, total: int) -> None:
        if done == 0:
            self._bars.reset(self._bar, total=total, description=f"{self._prefix}{stage}")
        self._bars.update(self._bar, completed=done)


@contextmanager
def showing_progress() -> Iterator[Callable[[str], Progress]]:
    """Yield a function that makes a `Progress` whose lines start with a prefix."""
    if not sys.stderr.isatty():
        yield _LogLines
        return
    from rich import progress
    from rich.console import Console

    with progress.Progress(
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.MofNCompleteColumn(),
        progress.TimeElapsedColumn(),
        console=Console(stderr=True),
        transient=True,
    ) as bars:
        yield lambda prefix: _Bar(bars, prefix)
