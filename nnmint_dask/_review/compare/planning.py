"""Divides the forecasts as a run would, and brings each part what all the candidates need."""

from dataclasses import dataclass, replace

import numpy as np

from nnmint_dask._arrays import Integers
from nnmint_dask._errors import InputError
from nnmint_dask._io.opening import Sources, known_columns
from nnmint_dask._job.execution import require_room
from nnmint_dask._job.task import TableSettings
from nnmint_dask._options import TableOptions
from nnmint_dask._plan.job_spec import Job
from nnmint_dask._plan.packing import largest, part_rows
from nnmint_dask._plan.plan import Plan, make_plan
from nnmint_dask._plan.residuals import ResidualNeeds, plan_past
from nnmint_dask._plan.shared_rows import SideTable
from nnmint_dask._review.compare.candidates import DEFAULT, Contest
from nnmint_dask._review.compare.foresight import _warn_of_foresight
from nnmint_dask._review.compare.trial import Past, TrialInputs, try_candidates
from nnmint_dask._review.evaluate.actual_routes import ActualsSource, route_actuals
from nnmint_dask._review.evaluate.actual_times import AssumedPeriod
from nnmint_dask._review.planning import LocatedParts
from nnmint_dask._runtime.memory import format_bytes, largest_task, limit_for, predict_memory
from nnmint_dask._runtime.tasks import Runner, Task
from nnmint_dask._weights.shrinkage import MAX_PERIODS

_BYTES_PER_SCORED_ROW = 150  # the index that matches its actual, that actual, and its errors
_BYTES_PER_SCORED_SERIES = 120  # a second catalog, where ids have their levels named


@dataclass(frozen=True)
class Trials:
    plan: Plan
    settings: TableSettings
    tasks: list[Task]  # one for each part
    assumed: AssumedPeriod | None


def plan_trials(
    job: Job,
    sources: Sources,
    contest: Contest,
    actuals: ActualsSource,
    runner: Runner,
    scratch: str,
) -> Trials:
    """Candidates that fit no worker are left out of `contest`."""
    runner.require_visible([source.files[0].path for source in sources.values()])
    plan = make_plan(
        replace(job, options=contest.running[DEFAULT]), sources, runner, scratch, part_rows
    )
    count, part_of = len(plan.parts), plan.packing.part_of
    located = LocatedParts(plan.options, plan.locations, part_of, count, runner)
    seen, assumed = route_actuals(actuals, located, f"{scratch}/actuals")

    series = largest(part_of, plan.locations.series, count)
    memory: Integers = np.array([p.memory + p.rows * _BYTES_PER_SCORED_ROW for p in plan.parts])
    memory += series * _BYTES_PER_SCORED_SERIES + np.array([own.memory for own in seen])
    parts = [replace(part, memory=int(memory[part.number])) for part in plan.parts]
    require_room(plan, parts, runner)
    pasts: dict[str, list[Past]] = {}
    for role in (role for role in ("residuals", "history") if role in sources):
        options = min(contest.using(role).values(), key=lambda own: own.keeps_every_residual)
        dataset = sources[role].open(known_columns(options), runner, f"{scratch}/{role}")
        table = SideTable(role, dataset, plan.locations, options, runner)
        fingerprint = replace(job, options=options).settings_fingerprint
        routes, by_set = plan_past(table, *plan.packing.readers, fingerprint)
        _warn_of_foresight(table)
        rows = routes.deliver(range(len(by_set)), runner, scratch)
        pasts[role] = [(rows[part.group_set], by_set[part.group_set]) for part in parts]
        needs = [own for _, own in pasts[role]]
        memory = _memory_with(role, memory, series, needs, contest, runner.memory_limit)

    settings = TableSettings(
        options=plan.options,
        hierarchy=sources.get("hierarchy"),
        hierarchy_token=plan.hierarchy_token,
    )
    rows, tasks = plan.routes.deliver(range(count), runner, scratch), []
    for k in range(count):
        inputs = TrialInputs(rows[k], seen[k], **{role: own[k] for role, own in pasts.items()})
        tasks.append(
            Task(try_candidates, (settings, dict(contest.running), inputs), int(memory[k]))
        )
    return Trials(plan, settings, tasks, assumed)


def _memory_with(
    role: str,
    memory: Integers,
    series: Integers,
    needs: list[ResidualNeeds],
    contest: Contest,
    limit: int,
) -> Integers:
    """Add to each part's `memory` the most that a candidate takes for its residuals or history."""
    most, periods = memory, max(own.periods for own in needs)
    sizes = list(zip(series.tolist(), needs, strict=True))
    plain = np.array([_predicted(contest.running[DEFAULT], *size) for size in sizes])
    for candidate, options in contest.using(role).items():
        kept = replace(options, allow_varying=True)  # for which, as here, caches keep the past
        total = memory - plain + [_predicted(kept, *size) for size in sizes]
        if options.weighting.residuals == "every period" and periods > MAX_PERIODS:
            reason = (
                f"There are {periods:,} periods of residuals, and the limit is {MAX_PERIODS:,}."
            )
            contest.leave_out(candidate, InputError(f"{reason}\nPass the latest ones."))
        elif (peak := int(total.max())) > largest_task(limit):
            reason = f"With the {role}, a task needs {format_bytes(peak)}, which no worker allows."
            remedy = f"Give workers {format_bytes(limit_for(peak))} or more."
            contest.leave_out(candidate, InputError(f"{reason}\n{remedy}"))
        else:
            most = np.maximum(most, total)
    return most


def _predicted(options: TableOptions, series: int, past: ResidualNeeds) -> int:
    own = {"series": series, "periods": past.periods, "past_series": past.series}
    return predict_memory(options, rows=0, row_bytes=0, values=0, grid=0, draws=0, **own)
