"""The commands that run jobs on files: `reconcile`, `aggregate` and `submit`."""

import json
from collections.abc import Mapping
from dataclasses import asdict, replace
from datetime import date, datetime
from typing import TYPE_CHECKING, Any

import click

from nnmint_dask._cli.flags import SectionedCommand, json_flag, option_flags, single_flag
from nnmint_dask._cli.process import ending_on_signals
from nnmint_dask._errors import NnmintError, OptionError
from nnmint_dask._job.run_report import RunReport, failure_error
from nnmint_dask._options import AGGREGATE_OPTIONS, JOB_OPTIONS, ClusterOptions
from nnmint_dask._spelling import WorkflowWithFlags, speaking_as
from nnmint_dask._warnings import taken

if TYPE_CHECKING:
    from nnmint_dask._plan.job_spec import FileJob


@click.command(cls=SectionedCommand)
@click.argument("input", nargs=-1, required=True)
@click.argument("output")
@option_flags(*JOB_OPTIONS)
@json_flag
def reconcile(input: tuple[str, ...], output: str, as_json: bool, **options: Any) -> None:
    """Reconcile the forecasts in INPUT into the folder OUTPUT.

    \b
    Example:
      nnmint reconcile forecasts/ reconciled/ --keys region,store,item

    INPUT is Parquet, CSV or .xlsx files, folders of them, a quoted pattern, or a Delta or Iceberg
    table: one row per series and time, with null in the keys that a row sums over.
    `nnmint inspect INPUT` suggests the flags.

    Most runs need only the first two sections. Base forecasts are those of INPUT. A bottom series
    sets every key, and an aggregate sums others.
    """
    from nnmint_dask._plan.job_spec import Job

    _run_and_report(Job.of(input, output, options), options, as_json)


@click.command(cls=SectionedCommand)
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
    from nnmint_dask._plan.job_spec import AggregateJob

    _run_and_report(AggregateJob.of(history, output, options), options, as_json)


@click.command()
@click.argument("workflow")
@single_flag(
    "--date",
    "day",
    type=click.DateTime(["%Y-%m-%d"]),
    metavar="YYYY-MM-DD",
    help="What {date} stands for in paths. [default: today]",
)
@option_flags(ClusterOptions)
@option_flags(*JOB_OPTIONS, only=("overwrite", "keep_going", "dry_run", "strict"))
@json_flag
def submit(workflow: str, day: datetime | None, as_json: bool, **options: Any) -> None:
    """Run the jobs of the YAML file WORKFLOW together, on one cluster.

    The file has `jobs:`, a list in which each job has an input, an output and any options of
    `nnmint reconcile` or, with `structure:`, of `nnmint aggregate`. It may have `defaults:` for all
    of them. Flags override the file.
    """
    from nnmint_dask._cli.display import summarise
    from nnmint_dask._job.workflow import read_workflow

    night = day.date() if day else date.today()
    overrides = {name: value for name, value in options.items() if value is not None}
    ClusterOptions.take(overrides)  # a wrong flag is no fault of the file's
    with speaking_as("workflow"):
        read = read_workflow(workflow, night, overrides)
    interface = WorkflowWithFlags(frozenset(overrides))
    click.get_current_context().with_resource(speaking_as(interface))  # until the command ends
    ends = _run({f"{name}: ": job for name, job in read.jobs.items()}, read.cluster)

    errors: dict[str, Exception] = {}
    entries = []
    for (name, job), end in zip(read.jobs.items(), ends, strict=True):
        report = (
            RunReport(status="failed", output=job.output) if isinstance(end, Exception) else end
        )
        if report.status == "failed":
            errors[name] = end if isinstance(end, Exception) else failure_error(report)
        elif not as_json:
            click.echo(f"{name}: {summarise(report)}")
        cause = str(errors[name]) if name in errors else None
        entries.append({"name": name, "error": cause, **asdict(report)})
    if as_json:
        whole = {"ok": not errors, "date": night.isoformat(), "jobs": entries}
        click.echo(json.dumps(whole, indent=2))
    if errors:
        _fail(errors)


def _run(jobs: Mapping[str, "FileJob"], cluster: ClusterOptions) -> list[RunReport | Exception]:
    """Run jobs together. The lines of each one's progress start with its key."""
    from nnmint_dask._cli.display import showing_progress
    from nnmint_dask._job.job import run_many

    about_flags = taken()
    warned = [replace(job, warnings=job.warnings + about_flags) for job in jobs.values()]
    with ending_on_signals(), showing_progress() as progress:
        return run_many(warned, cluster, list(map(progress, jobs)))


def _run_and_report(job: "FileJob", options: Mapping[str, Any], as_json: bool) -> None:
    from nnmint_dask._cli.display import summarise

    [report] = _run({"": job}, ClusterOptions.take(options))
    if isinstance(report, Exception):
        raise report
    if as_json:
        click.echo(json.dumps(asdict(report), indent=2))
    if report.failures:
        raise failure_error(report)
    if not as_json:
        click.echo(summarise(report))


def _fail(errors: dict[str, Exception]) -> None:
    for name, error in errors.items():
        click.echo(f"error: {name}: {error}", err=True)
    for error in errors.values():
        if not isinstance(error, NnmintError | OSError):
            raise error  # a bug, whose traceback is wanted
    is_usage = all(isinstance(error, OptionError) for error in errors.values())
    raise click.exceptions.Exit(2 if is_usage else 1)
