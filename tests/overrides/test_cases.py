"""Small plans whose answers are known."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from nnmint_dask import InputError, NnmintWarning, reconcile
from tests.overrides.support import KEYS, bottom_plan, plan_of_triple, planned, shop
from tests.periods.calendars import run
from tests.periods.support import TRIPLE, table_of
from tests.support import long_table, triple


@pytest.mark.parametrize(
    ("rows", "plan"),
    [
        ([{"percent": 100}], [18, 8, 10]),
        ([{"item": "A", "set": 6}], [11, 6, 5]),
        ([{"item": "B", "add": -1}], [8, 4, 4]),
        ([{"set": 12}, {"item": "A", "set": 2}], [12, 2, 10]),
        ([{"item": "", "percent": "-100%"}], [0, 0, 0]),
        ([{"item": "A", "add": 2}, {"add": 0}], [9, 6, 3]),
    ],
)
def test_a_total_and_two_items(rows, plan):
    assert_allclose(plan_of_triple(*rows), plan, rtol=1e-12)


def test_crossed_overrides():
    result = planned(shop(), {"store": "s1", "set": 36}, {"item": "a", "set": 30})
    assert_allclose(bottom_plan(result), [108 / 11, 288 / 11, 222 / 11, 40], rtol=1e-9)
    assert result["override"].dropna().tolist() == ["set 30", "set 36"]
    assert result["override_line"].dropna().tolist() == ["row 2", "row 1"]


def test_the_reconciled_forecasts_are_unchanged_and_are_what_is_added_to():
    result = planned(triple([12, 4, 5]), {"item": "A", "add": 1}, keys=["item"], weights="ols")
    assert_allclose(result["forecast_reconciled"], [11, 5, 6])
    assert_allclose(result["forecast_plan"], [12, 6, 6])


def test_each_value_column_gets_a_plan():
    table = triple([9, 4, 5]).assign(other=[3.0, 1, 2])
    result = planned(table, {"percent": 100}, keys=["item"], value=["forecast", "other"])
    assert_allclose(result[["forecast_plan", "other_plan"]].T, [[18, 8, 10], [6, 2, 4]])


def test_a_contradiction_names_both_lines_and_the_gap():
    with pytest.raises(InputError, match=r"(?s)Overrides contradict.* by 1 .*row 1 and row 2"):
        plan_of_triple({"set": 5}, {"item": "A", "set": 6})


@pytest.mark.parametrize(
    ("row", "options", "message"),
    [
        ({"item": "A", "add": -6}, {}, "by 2 .*row 1: -2, but the row is at least 0"),
        ({"item": "A", "set": 7}, {"upper": "most"}, "by 1 .*row 1: 7, but the row is at most 6"),
        ({"item": "B", "add": 1}, {"fixed": "kept"}, "by 1 .*row 1: 6, but the row is fixed at 5"),
        ({"set": 20}, {"upper": "most"}, r"Overrides and bounds .* by 6 .*row 1: at least 20"),
        ({"set": 2}, {"fixed": "kept"}, r"Overrides and bounds .* by 3 .*item=B \(exactly 5"),
        ({"item": "A", "percent": 1e308, "x": None}, {"value": "huge"}, "infinite"),
    ],
)
def test_an_override_against_a_bound(row, options, message):
    table = triple([9, 4, 5]).assign(most=[None, 6, 8], kept=[False, False, True])
    with pytest.raises(InputError, match=message):
        planned(table.assign(huge=table["forecast"] * 1e9), row, keys=["item"], **options)


def test_bounds_and_fixed_rows_hold_in_the_plan():
    table = shop().assign(most=np.nan, kept=False)
    table.loc[4, "most"], table.loc[0, "kept"] = 11, True
    result = planned(table, {"store": "s1", "set": 44}, upper="most", fixed="kept")
    assert_allclose(bottom_plan(result), [11, 33, 24, 32])
    assert result["forecast_plan"][[0, 3, 4]].tolist() == [100, 44, 11]


def test_a_series_that_may_be_negative_moves_by_its_size():
    table = triple([3, 4, -1]).assign(least=[None, None, -5])
    result = planned(table, {"add": -2.5}, keys=["item"], lower="least")
    assert_allclose(result["forecast_plan"], [0.5, 2, -1.5])


def test_a_method_that_leaves_negative_forecasts_has_a_plan_without_any():
    table = long_table(["item"], TRIPLE, [[3, 3], [4, 4], [-1, -1]])
    row = {"item": "A", "ds": "2027-01-04", "add": 1}
    result = planned(table, row, keys=["item"], method="bottom-up")
    assert result["forecast_plan"].tolist() == [5, 4, 5, 4, 0, 0]


@pytest.mark.parametrize("unit", [1e-4, 1, 1e9])
def test_zeros_share_equally_and_other_zeros_stay(unit):
    series = [(None, None), *((s, i) for s in ("new", "old") for i in (None, "a", "b", "c"))]
    table = long_table(KEYS, series, unit * np.array([8, 0, 0, 0, 0, 8, 0, 2, 6]))
    result = planned(table, {"store": "new", "set": 6 * unit}, {"set": 22 * unit})
    assert_allclose(bottom_plan(result), unit * np.array([2, 2, 2, 0, 4, 12]), rtol=1e-8)


def test_zeros_share_equally_where_another_override_crosses_them():
    series = [(s, i) for s in (None, "new", "old") for i in (None, "a", "b", "c")]
    table = long_table(KEYS, series, [9, 5, 1, 3, 0, 0, 0, 0, 9, 5, 1, 3])
    result = planned(table, {"store": "new", "set": 6}, {"item": "a", "add": 0})
    assert_allclose(bottom_plan(result), [2, 2, 2, 3, 1, 3], rtol=1e-8)


def test_a_zero_moves_if_the_others_are_held_and_no_other_gathers_dust():
    series = [(None, None), *((s, i) for s in ("s1", "s2") for i in (None, "a", "b"))]
    rows = {"store": "s1", "set": 9}, {"store": "s1", "item": "a", "set": 2}
    table = long_table(KEYS, series, [9, 4, 4, 0, 5, 5, 0]).assign(most=[None] * 6 + [1])
    assert_allclose(bottom_plan(planned(table, *rows, {"set": 19}, upper="most")), [2, 7, 10, 0])
    table = long_table(KEYS, series, [4, 4, 4, 0, 0, 0, 0])
    result = planned(table, {"store": "s1", "add": 0}, {"set": 10})
    assert_allclose(bottom_plan(result), [4, 0, 3, 3])


def test_a_problem_of_zeros():
    assert_allclose(plan_of_triple({"set": 10}, values=(0, 0, 0)), [10, 5, 5])
    assert plan_of_triple({"percent": 10}, values=(0, 0, 0)) == [0, 0, 0]


def test_dying_items():
    dying = (3e-85, 1e-85, 2e-85)
    assert_allclose(plan_of_triple({"set": 9}, values=dying), [9, 3, 6])
    result = planned(shop([1e-85, 2e-85, 3e9, 0.01]), {"store": "s1", "percent": 100})
    assert_allclose(
        bottom_plan(result), result.dropna(subset=KEYS)["forecast_reconciled"] * [2, 2, 1, 1]
    )


def test_an_empty_group_or_time_stands_for_each():
    table = pd.concat([triple([[9, 18], [4, 8], [5, 10]]).assign(country=c) for c in ("DE", "FR")])
    rows = (
        {"item": "A", "country": "DE", "add": 1},
        {"item": "B", "ds": pd.Timestamp("2027-01-05"), "set": 0},
    )
    result = planned(table, *rows, keys=["item"], group=["country"])
    assert_allclose(result["forecast_plan"], [10, 9, 5, 9, 5, 0, 9, 8, 4, 8, 5, 0])


def test_a_store_needs_no_region_unless_two_regions_have_it():
    series = [(None, None), ("N", None), ("S", None), ("N", "1"), ("N", "2"), ("S", "2")]
    table, keys = long_table(["region", "store"], series, [6, 3, 3, 1, 2, 3]), ["region", "store"]
    result = planned(table, {"store": 1, "set": 5}, keys=keys)
    assert_allclose(result["forecast_plan"], [10, 7, 3, 5, 2, 3])
    with pytest.raises(InputError, match="row 1: no single series has a row for store=2"):
        planned(table, {"store": 2, "set": 5}, keys=keys)
    with pytest.raises(InputError, match="row 1 and row 2: both override"):
        planned(table, {"store": 1, "set": 5}, {"region": "N", "store": 1, "add": 1}, keys=keys)


def test_total_labels():
    table = triple([9, 4, 5]).fillna({"item": "All"})
    result = planned(table, {"item": "All", "set": 18}, keys=["item"], total_label="All")
    assert_allclose(result["forecast_plan"], [18, 8, 10])


@pytest.mark.parametrize(
    "layout", [{"hierarchy": {"T": ["T/A", "T/B"]}}, {"id_separator": "/"}], ids=["list", "parts"]
)
def test_ids(layout):
    table = pd.DataFrame({"unique_id": ["T", "T/A", "T/B"], "ds": 1, "forecast": [9.0, 4, 5]})
    rows = pd.DataFrame({"unique_id": ["T", "T/A"], "set": [12, 2]})
    assert_allclose(reconcile(table, overrides=rows, **layout)["forecast_plan"], [12, 2, 10])
    with pytest.raises(InputError, match="no column 'unique_id'"):
        reconcile(table, overrides=rows.rename(columns={"unique_id": "id"}), **layout)


def february(days):
    periods = [*run("day", pd.Timestamp("2027-02-01"), 28), (pd.Timestamp("2027-02-01"), "month")]
    a, b = np.append(days, sum(days)), np.append(np.ones(28), 28)
    return table_of(["item"], TRIPLE, periods, [a + b, a, b])


def test_a_month_spreads_over_its_days():
    days = np.arange(1.0, 29)
    row = {"item": "A", "period": "Month", "percent": 50}
    result = planned(february(days), row, keys=["item"], period="period")
    assert_allclose(result["forecast_plan"], february(1.5 * days)["forecast"])


def test_a_day_within_an_overridden_month():
    rows = (
        {"item": "A", "period": "month", "add": 0},
        {"item": "A", "period": "day", "ds": "2027-02-01", "set": 29},
    )
    result = planned(february(np.full(28, 2.0)), *rows, keys=["item"], period="period")
    assert_allclose(result["forecast_plan"], february([29] + [1] * 27)["forecast"])


def test_an_empty_period_stands_for_each():
    table, options = february(np.ones(28)), {"keys": ["item"], "period": "period"}
    result = planned(table, {"item": "A", "percent": 10}, **options)
    assert_allclose(result["forecast_plan"], february(np.full(28, 1.1))["forecast"])
    with pytest.raises(InputError, match=r"(?s)contradict each other by 27 .*See .*, row 1\."):
        planned(table, {"item": "A", "add": 1}, **options)


def test_a_prorated_month():
    table = february(np.ones(28))
    table = table[table["ds"] < "2027-02-15"]
    row = {"item": "A", "period": "month", "set": 56}
    result = planned(table, row, keys=["item"], period="period", partial="prorate")
    assert_allclose(result.query("item == 'A'")["forecast_plan"], [2] * 14 + [56])


def test_whole_units_round_the_plan_and_keep_a_whole_override():
    rows = {"store": "s1", "set": 36}, {"item": "a", "set": 30}, {"item": "b", "percent": 1.5}
    result = planned(shop(), *rows, whole_units=True)
    assert (abs(result["forecast_units"] - result["forecast_plan"]) < 1).all()
    assert result["forecast_units"][[3, 1]].tolist() == [36, 30]


def test_quantiles_are_matched_to_the_plan():
    table = shop()
    table = table.assign(low=0.7 * table["forecast"], high=1.3 * table["forecast"])
    rows = {"store": "s1", "percent": 100}, {"store": "s2", "item": "a", "set": 0}
    drawn = {"base_quantiles": {"low": 0.1, "high": 0.9}, "quantiles": [0.1, 0.9]}
    result = planned(table, *rows, keep_draws=True, **drawn)
    assert_allclose(bottom_plan(result), [20, 40, 0, 40])
    assert_allclose(result["forecast_draws"].map(np.mean), result["forecast_plan"])
    width = result["forecast_reconciled_q90"] - result["forecast_reconciled_q10"]
    assert_array_equal(width > 1, result["forecast_plan"] > 0)


def test_a_table_with_a_column_for_each_time():
    table = pd.DataFrame({"item": [None, "A", "B"], "2027-01-04": [9.0, 4, 5], "2027-01-05": 0.0})
    result = planned(table, {"ds": "2027-01-04", "set": 18}, keys=["item"])
    assert_allclose(result["2027-01-04_plan"], [18, 8, 10])
    assert result["2027-01-04_override"][0] == "set 18"


def test_no_overrides_leave_the_reconciled_forecasts():
    with pytest.warns(NnmintWarning, match="There are no overrides"):
        assert_allclose(plan_of_triple(), [9, 4, 5])
