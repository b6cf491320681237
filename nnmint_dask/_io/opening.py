"""The hierarchy and residuals that go with a caller's table: tables themselves, or paths."""

import tempfile
from typing import Any

import narwhals as nw
import numpy as np
import pyarrow as pa

from nnmint_dask._io.file_source import csv_columns, load_dataset, read_hierarchy_table
from nnmint_dask._io.frames import arrow_column, arrow_table, in_memory, is_path
from nnmint_dask._io.listing import list_sources
from nnmint_dask._options import ClusterOptions, CsvOptions, TableOptions
from nnmint_dask._runtime.runner import open_runner
from nnmint_dask._storage import storage
from nnmint_dask._tables.columns import companion_options, residual_columns
from nnmint_dask._tables.layouts.id_links import LIST_COLUMNS
from nnmint_dask._tables.layouts.id_tables import (
    labelled_hierarchy,
    read_id_hierarchy,
    refuse_text_entries,
)
from nnmint_dask._tables.layouts.ids import IdHierarchy
from nnmint_dask._tables.reconcile import Companions
from nnmint_dask._tables.residuals import ResidualStore

_NAME = "table"  # messages say "The hierarchy table has a cycle"
_WHERE = "the hierarchy"


def companions_of(hierarchy: IdHierarchy | None, residuals: ResidualStore | None) -> Companions:
    return Companions(
        hierarchy=None if hierarchy is None else lambda: hierarchy,
        residuals=None if residuals is None else lambda: residuals,
    )


def load_residuals(given: Any, options: TableOptions, csv: CsvOptions) -> ResidualStore | None:
    if given is None:
        return None
    columns = csv_columns(options)
    if not is_path(given):
        table = arrow_table(in_memory(given, "the residuals"), columns.known, "the residuals")
        own = companion_options(table.schema, options, "the residuals")
        residual_columns(table.schema, own, "the residuals")
        return ResidualStore([table] if table.num_rows else [], options)
    root = storage.resolve(given)
    sources = list_sources(root, "the residuals")
    with tempfile.TemporaryDirectory() as scratch, open_runner(ClusterOptions()) as runner:
        dataset = load_dataset(root, sources, columns, csv, runner, scratch)
        own = companion_options(dataset.shape.schema, options, root)
        used = [name for pair in residual_columns(dataset.shape.schema, own, root) for name in pair]
        names = list(dict.fromkeys([*own.series_columns, *own.problem_columns, *used]))
        partitions = [name for name in dataset.partitions if name in names]
        batches = (
            b for p in dataset.fragments for b in p.batches(dataset.shape, names, partitions)
        )
        return ResidualStore(batches, options)


def load_hierarchy(given: Any, options: TableOptions, csv: CsvOptions) -> IdHierarchy | None:
    if given is None:
        return None
    if is_path(given):
        root = storage.resolve(given)
        table = read_hierarchy_table(root, list_sources(root, _WHERE), options.id, csv)
        return read_id_hierarchy(table, options.id, root)
    if hasattr(given, "row_labels") and hasattr(given, "to_csr"):  # hierarchicalforecast's SMatrix
        ids, bottom_ids = pa.array(given.row_labels), pa.array(given.col_labels)
        return labelled_hierarchy(given.to_csr(), ids, bottom_ids, options.id, _NAME)
    frame = in_memory(given, _WHERE)
    if set(LIST_COLUMNS) <= set(frame.columns):
        return read_id_hierarchy(arrow_table(frame, LIST_COLUMNS, _WHERE), options.id, _NAME)
    return _from_summing_frame(frame, options.id)


def _from_summing_frame(frame: nw.DataFrame[Any], id_column: str) -> IdHierarchy:
    texts = [n for n, kind in frame.schema.items() if kind in (nw.String, nw.Categorical, nw.Enum)]
    bottom_ids = [name for name in frame.columns if name != id_column and name not in texts]
    index, ids = nw.maybe_get_index(frame), None
    if id_column in frame.columns:
        ids = arrow_column(frame.get_column(id_column), _WHERE)
    elif index is not None and (index.name == id_column or set() < set(bottom_ids) <= set(index)):
        ids = arrow_column(nw.from_native(index.to_series(), series_only=True), _WHERE)

    if ids is not None and (summing := _sparse_matrix(frame, bottom_ids)) is not None:
        refuse_text_entries([str(name) for name in texts if name != id_column], ids, _NAME)
        names = pa.array([str(name) for name in bottom_ids])
        return labelled_hierarchy(summing, ids, names, id_column, _NAME)
    columns = [str(name) for name in frame.columns if name != id_column]
    table = arrow_table(frame, set(columns), _WHERE)
    if ids is not None:
        table = table.select(columns).append_column(id_column, ids)
    return read_id_hierarchy(table, id_column, _NAME)


def _sparse_matrix(frame: nw.DataFrame[Any], columns: list[Any]) -> Any:
    """Return S without making it dense, or None unless the columns are pandas' sparse ones."""
    from scipy import sparse

    if not frame.implementation.is_pandas() or not columns:
        return None
    arrays = [frame.to_native()[name].array for name in columns]
    # pandas 3 fills a sparse matrix's float columns with NaN.
    if not all(hasattr(a, "sp_index") and np.nan_to_num(a.fill_value) == 0 for a in arrays):
        return None
    entries = np.concatenate([array.sp_values for array in arrays]).astype(float)
    rows = np.concatenate([array.sp_index.to_int_index().indices for array in arrays])
    start = np.cumsum([0, *(array.npoints for array in arrays)])
    return sparse.csc_array((entries, rows, start), (len(frame), len(columns)))
