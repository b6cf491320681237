"""Actuals that have no row where nothing sold."""

import json

import numpy as np
import pandas as pd
import pytest

from tests.review.outputs import CROSSED, KEYS, breakdowns, crossed, reconciled, saved, with_actuals
from tests.review.plans import PLAN, PRORATED, STRADDLED, plan, sales, with_sales
from tests.review.test_evaluate_periods import assert_scores, by_week
from tests.review.test_report import reported
from tests.seams import set_limits
from tests.support import long_table, nnmint, triple

ZERO = ("--absent-actuals", "zero")
FORECASTS = triple([[6, 6], [5, 5], [1, 1]])
SOLD = long_table(["item"], [("A",), ("B",)], [[5, 8], [1]], "y")


def run(command, source, actuals, *flags):
    """Return the command's JSON, and the count of each warning."""
    path = saved(actuals, source.parent / "actuals.parquet")
    result = nnmint(command, source, "--actuals", path, "--json", *flags)
    assert result.exit_code == 0, result.output
    found = json.loads(result.stdout)
    return found["values"]["forecast"], {w["code"]: w["count"] for w in found["warnings"]}


@pytest.fixture
def output(tmp_path):
    return reconciled(tmp_path, FORECASTS, "--keys", "item")


def test_a_missing_row_gives_a_warning_or_a_zero(output):
    found, warnings = run("evaluate", output, SOLD)
    assert (found["by_level"]["total"]["compared"], warnings) == (1, {"absent-actuals": 1})
    found, warnings = run("evaluate", output, SOLD, *ZERO)
    assert found["by_level"]["total"]["rmse"]["reconciled"] == pytest.approx(2**0.5)
    assert not warnings


@pytest.mark.parametrize("flags", [(), ZERO])
def test_times_after_the_actuals_are_not_scored(output, flags):
    found, warnings = run("evaluate", output, SOLD[SOLD.ds == SOLD.ds.min()], *flags)
    assert (found["overall"]["compared"], warnings) == (3, {})


def test_a_null_stays_unknown(output):
    actuals = long_table(["item"], [("A",), ("B",)], [[5, 8], [1, np.nan]], "y")
    found, warnings = run("evaluate", output, actuals, *ZERO)
    assert (found["by_level"]["total"]["compared"], warnings) == (1, {"absent-actuals": 1})


def test_zeros_do_not_hide_that_no_key_matches(output):
    actuals = saved(SOLD.assign(item=SOLD.item + "x"), output.parent / "actuals.parquet")
    refused = nnmint("evaluate", output, "--actuals", actuals, *ZERO)
    assert refused.exit_code == 1
    assert "No actual in" in refused.stderr


@pytest.mark.thorough
def test_the_report_warns_or_takes_zeros(output):
    flags = "--actuals", saved(SOLD, output.parent / "actuals.parquet")
    assert "--absent-actuals zero" in reported(output, *flags)
    page = reported(output, *flags, *ZERO)
    assert "--absent-actuals" not in page
    assert "1.41" in page


def test_compare_ranks_as_if_the_zeros_were_written(tmp_path):
    source = saved(triple([[9, 7], [5, 4], [1, 2]]), tmp_path / "forecasts.parquet")
    whole = long_table(["item"], [("A",), ("B",)], [[5, 8], [1, 0]], "y")
    assert run("compare", source, SOLD, "--keys", "item")[1] == {"absent-actuals": 1}
    found = run("compare", source, SOLD, "--keys", "item", *ZERO)
    assert found == run("compare", source, whole, "--keys", "item")


def test_a_whole_day_or_group_without_rows_is_zero_in_any_task(tmp_path, monkeypatch):
    set_limits(monkeypatch, review_task_rows=1)
    forecasts, actuals = crossed()
    output = reconciled(tmp_path, forecasts, *CROSSED, partitions=["country", "ds"])
    is_sold = (actuals.country == "DE") & (actuals.ds != actuals.ds[1]) & (actuals.y > 3)
    found, warnings = run("evaluate", output, actuals[is_sold], *ZERO)
    rows = with_actuals(output, actuals.assign(y=actuals.y * is_sold))
    for entry, own in breakdowns(found, rows):
        assert entry["compared"] == len(own)
        assert entry["mae"]["base"] == pytest.approx((own.forecast - own.y).abs().mean())
    assert not warnings


@pytest.mark.thorough
@pytest.mark.parametrize("days", [59, 36])
def test_periods_are_filled_from_the_first_actual_to_the_last(tmp_path, days):
    output, daily = reconciled(tmp_path, plan(STRADDLED), *PRORATED), sales(days=days)
    is_sold = (daily.y > 3) & ~daily.ds.dt.day.isin([9, 10, 26, 27, 31])
    found, warnings = run("evaluate", output, daily[is_sold], *ZERO)
    assert_scores(found, with_sales(pd.read_parquet(output), daily.assign(y=daily.y * is_sold)))
    assert not warnings
    assert list(run("evaluate", output, daily[is_sold])[1]) == ["absent-actuals"]


def test_periods_warn_of_a_closed_day_and_the_error_names_the_option(tmp_path):
    weeks = plan().query("period == 'week'")
    output, daily = reconciled(tmp_path, weeks, *PLAN), sales()
    assert run("evaluate", output, daily[daily.ds != "2027-01-10"])[1] == {"absent-actuals": 6}
    open_days = saved(daily[daily.ds.dt.day_of_week < 6], tmp_path / "open.parquet")
    refused = nnmint("evaluate", output, "--actuals", open_days)
    assert refused.exit_code == 1
    assert "--absent-actuals zero" in refused.stderr


def test_a_week_that_is_given_is_not_replaced_by_days_of_zero(tmp_path):
    output, daily = reconciled(tmp_path, plan(), *PLAN), sales("2027-01-04", 14)
    is_weekly = (daily[KEYS] == ["N", "tea"]).all(axis=1)
    given = [
        daily[~is_weekly].assign(period="day"),
        by_week(daily[is_weekly]).assign(period="week"),
    ]
    found, _ = run("evaluate", output, pd.concat(given), *ZERO)
    assert found == run("evaluate", output, pd.concat(given))[0]
    assert found["by_kind"]["week"]["overall"]["without_actual"] == 0


def test_a_series_is_not_absent_before_it_exists(tmp_path):
    rows, daily = plan(), sales("2027-01-04", 14)
    rows, daily = (t[(t.store != "N") | (t.ds >= "2027-01-11")] for t in (rows, daily))
    output = reconciled(tmp_path, rows, *PLAN, "--allow-varying")
    found, warnings = run("evaluate", output, daily)
    assert (found["overall"]["without_actual"], warnings) == (0, {})
