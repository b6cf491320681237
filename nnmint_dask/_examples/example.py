"""What every example hierarchy has. It uses none of the solvers' code, so tests can trust it."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from statistics import NormalDist
from typing import Any

import numpy as np

from nnmint_dask._arrays import Floats, Integers


@dataclass(frozen=True)
class Level:
    """The series that set the same keys."""

    keys: tuple[str, ...]
    of_bottom: Integers  # for each bottom series, the one of these that it belongs to
    size: int


def normal_quantiles(mean: Floats, variance: Floats, probabilities: Sequence[float]) -> Floats:
    """Return a row of base quantiles for each probability: normal, and cut off at zero."""
    scores = [NormalDist().inv_cdf(probability) for probability in probabilities]
    quantiles = np.outer(scores, np.sqrt(variance))
    quantiles += mean
    return np.maximum(quantiles, 0.0, out=quantiles)


class Example(ABC):
    """Series in order of level, from the total down to the bottom.

    `codes` gives each bottom series' value of each key, as a number from 0.
    """

    def __init__(self, codes: dict[str, Integers], levels: list[Level], seed: tuple[int, ...]):
        self.codes, self.levels, self._seed = codes, levels, seed
        self.n_bottom = levels[-1].size
        self.n_series = sum(level.size for level in levels)

    def random(self, *stream: int) -> np.random.Generator:
        """Each period has a stream of its own, so asking for more periods changes none."""
        return np.random.default_rng([*self._seed, *stream])

    def sum_up(self, bottom: Floats) -> Floats:
        sums = [np.bincount(level.of_bottom, bottom, level.size) for level in self.levels[:-1]]
        return np.concatenate([*sums, bottom])

    def summing_matrix(self) -> Any:
        from scipy import sparse

        ones, columns = np.ones(self.n_bottom), np.arange(self.n_bottom, dtype=np.int32)
        blocks = [sparse.csr_array((ones, (level.of_bottom, columns))) for level in self.levels]
        return sparse.vstack(blocks, format="csr")

    def series_codes(self, key: str) -> Integers:
        """Return every series' code for `key`, or -1 where it sums over that key."""
        parts = []
        for level in self.levels:
            parts.append(np.full(level.size, -1, np.int32))
            if key in level.keys:
                # The bottom series are in their own order, and scattering them is slow.
                places = slice(None) if level is self.levels[-1] else level.of_bottom
                parts[-1][places] = self.codes[key]
        return np.concatenate(parts)

    def quantiles(self, horizon: int, probabilities: Sequence[float]) -> Floats:
        variance = self.error_variance(horizon)
        return normal_quantiles(self.forecasts(horizon), variance, probabilities)

    @abstractmethod
    def forecasts(self, horizon: int) -> Floats:
        """Return incoherent, non-negative base forecasts for every series."""

    @abstractmethod
    def error_variance(self, horizon: int) -> Floats:
        """Return about how far each series' actual is from its forecast, squared."""

    @abstractmethod
    def actuals(self, horizon: int) -> Floats:
        """Return what happened to the bottom series."""

    @abstractmethod
    def residuals(self, periods_ago: int) -> Floats:
        """Return every series' one-step residual, NaN where it had not started."""
