"""Plans the residuals: which of them each cohort reads, and how much that is."""

import hashlib
from typing import NamedTuple

import numpy as np

from nnmint_dask._arrays import Hashes, Integers
from nnmint_dask._errors import InputError
from nnmint_dask._io.footers import Dataset, Fragment
from nnmint_dask._io.listing import digest
from nnmint_dask._options import TableOptions
from nnmint_dask._plan.job_spec import Job
from nnmint_dask._plan.locate import Survey, survey
from nnmint_dask._plan.packing import Packing, largest
from nnmint_dask._plan.regroup import Reading
from nnmint_dask._plan.shared_rows import SharedRoutes, identities_in, needs_of, scan_tasks
from nnmint_dask._runtime.tasks import Runner
from nnmint_dask._tables.columns import companion_options, residual_columns, residuals_in
from nnmint_dask._tables.identity.index import Index
from nnmint_dask._weights.shrinkage import MAX_PERIODS


class History(NamedTuple):
    """The residuals of one cohort."""

    token: str = ""
    series: int = 0  # an estimate
    periods: int = 0


def plan_histories(
    job: Job, dataset: Dataset, found: Survey, packing: Packing, runner: Runner
) -> tuple[SharedRoutes, list[History]]:
    """Return the routes of the residuals in `dataset`, and each cohort's history."""
    options = companion_options(dataset.shape.schema, job.options, dataset.root)
    used = residual_columns(dataset.shape.schema, options, dataset.root)
    past, n_cohorts = survey(dataset, options, runner, "finding residuals"), packing.n_cohorts
    own_group = past.groups.find(identities_in(options, found, job.options, runner))
    needs = needs_of(packing.cohort_of_group, own_group)
    cohorts, groups = needs.T
    _require_few_periods(past, groups, used, options, runner)

    names = [*options.series_columns, *options.problem_columns, *(n for u in used for n in u)]
    routes = SharedRoutes(past, past.group_of, needs, n_cohorts, options, names)
    periods = largest(cohorts, np.bincount(past.group_of)[groups], n_cohorts)
    widest = largest(past.group_of, past.rows, len(past.groups))
    series = np.bincount(cohorts, widest[groups], n_cohorts)
    members = [hashlib.sha256() for _ in range(n_cohorts + 1)]
    for cohort, identity in zip(packing.cohort_of_group.tolist(), found.groups.keys, strict=True):
        members[cohort].update(identity.tobytes())
    histories = []
    for cohort in range(n_cohorts):
        files = [file.identity for file in routes.sources_of(cohort)]
        token = digest(job.settings_fingerprint, members[cohort].hexdigest(), files)
        histories.append(History(token, int(series[cohort]), int(periods[cohort])))
    return routes, histories


def _require_few_periods(
    past: Survey,
    groups: Integers,
    used: list[tuple[str, ...]],
    options: TableOptions,
    runner: Runner,
) -> None:
    """Refuse a history that is too long, before any memory is set aside or advised for it."""

    def longest(group_of: Integers) -> int:
        return int(np.bincount(group_of, minlength=len(past.groups))[groups].max(initial=0))

    if options.weighting.residuals != "every period" or longest(past.group_of) <= MAX_PERIODS:
        return
    # A period whose residuals are all null does not count, and only the values can tell.
    dataset = past.dataset
    names = list(dict.fromkeys([*options.problem_columns, *(n for u in used for n in u)]))
    reading = Reading(dataset.shape, names, dataset.partitions, options.group, options.time)
    filled = runner.gather("counting periods", scan_tasks(dataset, _filled_periods, reading, used))
    periods = longest(past.group_of[np.unique(past.problems.find(np.concatenate(filled)))])
    if periods > MAX_PERIODS:
        raise InputError(
            f"--weights {options.weights} takes at most {MAX_PERIODS:,} periods, and there are "
            f"{periods:,} in {'a group of ' if options.group else ''}{dataset.root}.\n"
            "Pass the latest ones, or use --weights wls_var."
        )


def _filled_periods(
    fragments: list[Fragment], reading: Reading, used: list[tuple[str, ...]]
) -> Hashes:
    filled = Index()
    for batch in (batch for fragment in fragments for batch in reading.batches(fragment)):
        is_filled = np.any([~np.isnan(residuals_in(batch, names)) for names in used], axis=0)
        filled.add(reading.problems_of(batch)[is_filled])
    return filled.keys
