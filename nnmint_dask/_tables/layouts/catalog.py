"""The series of a problem: their structure, and how to find them in a table."""

from dataclasses import dataclass

import numpy as np

from nnmint_dask._arrays import Hashes, Integers
from nnmint_dask._hierarchy.structure import Structure
from nnmint_dask._jit import kernel
from nnmint_dask._tables.identity.index import Index
from nnmint_dask._tables.identity.row_sets import RowSets


@dataclass(frozen=True, eq=False)
class Catalog:
    structure: Structure
    index: Index  # numbers the series as the structure does
    level: Integers  # of each series, as a place in `level_names`
    level_names: tuple[str, ...]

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
