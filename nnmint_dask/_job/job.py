"""Runs jobs from their input to their published output: one alone, or several on one runner."""

import logging
import tempfile
import time
import uuid
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import AbstractContextManager, suppress
from contextvars import copy_context
from dataclasses import asdict, dataclass, replace
from datetime import UTC, datetime
from typing import Any, Protocol

from nnmint_dask._errors import InputError, NnmintError, StorageError
from nnmint_dask._io.files.listing import digest, enclosing_partition
from nnmint_dask._io.lakehouse.delta import require_deltalake
from nnmint_dask._io.opening import Sources, unused_read_options
from nnmint_dask._job.export import (
    export_result,
    require_exportable,
    require_replaceable,
    withdraw_export,
)
from nnmint_dask._job.reconciliation import Reconciliation
from nnmint_dask._job.run_report import RunReport, failure_error
from nnmint_dask._options import ClusterOptions
from nnmint_dask._plan.job_spec import AggregateJob, FileJob, Job, input_fingerprint
from nnmint_dask._plan.packing import part_rows
from nnmint_dask._publish import delta, staging
from nnmint_dask._publish.contents import Contents, part_name
from nnmint_dask._publish.finished import Finished
from nnmint_dask._publish.lease import Lease
from nnmint_dask._publish.manifest import SUCCESS, Manifest, OutputFile, read_manifest
from nnmint_dask._publish.staging import PartMetadata
from nnmint_dask._publish.switch import Output
from nnmint_dask._runtime.runner import open_runner
from nnmint_dask._runtime.tasks import Progress, Runner, interrupted
from nnmint_dask._spelling import spell
from nnmint_dask._storage import storage
from nnmint_dask._version import __version__
from nnmint_dask._warnings import (
    about_the_result,
    collected,
    collecting,
    from_records,
    pass_on,
    refuse,
)

_WAKE_SECONDS = 0.2  # a signal that another thread receives does not end the main one's wait
_GRACE_SECONDS = 3.0  # in which running tasks may still finish, so that their work is kept

_Run = Future[RunReport]

log = logging.getLogger("nnmint_dask")


class Work(Protocol):
    """What a job does between opening its sources and publishing its result."""

    def plan(self, scratch: str, choose_part_rows: Callable[[int], int]) -> int:
        """Return the rows of the result. `choose_part_rows` turns those into a part's."""

    def stage(self, folder: str, scratch: str, lease: str) -> list[PartMetadata] | None:
        """Bring all parts into `folder`. Return their metadata in order, or None if some failed."""

    def report(self, status: str) -> RunReport:
        """The job adds the time, the snapshots and the warnings."""


@dataclass
class _Unpublished:
    """A job's lease until it begins to publish. Withdrawing it abandons the job."""

    lease: Lease | None = None


def _runner_for(jobs: list[FileJob], options: ClusterOptions) -> AbstractContextManager[Runner]:
    """Return a context manager for the runner. Dry runs need no cluster."""
    is_dry = all(job.handling.dry_run for job in jobs)
    return open_runner(replace(options, scheduler="threads") if is_dry else options)


def run_to_the_end(job: FileJob, options: Mapping[str, Any]) -> RunReport:
    """For the Python functions: run a job in this thread, raise its failures, emit its warnings."""
    with _runner_for([job], ClusterOptions.take(options)) as runner:
        report = run_job(job, runner)
    if report.failures:
        raise failure_error(report)
    pass_on(from_records(report.warnings))
    return report


@collecting()
def run_job(job: FileJob, runner: Runner, unpublished: _Unpublished | None = None) -> RunReport:
    """Plan, stage, publish and export, unless the output is finished already.

    Under `keep_going`, bad groups are in the report. Every other failure is raised.
    """
    pass_on(job.warnings)
    started, unpublished = time.perf_counter(), unpublished or _Unpublished()
    require_exportable(job, rows=0)
    if job.handling.format == "delta":
        require_deltalake(spell("format", "delta"))
    sources, output = job.open_sources(), Output(job.output)
    paths = (file.path for source in sources.values() for file in source.files)
    for name, reason in unused_read_options(paths).items():
        job.reading.warn_if_set([name], reason)
    # This refuses a folder that holds other data.
    Contents.of(output.root).require_format(output.root, job.handling.format)
    output.warn_if_nested()
    if job.handling.dry_run:
        _require_writable(job, overwrite=True)
        work = _work_of(job, sources, runner)
        with tempfile.TemporaryDirectory() as scratch:
            require_exportable(job, work.plan(scratch, part_rows))
        return _report(job, sources, work.report("planned"), started)
    if report := _already_finished(job, sources, output):
        output.tidy()
    else:
        require_replaceable(job)
        with output.leased() as lease:
            unpublished.lease = lease
            report = _run_leased(job, sources, output, runner, lease, unpublished, started)
    if job.handling.export and report.status != "failed":
        with collecting() as warnings:
            export_result(job, job.handling.export, again=report.status == "done")
        if job.options.strict:
            refuse(warnings)
        report = replace(report, warnings=[*report.warnings, *map(asdict, warnings)])
    return report


def _run_leased(
    job: FileJob,
    sources: Sources,
    output: Output,
    runner: Runner,
    lease: Lease,
    unpublished: _Unpublished,
    started: float,
) -> RunReport:
    """Finish an interrupted switch. Unless that is the result wanted, solve and publish."""
    contents = Contents.of(output.root)
    contents.require_format(output.root, job.handling.format)
    switched = output.complete_switch(contents, lease, runner)
    if switched and not _what_changed(job, sources, switched):
        finished = Finished(output.root, switched)
        if not (job.handling.overwrite and finished.has_later_commits()):
            finished.warn_of_later_commits()
            return _earlier_report(job, switched, reused_rows=switched.summary["rows"])
    # Another run may have finished since the first look.
    if report := _already_finished(job, sources, output):
        return report
    _require_writable(job, job.handling.overwrite)

    folder = f"{output.staging}/{job.settings_fingerprint}"
    scratch = f"{folder}/scratch/{uuid.uuid4().hex[:12]}"
    lease.clear([f"{folder}/scratch"])  # of a run that was killed
    try:
        runner.require_visible([lease.path, *(source.files[0].path for source in sources.values())])
        work = _work_of(job, sources, runner)
        rows = work.plan(scratch, lambda n: staging.lasting_part_rows(folder, part_rows(n)))
        require_exportable(job, rows)
        metadata = work.stage(folder, scratch, lease.path)
    finally:
        with suppress(StorageError):
            if lease.is_held():  # or else the folder is another run's by now
                staging.tidy(folder, lease)

    if metadata is None:
        return _report(job, sources, work.report("failed"), started)
    files, staged = _files(metadata, job.handling.format)
    if not switched:
        contents.warn_of_unlisted(files)
    report = _report(job, sources, work.report("done"), started)
    if any(source.has_changed() for source in sources.values()):
        raise NnmintError(
            "Files of the input were added, changed or removed during the run, so nothing was "
            "published.\nRun again once it is complete: work on unchanged files is kept."
        )
    _require_writable(job, job.handling.overwrite)  # the table may have changed meanwhile
    unpublished.lease = None  # first, so that an interruption either waits for this or stops it
    if runner.stopping.is_set():
        raise interrupted()
    lease.confirm()
    withdraw_export(job)
    names = [f"{job.settings_fingerprint}/{name}" for name in staged]
    manifest = Manifest(
        package_version=__version__,
        created=datetime.now(UTC).isoformat(timespec="seconds"),
        command=job.command,
        input=job.inputs[0],
        other_inputs=list(job.inputs[1:]),
        settings=job.settings,
        settings_fingerprint=job.settings_fingerprint,
        input_fingerprint=input_fingerprint(sources),
        files=files,
        summary=asdict(report),
    )
    output.publish(manifest, names, lease)
    return report


def _require_writable(job: FileJob, overwrite: bool) -> None:
    if job.handling.format == "delta" and (error := delta.refusal(job.output, overwrite)):
        raise error


def _work_of(job: FileJob, sources: Sources, runner: Runner) -> Work:
    if isinstance(job, AggregateJob):
        from nnmint_dask._job.aggregation import Aggregation  # which reconciling does not need

        return Aggregation(job, sources, runner)
    assert isinstance(job, Job)
    return Reconciliation(job, sources, runner)


def _report(job: FileJob, sources: Sources, report: RunReport, started: float) -> RunReport:
    """Under `strict`, this is where the run's warnings are refused."""
    if job.options.strict and not report.failures:
        refuse(collected())
    return replace(
        report,
        snapshots={role: source.snapshot for role, source in sources.items() if source.snapshot},
        seconds=time.perf_counter() - started,
        warnings=[asdict(warning) for warning in collected()],
    )


def _files(finished: list[PartMetadata], format: str) -> tuple[list[OutputFile], list[str]]:
    """Return the result's files, and the staged name of each."""
    result, files, staged = digest([metadata.fingerprint for metadata in finished]), [], []
    if format == "delta":  # no version may share a file with another, even of the same rows
        result = uuid.uuid4().hex
    for number, metadata in enumerate(finished):
        for file in metadata.files:
            path = f"{file.folder}/{part_name(number, result)}".lstrip("/")
            files.append(OutputFile(path, file.rows, file.bytes, file.sha256))
            staged.append(file.name)
    return files, staged


def _what_changed(job: FileJob, sources: Sources, manifest: Manifest) -> str | None:
    """Say how the manifest's run differs from this job, if it does."""
    if manifest.command != job.command:
        return f"by `nnmint {manifest.command}`"
    if manifest.settings_fingerprint != job.settings_fingerprint:
        names = [k for k, v in job.settings.items() if manifest.settings.get(k, v) != v]
        return f"with other settings ({', '.join(names)})"
    if manifest.input_fingerprint != input_fingerprint(sources):
        return "from other input, or the input has changed since"
    # The fingerprint leaves out the name of an input that is one partition.
    before, after = (enclosing_partition(path) for path in (manifest.input, job.inputs[0]))
    if any(before[c] != after[c] for c in before.keys() & after.keys() & set(job.options.columns)):
        return "from another partition of the input"
    return None


def _already_finished(job: FileJob, sources: Sources, output: Output) -> RunReport | None:
    """Return the report of a finished output, unless it is to be overwritten.

    Another job's, or a damaged one, is refused.
    """
    is_kept = not job.handling.overwrite and storage.entry(f"{output.root}/{SUCCESS}")
    if not is_kept or (manifest := read_manifest(output.root)) is None:
        return None
    if change := _what_changed(job, sources, manifest):
        raise InputError(
            f"{output.root} holds a finished result, made {change}.\n"
            f"Pass {spell('overwrite', True)} to replace it, or choose another folder."
        )
    if not output.is_intact(manifest):
        raise InputError(
            f"{output.root} was finished, but files are missing or changed.\n"
            f"`nnmint verify` names them. Pass {spell('overwrite', True)} to write it again."
        )
    return _earlier_report(job, manifest, status="unchanged")


def _earlier_report(job: FileJob, manifest: Manifest, **changes: Any) -> RunReport:
    """Return the report of the run that made `manifest`, with any new kind of warning."""
    stored = about_the_result(from_records(manifest.summary.get("warnings", ())))
    warnings = stored + [w for w in collected() if w.code not in {old.code for old in stored}]
    if job.options.strict:
        refuse(warnings)
    changes |= {"output": job.output, "tasks": 0, "warnings": list(map(asdict, warnings))}
    return RunReport._from_summary(manifest.summary, **changes)


def run_many(
    jobs: Sequence[FileJob], cluster: ClusterOptions, progress: Sequence[Progress]
) -> list[RunReport | Exception]:
    """Run each job in a thread. Return its report, or the error that ended it and no other job.

    An interruption is raised once every job has released its lease. A job that is already
    publishing finishes first. One that is deep in a solve is abandoned: its thread lives on.
    """
    pool, runs = ThreadPoolExecutor(len(jobs), "job"), dict[_Run, _Unpublished]()
    with _runner_for(list(jobs), cluster) as runner:
        try:
            for job, display in zip(jobs, progress, strict=True):
                view, own = runner.reporting_to(display), _Unpublished()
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


def _end(runs: dict[_Run, _Unpublished]) -> None:
    """Nothing can stop a thread inside a kernel, but without its lease it publishes nothing."""
    wait(runs, _GRACE_SECONDS)
    for run, unpublished in runs.items():
        if (lease := unpublished.lease) and not run.done():
            lease.withdraw()
        elif isinstance(report := _report_or_error(run), RunReport) and report.status == "done":
            log.warning("%s is published, and whole.", report.output)


def _report_or_error(run: _Run) -> RunReport | Exception:
    return error if isinstance(error := run.exception(), Exception) else run.result()
