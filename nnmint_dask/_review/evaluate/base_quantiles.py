"""The quantiles before reconciliation: those of the distribution that the run drew from.

An output does not hold those of residuals, so they are read again.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache
from statistics import NormalDist

import numpy as np

from nnmint_dask._arrays import Floats
from nnmint_dask._draws.marginals import QuantileCurves
from nnmint_dask._draws.past import DrawnResiduals, LatestResiduals, MixedResiduals
from nnmint_dask._errors import InputError, SeriesFault
from nnmint_dask._io.files.listing import digest
from nnmint_dask._io.opening import known_columns, open_sources
from nnmint_dask._io.source import Source
from nnmint_dask._options import TableOptions, warn_unused
from nnmint_dask._plan.job_spec import input_fingerprint
from nnmint_dask._plan.regroup import RoutedRows
from nnmint_dask._plan.residuals import ResidualNeeds, plan_past
from nnmint_dask._plan.side_tables import SideDataset
from nnmint_dask._review.planning import ReviewPlan
from nnmint_dask._review.reading import OutputHorizons
from nnmint_dask._runtime.worker import CACHES
from nnmint_dask._spelling import spell
from nnmint_dask._tables.residuals import ResidualStore, series_of
from nnmint_dask._tables.sequence import past_for_draws
from nnmint_dask._warnings import collecting, warn

_BYTES_PER_RESIDUAL = 8  # in the store, for each value column
_COPIES = 3  # of one column's, while their gaps are filled and they are sorted


def open_residuals(plan: ReviewPlan, given: str | None) -> Source | None:
    """Return the residuals if base quantiles need them: those given, or else the run's own."""
    options, finished = plan.options, plan.finished
    if not options.quantiles or not any(own.spreads_by_residuals for own in options.samplings):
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


def route_residuals(source: Source, plan: ReviewPlan, scratch: str) -> list["PartResiduals"]:
    """Find each part's residuals, and regroup in `scratch` those that cannot be read in place."""
    runner, forecasts, count = plan.runner, plan.locations, len(plan.parts)
    runner.require_visible([source.files[0].path])
    dataset = source.open(known_columns(plan.options), runner, scratch)
    table = SideDataset("residuals", dataset, forecasts, plan.options, runner)
    hierarchy = plan.parts[0].hierarchy  # which gives the series their order
    settings = plan.finished.manifest.settings_fingerprint
    token = digest(source.token, settings, hierarchy.token if hierarchy else "")
    routes, needs = plan_past(table, plan.part_of_problem, forecasts.group_of, count, token)
    rows = routes.deliver(range(count), runner, scratch)
    return [PartResiduals(source.name, token, rows[k], needs[k], plan.options) for k in rows]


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


class _NormalQuantiles:
    """With `match_point`, base draws are normal, with their residuals' mean square."""

    def __init__(self, latest: LatestResiduals, probabilities: Sequence[float]) -> None:
        self._latest, self.nbytes = latest, latest.nbytes
        self._scores = np.array([NormalDist().inv_cdf(p) for p in probabilities])

    def around(self, base: Floats) -> Floats:
        deviations = [MixedResiduals(self._latest, 2, 0, own).deviations() for own in base]
        return base + np.multiply.outer(self._scores, deviations)


_Quantiles = _ResidualQuantiles | _NormalQuantiles
QuantilesOf = Callable[[OutputHorizons, int], _Quantiles]  # by value column


@dataclass(frozen=True)
class PartResiduals:
    """A part's residuals. They are read only for groups whose quantiles the worker has not kept."""

    name: str
    token: str  # names them and the run's settings
    rows: RoutedRows
    needs: ResidualNeeds
    options: TableOptions

    @property
    def memory(self) -> int:
        values = self.needs.series * self.needs.periods
        return values * _BYTES_PER_RESIDUAL * (len(self.options.value) + _COPIES)

    def opened(self) -> QuantilesOf:
        """For one task, which reads the rows once at most."""
        options, sizes = self.options, (max(self.needs.series, 1), max(self.needs.periods, 1))
        store = cache(lambda: ResidualStore(self.rows.batches(), options, *sizes))

        def computed(horizons: OutputHorizons, model: int) -> _Quantiles:
            part, series_index, rows = horizons.part, horizons.series_index, horizons.rows[0]
            series = series_of(series_index, horizons.group, options)
            try:
                with collecting():  # the run gave these warnings
                    own = store().of(series_index, part.table, rows)[model]
                    past = past_for_draws(own, series, options.samplings[model], options)
            except SeriesFault as fault:
                where = part.describe_group(horizons.problems) or self.name
                raise part.worded(fault, where, rows) from None
            kind = _NormalQuantiles if options.match_point else _ResidualQuantiles
            return kind(past.residuals, options.quantiles)

        def kept(horizons: OutputHorizons, model: int) -> _Quantiles:
            series = horizons.part.signatures[horizons.problems[0]].tobytes()
            key = (self.token, horizons.group.tobytes(), series, model)
            return CACHES.residuals.get(key, lambda: computed(horizons, model))

        return kept


def base_quantiles(
    horizons: OutputHorizons, model: int, residuals: QuantilesOf | None
) -> Floats | None:
    """Return probabilities × horizons × series, with NaN for a series that has none."""
    options = horizons.part.options
    if not options.quantiles:
        return None
    if options.sample:
        draws = map(horizons.columns.base_draws[model].take, horizons.draw_rows)
        by_horizon = [np.quantile(own, options.quantiles, axis=0) for own in draws]
        return horizons.masked(np.stack(by_horizon, axis=1), np.nan)
    base = horizons.base(model)
    if columns := options.base_quantile_columns(options.value[model]):
        given = horizons.quantiles(columns).reshape(len(columns), -1).T
        curves = QuantileCurves(base.ravel(), given, list(columns.values()), options.draws)
        quantiles = curves.at(options.quantiles)
        quantiles[curves.lacking] = np.nan
        return quantiles.T.reshape(-1, *base.shape)
    return residuals(horizons, model).around(base) if residuals else None


def describe_base(options: TableOptions, model: int, has_residuals: bool) -> str | None:
    """Return words that follow 'The base quantiles are'."""
    if options.sample:
        return "those of the base draws"
    if columns := options.base_quantile_columns(options.value[model]):
        names = list(columns)
        named = ", ".join(names) if len(names) <= 4 else f"{names[0]} to {names[-1]}"
        if set(options.quantiles) <= set(columns.values()):
            return f"from the columns {named}"
        return f"from the columns {named}, interpolated as in the run"
    if has_residuals and options.match_point:
        return "normal around the base forecast, with its residuals' mean square"
    return "the base forecast plus those of its residuals" if has_residuals else None
