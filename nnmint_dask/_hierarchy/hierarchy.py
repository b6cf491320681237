"""The public handle on a prepared hierarchy."""

from typing import Any, Self

import numpy as np

from nnmint_dask._arrays import Integers
from nnmint_dask._hierarchy.alignment import row_labels
from nnmint_dask._hierarchy.matrix import structure_from_matrix
from nnmint_dask._hierarchy.structure import Structure


class Hierarchy:
    """A hierarchy prepared for `solve`. Make one with `from_summing_matrix`, and reuse it."""

    def __init__(self, structure: Structure, rows: Integers, labels: Any = None) -> None:
        self._structure = structure
        self._rows = rows.astype(np.uint32)
        self._labels = labels  # the index of a pandas S

    @classmethod
    def from_summing_matrix(cls, S: Any, bottom: Any = None) -> Self:
        """Prepare any 0/1 summing matrix, sparse or dense, with its rows in any order.

        `S` has a row per series and a column per bottom series. `bottom` gives the rows of the
        bottom series; by default each is the last row that holds only that column.
        """
        return cls(*structure_from_matrix(S, bottom), row_labels(S))

    @property
    def n_series(self) -> int:
        return self._structure.n_series

    @property
    def n_bottom(self) -> int:
        return self._structure.n_bottom

    def __repr__(self) -> str:
        shape = "nested" if self._structure.is_tree else "crossed"
        return f"<Hierarchy: {shape}, {self.n_series:,} series, {self.n_bottom:,} at the bottom>"
