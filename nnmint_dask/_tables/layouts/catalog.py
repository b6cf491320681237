"""The series of a problem: their structure, and how to find them in a table."""

from dataclasses import dataclass, field

import numpy as np

from nnmint_dask._arrays import Hashes, Integers
from nnmint_dask._hierarchy.structure import Structure
from nnmint_dask._jit import kernel
from nnmint_dask._tables.identity.index import Index
from nnmint_dask._tables.identity.row_sets import RowSets
from nnmint_dask._tables.layouts.marks import Marks
from nnmint_dask._warnings import RunWarning, widest


@dataclass
class Outline:
    """What some rows show about the hierarchy. It adds up however they are split."""

    has_aggregates: bool = False
    has_bottom: bool = False
    marks: Marks = field(default_factory=Marks)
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
class Catalog:
    """The series of a problem. Problems with the same series share one."""

    structure: Structure
    index: Index  # numbers the series as the structure does
    level: Integers  # of each series, as a place in `level_names`
    level_names: tuple[str, ...]  # from the top down
    marks: Marks = field(default_factory=Marks)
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

    def arrange(self, hashes: Hashes, problems: RowSets, chosen: Integers) -> Integers:
        """Return the table's row for each of the `chosen` problems and each series.

        Those problems must hold exactly this catalog's series.
        """
        if len(problems) == 1:
            series, rows = self.index.find(hashes), problems.rows
        else:
            rows = np.concatenate([problems[k] for k in chosen.tolist()])
            series = self.index.find(hashes.take(rows, axis=0))
        return _invert(series.view(np.uint32).reshape(len(chosen), -1), rows)


@kernel
def _invert(series: Integers, rows: Integers) -> Integers:
    arranged = np.empty(series.shape, np.uint32)
    for h in range(len(series)):
        for i in range(series.shape[1]):
            arranged[h, series[h, i]] = rows[h * series.shape[1] + i]
    return arranged
