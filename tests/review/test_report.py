import base64
import html
import os
import re
import shutil
import subprocess
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest

from tests.review.outputs import (
    CROSSED,
    as_draws,
    contents,
    crossed,
    reconciled,
    saved,
    with_actuals,
    with_ids,
    with_intervals,
)
from tests.seams import set_limits, watch
from tests.support import long_table, nnmint, triple

MARKUP = "<script>document.title='ran'</script>"


def reported(output, *flags):
    page = output.parent / "report.html"
    result = nnmint("report", output, "--to", page, *flags)
    assert result.exit_code == 0, result.output
    return page.read_text(encoding="utf-8")


def text_of(markup):
    return " ".join(html.unescape(re.sub(r"<[^>]+>", " ", markup)).split())


def table_rows(page, kind, number=0):
    table = re.findall(rf'<table class="{kind}">.*?</thead>(.*?)</table>', page, re.S)[number]
    rows = re.findall(r"<tr>(.*?)</tr>", table, re.S)
    return [[text_of(cell) for cell in re.findall(r"<td.*?</td>", row, re.S)] for row in rows]


def images(page):
    return [base64.b64decode(data) for data in re.findall(r'svg\+xml;base64,([^"]+)"', page)]


@pytest.fixture
def output(tmp_path):
    """Under ols, 4 = -3 + 6 becomes 5 = 0 + 5."""
    return reconciled(tmp_path, triple([4, -3, 6]), "--keys", "item", "--weights", "ols")


@pytest.fixture
def drawn(monkeypatch):
    """The times and lines of each chart."""
    return watch(monkeypatch, "line_chart")


def test_figures_worked_by_hand(output, tmp_path):
    page = reported(output, "--actuals", saved(triple([0, 1, 5], "y"), tmp_path / "y.parquet"))
    assert table_rows(page, "levels") == [
        ["total", "1", "25.0%", "25.0%", "+25.0%", "0"],
        ["item (bottom)", "2", "–", "44.4%", "+22.2%", "1"],
    ]
    assert table_rows(page, "accuracy")[0][:4] == ["total", "2.00", "1.00", "50.0% lower"]
    assert table_rows(page, "top-series", 2) == [["item A", "2027-01-04", "-3.00", "0", "+3.00"]]
    assert "Negative forecasts: 1 before, 0 after" in page
    assert "Reading the forecasts" in page


def test_summaries_of_many_tasks_match_pandas(tmp_path, monkeypatch, drawn):
    set_limits(monkeypatch, review_task_rows=1)
    forecasts, actuals = crossed()
    forecasts.loc[1, "forecast"] = np.nan
    flags = ("--keys", "store,item", "--group", "country")
    output = reconciled(tmp_path, forecasts, *flags, partitions=["country", "ds"])
    page = reported(output, "--actuals", saved(actuals, tmp_path / "y.parquet"))

    rows = with_actuals(output, actuals)
    rows["moved"] = (rows["forecast_reconciled"] - rows["forecast"]).abs()
    moved = {row[0].removesuffix(" (bottom)"): row[3] for row in table_rows(page, "levels")}
    assert moved == {
        level: f"{own['moved'].sum() / own['forecast'].abs().sum():.1%}"
        for level, own in rows.groupby("level")
    }
    bottom = rows[rows["level"] == "store × item"].sort_values("moved", ascending=False)
    largest = bottom.drop_duplicates(["country", "store", "item"])[:8]
    assert [row[:2] for row in table_rows(page, "top-series", 1)] == [
        [f"country {r.country} · store {r.store} · item {r.item}", r.ds]
        for r in largest.itertuples()
    ]
    place = re.findall("<figcaption>(.*?)<", page).index("country DE · total")
    times, lines, *_ = drawn[place]
    total = rows[(rows["level"] == "total") & (rows["country"] == "DE")].sort_values("ds")
    assert times == list(total["ds"])
    expected = total[["forecast", "forecast_reconciled", "y"]].to_numpy().T
    np.testing.assert_allclose([lines[k] for k in ("base", "reconciled", "actual")], expected)


@pytest.mark.thorough
def test_each_value_column_has_a_section_and_nothing_is_fetched(tmp_path):
    flags = ("--keys", "store,item", "--group", "country", "--value", "forecast,other")
    page = reported(reconciled(tmp_path, crossed()[0], *flags))
    assert re.findall("<h2>(.*?)</h2>", page) == ["forecast", "other"]
    assert "Accuracy" not in page
    assert set(re.findall(r'(?:src|href)="(\w+):', page)) == {"data"}


@pytest.mark.thorough
def test_fans_and_coverage_match_pandas(tmp_path, monkeypatch, drawn):
    covered = watch(monkeypatch, "coverage_chart")
    forecasts, actuals = crossed(["DE"])
    flags = (*CROSSED[:4], "--quantiles", "0.1,0.5,0.9,0.95")
    output = reconciled(tmp_path, with_intervals(forecasts), *flags)
    page = reported(output, "--actuals", saved(actuals, tmp_path / "y.parquet"))

    rows = with_actuals(output, actuals).rename(columns=lambda c: c.removeprefix("forecast_"))
    total = rows[rows["level"] == "total"].sort_values("ds")
    *_, (narrow, wide) = drawn[re.findall("<figcaption>(.*?)<", page).index("country DE · total")]
    np.testing.assert_allclose(narrow, total[["reconciled_q10", "reconciled_q90"]])
    np.testing.assert_allclose(wide, total[["reconciled", "reconciled_q95"]])
    rows["base"] = rows["y"].between(rows["forecast-lo-80"], rows["forecast-hi-80"])
    rows["after"] = rows["y"].between(rows["reconciled_q10"], rows["reconciled_q90"])
    [(levels, intervals, _)] = covered
    held = rows.groupby("level")[["base", "after"]].mean().loc[levels].to_numpy()
    assert list(intervals) == ["80%", "up to q95"]
    np.testing.assert_allclose([(one.base, one.reconciled) for one in intervals["80%"]], held)
    shown = [row[6:8] for row in table_rows(page, "quantiles")]
    assert shown == [[f"{share:.1%}" for share in pair] for pair in held]


def test_draws_count_once_for_each_series_and_time(tmp_path, drawn):
    forecasts = as_draws(crossed(["DE"], days=1)[0])
    flags = (*CROSSED[:4], "--sample", "draw", "--quantiles", "0.25,0.75")
    output = reconciled(tmp_path, forecasts, *flags)
    page = reported(output)
    assert sum(int(row[1]) for row in table_rows(page, "levels")) == 12
    total = pd.read_parquet(output).query("store.isna() and item.isna()")
    _, lines, _, [band] = drawn[re.findall("<figcaption>(.*?)<", page).index("country DE · total")]
    assert lines["base"] == pytest.approx([total["forecast"].mean()])
    assert lines["reconciled"] == pytest.approx([total["forecast_reconciled"].mean()])
    np.testing.assert_allclose(band, [total["forecast_reconciled"].quantile([0.25, 0.75])])


def test_ids_are_named_as_they_are(tmp_path):
    page = reported(with_ids(tmp_path)[0])
    assert [row[0] for row in table_rows(page, "top-series")] == ["T", "A"]
    assert "Bottom series: none changed" in page


def test_forecasts_that_are_all_zero(tmp_path):
    output = reconciled(tmp_path, triple([0, 0, 0]), "--keys", "item")
    page = reported(output, "--actuals", saved(triple([0, 0, 0], "y"), tmp_path / "y.parquet"))
    assert "nothing to draw" in page
    assert not re.search(r"\b(nan|inf|None)\b", text_of(page))


def test_times_are_drawn_as_plain_text(tmp_path):
    times = [r"$\oops$ <b>&", "一月\x01"]
    forecasts = pd.concat(triple([4, 1, 2]).assign(ds=time) for time in times)
    page = reported(reconciled(tmp_path, forecasts, "--keys", "item"))
    drawing = ElementTree.fromstring(images(page)[0])
    assert {times[0], "一月"} <= {text.strip() for text in drawing.itertext()}


@pytest.mark.long
def test_the_page_stays_small_with_many_levels_horizons_and_long_names(tmp_path):
    ids = [f"{'long' * 200}{number}" for number in range(60)]
    links = saved(pd.DataFrame({"parent": ids[:-1], "child": ids[1:]}), tmp_path / "links.parquet")
    values = np.random.default_rng(0).uniform(1, 9, (60, 600))
    frame = long_table(["unique_id"], [(name,) for name in ids], values)
    frame = frame.assign(p10=frame["forecast"] - 1, p90=frame["forecast"] + 1)
    fan = ("--quantiles", "0.025,0.1,0.25,0.75,0.9,0.975", "--draws", 2, "--method", "bottom-up")
    actuals = saved(frame.rename(columns={"forecast": "y"}), tmp_path / "y.parquet")
    page = reported(reconciled(tmp_path, frame, "--hierarchy", links, *fan), "--actuals", actuals)
    assert "40 of 60 levels" in page
    assert table_rows(page, "levels")[-1][0] == "bottom"
    assert len(page.encode()) < 5_000_000 / 8  # a page has up to eight such sections


def test_only_an_earlier_report_is_replaced(output, tmp_path):
    assert reported(output) == reported(output)
    notes = tmp_path / "notes.html"
    notes.write_text("<!doctype html><p>Mine</p>" * 9)
    before = contents(tmp_path)
    for target, code, message in [
        (notes, 1, "is not an earlier report"),
        (output / "report.html", 2, "inside the output"),
        (tmp_path, 2, "is a folder"),
    ]:
        result = nnmint("report", output, "--to", target)
        assert (result.exit_code, message in result.stderr) == (code, True)
    assert contents(tmp_path) == before


@pytest.mark.thorough
def test_chromium_shows_markup_in_a_key_as_text(tmp_path):
    browser = shutil.which("chromium") or shutil.which("chromium-browser")
    if browser is None:
        pytest.skip("Chromium is not on PATH; install it to test the report in a browser")
    frame = long_table(["item"], [(None,), (MARKUP,), ("$1 & $2",)], [[9, 8], [3, 2], [4, 4]])
    output = reconciled(tmp_path, frame, "--keys", "item")
    page = reported(output)
    # A frame lets a script of ours read what is displayed, and leaves the page as it is.
    (tmp_path / "viewer.html").write_text(
        """<meta charset="utf-8"><pre></pre><iframe src="report.html" width="1100" onload="
        const page = this.contentDocument;
        const drawn = [...page.images].filter(image => image.naturalWidth > 0).length;
        document.querySelector('pre').textContent = `title: ${page.title};
            scripts: ${page.scripts.length}; charts: ${drawn}; ${page.body.innerText}`;
        "></iframe>"""
    )
    flags = [
        "--headless",
        "--disable-gpu",
        "--disable-quic",
        "--no-first-run",
        "--disable-background-networking",
        "--disable-component-update",
        "--disable-sync",
        "--host-resolver-rules=MAP * ~NOTFOUND",
        "--allow-file-access-from-files",
        f"--user-data-dir={tmp_path / 'profile'}",
    ]
    if hasattr(os, "geteuid") and os.geteuid() == 0:
        flags.append("--no-sandbox")  # Chromium does not start as root without it
    command = [browser, *flags, "--dump-dom", (tmp_path / "viewer.html").as_uri()]
    dom = subprocess.run(command, capture_output=True, encoding="utf-8", check=True, timeout=120)
    shown = text_of(re.search("<pre>(.*)</pre>", dom.stdout, re.S)[1])
    assert shown.startswith("title: Forecast reconciliation: out; scripts: 0; charts: 3;")
    assert len(images(page)) == 3
    assert f"item {MARKUP}" in shown
    assert "item $1 & $2" in shown
