"""`nnmint report`."""

from typing import Any

import click

from nnmint_dask._cli.flags import option_flags, single_flag
from nnmint_dask._cli.review_flags import actuals_flags, hierarchy_flag
from nnmint_dask._options import ClusterOptions, ReadOptions, option_names, warn_unused


@click.command()
@click.argument("output")
@single_flag("--to", metavar="PATH", required=True, help="The HTML file to write.")
@actuals_flags(required=False)
@hierarchy_flag
@option_flags(ClusterOptions)
def report(
    output: str,
    to: str,
    actuals: str | None,
    actual: str,
    absent_actuals: str,
    residuals: str | None,
    scratch: str | None,
    hierarchy: str | None,
    **options: Any,
) -> None:
    """Write a page that shows what changed in OUTPUT.

    The page is one file and needs no network. With --actuals it also shows accuracy.
    """
    from nnmint_dask._cli.display import showing_progress
    from nnmint_dask._publish.finished import Finished
    from nnmint_dask._review.evaluate.actual_routes import ActualsSource
    from nnmint_dask._review.report.reporting import write_report
    from nnmint_dask._runtime.runner import open_runner

    cluster, reading = ClusterOptions.take(options), ReadOptions.take(options)
    source = None
    if actuals is not None:
        source = ActualsSource(actuals, actual, absent_actuals, reading, scratch)
    else:
        reading.warn_if_set(option_names(ReadOptions), "without --actuals")
        given = {"actual": actual != "y", "residuals": residuals, "scratch": scratch}
        given["absent_actuals"] = absent_actuals != "skip"
        for name in filter(given.get, given):
            warn_unused(name, "without --actuals")
    finished = Finished.open(output)
    with showing_progress() as progress, open_runner(cluster) as runner:
        shown = runner.reporting_to(progress(""))
        write_report(finished, to, source, hierarchy, residuals, cluster, shown)
    click.echo(f"Wrote {to}")
