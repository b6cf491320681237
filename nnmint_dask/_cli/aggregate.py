"""`nnmint aggregate`."""

from typing import Any

import click

from nnmint_dask._cli.flags import json_flag, option_flags
from nnmint_dask._options import AGGREGATE_OPTIONS


@click.command()
@click.argument("history", nargs=-1, required=True)
@click.argument("output")
@option_flags(*AGGREGATE_OPTIONS)
@json_flag
def aggregate(history: tuple[str, ...], output: str, as_json: bool, **options: Any) -> None:
    """Sum the bottom-level HISTORY to every level, into the folder OUTPUT.

    \b
    Example:
      nnmint aggregate sales/ history/ --structure region/store,category/item --per day

    Rows for one series and time are summed, and absent ones are zeros from a series' first row on.
    The result has null in the keys that a row sums over, as `nnmint reconcile` reads it.
    """
    from nnmint_dask._cli.running import run_and_report
    from nnmint_dask._plan.job_spec import AggregateJob

    run_and_report(AggregateJob.of(history, output, options), options, as_json)
