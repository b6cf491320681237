"""The options that say which levels and periods are made of a bottom-level history."""

import math
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from datetime import date
from itertools import product
from typing import Any

import nnmint_dask._options.parsers as parse
from nnmint_dask._errors import OptionError, suggest
from nnmint_dask._options.group import OptionGroup, Section, define, definitions
from nnmint_dask._options.solver import SolverOptions
from nnmint_dask._options.table import MAX_KEYS, MAX_LEVELS
from nnmint_dask._spelling import spell

Level = tuple[str, ...]  # the keys that its rows set

PERIOD = "period"  # the column that `per` adds
_EXAMPLE = "region/store,category/item"


def chains(given: Any) -> tuple[tuple[str, ...], ...]:
    """Return each dimension's keys, from the top down. A list of keys may stand for a chain."""
    wanted = f"keys that nest with / and cross with a comma, such as {_EXAMPLE}"
    found = []
    for item in given if isinstance(given, list | tuple) else [given]:
        if isinstance(item, str):
            found += [tuple(map(str.strip, chain.split("/"))) for chain in item.split(",")]
        else:
            found.append(tuple(item) if isinstance(item, list | tuple) else ())
    if not all(chain and all(isinstance(key, str) and key for key in chain) for chain in found):
        raise ValueError(wanted)
    return tuple(found)


def levels(given: Any) -> tuple[str, ...]:
    """Return each level as text. A list of keys may stand for one."""
    found: list[str] = []
    for item in given if isinstance(given, list | tuple) else [given]:
        is_keys = isinstance(item, list | tuple) and all(isinstance(key, str) for key in item)
        if not is_keys and not isinstance(item, str):
            raise ValueError("levels, such as total, store or region,category")
        found += ["/".join(item) or "total"] if is_keys else map(str.strip, item.split(";"))
    return tuple(dict.fromkeys(found))


def day(given: Any) -> str:
    with suppress(ValueError):
        return date.fromisoformat(
            given.isoformat()[:10] if isinstance(given, date) else str(given)
        ).isoformat()
    raise ValueError("a date, such as 2027-01-03")


@dataclass(frozen=True, kw_only=True)
class AggregateOptions(OptionGroup):
    structure: tuple[tuple[str, ...], ...] = define(
        Section.COLUMNS,
        (),
        f'The keys. "/" nests and "," crosses, as in "{_EXAMPLE}".',
        chains,
        "KEYS",
    )
    only: tuple[str, ...] = define(
        Section.OUTPUT,
        (),
        'Write only this level: "total", "bottom", "store" or "region,category". May be repeated.',
        levels,
        "LEVEL",
        details="For that, pass a list.",
    )
    time: str = define(Section.COLUMNS, "ds", "The time column.", metavar="COLUMN")
    value: tuple[str, ...] = define(
        Section.COLUMNS, ("y",), "The columns to sum.", parse.column_names
    )
    group: tuple[str, ...] = define(
        Section.COLUMNS,
        (),
        "Columns that no level sums over, such as a country.",
        parse.column_names,
    )
    per: tuple[str, ...] = define(
        Section.PERIODS,
        (),
        'Sum over whole periods of these kinds, such as "day,week", and add the column `period`.',
        parse.column_names,
        "day,week,month",
    )
    first_day: str | None = define(
        Section.PERIODS,
        None,
        "Any day on which periods start.",
        day,
        "DATE",
        unset="Mondays, and January",
    )
    id: str | None = define(
        Section.OUTPUT,
        None,
        'Add this column, with an id such as "North/*/milk".',
        metavar="COLUMN",
    )
    strict: bool = define(**vars(definitions(SolverOptions)["strict"]))

    def __post_init__(self) -> None:
        super().__post_init__()
        structure = spell("structure")
        if not self.structure:
            raise OptionError(f"Pass {structure}, such as {_EXAMPLE}.", "structure")
        if not self.value:
            raise OptionError(f"{spell('value')} must name at least one column.", "value")
        for column in self.columns:
            if self.columns.count(column) > 1:
                raise OptionError(
                    f"The column '{column}' is named twice. Each key stands once in {structure}, "
                    f"as in {_EXAMPLE}, and is no group, time, value, new id or '{PERIOD}'.",
                    "structure",
                )
        count = len(self.only) or math.prod(len(chain) + 1 for chain in self.structure)
        if len(self.labels) > MAX_KEYS or count > MAX_LEVELS:
            raise OptionError(
                f"{structure} has {len(self.labels)} keys and {count:,} levels. The limits are "
                f"{MAX_KEYS} and {MAX_LEVELS:,}. Pick levels with {spell('only')}.",
                "structure",
            )
        self.levels  # noqa: B018 (it raises before any data is read)

    def warn_of_unused_options(self) -> None:
        if not self.per:
            self.warn_if_set(["first_day"], f"without {spell('per')}")

    @property
    def keys(self) -> tuple[str, ...]:
        return tuple(key for chain in self.structure for key in chain)

    @property
    def labels(self) -> tuple[str, ...]:
        """The columns that name a series."""
        return (*self.group, *self.keys)

    @property
    def columns(self) -> tuple[str, ...]:
        """Those of the result, in order."""
        named, period = (self.id,) if self.id else (), (PERIOD,) if self.per else ()
        return (*named, *self.labels, self.time, *period, *self.value)

    @property
    def levels(self) -> list[Level]:
        """Those to write, from the top down."""
        every = product(*(range(len(chain) + 1) for chain in self.structure))
        depths = set(map(self._depths, self.only) if self.only else every)
        return [self._level(own) for own in sorted(depths, key=lambda d: (sum(d), d[::-1]))]

    def level_name(self, level: Level) -> str:
        finest = (next((k for k in chain[::-1] if k in level), None) for chain in self.structure)
        return " × ".join(filter(None, finest)) or "total"

    def _level(self, depths: Iterable[int]) -> Level:
        pairs = zip(self.structure, depths, strict=True)
        return tuple(key for chain, depth in pairs for key in chain[:depth])

    def _depths(self, text: str) -> tuple[int, ...]:
        """Return how far a level goes down each chain. A key comes with those above it."""
        if text in ("total", "bottom") and text not in self.keys:
            return tuple(len(chain) * (text == "bottom") for chain in self.structure)
        crossed = [
            set(map(str.strip, part.split("/"))) for part in text.replace("×", ",").split(",")
        ]
        named, repeat = set().union(*crossed), f"For several levels, repeat {spell('only')}."
        for key in sorted(named - set(self.keys)):
            remedy = repeat if key in ("total", "bottom") else suggest(key, self.keys)
            raise OptionError(
                f"{spell('only')} names '{key}', which is not a key of {spell('structure')}. "
                f"{remedy}",
                "only",
            )
        for chain in self.structure:
            if sum(not part.isdisjoint(chain) for part in crossed) > 1:
                raise OptionError(
                    f"{spell('only', text)} crosses keys that nest. For one level, name the "
                    f"lowest. {repeat}",
                    "only",
                )
        return tuple(
            max((k for k, key in enumerate(chain, 1) if key in named), default=0)
            for chain in self.structure
        )
