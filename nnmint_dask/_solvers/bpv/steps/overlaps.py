"""Solves with D + T V Tᵀ for every series at once, where row j of T sums the intervals of period j.

Two periods are coupled only if they overlap. In order of their ends, those that follow and overlap
a period all hold its last interval, so they overlap each other, and L D Lᵀ needs no further entry.
Arrays have a column for each series. An infinite variance stands for no row, and gives 0.
"""

from typing import NamedTuple

import numpy as np

from nnmint_dask._arrays import Floats, Integers
from nnmint_dask._jit import kernel

_ROUNDING = 1e-15  # of a pivot, relative to the entry that it started from


class Overlaps(NamedTuple):
    """The periods after j that overlap it are `later[start[j]:start[j + 1]]`, in order."""

    first: Integers
    end: Integers
    start: Integers
    later: Integers


class Factors(NamedTuple):
    lower: Floats  # a row for each entry of `later`
    inverse_pivots: Floats  # a row for each period


def count_overlaps(first: Integers, end: Integers) -> Integers:
    """Return how many later periods overlap each. They are in order of their ends."""
    return np.searchsorted(np.sort(first), end) - np.arange(1, len(end) + 1)


def find_overlaps(first: Integers, end: Integers) -> Overlaps:
    start = np.append(0, np.cumsum(count_overlaps(first, end)))
    later = [j + 1 + np.flatnonzero(first[j + 1 :] < end[j]) for j in range(len(end))]
    return Overlaps(first, end, start, np.concatenate([np.empty(0, np.int64), *later]))


@kernel
def add_row(out: Floats, row: Floats) -> None:
    for i in range(len(out)):
        out[i] += row[i]


@kernel
def _subtract_product(out: Floats, one: Floats, other: Floats) -> None:
    for i in range(len(out)):
        out[i] -= one[i] * other[i]


@kernel
def factorise(periods: Overlaps, variance: Floats, active: Floats) -> Factors:
    """`variance` is D by period, and `active` is V by interval."""
    first, end, start, later = periods
    lower, pivots = np.zeros((len(later), variance.shape[1])), variance.copy()
    for j in range(len(first)):
        for interval in range(first[j], end[j]):
            add_row(pivots[j], active[interval])
        for e in range(start[j], start[j + 1]):
            for interval in range(max(first[j], first[later[e]]), end[j]):
                add_row(lower[e], active[interval])
    least, share = np.maximum(variance, _ROUNDING * pivots), np.empty(variance.shape[1])
    for j in range(len(first)):
        inverse = pivots[j]
        for i in range(len(inverse)):
            inverse[i] = 1.0 / max(inverse[i], least[j, i])
        for e in range(start[j], start[j + 1]):
            for i in range(len(share)):
                share[i] = lower[e, i] * inverse[i]
            _subtract_product(pivots[later[e]], share, lower[e])
            entry = start[later[e]]
            for other in range(e + 1, start[j + 1]):
                while later[entry] != later[other]:
                    entry += 1
                _subtract_product(lower[entry], share, lower[other])
            for i in range(len(share)):
                lower[e, i] = share[i]
    return Factors(lower, pivots)


@kernel
def solve(periods: Overlaps, factors: Factors, x: Floats) -> None:
    """Replace the right-hand sides `x` by the solutions."""
    (_, _, start, later), (lower, inverse_pivots) = periods, factors
    for j in range(len(x)):
        for e in range(start[j], start[j + 1]):
            _subtract_product(x[later[e]], lower[e], x[j])
    for j in range(len(x) - 1, -1, -1):
        row, inverse = x[j], inverse_pivots[j]
        for i in range(len(row)):
            row[i] *= inverse[i]
        for e in range(start[j], start[j + 1]):
            _subtract_product(row, lower[e], x[later[e]])
