"""The prices that the search for whole units keeps must not change what it finds."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from nnmint_dask import Hierarchy
from nnmint_dask._hierarchy.graph import parts_of
from nnmint_dask._units.repair import Rounding, repair
from nnmint_dask._units.rounding import UnitBounds
from tests import oracle


@pytest.mark.parametrize("seed", range(3))
def test_it_does_not_matter_which_aggregates_count_as_small(seed):
    series = [
        (s, i, d) for s in (None, *"stu") for i in (None, *range(90)) for d in (None, *"abcd")
    ]
    structure = Hierarchy.from_summing_matrix(oracle.summing_matrix(series))._structure
    bottom = np.random.default_rng(seed).random(structure.n_bottom)
    forecasts = np.concatenate([structure.sum_up(bottom), bottom])
    nearest = np.concatenate([structure.sum_up(bottom.round()), bottom.round()]).astype(np.int64)

    def repaired(sizes):
        rounding = Rounding(forecasts, nearest.copy(), *UnitBounds.around(forecasts))
        repair(structure.graph, parts_of(structure.graph), sizes, rounding, 20)
        return rounding.units

    none_small = repaired(np.full(structure.n_aggregates, np.inf))
    assert np.abs(none_small - forecasts).max() < np.abs(nearest - forecasts).max()
    assert_array_equal(repaired(structure.sizes), none_small)
    assert_array_equal(repaired(np.zeros(structure.n_aggregates)), none_small)
