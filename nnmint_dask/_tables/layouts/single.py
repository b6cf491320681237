"""The layout without keys or ids: each group is one series, which adds up over time alone."""

import numpy as np

from nnmint_dask._arrays import Flags, Integers
from nnmint_dask._hierarchy.forest import structure_from_parents
from nnmint_dask._tables.identity.index import Index
from nnmint_dask._tables.layouts.catalog import Catalog, Outline
from nnmint_dask._tables.layouts.layout import DuplicateRows, Layout


class SingleLayout(Layout):
    option = "keys"
    how_to_add_aggregates = "Add rows for longer periods, which cover the shorter ones."

    def catalog(self, rows: Integers, childless: str, allow_varying: bool) -> Catalog:
        if len(rows) > 1:
            raise DuplicateRows
        structure, _ = structure_from_parents(np.array([-1]), np.array([0]))
        return Catalog(structure, Index.of(self.hashes[rows]), np.zeros(1, np.int32), ("total",))

    def is_bottom(self) -> Flags:
        return np.ones(self.table.num_rows, bool)

    def outline(self, childless: str) -> Outline:
        return Outline(has_bottom=True)
