"""Makes the report of a run, and the error for one whose groups failed."""

import statistics
from dataclasses import asdict, replace

from nnmint_dask._errors import InputError, counted
from nnmint_dask._job.execution import Execution, as_tasks
from nnmint_dask._job.run_report import RunReport
from nnmint_dask._options import TableOptions
from nnmint_dask._plan.job_spec import Job
from nnmint_dask._plan.packing import largest
from nnmint_dask._plan.plan import Plan
from nnmint_dask._runtime.memory import PROCESS_BYTES
from nnmint_dask._shards.planning.plan import ShardedGroup
from nnmint_dask._spelling import current_interface

_LISTED_FAILURES = 20


def report_of(
    job: Job, plan: Plan, sharded: list[ShardedGroup], status: str, execution: Execution | None
) -> RunReport:
    locations, routes = plan.locations, filter(None, (plan.routes, plan.residual_routes))
    failures = execution.failures if execution else plan.failures
    planned = [group.as_planned(problem) for group in sharded for problem in group.problems]
    tasks = len(as_tasks(plan, plan.parts)) + sum(problem.shards for problem in planned)
    regrouped = sum(problem.rows for group in sharded for problem in group.problems)
    regrouped += sum(route.rows_to_split() for route in routes) if plan.parts else 0
    needs = [part.memory for part in plan.parts] + [group.memory for group in sharded]
    report = RunReport(
        status=status,
        output=job.output,
        groups=len(locations.groups),
        problems=len(plan.problems.rows),
        series=int(largest(locations.group_of, locations.series, len(locations.groups)).sum()),
        rows=int(locations.rows.sum()),
        largest_problem=int(plan.problems.values.max()),
        tasks=execution.tasks if execution else tasks,
        regrouped_rows=regrouped,
        predicted_memory=PROCESS_BYTES + max(needs, default=0),
        sharded=list(map(asdict, execution.sharded if execution else planned)),
        draws=plan.fewest_draws,
        draws_from=describe_draws(plan.options),
        failures=dict(
            sorted({f.group or "the input": str(f.error) for f in failures[::-1]}.items())
        ),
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
        draws=tally.draws,
        draw_optimality=tally.draw_optimality,
        unit_drift=tally.unit_drift,
        floored_variances=tally.floored,
        imputed_variances=tally.imputed,
        shrinkage=statistics.fmean(tally.shrinkages) if tally.shrinkages else None,
        stage_seconds=tally.stage_seconds,
    )


def describe_draws(options: TableOptions) -> dict[str, str]:
    described = {}
    for value, recipe in zip(options.value, options.recipes, strict=False):
        columns = ", ".join(options.base_quantile_columns(value))
        source = f"the {recipe.source}" + (f" ({columns})" if columns else "")
        is_joined = recipe.dependence != "given"
        described[value] = source + f", with dependence from the {recipe.dependence}" * is_joined
    return described


def failure_error(report: RunReport) -> InputError:
    causes = [
        f"- {group}: {cause}".replace("\n", "\n  ") for group, cause in report.failures.items()
    ]
    if len(causes) > _LISTED_FAILURES:
        where = "" if current_interface() == "python" else " (see --json)"
        causes[_LISTED_FAILURES:] = [f"- and {len(causes) - _LISTED_FAILURES:,} more{where}"]
    return InputError(
        f"{counted(len(report.failures), 'group')} failed, so nothing was published in "
        f"{report.output}. Mend the data and run again: finished work is kept.\n"
        + "\n".join(causes)
    )
