"""`nnmint evaluate`."""

import json
from dataclasses import asdict
from typing import Any

import click

from nnmint_dask._cli.flags import json_flag, option_flags
from nnmint_dask._cli.review_flags import actuals_flags, hierarchy_flag
from nnmint_dask._options import ClusterOptions, ReadOptions
from nnmint_dask._warnings import taken


@click.command()
@click.argument("output")
@actuals_flags(required=True)
@hierarchy_flag
@option_flags(ClusterOptions)
@json_flag
def evaluate(
    output: str,
    actuals: str,
    actual: str,
    absent_actuals: str,
    residuals: str | None,
    scratch: str | None,
    hierarchy: str | None,
    as_json: bool,
    **options: Any,
) -> None:
    """Score the forecasts in OUTPUT against actuals.

    Gives RMSE, MAE and bias of the base and the reconciled forecasts, by level and by horizon.
    For quantiles it adds pinball loss, scaled CRPS and coverage. Each kind of period is scored
    on its own.
    """
    from nnmint_dask._cli.display import showing_progress
    from nnmint_dask._publish.finished import Finished
    from nnmint_dask._review.evaluate.actual_routes import ActualsSource
    from nnmint_dask._review.evaluate.evaluation import evaluate_output
    from nnmint_dask._review.evaluate.score_tables import accuracy_record, describe_accuracy
    from nnmint_dask._runtime.runner import open_runner

    cluster = ClusterOptions.take(options)
    source = ActualsSource(actuals, actual, absent_actuals, ReadOptions.take(options), scratch)
    finished = Finished.open(output)
    with showing_progress() as progress, open_runner(cluster) as runner:
        shown = runner.reporting_to(progress(""))
        scores = evaluate_output(finished, source, hierarchy, residuals, cluster, shown)
    if as_json:
        values = {column: accuracy_record(accuracy) for column, accuracy in scores.items()}
        whole = {"output": finished.root, "values": values, "warnings": list(map(asdict, taken()))}
        click.echo(json.dumps(whole, indent=2))
    else:
        click.echo("\n\n".join(describe_accuracy(*scored) for scored in scores.items()))
