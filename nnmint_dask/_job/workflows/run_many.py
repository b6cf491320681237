"""Runs jobs together: a client thread for each, and one runner for all."""

import logging
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextvars import copy_context

from nnmint_dask._job.job import run_job, runner_for
from nnmint_dask._job.run_report import RunReport
from nnmint_dask._options import ClusterOptions
from nnmint_dask._plan.job_spec import FileJob
from nnmint_dask._runtime.progress import Progress
from nnmint_dask._runtime.tasks import Runner

_WAKE_SECONDS = 0.2  # a signal that another thread receives does not end the main one's wait

log = logging.getLogger("nnmint_dask")


def run_many(
    jobs: Sequence[FileJob], cluster: ClusterOptions, progress: Sequence[Progress]
) -> list[RunReport | Exception]:
    """Return each job's report, or the error that ended it and no other job.

    An interruption is raised once every job has released its lease. A job that is already
    publishing finishes first.
    """
    with runner_for(list(jobs), cluster) as runner, ThreadPoolExecutor(len(jobs), "job") as pool:
        try:
            runs = [
                pool.submit(copy_context().run, _report_or_error, job, runner.reporting_to(display))
                for job, display in zip(jobs, progress, strict=True)
            ]
            while wait(runs, _WAKE_SECONDS).not_done:
                pass
        except KeyboardInterrupt:
            runner.stopping.set()
            log.warning("Stopping. Interrupt again to end at once.")
            raise
    return [run.result() for run in runs]


def _report_or_error(job: FileJob, runner: Runner) -> RunReport | Exception:
    try:
        return run_job(job, runner)
    except Exception as error:
        return error
