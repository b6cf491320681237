"""Kernels do what their Python does, and neither leak arrays nor free them early."""

import weakref
from typing import NamedTuple

import numba
import numpy as np
import pytest
from numpy.testing import assert_array_equal

from nnmint_dask._jit import kernel


class Pair(NamedTuple):
    one: np.ndarray
    other: np.ndarray


@kernel
def _swapped(pair):
    one, other = pair
    return Pair(other[1:], one)


@kernel
def _shuffle(pair, picks, rounds):
    """Mixes the caller's arrays with new ones, in the same variables."""
    kept = pair.one[1:]
    for k in range(rounds):
        pair = _swapped(pair)
        kept = pair.other[picks] if k % 2 else pair[0]
        pair = Pair(kept, pair.other) if k == 1 else pair
    return kept, pair


@pytest.mark.parametrize("rounds", range(4))
def test_arrays_live_as_long_as_a_result_holds_them(rounds):
    given, picks = Pair(np.arange(9.0), -np.arange(9.0)), np.array([3, 0, 2])
    expected = _shuffle.py_func(Pair(*map(np.copy, given)), picks, rounds)
    watched = [weakref.ref(array) for array in given]
    kept, pair = _shuffle(given, picks, rounds)
    del given
    for found, wanted in zip((kept, *pair), (expected[0], *expected[1]), strict=True):
        assert_array_equal(found, wanted)
    del kept, pair, found
    assert [array() for array in watched] == [None, None]


def _touch(table, flags, places):
    for k in range(len(places)):
        table[places[k], -1] += table[-2, k]
        table[0, places[k]] = flags[k - 1]
        flags[places[k]] = table[k, 1] > 4


@pytest.mark.parametrize("order", "CF")
def test_elements_are_those_that_numpy_indexes(order):
    def arrays():
        table = np.arange(20, dtype=np.float32).reshape(4, 5).copy(order)
        return table, np.array([True, False, False, True]), np.array([3, 0, 2], np.uint8)

    found, expected = arrays(), arrays()
    kernel(_touch)(*found)
    _touch(*expected)
    for one, other in zip(found, expected, strict=True):
        assert_array_equal(one, other)


def test_other_code_still_compiles_with_numba():
    def total(count):
        return max(np.zeros(count).sum(), int(count))

    assert kernel(total)(3) == numba.njit(total)(3) == 3
