"""Random hierarchies on random calendars, against the dense oracle."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from tests.periods import calendars, oracle, support
from tests.periods.plans import CALENDARS, SHAPES, Plan
from tests.periods.support import KEYS, WEIGHTS, answer, assert_close

uneven = pytest.mark.filterwarnings("ignore:Periods have fewer rows")
every_calendar = pytest.mark.parametrize("calendar", CALENDARS)
every_weighting = pytest.mark.parametrize("weights", WEIGHTS)


def in_turn(choices, shift=0):
    """Pair each calendar with the next choice. The long tests have all the other pairs."""
    return [
        pytest.param(
            calendar, choice, marks=[pytest.mark.long] * bool((k + shift - j) % len(choices))
        )
        for k, calendar in enumerate(CALENDARS)
        for j, choice in enumerate(choices)
    ]


@cache
def plain(calendar, weights):
    plan = Plan(calendar, weights, weights)
    return plan, plan.expected()


@pytest.mark.thorough
@every_weighting
@every_calendar
def test_the_answer_is_the_oracles(calendar, weights, both_ways):
    plan, expected = plain(calendar, weights)
    found = plan.found()
    assert_close(found, expected)
    assert found.min() >= 0
    if not plan.options:
        for stretch in oracle.stretches(plan.table, plan.keys):
            own = found[stretch.rows].to_numpy()
            assert_close(own, stretch.S @ own[stretch.cells], 1e-14)


def test_the_random_plans_hold_what_is_hard():
    plans, answers = zip(*(plain(c, w) for c in CALENDARS for w in WEIGHTS), strict=True)
    spans = [(s, calendars.moved(s, kind), kind) for plan in plans for s, kind in plan.periods]
    days, weeks = ([(s, e) for s, e, kind in spans if kind == own] for own in ("day", "week"))
    assert {start.day_of_week for start, _ in weeks} == set(range(7))
    assert any((start.month, start.day) == (2, 29) for start, _ in days)
    assert {(e - s) / pd.Timedelta(hours=1) for s, e in days} == {23, 24, 25}
    assert {(e - s).days for s, e, kind in spans if kind == "month"} == {28, 29, 30, 31}
    assert {"4 weeks", "5 weeks", "13 weeks", "hour", "30 minutes"} <= {k for *_, k in spans}
    assert len({start.month for start, _, kind in spans if kind == "year"}) > 2
    assert any(
        week < month < calendars.moved(week, "week")
        for plan in plans
        for month in (s for s, kind in plan.periods if kind == "month" and not plan.options)
        for week in (s for s, kind in plan.periods if kind == "week")
    )
    assert {plan.shape for plan in plans} == set(SHAPES)
    assert len({(plan.has_ids, plan.has_end_labels, bool(plan.options)) for plan in plans}) == 8
    assert np.mean([(own == 0).any() for own in answers]) > 0.8  # the bound matters


@pytest.mark.thorough
@pytest.mark.parametrize(("calendar", "weights"), in_turn(WEIGHTS))
def test_levels_with_only_some_kinds_and_null_forecasts(calendar, weights, both_ways):
    plan = Plan(calendar, f"kinds {weights}", weights).with_nulls().with_levels_that_lack_kinds()
    assert_close(plan.found(), plan.expected())


@pytest.mark.thorough
@uneven
@pytest.mark.parametrize(("calendar", "weights"), in_turn(WEIGHTS, 1))
def test_aggregates_may_have_any_of_the_periods(calendar, weights, both_ways):
    plan = Plan(calendar, f"scattered {weights}", weights).with_scattered_aggregates()
    assert_close(plan.found(), plan.expected())


@pytest.mark.thorough
@uneven
@pytest.mark.parametrize(("calendar", "weights"), in_turn(WEIGHTS, 2))
def test_slow_movers_are_prorated(calendar, weights, both_ways):
    plan = Plan(calendar, f"slow {weights}", weights, "crossed").with_slow_movers()
    assert_close(plan.found(), plan.expected())


@pytest.mark.thorough
@pytest.mark.parametrize(("calendar", "weights"), in_turn(WEIGHTS, 3))
def test_fixed_rows_are_held(calendar, weights, both_ways):
    plan = Plan(calendar, f"fixed {weights}", weights).with_fixed_rows()
    found, is_fixed = plan.found(), plan.table["fixed"]
    assert_close(found, plan.expected(), 1e-5)  # Clarabel is the less accurate of the two
    assert_array_equal(found[is_fixed], plan.table["forecast"][is_fixed])


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("calendar", "choice"),
    in_turn(["unconstrained", "clip", "bottom-up", "pcg", "sgp", "mint_cov"]),
)
def test_other_methods_solvers_and_weights(calendar, choice, both_ways):
    weights = {"bottom-up": "wls_struct", "mint_cov": "mint_cov"}.get(choice)
    plan = Plan(calendar, choice, weights or WEIGHTS[len(calendar.__name__) % 4]).with_nulls()
    if choice in ("pcg", "sgp"):
        assert_close(plan.found(solver=choice), plan.expected(), 1e-4 if choice == "sgp" else 1e-7)
    else:
        method = "nonnegative" if choice == "mint_cov" else choice
        assert_close(plan.found(method=method), plan.expected(method))


@pytest.mark.thorough
@every_weighting
def test_groups_have_series_and_calendars_of_their_own(weights, both_ways):
    own = [calendars.days_then_weeks, calendars.four_four_five, calendars.fiscal_year] * 2
    plans = [Plan(calendar, k, weights, "crossed") for k, calendar in enumerate(own)]

    def together(name):
        tables = [getattr(plan, name).assign(country=k) for k, plan in enumerate(plans)]
        return support.shuffled(pd.concat(tables, ignore_index=True))

    options = {} if plans[0].residuals is None else {"residuals": together("residuals")}
    found = answer(
        together("table"), keys=plans[0].keys, group="country", weights=weights, **options
    )
    assert_close(found.sort_index(), pd.concat(plan.expected() for plan in plans))


def test_without_keys_each_group_is_one_series():
    table, _ = support.shop()
    table = table.dropna()
    expected = pd.concat(oracle.reconciled(own, []) for _, own in table.groupby(KEYS))
    assert_close(answer(table, group=KEYS), expected[table.index])


@every_weighting
def test_an_item_is_launched_and_another_withdrawn(weights, both_ways):
    table, past = support.shop(support.TWO_WEEKS + calendars.run("2 weeks", support.MONDAY, 1))
    is_late, is_long = table["ds"] >= "2027-01-11", table["period"] == "2 weeks"
    new, old = ((table["store"] == s) & (table["item"] == "a") for s in ("s1", "s2"))
    table = table[~(new & ~is_late) & ~(old & (is_late | is_long))]
    options = {"residuals": past} if weights in WEIGHTS[2:] else {}
    found = answer(table, keys=KEYS, weights=weights, allow_varying=True, **options)
    assert_close(found, oracle.reconciled(table, KEYS, weights, past))


def test_each_value_column_is_its_own_problem(both_ways):
    table, other = (support.shop(seed=seed)[0] for seed in (0, 1))
    other.loc[other["period"] == "week", "forecast"] = np.nan
    both = table.assign(other=other["forecast"])
    found = support.reconcile(both, keys=KEYS, period="period", value=["forecast", "other"])
    assert_close(found["forecast_reconciled"], oracle.reconciled(table, KEYS))
    assert_close(found["other_reconciled"], oracle.reconciled(other, KEYS))


@pytest.mark.long
@uneven
@every_weighting
@every_calendar
def test_many_plans_with_every_twist(calendar, weights, both_ways):
    for seed in range(4):
        plan = Plan(calendar, f"{seed} {weights}", weights, "crossed trees" if seed % 2 else "tree")
        plan = plan.with_slow_movers() if seed < 2 else plan
        plan.with_nulls().with_levels_that_lack_kinds().with_scattered_aggregates()
        assert_close(plan.found(), plan.expected())
