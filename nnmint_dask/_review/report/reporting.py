"""`nnmint report`: summarises a finished output, and writes the page."""

import os
from collections.abc import Mapping
from typing import Any

import numpy as np

from nnmint_dask._errors import InputError, OptionError
from nnmint_dask._options import ClusterOptions, option_names
from nnmint_dask._publish.finished import Finished
from nnmint_dask._review.evaluate.evaluation import summarise
from nnmint_dask._review.evaluate.score_tables import Evaluation
from nnmint_dask._review.options import ActualsOptions, MovedOptions
from nnmint_dask._review.planning import OpenRunner, ReviewPlan, plan_review
from nnmint_dask._review.reading import OutputPart, once_per_time
from nnmint_dask._review.report.changes import Changes, RankedSeries, TopSeries, Traces
from nnmint_dask._review.report.page import MAX_VALUES, SIGNATURE, render_page
from nnmint_dask._runtime.tasks import Task
from nnmint_dask._spelling import spell
from nnmint_dask._storage import storage

_TRACED_SERIES = 6
_TRACED_WITH_PERIODS = 3  # each has a chart for every kind


def write_report(options: Mapping[str, Any], open_runner: OpenRunner) -> Evaluation:
    cluster, moved = ClusterOptions.take(options), MovedOptions.take(options)
    given = ActualsOptions.take(options)
    actuals = None if given.actuals is None else given
    if actuals is None:
        reason = f"without {spell('actuals')}"
        given.warn_if_set(option_names(ActualsOptions), reason)
        moved.warn_if_set(["residuals"], reason)
    finished, target = Finished.open(options["output"]), storage.resolve(options["to"])
    _require_replaceable(target, finished.root)
    with open_runner(cluster) as runner:
        plan = plan_review(finished, moved.hierarchy, runner)
        empty = [Changes(traces=Traces(series)) for series in _largest_series(plan)]
        changes, scores = summarise(plan, empty, actuals, moved.residuals, cluster, "summarising")
    page = render_page(plan, changes, scores)
    _require_replaceable(target, finished.root)  # a file may have appeared meanwhile
    storage.write(target, page.encode())
    return Evaluation(finished.root, scores)


def _require_replaceable(target: str, output: str) -> None:
    if storage.is_within(target, output):
        raise OptionError(
            f"{spell('to')} {target} is inside the output, where readers would take it for data. "
            "Put the report somewhere else.",
            "to",
        )
    if os.path.isdir(target):
        remedy = "Name a file, such as report.html."
        raise OptionError(f"{spell('to')} {target} is a folder. {remedy}", "to")
    existing, signature = storage.entry(target), SIGNATURE.encode()
    if existing and (
        existing.size < len(signature) or storage.read(target, 0, len(signature)) != signature
    ):
        raise InputError(
            f"{target} exists, and is not an earlier report.\nChoose another name, or remove it."
        )


def _largest_series(plan: ReviewPlan) -> list[list[RankedSeries]]:
    """Choose each model's series to trace. One problem of each group is enough to rank them."""
    models = min(len(plan.finished.options.value), MAX_VALUES)
    largest = [TopSeries(_TRACED_SERIES) for _ in range(models)]
    tasks = [Task(_rank_part, (p, models), p.memory) for p in plan.parts_with_every_group()]
    for result in plan.runner.gather("finding the largest series", tasks):
        for whole, of_part in zip(largest, result, strict=True):
            whole.add(of_part)
    shown = _TRACED_WITH_PERIODS if plan.options.period else _TRACED_SERIES
    return [top.best[:shown] for top in largest]


def _rank_part(part: OutputPart, models: int) -> list[TopSeries]:
    largest = [TopSeries(_TRACED_SERIES) for _ in range(models)]
    for horizons in once_per_time(part.read()):
        for model, top in enumerate(largest):
            size = np.fmax(np.abs(horizons.base(model)), np.abs(horizons.reconciled(model)))
            top.record(horizons, model, size)
    return largest
