"""The work of a job that reconciles."""

from collections.abc import Callable
from dataclasses import asdict, replace
from statistics import fmean

from nnmint_dask._io.opening import Sources
from nnmint_dask._io.parquet.file import warn_of_lost_types
from nnmint_dask._job.execution import Execution, as_tasks, execute, require_within_limits
from nnmint_dask._job.run_report import RunReport
from nnmint_dask._job.task import TaskSettings
from nnmint_dask._options import TableOptions
from nnmint_dask._plan.job_spec import Job
from nnmint_dask._plan.packing import largest
from nnmint_dask._plan.plan import make_plan
from nnmint_dask._publish.delta import delta_shape
from nnmint_dask._publish.staging import PartMetadata, Writer
from nnmint_dask._runtime.resources import PROCESS_BYTES
from nnmint_dask._runtime.tasks import Runner
from nnmint_dask._shards.plan import plan_shards


class Reconciliation:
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

    def stage(self, folder: str, scratch: str, lease: str) -> list[PartMetadata] | None:
        plan = self._plan
        shape = self._delta_shape or plan.locations.dataset.shape
        settings = TaskSettings(
            options=plan.options,
            hierarchy=self._sources.get("hierarchy"),
            hierarchy_token=plan.hierarchy_token,
            overrides=plan.overrides,
            writer=Writer(folder, lease, shape, plan.output_partitions, bool(self._delta_shape)),
            keep_going=self._job.handling.keep_going,
        )
        self._execution = execution = execute(plan, self._sharded, settings, self._runner, scratch)
        if execution.failures:
            return None
        return execution.sharded_metadata + [execution.metadata[p.fingerprint] for p in plan.parts]

    def report(self, status: str) -> RunReport:
        plan, sharded, execution = self._plan, self._sharded, self._execution
        locations, routes = plan.locations, filter(None, (plan.routes, plan.residual_routes))
        failures = execution.failures if execution else plan.failures
        planned = [group.as_planned(problem) for group in sharded for problem in group.problems]
        tasks = len(as_tasks(plan, plan.parts)) + sum(problem.shards for problem in planned)
        regrouped = sum(problem.rows for group in sharded for problem in group.problems)
        regrouped += sum(route.rows_to_split() for route in routes) if plan.parts else 0
        needs = [part.memory for part in plan.parts] + [group.memory for group in sharded]
        report = RunReport(
            status=status,
            output=self._job.output,
            groups=len(locations.groups),
            problems=len(plan.problems.rows),
            series=int(largest(locations.group_of, locations.series, len(locations.groups)).sum()),
            rows=int(locations.rows.sum()),
            largest_problem=int(plan.problems.values.max()),
            tasks=execution.tasks if execution else tasks,
            regrouped_rows=regrouped,
            predicted_memory=PROCESS_BYTES + max(needs, default=0),
            sharded=list(map(asdict, execution.sharded if execution else planned)),
            overrides=plan.overrides.count if plan.overrides else None,
            draws=plan.fewest_draws,
            draws_from=_describe_draws(plan.options),
            failures=dict(
                sorted({f.group or "the input": str(f.error) for f in failures[::-1]}.items())
            ),
        )
        if execution is None:
            return report
        statistics = execution.statistics
        return replace(
            report,
            reused_rows=execution.reused_rows,
            zeros=statistics.zeros,
            suspects=statistics.suspects if plan.options.robust else None,
            overridden_rows=statistics.overridden,
            optimality=statistics.optimality,
            iterations=statistics.iterations,
            draws=statistics.draws,
            draw_optimality=statistics.draw_optimality,
            unit_drift=statistics.unit_drift,
            floored_variances=statistics.floored,
            imputed_variances=statistics.imputed,
            shrinkage=fmean(statistics.shrinkages) if statistics.shrinkages else None,
            stage_seconds=statistics.stage_seconds,
        )


def _describe_draws(options: TableOptions) -> dict[str, str]:
    described = {}
    for value, sampling in zip(options.value, options.samplings, strict=False):
        columns = ", ".join(options.base_quantile_columns(value))
        source = f"the {sampling.source}" + (f" ({columns})" if columns else "")
        is_joined = sampling.dependence != "given"
        described[value] = source + f", with dependence from the {sampling.dependence}" * is_joined
        point = "plan" if options.makes_plan else "point forecasts"
        described[value] += f", matched to the {point}" * options.match_point
    return described
