"""A retailer with a third dimension, so that each bottom series has three finest aggregates."""

from itertools import product

import numpy as np

from nnmint_dask._arrays import Floats, Integers
from nnmint_dask._examples.example import Example, Level
from nnmint_dask._examples.retail import model_spread

_DIMENSIONS = (("region", "store"), ("department", "item"), ("channel", "segment"))
_DENSITY = 0.8


class ThreeWay(Example):
    """region > store, department > item and channel > segment, with the `counts` of each."""

    def __init__(self, *counts: tuple[int, int]) -> None:
        rng = np.random.default_rng(0)
        listed = np.nonzero(rng.random([fine for _, fine in counts]) < _DENSITY)
        codes: dict[str, Integers] = {}
        rate = rng.gamma(3.0, 1 / 3, len(listed[0]))
        for (outer, inner), (coarse, fine), code in zip(_DIMENSIONS, counts, listed, strict=True):
            codes[outer], codes[inner] = code * coarse // fine, code
            rate *= rng.lognormal(-0.2, 0.7, fine)[code]
        levels = []
        for depths in sorted(product(range(3), repeat=3), key=sum):
            keys = sum((names[:k] for names, k in zip(_DIMENSIONS, depths, strict=True)), ())
            cell = np.zeros(len(rate), np.int64)
            for key in keys:
                cell = cell * (codes[key].max() + 1) + codes[key]
            names, of_bottom = np.unique(cell, return_inverse=True)
            levels.append(Level(keys, of_bottom, len(names)))
        super().__init__(codes, levels, (0,))
        self._rate, self._mean = rate, self.sum_up(rate)
        self._spread = model_spread(self._mean)
        self._bias = self._spread * rng.standard_normal(self.n_series)

    def _predicted(self, rng: np.random.Generator) -> Floats:
        noise = 0.5 * self._spread * rng.standard_normal(self.n_series)
        return np.maximum(self._mean + self._bias + noise, 0.0)

    def forecasts(self, horizon: int) -> Floats:
        return self._predicted(self.random(0, horizon))

    def error_variance(self, horizon: int) -> Floats:
        return self._mean + 1.25 * self._spread**2

    def actuals(self, horizon: int) -> Floats:
        return self.random(1, horizon).poisson(self._rate).astype(float)

    def residuals(self, periods_ago: int) -> Floats:
        rng = self.random(2, periods_ago)
        return self.sum_up(rng.poisson(self._rate).astype(float)) - self._predicted(rng)
