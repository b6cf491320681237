"""`nnmint submit`."""

import json
from dataclasses import asdict, replace
from datetime import date, datetime
from typing import Any

import click

from nnmint_dask._cli.flags import json_flag, option_flags, single_flag
from nnmint_dask._errors import NnmintError, OptionError
from nnmint_dask._options import ClusterOptions, GroupOutputOptions, SolverOptions
from nnmint_dask._spelling import WorkflowWithFlags, speaking_as
from nnmint_dask._warnings import taken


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
@option_flags(GroupOutputOptions, only=("overwrite", "keep_going", "dry_run"))
@option_flags(SolverOptions, only=("strict",))
@json_flag
def submit(workflow: str, day: datetime | None, as_json: bool, **options: Any) -> None:
    """Run the jobs of the YAML file WORKFLOW together, on one cluster.

    The file has `jobs:`, a list in which each job has an input, an output and any options of
    `nnmint reconcile` or, with `structure:`, of `nnmint aggregate`. It may have `defaults:` for all
    of them. Flags override the file.
    """
    from nnmint_dask._cli.display import showing_progress
    from nnmint_dask._cli.signals import ending_on_signals
    from nnmint_dask._cli.summary import summarise
    from nnmint_dask._job.reports import failure_error
    from nnmint_dask._job.run_report import RunReport
    from nnmint_dask._job.workflows.run_many import run_many
    from nnmint_dask._job.workflows.workflow import read_workflow

    night = day.date() if day else date.today()
    overrides = {name: value for name, value in options.items() if value is not None}
    ClusterOptions.take(overrides)  # a wrong flag is no fault of the file's
    with speaking_as("workflow"):
        read = read_workflow(workflow, night, overrides)
    interface = WorkflowWithFlags(frozenset(overrides))
    click.get_current_context().with_resource(speaking_as(interface))  # until the command ends
    about_flags = taken()
    jobs = [replace(job, warnings=job.warnings + about_flags) for job in read.jobs.values()]
    with ending_on_signals(), showing_progress() as progress:
        displays = [progress(f"{name}: ") for name in read.jobs]
        ends = run_many(jobs, read.cluster, displays)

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


def _fail(errors: dict[str, Exception]) -> None:
    for name, error in errors.items():
        click.echo(f"error: {name}: {error}", err=True)
    for error in errors.values():
        if not isinstance(error, NnmintError | OSError):
            raise error  # a bug, whose traceback is wanted
    is_usage = all(isinstance(error, OptionError) for error in errors.values())
    raise click.exceptions.Exit(2 if is_usage else 1)
