"""Command-line flags made from the option groups."""

from collections.abc import Callable, Collection
from functools import reduce
from typing import Any

import click

from nnmint_dask._options import Definition, OptionGroup, Section, aggregate, definitions
from nnmint_dask._options import parsers as parse
from nnmint_dask._spelling import flag
from nnmint_dask._warnings import warn

Decorator = Callable[[Any], Any]

_OTHERS = "Other options"
_METAVARS: dict[Any, str] = {
    parse.column_names: "A,B,...",
    parse.path: "PATH",
    parse.hierarchy: "PATH",
    parse.path_or_table: "PATH",
    parse.count: "N",
}


class _Flag(click.Option):
    def __init__(self, *arguments: Any, section: Section, **settings: Any) -> None:
        super().__init__(*arguments, **settings)
        self.section = section


class SectionedCommand(click.Command):
    """Its help lists each flag under the heading that the option's definition gives."""

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        sections: dict[str, list[tuple[str, str]]] = {name: [] for name in (*Section, _OTHERS)}
        for parameter in self.get_params(ctx):
            if isinstance(parameter, click.Option) and (row := parameter.get_help_record(ctx)):
                sections[getattr(parameter, "section", _OTHERS)].append(row)
        for heading in filter(sections.get, sections):
            with formatter.section(heading):
                formatter.write_dl(sections[heading], col_max=20)


json_flag = click.option(
    "--json",
    "as_json",
    cls=_Flag,
    section=Section.OUTPUT,
    is_flag=True,
    help="Print the result as JSON.",
)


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


def _flag_of(name: str, option: Definition, required: bool) -> Decorator:
    names, parser = (flag(name), name), option.parser
    shown: dict[str, Any] = {"cls": _Flag, "section": option.section, "help": option.command_help}
    if parser is parse.switch:
        return click.option(*names, is_flag=True, default=None, **shown)
    choices = option.choices and f"[{'|'.join(option.choices)}]"
    shown["metavar"] = choices or option.metavar or _METAVARS.get(parser)
    callback = _LISTS.get(parser, _last)
    return click.option(*names, multiple=True, callback=callback, required=required, **shown)


def option_flags(
    *groups: type[OptionGroup], only: Collection[str] = (), required: str = ""
) -> Decorator:
    """Add a flag for each option. One that is not given stands for its default."""
    options = definitions(*groups)
    return stacked(*(_flag_of(name, options[name], name == required) for name in only or options))


def stacked(*decorators: Decorator) -> Decorator:
    """Return one decorator that does what these do when written one above the other."""
    return lambda command: reduce(lambda inner, add: add(inner), reversed(decorators), command)
