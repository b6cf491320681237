"""Command-line flags made from the option groups."""

from collections.abc import Callable
from dataclasses import fields
from typing import Any

import click

from nnmint_dask._options import Function, OptionGroup, flag

json_flag = click.option("--json", "as_json", is_flag=True, help="Print the result as JSON.")


def option_flags(
    *groups: type[OptionGroup], only: tuple[str, ...] = ()
) -> Callable[[Function], Function]:
    """Add a flag for each option. One that is not given arrives as None, which is its default."""

    def decorate(command: Function) -> Function:
        for option in reversed([option for group in groups for option in fields(group)]):
            if only and option.name not in only:
                continue
            text, choices = option.metadata["help"], option.metadata["choices"]
            settings: dict[str, Any] = {"default": None}
            if option.default is False:
                settings["is_flag"] = True
            else:
                settings["metavar"] = option.metadata["metavar"] or f"[{'|'.join(choices)}]"
            if option.default:
                shown = option.default[0] if isinstance(option.default, tuple) else option.default
                text += f" [default: {shown}]"
            command = click.option(flag(option.name), option.name, help=text, **settings)(command)
        return command

    return decorate
