import re

import pandas as pd

from tests.review.outputs import reconciled, saved
from tests.review.plans import PLAN, PRORATED, STRADDLED, is_bottom, plan, sales, with_sales
from tests.seams import step_in
from tests.support import nnmint


def page_of(output, *flags):
    result = nnmint("report", output, "--to", output.parent / "report.html", *flags)
    assert result.exit_code == 0, result.output
    return (output.parent / "report.html").read_text(encoding="utf-8")


def cells(page, table):
    """Return the rows of the tables of a class, by kind and level."""
    found, kind = {}, None
    for body in re.findall(rf'<table class="{table}.*?">.*?</table>', page, re.S):
        for row in re.findall(r"<tr>.*?</tr>", body, re.S):
            texts = re.findall(r"<t[dh][^>]*>(.*?)</t[dh]>", row, re.S)
            name, *rest = (re.sub("<.*?>", "", text).strip() for text in texts)
            if name.startswith("Level, per "):
                kind = name.removeprefix("Level, per ")
            else:
                found[kind, name] = rest
    return found


def test_gaps_and_accuracy_by_level_and_kind(tmp_path, monkeypatch):
    drawn = []
    step_in(monkeypatch, "line_chart", lambda _draw, times, lines, *_: drawn.append((times, lines)))
    output = reconciled(tmp_path, plan(STRADDLED), *PRORATED)
    page = page_of(output, "--actuals", saved(sales(), tmp_path / "sales.parquet"))
    assert "14 days, 2 weeks, 2 months, 2027-01-01 to 2027-02-28" in page
    assert "Each actual is taken to cover one day" in page

    rows = with_sales(pd.read_parquet(output), sales())
    total = rows[rows.level == "total"].set_index(["period", "ds"]).sort_index()
    weeks = total.loc["week"]
    bottom = rows[is_bottom(rows) & (rows.period == "week")].groupby("ds").forecast.sum()
    days = total.loc["day"].forecast.to_numpy().reshape(2, 7).sum(axis=1)
    shares = [
        f"{100 * (weeks.forecast - other).abs().sum() / weeks.forecast.sum():.1f}%"
        for other in (bottom, days, weeks.forecast_reconciled)
    ]
    levels = cells(page, "levels")
    assert levels["week", "total"][:4] == ["2", *shares]
    assert levels["day", "total"][2] == levels["month", "total"][2] == "–"
    rmse = ((weeks.forecast - weeks.y) ** 2).mean() ** 0.5
    assert float(cells(page, "accuracy")["week", "total"][0]) == float(f"{rmse:.3g}")

    assert re.findall("<figcaption>total, per (.*?)<", page) == ["day", "week", "month"]
    times, lines = drawn[4]  # after the days' three series and their error
    assert times == ["2027-01-25", "2027-02-01"]
    assert lines["reconciled"] == weeks.forecast_reconciled.tolist()


def test_levels_with_only_some_periods(tmp_path):
    rows = plan()
    page = page_of(reconciled(tmp_path, rows[is_bottom(rows) == (rows.period == "day")], *PLAN))
    levels = cells(page, "levels")
    assert [level for kind, level in levels if kind == "day"] == ["store × item (bottom)"]
    days = rows[is_bottom(rows) & (rows.period == "day")].forecast.to_numpy().reshape(2, -1)
    weeks = rows[rows.store.isna() & rows.item.isna() & (rows.period == "week")].forecast
    gap = (weeks - days.sum(axis=1)).abs().sum() / weeks.sum()
    assert levels["week", "total"][:3] == ["2", f"{100 * gap:.1f}%", "–"]
    assert "total, per week" in page
    assert "total, per day" not in page
