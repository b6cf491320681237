"""Arithmetic beyond float64: a number is held as a sum of floats, the largest first."""

from decimal import Decimal
from typing import Any

import numpy as np
from numba.extending import intrinsic

from nnmint_dask._arrays import Floats
from nnmint_dask._jit import kernel

DIGITS = 200  # of the decimals that stand in where sums of floats would be too short
_ROWS = 32

Decimals = Any  # a NumPy array of Decimal objects
exactly: Any = np.frompyfunc(Decimal, 1, 1)


def as_terms(values: Decimals, count: int) -> Floats:
    """Return rows of floats whose sum is near to `values`."""
    terms = np.empty((count, len(values)))
    for term in terms:
        term[:] = values.astype(float)
        values = values - exactly(term)
    return terms


@intrinsic
def _fused(_: Any, a: Any, b: Any, c: Any) -> Any:
    """Return a·b + c, rounded once."""
    return a(a, b, c), lambda _context, builder, _signature, arguments: builder.fma(*arguments)


@intrinsic
def _in_any_order(_: Any, a: Any, b: Any) -> Any:
    return a(a, b), lambda _context, builder, _signature, ab: builder.fadd(*ab, flags=["reassoc"])


# a + b, for a loop that may add its terms in any order, and so be vectorised.
accumulated: Any = _in_any_order


@kernel
def ranked(size: float) -> Any:
    """Return an integer that sorts as this size does. Only integers' extremes are vectorised."""
    return np.float64(size).view(np.uint64)


@kernel
def unranked(rank: Any) -> float:
    return np.uint64(rank).view(np.float64)


@kernel
def two_sum(a: float, b: float) -> tuple[float, float]:
    """Return a + b and its rounding error (Knuth)."""
    total = a + b
    from_b = total - a
    return total, (a - (total - from_b)) + (b - from_b)


@kernel
def minus_product(high: float, low: float, a: float, b: float, b_low: float) -> tuple[float, float]:
    """Return (high + low) − a·(b + b_low), as two floats."""
    product = a * b
    total, lost = two_sum(high, -product)
    return two_sum(total, (lost + low) - (_fused(a, b, -product) + a * b_low))  # type: ignore[call-arg]


@kernel
def plus(
    one: tuple[float, float, float], other: tuple[float, float, float]
) -> tuple[float, float, float]:
    """Add two numbers of three floats each."""
    high, carried = two_sum(one[0], other[0])
    middle, lost = two_sum(one[1], other[1])
    middle, also_lost = two_sum(middle, carried)
    return high, middle, (one[2] + other[2]) + (lost + also_lost)


@kernel
def shortened(number: tuple[float, float, float]) -> tuple[float, float]:
    """Return a number of three floats as two."""
    high, low = two_sum(number[0], number[1])
    return two_sum(high, low + number[2])


@kernel
def column_sum(terms: Floats, column: int) -> tuple[float, float]:
    """Return the sum of one column of `terms`, as two floats."""
    total = (terms[0, column], 0.0, 0.0)
    for k in range(1, len(terms)):
        total = plus(total, (terms[k, column], 0.0, 0.0))
    return shortened(total)


@kernel
def column_sums(terms: Floats) -> Floats:
    """Return those of all columns, in rows."""
    sums = np.empty((terms.shape[1], 2))
    for i in range(len(sums)):
        sums[i, 0], sums[i, 1] = column_sum(terms, i)
    return sums


@kernel
def minus_matrix_product(values: Floats, matrix: Floats, vector: Floats) -> tuple[Floats, Floats]:
    """Return `values` − `matrix` `vector` as two floats. The vector has rows of two floats."""
    result, result_low = np.empty(len(values)), np.empty(len(values))
    # Along a row each addition waits on the last, so some rows are turned to stand side by side.
    turned = np.zeros((len(vector), _ROWS))
    for first in range(0, len(values), _ROWS):
        rows = matrix[first : first + _ROWS]
        high, low = result[first : first + _ROWS], result_low[first : first + _ROWS]
        for i in range(len(rows)):
            high[i], low[i] = values[first + i], 0.0
            for t in range(len(vector)):
                turned[t, i] = rows[i, t]
        for t in range(len(vector)):
            column, factor, factor_low = turned[t], vector[t, 0], vector[t, 1]
            for i in range(len(rows)):
                product = column[i] * factor
                high[i], lost = two_sum(high[i], -product)
                low[i] += lost - _fused(column[i], factor, -product) - column[i] * factor_low  # type: ignore[call-arg]
        for i in range(len(rows)):
            high[i], low[i] = two_sum(high[i], low[i])
    return result, result_low


@kernel
def plus_transposed_product(values: Floats, matrix: Floats, vector: Floats) -> Floats:
    """Return `values` + `matrix`ᵀ `vector`, rounded. Both have rows of two floats."""
    high, low = values[:, 0].copy(), values[:, 1].copy()
    for i in range(len(vector)):
        row, first, second = matrix[i], vector[i, 0], vector[i, 1]
        for t in range(len(high)):
            product = row[t] * first
            high[t], lost = two_sum(high[t], product)
            low[t] += lost + (_fused(row[t], first, -product) + row[t] * second)  # type: ignore[call-arg]
    for t in range(len(high)):
        high[t] += low[t]
    return high
