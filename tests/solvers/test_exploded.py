"""A forecast that has exploded must not hide the errors of the series beside it."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from nnmint_dask import Hierarchy, InputError, solve
from tests.shards.support import answer
from tests.soak import reference
from tests.support import triple

NAN = np.nan
SUMS = np.array([[1, 1], [1, 0], [0, 1]])
TRIPLE = Hierarchy.from_summing_matrix(SUMS)
# With A at its cap c, B minimises (c + B − total)² / 2 + (B − 6)².
CAPPED = [
    ((20, 1e16, 6), (NAN, 10, NAN), (52 / 3, 10, 22 / 3)),
    ((20, 1e20, 6), (30, NAN, NAN), (30, 30, 0)),
    ((0.2, 1e14, 0.06), (NAN, 0.1, NAN), (0.52 / 3, 0.1, 0.22 / 3)),
    ((1e20, 3, 4), (9, NAN, NAN), (9, 4, 5)),
    ((1e20, 1e20, 1e20), (30, NAN, NAN), (30, 15, 15)),
    ((NAN, 1e20, 1e20), (30, NAN, NAN), (30, 15, 15)),
    ((20, -1e20, 6), (NAN, NAN, NAN), (32 / 3, 0, 32 / 3)),
    ((20, 1e40, 6), (NAN, 10, NAN), (52 / 3, 10, 22 / 3)),
]


@pytest.mark.parametrize(("base", "upper", "expected"), CAPPED)
def test_the_other_series_keep_their_digits(base, upper, expected):
    assert_allclose(solve(TRIPLE, base, upper=upper).reconciled, expected, rtol=1e-9)


@pytest.mark.parametrize(("base", "upper", "expected"), CAPPED[:4])
@pytest.mark.parametrize("options", [{}, {"shard_by": "item"}], ids=["whole", "sharded"])
def test_so_do_they_in_files(base, upper, expected, options, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    found = answer(triple(base).assign(most=upper), keys=["item"], upper="most", **options)
    assert_allclose(found, expected, rtol=1e-9)


def test_a_fixed_total_holds_an_exploded_part():
    found = solve(TRIPLE, [30, 1e20, 6], fixed=[True, False, False]).reconciled
    assert found.tolist() == pytest.approx([30, 30, 0], rel=1e-12, abs=0)


@pytest.mark.parametrize("exploded", [1e10, 1e16, 1e20])
def test_a_forecast_that_is_weighted_by_its_own_size_gives_way(exploded):
    base = np.array([20, exploded, 6])
    with reference.precision():
        expected = reference.nonnegative(SUMS, reference.precise(np.diag(base)), base)
    found = solve(TRIPLE, base, weights="wls_forecast").reconciled
    assert_allclose(found, expected, rtol=1e-9, atol=1e-8)


PARTS = 10_000_000_003


@pytest.mark.parametrize(
    "bounds",
    [
        {"upper": [2e10, NAN, NAN], "lower": [0, PARTS, PARTS]},
        {"fixed": [True, True, True]},
        {"fixed": [True, False, False], "lower": [0, PARTS, PARTS]},
    ],
)
def test_a_gap_of_whole_units_is_a_conflict_however_large_the_sum(bounds):
    base = [2e10, PARTS, PARTS]
    with pytest.raises(InputError, match=r"(?s)contradict each other.* by 6\b.*tolerance=1e-08"):
        solve(TRIPLE, base, **bounds)
    assert solve(TRIPLE, base, tolerance=1e-8, **bounds).reconciled.tolist() == base


def test_a_gap_that_only_the_last_decimals_show_is_accepted():
    base = [2e6, 1e6 + 1e-4, 1e6]
    assert solve(TRIPLE, base, fixed=[True] * 3).reconciled.tolist() == base
