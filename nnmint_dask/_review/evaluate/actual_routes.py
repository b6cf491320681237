"""Brings actuals to the task that holds their forecasts."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from nnmint_dask._arrays import Hashes
from nnmint_dask._errors import InputError, OptionError
from nnmint_dask._io.opening import known_columns, open_source
from nnmint_dask._io.source import Dataset
from nnmint_dask._options import ReadOptions, TableOptions
from nnmint_dask._plan.locate import Locations, locate_problems
from nnmint_dask._plan.shared_rows import (
    SharedRoutes,
    distinct_pairs,
    group_hashes_in,
    group_labels,
    same_problems,
)
from nnmint_dask._review.evaluate.absent import ABSENT_ACTUALS, span_of
from nnmint_dask._review.evaluate.actual_periods import (
    AssumedPeriod,
    PartPeriods,
    find_periods,
    problem_labels,
)
from nnmint_dask._review.evaluate.actuals import OTHER_KEYS, PartActuals, warn_of_near_matches
from nnmint_dask._review.planning import LocatedParts
from nnmint_dask._spelling import spell
from nnmint_dask._storage import storage
from nnmint_dask._tables.axes import (
    describe_problem,
    time_labels,
)
from nnmint_dask._tables.columns import companion_options, require_numbers
from nnmint_dask._tables.identity.index import Index
from nnmint_dask._warnings import collected


@dataclass(frozen=True)
class ActualsSource:
    """The actuals as the user named them."""

    path: str
    column: str
    absent: str  # skip, or zero
    reading: ReadOptions
    scratch: str | None = None


def route_actuals(
    source: ActualsSource, plan: LocatedParts, scratch: str
) -> tuple[list[PartActuals], AssumedPeriod | None]:
    """Find each part's actuals, and regroup in `scratch` those that cannot be read in place."""
    options, runner, root = plan.options, plan.runner, storage.resolve(source.path)
    if source.column in options.axes.row:
        raise OptionError(
            f"{spell('actual')} names '{source.column}', which is a key, group or time. "
            "Name the column of observed values.",
            "actual",
        )
    given = open_source(root, "the actuals", source.reading)
    runner.require_visible([given.files[0].path])
    columns = replace(
        known_columns(options),
        numbers=(source.column,),
        cells=source.column,
        switches=(),
        more_numbers=None,
    )
    dataset = given.open(columns, runner, scratch)
    narrowed = companion_options(dataset.schema, options, root)
    require_numbers(dataset.schema, [source.column], spell("actual"), root)

    actuals = locate_problems(dataset, narrowed.axes, runner, "finding actuals")
    forecasts = plan.locations
    groups = group_hashes_in(actuals.axes, forecasts, runner)
    _check_groups(actuals, groups, plan)
    parts, assumed, span = range(plan.count), None, list[str]()
    takes_zeros = source.absent == "zero"
    periods: Sequence[PartPeriods | None] = [None] * len(parts)
    if options.period:
        periods, requests, assumed = find_periods(actuals, groups, plan)
    else:
        requests = distinct_pairs(plan.part_of_problem, same_problems(actuals, forecasts, groups))
        if takes_zeros:
            span = span_of(time_labels(problem_labels(actuals, runner), actuals.axes))
    if not len(requests):
        raise _no_common_problem(actuals, plan, assumed)
    names = [*actuals.axes.row, source.column]
    routes = SharedRoutes(actuals, np.arange(len(actuals.problems)), requests, len(parts), names)
    rows = routes.deliver(parts, runner, scratch)
    return [
        PartActuals(root, source.column, rows[k], narrowed, periods[k], takes_zeros, span)
        for k in parts
    ], assumed


def _check_groups(actuals: Locations, groups: Hashes, plan: LocatedParts) -> None:
    """Warn of `groups` of forecasts that the actuals spell otherwise."""
    is_lacking = actuals.groups.find(groups) < 0
    is_stray = Index.of(groups).find(actuals.groups.keys) < 0
    if is_lacking.any() and is_stray.any():
        lacking = group_labels(plan.locations, plan.runner).filter(is_lacking)
        strays = group_labels(actuals, plan.runner).filter(is_stray)
        warn_of_near_matches(lacking, strays, actuals.axes.group, "Groups")


def _no_common_problem(
    actuals: Locations, plan: LocatedParts, assumed: AssumedPeriod | None
) -> InputError:
    axes, forecasts = actuals.axes, plan.locations.dataset
    remedy = f"Give actuals for the forecasts' {' and '.join(axes.problem)}, written the same way."
    if plan.options.period:
        remedy = _period_remedy(plan.options, assumed)

    def first_problem(dataset: Dataset) -> str:
        batch = next(dataset.batches(axes.problem))
        return describe_problem(batch, 0, axes) or "a row without a time"

    return InputError(
        f"No actual in {actuals.dataset.root} matches a forecast: the actuals start with "
        f"{first_problem(actuals.dataset)}, and the forecasts with {first_problem(forecasts)}.\n"
        f"{remedy}"
    )


def _period_remedy(options: TableOptions, assumed: AssumedPeriod | None) -> str:
    remedy = "Give bottom-level actuals that fill whole periods of the forecasts, with times that "
    remedy += f"are their {options.period_label}s."
    if assumed:
        remedy += f" {assumed} If that is wrong, give them a column '{options.period}'."
    return remedy


def no_common_series(root: str, options: TableOptions, assumed: AssumedPeriod | None) -> InputError:
    near = [f" There is {w.example}." for w in collected() if w.code == OTHER_KEYS]
    if options.period:
        absent = "".join(f" {w.remedy}" for w in collected() if w.code == ABSENT_ACTUALS)
        return InputError(
            f"No actual in {root} matches a forecast: no bottom series has values for the whole "
            f"of a period.{''.join(near[:1])}\n{_period_remedy(options, assumed)}{absent}"
        )
    return InputError(
        f"No actual in {root} matches a forecast: the times agree, but no bottom series has a "
        f"value there.{''.join(near[:1])}\nGive bottom-level rows, with "
        f"{', '.join(options.axes.series)} written as in the forecasts."
    )
