"""Where each kind's variances come from, when the residuals do not have them all."""

import numpy as np
import pandas as pd
import pytest

from nnmint_dask import InputError, NnmintWarning
from tests import oracle as dense
from tests.periods import calendars, oracle, support
from tests.periods.calendars import run, run_before
from tests.periods.plans import Plan
from tests.periods.support import KEYS, MONDAY, SHOP, answer, assert_close, report_of, shop

pytestmark = pytest.mark.parametrize("weights", ["wls_var", "mint_shrink"])
S = dense.summing_matrix(SHOP)


def history(periods):
    values = dense.random_residuals(np.random.default_rng(3), S, len(periods))
    return support.table_of(KEYS, SHOP, periods, values, "residual")


def check(table, past, weights, meant=None, **options):
    """The residuals `past` give the oracle's answer for those that are `meant`."""
    expected = oracle.reconciled(table, KEYS, weights, past if meant is None else meant)
    assert_close(answer(table, keys=KEYS, weights=weights, residuals=past, **options), expected)


def run_on_files(table, past, weights):
    table.to_parquet("in.parquet")
    past.to_parquet("past.parquet")
    report = report_of("--keys=store,item", "--residuals=past.parquet", f"--weights={weights}")
    return report, [warning["code"] for warning in report["warnings"]]


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("calendar", "count"),
    [
        (calendars.separate_weeks, 45),
        (calendars.straddled_months, 130),
        (calendars.four_four_five, 57),
        (calendars.fiscal_year, 53),
        (calendars.days_in_a_zone, 60),
    ],
)
def test_the_finest_residuals_are_summed_over_whole_periods(calendar, count, weights):
    plan = Plan(calendar, weights, weights, "tree")
    past = run_before(plan.periods[0][1], plan.periods[0][0], count)
    values = dense.random_residuals(plan.rng, dense.summing_matrix(plan.series), count)
    plan.residuals = support.table_of(plan.keys, plan.series, past, values, "residual")
    assert_close(plan.found(), plan.expected())


def test_residuals_that_end_midweek_are_summed_on_the_forecasts_weekday(weights):
    check(shop()[0], history(run_before("day", "2027-01-01", 45)), weights)


def test_hourly_residuals_are_summed_over_a_short_day(weights):
    first = pd.Timestamp("2027-03-30", tz="Europe/Berlin")
    table, _ = shop(run("hour", first, 24) + run("day", first, 1))
    check(table, history(run_before("hour", first, 5 * 24 - 1)), weights)


def test_a_series_without_weekly_residuals_is_summed_over_the_others_weeks(weights):
    past = history(run_before("day", MONDAY, 50) + run_before("week", "2027-01-02", 6))
    check(shop()[0], past[(past["period"] == "day") | (past["item"] != "a")], weights)


def test_residuals_of_a_kind_that_no_forecast_has_change_nothing(weights):
    table, past = shop()
    more = pd.concat([past, history(run_before("month", "2027-01-01", 5))])
    check(table, more, weights, past)


def test_the_residuals_may_spell_a_kind_differently(weights):
    table, past = shop()
    check(table, past.replace({"period": {"week": "7 Days", "day": "days"}}), weights, past)


def test_residuals_without_the_column_have_the_kind_of_their_spacing(weights):
    table, past = shop()[0], history(run_before("day", MONDAY, 45))
    with pytest.warns(NnmintWarning, match="day"):
        check(table, past.drop(columns="period"), weights, past)
    assert run_on_files(table, past.drop(columns="period"), weights)[1] == ["assumed-period"]


@pytest.mark.parametrize(("known", "other", "ratio"), [("day", "week", 7), ("week", "day", 1 / 7)])
def test_without_two_whole_periods_the_nearest_kind_is_scaled(known, other, ratio, weights):
    table, past = shop()[0], history(run_before(known, MONDAY, 10))
    scaled = history(run_before(other, MONDAY, 10))
    scaled["residual"] *= np.sqrt(ratio)
    with pytest.warns(NnmintWarning, match=other):
        check(table, past, weights, pd.concat([past, scaled]))
    assert run_on_files(table, past, weights)[1] == ["scaled-variances"]


def test_a_dead_item_barely_moves_in_any_kind(weights, both_ways):
    table, past = shop()
    is_dead, was_dead = ((t["store"] == "s1") & (t["item"] == "a") for t in (table, past))
    table.loc[is_dead, "forecast"], past.loc[was_dead, "residual"] = 0, 0
    report, codes = run_on_files(table, past, weights)
    found = support.results(pd.read_parquet("out"), table)
    assert (codes, report["imputed_variances"]) == ([], 0)
    assert report["floored_variances"] >= 1
    assert found[is_dead].max() < 1e-6 < found[~is_dead].median()


def test_a_new_item_gets_its_levels_median_in_each_kind(weights, both_ways):
    table, past = shop()
    is_bottom, is_new = past[KEYS].notna().all(axis=1), (past[KEYS] == ["s1", "a"]).all(axis=1)
    report, codes = run_on_files(table, past[~is_new], weights)
    assert codes == []
    assert report["imputed_variances"] >= 1
    if weights == "wls_var":
        others = past[is_bottom & ~is_new].assign(square=lambda t: t["residual"] ** 2)
        medians = others.groupby(["period", *KEYS])["square"].mean().groupby("period").median()
        meant = past.assign(
            residual=past["residual"].mask(is_new, past["period"].map(medians**0.5))
        )
        check(table, past[~is_new], weights, meant)


@pytest.mark.parametrize(
    ("change", "said"),
    [
        ({"period": "fortnight"}, "fortnight"),
        ({"period": None}, "period"),
        ({"period": "month"}, "month"),
        ({"period": "7 days", "ds": MONDAY - pd.Timedelta(days=7)}, "2026-12-28"),
    ],
    ids=["unknown", "null", "a month from the 25th", "a duplicate"],
)
def test_a_fault_in_the_residuals_is_said_to_be_there(change, said, weights):
    table, past = shop()
    past = pd.concat([past, past[:1].assign(**change)])
    with pytest.raises(InputError, match=said) as caught:
        answer(table, keys=KEYS, weights=weights, residuals=past)
    assert "residual" in str(caught.value)
