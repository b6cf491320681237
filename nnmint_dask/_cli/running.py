"""Runs one job on files for a command, and prints its report."""

import json
from collections.abc import Mapping
from dataclasses import asdict, replace
from typing import Any

import click

from nnmint_dask._cli.display import showing_progress
from nnmint_dask._cli.signals import ending_on_signals
from nnmint_dask._cli.summary import summarise
from nnmint_dask._job.reports import failure_error
from nnmint_dask._job.workflows.run_many import run_many
from nnmint_dask._options import ClusterOptions
from nnmint_dask._plan.job_spec import FileJob
from nnmint_dask._warnings import taken


def run_and_report(job: FileJob, options: Mapping[str, Any], as_json: bool) -> None:
    job = replace(job, warnings=job.warnings + taken())
    with ending_on_signals(), showing_progress() as progress:
        [report] = run_many([job], ClusterOptions.take(options), [progress("")])
    if isinstance(report, Exception):
        raise report
    if as_json:
        click.echo(json.dumps(asdict(report), indent=2))
    if report.failures:
        raise failure_error(report)
    if not as_json:
        click.echo(summarise(report))
