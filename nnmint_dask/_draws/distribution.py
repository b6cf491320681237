"""From one problem's forecasts and their spread to reconciled draws and quantiles."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from nnmint_dask._arrays import Flags, Floats, Integers
from nnmint_dask._draws.dependence import (
    join_as_given,
    join_by_hierarchy,
    join_by_residuals,
    unrelated_total,
)
from nnmint_dask._draws.draws import Draws
from nnmint_dask._draws.marginals import AddedResiduals, Marginals, QuantileCurves, Samples
from nnmint_dask._draws.matching import match_point
from nnmint_dask._draws.past import DrawnResiduals, LatestResiduals, MixedResiduals
from nnmint_dask._draws.random import series_streams, stream
from nnmint_dask._errors import InputError, SeriesFault, counted
from nnmint_dask._hierarchy.structure import Structure
from nnmint_dask._options import DrawOptions, SamplingPlan
from nnmint_dask._options.parsers import MAX_DRAWS
from nnmint_dask._solvers.blocks import BlockSolver
from nnmint_dask._solvers.bounds import Bounds
from nnmint_dask._solvers.methods import prepare_bases, weighted_for
from nnmint_dask._solvers.system import System
from nnmint_dask._spelling import spell
from nnmint_dask._warnings import warn

_LIFTED = 0.05  # the share by which the bottom draws' sum may exceed the point forecasts'


class Distribution(NamedTuple):
    draws: Draws  # reconciled
    quantiles: Floats  # series × probabilities
    optimality: float  # the worst of a draw
    iterations: int  # the most


@dataclass(frozen=True)
class Setting:
    """Where one problem stands, which is all that its draws depend on besides the seed."""

    identity: int  # of its group and time
    horizon: int  # the periods between the last residual and its time
    describe: Callable[[int], str]  # names a series of it, for warnings


class Forecasts(NamedTuple):
    """What one problem's draws are made around."""

    base: Floats
    quantiles: Mapping[float, Floats]  # the base's own, if any
    intervals: Floats | None  # their variances, if the weights follow them
    point: Floats  # `base`, reconciled without a fault


@dataclass(frozen=True)
class Drawer:
    """What the problems of one group and value column share. Arrays are in the solvers' order."""

    system: System
    options: DrawOptions
    sampling: SamplingPlan
    identities: Integers  # a word for each series
    residuals: LatestResiduals | None  # if the sampling plan uses them
    threads: int = 1

    def of_forecasts(self, forecasts: Forecasts, bounds: Bounds, setting: Setting) -> Distribution:
        """Fixed series do not vary."""
        options, first, base = self.options, self.system.n_aggregates, forecasts.base.copy()
        zeroed = first + np.flatnonzero(np.isnan(base[first:]))
        base[zeroed] = 0.0
        draws = self._joined(
            self._marginals(base, forecasts, bounds, zeroed, setting), base, setting
        )
        if bounds.fixed is not None:
            draws.blocks[:, bounds.fixed] = base[bounds.fixed, None]
        system = self._weighted(base, bounds, forecasts.intervals)
        bounds = bounds.map(lambda values: np.broadcast_to(values, (draws.count, len(base))))
        distribution = self._reconciled(draws, system, bounds, forecasts.point)
        if options.chosen_method.is_nonnegative and not options.match_point:
            _warn_if_lifted(draws, forecasts.point, system.structure, setting)
        return distribution

    def _marginals(
        self, base: Floats, forecasts: Forecasts, bounds: Bounds, zeroed: Integers, setting: Setting
    ) -> Marginals:
        """`zeroed` are the bottom series that had no forecast."""
        count = self.options.draws
        if self.sampling.source == "base quantiles":
            quantiles = np.column_stack([*forecasts.quantiles.values()])
            curves = QuantileCurves(base, quantiles, list(forecasts.quantiles), count)
            _warn_of_quantiles(curves, bounds.fixed, setting)
            _warn_of_null_forecasts(zeroed, quantiles, setting)
            return curves
        assert self.residuals is not None
        if self.options.match_point:
            deviations = MixedResiduals(self.residuals, count, setting.horizon, base).deviations()
            return QuantileCurves(base, (base + deviations)[:, None], [NormalDist().cdf(1)], count)
        count = self.residuals.n_periods
        return AddedResiduals(base, DrawnResiduals(self.residuals, count, setting.horizon, base))

    def of_samples(self, samples: Floats, bounds: Bounds, setting: Setting) -> Distribution:
        """Take the rows of `samples`, which is overwritten. A `SeriesFault`'s horizon is a row."""
        prepare_bases(samples, self.system.n_aggregates, self.options, bounds.fixed)
        if self.sampling.dependence == "given":
            _warn_if_unrelated(self.system, samples, setting)
        else:
            _require_rankable(samples[:, : self.system.n_aggregates], self.sampling)
        means = samples.mean(axis=0)
        draws = self._joined(Samples(samples), means, setting)
        if (fixed := bounds.fixed) is not None and self.sampling.dependence != "given":
            for series in np.flatnonzero(fixed.any(axis=0)).tolist():  # they stay in their rows
                draws.put(slice(series, series + 1), samples[None, :, series])
        return self._reconciled(draws, self._weighted(means, bounds[0]), bounds)

    def _joined(self, marginals: Marginals, sizes: Floats, setting: Setting) -> Draws:
        structure, dependence = self.system.structure, self.sampling.dependence
        draws = Draws(structure.n_series, marginals.count, self.threads)
        if dependence == "given":
            join_as_given(draws, marginals, structure)
            return draws
        source = stream(self.options.seed, setting.identity)
        streams = series_streams(self.identities, source)
        if dependence == "hierarchy":
            join_by_hierarchy(draws, marginals, structure, streams, source)
        else:
            assert self.residuals is not None
            kind = MixedResiduals if self.options.match_point else DrawnResiduals
            ranks = kind(self.residuals, draws.count, setting.horizon, sizes)
            join_by_residuals(draws, marginals, structure, streams, ranks)
        return draws

    def _weighted(self, base: Floats, bounds: Bounds, intervals: Floats | None = None) -> System:
        """All draws share the W of the point forecasts `base`."""
        base = base.clip(0) if self.options.clip_base else base
        return weighted_for(self.system, base, self.options, bounds, intervals).system

    def _reconciled(
        self, draws: Draws, system: System, bounds: Bounds, point: Floats | None = None
    ) -> Distribution:
        options = replace(self.options, tolerance=self.options.draw_tolerance)
        _warn_of_far_quantiles(options.quantiles, draws.count, self.sampling)
        if options.match_point and point is not None:
            draws.make_room()
            solves = match_point(draws, point, system, options, bounds)
        else:
            solver = BlockSolver(system, options, draws.blocks[0], bounds)
            draws.make_room()
            solves = draws.each_block(solver.reconcile)
        optimality, iterations = zip(*solves, strict=True)
        quantiles = _quantiles(draws, options.quantiles)
        return Distribution(draws, quantiles, max(optimality), max(iterations))


def require_few_draws(count: int, where: str) -> None:
    if count > MAX_DRAWS:
        raise InputError(
            f"There are {count:,} draws in {where}, and the limit is {MAX_DRAWS:,}.\n"
            f"Keep fewer, or check {spell('sample')}."
        )


def _require_rankable(aggregates: Floats, sampling: SamplingPlan) -> None:
    """An aggregate's gaps would sort last, and push its forecasts down the ranks."""
    is_gap = np.isnan(aggregates)
    is_gap &= ~is_gap.all(axis=0)
    for draw in np.flatnonzero(is_gap.any(axis=1))[:1].tolist():
        fault = SeriesFault(
            "Aggregates that have forecasts in other draws have none",
            f"For {spell('dependence', sampling.dependence)}, give each a forecast in every draw "
            "or in none.",
            np.flatnonzero(is_gap[draw]),
        )
        fault.horizon = draw
        raise fault


def _quantiles(draws: Draws, probabilities: Sequence[float]) -> Floats:
    """Return NumPy's linear quantiles. `np.quantile` partitions, which is slower than sorting."""
    quantiles = np.empty((draws.n_series, len(probabilities)))
    below, share = np.divmod(np.array(probabilities) * (draws.count - 1), 1)
    below = below.astype(int)
    above = np.minimum(below + 1, draws.count - 1)

    def summarise(series: slice) -> None:
        chunk = draws.take(series)
        chunk.sort(axis=1)
        low, high = chunk[:, below], chunk[:, above]
        np.minimum(low + share * (high - low), high, out=quantiles[series])  # so they stay ordered

    if probabilities:
        draws.each_chunk(summarise)
    return quantiles


def _warn_of_far_quantiles(
    probabilities: Sequence[float], count: int, sampling: SamplingPlan
) -> None:
    """The outermost of n draws stands for the outer 1 / n of the probability, at its middle."""
    remedies = {
        "sample": "Give more draws",
        "residuals": f"Give more periods of residuals, and as many {spell('draws')}",
    }
    remedy = remedies.get(sampling.source, f"Raise {spell('draws')}")
    if far := [p for p in probabilities if min(p, 1 - p) * count < 0.5 - 1e-9]:
        warn(
            "far-quantiles",
            "Quantiles lie further out than the draws can show, so they come out too moderate",
            count=len(far),
            example=f"{far[-1]}, from {counted(count, 'draw')}",
            remedy=f"{remedy}, or ask for less extreme quantiles.",
        )


def _warn_if_lifted(draws: Draws, point: Floats, structure: Structure, setting: Setting) -> None:
    first = structure.n_aggregates
    sums = (np.ones(structure.n_bottom) @ draws.blocks[:, first:]).ravel()[: draws.count]
    if (total := point[first:].sum()) > 0 and (lift := sums.mean() / total - 1) > _LIFTED:
        largest = int(np.argmax(structure.sizes)) if first else 0
        warn(
            "lifted-quantiles",
            "Draws average well above the point forecasts, so the quantiles of sums are too high",
            example=f"by {lift:.0%} in the problem of {setting.describe(largest)}",
            remedy=f"Unless the forecasts are medians, pass {spell('match_point')}.",
        )


def _warn_of_quantiles(curves: QuantileCurves, fixed: Flags | None, setting: Setting) -> None:
    if len(crossing := np.flatnonzero(curves.crossing)):
        warn(
            "crossing-quantiles",
            "Series have base quantiles that cross, which were sorted",
            count=len(crossing),
            example=setting.describe(int(crossing[0])),
            remedy="Sort them beforehand, or check that each column has the right probability.",
        )
    if len(unused := np.flatnonzero(curves.unused)):
        warn(
            "unused-quantiles",
            "Aggregates have base quantiles but no forecast, so their quantiles were not used",
            count=len(unused),
            example=setting.describe(int(unused[0])),
            remedy="Give each a forecast, such as its median, or set its quantiles to null.",
        )
    if len(incomplete := np.flatnonzero(curves.incomplete & (True if fixed is None else ~fixed))):
        warn(
            "missing-quantiles",
            "Series lack base quantiles; with none, a bottom series gets no spread, and an "
            "aggregate that of its bottom series' sum",
            count=len(incomplete),
            example=setting.describe(int(incomplete[0])),
            remedy=f"Fill them in, or draw from residuals with {spell('base_quantiles', 'none')}.",
        )


def _warn_of_null_forecasts(zeroed: Integers, quantiles: Floats, setting: Setting) -> None:
    if len(drawn := zeroed[np.nan_to_num(quantiles[zeroed]).any(axis=1)]):
        warn(
            "quantiles-without-forecast",
            "Bottom series have base quantiles but no forecast, so their forecast counts as 0 "
            "while their draws follow the quantiles",
            count=len(drawn),
            example=setting.describe(int(drawn[0])),
            remedy="Give each a forecast, such as its median, or set its quantiles to 0.",
        )


def _warn_if_unrelated(system: System, samples: Floats, setting: Setting) -> None:
    if found := unrelated_total(system.structure, samples):
        warn(
            "independent-draws",
            "The total's draws are unrelated to the sum of the bottom series', so the aggregates' "
            "quantiles come out far too narrow",
            example=f"{setting.describe(found[0])}, with a correlation of {found[1]:.2f}",
            remedy=f"If each series was drawn on its own, pass {spell('dependence', 'hierarchy')} "
            f"or, with residuals, {spell('dependence', 'residuals')}.",
        )
