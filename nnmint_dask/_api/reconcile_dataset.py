"""`reconcile_dataset`: files in, and a published folder out."""

from typing import Any

from nnmint_dask._job.job import failure_error, run_job, runner_for
from nnmint_dask._job.run_report import RunReport
from nnmint_dask._options import JOB_OPTIONS, ClusterOptions, reject_unknown, takes_options
from nnmint_dask._plan.job_spec import Job
from nnmint_dask._warnings import from_records, pass_on


@takes_options(*JOB_OPTIONS)
def reconcile_dataset(input: Any, output: Any, **options: Any) -> RunReport:
    """Reconcile the forecasts in `input`, and publish them in the folder `output`.

    This is `nnmint reconcile`, with the same options. `scheduler` may also be a Dask `Client`.
    """
    reject_unknown(options, *JOB_OPTIONS)
    job = Job.of(input, output, options)
    with runner_for([job], ClusterOptions.take(options)) as runner:
        report = run_job(job, runner)
    if report.failures:
        raise failure_error(report)
    pass_on(from_records(report.warnings))
    return report
