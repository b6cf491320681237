"""What a run shows: its progress, on standard error, and its report in words."""

import logging
import sys
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import click

from nnmint_dask._errors import counted
from nnmint_dask._job.run_report import RunReport
from nnmint_dask._runtime.resources import format_bytes
from nnmint_dask._runtime.tasks import Progress, log
from nnmint_dask._warnings import from_records

_SECONDS_BETWEEN_LINES = 10.0
_LISTED_LEVELS = 24
_HEADLINES = {
    "done": "Reconciled.",
    "unchanged": "Already finished, from the same input and settings: nothing to do.",
    "planned": "Dry run: nothing was written.",
}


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


def summarise(report: RunReport) -> str:
    lines = _of_aggregation(report) if report.levels else _of_reconciliation(report)
    if report.status != "planned":
        if report.reused_rows:
            lines["reused"] = f"{counted(report.reused_rows, 'row')} from an earlier run"
        lines["time"] = f"{report.seconds:.1f} s"
    else:
        lines["predicted memory"] = f"{format_bytes(report.predicted_memory)} for the largest task"
    lines |= {**report.snapshots, "output": report.output}
    headline = (
        "Aggregated." if report.levels and report.status == "done" else _HEADLINES[report.status]
    )
    figures = [f"  {name:<18} {figure}" for name, figure in lines.items()]
    warnings = [f"warning: {warning}" for warning in from_records(report.warnings)]
    return "\n".join([headline, *figures, *warnings])


def _of_aggregation(report: RunReport) -> dict[str, str]:
    levels = list(report.levels.items())
    rows = counted(report.rows, "row")
    lines = {"series": f"{report.series:,} in {counted(len(levels), 'level')} ({rows})"}
    lines |= {f"  {name}": f"{count:,}" for name, count in levels[:_LISTED_LEVELS]}
    if len(levels) > _LISTED_LEVELS:
        lines["  and"] = f"{len(levels) - _LISTED_LEVELS:,} more (see --json)"
    return lines


def _of_shards(problems: Sequence[Mapping[str, Any]]) -> str:
    keys = " or ".join(dict.fromkeys(problem["key"] for problem in problems))
    figures = ""
    for name, noun in (("shards", "shard"), ("coupling_rows", "coupling row"), ("rounds", "round")):
        counts = {problem[name] for problem in problems}
        if max(counts) or name != "rounds":
            figures += f", {'up to ' * (len(counts) > 1)}{counted(max(counts), noun)}"
    return f"{counted(len(problems), 'problem')} by {keys}:{figures[1:]}"


def _of_reconciliation(report: RunReport) -> dict[str, str]:
    lines = {
        "problems": f"{report.problems:,} in {counted(report.groups, 'group')}",
        "series": f"{report.series:,} ({counted(report.rows, 'row')})",
    }
    if len(report.draws_from) == 1:
        lines["draws"] = f"{report.draws:,} from {next(iter(report.draws_from.values()))}"
    elif report.draws_from:
        lines["draws"] = f"{report.draws:,} (the fewest of a column)"
        lines |= {f"  {value}": f"from {source}" for value, source in report.draws_from.items()}
    if report.overrides is not None:
        on = f", on {counted(report.overridden_rows, 'row')}" * (report.status != "planned")
        lines["overrides"] = f"{report.overrides:,}{on}"
    if report.sharded:
        lines["sharded"] = _of_shards(report.sharded)
    if report.status == "planned":
        lines["largest problem"] = f"{report.largest_problem:,} series"
        lines["tasks"] = f"{report.tasks:,}"
        lines["rows to regroup"] = f"{report.regrouped_rows:,}"
    else:
        lines["forecasts at zero"] = f"{report.zeros:,}"
        if report.suspects is not None:
            lines["suspect forecasts"] = f"{report.suspects:,}"
        lines["worst optimality"] = f"{report.optimality:.1e}"
        if report.draws:
            lines["worst optimality"] += f" (of a draw: {report.draw_optimality:.1e})"
        if report.unit_drift is not None:
            lines["worst unit drift"] = f"{report.unit_drift:.3f}"
        if report.shrinkage is not None:
            lines["shrinkage λ"] = f"{report.shrinkage:.12g}{' (mean)' * (report.groups > 1)}"
        if report.floored_variances or report.imputed_variances:
            lines["variances"] = (
                f"{report.floored_variances:,} floored (dead items), "
                f"{report.imputed_variances:,} imputed (new items)"
            )
    return lines
