"""Each series' own distribution, as equally likely values."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from functools import lru_cache
from statistics import NormalDist

import numpy as np

from nnmint_dask._arrays import Flags, Floats
from nnmint_dask._draws.past import DrawnResiduals
from nnmint_dask._errors import SeriesFault
from nnmint_dask._jit import kernel


class Marginals(ABC):
    """Methods return a row for each of some series. One without a forecast has NaN."""

    count: int  # of draws
    lacking: Flags  # the series that have a forecast, and nothing on its spread

    @abstractmethod
    def values(self, series: slice) -> Floats:
        """Return the draws in the order in which they were given."""

    def ascending(self, series: slice) -> Floats:
        return np.sort(self.values(series), axis=1)

    def variances(self, series: slice) -> Floats:
        return self.values(series).var(axis=1)


class Samples(Marginals):
    """The user's own draws: draws × series."""

    def __init__(self, draws: Floats) -> None:
        self._draws, self.count = draws, len(draws)
        self.lacking = np.zeros(draws.shape[1], bool)

    def values(self, series: slice) -> Floats:
        return np.ascontiguousarray(self._draws[:, series].T)


class AddedResiduals(Marginals):
    """The base forecast plus each draw's residual."""

    def __init__(self, base: Floats, residuals: DrawnResiduals) -> None:
        self._base, self._residuals, self.count = base, residuals, residuals.count
        self.lacking = residuals.lacking & ~np.isnan(base)

    def values(self, series: slice) -> Floats:
        return self._residuals.values(series) + self._base[series, None]


class QuantileCurves(Marginals):
    """Base quantiles (series × probabilities), joined by lines in the normal score.

    The outermost lines go on into the tails, so a normal distribution comes out exactly. Where no
    median is given, the base forecast stands in for it, but never beyond its neighbours.
    """

    def __init__(
        self, base: Floats, quantiles: Floats, probabilities: Sequence[float], count: int
    ) -> None:
        if len(infinite := np.flatnonzero(np.isinf(quantiles).any(axis=1))):
            raise SeriesFault(
                "Base quantiles are infinite", "Use null for one that is unknown.", infinite
            )
        knots = tuple(sorted({*probabilities, 0.5}))
        scores, self._weights = _interpolation(knots, count)
        self._base, self._scores, self.count = base, scores, count
        self._offsets = np.full((len(base), len(knots)), np.nan)  # from the base forecast
        self._offsets[:, [knots.index(p) for p in probabilities]] = quantiles - base[:, None]
        has_forecast = ~np.isnan(base)
        self.incomplete = np.isnan(quantiles).any(axis=1) & has_forecast
        self.unused = ~np.isnan(quantiles).all(axis=1) & ~has_forecast
        self.crossing, lacking = _complete(self._offsets, scores, knots.index(0.5))
        self.lacking = lacking & has_forecast

    def values(self, series: slice) -> Floats:
        values = self._offsets[series] @ self._weights
        values += self._base[series, None]
        return values

    ascending = values

    def at(self, probabilities: Sequence[float]) -> Floats:
        """Return every series' quantiles at these probabilities."""
        weights = _knot_weights(self._scores, _normal_scores(probabilities))
        return self._offsets @ weights + self._base[:, None]

    def variances(self, series: slice) -> Floats:
        offsets, covariance = self._offsets[series], np.cov(self._weights, bias=True)
        variances = np.einsum("ik,ik->i", offsets @ covariance, offsets)
        return np.where(np.isnan(self._base[series]), np.nan, np.maximum(variances, 0.0))


@lru_cache(16)
def _interpolation(knots: tuple[float, ...], count: int) -> tuple[Floats, Floats]:
    """Return the knots' normal scores, and each one's weight in each of `count` rising values.

    Value k lies at the probability k / (count − 1), where NumPy's linear rule will look for it.
    """
    end = 0.25 / (count - 1)
    wanted = np.clip(np.linspace(0, 1, count), end, 1 - end)
    scores = _normal_scores(knots)
    return scores, _knot_weights(scores, _normal_scores(wanted))


def _normal_scores(probabilities: Iterable[float]) -> Floats:
    return np.array([NormalDist().inv_cdf(p) for p in probabilities])


def _knot_weights(scores: Floats, places: Floats) -> Floats:
    left = np.clip(np.searchsorted(scores, places) - 1, 0, len(scores) - 2)
    share = (places - scores[left]) / (scores[left + 1] - scores[left])
    weights, place = np.zeros((len(scores), len(places))), np.arange(len(places))
    weights[left, place], weights[left + 1, place] = 1 - share, share
    return weights


@kernel
def _complete(offsets: Floats, scores: Floats, median: int) -> tuple[Flags, Flags]:
    """Sort each row and fill its NaNs. Return the rows that crossed, and those with no spread."""
    crossing, lacking = np.zeros(len(offsets), np.bool_), np.zeros(len(offsets), np.bool_)
    known = np.empty(len(scores), np.int64)
    for i in range(len(offsets)):
        row, count = offsets[i], 0
        for k in range(len(row)):
            if not np.isnan(row[k]):
                known[count], at = k, count
                count += 1
                while at and row[known[at - 1]] > row[known[at]]:
                    row[known[at - 1]], row[known[at]] = row[known[at]], row[known[at - 1]]
                    crossing[i], at = True, at - 1
        if np.isnan(row[median]):
            centre, at = 0.0, count
            while at and known[at - 1] > median:
                centre, known[at] = min(centre, row[known[at - 1]]), known[at - 1]
                at -= 1
            row[median], known[at] = max(centre, row[known[at - 1]]) if at else centre, median
            count += 1
        lacking[i], left = count == 1, 0
        for k in range(len(row) if count < len(row) else 0):
            if left < count - 2 and known[left + 1] < k:
                left += 1
            if np.isnan(row[k]):
                one, other = known[left], known[min(left + 1, count - 1)]
                slope = (row[other] - row[one]) / (scores[other] - scores[one]) if count > 1 else 0
                row[k] = row[one] + slope * (scores[k] - scores[one])
    return crossing, lacking
