"""Runs a task on each part of an output, and adds up their summaries of each value column."""

from collections.abc import Callable, Sequence
from contextlib import ExitStack
from typing import Protocol, Self, TypeVar

from nnmint_dask._io.source import Source
from nnmint_dask._options import ClusterOptions
from nnmint_dask._review.evaluate.actual_routes import ActualsSource, route_actuals
from nnmint_dask._review.evaluate.actual_times import AssumedPeriod
from nnmint_dask._review.evaluate.actuals import PartActuals
from nnmint_dask._review.evaluate.base_quantiles import base_quantiles
from nnmint_dask._review.evaluate.residuals import PartResiduals, route_residuals
from nnmint_dask._review.evaluate.scoring import Comparison
from nnmint_dask._review.evaluate.scratch import scratch_folder
from nnmint_dask._review.guarantees import read_checked
from nnmint_dask._review.planning import ReviewPlan
from nnmint_dask._review.reading import OutputHorizons, OutputPart, once_per_time
from nnmint_dask._runtime.tasks import Task
from nnmint_dask._warnings import RunWarning, collecting, pass_on


class ColumnSummary(Protocol):
    def record(self, horizons: OutputHorizons, model: int, against: Comparison | None) -> None: ...

    def add(self, other: Self) -> None: ...


S = TypeVar("S", bound=ColumnSummary)


def summarise(
    plan: ReviewPlan,
    factories: Sequence[Callable[[], S]],
    actuals: ActualsSource | None,
    residuals: Source | None,
    cluster: ClusterOptions,
    stage: str,
) -> tuple[list[S], AssumedPeriod | None]:
    """`factories` make an empty summary for each of the first value columns."""
    summaries, warnings = [make() for make in factories], list[RunWarning]()

    def arrived(_: int, result: tuple[list[S], list[RunWarning]]) -> None:
        for whole, of_part in zip(summaries, result[0], strict=True):
            whole.add(of_part)
        warnings.extend(result[1])

    assumed = None
    with ExitStack() as stack:
        routed: Sequence[PartActuals | None] = [None] * len(plan.parts)
        past: Sequence[PartResiduals | None] = [None] * len(plan.parts)
        if actuals:
            folder = scratch_folder(plan.finished.root, actuals.scratch, cluster, plan.runner)
            scratch = stack.enter_context(folder)
            routed, assumed = route_actuals(actuals, plan.located(), scratch)
            if residuals:
                past = route_residuals(residuals, plan, f"{scratch}/residuals")
        tasks = []
        for part, rows, own in zip(plan.parts, routed, past, strict=True):
            memory = sum(read.memory for read in (part, rows, own) if read)
            tasks.append(Task(_summarise_part, (part, rows, own, factories), memory))
        plan.runner.run(stage, tasks, arrived)
    pass_on(warnings)
    return summaries, assumed


def _summarise_part(
    part: OutputPart,
    actuals: PartActuals | None,
    routed: PartResiduals | None,
    factories: Sequence[Callable[[], S]],
) -> tuple[list[S], list[RunWarning]]:
    all_horizons, summaries = once_per_time(read_checked(part)), [make() for make in factories]
    residuals = routed.opened() if routed else None
    with collecting() as warnings:
        seen = actuals.summed(all_horizons) if actuals else [None] * len(all_horizons)
    for horizons, actual in zip(all_horizons, seen, strict=True):
        for model, summary in enumerate(summaries):
            against = None
            if actual is not None:
                against = Comparison(actual, base_quantiles(horizons, model, residuals))
            summary.record(horizons, model, against)
    return summaries, warnings
