"""What every group of options shares: how one is defined, parsed, and found unused."""

import numbers
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import Field, dataclass, field, fields
from typing import Any, Self

import nnmint_dask._options.parsers as parse
from nnmint_dask._errors import OptionError, suggest
from nnmint_dask._spelling import spell
from nnmint_dask._warnings import warn


def define(
    default: Any,
    help: str,
    parser: Callable[[Any], Any] = parse.text,
    metavar: str | None = None,
    choices: Collection[str] = (),
) -> Any:
    """Define an option. `metavar` names its value in the help, where the parser does not."""
    details = {"help": help, "parser": parser, "metavar": metavar, "choices": choices}
    return field(default=default, metadata=details)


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


def _parsed(option: Field[Any], given: Any) -> Any:
    if given is None:
        return option.default
    choices = option.metadata["choices"]
    try:
        value = option.metadata["parser"](given)
    except ValueError as wanted:
        raise OptionError(
            f"{spell(option.name)} must be {' or '.join(choices) or wanted}, not {_shown(given)}.",
            option.name,
        ) from None
    if choices and value not in choices:
        raise OptionError(
            f"{spell(option.name)} cannot be '{value}'. {suggest(value, choices)}", option.name
        )
    return value


@dataclass(frozen=True, kw_only=True)
class OptionGroup:
    """Options that are parsed and checked as they are set. None stands for the default."""

    def __post_init__(self) -> None:
        for option in fields(self):
            object.__setattr__(self, option.name, _parsed(option, getattr(self, option.name)))

    @classmethod
    def take(cls, given: Mapping[str, Any]) -> Self:
        """Build the group from those of `given` that belong to it."""
        return cls(**{name: given[name] for name in option_names(cls) if name in given})

    def warn_if_set(self, names: Iterable[str], reason: str) -> None:
        """Warn of those of these unused options that differ from their defaults."""
        for name in names:
            if getattr(self, name) != getattr(type(self), name):
                warn_unused(name, reason)


def option_names(*groups: type[OptionGroup]) -> list[str]:
    return [option.name for group in groups for option in fields(group)]
