"""A caller's pandas, Polars, Arrow or Dask table as a `Source`."""

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import narwhals as nw
import numpy as np
import pyarrow as pa

from nnmint_dask._errors import InputError
from nnmint_dask._io.csv import KnownColumns
from nnmint_dask._io.files.listing import SourceFile
from nnmint_dask._io.frames import arrow_column, arrow_table, in_memory
from nnmint_dask._io.schema import Shape
from nnmint_dask._io.source import BATCH_ROWS, Dataset, Fragment, Scanner, Source
from nnmint_dask._io.wide import find_wide
from nnmint_dask._tables.layouts.id_tables import (
    LIST_COLUMNS,
    labelled_hierarchy,
    read_id_hierarchy,
    refuse_text_entries,
)
from nnmint_dask._tables.layouts.ids import IdHierarchy

_NAME = "table"  # messages say "The hierarchy table has a cycle"
_WHERE = "the hierarchy"


@dataclass(frozen=True)
class _TableFragment(Fragment):
    table: pa.Table

    def batches(self, scanner: Scanner) -> Iterator[pa.Table]:
        yield self.table.select(scanner.names)


class TableSource(Source):
    """It counts as one file without partitions. It has no version, so nothing of it is stored."""

    def __init__(self, table: Any, name: str, date_format: str | None) -> None:
        self._table, self.name, self._date_format = table, name, date_format

    def open(self, columns: KnownColumns, *_: Any, **__: Any) -> Dataset:
        frame = in_memory(self._table, self.name)
        # A table whose rows are named by their lines is read for its notes too.
        wanted = (*columns.known, *map(str, frame.columns if columns.line else ()))
        table = arrow_table(frame, wanted, self.name)
        if wide := find_wide(table.column_names, columns, self._date_format, self.name):
            table = arrow_table(frame, {*columns.known, *wide.columns}, self.name)
            table = pa.concat_tables(wide.melted(table, self.name))
        file = SourceFile(self.name, (), 0, "", "")
        slices = (table.slice(first, BATCH_ROWS) for first in range(0, len(table), BATCH_ROWS))
        fragments: list[Fragment] = [_TableFragment(file, len(rows), rows) for rows in slices]
        shape, row_bytes = Shape(table.schema, frozenset()), table.nbytes / max(len(table), 1)
        return Dataset(self.name, shape, (), fragments, row_bytes)

    @contextmanager
    def open_locally(self, columns: KnownColumns) -> Iterator[Dataset]:
        yield self.open(columns)  # it needs no threads and no scratch folder

    def read_hierarchy(self, id_column: str) -> IdHierarchy:
        given = self._table
        if isinstance(given, Mapping):
            return read_id_hierarchy(_links_of(given), id_column, _NAME)
        # hierarchicalforecast's SMatrix
        if hasattr(given, "row_labels") and hasattr(given, "to_csr"):
            ids, bottom_ids = pa.array(given.row_labels), pa.array(given.col_labels)
            return labelled_hierarchy(given.to_csr(), ids, bottom_ids, id_column, _NAME)
        frame = in_memory(given, _WHERE)
        if set(LIST_COLUMNS) <= set(frame.columns):
            numbers = [str(name) for name, kind in frame.schema.items() if kind.is_numeric()]
            links = arrow_table(frame, {*LIST_COLUMNS, *numbers}, _WHERE)
            return read_id_hierarchy(links, id_column, _NAME)
        return _from_summing_frame(frame, id_column)


def _links_of(mapping: Mapping[Any, Any]) -> pa.Table:
    """Return a parent, child list. darts maps each series to its parents, and hts to its children.

    The right way round has one top or, failing that, gives no series two parents.
    """
    links = {
        (str(key), str(other)): None
        for key, linked in mapping.items()
        for other in (
            linked if isinstance(linked, Iterable) and not isinstance(linked, str) else [linked]
        )
        if other is not None
    }
    if not links or any(isinstance(linked, Mapping) for linked in mapping.values()):
        raise InputError(
            "The hierarchy must map each series to a list of its children, or of its parents."
        )
    keys, others = (list(side) for side in zip(*links, strict=True))
    readings = [(keys, others), (others, keys)]
    topped = [
        (parents, children) for parents, children in readings if len({*parents} - {*children}) == 1
    ]
    trees = [reading for reading in topped or readings if max(Counter(reading[1]).values()) == 1]
    if len(chosen := topped if len(topped) == 1 else trees) != 1:
        raise InputError(
            "The hierarchy's keys could be parents or children, since it has no single top.\n"
            "Give it as a table with the columns 'parent' and 'child'."
        )
    return pa.table([pa.array(ids, pa.string()) for ids in chosen[0]], list(LIST_COLUMNS))


def _from_summing_frame(frame: nw.DataFrame[Any], id_column: str) -> IdHierarchy:
    """Read an S_df, whose ids are in a column or in the index."""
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
