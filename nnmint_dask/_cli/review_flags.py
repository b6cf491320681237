"""Flags of the commands that read a finished output."""

import click

from nnmint_dask._cli.flags import Decorator, option_flags, single_flag, stacked
from nnmint_dask._options import ReadOptions

hierarchy_flag = single_flag(
    "--hierarchy", metavar="PATH", help="The run's hierarchy, if it has moved since."
)


def observed_flags(required: bool) -> Decorator:
    return stacked(
        single_flag(
            "--actuals",
            metavar="PATH",
            required=required,
            help="What happened at the bottom level, as Parquet or CSV.",
        ),
        single_flag(
            "--actual",
            metavar="COLUMN",
            default="y",
            show_default=True,
            help="The column of observed values.",
        ),
        single_flag(
            "--absent-actuals",
            type=click.Choice(["skip", "zero"]),
            default="skip",
            show_default=True,
            help="Where a bottom series has no row: skip it and the sums above it, or take 0.",
        ),
    )


def scratch_flag(default: str) -> Decorator:
    text = f"A folder that workers share, for regrouping rows. [default: {default}]"
    return single_flag("--scratch", metavar="PATH", help=text)


def actuals_flags(required: bool) -> Decorator:
    return stacked(
        observed_flags(required),
        single_flag(
            "--residuals",
            metavar="PATH",
            help="The residuals that the run drew quantiles from, if its inputs have moved since.",
        ),
        scratch_flag("the system's temporary folder; on a cluster, OUTPUT/_staging"),
        option_flags(ReadOptions),
    )
