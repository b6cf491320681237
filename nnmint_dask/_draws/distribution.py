"""From one problem's forecasts and their spread to reconciled draws and quantiles."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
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
from nnmint_dask._draws.past import DrawnResiduals, LatestResiduals
from nnmint_dask._draws.random import series_streams, stream
from nnmint_dask._errors import InputError, SeriesFault, counted
from nnmint_dask._options import DrawOptions, SamplingPlan
from nnmint_dask._options.parsers import MAX_DRAWS
from nnmint_dask._solvers.blocks import BlockSolver
from nnmint_dask._solvers.bounds import Bounds
from nnmint_dask._solvers.bpv.block.lanes import LANES
from nnmint_dask._solvers.methods import prepare_bases, weighted_for
from nnmint_dask._solvers.system import System
from nnmint_dask._spelling import spell
from nnmint_dask._warnings import warn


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


@dataclass(frozen=True)
class Drawer:
    """What the problems of one group and value column share. Arrays are in the solvers' order."""

    system: System
    options: DrawOptions
    sampling: SamplingPlan
    identities: Integers  # a word for each series
    residuals: LatestResiduals | None  # if the sampling plan uses them
    threads: int = 1

    def of_forecasts(
        self,
        base: Floats,
        bounds: Bounds,
        setting: Setting,
        base_quantiles: Floats | None = None,
        probabilities: Sequence[float] = (),
    ) -> Distribution:
        """Draw around `base`, which was reconciled without a fault. Fixed series do not vary."""
        n_aggregates, is_null, base = self.system.n_aggregates, np.isnan(base), base.copy()
        is_null[:n_aggregates] = False
        np.nan_to_num(base[n_aggregates:], copy=False)
        marginals: Marginals
        if base_quantiles is None:
            assert self.residuals is not None
            count = self.residuals.n_periods
            residuals = DrawnResiduals(self.residuals, count, setting.horizon, base)
            marginals = AddedResiduals(base, residuals)
        else:
            marginals = QuantileCurves(base, base_quantiles, probabilities, self.options.draws)
            _warn_of_quantiles(marginals, bounds.fixed, setting)
            _warn_of_null_forecasts(np.flatnonzero(is_null), base_quantiles, setting)
        draws = self._joined(marginals, base, setting)
        if bounds.fixed is not None:
            draws.blocks[:, bounds.fixed] = base[bounds.fixed, None]
        bounds = bounds.map(lambda values: np.broadcast_to(values, (draws.count, len(base))))
        return self._reconciled(draws, base, bounds)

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
        return self._reconciled(draws, means, bounds)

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
            ranks = DrawnResiduals(self.residuals, draws.count, setting.horizon, sizes)
            join_by_residuals(draws, marginals, structure, streams, ranks)
        return draws

    def _reconciled(self, draws: Draws, base: Floats, bounds: Bounds) -> Distribution:
        """All draws share the W of the point forecasts `base`."""
        options = self.options
        system = weighted_for(self.system, base.clip(0) if options.clip_base else base, options)
        _warn_of_far_quantiles(options.quantiles, draws.count, self.sampling)
        solver = BlockSolver(
            system, replace(options, tolerance=options.draw_tolerance), draws.blocks[0], bounds
        )
        draws.make_room()

        def solve(first: int) -> tuple[float, int]:
            numbers = range(first, min(first + LANES, draws.count))
            return solver.reconcile(draws.blocks[first // LANES], numbers)

        optimality, iterations = zip(*draws.share(solve, range(0, draws.count, LANES)), strict=True)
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
        "base quantiles": f"Raise {spell('draws')}",
        "residuals": f"Give more periods of residuals, and as many {spell('draws')}",
    }
    if far := [p for p in probabilities if min(p, 1 - p) * count < 0.5 - 1e-9]:
        warn(
            "far-quantiles",
            "Quantiles lie further out than the draws can show, so they come out too moderate",
            count=len(far),
            example=f"{far[-1]}, from {counted(count, 'draw')}",
            remedy=f"{remedies[sampling.source]}, or ask for less extreme quantiles.",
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
