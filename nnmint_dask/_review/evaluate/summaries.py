"""Runs a task on each part of an output, and adds up their summaries of each value column."""

from collections.abc import Callable, Sequence
from contextlib import ExitStack
from typing import Protocol, Self, TypeVar

from nnmint_dask._arrays import Floats
from nnmint_dask._options import ClusterOptions
from nnmint_dask._review.evaluate.actuals import (
    ActualsSource,
    PartActuals,
    route_actuals,
    summed_actuals,
)
from nnmint_dask._review.evaluate.scratch import scratch_folder
from nnmint_dask._review.guarantees import read_checked
from nnmint_dask._review.planning import ReviewPlan
from nnmint_dask._review.reading import OutputHorizons, OutputPart
from nnmint_dask._runtime.tasks import Task
from nnmint_dask._warnings import RunWarning, collecting, pass_on


class ColumnSummary(Protocol):
    def record(self, horizons: OutputHorizons, model: int, actual: Floats | None) -> None: ...

    def add(self, other: Self) -> None: ...


S = TypeVar("S", bound=ColumnSummary)


def summarise(
    plan: ReviewPlan,
    factories: Sequence[Callable[[], S]],
    actuals: ActualsSource | None,
    cluster: ClusterOptions,
    stage: str,
) -> list[S]:
    """`factories` make an empty summary for each of the first value columns."""
    summaries, warnings = [make() for make in factories], list[RunWarning]()

    def arrived(_: int, result: tuple[list[S], list[RunWarning]]) -> None:
        for whole, of_part in zip(summaries, result[0], strict=True):
            whole.add(of_part)
        warnings.extend(result[1])

    with ExitStack() as stack:
        routed: Sequence[PartActuals | None] = [None] * len(plan.parts)
        if actuals:
            folder = scratch_folder(plan.finished.root, actuals.scratch, cluster, plan.runner)
            routed = route_actuals(actuals, plan, stack.enter_context(folder))
        pairs = zip(plan.parts, routed, strict=True)
        tasks = [
            Task(_summarise_part, (part, rows, factories), part.memory) for part, rows in pairs
        ]
        plan.runner.run(stage, tasks, arrived)
    pass_on(warnings)
    return summaries


def _summarise_part(
    part: OutputPart, actuals: PartActuals | None, factories: Sequence[Callable[[], S]]
) -> tuple[list[S], list[RunWarning]]:
    all_horizons, summaries = read_checked(part), [make() for make in factories]
    with collecting() as warnings:
        by_row = actuals.by_row(all_horizons) if actuals else None
    for horizons in all_horizons:
        actual = None if by_row is None else summed_actuals(horizons, by_row)
        for model, summary in enumerate(summaries):
            summary.record(horizons, model, actual)
    return summaries, warnings
