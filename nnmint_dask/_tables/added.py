"""The columns that a run adds to a table, as they are filled in."""

import numpy as np
import pyarrow as pa

from nnmint_dask._arrays import Flags, Floats, Integers
from nnmint_dask._draws.draws import Draws
from nnmint_dask._jit import kernel
from nnmint_dask._options import TableOptions

_LIST_VALUES = 2**30  # in one Arrow array, whose offsets have 32 bits


class AddedColumns:
    """Every added column, in the order of the table's rows."""

    def __init__(self, options: TableOptions, n_rows: int) -> None:
        self._names, lists = options.added_columns, set(map(options.draws_column, options.value))
        whole = set(map(options.units_column, options.value))
        self.numbers: dict[str, np.ndarray] = {
            name: np.empty(n_rows, np.int64 if name in whole else np.float64)
            for name in self._names
            if name not in lists
        }
        # Groups may differ in their number of draws.
        self._draws = {name: np.empty((n_rows, 0)) for name in self._names if name in lists}
        self._counts = {name: np.zeros(n_rows, np.int32) for name in self._draws}

    def put(
        self, name: str, rows: Integers, values: np.ndarray, shown: Flags | None = None
    ) -> None:
        """`shown` picks the series, which are the last axis, that have rows of their own."""
        if shown is not None:
            rows, values = rows[..., shown], values[..., shown]
        _put(self.numbers[name], rows.ravel(), values.ravel())

    def put_draws(self, name: str, rows: Integers, draws: Draws, shown: Flags | None) -> None:
        if (known := self._draws[name]).shape[1] < draws.count:
            self._draws[name] = np.empty((len(known), draws.count))
            self._draws[name][:, : known.shape[1]] = known
        draws.copy_to(self._draws[name][:, : draws.count], rows, shown)
        self._counts[name][rows] = draws.count

    def arrays(self) -> dict[str, np.ndarray | pa.ChunkedArray]:
        """Return numbers as NumPy holds them, and lists as Arrow does."""
        lists = {name: _as_lists(self._draws[name], self._counts[name]) for name in self._draws}
        return {name: (self.numbers | lists)[name] for name in self._names}


def _as_lists(draws: Floats, counts: Integers) -> pa.ChunkedArray:
    chunks, width = [], draws.shape[1]
    for first in range(0, len(draws), step := _LIST_VALUES // max(width, 1)):
        values, own = draws[first : first + step], counts[first : first + step]
        values = values if (own == width).all() else values[np.arange(width) < own[:, None]]
        offsets = np.concatenate([[0], np.cumsum(own)]).astype(np.int32)
        chunks.append(pa.ListArray.from_arrays(offsets, values.ravel()))
    return pa.chunked_array(chunks, pa.list_(pa.float64()))


@kernel
def _put(column: np.ndarray, rows: Integers, values: np.ndarray) -> None:
    for i in range(len(rows)):
        column[rows[i]] = values[i]
