"""Tells whether a finished output is the result of this very job."""

from dataclasses import asdict
from typing import Any

from nnmint_dask._errors import InputError
from nnmint_dask._io.files.listing import enclosing_partition
from nnmint_dask._io.opening import Sources
from nnmint_dask._job.run_report import RunReport
from nnmint_dask._plan.job_spec import FileJob, input_fingerprint
from nnmint_dask._publish.manifest import SUCCESS, Manifest, read_manifest
from nnmint_dask._publish.switch import Output
from nnmint_dask._spelling import spell
from nnmint_dask._storage import storage
from nnmint_dask._warnings import about_the_result, collected, from_records, refuse


def what_changed(job: FileJob, sources: Sources, manifest: Manifest) -> str | None:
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


def already_finished(job: FileJob, sources: Sources, output: Output) -> RunReport | None:
    """Return the report of a finished output, unless it is to be overwritten.

    Another job's, or a damaged one, is refused.
    """
    is_kept = not job.handling.overwrite and storage.entry(f"{output.root}/{SUCCESS}")
    if not is_kept or (manifest := read_manifest(output.root)) is None:
        return None
    if change := what_changed(job, sources, manifest):
        raise InputError(
            f"{output.root} holds a finished result, made {change}.\n"
            f"Pass {spell('overwrite', True)} to replace it, or choose another folder."
        )
    if not output.is_intact(manifest):
        raise InputError(
            f"{output.root} was finished, but files are missing or changed.\n"
            f"`nnmint verify` names them. Pass {spell('overwrite', True)} to write it again."
        )
    return earlier_report(job, manifest, status="unchanged")


def earlier_report(job: FileJob, manifest: Manifest, **changes: Any) -> RunReport:
    """Return the report of the run that made `manifest`, with any new kind of warning."""
    stored = about_the_result(from_records(manifest.summary.get("warnings", ())))
    warnings = stored + [w for w in collected() if w.code not in {old.code for old in stored}]
    if job.options.strict:
        refuse(warnings)
    changes |= {"output": job.output, "tasks": 0, "warnings": list(map(asdict, warnings))}
    return RunReport._from_summary(manifest.summary, **changes)
