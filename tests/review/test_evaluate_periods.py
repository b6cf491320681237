import re

import numpy as np
import pandas as pd
import pytest

from tests.review.outputs import KEYS, evaluated, reconciled, saved
from tests.review.plans import (
    PLAN,
    PRORATED,
    STRADDLED,
    ends,
    is_bottom,
    plan,
    sales,
    starts,
    with_sales,
)
from tests.seams import set_limits
from tests.support import nnmint

WEEKS = starts("week", "2027-01-04", 2)


def scored(output, actuals, *flags, partitions=None):
    path = saved(actuals, output.parent / "actuals.parquet", partitions)
    return evaluated(output, path, *flags)["forecast"]


def refusal(output, actuals):
    result = nnmint("evaluate", output, "--actuals", saved(actuals, output.parent / "a.parquet"))
    assert result.exit_code == 1, result.output
    return result.stderr


def entries(found, rows):
    """Yield the entries of evaluate's JSON, each with the `rows` that it covers."""
    assert set(found["by_kind"]) == set(found["pooled_kinds"]) == set(rows.period)
    yield found["overall"], rows
    for kind, own in rows.groupby("period"):
        scores = found["by_kind"][kind]
        assert set(scores["by_level"]) == set(own.level)
        yield scores["overall"], own
        for level, some in own.groupby("level"):
            yield scores["by_level"][level], some
        for day, some in own.groupby("ds"):
            yield scores["by_horizon"][f"{kind} from {day:%Y-%m-%d}"], some


def assert_scores(found, rows):
    for entry, own in entries(found, rows):
        compared = own.dropna(subset=["y", "forecast"])
        counts = entry["forecasts"], entry["compared"], entry["without_actual"]
        assert counts == (len(own), len(compared), own.y.isna().sum())
        for side, column in (("base", "forecast"), ("reconciled", "forecast_reconciled")):
            error = compared[column] - compared.y
            wanted = [np.sqrt((error**2).mean()), error.mean()] if len(error) else [None, None]
            assert [entry["rmse"][side], entry["bias"][side]] == pytest.approx(wanted)


def by_week(daily):
    monday = daily.ds - pd.to_timedelta(daily.ds.dt.day_of_week, "D")
    return daily.assign(ds=monday).groupby([*KEYS, "ds"], as_index=False).y.sum()


@pytest.mark.thorough
@pytest.mark.parametrize("partitions", [None, ["period", "ds"]])
def test_days_are_summed_over_weeks_and_prorated_months(tmp_path, partitions):
    rows = plan(STRADDLED)
    rows = rows[~(rows.item.isna() & rows.store.notna() & (rows.period != "month"))]
    rows.loc[rows.index[rows.period == "week"][-1], "forecast"] = np.nan
    output = reconciled(tmp_path, rows.assign(ds=rows.ds.dt.date), *PRORATED, partitions=partitions)
    daily = sales().drop(index=6 * 33)  # one series lacks the 3rd of February
    found = scored(output, daily.assign(ds=daily.ds.dt.date), partitions=partitions and ["ds"])
    assert_scores(found, with_sales(pd.read_parquet(output), daily))
    assert found["by_kind"]["month"]["overall"]["without_actual"] == 4
    assert (found["assumed_period"], found["overall"]["without_base"]) == ("day", 1)


def test_a_level_has_one_name_whichever_others_its_stretch_has(tmp_path):
    rows = plan()
    rows = rows[(rows.ds < "2027-01-11") | rows.store.notna() | rows.item.isna()]
    output = reconciled(tmp_path, rows, *PLAN)
    found = scored(output, sales())
    assert list(found["by_level"]) == ["total", "item", "store", "store × item"]
    assert_scores(found, with_sales(pd.read_parquet(output), sales()))


def test_text_keeps_the_kinds_apart_and_says_what_an_actual_covers(tmp_path):
    output = reconciled(tmp_path, plan(), *PLAN)
    text = nnmint("evaluate", output, "--actuals", saved(sales(), tmp_path / "a.parquet")).stdout
    assert "Each actual is taken to cover one day, from the spacing of their times." in text
    assert re.findall(r"^level, per (\w+)", text, re.M) == ["day", "week"]
    assert re.findall(r"^all levels +(\d+)", text, re.M) == ["168", "24"]
    assert re.search(r"^day from 2027-01-17 .*\nweek from 2027-01-04 +12 ", text, re.M)


def test_actuals_finer_than_any_forecast_in_many_tasks(tmp_path, monkeypatch):
    set_limits(monkeypatch, review_task_rows=1)
    rows = plan(starts("week", "2027-01-04", 3))
    rows = pd.concat([rows.assign(model=m, forecast=rows.forecast + k) for k, m in enumerate("ab")])
    output = reconciled(tmp_path, rows, *PLAN, "--group", "model", partitions=["model"])
    assert_scores(scored(output, sales()), with_sales(pd.read_parquet(output), sales()))


def test_groups_have_their_own_actuals(tmp_path):
    later = [(kind, day + pd.Timedelta(days=3)) for kind, day in WEEKS]
    rows = pd.concat([plan().assign(country="DE"), plan(later).assign(country="FR")])
    output = reconciled(tmp_path, rows, *PLAN, "--group", "country")
    seen = {"FR": sales(seed=2), "DE": sales(seed=3), "IT": sales()}
    actuals = pd.concat([own.assign(country=name) for name, own in seen.items()])
    groups = pd.read_parquet(output).groupby("country")
    assert_scores(scored(output, actuals), pd.concat(with_sales(g, seen[c]) for c, g in groups))


def test_days_and_weeks_of_actuals_count_once(tmp_path):
    output, daily = reconciled(tmp_path, plan(STRADDLED), *PRORATED), sales()
    weekly = by_week(daily).query("'2027-01-04' <= ds < '2027-03-01'")
    # February has only weeks after its first.
    days = daily.query("ds < '2027-02-08'")
    found = scored(output, pd.concat([days.assign(period="day"), weekly.assign(period="7 days")]))
    assert_scores(found, with_sales(pd.read_parquet(output), daily))
    assert (found["assumed_period"], found["overall"]["without_actual"]) == (None, 0)


def test_weekly_actuals_leave_days_unscored(tmp_path):
    output = reconciled(tmp_path, plan(), *PLAN)
    found, rows = scored(output, by_week(sales())), with_sales(pd.read_parquet(output), sales())
    assert found["assumed_period"] == "week"
    assert_scores(found, rows.assign(y=rows.y.where(rows.period == "week")))


def test_actuals_of_one_time_have_the_shortest_kind(tmp_path):
    output, daily = reconciled(tmp_path, plan(), *PLAN), sales("2027-01-04", 1)
    assert_scores(scored(output, daily), with_sales(pd.read_parquet(output), daily))
    text = nnmint("evaluate", output, "--actuals", tmp_path / "actuals.parquet").stdout
    assert "one day, the forecasts' shortest period, since they have only one time" in text


@pytest.mark.thorough
def test_actuals_follow_the_period_label(tmp_path):
    rows = plan().assign(start=lambda rows: rows.ds)
    rows["ds"] = ends(rows) - pd.Timedelta(days=1)
    output = reconciled(tmp_path, rows, *PLAN, "--period-label", "end")
    wanted = with_sales(pd.read_parquet(output).assign(ds=lambda rows: rows.start), sales())
    assert_scores(scored(output, sales()), wanted)
    weekly = by_week(sales()).assign(ds=lambda rows: rows.ds + pd.Timedelta(days=6))
    assert_scores(scored(output, weekly), wanted.assign(y=wanted.y.where(wanted.period == "week")))


@pytest.mark.parametrize("zones", [("Europe/Berlin", "UTC"), (None, "Europe/Berlin")])
def test_hours_fill_a_day_of_25(tmp_path, zones):
    days = pd.to_datetime(["2027-10-30", "2027-10-31", "2027-10-30"]).tz_localize(zones[0])
    rows = pd.DataFrame({"ds": days, "period": ["day", "day", "2 days"], "forecast": 0.0})
    output = reconciled(tmp_path, rows, "--period", "period")
    hours = pd.date_range("2027-10-29", periods=100, freq="h", tz="Europe/Berlin")
    found = scored(output, pd.DataFrame({"ds": hours.tz_convert(zones[1]), "y": 1.0}))
    assert [one["mae"]["base"] for one in found["by_horizon"].values()] == [24, 25, 49]


def test_actuals_in_csv_keep_their_offsets(tmp_path):
    """Read as UTC, the hours would fill other days than those of their own clock."""
    days = pd.to_datetime(["2027-10-30", "2027-10-31", "2027-10-30"])
    rows = pd.DataFrame({"ds": days, "period": ["day", "day", "2 days"], "forecast": 0.0})
    output = reconciled(tmp_path, rows, "--period", "period")
    hours = pd.date_range("2027-10-29", periods=100, freq="h", tz="Europe/Berlin")
    pd.DataFrame({"ds": hours, "y": 1.0}).to_csv(tmp_path / "sales.csv", index=False)
    found = evaluated(output, tmp_path / "sales.csv")["forecast"]
    assert [one["mae"]["base"] for one in found["by_horizon"].values()] == [24, 25, 49]


def test_dates_match_midnights_of_any_zone(tmp_path):
    rows = plan()
    output = reconciled(tmp_path, rows.assign(ds=rows.ds.dt.tz_localize("Asia/Tokyo")), *PLAN)
    local = pd.read_parquet(output).assign(ds=lambda rows: rows.ds.dt.tz_localize(None))
    sales().to_csv(tmp_path / "sales.csv", index=False)
    assert_scores(evaluated(output, tmp_path / "sales.csv")["forecast"], with_sales(local, sales()))


@pytest.mark.thorough
def test_a_series_counts_only_while_it_has_forecasts(tmp_path):
    def is_early(rows):
        return (
            is_bottom(rows) & (rows.store == "N") & (rows.item == "tea") & (rows.ds < "2027-01-07")
        )

    output = reconciled(tmp_path, plan()[~is_early(plan())], *PLAN, "--allow-varying")
    daily = sales()
    wanted = with_sales(pd.read_parquet(output), daily.assign(y=daily.y * ~is_early(daily)))
    assert_scores(scored(output, daily), wanted)
    assert_scores(scored(output, daily[~is_early(daily)]), wanted)


def test_bad_actuals(tmp_path):
    output, daily = reconciled(tmp_path, plan(WEEKS), *PLAN), sales()
    message = refusal(output, pd.concat([daily, by_week(daily)]))
    assert "is a duplicate" in message
    assert "If the rows differ in length, add 'period'" in message
    twice = pd.concat([daily.assign(period="day"), daily.assign(period="1 day")])
    assert "is a duplicate" in refusal(output, twice)
    assert re.search(
        "'dya' at .* unknown in the actuals", refusal(output, daily.assign(period="dya"))
    )
    assert "'7' is not a date in the actuals" in refusal(output, daily.assign(ds=7))
    assert "is infinite" in refusal(output, daily.assign(y=np.inf))
    for useless in (sales("2028-01-01"), daily[daily.ds.dt.day_of_week < 5]):
        message = refusal(output, useless)
        assert "No actual in" in message
        assert "taken to cover one day" in message
    assert re.search("'(Milk|Tea)'", refusal(output, daily.assign(item=daily.item.str.title())))
