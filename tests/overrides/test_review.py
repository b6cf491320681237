"""`verify`, `evaluate` and `report` on outputs that have a plan."""

import numpy as np
import pandas as pd
import pytest

from tests.overrides.support import shop
from tests.review.outputs import (
    CROSSED,
    crossed,
    edit_manifest,
    faults,
    reconciled,
    saved,
    with_intervals,
)
from tests.review.plans import PLAN, PRORATED, STRADDLED, TWO_WEEKS, plan, tamper
from tests.review.test_verify_plans import BOTH, NULL, TRIPLE, only_fault, verified
from tests.support import long_table, triple

A_TO_6 = {"item": "A", "set": 6}
OF_CROSSED = (
    {"store": "007", "percent": 25, "reason": "promotion"},
    {"country": "DE", "item": "tea", "ds": "2027-01-05", "add": 1.5, "reason": "cold spell"},
    {"country": "FR", "store": "N", "item": "milk", "set": 4},
)


def with_plan(folder, table, rows, *flags, **how):
    """Reconcile, and delete the overrides, which no review needs."""
    overrides = saved(pd.DataFrame(rows), folder / "overrides.parquet")
    output = reconciled(folder, table, *flags, "--overrides", overrides, **how)
    overrides.unlink()
    return output


@pytest.mark.parametrize(
    ("override", "values", "fault", "example"),
    [
        (A_TO_6, [12, 6, 5], "not the sum of the bottom series", "12 instead of 11."),
        (A_TO_6, [11 + 1e-9, 6, 5], "not the sum of the bottom series", "instead of 11."),
        (A_TO_6, [5, 6, -1], "negative", "item=B in ds=2027-01-04: -1."),
        (A_TO_6, [11, NULL, 5], "null or infinite", "item=A in ds=2027-01-04: nan."),
        (A_TO_6, [12, 7, 5], "not what the override asks", "7 instead of 6."),
        ({"item": "B", "add": -1.5}, [9, 4, 5], "not what the override asks", "5 instead of 3.5."),
        ({"percent": 100}, [9, 4, 5], "not what the override asks", "9 instead of 18."),
        ({"set": 18}, [18, 8, 10.001], "not the sum of the bottom series", "18 instead of 18.001."),
    ],
)
def test_a_damaged_plan(tmp_path, override, values, fault, example):
    output = with_plan(tmp_path, triple([9, 4, 5]), [override], *TRIPLE)
    assert "The plan adds up, is non-negative and meets its overrides." in verified(output)
    found = only_fault(output, forecast_plan=values)
    assert f"1 forecast in 'forecast_plan' {fault}" in found
    assert found.endswith(example)


def test_an_overridden_sum_has_the_runs_tolerance(tmp_path):
    output = with_plan(tmp_path, triple([9, 4, 5]), [{"set": 18}], *TRIPLE)
    tamper(output, lambda rows: rows.assign(forecast_plan=[18, 8, 10 + 1e-9]))
    verified(output)


@pytest.mark.parametrize("text", ["set 7", "times 6", "set six", ""])
def test_a_changed_override(tmp_path, text):
    output = with_plan(tmp_path, triple([9, 4, 5]), [A_TO_6], *TRIPLE)
    assert "not what the override asks" in only_fault(output, override=[None, text, None])


@pytest.mark.parametrize("amount", [1e-7, 1 / 3, 1.5e22, -0.0])
def test_amounts_are_read_back_exactly(tmp_path, amount):
    verified(with_plan(tmp_path, triple([9, 4, 5]), [{"item": "A", "set": amount}], *TRIPLE))


def test_a_target_that_was_put_on_its_bound(tmp_path):
    output = with_plan(tmp_path, triple([9, 4, 5]), [{"item": "B", "add": -5 - 1e-9}], *TRIPLE)
    assert "0 instead of -1" in only_fault(output, override=[None, None, "add -6"])


def test_the_number_of_overridden_rows(tmp_path):
    output = with_plan(tmp_path, triple([9, 4, 5]), [A_TO_6, {"item": "B", "add": 1}], *TRIPLE)
    fault = only_fault(output, override=[None, "set 6", None])
    assert fault == "- 1 row has an override, and the run reported 2."


@pytest.mark.parametrize("column", ["forecast_plan", "override", "override_note"])
def test_a_lost_column(tmp_path, column):
    output = with_plan(tmp_path, triple([9, 4, 5]), [A_TO_6], *TRIPLE)
    tamper(output, lambda rows: rows.drop(columns=column))
    assert f"'{column}'" in faults(output)


def test_a_problem_without_overrides_keeps_every_bit(tmp_path):
    output = with_plan(tmp_path, shop(days=2), [{"ds": "2027-01-04", "add": 1}], *CROSSED[:2])
    fault = only_fault(output, forecast_plan=lambda rows: rows.forecast_plan * nudged(rows))
    assert "9 forecasts in 'forecast_plan' changed in a problem without overrides" in fault


def nudged(rows):
    return np.where(rows.ds.astype(str) == "2027-01-05", 1 + 1e-15, 1)


def test_a_plan_is_not_negative_whatever_the_method(tmp_path):
    table, rows = triple([[9, 3], [4, -2], [5, 5]]), [{"ds": "2027-01-04", "add": 0}]
    output = with_plan(tmp_path, table, rows, *TRIPLE, "--method", "unconstrained")
    assert "negative" in only_fault(output, forecast_plan=lambda rows: rows.forecast_reconciled)


@pytest.mark.parametrize(
    ("values", "fault"),
    [([13, 6, 7], "above the upper bound"), ([7, 6, 1], "below the lower bound")],
)
def test_a_plan_keeps_the_bounds(tmp_path, values, fault):
    table = triple([9, 4, 5]).assign(least=[NULL, -1, 2], most=[10, NULL, NULL])
    output = with_plan(tmp_path, table, [A_TO_6], *TRIPLE, *BOTH)
    assert "The plan adds up, keeps the bounds and" in verified(output)
    assert f"'forecast_plan' {fault}" in only_fault(output, forecast_plan=values)


def test_a_plan_keeps_the_fixed_rows(tmp_path):
    table = triple([9, 4, 5]).assign(firm=[True, False, False])
    output = with_plan(tmp_path, table, [A_TO_6], *TRIPLE, "--fixed", "firm")
    assert "'forecast_plan' fixed, yet changed" in only_fault(output, forecast_plan=[11, 6, 5])


def test_whole_units_round_the_plan(tmp_path):
    output = with_plan(tmp_path, triple([9, 4, 5]), [{"set": 20}], *TRIPLE, "--whole-units")
    edit_manifest(output, lambda manifest: manifest["summary"].update(unit_drift=5))
    fault = only_fault(output, forecast_units=[19, 8, 11])
    assert "not the whole number of the override" in fault
    tamper(output, lambda rows: rows.assign(forecast_units=[9, 4, 5]))
    assert "2 values in 'forecast_units' not the forecast rounded up or down" in faults(output)


def test_kept_draws_average_to_the_plan(tmp_path):
    table = with_intervals(crossed()[0])
    output = with_plan(tmp_path, table, OF_CROSSED, *CROSSED, "--keep-draws", "--draws", "20")
    assert "The draws average to the plan." in verified(output)
    fault = only_fault(output, other_draws=lambda rows: [2 * own for own in rows.other_draws])
    assert "in 'other_draws' not the plan" in fault


@pytest.mark.parametrize("flags", [("--whole-units",), ("--quantiles", "0.1,0.9")], ids=str)
def test_groups_and_value_columns(tmp_path, flags):
    output = with_plan(tmp_path, with_intervals(crossed()[0]), OF_CROSSED, *CROSSED, *flags)
    verified(output)
    tamper(output, lambda rows: rows.assign(other_plan=rows.other_reconciled))
    assert "in 'other_plan' not what the override asks" in faults(output)
    assert "forecast_plan" not in faults(output)


def test_ids(tmp_path):
    table = long_table(["unique_id"], [("T",), ("T/A",), ("T/B",)], [9, 4, 5])
    output = with_plan(tmp_path, table, [{"unique_id": "T/A", "set": 6}], "--id-separator", "/")
    assert "unique_id=T/A" in only_fault(output, forecast_plan=[9, 4, 5])


@pytest.mark.parametrize(
    ("periods", "flags"), [(TWO_WEEKS, PLAN), (STRADDLED, PRORATED)], ids=["whole", "prorated"]
)
def test_periods(tmp_path, periods, flags):
    rows = [{"store": "N", "period": periods[-1][0], "percent": 30}]
    output = with_plan(tmp_path, plan(periods), rows, *flags)
    verified(output)

    def with_old_days(rows):
        days = rows.forecast_plan.mask(rows.period == "day", rows.forecast_reconciled)
        return rows.assign(forecast_plan=days)

    tamper(output, with_old_days)
    assert "'forecast_plan' not the sum of the shorter periods" in faults(output)
