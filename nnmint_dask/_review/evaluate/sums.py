"""Sums by level and time, in a form that adds up across blocks and tasks."""

from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np

from nnmint_dask._arrays import Flags, Floats
from nnmint_dask._review.evaluate.times import in_time_order
from nnmint_dask._review.reading import Block


@dataclass
class Totals:
    """Each cell holds one sum per term. Levels of different groups meet by name."""

    cells: dict[tuple[str, str], Floats] = field(default_factory=dict)
    depths: dict[str, int] = field(default_factory=dict)

    def record(self, block: Block, terms: Iterable[Floats | Flags]) -> None:
        names, count = block.catalog.level_names, len(block.catalog.level_names)
        cell = (np.arange(len(block.times))[:, None] * count + block.catalog.level).ravel()
        sums = np.stack([np.bincount(cell, t.ravel(), len(block.times) * count) for t in terms], 1)
        for level in np.flatnonzero(np.bincount(block.catalog.level)).tolist():
            self._place(names[level], level)
            for time, own in zip(block.times, sums[level::count], strict=True):
                self._add((names[level], time), own)

    def add(self, other: "Totals") -> None:
        for level, depth in other.depths.items():
            self._place(level, depth)
        for cell, sums in other.cells.items():
            self._add(cell, sums)

    def _place(self, level: str, depth: int) -> None:
        self.depths[level] = max(depth, self.depths.get(level, 0))

    def _add(self, cell: tuple[str, str], sums: Floats) -> None:
        self.cells[cell] = self.cells.get(cell, 0.0) + sums

    @property
    def levels(self) -> list[str]:
        """From the top down."""
        return sorted(self.depths, key=lambda level: (self.depths[level], level))

    @property
    def times(self) -> list[str]:
        return in_time_order(time for _, time in self.cells)

    def overall(self) -> Floats:
        return np.sum(list(self.cells.values()), axis=0)

    def by_level(self) -> dict[str, Floats]:
        return self._margin(0, self.levels)

    def by_time(self) -> dict[str, Floats]:
        return self._margin(1, self.times)

    def _margin(self, axis: int, labels: list[str]) -> dict[str, Floats]:
        margin = {label: np.zeros(1) for label in labels}
        for cell, sums in self.cells.items():
            margin[cell[axis]] = margin[cell[axis]] + sums
        return margin
