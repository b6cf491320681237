"""The work of a job that reconciles."""

from collections.abc import Callable

from nnmint_dask._io.opening import Sources
from nnmint_dask._io.parquet.lost_types import warn_of_lost_types
from nnmint_dask._job.execution import Execution, execute, require_within_limits
from nnmint_dask._job.reports import report_of
from nnmint_dask._job.run_report import RunReport
from nnmint_dask._job.task import TaskSettings
from nnmint_dask._job.work import Work
from nnmint_dask._plan.job_spec import Job
from nnmint_dask._plan.plan import make_plan
from nnmint_dask._publish.delta import delta_shape
from nnmint_dask._publish.staging import Receipt
from nnmint_dask._publish.writer import Writer
from nnmint_dask._runtime.tasks import Runner
from nnmint_dask._shards.planning.plan import plan_shards


class Reconciliation(Work):
    def __init__(self, job: Job, sources: Sources, runner: Runner) -> None:
        self._job, self._sources, self._runner = job, sources, runner
        self._execution: Execution | None = None

    def plan(self, scratch: str, choose_part_rows: Callable[[int], int]) -> int:
        plan = make_plan(self._job, self._sources, self._runner, scratch, choose_part_rows)
        if self._job.handling.dry_run:
            require_within_limits(plan)
        self._plan, self._sharded = plan_shards(plan, self._job.handling.shard_by, self._runner)
        shape, is_delta = plan.locations.dataset.shape, self._job.handling.format == "delta"
        warn_of_lost_types(shape.schema)
        self._delta_shape = delta_shape(shape, plan.options.added_columns) if is_delta else None
        return int(plan.locations.rows.sum())

    def stage(self, folder: str, scratch: str, lease: str) -> list[Receipt] | None:
        plan = self._plan
        shape = self._delta_shape or plan.locations.dataset.shape
        settings = TaskSettings(
            options=plan.options,
            hierarchy=self._sources.get("hierarchy"),
            hierarchy_token=plan.hierarchy_token,
            writer=Writer(folder, lease, shape, plan.output_partitions, bool(self._delta_shape)),
            keep_going=self._job.handling.keep_going,
        )
        self._execution = execution = execute(plan, self._sharded, settings, self._runner, scratch)
        if execution.failures:
            return None
        return execution.sharded_receipts + [execution.receipts[p.fingerprint] for p in plan.parts]

    def report(self, status: str) -> RunReport:
        return report_of(self._job, self._plan, self._sharded, status, self._execution)
