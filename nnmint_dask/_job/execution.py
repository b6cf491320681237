"""Solves the parts of a plan that no earlier run has finished, and checks them as a whole."""

from dataclasses import dataclass, field

import numpy as np

from nnmint_dask._errors import NnmintError
from nnmint_dask._io.listing import SourceFile
from nnmint_dask._job.task import Assignment, JobContext, name_varying_series, solve_parts
from nnmint_dask._plan.plan import Part, Plan
from nnmint_dask._publish import staging
from nnmint_dask._publish.staging import Receipt
from nnmint_dask._runtime.memory import format_bytes, limit_for, task_allowance
from nnmint_dask._runtime.tasks import Runner, Task, batched
from nnmint_dask._tables.checks import check_whole_input, differing_pairs
from nnmint_dask._tables.reconcile import Failure
from nnmint_dask._tables.tally import Tally
from nnmint_dask._warnings import collected, pass_on, refuse


@dataclass
class Outcome:
    receipts: dict[str, Receipt]  # by fingerprint
    failures: list[Failure]
    reused_rows: int
    tasks: int = 0
    tally: Tally = field(default_factory=Tally)


def as_tasks(plan: Plan, parts: list[Part]) -> list[list[Part]]:
    """Small parts share a task."""
    return list(batched(parts, (part.rows for part in parts), plan.part_rows))


def execute(plan: Plan, context: JobContext, runner: Runner, scratch: str) -> Outcome:
    if context.options.strict:
        refuse(collected())  # those that are known before any work is done
    receipts = staging.reusable(context.staging, {part.fingerprint for part in plan.parts}, runner)
    pending = [part for part in plan.parts if part.fingerprint not in receipts]
    reused_rows = sum(part.rows for part in plan.parts if part.fingerprint in receipts)
    outcome = Outcome(receipts, list(plan.failures), reused_rows)
    _require_room(plan, pending, runner)

    rows = plan.routes.deliver([part.number for part in pending], runner, scratch)
    cohorts = sorted({part.cohort for part in pending})
    history = plan.residual_routes.deliver(cohorts, runner, scratch) if plan.residual_routes else {}

    def assignment(part: Part) -> Assignment:
        sources = plan.routes.sources_of(part.number)
        folders = dict(_output_folder(source, context.partitions) for source in sources)
        return Assignment(part, rows[part.number], history.get(part.cohort), folders)

    def record(_: int, result: tuple[list[Receipt], list[Failure]]) -> None:
        receipts.update((receipt.fingerprint, receipt) for receipt in result[0])
        outcome.failures += result[1]

    tasks = [
        Task(solve_parts, (context, list(map(assignment, run))), max(part.memory for part in run))
        for run in as_tasks(plan, pending)
    ]
    runner.run("reconciling", tasks, record)
    outcome.tasks = len(tasks)
    _check_all_parts(plan, context, outcome, runner, scratch)
    pass_on(outcome.tally.warnings)
    return outcome


def _output_folder(
    source: SourceFile, partitions: tuple[str, ...]
) -> tuple[tuple[str | None, ...], str]:
    """Return a file's values of the output's partitions, and their folders as written."""
    values = source.partition
    written = dict(zip(values, source.folders, strict=False))
    return tuple(values[name] for name in partitions), "/".join(
        written[name] for name in partitions
    )


def _require_room(plan: Plan, parts: list[Part], runner: Runner) -> None:
    allowance = task_allowance(runner.memory_limit)
    largest = max(parts, key=lambda part: part.memory, default=None)
    if largest is not None and largest.memory > allowance:
        path = plan.routes.sources_of(largest.number)[0].path
        raise NnmintError(
            f"A task with {largest.largest_problem:,} series in a problem (from {path}) needs "
            f"{format_bytes(largest.memory)}, and the largest worker, of "
            f"{format_bytes(runner.memory_limit)}, allows "
            f"{format_bytes(allowance)}.\nGive workers {format_bytes(limit_for(largest.memory))} "
            "or more, or split the hierarchy with --group."
        )


def _check_all_parts(
    plan: Plan, context: JobContext, outcome: Outcome, runner: Runner, scratch: str
) -> None:
    """Add up the parts' tallies, and make the checks that no single part can."""
    parts = [part for part in plan.parts if part.fingerprint in outcome.receipts]
    receipts = [outcome.receipts[part.fingerprint] for part in parts]
    cohorts: dict[int, Tally] = {}
    for part, receipt in zip(parts, receipts, strict=True):
        is_first = part.cohort not in cohorts
        cohorts.setdefault(part.cohort, Tally()).add(receipt.tally, new_groups=is_first)
    for tally in cohorts.values():
        outcome.tally.add(tally)

    signatures = np.array([receipt.signature for receipt in receipts])
    varying = differing_pairs(np.array([part.cohort for part in parts]), signatures)
    for one, other in varying.tolist() if not context.options.allow_varying else ():
        rows = plan.routes.deliver([parts[one].number, parts[other].number], runner, scratch)
        task = Task(name_varying_series, (context, *rows.values()), parts[other].memory)
        failure: Failure = runner.gather("comparing horizons", [task])[0]
        if not context.keep_going:
            raise failure.error
        outcome.failures.append(failure)
    if not outcome.failures:
        check_whole_input(outcome.tally.outline, context.options)
