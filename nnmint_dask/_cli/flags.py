"""Command-line flags made from the option groups."""

from collections.abc import Callable
from dataclasses import fields
from typing import Any

import click

from nnmint_dask._options import Function, OptionGroup, flag, is_list, split_names
from nnmint_dask._warnings import warn

json_flag = click.option("--json", "as_json", is_flag=True, help="Print the result as JSON.")


def single_flag(
    *names: str, default: Any = None, **settings: Any
) -> Callable[[Function], Function]:
    """Add a flag that takes one value. Of several, the last is used, with a warning."""
    if default is not None:
        settings["default"] = [default]
    return click.option(*names, multiple=True, callback=_last, **settings)


def _last(_: click.Context, option: click.Parameter, given: tuple[Any, ...]) -> Any:
    if len(set(given)) > 1:
        warn(
            "repeated-option",
            "Only the last value of a repeated flag is used",
            example=" ".join(f"{option.opts[0]} {value}" for value in given),
            remedy="Give the flag once.",
        )
    return given[-1] if given else None


def _every(_: click.Context, option: click.Parameter, given: tuple[str, ...]) -> list[str] | None:
    """Join the values of a repeated flag. Column names are also split at commas."""
    if not given or option.metavar == "TEXT":
        return list(given) or None
    joined: list[str] = []
    for text in given:
        joined += [name for name in split_names(text) if name not in joined]
    return joined


def option_flags(
    *groups: type[OptionGroup], only: tuple[str, ...] = ()
) -> Callable[[Function], Function]:
    """Add a flag for each option. One that is not given arrives as None, which is its default."""

    def decorate(command: Function) -> Function:
        for option in reversed([option for group in groups for option in fields(group)]):
            if only and option.name not in only:
                continue
            text, choices = option.metadata["help"], option.metadata["choices"]
            if option.default:
                shown = option.default[0] if isinstance(option.default, tuple) else option.default
                text += f" [default: {shown}]"
            names = flag(option.name), option.name
            metavar = option.metadata["metavar"] or f"[{'|'.join(choices)}]"
            if option.default is False:
                add = click.option(*names, help=text, is_flag=True, default=None)
            elif is_list(option):
                add = click.option(
                    *names, help=text, metavar=metavar, multiple=True, callback=_every
                )
            else:
                add = single_flag(*names, help=text, metavar=metavar)
            command = add(command)
        return command

    return decorate
