"""Solves the parts of a plan that no earlier run has finished, and checks them as a whole."""

from dataclasses import dataclass, field, replace

import numpy as np

from nnmint_dask._errors import ConvergenceError, InputError, NnmintError
from nnmint_dask._hierarchy.structure import MAX_SERIES
from nnmint_dask._job.task import (
    PartInputs,
    TableSettings,
    TaskSettings,
    name_varying_series,
    solve_parts,
)
from nnmint_dask._plan.plan import Part, Plan
from nnmint_dask._publish import staging
from nnmint_dask._publish.manifest import ShardedProblem
from nnmint_dask._publish.staging import PartMetadata
from nnmint_dask._runtime.resources import format_bytes, largest_task, limit_for, task_allowance
from nnmint_dask._runtime.tasks import Runner, Task, batched
from nnmint_dask._shards.plan import ShardedGroup
from nnmint_dask._spelling import spell
from nnmint_dask._tables.checks import check_whole_input, differing_pairs
from nnmint_dask._tables.periods import MAX_GRID
from nnmint_dask._tables.reconcile import Failure
from nnmint_dask._tables.results import Statistics
from nnmint_dask._warnings import collected, pass_on, refuse, warn


@dataclass
class Execution:
    """What became of a plan's parts."""

    metadata: dict[str, PartMetadata]  # by fingerprint
    failures: list[Failure]
    reused_rows: int
    tasks: int = 0
    statistics: Statistics = field(default_factory=Statistics)
    # The sharded problems, and the metadata of their shards and coupling rows, in order.
    sharded: list[ShardedProblem] = field(default_factory=list)
    sharded_metadata: list[PartMetadata] = field(default_factory=list)


def as_tasks(plan: Plan, parts: list[Part]) -> list[list[Part]]:
    """Return the parts of each task. Small ones share a task."""
    return list(batched(parts, (part.rows for part in parts), plan.part_rows))


def execute(
    plan: Plan, sharded: list[ShardedGroup], settings: TaskSettings, runner: Runner, scratch: str
) -> Execution:
    """Bring every part into staging: reuse those that are intact there, and solve the others.

    The `sharded` groups are in none of the plan's parts. A part that fits no worker is refused
    before any rows are routed.
    """
    if settings.options.strict:
        refuse(collected())  # those that are known before any work is done
    wanted = {part.fingerprint for part in plan.parts}
    wanted.update(f for group in sharded for own in group.problems for f in group.fingerprints(own))
    finished = staging.reusable(settings.writer.staging, wanted, runner)
    pending = [part for part in plan.parts if part.fingerprint not in finished]
    reused_rows = sum(part.rows for part in plan.parts if part.fingerprint in finished)
    execution = Execution(finished, list(plan.failures), reused_rows)
    require_room(plan, pending, runner, plan.options.obstacle_to_sharding)
    if sharded:
        _warn_of_little_memory(max(group.memory for group in sharded), runner.memory_limit)

    rows = plan.routes.deliver([part.number for part in pending], runner, scratch)
    sets = sorted({part.group_set for part in pending})
    residuals = plan.residual_routes.deliver(sets, runner, scratch) if plan.residual_routes else {}

    def inputs(part: Part) -> PartInputs:
        folders = settings.writer.folders_of(plan.routes.files_of(part.number))
        return PartInputs(part, rows[part.number], residuals.get(part.group_set), folders)

    def record(_: int, result: tuple[list[PartMetadata], list[Failure]]) -> None:
        finished.update((metadata.fingerprint, metadata) for metadata in result[0])
        execution.failures += result[1]

    runs = as_tasks(plan, pending)
    shared = replace(settings, threads=_threads_per_task(plan, runs, runner))
    tasks = [
        Task(
            solve_parts, (shared, list(map(inputs, run))), max(p.peak(shared.threads) for p in run)
        )
        for run in runs
    ]
    runner.run("reconciling", tasks, record)
    execution.tasks = len(tasks)
    for group in sharded:
        _add_sharded(execution, group, plan, settings, runner, scratch)
    check_all_parts(plan, settings, execution, runner, scratch)
    pass_on(execution.statistics.warnings + execution.statistics.unit_warnings)
    return execution


def _add_sharded(
    execution: Execution,
    group: ShardedGroup,
    plan: Plan,
    settings: TaskSettings,
    runner: Runner,
    scratch: str,
) -> None:
    from nnmint_dask._shards.group import GroupRun  # slow to import, and most runs never come here

    run = GroupRun(group, plan, settings.writer, runner, scratch)
    try:
        outcome = run.reconcile(execution.metadata)
    except (InputError, ConvergenceError) as error:
        if not settings.keep_going:
            raise
        execution.failures.append(Failure(group.name, error))
        return
    execution.statistics.add(outcome.statistics)
    execution.sharded_metadata += outcome.metadata
    execution.sharded += outcome.problems
    execution.reused_rows += outcome.reused_rows
    execution.tasks += outcome.tasks


def _threads_per_task(plan: Plan, runs: list[list[Part]], runner: Runner) -> int:
    """Return the threads that may share a task's draws: those that no other task could use.

    Threads are idle if there are too few tasks, or if too few of them fit in memory at once.
    """
    if not runs or not plan.options.samplings:
        return 1
    threads, allowance = runner.worker_threads(), task_allowance(runner.memory_limit)
    largest = max((part for run in runs for part in run), key=lambda part: part.memory)
    at_once = min(-(-len(runs) // len(threads)), max(allowance // largest.memory, 1))
    share = max(min(threads) // at_once, 1)
    return next(n for n in range(share, 0, -1) if n == 1 or at_once * largest.peak(n) <= allowance)


def require_within_limits(plan: Plan) -> None:
    """Foresee, for a dry run, what a task would refuse once it had counted exactly."""
    for noun, counts, limit in (
        ("values" if plan.options.period else "series", plan.problems.values, MAX_SERIES),
        ("periods × series", plan.problems.grid, MAX_GRID),
    ):
        if counts.max() > limit and (obstacle := plan.options.obstacle_to_sharding):
            raise InputError(
                f"A problem in {plan.locations.dataset.root} has about {counts.max():,} {noun}, "
                f"and the limit is {limit:,}.\nIt cannot be sharded with {obstacle}. "
                f"Split the hierarchy with {spell('group')}."
            )


def require_room(
    plan: Plan, parts: list[Part], runner: Runner, obstacle: str | None = None
) -> None:
    """Refuse a part that fits no worker, and warn of one that fits only without compiling.

    `obstacle` is the option that kept it from being sharded.
    """
    if (largest := max(parts, key=lambda part: part.memory, default=None)) is None:
        return
    if largest.memory > largest_task(limit := runner.memory_limit):
        advice = f"Give workers {format_bytes(limit_for(largest.memory))} or more"
        advice = f"It cannot be sharded with {obstacle}. " * bool(obstacle) + advice
        path = plan.routes.files_of(largest.number)[0].path
        raise NnmintError(
            f"A task with {largest.largest_problem:,} series in a problem (from {path}) needs "
            f"{format_bytes(largest.memory)}, and the largest worker, of {format_bytes(limit)}, "
            f"allows {format_bytes(largest_task(limit))}.\n{advice}, or split the hierarchy with "
            f"{spell('group')}."
        )
    _warn_of_little_memory(largest.memory, limit)


def _warn_of_little_memory(need: int, limit: int) -> None:
    if need > task_allowance(limit):
        warn(
            "little-memory",
            "Workers may run out of memory if they have to compile the kernels",
            example=f"the largest has {format_bytes(limit)}",
            remedy=f"Give workers {format_bytes(limit_for(need))} or more.",
        )


def check_all_parts(
    plan: Plan, settings: TableSettings, execution: Execution, runner: Runner, scratch: str
) -> None:
    """Add up the parts' statistics, and make the checks that no single part can."""
    parts = [part for part in plan.parts if part.fingerprint in execution.metadata]
    finished = [execution.metadata[part.fingerprint] for part in parts]
    sets: dict[int, Statistics] = {}
    for part, metadata in zip(parts, finished, strict=True):
        is_first = part.group_set not in sets
        sets.setdefault(part.group_set, Statistics()).add(metadata.tally, new_groups=is_first)
    for statistics in sets.values():
        execution.statistics.add(statistics)

    signatures = np.array([metadata.signature for metadata in finished])
    varying = differing_pairs(np.array([part.group_set for part in parts]), signatures)
    for one, other in varying.tolist() if not settings.options.allow_varying else ():
        rows = plan.routes.deliver([parts[one].number, parts[other].number], runner, scratch)
        task = Task(name_varying_series, (settings, *rows.values()), parts[other].memory)
        failure: Failure = runner.gather("comparing horizons", [task])[0]
        if not settings.keep_going:
            raise failure.error
        execution.failures.append(failure)
    if not execution.failures:
        check_whole_input(execution.statistics.outline, settings.options)
        if plan.overrides:
            plan.overrides.require_matched(execution.statistics, plan.locations.dataset, runner)
