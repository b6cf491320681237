"""Runs one job from its input to its published output."""

import statistics
import tempfile
import time
import uuid
from contextlib import AbstractContextManager, suppress
from dataclasses import asdict, replace
from datetime import UTC, datetime
from typing import Any

from nnmint_dask._errors import InputError, NnmintError, StorageError, counted
from nnmint_dask._io.listing import digest, enclosing_partition
from nnmint_dask._job.execution import Execution, as_tasks, execute
from nnmint_dask._job.export import export_csv, require_replaceable, withdraw_export
from nnmint_dask._job.run_report import RunReport
from nnmint_dask._job.task import TaskSettings
from nnmint_dask._options import ClusterOptions
from nnmint_dask._plan.job_spec import Job, Sources, input_fingerprint
from nnmint_dask._plan.packing import largest, part_rows
from nnmint_dask._plan.plan import Plan, make_plan
from nnmint_dask._publish import staging
from nnmint_dask._publish.contents import Contents, part_name
from nnmint_dask._publish.lease import Lease
from nnmint_dask._publish.manifest import Manifest, OutputFile, read_finished
from nnmint_dask._publish.switch import Output
from nnmint_dask._runtime.memory import PROCESS_BYTES
from nnmint_dask._runtime.runner import open_runner
from nnmint_dask._runtime.tasks import Runner
from nnmint_dask._version import __version__
from nnmint_dask._warnings import (
    about_the_result,
    collected,
    collecting,
    from_records,
    pass_on,
    refuse,
)

_LISTED_FAILURES = 20


def runner_for(jobs: list[Job], options: ClusterOptions) -> AbstractContextManager[Runner]:
    """Return a context manager for the runner. Dry runs need no cluster."""
    is_dry = all(job.handling.dry_run for job in jobs)
    return open_runner(replace(options, scheduler="threads") if is_dry else options)


def failure_error(report: RunReport) -> InputError:
    causes = [
        f"- {group}: {cause}".replace("\n", "\n  ") for group, cause in report.failures.items()
    ]
    if len(causes) > _LISTED_FAILURES:
        causes[_LISTED_FAILURES:] = [f"- and {len(causes) - _LISTED_FAILURES:,} more (see --json)"]
    return InputError(
        f"{counted(len(report.failures), 'group')} failed, so nothing was published in "
        f"{report.output}. Mend the data and run again: finished work is kept.\n"
        + "\n".join(causes)
    )


def run_job(job: Job, runner: Runner) -> RunReport:
    """Under `keep_going`, bad groups are in the report. Every other failure is raised."""
    with collecting():
        pass_on(job.warnings)
        return _run_job(job, runner)


def _run_job(job: Job, runner: Runner) -> RunReport:
    started = time.perf_counter()
    sources, output = job.open_sources(), Output(job.output)
    Contents.of(output.root)  # refuses a folder that holds other data
    output.warn_if_nested()
    if job.handling.dry_run:
        with tempfile.TemporaryDirectory() as scratch:
            plan = make_plan(job, sources, runner, scratch, part_rows)
        return _report(job, plan, "planned", started)
    if not job.handling.overwrite and (report := _already_finished(job, sources, output)):
        output.tidy()
    else:
        require_replaceable(job)
        with output.leased() as lease:
            report = _run_leased(job, sources, output, runner, lease, started)
    if job.handling.export and report.status != "failed":
        with collecting() as found:
            export_csv(job, again=report.status == "done")
        if job.options.strict:
            refuse(found)
        report = replace(report, warnings=[*report.warnings, *map(asdict, found)])
    return report


def _what_changed(job: Job, sources: Sources, manifest: Manifest) -> str | None:
    if manifest.settings_fingerprint != job.settings_fingerprint:
        names = [k for k, v in job.settings.items() if manifest.settings.get(k, v) != v]
        return f"with other settings ({', '.join(names)})"
    if manifest.input_fingerprint != input_fingerprint(sources):
        return "from other input, or the input has changed since"
    # The fingerprint leaves out the name of an input that is one partition.
    before, after = (enclosing_partition(path) for path in (manifest.input, job.input))
    if any(before[c] != after[c] for c in before.keys() & after.keys() & set(job.options.columns)):
        return "from another partition of the input"
    return None


def _already_finished(job: Job, sources: Sources, output: Output) -> RunReport | None:
    if (manifest := read_finished(output.root)) is None:
        return None
    if change := _what_changed(job, sources, manifest):
        raise InputError(
            f"{output.root} holds a finished result, made {change}.\n"
            "Pass --overwrite to replace it, or choose another folder."
        )
    if not output.is_intact(manifest):
        raise InputError(
            f"{output.root} was finished, but files are missing or changed.\n"
            "`nnmint verify` names them. Pass --overwrite to write it again."
        )
    return _earlier_report(job, manifest, status="unchanged")


def _earlier_report(job: Job, manifest: Manifest, **changes: Any) -> RunReport:
    """Return the report of the run that made `manifest`, with any new kind of warning."""
    stored = about_the_result(from_records(manifest.summary.get("warnings", ())))
    found = stored + [w for w in collected() if w.code not in {old.code for old in stored}]
    if job.options.strict:
        refuse(found)
    warnings = [asdict(warning) for warning in found]
    return RunReport._from_summary(
        manifest.summary, output=job.output, tasks=0, warnings=warnings, **changes
    )


def _run_leased(
    job: Job, sources: Sources, output: Output, runner: Runner, lease: Lease, started: float
) -> RunReport:
    contents = Contents.of(output.root)
    switched = output.complete_switch(contents, lease, runner)
    if switched and not _what_changed(job, sources, switched):
        return _earlier_report(job, switched, reused_rows=switched.summary["rows"])
    # Another run may have finished since the first look.
    if not job.handling.overwrite and (report := _already_finished(job, sources, output)):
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
            options=job.options,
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
        return _report(job, plan, "failed", started, execution)
    files, staged = _files(plan, execution)
    if not switched:
        contents.warn_of_unlisted(files)
    report = _report(job, plan, "done", started, execution)
    if any(source.has_changed() for source in sources.values()):
        raise NnmintError(
            "Files of the input were added, changed or removed during the run, so nothing was "
            "published.\nRun again once it is complete: work on unchanged files is kept."
        )
    lease.confirm()
    withdraw_export(job)
    names = [f"{job.settings_fingerprint}/{name}" for name in staged]
    output.publish(_manifest(job, sources, files, report), names, lease)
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


def _manifest(job: Job, sources: Sources, files: list[OutputFile], report: RunReport) -> Manifest:
    return Manifest(
        package_version=__version__,
        created=datetime.now(UTC).isoformat(timespec="seconds"),
        input=job.input,
        settings=job.settings,
        settings_fingerprint=job.settings_fingerprint,
        input_fingerprint=input_fingerprint(sources),
        files=files,
        summary=asdict(report),
    )


def _report(
    job: Job, plan: Plan, status: str, started: float, execution: Execution | None = None
) -> RunReport:
    locations, routes = plan.locations, filter(None, (plan.routes, plan.residual_routes))
    failures = execution.failures if execution else plan.failures
    if job.options.strict and not failures:
        refuse(collected())
    report = RunReport(
        status=status,
        output=job.output,
        groups=len(locations.groups),
        problems=len(locations.problems),
        series=int(largest(locations.group_of, locations.rows, len(locations.groups)).sum()),
        rows=int(locations.rows.sum()),
        largest_problem=int(locations.rows.max()),
        tasks=execution.tasks if execution else len(as_tasks(plan, plan.parts)),
        regrouped_rows=sum(route.rows_to_split() for route in routes),
        predicted_memory=PROCESS_BYTES + max((part.memory for part in plan.parts), default=0),
        seconds=time.perf_counter() - started,
        failures=dict(
            sorted({f.group or "the input": str(f.error) for f in failures[::-1]}.items())
        ),
        warnings=[asdict(warning) for warning in collected()],
    )
    if execution is None:
        return report
    tally = execution.tally
    return replace(
        report,
        reused_rows=execution.reused_rows,
        zeros=tally.zeros,
        optimality=tally.optimality,
        iterations=tally.iterations,
        floored_variances=tally.floored,
        imputed_variances=tally.imputed,
        shrinkage=statistics.fmean(tally.shrinkages) if tally.shrinkages else None,
        stage_seconds=tally.stage_seconds,
    )
