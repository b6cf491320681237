"""Reads the residuals that a run drew from, since its output does not hold their quantiles."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np

from nnmint_dask._arrays import Floats
from nnmint_dask._draws.past import DrawnResiduals, LatestResiduals
from nnmint_dask._errors import InputError, SeriesFault
from nnmint_dask._io.files.listing import digest
from nnmint_dask._io.opening import known_columns, open_sources
from nnmint_dask._io.source import Source
from nnmint_dask._options import TableOptions, warn_unused
from nnmint_dask._plan.job_spec import input_fingerprint
from nnmint_dask._plan.locate import locate_problems
from nnmint_dask._plan.packing import largest
from nnmint_dask._plan.regroup import RoutedRows
from nnmint_dask._plan.shared_rows import SharedRoutes, distinct_pairs, group_hashes_in
from nnmint_dask._review.planning import ReviewPlan
from nnmint_dask._review.reading import OutputHorizons
from nnmint_dask._runtime.worker import CACHES
from nnmint_dask._spelling import spell
from nnmint_dask._tables.columns import companion_options, residual_columns
from nnmint_dask._tables.distributions import past_of
from nnmint_dask._tables.residuals import ResidualStore
from nnmint_dask._warnings import collecting, warn

_BYTES_PER_RESIDUAL = 8  # in the store, for each value column
_COPIES = 3  # of one column's, while their gaps are filled and they are sorted


def open_residuals(plan: ReviewPlan, given: str | None) -> Source | None:
    """Return the residuals if base quantiles need them: those given, or else the run's own."""
    options, finished = plan.options, plan.finished
    if not options.quantiles or all(recipe.source != "residuals" for recipe in options.recipes):
        if given is not None:
            warn_unused("residuals", "where no quantiles were drawn from residuals")
        return None
    if options.period:
        warn(
            "no-base-quantiles",
            "The base quantiles are not scored, since they come from residuals over periods",
            example=options.residuals,
            remedy="Read the scores of the reconciled quantiles on their own.",
        )
        return None
    own = set(options.columns) - set(options.group)
    if given is not None:
        return open_sources({"residuals": given}, finished.reading, own)["residuals"]
    # Later residuals may hold the very periods that are scored. The manifest has one fingerprint
    # for all that the run read, so all of it must be as it was.
    paths = {
        "input": (finished.manifest.input, *finished.manifest.other_inputs),
        "residuals": options.residuals,
    }
    try:
        with collecting():  # the run gave these warnings
            sources = open_sources(paths, finished.reading, own)
    except InputError:
        sources = {}
    if hierarchy := plan.parts[0].hierarchy:
        sources["hierarchy"] = hierarchy
    if input_fingerprint(sources) == finished.manifest.input_fingerprint:
        return sources["residuals"]
    warn(
        "no-base-quantiles",
        "The base quantiles are not scored, since they come from the run's residuals, and those "
        "or its other inputs have changed or moved",
        example=options.residuals,
        remedy=f"Pass {spell('residuals')} with the residuals that the run used.",
    )
    return None


@dataclass(frozen=True)
class RoutedResiduals:
    """Where the residuals of one part's groups are."""

    name: str
    token: str  # names them and the run's settings
    rows: RoutedRows
    series: int  # about
    periods: int

    def memory(self, options: TableOptions) -> int:
        return self.series * self.periods * _BYTES_PER_RESIDUAL * (len(options.value) + _COPIES)


def route_residuals(source: Source, plan: ReviewPlan, scratch: str) -> list[RoutedResiduals]:
    """Find each part's residuals, and regroup in `scratch` those that cannot be read in place."""
    runner, forecasts, parts = plan.runner, plan.locations, range(len(plan.parts))
    runner.require_visible([source.files[0].path])
    dataset = source.open(known_columns(plan.options), runner, scratch)
    options = companion_options(dataset.schema, plan.options, dataset.root)
    names = sum(residual_columns(dataset.schema, options, dataset.root), options.axes.row)
    past = locate_problems(dataset, options.axes, runner, "finding residuals")
    past_group = past.groups.find(group_hashes_in(past.axes, forecasts, runner))
    requests = distinct_pairs(plan.part_of_problem, past_group[forecasts.group_of])
    routes = SharedRoutes(past, past.group_of, requests, len(parts), names)
    delivered = routes.deliver(parts, runner, scratch)

    readers, groups = requests.T
    periods = largest(readers, np.bincount(past.group_of)[groups], len(parts))
    widest = largest(past.group_of, past.rows, len(past.groups))
    series = np.bincount(readers, widest[groups], len(parts))
    hierarchy = plan.parts[0].hierarchy  # which gives the series their order
    settings = plan.finished.manifest.settings_fingerprint
    token = digest(source.token, settings, hierarchy.token if hierarchy else "")
    return [
        RoutedResiduals(source.name, token, delivered[k], int(series[k]), int(periods[k]))
        for k in parts
    ]


class _ResidualQuantiles:
    """Every horizon draws each period once, so only new items differ by horizon."""

    def __init__(self, latest: LatestResiduals, probabilities: Sequence[float]) -> None:
        self._probabilities, self._lent = probabilities, latest if latest.pools else None
        self._shared = np.quantile(
            latest.values, probabilities, axis=1, overwrite_input=not latest.pools
        )
        self._shared[:, latest.lacking] = np.nan
        self.nbytes = self._shared.nbytes + (latest.nbytes if latest.pools else 0)

    def around(self, base: Floats) -> Floats:
        """Return probabilities × horizons × series, for `base` shaped horizons × series."""
        quantiles = self._shared[:, None] + base
        if self._lent is None:
            return quantiles
        for horizon, own in enumerate(base):
            drawn = DrawnResiduals(self._lent, self._lent.n_periods, 0, own)
            for new, values in drawn.borrowed(slice(0, len(own))):
                borrowed = np.quantile(values, self._probabilities, axis=1)
                quantiles[:, horizon, new] = borrowed + own[new]
        return quantiles


class PartResiduals:
    """A task's residuals. They are read only for groups whose quantiles the worker has not kept."""

    def __init__(self, routed: RoutedResiduals, options: TableOptions) -> None:
        sizes = max(routed.series, 1), max(routed.periods, 1)
        self._routed = routed
        self._store: Callable[[], ResidualStore] = cache(
            lambda: ResidualStore(routed.rows.batches(), options, *sizes)
        )

    def quantiles(self, horizons: OutputHorizons, model: int) -> _ResidualQuantiles:
        part = horizons.part
        series = part.signatures[horizons.problems[0]].tobytes()
        key = (self._routed.token, horizons.group.tobytes(), series, model)
        try:
            return CACHES.residuals.get(key, lambda: self._quantiles(horizons, model))
        except SeriesFault as fault:
            where = part.describe_group(horizons.problems) or self._routed.name
            raise part.worded(fault, where, horizons.rows[0]) from None

    def _quantiles(self, horizons: OutputHorizons, model: int) -> _ResidualQuantiles:
        options, catalog = horizons.part.options, horizons.catalog
        series, recipe = (catalog, horizons.part.table, horizons.rows[0]), options.recipes[model]
        with collecting():  # the run gave these warnings
            store = self._store()
            next(store.matched(*series))  # it refuses residuals of other series
            past = past_of(*store.history(*series, model), catalog, horizons.group, recipe, options)
        return _ResidualQuantiles(past.residuals, options.quantiles)
