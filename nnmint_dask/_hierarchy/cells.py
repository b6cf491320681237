"""The rows of periods that overlap, as the series of one structure."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from nnmint_dask._arrays import Flags, Floats, Integers
from nnmint_dask._calendar.overlaps import Overlap
from nnmint_dask._hierarchy.product import ProductStructure


@dataclass(frozen=True)
class Cells:
    """A cell without a row of its own is *hidden*, and takes its share of a longer row."""

    overlap: Overlap
    product: ProductStructure
    rows: Integers  # periods × series: the table's row, or -1
    source: Integers  # intervals × bottom series: the period whose row gives the cell, or -1
    hidden: Integers  # places in `product`
    shares: Floats  # by hidden cell

    @cached_property
    def is_shown(self) -> Flags | None:
        """Which of the product's series have rows of their own, if not all do."""
        shown = np.ones(self.product.n_series, bool)
        shown[self.hidden] = False
        return shown if len(self.hidden) else None

    def by_layer(self, of_series: Integers, stride: np.integer) -> Integers:
        """Return each row's entry of `of_series`, plus `stride` times its period or interval."""
        product, n_periods = self.product, len(self.product.sums)
        layers = np.arange(n_periods + len(product.cells), dtype=of_series.dtype)[:, None] * stride
        cells = layers[n_periods:] + of_series[product.series.n_aggregates :]
        return np.append(product.of_sums(layers[:n_periods] + of_series), product.of_cells(cells))

    def identities(self, of_series: Integers) -> Integers:
        """Return a word for each row, given one for each series."""
        return self.by_layer(of_series, np.uint64(0x9E3779B97F4A7C15))
