"""Warnings: what a run noticed and could still go on from.

Code calls `warn` where it notices something. Each entry point gathers the warnings with
`collecting`, puts them in its report or emits them, and refuses them under `strict`.
"""

import warnings
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, replace
from typing import Any

from nnmint_dask._errors import InputError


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


def pass_on(found: Iterable[RunWarning]) -> None:
    """Hand warnings to whoever is collecting in this thread, or else to Python's `warnings`."""
    if (gathered := _collected.get()) is not None:
        gathered += found
        return
    for warning in merged(found):
        warnings.warn(str(warning), NnmintWarning, stacklevel=2)


@contextmanager
def collecting() -> Iterator[list[RunWarning]]:
    """Yield the list that this thread's warnings are added to, unmerged."""
    found: list[RunWarning] = []
    token = _collected.set(found)
    try:
        yield found
    finally:
        _collected.reset(token)


@contextmanager
def emitting(strict: bool) -> Iterator[None]:
    """For the Python functions: emit the block's warnings as it ends, or refuse them."""
    with collecting() as found:
        yield
    if strict:
        refuse(found)
    pass_on(found)


def collected() -> list[RunWarning]:
    """Return what this thread has collected so far, merged."""
    return merged(_collected.get() or ())


def merged(found: Iterable[RunWarning]) -> list[RunWarning]:
    """Keep the first example in text order, so that the order of tasks changes nothing."""
    kinds: dict[tuple[str, str], RunWarning] = {}
    for warning in sorted(found, key=lambda w: (w.code, w.message, w.example)):
        first = kinds.get((warning.code, warning.message))
        total = warning if first is None else replace(first, count=first.count + warning.count)
        kinds[warning.code, warning.message] = total
    return list(kinds.values())


def from_records(records: Iterable[Mapping[str, Any]]) -> list[RunWarning]:
    """Read warnings as reports and manifests hold them. Later versions may add fields."""
    names = RunWarning.__dataclass_fields__
    return [RunWarning(**{name: record[name] for name in names}) for record in records]


def refuse(found: Iterable[RunWarning]) -> None:
    """Raise the warnings as one error, if there are any."""
    if listed := [f"- {warning}".replace("\n", "\n  ") for warning in merged(found)]:
        raise InputError("With --strict, warnings are errors.\n" + "\n".join(listed))
