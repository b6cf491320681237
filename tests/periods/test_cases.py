"""Cases that are small enough to work out on paper. They check the oracle too."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from nnmint_dask import InputError, reconcile
from tests.periods import oracle
from tests.periods.calendars import run
from tests.periods.support import MONDAY, ONE_WEEK, TRIPLE, answer, shop, single, table_of
from tests.support import triple

TWO_DAYS = run("2 days", MONDAY, 1) + run("day", MONDAY, 2)
FOUR_DAYS = single(run("4 days", MONDAY, 1) + run("day", MONDAY, 2), [20, 3, 4])


def check(table, expected, keys=(), **options):
    """Both the oracle and nnmint give the first rows these values."""
    own = oracle.reconciled(table, list(keys), options.get("weights", "wls_struct"))
    assert_allclose(own[: len(expected)], expected, atol=1e-6)
    found = answer(table, **options | ({"keys": keys} if keys else {}))
    assert_allclose(found[: len(expected)], expected, atol=1e-6)
    assert_array_equal(found[: len(expected)] == 0, np.equal(expected, 0))


def test_a_year_and_its_quarters(both_ways):
    periods = run("year", "2027-01-01", 1) + run("quarter", "2027-01-01", 4)
    check(single(periods, [6, 8, 0, 3, 3]), [10.571429, 6.857143, 0, 1.857143, 1.857143])


def test_series_and_time_are_solved_together(both_ways):
    table = table_of(["item"], TRIPLE, TWO_DAYS, [[6, 8, 1], [9, 7, 0], [2, 0, 3]])
    check(table, [9.2, 7.35, 1.85, 7.35, 7.35, 0, 1.85, 0, 1.85], ["item"])


def test_periods_need_not_nest(both_ways):
    periods = run("day", MONDAY, 6) + run("2 days", MONDAY, 3) + run("3 days", MONDAY, 2)
    table = single(periods, [2, 0, 1, 3, 3, 3, 2, 6, 9, 3, 12])
    check(table, [1.932271, 0, 1.372510, 3.679283, 3.852590, 3.852590])


def test_a_partly_covered_period_needs_prorate(both_ways):
    with pytest.raises(InputError, match="prorate"):
        answer(FOUR_DAYS)
    check(FOUR_DAYS, [18.5, 3.375, 4.375], partial="prorate")


def test_a_hidden_cell_has_a_weight_of_one_in_ols(both_ways):
    # The gap of 20 - (3 + 4 + 10) is shared equally by four rows.
    check(FOUR_DAYS, [19.25, 3.75, 4.75], partial="prorate", weights="ols")


def test_a_signed_off_week(both_ways):
    table = single(ONE_WEEK, [0, 1, 2, 3, 4, 5, 6, 10]).assign(fixed=[False] * 7 + [True])
    expected = [0, 0, 0, 1, 2, 3, 4, 10]
    assert_allclose(answer(table, fixed="fixed"), expected, atol=1e-8)
    assert_allclose(oracle.reconciled(table, []), expected, atol=1e-5)


def test_a_null_forecast_is_the_sum():
    check(single(ONE_WEEK, [1, -2, 3, 4, 5, 6, 7, np.nan]), [1, 0, 3, 4, 5, 6, 7, 26])


def test_missing_zero_fills_the_cells_but_not_their_week():
    table = single(ONE_WEEK, [1, np.nan, 3, 4, 5, 6, 7, np.nan])
    assert_allclose(answer(table, missing="zero"), [1, 0, 3, 4, 5, 6, 7, 26])


def test_clip_base_clips_every_kind():
    assert_allclose(answer(single(TWO_DAYS, [-8, 6, 6]), clip_base=True), [6, 3, 3])


def test_months_weigh_the_same_beneath_a_quarter():
    periods = run("quarter", "2027-01-01", 1) + run("month", "2027-01-01", 3)
    check(single(periods, [36, 10, 10, 10]), [33, 11, 11, 11])


@pytest.mark.parametrize(("first", "days"), [("2027-02-01", 28), ("2028-02-01", 29)])
def test_february(first, days):
    table = single(run("month", first, 1) + run("day", first, days), [3 * days] + [1] * days)
    check(table, [2 * days] + [2] * days)


@pytest.mark.parametrize(("day", "hours"), [("2027-03-28", 23), ("2027-10-31", 25)])
@pytest.mark.parametrize("form", ["zone", "offsets in text"])
def test_the_clocks_change(day, hours, form):
    first = pd.Timestamp(day, tz="Europe/Berlin")
    periods = run("day", first, 2) + run("hour", first, hours + 24)
    table = single(periods, [3 * hours, 72] + [1] * (hours + 24))
    if form != "zone":
        table["ds"] = table["ds"].map(pd.Timestamp.isoformat)
    assert_allclose(answer(table), [2 * hours, 48] + [2] * (hours + 24))


def test_a_day_that_has_no_midnight():
    # Santiago's clocks go from 00:00 to 01:00 on 2027-09-05.
    hours = pd.date_range("2027-09-04", periods=24 + 23 + 24, freq="h", tz="America/Santiago")
    assert [hours[k].hour for k in (0, 24, 47)] == [0, 1, 0]
    periods = [(hours[k], "day") for k in (0, 24, 47)] + [(hour, "hour") for hour in hours]
    assert_allclose(answer(single(periods, [72, 69, 72] + [1] * 71)), [48, 46, 48] + [2] * 71)


def test_two_kinds_may_have_the_same_extent(both_ways):
    first = "2027-02-01"
    periods = run("month", first, 1) + run("4 weeks", first, 1) + run("week", first, 4)
    check(single(periods, [8, 24, 1, 1, 1, 1]), [12, 12, 3, 3, 3, 3])


@pytest.mark.parametrize("kind", ["Week", "WEEKS", "1 week", "7 days", " 7  Days "])
def test_a_kind_has_several_spellings(kind):
    table = single(ONE_WEEK, [1] * 7 + [21]).replace({"period": {"week": kind}})
    found = reconcile(table, period="period")
    assert_allclose(found["forecast_reconciled"], [2] * 7 + [14])
    pd.testing.assert_frame_equal(found[list(table)], table)


@pytest.mark.parametrize("weights", ["ols", "wls_struct", "wls_var", "mint_shrink"])
def test_one_kind_is_reconciled_as_without_a_period(weights):
    table, past = shop(run("day", MONDAY, 3))
    options = {"keys": ["store", "item"], "weights": weights}
    options |= {"residuals": past} if weights in ("wls_var", "mint_shrink") else {}
    expected = reconcile(table, **options)["forecast_reconciled"]
    assert_allclose(answer(table, **options), expected, atol=1e-9)


def test_dates_are_times_too():
    table = triple([[8, 1], [7, 0], [0, 3]]).assign(period="day")
    table = pd.concat([table, triple([6, 9, 2]).assign(period="2 days")], ignore_index=True)
    check(table, [7.35, 1.85, 7.35, 0, 0, 1.85, 9.2, 7.35, 1.85], ["item"])
