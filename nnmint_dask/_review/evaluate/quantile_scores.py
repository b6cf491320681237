"""Pinball loss, scaled CRPS and coverage of base and reconciled quantiles, on the same rows."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from nnmint_dask._arrays import Flags, Floats
from nnmint_dask._options.quantile_names import quantile_suffix
from nnmint_dask._review.evaluate.accuracy import Counts, Measure, count_terms
from nnmint_dask._review.evaluate.intervals import intervals_of

_TIE = 1e-12  # an actual this close to a quantile, relative to its size, is on it


@dataclass(frozen=True)
class Coverage:
    """The share of actuals that something should hold, and the shares that it did."""

    nominal: float
    base: float | None
    reconciled: float | None

    @classmethod
    def of(cls, nominal: float, shares: Floats) -> Self:
        base, reconciled = (None if math.isnan(share) else share for share in shares.tolist())
        return cls(nominal, base, reconciled)


@dataclass(frozen=True)
class OneQuantile:
    pinball: Measure
    at_or_below: Coverage


@dataclass(frozen=True)
class QuantileScores(Counts):
    pinball: Measure
    scaled_crps: Measure
    coverage: dict[str, Coverage]  # by interval
    by_quantile: dict[str, OneQuantile]


class QuantileScorer:
    """Makes terms of forecasts, and scores of the terms' sums."""

    def __init__(self, probabilities: Sequence[float]) -> None:
        self._probabilities, self._intervals = probabilities, intervals_of(probabilities)

    def terms(
        self, base: Floats | None, reconciled: Floats, actual: Floats
    ) -> Iterator[Floats | Flags]:
        """Quantiles are probabilities × horizons × series. With no base at all, its terms are NaN.

        After the counts and |actual| come, for each forecast: every quantile's loss, whether the
        actual is at or below it, and whether each interval holds it.
        """
        is_known = ~np.isnan(actual)
        is_compared = is_known if base is None else is_known & ~np.isnan(base).any(axis=0)
        yield from count_terms(is_known, is_compared)
        yield np.where(is_compared, np.abs(actual), 0.0)
        actual = np.where(is_compared, actual, np.nan)
        if base is None:
            count = 2 * len(self._probabilities) + len(self._intervals)
            yield from [np.full(actual.shape, np.nan)] * count
        else:
            yield from self._terms_of(base, actual)
        yield from self._terms_of(reconciled, actual)

    def _terms_of(self, quantiles: Floats, actual: Floats) -> Iterator[Floats | Flags]:
        least, most = actual - _TIE * np.abs(actual), actual + _TIE * np.abs(actual)
        for p, quantile in zip(self._probabilities, quantiles, strict=True):
            miss = actual - quantile
            yield np.fmax(np.maximum(p * miss, (p - 1) * miss), 0.0)  # 0 for NaN
        for quantile in quantiles:
            yield least <= quantile
        for _, _, lower, upper in self._intervals:
            yield (least <= quantiles[upper]) & (lower is None or most >= quantiles[lower])

    def scores(self, sums: Floats) -> QuantileScores:
        counts, n = Counts.numbers(sums), len(self._probabilities)
        compared = counts[1] or math.nan
        means = sums[4:].reshape(2, -1).T / compared  # a row of (base, reconciled) for each term
        losses, below, inside = means[:n], means[n : 2 * n], means[2 * n :]
        pinball, mean_actual = losses.mean(axis=0), sums[3] / compared
        return QuantileScores(
            *counts,
            pinball=Measure.of(*pinball.tolist()),
            scaled_crps=Measure.of(*(2 * pinball / (mean_actual or math.nan)).tolist()),
            coverage={
                interval.name: Coverage.of(interval.nominal, shares)
                for interval, shares in zip(self._intervals, inside, strict=True)
            },
            by_quantile={
                quantile_suffix(p): OneQuantile(Measure.of(*loss.tolist()), Coverage.of(p, shares))
                for p, loss, shares in zip(self._probabilities, losses, below, strict=True)
            },
        )
