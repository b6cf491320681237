"""A retailer too large for memory, made one block of items at a time."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial

import numpy as np

from nnmint_dask._arrays import Floats, Integers
from nnmint_dask._examples import retail
from nnmint_dask._examples.example import Level
from nnmint_dask._examples.retail import PLACES, PRODUCTS, Chain, RetailSeries

_BLOCK_PAIRS = 3_000_000  # of a store and an item
_BLOCK_ITEMS = 100_000  # with few stores, the items' own series outnumber the pairs
_THREADS = 2  # each holds a block
_BLOCK, _SUMMIT, _SHOCKS, _STORES = range(1, 5)  # streams of random numbers
_ABSENT = -1.0  # the age of a department that a store does not have

Visitor = Callable[[int, RetailSeries], None]


@dataclass
class _Sums:
    """All that blocks pass on: some departments × stores, flattened, from the cell `first`."""

    first: int
    rate: Floats
    age: Floats  # of the oldest item
    sales: dict[int, Floats]  # by day

    def add(self, more: "_Sums") -> None:
        cells = slice(more.first, more.first + len(more.rate))
        self.rate[cells] += more.rate
        self.age[cells] = np.maximum(self.age[cells], more.age)
        for day, sold in more.sales.items():
            if day not in self.sales:
                self.sales[day] = np.zeros(len(self.rate))
            self.sales[day][cells] += sold


class StreamedRetailer:
    """The same kind of data as a `Retailer`'s, but other numbers, which depend on its blocks."""

    def __init__(
        self,
        items: int,
        stores: int,
        density: float = 0.8,
        seed: int = 0,
        country: int = 0,
        weekday: int = 0,
    ) -> None:
        self.chain, self.density, self.weekday = Chain(items, stores), density, weekday
        self.seed = seed, country
        self.store_sizes = retail.draw_store_sizes(self.random(_STORES), stores)
        step = min(_BLOCK_PAIRS // stores, _BLOCK_ITEMS)
        self.blocks = [range(first, min(first + step, items)) for first in range(0, items, step)]

    def random(self, *stream: int) -> np.random.Generator:
        return np.random.default_rng([*self.seed, *stream])

    def visit(self, visitor: Visitor) -> int:
        """Show every series to `visitor`, in numbered blocks, and return how many there are.

        Those of items come first, from 1 and on several threads. Number 0, the series that span
        items, knows the sales of those days that the others were asked about. Each visit makes the
        blocks anew, so that memory does not grow with the days.
        """
        cells = self.chain.counts["department"] * self.chain.stores
        sums, series = _Sums(0, np.zeros(cells), np.full(cells, _ABSENT), {}), 0
        with ThreadPoolExecutor(_THREADS) as pool:
            numbers = range(len(self.blocks))
            # They are added in order, so the threads' timing changes no bit.
            for count, more in pool.map(partial(self._visit_block, visitor), numbers):
                series += count
                sums.add(more)
        summit = _Summit(self, sums)
        visitor(0, summit)
        return series + summit.n_series

    def _visit_block(self, visitor: Visitor, number: int) -> tuple[int, _Sums]:
        block = _Block(self, number)
        visitor(number + 1, block)
        return block.n_series, block.sums()


class _Block(RetailSeries):
    """The three levels that set the item, for some items. Rows are sorted by item first."""

    def __init__(self, retailer: StreamedRetailer, number: int) -> None:
        self._retailer, self._sales = retailer, dict[int, Floats]()
        chain, items = retailer.chain, retailer.blocks[number]
        rng = retailer.random(_BLOCK, number)
        listed = retail.draw_listings(rng, chain.stores, len(items), retailer.density).T
        store = np.broadcast_to(np.arange(chain.stores, dtype=np.int32), listed.shape)[listed]
        spread_out = partial(np.repeat, repeats=listed.sum(axis=1))
        own = np.arange(len(items), dtype=np.int32)
        item, department = spread_out(own), spread_out(chain.department_of(own + items.start))
        codes = chain.codes(store, department) | {"item": item + items.start}
        in_region = item * chain.counts["region"] + codes["region"]
        levels = [
            Level(PRODUCTS, item, len(items)),
            retail.level_of_cells((PLACES[0], *PRODUCTS), in_region),
            Level((*PLACES, *PRODUCTS), np.arange(len(item), dtype=np.int32), len(item)),
        ]
        rate, age = retail.draw_demand(rng, len(items), item, lambda: retailer.store_sizes[store])
        super().__init__(
            codes,
            levels,
            (*retailer.seed, _BLOCK, number),
            counts=chain.counts,
            weekday=retailer.weekday,
            rate=rate,
            age=age,
            rng=rng,
        )

    def _sold(self, day: int, rng: np.random.Generator) -> Floats:
        shared = self._retailer.random(_SHOCKS, day < 0, abs(day))  # by all blocks
        self._sales[day] = rng.poisson(self._shocked_rate(day, shared)).astype(float)
        return self._sales[day]

    def sums(self) -> _Sums:
        cell: Integers = self.codes["department"] * np.intp(self.counts["store"])
        cell += self.codes["store"]
        first = int(cell.min())
        cell -= first

        def by_cell(values: Floats) -> Floats:
            return np.bincount(cell, values).astype(float, copy=False)

        rate = by_cell(self.rate)
        age = np.full(len(rate), _ABSENT)
        np.maximum.at(age, cell, self.age)
        sales = {day: by_cell(sold) for day, sold in self._sales.items()}
        return _Sums(first, rate, age, sales)


class _Summit(RetailSeries):
    """The nine levels that sum over items. The finest is a department in a store."""

    def __init__(self, retailer: StreamedRetailer, sums: _Sums) -> None:
        chain = retailer.chain
        store, department = np.nonzero((sums.age != _ABSENT).reshape(-1, chain.stores).T)
        cell = department * chain.stores + store
        self._sales = {day: sold[cell] for day, sold in sums.sales.items()}
        codes = chain.codes(store.astype(np.int32), department.astype(np.int32))
        super().__init__(
            codes,
            retail.crossed_levels(codes),
            (*retailer.seed, _SUMMIT, 0),
            counts=chain.counts,
            weekday=retailer.weekday,
            rate=sums.rate[cell],
            age=sums.age[cell],
            rng=retailer.random(_SUMMIT, 0),
        )

    def _sold(self, day: int, rng: np.random.Generator) -> Floats:
        return self._sales[day]
