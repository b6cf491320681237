"""`verify` on sharded outputs that were changed, manifest and all."""

import pytest

from tests.periods import support as periods
from tests.review.outputs import edit_manifest, faults, forge, reconciled
from tests.shards.support import at, shop
from tests.support import nnmint

FLAGS = ("--keys", "store,item", "--shard-by", "item")


def with_coupling_rows_first(output):
    edit_manifest(output, lambda manifest: manifest["files"].reverse())
    return output


def scaled(factor, rows=lambda frame: frame.index >= 0):
    def change(frame):
        frame.loc[rows(frame), "forecast_reconciled"] *= factor
        return frame

    return change


@pytest.fixture
def output(tmp_path):
    table = shop()
    return reconciled(tmp_path, table.assign(forecast=table["forecast"].abs() + 5), *FLAGS)


def test_a_shard_that_adds_up_by_itself_fails_against_the_coupling_rows(output):
    forge(output, scaled(1 + 1e-9))
    assert "4 forecasts in 'forecast_reconciled' not the sum of the bottom" in faults(output)


def test_a_sum_within_a_shard_is_checked(output):
    forge(output, scaled(2, lambda frame: frame["store"].isna()))
    assert "1 forecast in 'forecast_reconciled' not the sum" in faults(output)
    assert "first item=a in ds=2027-01-04" in faults(output)


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("factor", "fault"),
    [
        (1 + 1e-10, "not the sum of the bottom series"),
        (-1, "negative"),
        (float("nan"), "null or infinite"),
    ],
)
def test_a_coupling_row_is_checked(output, factor, fault):
    forge(with_coupling_rows_first(output), scaled(factor, lambda frame: at(frame, "s2", None)))
    assert f"{fault}, first store=s2 in ds=2027-01-04" in faults(output)


def test_a_coupling_rows_bound_and_fixed_value_are_checked(tmp_path):
    table = shop().assign(
        most=lambda t: at(t, "s2", None).map({True: 1.0}), signed=lambda t: at(t, "s1", None)
    )
    output = reconciled(tmp_path, table, *FLAGS, "--upper", "most", "--fixed", "signed")
    assert nnmint("verify", output).exit_code == 0
    forge(with_coupling_rows_first(output), scaled(1 + 1e-12))
    assert "above the upper bound, first store=s2" in faults(output)
    assert "fixed, yet changed, first store=s1" in faults(output)


def test_a_missing_shard_is_named_and_blames_no_sum(output):
    next(output.glob("part-00002-*")).unlink()
    assert "part-00002" in faults(output)
    assert "not the sum" not in faults(output)


def test_a_coupling_week_is_checked_against_the_shards_days(tmp_path):
    table, _ = periods.shop(periods.ONE_WEEK)
    table = table[(table["period"] == "day") | table["item"].isna()]
    output = reconciled(tmp_path, table, *FLAGS, "--period", "period")
    forge(with_coupling_rows_first(output), scaled(1.001, lambda frame: frame["period"] == "week"))
    assert "3 forecasts in 'forecast_reconciled' not the sum" in faults(output)
    assert "(period=week ds=2027-01-04)" in faults(output)
