"""The one place that chooses between keys, the two kinds of id, and one series."""

import numpy as np
import pyarrow as pa

from nnmint_dask._arrays import Flags, Hashes, Integers
from nnmint_dask._hierarchy.structure import structure_from_parents
from nnmint_dask._options import TableOptions
from nnmint_dask._tables.identity.index import Index
from nnmint_dask._tables.layouts.delimited import DelimitedLayout
from nnmint_dask._tables.layouts.ids import IdHierarchy, IdLayout
from nnmint_dask._tables.layouts.keys import KeyLayout
from nnmint_dask._tables.layouts.layout import DuplicateRows, Layout
from nnmint_dask._tables.layouts.series_index import Outline, SeriesIndex


def layout_type(options: TableOptions) -> type[Layout]:
    if options.hierarchy is not None:
        return IdLayout
    if options.id_separator:
        return DelimitedLayout
    return KeyLayout if options.keys else SingleLayout


def layout_of(
    table: pa.Table, options: TableOptions, hashes: Hashes, hierarchy: IdHierarchy | None
) -> Layout:
    """`hashes` identify the rows' series. Ids need their `hierarchy`."""
    if options.hierarchy is None:
        return layout_type(options)(table, options.axes, hashes)
    assert hierarchy is not None
    return IdLayout(table, options.axes, hashes, hierarchy)


class SingleLayout(Layout):
    """Without keys or ids, each group is one series, which adds up over time alone."""

    option = "keys"
    how_to_add_aggregates = "Add rows for longer periods, which cover the shorter ones."

    def series_index(self, rows: Integers, childless: str, allow_varying: bool) -> SeriesIndex:
        if len(rows) > 1:
            raise DuplicateRows
        structure, _ = structure_from_parents(np.array([-1]), np.array([0]))
        return SeriesIndex(
            structure, Index.of(self.hashes[rows]), np.zeros(1, np.int32), ("total",)
        )

    def is_bottom(self) -> Flags:
        return np.ones(self.table.num_rows, bool)

    def outline(self, childless: str) -> Outline:
        return Outline(has_bottom=True)
