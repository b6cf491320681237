"""Runs jobs together: a client thread for each, and one runner for all."""

import logging
from collections.abc import Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextvars import copy_context

from nnmint_dask._job.job import Unpublished, run_job, runner_for
from nnmint_dask._job.run_report import RunReport
from nnmint_dask._options import ClusterOptions
from nnmint_dask._plan.job_spec import FileJob
from nnmint_dask._runtime.progress import Progress

_WAKE_SECONDS = 0.2  # a signal that another thread receives does not end the main one's wait
_GRACE_SECONDS = 3.0  # in which running tasks may still finish, so that their work is kept

_Run = Future[RunReport]

log = logging.getLogger("nnmint_dask")


def run_many(
    jobs: Sequence[FileJob], cluster: ClusterOptions, progress: Sequence[Progress]
) -> list[RunReport | Exception]:
    """Return each job's report, or the error that ended it and no other job.

    An interruption is raised once every job has released its lease. A job that is already
    publishing finishes first. One that is deep in a solve is abandoned: its thread lives on.
    """
    pool, runs = ThreadPoolExecutor(len(jobs), "job"), dict[_Run, Unpublished]()
    with runner_for(list(jobs), cluster) as runner:
        try:
            for job, display in zip(jobs, progress, strict=True):
                view, own = runner.reporting_to(display), Unpublished()
                runs[pool.submit(copy_context().run, run_job, job, view, own)] = own
            while wait(runs, _WAKE_SECONDS).not_done:
                pass
        except KeyboardInterrupt:
            runner.stopping.set()
            log.warning("Stopping. Interrupt again to end at once.")
            _end(runs)
            raise
        finally:
            pool.shutdown(wait=not runner.stopping.is_set())
    return list(map(_report_or_error, runs))


def _end(runs: dict[_Run, Unpublished]) -> None:
    """Nothing can stop a thread inside a kernel, but without its lease it publishes nothing."""
    wait(runs, _GRACE_SECONDS)
    for run, unpublished in runs.items():
        if (lease := unpublished.lease) and not run.done():
            lease.withdraw()
        elif isinstance(report := _report_or_error(run), RunReport) and report.status == "done":
            log.warning("%s is published, and whole.", report.output)


def _report_or_error(run: _Run) -> RunReport | Exception:
    return error if isinstance(error := run.exception(), Exception) else run.result()
