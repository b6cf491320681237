"""The methods that keep or clip the bottom forecasts, against NumPy and the whole solve."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from nnmint_dask import InputError
from tests import oracle
from tests.periods import support as periods
from tests.shards.support import KEYS, SHOP_S, answer, at, run, shop, shop_residuals


def bottom_of(table, values):
    return np.asarray(values)[table[KEYS].notna().all(axis=1)]


@pytest.mark.parametrize("key", KEYS)
def test_bottom_up_keeps_the_bottom_forecasts_in_no_round(key):
    table = shop().assign(forecast=lambda t: t["forecast"] - 3)
    table.loc[at(table, "s2", None), "forecast"] = np.nan
    output, report = run(table, shard_by=key, method="bottom-up")
    found, bottom = output["forecast_reconciled"], bottom_of(table, table["forecast"])
    assert bottom.min() < 0
    assert_array_equal(bottom_of(table, found), bottom)
    assert_allclose(found, SHOP_S @ bottom, atol=1e-12)
    assert_allclose(found, answer(table, method="bottom-up"), atol=1e-12)
    assert report.sharded[0]["rounds"] == 0


def test_bottom_up_refuses_an_infinite_coupling_row_as_the_whole_does():
    table = shop()
    table.loc[at(table, "s2", None), "forecast"] = np.inf
    with pytest.raises(InputError, match="1 forecast is infinite in ds=2027-01-04: store=s2"):
        answer(table, shard_by="item", method="bottom-up")


@pytest.mark.thorough
@pytest.mark.parametrize("weights", ["wls_struct", "ols", "wls_var", "wls_forecast"])
def test_clip_adds_up_the_clipped_bottom_of_plain_mint(weights):
    table = shop().assign(forecast=lambda t: t["forecast"] - 3)
    base, past = table["forecast"].to_numpy(), shop_residuals() if weights == "wls_var" else None
    if weights == "wls_forecast":
        W = np.diag(np.abs(base))
    else:
        errors = None if past is None else past["residual"].to_numpy().reshape(len(base), -1)
        W = oracle.covariance(SHOP_S, weights, errors)
    plain = bottom_of(table, oracle.unconstrained(SHOP_S, W, base))
    assert plain.min() < 0
    found = answer(table, past, shard_by="item", method="clip", weights=weights)
    assert_allclose(found, SHOP_S @ np.maximum(plain, 0.0), atol=1e-8)
    assert_array_equal(bottom_of(table, found) == 0, plain < 0)
    assert_allclose(found, answer(table, past, method="clip", weights=weights), atol=1e-8)


@pytest.mark.thorough
@pytest.mark.parametrize("method", ["bottom-up", "clip"])
def test_with_periods_they_come_out_as_in_the_whole(method):
    table, _ = periods.shop(periods.ONE_WEEK)
    table.loc[table.index[::4], "forecast"] *= -1
    options = {"period": "period", "method": method}
    assert_allclose(answer(table, shard_by="item", **options), answer(table, **options), atol=1e-8)
