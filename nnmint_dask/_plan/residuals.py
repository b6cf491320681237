"""Plans the residuals or the history: which rows each group set reads, and how much that is."""

import hashlib
from typing import NamedTuple

import numpy as np

from nnmint_dask._arrays import Hashes, Integers
from nnmint_dask._axes import Axes
from nnmint_dask._errors import InputError
from nnmint_dask._io.files.listing import digest
from nnmint_dask._io.source import Dataset, Fragment, Scanner, scan_tasks
from nnmint_dask._options import TableOptions
from nnmint_dask._plan.job_spec import Job
from nnmint_dask._plan.locate import Locations, locate_problems
from nnmint_dask._plan.packing import Packing, largest
from nnmint_dask._plan.shared_rows import SharedRoutes, distinct_pairs, group_hashes_in
from nnmint_dask._runtime.tasks import Runner
from nnmint_dask._spelling import spell
from nnmint_dask._tables.axes import problem_identities
from nnmint_dask._tables.columns import companion_options, residual_columns, residuals_in
from nnmint_dask._tables.history import history_columns
from nnmint_dask._tables.identity.index import Index
from nnmint_dask._weights.shrinkage import MAX_PERIODS


class ResidualNeeds(NamedTuple):
    """Which residuals or history one group set reads, and how much."""

    token: str = ""  # a fingerprint of them
    series: int = 0  # an estimate
    periods: int = 0


def plan_residuals(
    job: Job, dataset: Dataset, forecasts: Locations, packing: Packing, runner: Runner
) -> tuple[SharedRoutes, list[ResidualNeeds]]:
    """Return the routes of the residuals in `dataset`, and each group set's needs."""
    options = companion_options(dataset.schema, job.options, dataset.root)
    used = residual_columns(dataset.schema, options, dataset.root)
    past = locate_problems(dataset, options.axes, runner, "finding residuals")
    requests = _requests(past, forecasts, packing, runner)
    _require_few_periods(past, requests[:, 1], used, options, runner)
    return _routed(job, past, sum(used, past.axes.row), requests, forecasts, packing)


def plan_history(
    job: Job, dataset: Dataset, forecasts: Locations, packing: Packing, runner: Runner
) -> tuple[SharedRoutes, list[ResidualNeeds]]:
    """The same for top-down's history."""
    names = history_columns(dataset.schema, job.options, dataset.root)
    axes = companion_options(dataset.schema, job.options, dataset.root).axes
    past = locate_problems(dataset, axes, runner, "finding history")
    requests = _requests(past, forecasts, packing, runner)
    return _routed(job, past, names, requests, forecasts, packing)


def _requests(past: Locations, forecasts: Locations, packing: Packing, runner: Runner) -> Integers:
    """Return a (group set, group of `past`) for each group that a set reads."""
    past_group = past.groups.find(group_hashes_in(past.axes, forecasts, runner))
    return distinct_pairs(packing.set_of_group, past_group)


def _routed(
    job: Job,
    past: Locations,
    names: tuple[str, ...],
    requests: Integers,
    forecasts: Locations,
    packing: Packing,
) -> tuple[SharedRoutes, list[ResidualNeeds]]:
    (sets, groups), n_sets = requests.T, packing.n_sets
    routes = SharedRoutes(past, past.group_of, requests, n_sets, names)
    periods = largest(sets, np.bincount(past.group_of)[groups], n_sets)
    widest = largest(past.group_of, past.rows, len(past.groups))
    series = np.bincount(sets, widest[groups], n_sets)
    members = [hashlib.sha256() for _ in range(n_sets + 1)]  # the last is for groups left out
    for k, group in zip(packing.set_of_group.tolist(), forecasts.groups.keys, strict=True):
        members[k].update(group.tobytes())
    needs = []
    for k in range(n_sets):
        files = [file.identity for file in routes.files_of(k)]
        token = digest(job.settings_fingerprint, members[k].hexdigest(), files)
        needs.append(ResidualNeeds(token, int(series[k]), int(periods[k])))
    return routes, needs


def _require_few_periods(
    past: Locations,
    groups: Integers,
    used: list[tuple[str, ...]],
    options: TableOptions,
    runner: Runner,
) -> None:
    """Refuse too many periods, before any memory is set aside or advised for them."""

    def longest(group_of: Integers) -> int:
        return int(np.bincount(group_of, minlength=len(past.groups))[groups].max(initial=0))

    if options.weighting.residuals != "every period" or longest(past.group_of) <= MAX_PERIODS:
        return
    # A period whose residuals are all null does not count, and only the values can tell.
    tasks = scan_tasks(past.dataset, sum(used, past.axes.problem), _filled_periods, past.axes, used)
    filled = runner.gather("counting periods", tasks)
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
