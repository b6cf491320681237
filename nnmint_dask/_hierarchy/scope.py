"""Some series of a problem, and what weights and bounds need to know of all the others."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from nnmint_dask._arrays import Flags, Floats, Integers


class Scope(ABC):
    """A `Structure` has every series of its problem. A shard has some, and asks for the rest.

    Arrays are of the series at hand, aggregates first, and answers hold for the whole problem.
    Code that shards run must branch on answers alone, so that all ask the same in the same order.
    """

    n_aggregates: int
    n_series: int

    @abstractmethod
    def series_levels(self) -> Integers:
        """Return every series' level; the bottom is one more level."""

    @abstractmethod
    def extents(self) -> Floats:
        """Return how much each series sums: its bottom series, and 1 if it has none."""

    @abstractmethod
    def sum_up(self, bottom: Floats) -> Floats:
        """Return C b."""

    @abstractmethod
    def spread_down(self, values: Floats) -> Floats:
        """Return Cᵀu."""

    @abstractmethod
    def least_overlapping(self, values: Floats) -> Floats:
        """Return, for each series, the least value of an aggregate that shares a bottom series."""

    def largest(self, values: Floats) -> float:
        """The values are not negative."""
        return float(values.max(initial=0.0))

    def total(self, values: Floats | Flags) -> float:
        return float(values.sum())

    def union(self, items: Iterable[Any]) -> list[Any]:
        """Return the distinct items, in order."""
        return sorted(set(items))

    def medians(self, samples: Sequence[Floats]) -> list[float | None]:
        """The values are positive. An empty sample has None."""
        return [float(np.median(sample)) if len(sample) else None for sample in samples]
