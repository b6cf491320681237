"""The series of a problem: their structure, and how to find them in a table."""

from dataclasses import dataclass, field
from functools import reduce
from operator import and_

import numpy as np

from nnmint_dask._arrays import Flags, Hashes, Integers
from nnmint_dask._hierarchy.structure import Structure
from nnmint_dask._jit import kernel
from nnmint_dask._tables.identity.index import Index, find_all
from nnmint_dask._tables.identity.row_sets import RowSets
from nnmint_dask._tables.layouts.total_labels import PossibleTotals
from nnmint_dask._warnings import RunWarning, widest

_AT_ONCE = 2**14  # rows, whose identities stay within the cache


@dataclass
class Outline:
    """What some rows show about the hierarchy. It adds up however they are split."""

    has_aggregates: bool = False
    has_bottom: bool = False
    marks: PossibleTotals = field(default_factory=PossibleTotals)
    warnings: list[RunWarning] = field(default_factory=list)  # one of each kind

    def add(self, other: "Outline") -> None:
        self.has_aggregates |= other.has_aggregates
        self.has_bottom |= other.has_bottom
        self.marks.add(other.marks)
        self.warnings = widest(self.warnings + other.warnings)

    @property
    def needs_whole_problems(self) -> bool:
        """Whether an outline that was taken from single rows leaves its verdict open."""
        return bool(self.marks.likely or (self.marks.summed and not self.has_aggregates))


@dataclass(frozen=True, eq=False)
class SeriesIndex:
    """The series of a problem. Problems with the same series share one."""

    structure: Structure
    index: Index  # numbers the series as the structure does
    level: Integers  # of each series, as a place in `level_names`
    level_names: tuple[str, ...]  # from the top down
    patterns: tuple[int, ...] = ()  # with keys: those that each level sets, as bits
    marks: PossibleTotals = field(default_factory=PossibleTotals)
    warnings: list[RunWarning] = field(default_factory=list)  # on how the hierarchy was written

    @property
    def outline(self) -> Outline:
        structure = self.structure
        return Outline(
            structure.n_aggregates > 0, structure.n_bottom > 0, self.marks, self.warnings
        )

    @property
    def identities(self) -> Integers:
        """A word for each series."""
        return np.ascontiguousarray(self.index.keys[:, 0])

    @property
    def nbytes(self) -> int:
        return self.structure.nbytes + self.index.nbytes + self.level.nbytes

    def coarsest_setting(self, pattern: int) -> Flags:
        """Mark the level that sets these keys, and only such others as always come with them."""
        implied = reduce(and_, (own for own in self.patterns if own & pattern == pattern), -1)
        return np.asarray((np.array(self.patterns, np.int64) == implied)[self.level])

    def arrange(
        self,
        hashes: Hashes,
        sets: RowSets,
        chosen: Integers,
        layers: Integers,
        n_layers: int,
    ) -> Integers:
        """Return layers × series: the rows of the `chosen` sets, and all bits set for no row.

        Each set goes to its place in `layers`. All its series must be in this index.
        """
        grid, index = np.full((n_layers, len(self.index)), -1, np.int32).view(np.uint32), self.index
        own = sets.start, sets.rows, chosen.astype(np.uint32, copy=False), layers
        _arrange(index.slots, index.keys, hashes, *own, grid)
        return grid


@kernel
def _arrange(
    slots: Integers,
    keys: Hashes,
    hashes: Hashes,
    start: Integers,
    rows: Integers,
    chosen: Integers,
    layers: Integers,
    grid: Integers,
) -> None:
    some = np.empty((min(len(rows), _AT_ONCE), 2), np.uint64)
    for k in range(len(chosen)):
        layer, members = grid[layers[k]], rows[start[chosen[k]] : start[chosen[k] + 1]]
        for first in range(0, len(members), _AT_ONCE):
            own = members[first : first + _AT_ONCE]
            for i in range(len(own)):
                some[i, 0], some[i, 1] = hashes[own[i], 0], hashes[own[i], 1]
            series = find_all(slots, keys, some[: len(own)])
            for i in range(len(own)):
                layer[series[i]] = own[i]
