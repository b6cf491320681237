"""The commands that publish no forecasts: `inspect`, `verify`, `evaluate`, `report`, `compare`."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict
from typing import TYPE_CHECKING, Any

import click

from nnmint_dask._cli.flags import SectionedCommand, json_flag, option_flags, single_flag
from nnmint_dask._options import ClusterOptions, InputOptions, TableOptions, option_names
from nnmint_dask._review.options import NOT_COMPARED, ActualsOptions, MovedOptions
from nnmint_dask._warnings import taken

if TYPE_CHECKING:
    from nnmint_dask._runtime.tasks import Runner

# The options of `reconcile` that `inspect` takes.
_ROLES = ("keys", "hierarchy", "id", "id_separator", "time", "value", "group")
_PLANS = ("lower", "upper", "period", "period_label", "partial")


@contextmanager
def _shown_runner(cluster: ClusterOptions) -> Iterator["Runner"]:
    from nnmint_dask._cli.display import showing_progress
    from nnmint_dask._runtime.runner import open_runner

    with showing_progress() as progress, open_runner(cluster) as runner:
        yield runner.reporting_to(progress(""))


def _print_json(record: dict[str, Any]) -> None:
    click.echo(json.dumps(record | {"warnings": list(map(asdict, taken()))}, indent=2))


@click.command()
@click.argument("input", nargs=-1, required=True)
@option_flags(TableOptions, only=(*_ROLES, "sample", "base_quantiles", *_PLANS))
@option_flags(InputOptions)
def inspect(input: tuple[str, ...], **options: Any) -> None:
    """Describe the forecasts in INPUT, and print the command that reconciles them.

    The roles of the columns are guessed. Options correct a guess.
    """
    from nnmint_dask._inspection.findings import describe
    from nnmint_dask._inspection.inspection import inspect_input

    click.echo(describe(inspect_input(input, options)))


@click.command()
@click.argument("output")
@option_flags(MovedOptions, only=["hierarchy"])
@option_flags(ClusterOptions)
def verify(**options: Any) -> None:
    """Check that OUTPUT is whole, and that its forecasts add up.

    Checks the files against the manifest, and the forecasts, quantiles and draws for what their
    method guarantees. Exit code 1 names what is wrong.
    """
    from nnmint_dask._review.verify.verification import verify_output

    click.echo(verify_output(options, _shown_runner))


@click.command()
@click.argument("output")
@option_flags(ActualsOptions, MovedOptions, ClusterOptions, required="actuals")
@json_flag
def evaluate(as_json: bool, **options: Any) -> None:
    """Score the forecasts in OUTPUT against actuals.

    Gives RMSE, MAE and bias of the base and the reconciled forecasts, by level and by horizon.
    For quantiles it adds pinball loss, scaled CRPS and coverage. Each kind of period is scored
    on its own, and so are rows without a base forecast, such as a lead time's.
    """
    from nnmint_dask._review.evaluate.evaluation import evaluate_output
    from nnmint_dask._review.evaluate.score_tables import accuracy_record

    found = evaluate_output(options, _shown_runner)
    if as_json:
        values = {column: accuracy_record(accuracy) for column, accuracy in found.values.items()}
        _print_json({"output": found.output, "values": values})
    else:
        click.echo(found)


@click.command()
@click.argument("output")
@single_flag("--to", metavar="PATH", required=True, help="The HTML file to write.")
@option_flags(ActualsOptions, MovedOptions, ClusterOptions)
def report(**options: Any) -> None:
    """Write a page that shows what changed in OUTPUT.

    The page is one file and needs no network. With --actuals it also shows accuracy.
    """
    from nnmint_dask._review.report.reporting import write_report

    write_report(options, _shown_runner)
    click.echo(f"Wrote {options['to']}")


@click.command(cls=SectionedCommand)
@click.argument("input", nargs=-1, required=True)
@option_flags(TableOptions, only=[n for n in option_names(TableOptions) if n not in NOT_COMPARED])
@option_flags(ActualsOptions, InputOptions, ClusterOptions, required="actuals")
@click.option("--all", "shows_all", is_flag=True, help="Show every candidate, as --json does.")
@json_flag
def compare(as_json: bool, shows_all: bool, **options: Any) -> None:
    """Rank every weighting and baseline on the past forecasts in INPUT.

    \b
    Example:
      nnmint compare past/ --actuals sales/ --keys region,store,item --group origin

    The score is the mean over levels of RMSE relative to the base's. It shows the best few and the
    default, prints the command for the best, and writes no forecasts. Base quantiles add
    wls_interval, --residuals the estimated weights, --history top-down by past shares, and --level
    middle-out. Weights from intervals or residuals are tried with --robust too.

    With --quantiles, the score is of pinball loss, and coverage is shown. Each candidate then uses
    --match-point, and the default is tried without it too.
    """
    from nnmint_dask._review.compare.advice import comparison_record, describe_comparison
    from nnmint_dask._review.compare.comparison import compare_methods

    compared = compare_methods(options, _shown_runner)
    if as_json:
        _print_json(comparison_record(compared))
    else:
        click.echo(describe_comparison(compared, shows_all))
