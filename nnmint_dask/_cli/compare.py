"""`nnmint compare`."""

import json
from dataclasses import asdict
from typing import Any

import click

from nnmint_dask._cli.flags import json_flag, option_flags
from nnmint_dask._cli.review_flags import observed_flags, scratch_flag
from nnmint_dask._options import ClusterOptions, InputOptions, TableOptions
from nnmint_dask._warnings import taken

_COLUMNS = ("keys", "hierarchy", "id", "id_separator", "total_label", "time", "value", "group")
_FOR_SOME = ("residuals", "history", "level")
_PLANS = ("fixed", "lower", "upper", "period", "period_label", "partial")
_HANDLING = ("clip_base", "missing", "childless", "allow_varying", "tolerance", "max_iterations")


@click.command()
@click.argument("input", nargs=-1, required=True)
@observed_flags(required=True)
@option_flags(TableOptions, only=_COLUMNS)
@option_flags(TableOptions, only=_FOR_SOME)
@option_flags(TableOptions, only=_PLANS)
@option_flags(TableOptions, only=_HANDLING)
@scratch_flag("the system's temporary folder")
@option_flags(InputOptions, ClusterOptions)
@json_flag
def compare(
    input: tuple[str, ...],
    actuals: str,
    actual: str,
    absent_actuals: str,
    scratch: str | None,
    as_json: bool,
    **options: Any,
) -> None:
    """Rank every weighting and baseline on the past forecasts in INPUT.

    \b
    Example:
      nnmint compare past/ --actuals sales/ --keys region,store,item --group origin

    The score is the mean over levels of RMSE relative to the base's. It prints the command for the
    best, and writes no forecasts. --residuals adds the estimated weights, --history top-down by
    past shares, and --level middle-out.
    """
    from nnmint_dask._cli.display import showing_progress
    from nnmint_dask._review.compare.advice import Request
    from nnmint_dask._review.compare.comparison import compare_methods
    from nnmint_dask._review.compare.tables import comparison_record, describe_comparison
    from nnmint_dask._review.evaluate.actual_routes import ActualsSource
    from nnmint_dask._runtime.runner import open_runner

    reading = InputOptions.take(options)
    given, cluster = TableOptions.take(options), ClusterOptions.take(options)
    source = ActualsSource(actuals, actual, absent_actuals, reading, scratch)
    with showing_progress() as progress, open_runner(cluster) as runner:
        compared = compare_methods(
            input, given, reading, source, cluster, runner.reporting_to(progress(""))
        )
    request = Request(input, given, reading, cluster)
    if as_json:
        whole = comparison_record(compared, request) | {"warnings": list(map(asdict, taken()))}
        click.echo(json.dumps(whole, indent=2))
    else:
        click.echo(describe_comparison(compared, request))
