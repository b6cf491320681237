"""Each function turns what a user gave into an option's value, or raises what it wanted."""

import math
import numbers
import os
import re
from collections.abc import Iterable, Mapping
from typing import Any

_BYTE_UNITS = {"": 1, "k": 10**3, "m": 10**6, "g": 10**9, "t": 10**12}
_BYTE_UNITS |= {"ki": 2**10, "mi": 2**20, "gi": 2**30, "ti": 2**40}


def split_names(names: str) -> list[str]:
    return [name.strip() for name in names.split(",") if name.strip()]


def column_names(given: Any) -> tuple[str, ...]:
    if isinstance(given, str):
        given = split_names(given)
    names = tuple(given) if isinstance(given, Iterable) else (given,)
    if isinstance(given, Mapping) or not all(isinstance(name, str) for name in names):
        raise ValueError("column names, as a list or separated by commas")
    return names


def labels(given: Any) -> str | tuple[str, ...] | None:
    """One label stays text, as stored settings have it. The order of several means nothing."""
    several = isinstance(given, list | tuple | set | frozenset)
    listed = list(given) if several else [given]
    if not all(isinstance(label, str) or type(label) is int for label in listed):
        raise ValueError("text, or a list of texts")
    distinct = tuple(sorted(set(map(str, listed))))
    return distinct[0] if len(distinct) == 1 else distinct or None


def text(given: Any) -> str:
    if not isinstance(given, str):
        raise ValueError("text")
    return given


def switch(given: Any) -> bool:
    if given not in (True, False):
        raise ValueError("true or false")
    return bool(given)


def count(given: Any) -> int:
    if isinstance(given, str) and given.isdecimal():
        given = int(given)
    if isinstance(given, bool) or not isinstance(given, numbers.Integral) or int(given) < 1:
        raise ValueError("a whole number, at least 1")
    return int(given)


def positive(given: Any) -> float:
    try:
        number = float(given)  # YAML reads 1e-6 as text
    except (TypeError, ValueError):
        number = math.nan
    if isinstance(given, bool) or not 0 < number < math.inf:
        raise ValueError("a positive number")
    return number


def size(given: Any) -> int:
    match = re.fullmatch(r"(\d+\.?\d*)\s*([kmgt]i?)?b?", str(given).strip().lower())
    if not match or float(match[1]) == 0:
        raise ValueError("a size, such as 4GB or 512MiB")
    return int(float(match[1]) * _BYTE_UNITS[match[2] or ""])


def path_or_table(given: Any) -> Any:
    """A path, or data in memory where the caller accepts that."""
    if isinstance(given, numbers.Number | Mapping):
        raise ValueError("a path")
    return os.fspath(given) if isinstance(given, os.PathLike) else given


def path(given: Any) -> str:
    if not isinstance(given, str | os.PathLike):
        raise ValueError("a path")
    return str(os.fspath(given))


def scheduler(given: Any) -> Any:
    named = isinstance(given, str) and re.fullmatch(r"threads|processes|(tcp|tls)://.+", given)
    if not named and not hasattr(given, "scheduler_info"):
        raise ValueError("threads, processes, a tcp:// or tls:// address, or a Client")
    return given
