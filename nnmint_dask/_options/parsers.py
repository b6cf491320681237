"""Each function turns what a user gave into an option's value, or raises what it wanted."""

import math
import numbers
import os
import re
from collections.abc import Iterable, Mapping
from contextlib import suppress
from typing import Any

MAX_DRAWS = 10_000
MAX_QUANTILES = 999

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


def level(given: Any) -> tuple[str, ...] | None:
    """Return the keys of a level, or its depth as text. Their order means nothing."""
    if isinstance(given, numbers.Integral) and not isinstance(given, bool):
        given = str(given)
    with suppress(ValueError):
        if (names := column_names(given)) or not isinstance(given, str):
            return tuple(sorted(set(names))) or None
    raise ValueError("the names of keys, or a depth")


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


def condition(given: Any) -> str:
    """Several conditions all hold."""
    several = given if isinstance(given, list | tuple) else [given]
    if not several or not all(isinstance(one, str) for one in several):
        raise ValueError("a condition, such as 'run_date = 2027-01-04'")
    return " and ".join(several)


def separator(given: Any) -> str:
    if not isinstance(given, str) or not given:
        raise ValueError("one character or more, such as /")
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


def draws(given: Any) -> int:
    with suppress(ValueError):
        if 2 <= (number := count(given)) <= MAX_DRAWS:
            return number
    raise ValueError(f"a whole number from 2 to {MAX_DRAWS:,}")


def seed(given: Any) -> int:
    if isinstance(given, str) and given.isdecimal():
        given = int(given)
    is_whole = isinstance(given, numbers.Integral) and not isinstance(given, bool)
    if not is_whole or not 0 <= int(given) < 2**64:
        raise ValueError("a whole number, at least 0 and below 2**64")
    return int(given)


def probability(given: Any) -> float:
    with suppress(ValueError):
        if (number := positive(str(given))) < 1:  # as text, a float32 keeps its few digits
            rounded = round(number, 12)  # 0.30000000000000004 would name a column
            return rounded if 0 < rounded < 1 else number
    raise ValueError("a probability between 0 and 1, such as 0.9")


def probabilities(given: Any) -> tuple[float, ...]:
    """They come out in rising order, without repeats."""
    try:
        distinct = tuple(sorted(set(map(probability, items(given)))))
    except ValueError:
        raise ValueError("probabilities between 0 and 1, such as 0.1,0.5,0.9") from None
    if len(distinct) > MAX_QUANTILES:
        raise ValueError(f"at most {MAX_QUANTILES} probabilities")
    return distinct


def quantile_columns(given: Any) -> str | tuple[str, ...]:
    """Return auto, none, or a COLUMN=PROBABILITY for each column, as stored settings have it."""
    wanted = "auto, none, or columns with probabilities between 0 and 1, such as lo=0.1,hi=0.9"
    if isinstance(given, Mapping):
        given = [f"{column}={p}" for column, p in given.items()]
    texts = [str(item) for item in items(given)]
    if texts in (["auto"], ["none"]):
        return texts[0]
    try:
        pairs = [(probability(p), c.strip()) for c, _, p in (i.rpartition("=") for i in texts)]
    except ValueError:
        raise ValueError(wanted) from None
    if not pairs or not all(column for _, column in pairs):
        raise ValueError(wanted)
    return tuple(f"{column}={p!r}" for p, column in sorted(set(pairs)))


def items(given: Any) -> list[Any]:
    """Return one value, a list of them or text with commas as a list."""
    if given is None:
        return []
    if isinstance(given, str):
        return list(split_names(given) or [given])  # an unset variable must not pass for no wish
    is_several = isinstance(given, Iterable) and getattr(given, "ndim", 1) > 0
    return list(given) if is_several else [given]


def positive(given: Any) -> float:
    try:
        number = float(given)  # YAML reads 1e-6 as text
    except (TypeError, ValueError):
        number = math.nan
    if isinstance(given, bool) or not 0 < number < math.inf:
        raise ValueError("a positive number")
    return number


def size(given: Any) -> int:
    """Dask has a parser too, but importing it would take a tenth of a second."""
    match = re.fullmatch(r"(\d+\.?\d*)\s*([kmgt]i?)?b?", str(given).strip().lower())
    if not match or float(match[1]) == 0:
        raise ValueError("a size, such as 4GB or 512MiB")
    return int(float(match[1]) * _BYTE_UNITS[match[2] or ""])


def path_or_table(given: Any) -> Any:
    """A path, or data in memory where the caller accepts that."""
    if isinstance(given, numbers.Number | Mapping):
        raise ValueError("a path")
    return os.fspath(given) if isinstance(given, os.PathLike) else given


def hierarchy(given: Any) -> Any:
    return given if isinstance(given, Mapping) else path_or_table(given)


def path(given: Any) -> str:
    if not isinstance(given, str | os.PathLike):
        raise ValueError("a path")
    return str(os.fspath(given))


def scheduler(given: Any) -> Any:
    named = isinstance(given, str) and re.fullmatch(r"threads|processes|(tcp|tls)://.+", given)
    if not named and not hasattr(given, "scheduler_info"):
        raise ValueError("threads, processes, a tcp:// or tls:// address, or a Client")
    return given
