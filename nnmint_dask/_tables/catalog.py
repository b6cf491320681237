"""The series of a problem: their structure, and how to find them in a table."""

from dataclasses import dataclass

import numpy as np

from nnmint_dask._arrays import Hashes, Integers
from nnmint_dask._hierarchy.structure import Structure
from nnmint_dask._jit import kernel
from nnmint_dask._tables.index import Index, look_up
from nnmint_dask._tables.problems import RowSets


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
        index, chosen = self.index, chosen.astype(np.uint32, copy=False)
        return _arrange(index.slots, index.keys, hashes, problems.start, problems.rows, chosen)


@kernel
def _arrange(
    slots: Integers, keys: Hashes, hashes: Hashes, start: Integers, rows: Integers, chosen: Integers
) -> Integers:
    arranged = np.empty((len(chosen), len(keys)), np.uint32)
    for h in range(len(chosen)):
        series = -1
        for row in rows[start[chosen[h]] : start[chosen[h] + 1]]:
            series = look_up(slots, keys, hashes[row, 0], hashes[row, 1], series)
            arranged[h, series] = row
    return arranged
