"""The one place that chooses between keys, the two kinds of id, and one series."""

import pyarrow as pa

from nnmint_dask._arrays import Hashes
from nnmint_dask._options import TableOptions
from nnmint_dask._tables.layouts.delimited import DelimitedLayout
from nnmint_dask._tables.layouts.ids import IdHierarchy, IdLayout
from nnmint_dask._tables.layouts.keys import KeyLayout
from nnmint_dask._tables.layouts.layout import Layout
from nnmint_dask._tables.layouts.single import SingleLayout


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
