"""`nnmint inspect` on rows with periods, and the commands that it prints."""

import re

import numpy as np
import pandas as pd
import pytest

from tests.layouts.test_inspect import command, inspected, run_printed, saved
from tests.review.plans import PLAN, PRORATED, STRADDLED, ends, is_bottom, plan, starts
from tests.seams import set_limits
from tests.support import nnmint

QUARTERS = pd.DataFrame(
    {
        "period": ["year", *["quarter"] * 4],
        "ds": ["2027-01-01", "2027-01-01", "2027-04-01", "2027-07-01", "2027-10-01"],
        "forecast": [6.5, 8, 0, 3, 3],
    }
)


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def is_tea(rows):
    return (rows.store == "N") & (rows.item == "tea")


@pytest.mark.thorough
@pytest.mark.parametrize("source", ["in.parquet", "in.csv", "partitioned"])
def test_kinds_and_overlaps(source):
    rows = plan().assign(ds=lambda rows: rows.ds.dt.date)
    rows.to_csv("in.csv", index=False)
    rows.to_parquet("partitioned", partition_cols=["period", "ds"])
    saved(rows)
    text = inspected(source)
    assert "16 periods from 2027-01-04 to 2027-01-17, 1 group, 2 problems" in text
    assert re.search(r"^  period +text +period$", text, re.M)
    assert re.search(r"^  week +2 periods +2027-01-04 to 2027-01-17 +24 rows$", text, re.M)
    assert "  2027-01-11 to 2027-01-17  7 days, 1 week\n" in text
    assert "No faults found.\n\nRun:" in text
    assert run_printed(text) == list(PLAN)


@pytest.mark.parametrize("flags", [(), ("--period", "period")], ids=["guessed", "given"])
def test_a_csv_file_with_offsets_has_days_of_23_hours(flags):
    hours = [
        t.isoformat() for t in pd.date_range("2027-03-28", periods=23, freq="h", tz="Europe/Berlin")
    ]
    rows = pd.DataFrame(
        {"period": ["day", *["hour"] * 23], "ds": [hours[0], *hours], "forecast": 1.5}
    )
    rows.to_csv("in.csv", index=False)
    text = inspected("in.csv", *flags)
    assert "No faults found." in text
    assert run_printed(text) == ["--period", "period"]


def test_a_key_that_only_the_weeks_sum_by():
    rows = plan()
    rows["region"] = rows.store.map({"007": "south", "7": "south", "N": "north"})
    regions = rows[rows.item.isna() & rows.store.isin(["7", "N"]) & (rows.period == "week")]
    weeks = rows[~is_bottom(rows) & (rows.period == "week")]
    rows = pd.concat([rows[is_bottom(rows) & (rows.period == "day")], weeks])
    text = inspected(saved(pd.concat([rows, regions.assign(store=None)], ignore_index=True)))
    assert run_printed(text) == ["--keys", "store,item,region", "--period", "period"]


def test_period_ends():
    rows = plan()
    source = saved(rows.assign(ds=ends(rows) - pd.Timedelta(days=1)))
    text = inspected(source)
    assert "The dates look like period ends. (--period-label end)" in text
    assert "  2027-01-04 to 2027-01-10  7 days, 1 week\n" in text
    assert run_printed(text) == [*PLAN, "--period-label", "end"]
    text = inspected(source, "--period-label", "end")
    assert "No faults found." in text
    assert command(text)[4:] == [*PLAN, "--period-label", "end"]


def test_month_ends_that_are_partly_covered():
    rows = plan(STRADDLED)
    text = inspected(saved(rows.assign(ds=ends(rows) - pd.Timedelta(days=1))))
    assert run_printed(text) == [*PLAN, "--period-label", "end", "--partial", "prorate"]


@pytest.mark.parametrize(
    ("rows", "flags"),
    [
        (plan(STRADDLED), PRORATED),
        (plan()[lambda rows: ~(is_tea(rows) & (rows.period == "day"))], PRORATED),
        (
            plan()[lambda rows: ~(is_tea(rows) & (rows.ds < "2027-01-11"))],
            (*PLAN, "--allow-varying"),
        ),
    ],
    ids=["straddled", "slow mover", "late item"],
)
def test_flags_that_the_periods_call_for(rows, flags):
    assert run_printed(inspected(saved(rows))) == list(flags)


@pytest.mark.parametrize("sampled", [False, True])
@pytest.mark.parametrize(("kind", "flags"), [("week", []), ("day", ["--missing", "zero"])])
def test_only_a_cell_needs_a_forecast(monkeypatch, sampled, kind, flags):
    set_limits(monkeypatch, inspected_rows=100 if sampled else 1_000)
    rows = plan()
    rows.loc[is_tea(rows) & (rows.period == kind) & (rows.ds == "2027-01-11"), "forecast"] = np.nan
    text = inspected(saved(rows))
    assert ("Only 1 of 2 problems were checked" in text) == sampled
    assert run_printed(text) == [*PLAN, *flags]


@pytest.mark.parametrize(
    ("rows", "fault"),
    [
        (pd.concat([plan(), plan()[:1].assign(period="dya")]), "'dya' at 2027-01-04 is unknown"),
        (pd.concat([plan(), plan()[:1].assign(period=None)]), "have no period"),
        (pd.concat([plan(), plan()[:1].assign(ds=pd.NaT)]), "1 row has no time"),
        (pd.concat([plan(), plan()[:1]]), "1 row is a duplicate"),
        (pd.concat([plan(), plan()[:1].assign(period="1 day")]), "written in two ways"),
        (pd.concat([plan(), plan(starts("month", "2027-01-17", 1))]), "not the 1st of a month"),
        (QUARTERS.assign(ds=[1, 1, 2, 3, 4]), "is not a date"),
        (QUARTERS[1:].assign(period=["quarter"] * 3 + ["month"]), "nothing to reconcile"),
    ],
)
def test_faults_that_reconcile_refuses(rows, fault):
    text = inspected(saved(rows.reset_index(drop=True)))
    assert fault in text
    assert "Mend the faults that have no flag" in text
    refused = nnmint(*command(text)[1:])
    assert (refused.exit_code, fault in refused.stderr) == (1, True)


def test_one_series_and_many_without_keys():
    text = inspected(saved(QUARTERS))
    assert "  2027-01-01 to 2027-12-31  4 quarters, 1 year\n" in text
    assert run_printed(text) == ["--period", "period"]
    pd.concat([QUARTERS.assign(unique_id=name) for name in "abc"]).to_csv("many.csv", index=False)
    text = inspected("many.csv")
    assert "each series adds up over time alone" in text
    assert run_printed(text) == ["--group", "unique_id", "--period", "period"]


def test_ids_with_a_total_need_their_hierarchy():
    source = saved(pd.concat([QUARTERS.assign(unique_id=name) for name in ("Total", "a", "b")]))
    assert command(inspected(source))[4:6] == ["--hierarchy", "HIERARCHY"]
    saved_links = pd.DataFrame({"parent": "Total", "child": ["a", "b"]})
    saved_links.to_csv("links.csv", index=False)
    assert run_printed(inspected(source, "--hierarchy", "links.csv"))[2:] == ["--period", "period"]


def test_words_of_time_that_are_no_periods():
    days = plan(starts("day", "2027-01-04", 2))
    assert "--period" not in command(inspected(saved(days)))
    assert command(inspected("in.parquet", "--period", "period"))[4:] == list(PLAN)
    ahead = days.drop(columns="period").assign(horizon=np.repeat(["1 day", "2 days"], 12))
    assert "--period" not in command(inspected(saved(ahead)))
    terms = days.drop(columns="period").replace({"milk": "month", "tea": "year"})
    assert command(inspected(saved(terms)))[4:] == ["--keys", "store,item"]


def test_a_period_under_an_unusual_name_is_a_doubt():
    text = inspected(saved(plan().rename(columns={"period": "per"})))
    assert "'per' is taken for the length of each row's period" in text
    assert run_printed(text)[2:] == ["--period", "per"]
    assert command(inspected("in.parquet", "--group", "per"))[6:] == ["--group", "per"]
