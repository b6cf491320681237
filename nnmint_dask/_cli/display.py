"""Progress, on a terminal or as log lines. It goes to standard error."""

import logging
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import click

from nnmint_dask._runtime.progress import Progress, log

_SECONDS_BETWEEN_LINES = 10.0


def _say(text: str) -> None:
    # Looked up each time, since the bars replace the stream in order to print above themselves.
    click.echo(f"{time.strftime('%Y-%m-%d %H:%M:%S')} {text}", file=sys.stderr)


class _Notices(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        _say(record.getMessage())


@contextmanager
def _showing_notices() -> Iterator[None]:
    handler, level = _Notices(), log.level
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    try:
        yield
    finally:
        log.removeHandler(handler)
        log.setLevel(level)


class _LogLines(Progress):
    def __init__(self, prefix: str) -> None:
        self.prefix, self._last = prefix, 0.0

    def update(self, stage: str, done: int, total: int) -> None:
        if done in (0, total) or time.monotonic() - self._last > _SECONDS_BETWEEN_LINES:
            self._last = time.monotonic()
            _say(f"{self.prefix}{stage}: {done:,} of {total:,} tasks")


class _Bar(Progress):
    def __init__(self, bars: Any, prefix: str) -> None:
        self._bars, self.prefix = bars, prefix
        self._bar = bars.add_task(f"{prefix}planning", total=None)

    def update(self, stage: str, done: int, total: int) -> None:
        if done == 0:
            self._bars.reset(self._bar, total=total, description=f"{self.prefix}{stage}")
        self._bars.update(self._bar, completed=done)


@contextmanager
def showing_progress() -> Iterator[Callable[[str], Progress]]:
    """Yield a function that makes a `Progress` whose lines start with a prefix."""
    if not sys.stderr.isatty():
        with _showing_notices():
            yield _LogLines
        return
    from rich import progress
    from rich.console import Console

    with (
        progress.Progress(
            progress.TextColumn("{task.description}", markup=False),
            progress.BarColumn(),
            progress.MofNCompleteColumn(),
            progress.TimeElapsedColumn(),
            console=Console(stderr=True),
            transient=True,
        ) as bars,
        _showing_notices(),
    ):
        yield lambda prefix: _Bar(bars, prefix)
