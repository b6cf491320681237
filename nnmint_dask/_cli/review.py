"""The commands that publish no forecasts: `inspect`, `verify`, `evaluate`, `report`, `compare`."""

import json
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import asdict
from typing import TYPE_CHECKING, Any

import click

from nnmint_dask._cli.flags import Decorator, json_flag, option_flags, single_flag, stacked
from nnmint_dask._errors import counted
from nnmint_dask._options import (
    ClusterOptions,
    InputOptions,
    ReadOptions,
    TableOptions,
    option_names,
    warn_unused,
)
from nnmint_dask._warnings import about_the_result, from_records, pass_on, taken

if TYPE_CHECKING:
    from nnmint_dask._review.evaluate.actual_routes import ActualsSource
    from nnmint_dask._runtime.tasks import Runner

# The options of `reconcile` that `inspect` and `compare` take.
_ROLES = ("keys", "hierarchy", "id", "id_separator", "time", "value", "group")
_PLANS = ("lower", "upper", "period", "period_label", "partial")
_FOR_SOME = ("total_label", "residuals", "history", "level", "fixed")
_HANDLING = ("clip_base", "missing", "childless", "allow_varying", "tolerance", "max_iterations")

_hierarchy_flag = single_flag(
    "--hierarchy", metavar="PATH", help="The run's hierarchy, if it has moved since."
)


def _observed_flags(required: bool) -> Decorator:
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


def _scratch_flag(default: str) -> Decorator:
    text = f"A folder that workers share, for regrouping rows. [default: {default}]"
    return single_flag("--scratch", metavar="PATH", help=text)


def _actuals_flags(required: bool) -> Decorator:
    return stacked(
        _observed_flags(required),
        single_flag(
            "--residuals",
            metavar="PATH",
            help="The residuals that the run drew quantiles from, if its inputs have moved since.",
        ),
        _scratch_flag("the system's temporary folder; on a cluster, OUTPUT/_staging"),
        option_flags(ReadOptions),
    )


def _actuals(options: Mapping[str, Any], reading: ReadOptions) -> "ActualsSource":
    from nnmint_dask._review.evaluate.actual_routes import ActualsSource

    path, column, absent = options["actuals"], options["actual"], options["absent_actuals"]
    return ActualsSource(path, column, absent, reading, options["scratch"])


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
@_hierarchy_flag
@option_flags(ClusterOptions)
def verify(output: str, hierarchy: str | None, **options: Any) -> None:
    """Check that OUTPUT is whole, and that its forecasts add up.

    Checks the files against the manifest, and the forecasts, quantiles and draws for what their
    method guarantees. Exit code 1 names what is wrong.
    """
    from nnmint_dask._publish.finished import Finished
    from nnmint_dask._review.verify.verification import verify_output

    cluster, finished = ClusterOptions.take(options), Finished.open_unconfirmed(output)
    with _shown_runner(cluster) as runner:
        verify_output(finished, hierarchy, runner)
    pass_on(about_the_result(from_records(finished.manifest.summary.get("warnings", ()))))
    files = finished.manifest.files
    rows = counted(sum(file.rows for file in files), "row")
    whole = f"Verified {rows} in {counted(len(files), 'file')}: as in the manifest"
    if finished.manifest.command != "reconcile":
        click.echo(f"{whole}, and finite.")
        return
    run = finished.options
    sign = ", non-negative" if run.chosen_method.is_nonnegative and not run.lower else ""
    sign += ", within their bounds" if run.bound_columns else ""
    over = " over series and time" if run.period else ""
    more = " Each draw adds up." if run.sample or run.keep_draws else ""
    more += " The quantiles are in order." if run.quantiles else ""
    if run.chosen_method.keeps_level:
        more += f" The level that {run.method} keeps has its base forecasts."
    more += " The whole units add up exactly." if run.whole_units else ""
    if run.period and run.partial == "prorate":
        more += " Prorated shares are not in the output, so sums that need them are not checked."
    click.echo(f"{whole}, finite{sign} and coherent{over}.{more}")


@click.command()
@click.argument("output")
@_actuals_flags(required=True)
@_hierarchy_flag
@option_flags(ClusterOptions)
@json_flag
def evaluate(output: str, hierarchy: str | None, as_json: bool, **options: Any) -> None:
    """Score the forecasts in OUTPUT against actuals.

    Gives RMSE, MAE and bias of the base and the reconciled forecasts, by level and by horizon.
    For quantiles it adds pinball loss, scaled CRPS and coverage. Each kind of period is scored
    on its own.
    """
    from nnmint_dask._publish.finished import Finished
    from nnmint_dask._review.evaluate.evaluation import evaluate_output
    from nnmint_dask._review.evaluate.score_tables import accuracy_record, describe_accuracy

    cluster = ClusterOptions.take(options)
    source = _actuals(options, ReadOptions.take(options))
    finished = Finished.open(output)
    with _shown_runner(cluster) as runner:
        scores = evaluate_output(finished, source, hierarchy, options["residuals"], cluster, runner)
    if as_json:
        values = {column: accuracy_record(accuracy) for column, accuracy in scores.items()}
        _print_json({"output": finished.root, "values": values})
    else:
        click.echo("\n\n".join(describe_accuracy(*scored) for scored in scores.items()))


@click.command()
@click.argument("output")
@single_flag("--to", metavar="PATH", required=True, help="The HTML file to write.")
@_actuals_flags(required=False)
@_hierarchy_flag
@option_flags(ClusterOptions)
def report(output: str, to: str, hierarchy: str | None, **options: Any) -> None:
    """Write a page that shows what changed in OUTPUT.

    The page is one file and needs no network. With --actuals it also shows accuracy.
    """
    from nnmint_dask._publish.finished import Finished
    from nnmint_dask._review.report.reporting import write_report

    cluster, reading = ClusterOptions.take(options), ReadOptions.take(options)
    source = None
    if options["actuals"] is not None:
        source = _actuals(options, reading)
    else:
        reading.warn_if_set(option_names(ReadOptions), "without --actuals")
        defaults = {"actual": "y", "residuals": None, "scratch": None, "absent_actuals": "skip"}
        for name in (name for name, default in defaults.items() if options[name] != default):
            warn_unused(name, "without --actuals")
    finished = Finished.open(output)
    with _shown_runner(cluster) as runner:
        write_report(finished, to, source, hierarchy, options["residuals"], cluster, runner)
    click.echo(f"Wrote {to}")


@click.command()
@click.argument("input", nargs=-1, required=True)
@_observed_flags(required=True)
@option_flags(TableOptions, only=(*_ROLES, *_FOR_SOME, *_PLANS, *_HANDLING))
@_scratch_flag("the system's temporary folder")
@option_flags(InputOptions, ClusterOptions)
@json_flag
def compare(input: tuple[str, ...], as_json: bool, **options: Any) -> None:
    """Rank every weighting and baseline on the past forecasts in INPUT.

    \b
    Example:
      nnmint compare past/ --actuals sales/ --keys region,store,item --group origin

    The score is the mean over levels of RMSE relative to the base's. It prints the command for the
    best, and writes no forecasts. --residuals adds the estimated weights, --history top-down by
    past shares, and --level middle-out.
    """
    from nnmint_dask._review.compare.advice import Request, comparison_record, describe_comparison
    from nnmint_dask._review.compare.comparison import compare_methods

    reading = InputOptions.take(options)
    given, cluster = TableOptions.take(options), ClusterOptions.take(options)
    source = _actuals(options, reading)
    with _shown_runner(cluster) as runner:
        compared = compare_methods(input, given, reading, source, cluster, runner)
    request = Request(input, given, reading, cluster)
    if as_json:
        _print_json(comparison_record(compared, request))
    else:
        click.echo(describe_comparison(compared, request))
