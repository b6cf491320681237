"""Warnings: what a run noticed and could still go on from.

Code calls `warn` where it notices something. Each entry point gathers the warnings with
`collecting`, puts them in its report or emits them, and refuses them under `strict`.
"""

import inspect
import warnings
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, replace
from typing import Any

from nnmint_dask._errors import InputError
from nnmint_dask._spelling import spell

# These concern how a run was called, not its result, so they do not outlive the call.
_ABOUT_THE_CALL = (
    "little-memory",
    "misleading-name",
    "repeated-option",
    "unused-option",
    "unused-residuals",
    "export-kept",
    "table-changed",
    "nested-output",
    "unlisted-files",
)
# These say how the input was read, where there is little doubt, or point to a better method.
_HARMLESS = ("code-page", "lifted-quantiles", "no-overrides", "small-percent")


class NnmintWarning(UserWarning):
    """Part of the input was left out, or may not mean what it was taken to mean."""


@dataclass(frozen=True)
class RunWarning:
    """One kind of warning. Those with the same code and message merge, and their counts add."""

    code: str  # stable, for programs
    message: str  # holds no count and no example, and ends without a full stop
    count: int
    example: str
    remedy: str

    def __str__(self) -> str:
        cases = self.example if self.count == 1 else f"{self.count:,}, such as {self.example}"
        return f"{self.message}: {cases}.\n{self.remedy}"


_collected: ContextVar[list[RunWarning] | None] = ContextVar("warnings", default=None)


def warn(code: str, message: str, *, example: str, remedy: str, count: int = 1) -> None:
    """Record a warning. New threads and tasks collect nothing unless they call `collecting`."""
    pass_on([RunWarning(code, message, count, example, remedy)])


def pass_on(noticed: Iterable[RunWarning]) -> None:
    """Hand warnings to whoever is collecting in this thread, or else to Python's `warnings`."""
    if (gathered := _collected.get()) is not None:
        gathered += noticed
        return
    for warning in merged(noticed):
        warnings.warn(str(warning), NnmintWarning, stacklevel=caller()[0])


def caller() -> tuple[int, str, int]:
    """Return the stack level, file and line of the code that called into the package."""
    frame, level = inspect.currentframe(), 0
    assert frame is not None
    while frame.f_back and (
        frame.f_globals.get("__name__", "").partition(".")[0] in (__package__, "contextlib")
    ):
        frame, level = frame.f_back, level + 1
    return level, frame.f_code.co_filename, frame.f_lineno


@contextmanager
def collecting() -> Iterator[list[RunWarning]]:
    """Yield the list that this thread's warnings are added to, unmerged."""
    noticed: list[RunWarning] = []
    token = _collected.set(noticed)
    try:
        yield noticed
    finally:
        _collected.reset(token)


@contextmanager
def emitting(strict: bool) -> Iterator[None]:
    """For the Python functions: emit the block's warnings as it ends, or refuse them."""
    with collecting() as noticed:
        yield
    if strict:
        refuse(noticed)
    pass_on(noticed)


def collected() -> list[RunWarning]:
    """Return what this thread has collected so far, merged."""
    return merged(_collected.get() or ())


def taken() -> tuple[RunWarning, ...]:
    """Remove what this thread has collected so far, and return it, to be reported elsewhere."""
    noticed = tuple(collected())
    (_collected.get() or []).clear()
    return noticed


def merged(noticed: Iterable[RunWarning]) -> list[RunWarning]:
    """Keep the first example in text order, so that the order of tasks changes nothing."""
    kinds: dict[tuple[str, str], RunWarning] = {}
    for warning in sorted(noticed, key=lambda w: (w.code, w.message, w.example)):
        first = kinds.get((warning.code, warning.message))
        total = warning if first is None else replace(first, count=first.count + warning.count)
        kinds[warning.code, warning.message] = total
    return list(kinds.values())


def widest(noticed: Iterable[RunWarning]) -> list[RunWarning]:
    """Keep each kind's largest, of warnings that count the same things, such as series."""
    kinds: dict[tuple[str, str], RunWarning] = {}
    for warning in sorted(noticed, key=lambda w: (-w.count, w.example)):
        kinds.setdefault((warning.code, warning.message), warning)
    return list(kinds.values())


def about_the_result(stored: Iterable[RunWarning]) -> list[RunWarning]:
    """Return those of a finished run's warnings that hold for whoever uses its output."""
    return [warning for warning in stored if warning.code not in _ABOUT_THE_CALL]


def from_records(records: Iterable[Mapping[str, Any]]) -> list[RunWarning]:
    """Read warnings as reports and manifests hold them. Later versions may add fields."""
    names = RunWarning.__dataclass_fields__
    return [RunWarning(**{name: record[name] for name in names}) for record in records]


def refuse(noticed: Iterable[RunWarning]) -> None:
    """Raise the warnings as one error, if any is not harmless."""
    serious = [warning for warning in merged(noticed) if warning.code not in _HARMLESS]
    if listed := [f"- {warning}".replace("\n", "\n  ") for warning in serious]:
        raise InputError(
            f"With {spell('strict', True)}, warnings are errors.\n" + "\n".join(listed)
        )
