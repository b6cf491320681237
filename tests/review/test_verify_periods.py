import numpy as np
import pandas as pd
import pytest

from tests.review.outputs import faults, reconciled, saved
from tests.review.plans import PLAN, PRORATED, STRADDLED, is_bottom, plan, starts, tamper
from tests.seams import set_limits
from tests.support import nnmint

COLUMN = "forecast_reconciled"


def verified(output):
    result = nnmint("verify", output)
    assert result.exit_code == 0, result.output
    return result.stdout


def at(rows, kind, day):
    return (rows.period == kind) & (rows.ds == day)


def over_milk(rows):
    """The bottom series N, milk, and every aggregate of it."""
    return (rows.store.isna() | (rows.store == "N")) & (rows.item.isna() | (rows.item == "milk"))


def add(output, amounts, column=COLUMN):
    tamper(output, lambda rows: rows.assign(**{column: rows[column] + amounts(rows)}))


def uneven():
    """Stores have only weeks, items only days, and the third week has no days."""
    rows = plan([*starts("day", "2027-01-04", 14), *starts("week", "2027-01-04", 3)])
    rows = rows[~(rows.store.notna() & rows.item.isna() & (rows.period == "day"))]
    return rows[~(rows.store.isna() & rows.item.notna() & (rows.period == "week"))]


def slow_mover():
    rows = plan()
    return rows[~(is_bottom(rows) & over_milk(rows) & (rows.period == "day"))]


def late_item():
    rows = plan()
    return rows[~(is_bottom(rows) & over_milk(rows) & (rows.ds < "2027-01-07"))]


@pytest.mark.thorough
@pytest.mark.parametrize("method", ["nonnegative", "unconstrained", "clip", "bottom-up"])
@pytest.mark.parametrize(
    ("rows", "flags"),
    [
        (uneven(), PLAN),
        (plan(STRADDLED), PRORATED),
        (slow_mover(), PRORATED),
        (late_item(), (*PLAN, "--allow-varying")),
    ],
    ids=["uneven", "straddled", "slow mover", "late item"],
)
def test_every_method_keeps_its_promises(tmp_path, method, rows, flags):
    rows = rows.assign(forecast=rows.forecast * np.where(np.arange(len(rows)) % 5, 1, -3))
    text = verified(reconciled(tmp_path, rows, *flags, "--method", method))
    assert f"Verified {len(rows)} rows" in text
    assert "coherent over series and time" in text
    assert ("Prorated shares are not in the output" in text) == (flags == PRORATED)


def test_a_change_that_only_the_sum_over_time_gives_away(tmp_path):
    output = reconciled(tmp_path, plan(), *PLAN)
    add(output, lambda rows: over_milk(rows) & at(rows, "week", "2027-01-11"))
    message = faults(output)
    assert f"4 forecasts in '{COLUMN}' not the sum of the shorter periods" in message
    assert "in the week from 2027-01-11: " in message
    assert "bottom series" not in message
    evaluated = nnmint("report", output, "--to", tmp_path / "report.html")
    assert "not the sum of the shorter periods" in evaluated.stderr


def test_a_change_that_only_the_sum_over_series_gives_away(tmp_path):
    output = reconciled(tmp_path, plan().assign(country="DE"), *PLAN, "--group", "country")
    total = lambda rows: rows.store.isna() & rows.item.isna()  # noqa: E731
    add(output, lambda rows: total(rows) & (rows.ds == "2027-01-04"))
    message = faults(output)
    assert "2 forecasts in 'forecast_reconciled' not the sum of the bottom series" in message
    assert "first the total in the day from 2027-01-04 (country=DE): " in message
    assert "shorter periods" not in message


def test_weeks_of_aggregates_are_summed_from_days_of_the_bottom(tmp_path):
    rows = plan()
    output = reconciled(tmp_path, rows[is_bottom(rows) == (rows.period == "day")], *PLAN)
    verified(output)
    add(output, lambda rows: is_bottom(rows) & over_milk(rows) & (rows.ds == "2027-01-13"))
    assert "3 forecasts in 'forecast_reconciled' not the sum of the bottom series" in faults(output)


def test_a_prorated_month_is_at_least_its_days(tmp_path):
    output = reconciled(tmp_path, plan(STRADDLED), *PRORATED)
    add(output, lambda rows: -0.9 * rows[COLUMN] * at(rows, "month", "2027-02-01"))
    message = faults(output)
    assert f"6 forecasts in '{COLUMN}' less than the parts that have rows" in message
    assert "month from 2027-02-01" in message
    assert "not the sum" not in message


@pytest.mark.parametrize(
    ("changed", "fault"),
    [
        (lambda rows: at(rows, "month", "2027-01-01") & is_bottom(rows), "bottom series"),
        (lambda rows: at(rows, "week", "2027-02-01") & over_milk(rows), "shorter periods"),
    ],
)
def test_what_prorating_leaves_is_checked_exactly(tmp_path, changed, fault):
    output = reconciled(tmp_path, plan(STRADDLED), *PRORATED)
    add(output, lambda rows: 1e-6 * changed(rows))
    assert f"not the sum of the {fault}" in faults(output)


def test_aggregates_over_a_series_without_days_are_checked_against_each_other(tmp_path):
    output = reconciled(tmp_path, slow_mover(), *PRORATED)

    def moved(rows):
        days = 1e-3 * at(rows, "day", "2027-01-05") - 1e-3 * at(rows, "day", "2027-01-06")
        return days * (rows.store.isna() & rows.item.isna())

    add(output, moved)
    assert f"2 forecasts in '{COLUMN}' not the sum of the series beneath" in faults(output)


@pytest.mark.parametrize(("rows", "flags"), [(plan(), PLAN), (slow_mover(), PRORATED)])
def test_fixed_rows(tmp_path, rows, flags):
    is_fixed = at(rows, "week", "2027-01-04") & is_bottom(rows)
    is_fixed |= at(rows, "day", "2027-01-12") & rows.item.isna() & rows.store.notna()
    flags = (*flags, "--fixed", "signed", "--tolerance", "1e-4")
    output = reconciled(tmp_path, rows.assign(signed=is_fixed), *flags)
    verified(output)
    add(output, lambda rows: 1e-9 * rows.signed)
    message = faults(output)
    assert f"9 forecasts in '{COLUMN}' fixed, yet changed" in message
    assert "not the sum" not in message


def test_bottom_up_keeps_days_and_not_weeks(tmp_path):
    output = reconciled(tmp_path, plan(), *PLAN, "--method", "bottom-up")
    add(output, lambda rows: over_milk(rows) & (rows.ds == "2027-01-04"))
    message = faults(output)
    assert f"1 forecast in '{COLUMN}' changed at the bottom" in message
    assert "not the sum" not in message


@pytest.mark.thorough
@pytest.mark.parametrize("partitions", [["period"], ["period", "ds"], ["ds"]])
def test_a_task_gets_whole_stretches(tmp_path, monkeypatch, partitions):
    set_limits(monkeypatch, review_task_rows=1)
    rows = plan([*starts("day", "2027-01-04", 84), *starts("week", "2027-01-04", 12)])
    output = reconciled(tmp_path, rows.assign(ds=rows.ds.dt.date), *PLAN, partitions=partitions)
    assert len({path.name for path in output.rglob("*.parquet")}) > 1
    assert "Verified 1,152 rows" in verified(output)
    lost = min(output.rglob("*.parquet"))
    lost.unlink()
    assert [line for line in faults(output).splitlines() if line.startswith("- ")] == [
        f"- {lost.relative_to(output)} is missing."
    ]


def test_one_series_without_keys(tmp_path):
    times = ["2027-01-01", "2027-01-01", "2027-04-01", "2027-07-01", "2027-10-01"]
    rows = pd.DataFrame({"period": ["year", *["quarter"] * 4], "ds": times})
    output = reconciled(tmp_path, rows.assign(forecast=[6.0, 8, 0, 3, 3]), "--period", "period")
    verified(output)
    add(output, lambda rows: rows.period == "year")
    assert "the year from 2027-01-01: 11.5714285714286 instead of 10.5714285714286" in faults(
        output
    )


def test_ids(tmp_path):
    links = saved(pd.DataFrame({"parent": "T", "child": ["A", "B"]}), tmp_path / "links.parquet")
    rows = plan().query("store == 'N'").assign(unique_id=["T", "A", "B"] * 16)
    rows = rows[(rows.unique_id != "T") | (rows.ds == "2027-01-04")].drop(columns=["store", "item"])
    output = reconciled(tmp_path, rows, "--hierarchy", links, "--period", "period")
    verified(output)
    add(output, lambda rows: (rows.unique_id == "A") & at(rows, "week", "2027-01-11"))
    assert "unique_id=A in the week from 2027-01-11" in faults(output)
