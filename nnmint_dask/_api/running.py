"""Runs a job on files for a Python function."""

from collections.abc import Mapping
from typing import Any

from nnmint_dask._job.job import run_job, runner_for
from nnmint_dask._job.reports import failure_error
from nnmint_dask._job.run_report import RunReport
from nnmint_dask._options import ClusterOptions
from nnmint_dask._plan.job_spec import FileJob
from nnmint_dask._warnings import from_records, pass_on


def run_to_the_end(job: FileJob, options: Mapping[str, Any]) -> RunReport:
    with runner_for([job], ClusterOptions.take(options)) as runner:
        report = run_job(job, runner)
    if report.failures:
        raise failure_error(report)
    pass_on(from_records(report.warnings))
    return report
