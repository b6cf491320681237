"""Builds a structure from a summing matrix."""

from functools import cached_property
from typing import Any

import numpy as np

from nnmint_dask._arrays import Integers
from nnmint_dask._errors import InputError
from nnmint_dask._hierarchy.decomposition import (
    disjoint_levels,
    find_parts,
    incidence_of,
    unsigned,
)
from nnmint_dask._hierarchy.graph import SumGraph, graph_from_edges, keys_of
from nnmint_dask._hierarchy.structure import MAX_SERIES, Structure, structure_from_parents
from nnmint_dask._jit import kernel

MAX_ENTRIES = 2_000_000_000
# The search for levels costs the square of the number of aggregates over each bottom series.
_MAX_SEARCHED_DEPTH = 256


def structure_from_matrix(matrix: Any, bottom: Any = None) -> tuple[Structure, Integers]:
    """Return the structure, and the row of `matrix` for each of its series."""
    summing = _checked(matrix)
    bottom_rows = _bottom_rows(summing, bottom)
    is_aggregate = np.ones(summing.shape[0], bool)
    is_aggregate[bottom_rows] = False
    rows = np.flatnonzero(is_aggregate)
    sizes = np.diff(summing.indptr)[rows]
    largest_first = rows[np.argsort(-sizes, kind="stable")]

    row_start, columns = summing.indptr.astype(np.uint32), unsigned(summing.indices)
    parents = _nest(row_start, columns, largest_first, bottom_rows)
    if len(parents):
        return structure_from_parents(parents, bottom_rows)
    rows = rows[np.argsort(sizes, kind="stable")]
    return _crossed_structure(summing[rows], rows), np.concatenate([rows, bottom_rows])


def _checked(matrix: Any) -> Any:
    from scipy import sparse

    try:
        if not sparse.issparse(matrix):
            matrix = np.asarray(matrix)
            matrix = matrix if matrix.dtype.kind in "biu" else matrix.astype(float, copy=False)
    except (TypeError, ValueError) as error:
        raise InputError(f"S must be a matrix of 0s and 1s, without labels: {error}.") from None
    if matrix.ndim != 2 or not 0 < matrix.shape[1] <= matrix.shape[0]:
        raise InputError(
            f"S has shape {matrix.shape}. It needs a row per series, "
            "the bottom ones included, and a column per bottom series."
        )
    if matrix.shape[0] > MAX_SERIES or (sparse.issparse(matrix) and matrix.nnz > MAX_ENTRIES):
        raise InputError(
            f"S is too large: the limits are {MAX_SERIES:,} rows and {MAX_ENTRIES:,} ones. "
            "Split it into independent groups."
        )
    summing = sparse.csr_array(matrix)
    if not summing.has_canonical_format or not (summing.data == 1).all():
        summing = summing.copy()  # the arrays may still be the caller's
        summing.sum_duplicates()
        summing.eliminate_zeros()
        for entry in np.flatnonzero(summing.data != 1)[:1]:
            row = np.searchsorted(summing.indptr, entry, side="right") - 1
            raise InputError(
                f"S[{row}, {summing.indices[entry]}] is {summing.data[entry]}. "
                "A summing matrix holds only 0 and 1."
            )
    return summing


def _bottom_rows(summing: Any, bottom: Any) -> Integers:
    """Return the row of each column's bottom series."""
    n_rows, n_columns = summing.shape
    is_single = np.diff(summing.indptr) == 1
    if bottom is None:
        singles = np.flatnonzero(is_single)
    else:
        singles = np.asarray(bottom)
        if singles.dtype == bool and singles.shape == (n_rows,):
            singles = np.flatnonzero(singles)
        if singles.shape != (n_columns,) or singles.dtype.kind not in "iu":
            raise InputError(
                f"bottom must hold {n_columns:,} row numbers, one per column of S; "
                f"it has shape {singles.shape} and type {singles.dtype}."
            )
        in_range = (singles >= 0) & (singles < n_rows)
        for row in singles[~(in_range & is_single[np.where(in_range, singles, 0)])][:1]:
            raise InputError(f"bottom names row {row}, which is not a row of S with a single 1.")
    rows = np.full(n_columns, -1)
    np.maximum.at(rows, summing.indices[summing.indptr[singles]], singles.astype(np.int64))
    for column in np.flatnonzero(rows < 0)[:1]:
        raise InputError(
            f"No {'row of S' if bottom is None else 'row in bottom'} holds only column {column}. "
            "Every bottom series needs a row of its own."
        )
    return rows


@kernel
def _nest(row_start: Integers, columns: Integers, rows: Integers, bottom: Integers) -> Integers:
    """Return each row's parent row (-1 for a root), or nothing if two rows partly overlap.

    `rows` are the aggregates, largest first. Of two that are alike, the first is the parent.
    """
    parents = np.full(len(row_start) - 1, -1, np.int32)
    smallest_holder = np.full(len(bottom), -1, np.int32)
    for row in rows:
        if row_start[row] < row_start[row + 1]:
            parents[row] = smallest_holder[columns[row_start[row]]]
        for e in range(row_start[row], row_start[row + 1]):
            if smallest_holder[columns[e]] != parents[row]:
                return np.empty(0, np.int32)
            smallest_holder[columns[e]] = row
    for column in range(len(bottom)):
        parents[bottom[column]] = smallest_holder[column]
    return parents


def _crossed_structure(aggregation: Any, rows: Integers) -> Structure:
    (n_aggregates, n_bottom), c = aggregation.shape, incidence_of(aggregation)
    if np.square(np.diff(c.column_start), dtype=float).sum() > _MAX_SEARCHED_DEPTH * len(c.members):
        part, whole = c.members + n_aggregates, keys_of(c.row_start)
        level = np.zeros(n_aggregates, np.int32)
    else:
        part, whole, level = find_parts(c)
    graph = graph_from_edges(n_aggregates, n_aggregates + n_bottom, part, whole)
    return _Crossed(graph, level, rows)


class _Crossed(Structure):
    """Its `level` only guides the solvers. `rows` are the aggregates' places in the matrix."""

    def __init__(self, graph: SumGraph, level: Integers, rows: Integers) -> None:
        super().__init__(graph, level)
        self._rows = rows

    @cached_property
    def _given_levels(self) -> Integers:
        order = np.argsort(self._rows)
        return disjoint_levels(self.aggregation_matrix()[order])[np.argsort(order)]
