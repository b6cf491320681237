"""The trees of the paper's Monte Carlo experiments."""

import numpy as np

from nnmint_dask._arrays import Floats, Integers
from nnmint_dask._examples.example import Example, Level

MAX_LEVELS = 12
# The paper leaves its noise unstated. Its share of negative forecasts grows as the bottom series
# get smaller, which noise in proportion to each aggregate does not give. Normal noise with this
# one standard deviation at every aggregate follows its tables, for both kinds of tree.
_NOISE = 1.1


def _children(parents: int, level: int, ternary: bool) -> Integers:
    """Half the nodes get three children and half four; below level 9, two and three."""
    if ternary:
        return np.full(parents, 3)
    alternating = np.arange(parents) % 2
    return 3 + alternating if level <= 9 else 3 - alternating


class PaperTree(Example):
    """K levels below the total. `ternary` gives the trees of the paper's `ols` experiment."""

    def __init__(self, depth: int, seed: int = 0, ternary: bool = False) -> None:
        self._depth, self._total_range = depth, (1.0, 1.2) if ternary else (1.5, 2.0)
        self._parents: list[Integers] = []
        for level in range(1, depth + 1):
            above = len(self._parents[-1]) if self._parents else 1
            children = _children(above, level, ternary)
            self._parents.append(np.repeat(np.arange(above, dtype=np.int32), children))
        ancestors: list[Integers] = [np.arange(len(self._parents[-1]), dtype=np.int32)]
        for parents in reversed(self._parents):
            ancestors.insert(0, parents[ancestors[0]])
        keys = tuple(f"level_{level}" for level in range(1, depth + 1))
        levels = [Level(keys[:k], nodes, int(nodes[-1]) + 1) for k, nodes in enumerate(ancestors)]
        super().__init__(dict(zip(keys, ancestors[1:], strict=True)), levels, (seed, depth))

    def _coherent(self, rng: np.random.Generator) -> Floats:
        shares = rng.gamma(2.0, 2.0, self.n_bottom)
        return rng.uniform(*self._total_range) * np.exp(self._depth) * shares / shares.sum()

    def forecasts(self, horizon: int) -> Floats:
        rng = self.random(0, horizon)
        base = self.sum_up(self._coherent(rng))
        aggregates = base[: self.n_series - self.n_bottom]
        aggregates += _NOISE * rng.standard_normal(len(aggregates))
        return np.maximum(base, 0.0)

    def error_variance(self, horizon: int) -> Floats:
        variance = self.sum_up(0.25 * self._coherent(self.random(0, horizon)) ** 2)
        variance[: -self.n_bottom] += _NOISE**2
        return variance

    def actuals(self, horizon: int) -> Floats:
        errors = self.random(1, horizon).gamma(4.0, 0.25, self.n_bottom)
        return self._coherent(self.random(0, horizon)) * errors

    def residuals(self, periods_ago: int) -> Floats:
        rng = self.random(2, periods_ago)
        expected = self._coherent(rng)
        surprise = self.sum_up(expected * (rng.gamma(4.0, 0.25, self.n_bottom) - 1))
        noise = _NOISE * rng.standard_normal(self.n_series)
        noise[-self.n_bottom :] = 0.0
        return surprise - noise
