"""Tight bounds at every level, on sizes from cents to billions, against one worker's answer."""

import numpy as np
import pytest

from nnmint_dask import ConvergenceError
from tests.seams import set_limits
from tests.shards.support import ITEMS, answer, at, shop
from tests.soak.shards import check_shards


@pytest.mark.parametrize(
    "seed",
    [
        pytest.param(48, id="bounded rows without a forecast"),
        pytest.param(473, id="a quarter under wls_struct"),
        pytest.param(175, id="only a cent is free beneath a fixed billion"),
        pytest.param(83, id="a quarter under wls_forecast", marks=pytest.mark.thorough),
        pytest.param(223, id="zeros that must move", marks=pytest.mark.thorough),
        pytest.param(29, id="at the last digit of the shards", marks=pytest.mark.thorough),
        pytest.param(8, id="a cent that a miss of rounding moves", marks=pytest.mark.long),
        pytest.param(44, id="cents under a pull of billions", marks=pytest.mark.long),
        pytest.param(414, id="a shard's miss beneath a sure row", marks=pytest.mark.thorough),
        pytest.param(182, id="a search that crawls over a cent", marks=pytest.mark.thorough),
        pytest.param(781, id="a pull away from the only bound", marks=pytest.mark.thorough),
        pytest.param(434, id="a cliff too narrow for a line search", marks=pytest.mark.long),
        pytest.param(62, id="a search that crawls over billions", marks=pytest.mark.long),
        pytest.param(134, id="a zigzag between two bounds", marks=pytest.mark.long),
        pytest.param(329, id="cents that cross their whole range", marks=pytest.mark.long),
        pytest.param(479, id="many such cents under wls_forecast", marks=pytest.mark.long),
    ],
)
def test_shards_give_the_answer_of_one_worker(seed):
    verdict = check_shards(seed)
    assert verdict.outcome == "right", verdict


def test_interior_points_reach_the_answer_where_bounded_rows_have_no_forecast(monkeypatch):
    set_limits(monkeypatch, crawling_rounds=0)
    verdict = check_shards(69)
    assert verdict.outcome == "right", verdict


def test_a_conflict_is_still_proven_after_interior_points(monkeypatch):
    set_limits(monkeypatch, crawling_rounds=0)
    table = shop().assign(least=np.nan, most=np.nan)
    table.loc[at(table, None, None), "most"] = 7
    table.loc[table["store"].isna() & table["item"].isin(ITEMS), "least"] = 2
    with pytest.raises(ConvergenceError, match=r"by up to 3 in .*the total\.\nThey contradict"):
        answer(table, shard_by="item", lower="least", upper="most")
