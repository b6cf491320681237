"""Command-line flags made from the option groups."""

from collections.abc import Callable
from dataclasses import Field, fields
from functools import reduce
from typing import Any

import click

from nnmint_dask._options import OptionGroup, aggregate
from nnmint_dask._options import parsers as parse
from nnmint_dask._spelling import flag
from nnmint_dask._warnings import warn

Decorator = Callable[[Any], Any]

_METAVARS: dict[Any, str] = {
    parse.column_names: "A,B,...",
    parse.path: "PATH",
    parse.hierarchy: "PATH",
    parse.path_or_table: "PATH",
    parse.count: "N",
}

json_flag = click.option("--json", "as_json", is_flag=True, help="Print the result as JSON.")


def single_flag(*names: str, default: Any = None, **settings: Any) -> Decorator:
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


def _column_names(_: click.Context, __: click.Parameter, given: tuple[str, ...]) -> Any:
    """Join the names of a repeated flag, each of which may list several."""
    names: list[str] = []
    for text in given:
        names += [name for name in parse.split_names(text) if name not in names]
    return names if given else None


def _joined(_: click.Context, __: click.Parameter, given: tuple[str, ...]) -> str | None:
    return ",".join(dict.fromkeys(given)) if given else None


def _several(_: click.Context, __: click.Parameter, given: tuple[str, ...]) -> Any:
    return given or None


# The flags that may be repeated, by parser. Without a callback, the values stay as they are.
_LISTS: dict[Any, Any] = {
    parse.column_names: _column_names,
    parse.labels: None,
    parse.condition: _several,
    aggregate.chains: _several,
    aggregate.levels: _several,
    parse.probabilities: _joined,
    parse.quantile_columns: _joined,
}


def _flag_of(option: Field[Any]) -> Decorator:
    text, parser = option.metadata["help"], option.metadata["parser"]
    if option.default:
        shown = option.default[0] if isinstance(option.default, tuple) else option.default
        text += f" [default: {shown}]"
    names = flag(option.name), option.name
    if parser is parse.switch:
        return click.option(*names, help=text, is_flag=True, default=None)
    metavar = option.metadata["metavar"] or _METAVARS.get(parser)
    if choices := option.metadata["choices"]:
        metavar = f"[{'|'.join(choices)}]"
    if parser in _LISTS:
        callback = _LISTS[parser]
        return click.option(*names, help=text, metavar=metavar, multiple=True, callback=callback)
    return single_flag(*names, help=text, metavar=metavar)


def option_flags(*groups: type[OptionGroup], only: tuple[str, ...] = ()) -> Decorator:
    """Add a flag for each option. One that is not given stands for its default."""
    options = [option for group in groups for option in fields(group)]
    return stacked(*(_flag_of(option) for option in options if not only or option.name in only))


def stacked(*decorators: Decorator) -> Decorator:
    """Return one decorator that does what these do when written one above the other."""
    return lambda command: reduce(lambda inner, add: add(inner), reversed(decorators), command)
