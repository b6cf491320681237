"""What every group of options shares: how one is defined, explained, parsed, and found unused."""

import numbers
import re
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass, field, fields
from enum import StrEnum
from functools import cache
from typing import Any, Self

import nnmint_dask._options.parsers as parse
from nnmint_dask._errors import OptionError, suggest
from nnmint_dask._spelling import spell
from nnmint_dask._warnings import warn


class Section(StrEnum):
    """The headings of a command's help, in order: what a planner needs first, and tuning last."""

    COLUMNS = "What the columns mean"
    OUTPUT = "Output"
    PLANS = "Overrides, bounds and whole units"
    GAPS = "Gaps in the input"
    PERIODS = "Days, weeks and months"
    METHOD = "How forecasts are adjusted"
    TOP_DOWN = "Top-down"
    QUANTILES = "Quantiles"
    IDS = "Series named by an id"
    READING = "Reading files"
    CLUSTER = "Large runs"
    SOLVER = "Tuning the solver (rarely needed)"


@dataclass(frozen=True)
class Definition:
    """All that the command, the docstrings and workflow files know of an option.

    Its texts name other options as flags, which a docstring shows as arguments.
    """

    section: Section
    default: Any
    help: str
    parser: Callable[[Any], Any] = parse.text
    metavar: str | None = None  # names its value in the help, where the parser does not
    choices: Collection[str] = ()
    unset: str = ""  # what a default of None stands for
    details: str = ""  # follows the help in docstrings

    @property
    def command_help(self) -> str:
        default = self.default[0] if self.default and type(self.default) is tuple else self.default
        shown = self.unset or default
        return self.help.replace("`", "") + f" [default: {shown}]" * bool(shown)

    @property
    def python_help(self) -> str:
        texts = self.help, self.unset and f"None means {self.unset}.", self.details
        text = " ".join(filter(None, texts))
        return re.sub(r"--([a-z-]+)", lambda flag: f"`{flag[1].replace('-', '_')}`", text)


def define(*arguments: Any, **keywords: Any) -> Any:
    """Return a group's field for the option with this `Definition`."""
    definition = Definition(*arguments, **keywords)
    return field(default=definition.default, metadata={"definition": definition})


def definitions(*groups: type["OptionGroup"]) -> dict[str, Definition]:
    return {f.name: f.metadata["definition"] for group in groups for f in fields(group)}


# Each call of `solve` builds a group, and a small solve takes only microseconds.
_cached_definitions: Callable[[type], Mapping[str, Definition]] = cache(definitions)


def warn_unused(name: str, reason: str) -> None:
    """Warn of an option that was given and has no effect. `reason` follows 'no effect'."""
    message = f"An option has no effect {reason}"
    warn("unused-option", message, example=spell(name), remedy="Drop it.")


def _shown(given: Any) -> str:
    if isinstance(given, list | tuple) and given:
        return ", ".join(map(_shown, given)) if len(given) <= 20 else f"{len(given):,} values"
    if isinstance(given, numbers.Number):
        return str(given)
    if isinstance(given, str):
        return repr(given if len(given) <= 80 else f"{given[:60]}…")
    return type(given).__name__


def _parsed(name: str, option: Definition, given: Any) -> Any:
    if given is None or given is option.default:
        return option.default
    try:
        value = option.parser(given)
    except ValueError as error:
        wanted = " or ".join(option.choices) or error
        raise OptionError(f"{spell(name)} must be {wanted}, not {_shown(given)}.", name) from None
    if option.choices and value not in option.choices:
        remedy = suggest(value, option.choices)
        raise OptionError(f"{spell(name)} cannot be '{value}'. {remedy}", name)
    return value


@dataclass(frozen=True, kw_only=True)
class OptionGroup:
    """Options that are parsed and checked as they are set. None stands for the default."""

    def __post_init__(self) -> None:
        for name, option in _cached_definitions(type(self)).items():
            object.__setattr__(self, name, _parsed(name, option, getattr(self, name)))

    @classmethod
    def take(cls, given: Mapping[str, Any]) -> Self:
        """Build the group from those of `given` that belong to it."""
        return cls(**{name: given[name] for name in _cached_definitions(cls) if name in given})

    def warn_if_set(self, names: Iterable[str], reason: str) -> None:
        """Warn of those of these unused options that differ from their defaults."""
        for name in names:
            if getattr(self, name) != getattr(type(self), name):
                warn_unused(name, reason)


def option_names(*groups: type[OptionGroup]) -> list[str]:
    return [option.name for group in groups for option in fields(group)]
