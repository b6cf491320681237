"""The one place that chooses between keys and ids."""

import pyarrow as pa

from nnmint_dask._arrays import Hashes
from nnmint_dask._options import TableOptions
from nnmint_dask._tables.layouts.ids import IdHierarchy, IdLayout
from nnmint_dask._tables.layouts.keys import KeyLayout
from nnmint_dask._tables.layouts.layout import Layout


def layout_type(options: TableOptions) -> type[Layout]:
    return KeyLayout if options.keys else IdLayout


def layout_of(
    table: pa.Table, options: TableOptions, hashes: Hashes, hierarchy: IdHierarchy | None
) -> Layout:
    """`hashes` identify the rows' series. Ids need their `hierarchy`."""
    if options.keys:
        return KeyLayout(table, options.axes, hashes)
    assert hierarchy is not None
    return IdLayout(table, options.axes, hashes, hierarchy)
