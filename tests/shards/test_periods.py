"""Sharded problems over days, weeks and months, against the dense oracle."""

import pandas as pd
import pytest

from nnmint_dask import InputError
from nnmint_dask._solvers.bpv.steps import grid
from tests.periods import oracle, support
from tests.periods.plans import CALENDARS, Plan
from tests.shards.support import answer, assert_agree, run

WEIGHTS = ["ols", "wls_struct", "wls_var"]
TWISTS = [
    Plan.with_levels_that_lack_kinds,
    Plan.with_scattered_aggregates,
    Plan.with_nulls,
    Plan.with_slow_movers,
    Plan.with_fixed_rows,
]


def sharded(table, residuals=None, key="item", **options):
    return answer(table, residuals, period="period", shard_by=key, **options)


@pytest.mark.thorough
@pytest.mark.parametrize(
    "number",
    [pytest.param(k, marks=[pytest.mark.long] * (k >= 5)) for k in range(2 * len(CALENDARS))],
)
def test_random_calendars_give_the_oracles_answer_by_every_key(number):
    calendar, weights = CALENDARS[number % len(CALENDARS)], WEIGHTS[number % 3]
    plan = TWISTS[number % 5](Plan(calendar, f"shards {number}", weights, "crossed"))
    options = plan.options | {"keys": plan.keys, "weights": weights}
    for key in plan.keys:
        support.assert_close(sharded(plan.table, plan.residuals, key, **options), plan.expected())


def test_large_shards_are_solved_on_their_grid(monkeypatch):
    monkeypatch.setattr(grid, "FEW_AGGREGATES", 0)
    table, _ = support.shop(support.ONE_WEEK)
    support.assert_close(sharded(table, key="store"), oracle.reconciled(table, support.KEYS))


def test_a_week_that_only_the_total_has_joins_the_days_of_every_shard():
    table, _ = support.shop(support.ONE_WEEK)
    table = table[(table["period"] == "day") | table[support.KEYS].isna().all(axis=1)]
    support.assert_close(sharded(table), oracle.reconciled(table, support.KEYS))


@pytest.mark.thorough
@pytest.mark.parametrize("weights", ["wls_var", "wls_forecast"])
def test_summed_residuals_new_items_and_zeros_come_out_as_in_the_whole(weights):
    table, past = support.shop(support.ONE_WEEK, count=22)
    table.loc[table.index[::9], "forecast"] = 0.0
    past = past[(past["period"] == "day") & (past["item"] != "b")] if weights == "wls_var" else None
    options = {"period": "period", "weights": weights}
    (whole, expected), (found, report) = (
        run(table, past, **options, **more) for more in ({}, {"shard_by": "item"})
    )
    assert_agree(found["forecast_reconciled"], whole["forecast_reconciled"], table["forecast"], 1.0)
    assert report.imputed_variances == expected.imputed_variances == 3 * (past is not None)


@pytest.mark.parametrize(
    ("is_kept", "codes"),
    [
        (lambda past: (past["period"] == "day") | (past["item"] == "a"), []),
        (lambda past: (past["period"] == "day") | past["item"].isna(), []),
        (lambda past: past["period"] == "week", ["scaled-variances"]),
    ],
    ids=["weeks in one shard", "weeks in the coupling rows", "no days"],
)
@pytest.mark.thorough
def test_all_shards_take_a_kinds_residuals_from_the_same_source(is_kept, codes):
    table, past = support.shop(support.ONE_WEEK, count=22)
    options = {"period": "period", "weights": "wls_var"}
    whole = answer(table, past[is_kept(past)], **options)
    found, report = run(table, past[is_kept(past)], shard_by="item", **options)
    assert_agree(found["forecast_reconciled"], whole, table["forecast"], 1.0)
    assert [warning["code"] for warning in report.warnings] == codes


def test_residuals_need_no_coupling_rows():
    table, past = (rows[rows["item"].notna()] for rows in support.shop(support.ONE_WEEK))
    expected = oracle.reconciled(table, support.KEYS, "wls_var", past)
    support.assert_close(sharded(table, past, weights="wls_var"), expected)


def test_an_item_that_starts_in_the_middle_of_a_week_needs_allow_varying():
    table, _ = support.shop(support.ONE_WEEK)
    is_early = table["ds"] < support.MONDAY + pd.Timedelta(days=3)
    table = table[~((table["item"] == "b") & (is_early | (table["period"] == "week")))]
    with pytest.raises(InputError, match="2 bottom series have no row for 2027-01-04"):
        sharded(table)
    support.assert_close(sharded(table, allow_varying=True), oracle.reconciled(table, support.KEYS))


def test_a_day_that_no_shard_covers_is_refused():
    table, _ = support.shop(support.ONE_WEEK)
    is_bottom = table[support.KEYS].notna().all(axis=1)
    table = table[~(is_bottom & (table["ds"] == support.MONDAY))]
    with pytest.raises(InputError, match="no bottom series has a row over 2027-01-04"):
        sharded(table, allow_varying=True, childless="zero")
