"""Tries every candidate on each part of the forecasts, and ranks them.

The score is the mean over levels of their RMSE, or with quantiles their pinball loss, relative
to the base's.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np

from nnmint_dask._arrays import Integers
from nnmint_dask._errors import InputError, OptionError, counted
from nnmint_dask._io.opening import Sources, known_columns, resolve_paths
from nnmint_dask._job.execution import Execution, check_all_parts, require_room
from nnmint_dask._job.task import TableSettings
from nnmint_dask._options import ClusterOptions, GroupOutputOptions, InputOptions, TableOptions
from nnmint_dask._plan.job_spec import Job, with_absolute_paths
from nnmint_dask._plan.packing import largest, part_rows
from nnmint_dask._plan.plan import Plan, make_plan
from nnmint_dask._plan.residuals import ResidualNeeds, plan_past
from nnmint_dask._plan.side_tables import SideDataset
from nnmint_dask._publish.staging import PartMetadata
from nnmint_dask._review.compare.advice import Comparison, Ranking, Standing
from nnmint_dask._review.compare.candidates import BY_INTERVALS, DEFAULT, Candidate, Contest
from nnmint_dask._review.compare.trial import Outcome, Past, Trial, TrialInputs, try_candidates
from nnmint_dask._review.evaluate.actual_routes import no_common_series, route_actuals
from nnmint_dask._review.evaluate.actuals import PartActuals
from nnmint_dask._review.evaluate.scores import Measure, QuantileScorer, Scores, intervals_of
from nnmint_dask._review.evaluate.sums import Breakdown
from nnmint_dask._review.options import ActualsOptions
from nnmint_dask._review.planning import LocatedParts, OpenRunner, scratch_folder
from nnmint_dask._runtime.resources import (
    expected_draws,
    format_bytes,
    largest_task,
    limit_for,
    predict_memory,
)
from nnmint_dask._runtime.tasks import Runner, Task
from nnmint_dask._spelling import spell
from nnmint_dask._warnings import collecting, emitting, pass_on, warn
from nnmint_dask._weights.shrinkage import MAX_PERIODS

S = TypeVar("S")

_USUAL_INTERVAL = 0.8  # the nearest has its coverage shown
_DIGITS = 7  # scores that agree this far are a tie, which the earlier candidate wins
_BYTES_PER_SCORED_ROW = 150  # the index that matches its actual, that actual, and its errors
_BYTES_PER_SCORED_QUANTILE = 32  # of a row: the base's, a candidate's, and their copies
_BYTES_PER_SCORED_SERIES = 120  # a second series index, where ids have their levels named


def _scores_of(outcome: Outcome, options: TableOptions) -> Breakdown[Scores]:
    return Breakdown.of(outcome.errors.named(options), Scores.of)


def _levels(scores: Breakdown[S]) -> dict[str, S]:
    return {
        f"{level}, per {kind}" if kind else level: own
        for kind, of_kind in scores.kinds.items()
        for level, own in of_kind.by_level.items()
    }


def _ratios(column: str, measures: dict[str, Measure]) -> dict[str, float]:
    ratios = {
        level: own.reconciled / own.base
        for level, own in measures.items()
        if own.base and own.reconciled is not None
    }
    if not ratios:
        raise InputError(
            f"The base forecasts in '{column}' have no error to compare with: where there are "
            "actuals, they equal them, are null, or are too large to square.\n"
            "Give forecasts that were made before the actuals were known."
        )
    return ratios


def _rank(column: str, outcomes: dict[Candidate, Outcome], options: TableOptions) -> Ranking:
    standings, intervals = [], intervals_of(options.quantiles)
    interval = min(intervals, key=lambda own: abs(own.nominal - _USUAL_INTERVAL), default=None)
    for candidate, outcome in outcomes.items():
        levels = _levels(scores := _scores_of(outcome, options))
        rmse = _ratios(column, {level: own.rmse for level, own in levels.items()})
        pinball, coverage = {}, {}
        if interval:
            score = QuantileScorer(options.quantiles).scores
            drawn = _levels(Breakdown.of(outcome.quantiles.named(options), score))
            pinball = _ratios(column, {level: own.pinball for level, own in drawn.items()})
            coverage = {level: drawn[level].coverage[interval.name] for level in pinball}
        standings.append(Standing(candidate, rmse, outcome.negatives, pinball, coverage))
    standings.sort(key=lambda standing: round(standing.score, _DIGITS))
    return Ranking(standings, levels, scores.overall, interval.name if interval else None)


def compare_methods(given: Mapping[str, Any], open_runner: OpenRunner) -> Comparison:
    """`given` has every input that any candidate may use."""
    reading, cluster = InputOptions.take(given), ClusterOptions.take(given)
    options, actuals = TableOptions.take(with_absolute_paths(given)), ActualsOptions.take(given)
    contest, rankings = Contest(options), {}
    job = Job(resolve_paths(given["input"]), "", options, reading, GroupOutputOptions())
    with (
        emitting(strict=False),
        open_runner(cluster) as runner,
        scratch_folder(None, actuals.scratch, cluster, runner) as scratch,
    ):
        sources = job.open_sources()
        contest.running[DEFAULT].warn_of_unused_options()
        runner.require_visible([source.files[0].path for source in sources.values()])
        plan = _plan(job, sources, contest, runner, scratch)
        contest.resolve(plan.locations.dataset.schema.names)
        if options.period and any(own.spreads_by_residuals for own in plan.options.samplings):
            raise OptionError(
                f"With {spell('period')}, residuals give no base quantiles to compare with. Pass "
                f"{spell('base_quantiles')}, or drop {spell('quantiles')}.",
                "quantiles",
            )
        where = plan.locations, plan.packing.part_of, len(plan.parts)
        located = LocatedParts(plan.options, *where, runner)
        seen, assumed = route_actuals(actuals, located, f"{scratch}/actuals")
        outcomes = _Trials(job, sources, plan, contest, runner, f"{scratch}/trials").run(seen)
        for model, column in enumerate(options.value):
            own = {candidate: outcomes[candidate][model] for candidate in contest.running}
            counts = _scores_of(next(iter(own.values())), options).overall
            if counts.without_actual == counts.forecasts:
                raise no_common_series(actuals.actuals, options, assumed)
            rankings[column] = _rank(column, own, options)
    return Comparison(rankings, contest.left_out, assumed, given, sources)


def _plan(job: Job, sources: Sources, contest: Contest, runner: Runner, scratch: str) -> Plan:
    """Plan for a candidate that reads the base quantiles, unless there are none that it can use."""
    if options := contest.running.get(BY_INTERVALS):
        try:
            with collecting() as warnings:
                own = replace(job, options=options)
                plan = make_plan(own, sources, runner, f"{scratch}/intervals", part_rows)
            pass_on(warnings)
            return plan
        except InputError as error:
            if not isinstance(options.base_quantiles, str):  # the user named them
                raise
            for candidate in [c for c in contest.running if c.weights == BY_INTERVALS.weights]:
                contest.leave_out(candidate, error)
    default = replace(job, options=contest.running[DEFAULT])
    return make_plan(default, sources, runner, scratch, part_rows)


@dataclass(frozen=True)
class _Trials:
    """Candidates that fit no worker, or fail in one part, are left out of `contest` altogether."""

    job: Job
    sources: Sources
    plan: Plan
    contest: Contest
    runner: Runner
    scratch: str

    def run(self, seen: list[PartActuals]) -> dict[Candidate, list[Outcome]]:
        plan, contest, execution = self.plan, self.contest, Execution({}, [], 0)
        hierarchy, token = self.sources.get("hierarchy"), plan.hierarchy_token
        default = contest.running[DEFAULT]
        settings = TableSettings(options=default, hierarchy=hierarchy, hierarchy_token=token)
        tasks = self._tasks(settings, seen)
        outcomes = {c: [Outcome() for _ in own.value] for c, own in contest.running.items()}

        def arrived(number: int, trial: Trial) -> None:
            part = plan.parts[number].fingerprint
            execution.metadata[part] = PartMetadata(part, [], trial.signature, trial.statistics)
            pass_on(trial.warnings)
            for candidate, error in trial.left_out.items():
                contest.leave_out(candidate, error)
            for candidate, of_part in trial.outcomes.items():
                for whole, own in zip(outcomes[candidate], of_part, strict=True):
                    whole.add(own)

        # In order, so that the scheduler changes no digit and no reason.
        self.runner.run_in_order("comparing", tasks, arrived)
        check_all_parts(plan, settings, execution, self.runner, self.scratch)
        pass_on(execution.statistics.warnings)
        return outcomes

    def _tasks(self, settings: TableSettings, seen: list[PartActuals]) -> list[Task]:
        plan, count = self.plan, len(self.plan.parts)
        series = largest(plan.packing.part_of, plan.locations.series, count)
        quantiles = len(plan.options.quantiles) * len(plan.options.value)
        per_row = _BYTES_PER_SCORED_ROW + _BYTES_PER_SCORED_QUANTILE * quantiles
        memory: Integers = np.array([p.memory + p.rows * per_row for p in plan.parts])
        memory += series * _BYTES_PER_SCORED_SERIES + np.array([own.memory for own in seen])
        parts = [replace(part, memory=int(memory[part.number])) for part in plan.parts]
        require_room(plan, parts, self.runner)
        pasts = {
            role: self._past(role) for role in ("residuals", "history") if role in self.sources
        }
        for role, own in pasts.items():
            memory = self._memory_with(role, memory, series, [needs for _, needs in own])
        running, tasks = dict(self.contest.running), []
        for k, rows in plan.routes.deliver(range(count), self.runner, self.scratch).items():
            inputs = TrialInputs(rows, seen[k], **{role: own[k] for role, own in pasts.items()})
            tasks.append(Task(try_candidates, (settings, running, inputs), int(memory[k])))
        return tasks

    def _past(self, role: str) -> list[Past]:
        """Return each part's residuals or history."""
        plan, runner, scratch = self.plan, self.runner, self.scratch
        options = min(self.contest.using(role).values(), key=lambda own: own.keeps_every_residual)
        dataset = self.sources[role].open(known_columns(options), runner, f"{scratch}/{role}")
        table = SideDataset(role, dataset, plan.locations, options, runner)
        fingerprint = replace(self.job, options=options).settings_fingerprint
        routes, needs = plan_past(table, *plan.packing.readers, fingerprint)
        _warn_of_foresight(table)
        rows = routes.deliver(range(len(needs)), runner, scratch)
        return [(rows[part.group_set], needs[part.group_set]) for part in plan.parts]

    def _memory_with(
        self, role: str, memory: Integers, series: Integers, needs: list[ResidualNeeds]
    ) -> Integers:
        """Add to each part's `memory` the most that a candidate takes for this side table."""
        contest, most, periods = self.contest, memory, max(own.periods for own in needs)
        sizes = list(zip(series.tolist(), needs, strict=True))
        plain = np.array([_predicted(contest.running[DEFAULT], *size) for size in sizes])
        for candidate, options in contest.using(role).items():
            kept = replace(options, allow_varying=True)  # for which, as here, caches keep the past
            total = memory - plain + [_predicted(kept, *size) for size in sizes]
            if options.weighting.residuals == "every period" and periods > MAX_PERIODS:
                why = f"There are {periods:,} periods of residuals, and the limit is "
                why += f"{MAX_PERIODS:,}."
                contest.leave_out(candidate, InputError(f"{why}\nPass the latest ones."))
            elif (peak := int(total.max())) > largest_task(self.runner.memory_limit):
                why = f"With the {role}, a task needs {format_bytes(peak)}, which no worker allows."
                remedy = f"Give workers {format_bytes(limit_for(peak))} or more."
                contest.leave_out(candidate, InputError(f"{why}\n{remedy}"))
            else:
                most = np.maximum(most, total)
        return most


def _predicted(options: TableOptions, series: int, past: ResidualNeeds) -> int:
    own = {"series": series, "values": series, "periods": past.periods, "past_series": past.series}
    draws = expected_draws(options, 0, past.periods)
    return predict_memory(options, rows=0, row_bytes=0, grid=0, draws=draws, **own)


def _warn_of_foresight(past: SideDataset) -> None:
    """Warn of residuals or history that give away what the forecasts are scored on."""
    role, found, own = past.role, past.same_problems, past.options.group
    if shared := int((found >= 0).sum()):
        remedy = "Keep only its rows from before the forecasts."
        if lacking := [f"'{name}'" for name in past.forecasts.axes.group if name not in own]:
            remedy += f" To give each origin its own, add {' and '.join(lacking)}."
        warn(
            "foresight",
            f"{spell(role)} has times that are forecast, which flatters the methods that use it",
            example=f"{shared:,} of {counted(len(found), 'time')}",
            remedy=remedy,
        )
