"""The work of a job that aggregates."""

from collections.abc import Callable

from nnmint_dask._aggregation.parts import Part, sum_part
from nnmint_dask._aggregation.plan import plan_aggregation
from nnmint_dask._errors import NnmintError
from nnmint_dask._io.files.listing import digest
from nnmint_dask._io.opening import Sources
from nnmint_dask._job.run_report import RunReport
from nnmint_dask._options import AggregateOptions
from nnmint_dask._plan.job_spec import AggregateJob, input_fingerprint
from nnmint_dask._publish import staging
from nnmint_dask._publish.delta import delta_shape, in_delta_types
from nnmint_dask._publish.staging import PartMetadata, Writer
from nnmint_dask._runtime.resources import PROCESS_BYTES, format_bytes, largest_task, limit_for
from nnmint_dask._runtime.tasks import Runner, Task
from nnmint_dask._spelling import spell
from nnmint_dask._tables.results import Statistics
from nnmint_dask._version import __version__
from nnmint_dask._warnings import collected, refuse


class Aggregation:
    def __init__(self, job: AggregateJob, sources: Sources, runner: Runner) -> None:
        self._job, self._sources, self._runner = job, sources, runner
        self._is_delta, self._reused = job.handling.format == "delta", list[Part]()

    def plan(self, scratch: str, choose_part_rows: Callable[[int], int]) -> int:
        self._plan = plan_aggregation(
            self._sources["input"], self._job.options, self._runner, scratch
        )
        self._shape = delta_shape(self._plan.shape) if self._is_delta else self._plan.shape
        return self._plan.rows

    def stage(self, folder: str, scratch: str, lease: str) -> list[PartMetadata]:
        job, plan = self._job, self._plan
        if job.options.strict:
            refuse(collected())
        if plan.part_memory > largest_task(limit := self._runner.memory_limit):
            advice = f"Give workers {format_bytes(limit_for(plan.part_memory))} or more"
            # Fewer times need no less memory, and fewer values of a key would give partial totals.
            if group := job.options.group:
                advice += f", or pick fewer values of '{group[0]}' with {spell('where')}"
            raise NnmintError(
                f"A task with {sum(plan.levels.values()):,} series needs "
                f"{format_bytes(plan.part_memory)}, and the largest worker, of "
                f"{format_bytes(limit)}, allows {format_bytes(largest_task(limit))}.\n{advice}."
            )
        # Any row may start a series, so every part depends on the whole history.
        whole = __version__, job.settings_fingerprint, input_fingerprint(self._sources)
        parts = {digest(whole, p.kind, str(p.times[0]), len(p.times)): p for p in plan.parts}
        metadata = staging.reusable(folder, parts, self._runner)
        self._reused = [parts[fingerprint] for fingerprint in metadata]
        writer = Writer(folder, lease, self._shape, (), self._is_delta)
        tasks = [
            Task(
                _write_part,
                (writer, job.options, plan.index_path, part, fingerprint),
                plan.part_memory,
            )
            for fingerprint, part in parts.items()
            if fingerprint not in metadata
        ]
        metadata |= {r.fingerprint: r for r in self._runner.gather("summing", tasks)}
        return [metadata[fingerprint] for fingerprint in parts]

    def report(self, status: str) -> RunReport:
        plan = self._plan
        return RunReport(
            status=status,
            output=self._job.output,
            series=sum(plan.levels.values()),
            rows=plan.rows,
            levels=plan.levels,
            tasks=len(plan.parts) - len(self._reused),
            reused_rows=sum(part.rows for part in self._reused),
            predicted_memory=PROCESS_BYTES + plan.memory,
        )


def _write_part(
    writer: Writer, options: AggregateOptions, index_path: str, part: Part, fingerprint: str
) -> PartMetadata:
    staging.require_lease_visible(writer.lease)
    table = sum_part(part, index_path, options)
    table = in_delta_types(table, writer.shape) if writer.is_delta else table
    content = writer.shape.parquet_bytes(table, ())
    file = staging.stage_file(writer.staging, fingerprint, content, len(table))
    metadata = PartMetadata(fingerprint, [file], "", Statistics())
    staging.write_part_metadata(writer.staging, [metadata])
    return metadata
