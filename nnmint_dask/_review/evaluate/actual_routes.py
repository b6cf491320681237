"""Brings actuals to the task that holds their forecasts."""

from dataclasses import replace

import numpy as np

from nnmint_dask._errors import InputError, OptionError
from nnmint_dask._io.opening import known_columns, open_source
from nnmint_dask._io.source import Dataset
from nnmint_dask._options import TableOptions
from nnmint_dask._plan.locate import Locations
from nnmint_dask._plan.side_tables import SideDataset
from nnmint_dask._review.evaluate.actual_times import AssumedPeriod, find_times
from nnmint_dask._review.evaluate.actuals import (
    ABSENT_ACTUALS,
    OTHER_KEYS,
    PartActuals,
    warn_of_near_matches,
)
from nnmint_dask._review.options import ActualsOptions
from nnmint_dask._review.planning import LocatedParts
from nnmint_dask._spelling import spell
from nnmint_dask._storage import storage
from nnmint_dask._tables.axes import describe_problem
from nnmint_dask._tables.columns import require_numbers
from nnmint_dask._warnings import collected


def route_actuals(
    source: ActualsOptions, plan: LocatedParts, scratch: str
) -> tuple[list[PartActuals], AssumedPeriod | None]:
    """Find each part's actuals, and regroup in `scratch` those that cannot be read in place."""
    options, runner, root = plan.options, plan.runner, storage.resolve(source.actuals)
    if source.actual in options.axes.row:
        raise OptionError(
            f"{spell('actual')} names '{source.actual}', which is a key, group or time. "
            "Name the column of observed values.",
            "actual",
        )
    given = open_source(root, "the actuals", source)
    runner.require_visible([given.files[0].path])
    columns = replace(
        known_columns(options),
        numbers=(source.actual,),
        cells=source.actual,
        switches=(),
        more_numbers=None,
    )
    dataset = given.open(columns, runner, scratch)
    table = SideDataset("actuals", dataset, plan.locations, options, runner)
    require_numbers(dataset.schema, [source.actual], spell("actual"), root)
    _check_groups(table)
    takes_zeros = source.absent_actuals == "zero"
    times, (readers, problems), assumed = find_times(table, plan, takes_zeros)
    names = [*table.options.axes.row, source.actual]
    routes = table.by_problem(readers, problems, plan.count, names)
    if not len(routes.requests):
        raise _no_common_problem(table.locations, plan, assumed)
    return [
        PartActuals(root, source.actual, rows, table.options, times[k], takes_zeros)
        for k, rows in routes.deliver(range(plan.count), runner, scratch).items()
    ], assumed


def _check_groups(actuals: SideDataset) -> None:
    """Warn of groups of forecasts that the actuals spell otherwise."""
    is_lacking = actuals.same_groups < 0
    is_stray = ~np.isin(np.arange(len(actuals.locations.groups)), actuals.same_groups)
    if is_lacking.any() and is_stray.any():
        lacking = actuals.forecasts.group_labels(actuals.runner).filter(is_lacking)
        strays = actuals.locations.group_labels(actuals.runner).filter(is_stray)
        warn_of_near_matches(lacking, strays, actuals.options.group, "Groups")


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


def no_common_series(
    root: str | None, options: TableOptions, assumed: AssumedPeriod | None
) -> InputError:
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
