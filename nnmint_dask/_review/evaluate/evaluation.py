"""`nnmint evaluate`: summarises each part of an output in a task, and scores the sums."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from copy import deepcopy
from typing import Any, TypeVar

from nnmint_dask._arrays import Floats
from nnmint_dask._options import ClusterOptions, TableOptions
from nnmint_dask._publish.finished import Finished
from nnmint_dask._review.evaluate.actual_routes import no_common_series, route_actuals
from nnmint_dask._review.evaluate.actual_times import AssumedPeriod
from nnmint_dask._review.evaluate.actuals import PartActuals
from nnmint_dask._review.evaluate.base_quantiles import (
    PartResiduals,
    base_quantiles,
    describe_base,
    open_residuals,
    route_residuals,
)
from nnmint_dask._review.evaluate.score_tables import Evaluation
from nnmint_dask._review.evaluate.scores import QuantileScorer, Scores
from nnmint_dask._review.evaluate.sums import (
    Accuracy,
    Breakdown,
    LevelTimeSums,
    QuantileAccuracy,
    Reference,
    ScoreSums,
)
from nnmint_dask._review.guarantees import read_checked
from nnmint_dask._review.options import ActualsOptions, MovedOptions
from nnmint_dask._review.planning import OpenRunner, ReviewPlan, plan_review, scratch_folder
from nnmint_dask._review.reading import OutputPart, once_per_time
from nnmint_dask._runtime.tasks import Task
from nnmint_dask._warnings import RunWarning, collecting, emitting, pass_on

S = TypeVar("S", bound=ScoreSums)
T = TypeVar("T")


def evaluate_output(options: Mapping[str, Any], open_runner: OpenRunner) -> Evaluation:
    cluster, actuals = ClusterOptions.take(options), ActualsOptions.take(options)
    moved, finished = MovedOptions.take(options), Finished.open(options["output"])
    with open_runner(cluster) as runner, emitting(strict=False):
        plan = plan_review(finished, moved.hierarchy, runner)
        empty = [ScoreSums() for _ in plan.options.value]
        scores = summarise(plan, empty, actuals, moved.residuals, cluster, "scoring")[1]
    return Evaluation(finished.root, scores)


def summarise(
    plan: ReviewPlan,
    empty: list[S],
    actuals: ActualsOptions | None,
    residuals: str | None,
    cluster: ClusterOptions,
    stage: str,
) -> tuple[list[S], dict[str, Accuracy]]:
    """Fill copies of the `empty` summaries of the first value columns, and score those columns."""
    summaries, warnings, past, assumed = deepcopy(empty), list[RunWarning](), None, None

    def arrived(_: int, result: tuple[list[S], list[RunWarning]]) -> None:
        for whole, of_part in zip(summaries, result[0], strict=True):
            whole.add(of_part)
        warnings.extend(result[1])

    with ExitStack() as stack:
        inputs: list[Sequence[OutputPart | PartActuals | PartResiduals]] = [plan.parts]
        if actuals:
            past = open_residuals(plan, residuals)
            folder = scratch_folder(plan.finished.root, actuals.scratch, cluster, plan.runner)
            scratch = stack.enter_context(folder)
            routed, assumed = route_actuals(actuals, plan.located(), scratch)
            inputs.append(routed)
            if past:
                inputs.append(route_residuals(past, plan, f"{scratch}/residuals"))
        tasks = [
            Task(_summarise_part, (empty, *of_part), sum(one.memory for one in of_part))
            for of_part in zip(*inputs, strict=True)
        ]
        plan.runner.run(stage, tasks, arrived)
    pass_on(warnings)
    if not actuals:
        return summaries, {}
    return summaries, _accuracies(summaries, actuals, assumed, plan.options, past is not None)


def _summarise_part(
    empty: list[S],
    part: OutputPart,
    actuals: PartActuals | None = None,
    routed: PartResiduals | None = None,
) -> tuple[list[S], list[RunWarning]]:
    all_horizons, summaries = once_per_time(read_checked(part)), deepcopy(empty)
    residuals = routed.opened() if routed else None
    with collecting() as warnings:
        seen = actuals.summed(all_horizons) if actuals else [None] * len(all_horizons)
    for horizons, actual in zip(all_horizons, seen, strict=True):
        for model, summary in enumerate(summaries):
            against = None
            if actual is not None:
                against = Reference(actual, base_quantiles(horizons, model, residuals))
            summary.record(horizons, model, against)
    return summaries, warnings


def _accuracies(
    summed: Sequence[ScoreSums],
    actuals: ActualsOptions,
    assumed: AssumedPeriod | None,
    options: TableOptions,
    has_residuals: bool,
) -> dict[str, Accuracy]:
    """`summed` may cover only the first few value columns."""

    def if_any(sums: LevelTimeSums, score: Callable[[Floats], T]) -> Breakdown[T] | None:
        return Breakdown.of(sums.named(options), score) if sums.cells else None

    scored, of_quantiles = {}, QuantileScorer(options.quantiles).scores
    for model, sums in enumerate(summed):
        points, quantiles = Breakdown.of(sums.errors.named(options), Scores.of), None
        if points.overall.without_actual == points.overall.forecasts:
            raise no_common_series(actuals.actuals, options, assumed)
        if options.quantiles:
            quantiles = QuantileAccuracy(
                options.quantiles,
                describe_base(options, model, has_residuals),
                Breakdown.of(sums.quantiles.named(options), of_quantiles),
                if_any(sums.lone_quantiles, of_quantiles),
            )
        scored[options.value[model]] = Accuracy(
            points,
            if_any(sums.lone_errors, Scores.of),
            quantiles,
            bool(options.sample),
            assumed,
            sums.overrides.table(options),
        )
    return scored
