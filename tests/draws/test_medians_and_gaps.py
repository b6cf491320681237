"""Intervals of level 0, intervals without a forecast, and too many quantiles."""

from statistics import NormalDist

import numpy as np
import pytest

from nnmint_dask import InputError, NnmintWarning, NonNegativeMinT, reconcile
from tests.support import triple

S = np.array([[1, 1], [1, 0], [0, 1]])
BASE = np.array([[100.0], [40.0], [60.0]])


@pytest.mark.parametrize("medians", [["M-lo-0", "M-hi-0"], ["M-lo-0", "M-median", "M-hi-0"]])
def test_an_interval_of_level_0_is_the_median(medians):
    table = triple([10, 4, 6], "M").assign(**{"M-lo-80": [8, 3, 5], "M-hi-80": [14, 7, 9]})
    table = table.assign(**{name: [11, 4.5, 6.5] for name in medians})
    result = reconcile(table, keys="item", value="M", method="bottom-up", quantiles=[0.5])
    assert result["M_reconciled_q50"][1:].tolist() == pytest.approx([4.5, 6.5], abs=0.01)


def test_levels_that_share_an_end_each_get_their_columns():
    result = NonNegativeMinT(method="bottom-up").fit_predict(
        S, BASE, level=[0, 80], sigmah=np.ones((3, 1))
    )
    expected = [NormalDist(40).inv_cdf(p) for p in (0.1, 0.5, 0.5, 0.9)]
    assert result["quantiles"][1, 0] == pytest.approx(expected, abs=0.01)


def test_deviations_that_are_all_unknown_are_refused():
    with pytest.raises(InputError, match="Drop the -lo-0 and -hi-0 columns"):
        NonNegativeMinT().fit_predict(S, BASE, level=[80], sigmah=np.full((3, 1), np.nan))


def test_a_null_forecast_with_an_interval_gives_a_warning():
    table = triple([10, None, 6], "M").assign(**{"M-lo-80": [8, 4, 5], "M-hi-80": [12, 6, 7]})
    options = {"keys": "item", "value": "M", "missing": "zero", "quantiles": [0.1]}
    with pytest.warns(NnmintWarning, match="base quantiles but no forecast.*item=A"):
        reconcile(table, **options)
    table.loc[1, ["M-lo-80", "M-hi-80"]] = 0
    assert len(reconcile(table, strict=True, **options)) == 3


@pytest.mark.parametrize("given", [list, ",".join])
def test_too_many_quantiles_are_not_listed(given):
    quantiles = given([str(k / 1001) for k in range(1, 1001)])
    with pytest.raises(InputError, match="at most 999 probabilities") as caught:
        reconcile(triple([10, 3, 4]), keys="item", quantiles=quantiles)
    assert len(str(caught.value)) < 150
