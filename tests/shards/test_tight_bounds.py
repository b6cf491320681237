"""Tight bounds at every level, on sizes from cents to billions, against one worker's answer."""

import pytest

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
    ],
)
def test_shards_give_the_answer_of_one_worker(seed):
    verdict = check_shards(seed)
    assert verdict.outcome == "right", verdict
