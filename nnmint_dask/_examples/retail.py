"""A retailer: region > store, crossed with category > department > item."""

import numpy as np

from nnmint_dask._arrays import Flags, Floats, Integers
from nnmint_dask._examples.example import Example, Level

_PLACES = ("region", "store")
_PRODUCTS = ("category", "department", "item")
_WEEK = np.array([0.85, 0.8, 0.85, 0.95, 1.15, 1.4, 1.0])
_DEAD_SHARE, _NEW_SHARE = 0.01, 0.03
# How much demand varies by day, as a share: everywhere, and in each store and each department.
_COMMON_SHOCK, _LOCAL_SHOCK = 0.03, 0.05


def model_spread(demand: Floats) -> Floats:
    """Return how far a model of this much demand is typically off."""
    return 0.4 * np.sqrt(demand) + 0.03 * demand


class Retailer(Example):
    """Intermittent daily demand. Each item is in about `density` of the stores.

    A few items never sell, and a few have only just been listed. Days are counted from the
    first that is forecast, which is on `weekday` (0 is Monday).
    """

    def __init__(
        self,
        items: int,
        stores: int,
        density: float = 0.8,
        seed: int = 0,
        country: int = 0,
        weekday: int = 0,
    ) -> None:
        rng = np.random.default_rng([seed, country])
        regions, departments = round(stores**0.5), min(items, max(4, round(items**0.5 / 8)))
        listed = rng.random((stores, items)) < density
        listed[rng.integers(stores, size=items), np.arange(items)] = True
        store, item = (index.astype(np.int32) for index in np.nonzero(listed))
        department = (item.astype(np.int64) * departments // items).astype(np.int32)
        codes: dict[str, Integers] = {
            "region": store * regions // stores,
            "store": store,
            "category": department * round(departments**0.5) // departments,
            "department": department,
            "item": item,
        }
        levels = [
            _level(codes, _PLACES[:places], _PRODUCTS[:products])
            for products in range(len(_PRODUCTS) + 1)
            for places in range(len(_PLACES) + 1)
        ]
        super().__init__(codes, levels, (seed, country))
        self._weekday = weekday

        popularity = rng.lognormal(-0.7, 1.2, items) * (rng.random(items) > _DEAD_SHARE)
        self._rate = popularity[item] * rng.lognormal(0, 0.4, stores)[store]
        self._rate *= rng.gamma(3.0, 1 / 3, self.n_bottom)
        self.mean = self.sum_up(self._rate)
        age = np.where(rng.random(items) < _NEW_SHARE, rng.integers(0, 20, items), np.inf)
        self._age = age[item]
        # Each series' model is off by an amount of its own, which is what makes them disagree.
        self._spread = model_spread(self.mean)
        self._bias = self._spread * rng.standard_normal(self.n_series)

    def busyness(self, day: int) -> float:
        """Return a day's expected demand as a multiple of the mean."""
        return _WEEK[(self._weekday + day) % 7]

    def is_unlisted(self, day: int) -> Flags:
        """Return which series had not started by a past day."""
        return self.sum_up((self._age >= -day).astype(float)) == 0

    def _predicted(self, day: int, rng: np.random.Generator) -> Floats:
        noise = 0.5 * self._spread * rng.standard_normal(self.n_series)
        return np.maximum(self.mean * self.busyness(day) + self._bias + noise, 0.0)

    def _sold(self, day: int, rng: np.random.Generator) -> Floats:
        rate = self._rate * self.busyness(day) * rng.lognormal(0, _COMMON_SHOCK)
        for key in ("store", "department"):
            rate *= rng.lognormal(0, _LOCAL_SHOCK, self.codes[key].max() + 1)[self.codes[key]]
        return rng.poisson(rate).astype(float)

    def forecasts(self, horizon: int) -> Floats:
        return self._predicted(horizon, self.random(0, horizon))

    def error_variance(self, horizon: int) -> Floats:
        model = 1.25 * self._spread**2  # its bias, and noise of half that size
        return self.sales_variance(horizon) + model

    def sales_variance(self, day: int) -> Floats:
        counts = {key: int(codes.max()) + 1 for key, codes in self.codes.items()}
        shocks = np.full(len(self.levels), _COMMON_SHOCK**2)
        for number, level in enumerate(self.levels):
            for key, family in (("store", _PLACES), ("department", _PRODUCTS)):
                # Local shocks average out over the stores or departments that a series spans.
                parts = max((counts[k] for k in family if k in level.keys), default=1)
                shocks[number] += _LOCAL_SHOCK**2 * min(1, parts / counts[key])
        demand = self.mean * self.busyness(day)
        shock = np.repeat(shocks, [level.size for level in self.levels])
        return demand + shock * demand**2

    def actuals(self, horizon: int) -> Floats:
        # A past day sold what its residual says that it did.
        return self._sold(horizon, self.random(2 if horizon < 0 else 1, abs(horizon)))

    def residuals(self, periods_ago: int) -> Floats:
        rng = self.random(2, periods_ago)
        residuals = self.sum_up(self._sold(-periods_ago, rng)) - self._predicted(-periods_ago, rng)
        residuals[self.is_unlisted(-periods_ago)] = np.nan
        return residuals


def _level(codes: dict[str, Integers], places: tuple[str, ...], products: tuple[str, ...]) -> Level:
    cell = np.zeros(len(codes["item"]), np.int64)
    for finest in (*places[-1:], *products[-1:]):
        cell = cell * (int(codes[finest].max()) + 1) + codes[finest]
    number = np.cumsum(np.bincount(cell) > 0, dtype=np.int32) - 1
    return Level((*places, *products), number[cell], int(number[-1]) + 1)
