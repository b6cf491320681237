"""`verify`, `evaluate` and `report` on outputs that have a plan."""

import numpy as np
import pandas as pd
import pytest

from nnmint_dask import NnmintWarning, evaluate
from tests.overrides.support import shop
from tests.review.outputs import (
    CROSSED,
    breakdowns,
    crossed,
    edit_manifest,
    evaluated,
    faults,
    reconciled,
    saved,
    with_actuals,
    with_intervals,
)
from tests.review.plans import PLAN, PRORATED, STRADDLED, TWO_WEEKS, plan, sales, tamper, with_sales
from tests.review.test_report import MARKUP, reported, table_rows, text_of
from tests.review.test_verify_plans import BOTH, NULL, TRIPLE, only_fault, verified
from tests.seams import set_limits
from tests.support import long_table, nnmint, triple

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


def mae(rows, column):
    return (rows[column] - rows.y).abs().mean()


@pytest.mark.parametrize("partitions", [None, ["country", "ds"]], ids=["one file", "several"])
def test_scores_are_those_of_pandas(tmp_path, partitions, monkeypatch):
    set_limits(monkeypatch, review_task_rows=1)
    table, actuals = crossed()
    actuals = actuals[actuals.ds.astype(str) < "2027-01-06"]
    output = with_plan(tmp_path, table, OF_CROSSED, *CROSSED, partitions=partitions)
    rows = with_actuals(output, actuals)
    for value, found in evaluated(output, saved(actuals, tmp_path / "y.parquet")).items():
        before, after = f"{value}_reconciled", f"{value}_plan"
        for entry, own in breakdowns(found, rows.dropna(subset="y")):
            assert entry["mae"]["reconciled"] == pytest.approx(mae(own, before))
            assert entry["mae"]["plan"] == pytest.approx(mae(own, after))
            change = 100 * (mae(own, after) / mae(own, before) - 1)
            assert entry["mae"]["plan_change_percent"] == pytest.approx(change, abs=1e-9)
            assert entry["bias"]["plan"] == pytest.approx((own[after] - own.y).mean())
            assert entry["rmse"]["plan"] == pytest.approx(((own[after] - own.y) ** 2).mean() ** 0.5)
        listed = {one["line"]: one for one in found["overrides"]}
        assert [one["moved"] for one in listed.values()] == sorted(
            (one["moved"] for one in listed.values()), reverse=True
        )
        for line, own in rows.groupby("override_line"):
            wanted = {
                "forecasts": len(own),
                "compared": own.y.count(),
                "reconciled": own[before].sum(),
                "plan": own[after].sum(),
                "moved": (own[after] - own[before]).abs().sum(),
                "mae_reconciled": mae(own, before),
                "mae_plan": mae(own, after),
                "verdict": "helped" if mae(own, after) < mae(own, before) else "hurt",
            }
            assert {name: listed[line][name] for name in wanted} == pytest.approx(wanted)
        assert [(listed[f"row {k}"]["labels"], listed[f"row {k}"]["note"]) for k in (1, 2)] == [
            ({"country": None, "ds": None, "store": "007", "item": None}, "promotion"),
            ({"country": "DE", "ds": "2027-01-05", "store": None, "item": "tea"}, "cold spell"),
        ]


@pytest.fixture
def four_verdicts(tmp_path):
    """The bottom series 10, 20, 30, 40 become 20, 40, 30, 50. They sold 18, 22, 30 and unknown."""
    rows = (
        {"store": "s1", "percent": 100, "reason": MARKUP},
        {"store": "s1", "item": "a", "set": 20, "reason": '"><img src=x> & {{ 1 + 1 }}'},
        {"store": "s2", "item": "a", "add": 0},
        {"store": "s2", "item": "b", "add": 10},
    )
    output = with_plan(tmp_path, shop(), rows, *CROSSED[:2])
    sold = (
        shop([18, 22, 30, NULL]).dropna(subset=["store", "item"]).rename(columns={"forecast": "y"})
    )
    return output, saved(sold, tmp_path / "y.parquet")


def test_whether_each_override_helped(four_verdicts):
    with pytest.warns(NnmintWarning, match="lack actuals"):
        found = evaluate(*four_verdicts, scheduler="threads")
    overrides = found.values["forecast"].overrides
    assert overrides.select(["line", "verdict", "mae_plan"]).to_pydict() == {
        "line": ["row 1", "row 2", "row 4", "row 3"],
        "verdict": ["hurt", "helped", "had no actuals", "made no difference"],
        "mae_plan": [20, 2, None, 0],
    }
    assert found.values["forecast"].points.by_level["store"].mae.plan == 20
    text = " ".join(str(found).split())
    assert "4 overrides: 1 helped, 1 hurt, 1 made no difference, 1 had no actuals." in text
    assert "row 2: store=s1 item=a ds=2027-01-04, set 20 1 8.00 2.00 helped" in text
    assert "store 1 10.0 10.0 20.0 +100.0% 10.0 10.0 20.0 +100.0% 20.0" in text


def test_the_report_lists_each_override(four_verdicts):
    output, actuals = four_verdicts
    page = reported(output, "--actuals", actuals)
    first, second, *_ = table_rows(page, "overrides")
    assert first[:2] == [f"store s1 · 2027-01-04 {MARKUP}", "percent 100 row 1"]
    assert first[2:] == ["hurt MAE 10.0 → 20.0", "1", "30.0", "60.0", "+30.0", "2"]
    assert second[0].endswith('"><img src=x> & {{ 1 + 1 }}')
    assert "<script" not in page
    assert "<img src=x" not in page
    assert table_rows(page, "planned")[-1] == ["store × item", "4", "3", "1", "40.0%", "+40.0%"]
    assert table_rows(page, "plan-accuracy")[2][1:5] == ["10.0", "10.0", "20.0", "100.0% higher"]
    assert table_rows(reported(output), "overrides")[0] == first[:2] + first[3:]


def test_long_lists_say_what_they_leave_out(tmp_path):
    items = [(f"i{k}",) for k in range(205)]
    table = long_table(["item"], [(None,), *items], [205, *[1] * 205])
    rows = [{"item": item, "add": 0.1 if k else 5} for k, (item,) in enumerate(items)]
    output = with_plan(tmp_path, table, rows, *TRIPLE)
    actuals = saved(long_table(["item"], items, [2] * 205, "y"), tmp_path / "y.parquet")
    lines = [f"row {k}" for k in range(1, 206)]
    assert [one["line"] for one in evaluated(output, actuals)["forecast"]["overrides"]] == lines
    text = nnmint("evaluate", output, "--actuals", actuals).stdout
    assert "205 overrides: 204 helped, 1 hurt." in text
    assert "leaves out 5. All are in --json" in text
    assert ("row 200:" in text, "row 201:" in text) == (True, False)
    page = reported(output)
    assert len(table_rows(page, "overrides")) == 200
    assert "leaves out the 5 with the least change" in text_of(page)


def test_a_month_is_scored_and_moves_its_days(tmp_path):
    rows = [{"store": "N", "item": "tea", "period": "month", "ds": "2027-02-01", "percent": 30}]
    output = with_plan(tmp_path, plan(STRADDLED), rows, *PRORATED)
    actuals = saved(sales(), tmp_path / "y.parquet")
    found = evaluated(output, actuals)["forecast"]
    rows = with_sales(pd.read_parquet(output), sales())
    for kind, own in rows.groupby("period"):
        wanted = mae(own, "forecast_plan")
        assert found["by_kind"][kind]["overall"]["mae"]["plan"] == pytest.approx(wanted)
    (one,) = found["overrides"]
    assert one["mae_plan"] == pytest.approx(mae(rows.dropna(subset="override"), "forecast_plan"))
    assert one["moved_beneath"] == 7
    (listed,) = table_rows(reported(output, "--actuals", actuals), "overrides")
    assert listed[0] == "store N · item tea · month, 2027-02-01"


def test_a_row_without_a_base_forecast(tmp_path):
    output = with_plan(tmp_path, triple([NULL, 4, 5]), [{"set": 18}], *TRIPLE)
    actuals = saved(triple([NULL, 7, 9], "y").dropna(), tmp_path / "y.parquet")
    found = evaluated(output, actuals)["forecast"]
    assert found["without_base"]["overall"]["mae"]["plan"] == 2
    assert found["overrides"][0]["verdict"] == "helped"
    assert (
        "the plan in rows without a base" in nnmint("evaluate", output, "--actuals", actuals).stdout
    )
    page = reported(output, "--actuals", actuals)
    assert table_rows(page, "plan-accuracy", 1)[0][:4] == ["total", "–", "7.00", "2.00"]


def test_a_night_without_overrides(tmp_path):
    (empty := tmp_path / "none.csv").write_text("item,set\n")
    output = reconciled(tmp_path, triple([9, 4, 5]), *TRIPLE, "--overrides", empty)
    actuals = saved(triple([NULL, 7, 9], "y").dropna(), tmp_path / "y.parquet")
    verified(output)
    assert evaluated(output, actuals)["forecast"]["overrides"] == []
    assert "There were no overrides." in reported(output, "--actuals", actuals)


def test_an_output_without_a_plan_says_nothing_of_one(tmp_path):
    output = reconciled(tmp_path, triple([9, 4, 5]), *TRIPLE)
    found = evaluated(output, saved(triple([NULL, 7, 9], "y").dropna(), tmp_path / "y.parquet"))
    assert "overrides" not in found["forecast"]
    assert list(found["forecast"]["overall"]["mae"]) == ["base", "reconciled", "change_percent"]
