"""Runs one job from its input to its published output."""

import tempfile
import time
import uuid
from contextlib import AbstractContextManager, suppress
from dataclasses import asdict, replace
from datetime import UTC, datetime

from nnmint_dask._errors import NnmintError, StorageError
from nnmint_dask._io.listing import digest
from nnmint_dask._job.execution import Execution, execute
from nnmint_dask._job.export import export_csv, require_replaceable, withdraw_export
from nnmint_dask._job.reports import report_of
from nnmint_dask._job.reruns import already_finished, earlier_report, what_changed
from nnmint_dask._job.run_report import RunReport
from nnmint_dask._job.task import TaskSettings
from nnmint_dask._options import ClusterOptions
from nnmint_dask._plan.job_spec import Job, Sources, input_fingerprint
from nnmint_dask._plan.packing import part_rows
from nnmint_dask._plan.plan import Plan, make_plan
from nnmint_dask._publish import staging
from nnmint_dask._publish.contents import Contents, part_name
from nnmint_dask._publish.lease import Lease
from nnmint_dask._publish.manifest import Manifest, OutputFile
from nnmint_dask._publish.switch import Output
from nnmint_dask._runtime.runner import open_runner
from nnmint_dask._runtime.tasks import Runner
from nnmint_dask._version import __version__
from nnmint_dask._warnings import collecting, pass_on, refuse


def runner_for(jobs: list[Job], options: ClusterOptions) -> AbstractContextManager[Runner]:
    """Return a context manager for the runner. Dry runs need no cluster."""
    is_dry = all(job.handling.dry_run for job in jobs)
    return open_runner(replace(options, scheduler="threads") if is_dry else options)


@collecting()
def run_job(job: Job, runner: Runner) -> RunReport:
    """Plan, solve, publish and export, unless the output is finished already.

    Under `keep_going`, bad groups are in the report. Every other failure is raised.
    """
    pass_on(job.warnings)
    started = time.perf_counter()
    sources, output = job.open_sources(), Output(job.output)
    Contents.of(output.root)  # refuses a folder that holds other data
    output.warn_if_nested()
    if job.handling.dry_run:
        with tempfile.TemporaryDirectory() as scratch:
            plan = make_plan(job, sources, runner, scratch, part_rows)
        return report_of(job, plan, "planned", started)
    if report := already_finished(job, sources, output):
        output.tidy()
    else:
        require_replaceable(job)
        with output.leased() as lease:
            report = _run_leased(job, sources, output, runner, lease, started)
    if job.handling.export and report.status != "failed":
        with collecting() as warnings:
            export_csv(job, job.handling.export, again=report.status == "done")
        if job.options.strict:
            refuse(warnings)
        report = replace(report, warnings=[*report.warnings, *map(asdict, warnings)])
    return report


def _run_leased(
    job: Job, sources: Sources, output: Output, runner: Runner, lease: Lease, started: float
) -> RunReport:
    """Finish an interrupted switch. Unless that is the result wanted, solve and publish."""
    contents = Contents.of(output.root)
    switched = output.complete_switch(contents, lease, runner)
    if switched and not what_changed(job, sources, switched):
        return earlier_report(job, switched, reused_rows=switched.summary["rows"])
    # Another run may have finished since the first look.
    if report := already_finished(job, sources, output):
        return report

    folder = f"{output.staging}/{job.settings_fingerprint}"
    scratch = f"{folder}/scratch/{uuid.uuid4().hex[:12]}"
    lease.clear([f"{folder}/scratch"])  # of a run that was killed
    try:
        runner.require_visible([lease.path, *(source.files[0].path for source in sources.values())])
        plan = make_plan(
            job, sources, runner, scratch, lambda n: staging.lasting_part_rows(folder, part_rows(n))
        )
        settings = TaskSettings(
            options=plan.options,
            hierarchy=sources.get("hierarchy"),
            hierarchy_token=plan.hierarchy_token,
            partitions=plan.output_partitions,
            staging=folder,
            lease=lease.path,
            keep_going=job.handling.keep_going,
        )
        execution = execute(plan, settings, runner, scratch)
    finally:
        with suppress(StorageError):
            if lease.is_held():  # or else the folder is another run's by now
                staging.tidy(folder, lease)

    if execution.failures:
        return report_of(job, plan, "failed", started, execution)
    files, staged = _files(plan, execution)
    if not switched:
        contents.warn_of_unlisted(files)
    report = report_of(job, plan, "done", started, execution)
    if any(source.has_changed() for source in sources.values()):
        raise NnmintError(
            "Files of the input were added, changed or removed during the run, so nothing was "
            "published.\nRun again once it is complete: work on unchanged files is kept."
        )
    lease.confirm()
    withdraw_export(job)
    names = [f"{job.settings_fingerprint}/{name}" for name in staged]
    manifest = Manifest(
        package_version=__version__,
        created=datetime.now(UTC).isoformat(timespec="seconds"),
        input=job.input,
        settings=job.settings,
        settings_fingerprint=job.settings_fingerprint,
        input_fingerprint=input_fingerprint(sources),
        files=files,
        summary=asdict(report),
    )
    output.publish(manifest, names, lease)
    return report


def _files(plan: Plan, execution: Execution) -> tuple[list[OutputFile], list[str]]:
    """Return the result's files, and the staged name of each."""
    result, files, staged = digest([part.fingerprint for part in plan.parts]), [], []
    for part in plan.parts:
        for file in execution.receipts[part.fingerprint].files:
            path = f"{file.folder}/{part_name(part.number, result)}".lstrip("/")
            files.append(OutputFile(path, file.rows, file.bytes, file.sha256))
            staged.append(file.name)
    return files, staged
