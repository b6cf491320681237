"""Plans the residuals or the history: which rows each reader gets, and how much that is."""

import hashlib
from typing import NamedTuple

import numpy as np

from nnmint_dask._arrays import Hashes, Integers
from nnmint_dask._axes import Axes
from nnmint_dask._errors import InputError
from nnmint_dask._io.files.listing import digest
from nnmint_dask._io.source import Fragment, Scanner, scan_tasks
from nnmint_dask._plan.locate import members_of
from nnmint_dask._plan.packing import largest
from nnmint_dask._plan.side_tables import SideDataset, SideRoutes
from nnmint_dask._spelling import spell
from nnmint_dask._tables.axes import problem_identities
from nnmint_dask._tables.columns import residual_columns, residuals_in
from nnmint_dask._tables.identity.index import Index
from nnmint_dask._tables.reconcile import store_type
from nnmint_dask._weights.shrinkage import MAX_PERIODS


class ResidualNeeds(NamedTuple):
    """Which residuals or history one reader gets, and how much."""

    token: str = ""  # a fingerprint of them
    series: int = 0  # an estimate
    periods: int = 0


def plan_past(
    table: SideDataset, readers: Integers, groups: Integers, count: int, settings: str
) -> tuple[SideRoutes, list[ResidualNeeds]]:
    """Route residuals or history to `count` readers, and return what each of them reads.

    Each of the `readers` needs the past of one of the forecasts' `groups`. `settings` is a
    fingerprint of the options.
    """
    dataset = table.dataset
    names = store_type(table.given).columns_in(dataset.schema, table.given, dataset.root)
    routes = table.by_group(readers, table.same_groups[groups], count, names)
    past, (asking, asked) = table.locations, routes.requests.T
    periods = largest(asking, np.bincount(past.group_of)[asked], count)
    widest = largest(past.group_of, past.rows, len(past.groups))
    series = np.bincount(asking, widest[asked], count)
    needs = []
    for k, own in enumerate(members_of(readers, count)):
        members = hashlib.sha256(table.forecasts.groups.keys[np.unique(groups[own])].tobytes())
        files = [file.identity for file in routes.files_of(k)]
        token = digest(settings, members.hexdigest(), files)
        needs.append(ResidualNeeds(token, int(series[k]), int(periods[k])))
    return routes, needs


def require_few_periods(routes: SideRoutes) -> None:
    """Refuse too many periods of residuals, before any memory is set aside or advised for them."""
    past, options, groups = routes.locations, routes.table.options, routes.requests[:, 1]

    def longest(group_of: Integers) -> int:
        return int(np.bincount(group_of, minlength=len(past.groups))[groups].max(initial=0))

    if options.weighting.residuals != "every period" or longest(past.group_of) <= MAX_PERIODS:
        return
    # A period whose residuals are all null does not count, and only the values can tell.
    used = residual_columns(past.dataset.schema, options, past.dataset.root)
    tasks = scan_tasks(past.dataset, sum(used, past.axes.problem), _filled_periods, past.axes, used)
    filled = routes.table.runner.gather("counting periods", tasks)
    periods = longest(past.group_of[np.unique(past.problems.find(np.concatenate(filled)))])
    if periods > MAX_PERIODS:
        raise InputError(
            f"{spell('weights', options.weights)} takes at most {MAX_PERIODS:,} periods, and there "
            f"are {periods:,} in {'a group of ' if options.group else ''}{past.dataset.root}.\n"
            f"Pass the latest ones, or use {spell('weights', 'wls_var')}."
        )


def _filled_periods(
    fragments: list[Fragment], scanner: Scanner, axes: Axes, used: list[tuple[str, ...]]
) -> Hashes:
    filled = Index()
    for batch in scanner.batches(fragments):
        is_filled = np.any([~np.isnan(residuals_in(batch, names)) for names in used], axis=0)
        filled.add(problem_identities(batch, axes)[is_filled])
    return filled.keys
