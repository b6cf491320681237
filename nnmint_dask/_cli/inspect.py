"""`nnmint inspect`."""

from typing import Any

import click

from nnmint_dask._cli.flags import option_flags
from nnmint_dask._options import InputOptions, TableOptions

_ROLES = (
    "keys",
    "hierarchy",
    "id",
    "id_separator",
    "time",
    "value",
    "group",
    "sample",
    "base_quantiles",
)
_PERIODS = ("period", "period_label", "partial")


@click.command()
@click.argument("input", nargs=-1, required=True)
@option_flags(TableOptions, only=(*_ROLES, "lower", "upper", *_PERIODS))
@option_flags(InputOptions)
def inspect(input: tuple[str, ...], **options: Any) -> None:
    """Describe the forecasts in INPUT, and print the command that reconciles them.

    The roles of the columns are guessed. Options correct a guess.
    """
    from nnmint_dask._inspection.description import describe
    from nnmint_dask._inspection.inspection import inspect_input

    click.echo(describe(inspect_input(input, options)))
