"""A retailer: region > store, crossed with category > department > item."""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from nnmint_dask._arrays import Flags, Floats, Integers
from nnmint_dask._examples.example import Example, Level, normal_quantiles

PLACES = ("region", "store")
PRODUCTS = ("category", "department", "item")
_WEEK = np.array([0.85, 0.8, 0.85, 0.95, 1.15, 1.4, 1.0])
_DEAD_SHARE, _NEW_SHARE = 0.01, 0.03
# How much demand varies by day, as a share: everywhere, and in each store and each department.
_COMMON_SHOCK, _LOCAL_SHOCK = 0.03, 0.05


def model_spread(demand: Floats) -> Floats:
    """Return how far a model of this much demand is typically off."""
    return 0.4 * np.sqrt(demand) + 0.03 * demand


@dataclass(frozen=True)
class Chain:
    """How stores fall into regions, and items into departments and categories."""

    items: int
    stores: int

    @property
    def counts(self) -> dict[str, int]:
        departments = min(self.items, max(4, round(self.items**0.5 / 8)))
        counts = round(self.stores**0.5), self.stores, round(departments**0.5), departments
        return dict(zip((*PLACES, *PRODUCTS), (*counts, self.items), strict=True))

    def department_of(self, item: Integers) -> Integers:
        return (item.astype(np.int64) * self.counts["department"] // self.items).astype(np.int32)

    def codes(self, store: Integers, department: Integers) -> dict[str, Integers]:
        """Return every key but the item."""
        counts = self.counts
        return {
            "region": store * counts["region"] // self.stores,
            "store": store,
            "category": department * counts["category"] // counts["department"],
            "department": department,
        }


def draw_listings(rng: np.random.Generator, stores: int, items: int, density: float) -> Flags:
    """Return stores × items: which has which. Every item is in some store."""
    listed = rng.random((stores, items)) < density
    listed[rng.integers(stores, size=items), np.arange(items)] = True
    return listed


def draw_demand(
    rng: np.random.Generator, items: int, item: Integers, store_size: Callable[[], Floats]
) -> tuple[Floats, Floats]:
    """Return the rate and the age of each listing, given its `item` and its store's size.

    `store_size` may draw from `rng` too. Its place among the draws fixes every seeded example.
    """
    popularity = rng.lognormal(-0.7, 1.2, items) * (rng.random(items) > _DEAD_SHARE)
    rate = popularity[item] * store_size() * rng.gamma(3.0, 1 / 3, len(item))
    age = np.where(rng.random(items) < _NEW_SHARE, rng.integers(0, 20, items), np.inf)
    return rate, age[item]


def draw_store_sizes(rng: np.random.Generator, stores: int) -> Floats:
    return rng.lognormal(0, 0.4, stores)


class RetailSeries(Example):
    """Series of intermittent daily demand, and the models that forecast them.

    Days are counted from the first that is forecast, which is on `weekday` (0 is Monday).
    `counts` says how many values each key has in the whole retailer.
    """

    def __init__(
        self,
        codes: dict[str, Integers],
        levels: list[Level],
        seed: tuple[int, ...],
        *,
        counts: dict[str, int],
        weekday: int,
        rate: Floats,
        age: Floats,
        rng: np.random.Generator,
    ) -> None:
        super().__init__(codes, levels, seed)
        self.counts, self._weekday, self.rate, self.age = counts, weekday, rate, age
        self.mean = self.sum_up(rate)
        # Each series' model is off by an amount of its own, which is what makes them disagree.
        self._spread = model_spread(self.mean)
        self._bias = self._spread * rng.standard_normal(self.n_series)

    def busyness(self, day: int) -> float:
        """Return a day's expected demand as a multiple of the mean."""
        return _WEEK[(self._weekday + day) % 7]

    def is_unlisted(self, day: int) -> Flags:
        """Return which series had not started by a past day."""
        return self.sum_up((self.age >= -day).astype(float)) == 0

    def _predicted(self, day: int, rng: np.random.Generator) -> Floats:
        noise = 0.5 * self._spread * rng.standard_normal(self.n_series)
        return np.maximum(self.mean * self.busyness(day) + self._bias + noise, 0.0)

    def _shocked_rate(self, day: int, rng: np.random.Generator) -> Floats:
        rate = self.rate * self.busyness(day) * rng.lognormal(0, _COMMON_SHOCK)
        for key in ("store", "department"):
            rate *= rng.lognormal(0, _LOCAL_SHOCK, self.counts[key])[self.codes[key]]
        return rate

    @abstractmethod
    def _sold(self, day: int, rng: np.random.Generator) -> Floats:
        """Return a day's sales of the finest of these series."""

    def forecasts(self, horizon: int) -> Floats:
        return self._predicted(horizon, self.random(0, horizon))

    def error_variance(self, horizon: int) -> Floats:
        model = 1.25 * self._spread**2  # its bias, and noise of half that size
        return self.sales_variance(horizon) + model

    def sales_variance(self, day: int) -> Floats:
        counts = self.counts
        shocks = np.full(len(self.levels), _COMMON_SHOCK**2)
        for number, level in enumerate(self.levels):
            for key, family in (("store", PLACES), ("department", PRODUCTS)):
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


class Retailer(RetailSeries):
    """A whole retailer in memory. Each item is in about `density` of the stores.

    A few items never sell, and a few have only just been listed.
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
        rng, chain = np.random.default_rng([seed, country]), Chain(items, stores)
        listed = draw_listings(rng, stores, items, density)
        store, item = (index.astype(np.int32) for index in np.nonzero(listed))
        codes = chain.codes(store, chain.department_of(item)) | {"item": item}
        rate, age = draw_demand(rng, items, item, lambda: draw_store_sizes(rng, stores)[store])
        super().__init__(
            codes,
            crossed_levels(codes),
            (seed, country),
            counts={key: int(values.max()) + 1 for key, values in codes.items()},
            weekday=weekday,
            rate=rate,
            age=age,
            rng=rng,
        )

    def _sold(self, day: int, rng: np.random.Generator) -> Floats:
        return rng.poisson(self._shocked_rate(day, rng)).astype(float)


def crossed_levels(codes: dict[str, Integers]) -> list[Level]:
    """Return every level of the keys in `codes`, whose series are sorted by store first."""
    products = tuple(key for key in PRODUCTS if key in codes)
    return [
        _level(codes, PLACES[:place], products[:product])
        for product in range(len(products) + 1)
        for place in range(len(PLACES) + 1)
    ]


def _level(codes: dict[str, Integers], places: tuple[str, ...], products: tuple[str, ...]) -> Level:
    cell = np.zeros(len(codes["store"]), np.int64)
    for finest in (*places[-1:], *products[-1:]):
        cell = cell * (int(codes[finest].max()) + 1) + codes[finest]
    return level_of_cells((*places, *products), cell)


def level_of_cells(keys: tuple[str, ...], cell: Integers) -> Level:
    """Return a series for each number in `cell`, which has one for each bottom series."""
    number = np.cumsum(np.bincount(cell) > 0, dtype=np.int32) - 1
    return Level(keys, number[cell], int(number[-1]) + 1)


class PeriodModel:
    """A retailer's weekly or monthly model, which knows nothing of the daily one.

    Each method takes a period's days, counted from the retailer's first day of forecasts.
    """

    def __init__(self, retailer: Retailer, number: int) -> None:
        self._retailer, self._number = retailer, number
        self._bias = retailer.random(3, number).standard_normal(retailer.n_series)

    def _demand(self, days: range) -> Floats:
        return self._retailer.mean * sum(map(self._retailer.busyness, days))

    def forecasts(self, days: range) -> Floats:
        rng = self._retailer.random(4, self._number, days.start < 0, abs(days.start))
        demand = self._demand(days)
        error = self._bias + 0.5 * rng.standard_normal(len(demand))
        return np.maximum(demand + model_spread(demand) * error, 0.0)

    def quantiles(self, days: range, probabilities: Sequence[float]) -> Floats:
        variance = sum(map(self._retailer.sales_variance, days))
        variance += 1.25 * model_spread(self._demand(days)) ** 2
        return normal_quantiles(self.forecasts(days), variance, probabilities)

    def residuals(self, days: range) -> Floats:
        """Return errors against the same sales as the daily residuals'."""
        sold = sum(map(self._retailer.actuals, days), np.zeros(self._retailer.n_bottom))
        residuals = self._retailer.sum_up(sold) - self.forecasts(days)
        residuals[self._retailer.is_unlisted(days.start)] = np.nan
        return residuals
