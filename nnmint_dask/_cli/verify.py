"""`nnmint verify`."""

from typing import Any

import click

from nnmint_dask._cli.flags import option_flags
from nnmint_dask._cli.review_flags import hierarchy_flag
from nnmint_dask._errors import counted
from nnmint_dask._options import ClusterOptions
from nnmint_dask._warnings import about_the_result, from_records, pass_on


@click.command()
@click.argument("output")
@hierarchy_flag
@option_flags(ClusterOptions)
def verify(output: str, hierarchy: str | None, **options: Any) -> None:
    """Check that OUTPUT is whole, and that its forecasts add up.

    Checks the files against the manifest, and the forecasts, quantiles and draws for what their
    method guarantees. Exit code 1 names what is wrong.
    """
    from nnmint_dask._cli.display import showing_progress
    from nnmint_dask._publish.finished import Finished
    from nnmint_dask._review.verify.verification import verify_output
    from nnmint_dask._runtime.runner import open_runner

    cluster, finished = ClusterOptions.take(options), Finished.open_unconfirmed(output)
    with showing_progress() as progress, open_runner(cluster) as runner:
        verify_output(finished, hierarchy, runner.reporting_to(progress("")))
    pass_on(about_the_result(from_records(finished.manifest.summary.get("warnings", ()))))
    files = finished.manifest.files
    rows = counted(sum(file.rows for file in files), "row")
    whole = f"Verified {rows} in {counted(len(files), 'file')}: as in the manifest"
    if finished.manifest.command != "reconcile":
        click.echo(f"{whole}, and finite.")
        return
    run = finished.options
    sign = ", non-negative" if run.chosen_method.is_nonnegative and not run.lower else ""
    sign += ", within their bounds" if run.limit_columns else ""
    over = " over series and time" if run.period else ""
    more = " Each draw adds up." if run.sample or run.keep_draws else ""
    more += " The quantiles are in order." if run.quantiles else ""
    if run.chosen_method.keeps_level:
        more += f" The level that {run.method} keeps has its base forecasts."
    more += " The whole units add up exactly." if run.whole_units else ""
    if run.period and run.partial == "prorate":
        more += " Prorated shares are not in the output, so sums that need them are not checked."
    click.echo(f"{whole}, finite{sign} and coherent{over}.{more}")
