"""Flags of the commands that read a finished output."""

from collections.abc import Callable

from nnmint_dask._cli.flags import option_flags, single_flag
from nnmint_dask._options import CsvOptions, Function

hierarchy_flag = single_flag(
    "--hierarchy", metavar="PATH", help="The run's hierarchy, if it has moved since."
)


def actuals_flags(required: bool) -> Callable[[Function], Function]:
    flags = [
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
            "--scratch",
            metavar="PATH",
            help="A folder that workers share, for regrouping actuals. "
            "[default: the system's temporary folder; on a cluster, OUTPUT/_staging]",
        ),
        option_flags(CsvOptions),
    ]

    def decorate(command: Function) -> Function:
        for flag in reversed(flags):
            command = flag(command)
        return command

    return decorate
