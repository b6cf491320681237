"""Residuals by series and period, in arrays that grow as batches arrive."""

from typing import Any

import numpy as np

from nnmint_dask._arrays import Flags, Floats, Integers
from nnmint_dask._jit import kernel


class ResidualArrays:
    """Without `keeps_values` it holds sums, and one bit for each series and period."""

    def __init__(self, models: int, series: int, periods: int, keeps_values: bool) -> None:
        self._count = np.zeros((models, series), np.int32)
        self._squares = np.zeros((models, series))
        self._seen = np.zeros((periods, (series + 7) // 8), np.uint8)
        self._values = np.zeros((models, periods if keeps_values else 0, series))
        self._keeps_values = keeps_values

    @property
    def nbytes(self) -> int:
        return sum(a.nbytes for a in (self._count, self._squares, self._seen, self._values))

    def reserve(self, n_series: int, n_periods: int) -> None:
        series, periods = self._count.shape[1], len(self._seen)
        if n_series <= series and n_periods <= periods:
            return
        if n_series > series:
            series = max(n_series, series + series // 4)
        if n_periods > periods:
            periods = max(n_periods, 2 * periods)
        self._count, self._squares = _padded(self._count, series), _padded(self._squares, series)
        self._seen = _padded(self._seen, periods, (series + 7) // 8)
        self._values = _padded(self._values, periods if self._keeps_values else 0, series)

    def repeats(self, series: Integers, period: Integers) -> Integers:
        """Record each row's series and period, and return the rows that repeat an earlier one's."""
        return np.flatnonzero(_mark_seen(self._seen, series, period))

    def add(self, model: int, series: Integers, period: Integers, values: Floats) -> None:
        sums = self._count[model], self._squares[model]
        _accumulate(series, period, values, *sums, self._values[model])

    def sums(self, series: Integers) -> tuple[Integers, Floats]:
        """Return counts and sums of squares, as models × series. Series -1 has none."""
        counts, squares = self._count[:, series], self._squares[:, series]
        counts[:, series < 0], squares[:, series < 0] = 0, 0.0
        return counts, squares

    def matrix(self, model: int, series: Integers, periods: Integers, gap: float) -> Floats:
        """Return series × periods, with `gap` where there is no residual."""
        return _gather(self._values[model], self._seen, periods, series, gap)


def _padded(array: Any, *last_sizes: int) -> Any:
    larger = np.zeros((*array.shape[: -len(last_sizes)], *last_sizes), array.dtype)
    larger[tuple(map(slice, array.shape))] = array
    return larger


@kernel
def _mark_seen(seen: Integers, series: Integers, period: Integers) -> Flags:
    repeated = np.empty(len(series), np.bool_)
    for row in range(len(series)):
        byte, bit = series[row] >> 3, 1 << (series[row] & 7)
        repeated[row] = seen[period[row], byte] & bit
        seen[period[row], byte] |= bit
    return repeated


@kernel
def _accumulate(
    series: Integers,
    period: Integers,
    values: Floats,
    count: Integers,
    squares: Floats,
    kept: Floats,
) -> None:
    for row in range(len(series)):
        if np.isfinite(values[row]):
            count[series[row]] += 1
            squares[series[row]] += values[row] ** 2
        if len(kept):
            kept[period[row], series[row]] = values[row]


@kernel
def _gather(
    values: Floats, seen: Integers, periods: Integers, series: Integers, gap: float
) -> Floats:
    matrix = np.empty((len(series), len(periods)))
    for first in range(0, len(series), 256):  # a few at a time, to stay within the cache
        for t in range(len(periods)):
            for i in range(first, min(first + 256, len(series))):
                own = max(series[i], 0)
                value = values[periods[t], own]
                is_seen = (series[i] >= 0) & (seen[periods[t], own >> 3] >> (own & 7) & 1 == 1)
                matrix[i, t] = value if is_seen & np.isfinite(value) else gap
    return matrix
