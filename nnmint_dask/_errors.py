"""The errors that the package raises on purpose, a missing extra's too, and shared phrases."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from difflib import get_close_matches
from typing import Any


class NnmintError(Exception):
    """A run failed for a reason that its message explains."""


class InputError(NnmintError, ValueError):
    """The data or the options cannot be used as they are."""


class NoRows(InputError):
    """A table has a header at most."""

    columns: Sequence[str] = ()


class ConvergenceError(NnmintError):
    """A solver's answer missed its tolerance."""


class OptionError(InputError):
    """Wrong usage, whatever the data. The command exits with 2."""

    def __init__(self, message: str, option: str | None = None) -> None:
        super().__init__(message)
        self.option = option


def suggest(word: str, choices: Iterable[str]) -> str:
    """Return a sentence that names the nearest choice or, if none is near, lists them."""
    by_folded = {choice.strip().casefold(): choice for choice in choices}
    nearest = get_close_matches(word.strip().casefold(), by_folded, n=1, cutoff=0.5)
    if nearest:
        return f"Did you mean '{by_folded[nearest[0]]}'?"
    return f"Choose from: {', '.join(list(by_folded.values())[:30])}."


def counted(count: int, noun: str, plural: str | None = None) -> str:
    """Return '1 row' or '1,200 rows'."""
    return f"{count:,} {noun if count == 1 else plural or noun + 's'}"


class SeriesFault(Exception):
    """A fault found among arrays, to be worded by a caller that knows the series' names."""

    NAMED = 4  # series, at most

    def __init__(
        self,
        what: str,
        remedy: str,
        series: Sequence[int] | Any = (),
        kind: type[NnmintError] = InputError,
    ) -> None:
        super().__init__(what)
        self.what, self.remedy, self.series, self.kind = what, remedy, series, kind
        self.horizon = 0
        self.notes: Sequence[str] = ()  # on the first of the series

    def worded(self, where: str, name: Callable[[int], str]) -> NnmintError:
        notes = [f" ({note})" for note in self.notes] + [""] * self.NAMED
        names = "; ".join(name(int(i)) + notes[k] for k, i in enumerate(self.series[: self.NAMED]))
        if len(self.series) > self.NAMED:
            names += f"; and {len(self.series) - self.NAMED:,} more"
        what = f"{self.what} in {where}" if where else self.what.rstrip(",")
        return self.kind(f"{what}{': ' if names else ''}{names}.\n{self.remedy}")


class StorageError(NnmintError):
    """A file could not be read or written. One that is `passing` is worth another try."""

    def __init__(self, message: str, passing: bool = False) -> None:
        super().__init__(message)
        self.passing = passing


@contextmanager
def needing(extra: str, what: str) -> Iterator[None]:
    """Turn a failed import into the remedy. `what` starts a sentence, such as 'A Delta table'."""
    try:
        yield
    except ImportError as error:
        cause = str(error).splitlines()[0].rstrip(".")
        raise InputError(
            f"{what} needs this package's {extra} extra ({cause}).\n"
            f'Install it here and on every worker: pip install "nnmint-dask[{extra}]".'
        ) from None
