"""`verify`, `evaluate` and `report` as functions, on runs with robust weights and matched draws."""

import inspect
import re
from statistics import NormalDist

import numpy as np
import pandas as pd
import pytest

import nnmint_dask
from nnmint_dask import InputError, NnmintWarning, compare, evaluate, report, verify
from tests.periods.support import KEYS as SHOP_KEYS
from tests.periods.support import shop
from tests.review.outputs import (
    CROSSED,
    crossed,
    evaluated,
    faults,
    forge,
    past_residuals,
    reconciled,
    saved,
    with_actuals,
    with_intervals,
)
from tests.support import nnmint

MATCHED = (*CROSSED, "--quantiles", "0.1,0.9", "--match-point", "--keep-draws", "--draws", "40")
every_function = pytest.mark.parametrize("name", ["verify", "evaluate", "report", "compare"])


@every_function
def test_a_function_takes_and_explains_each_flag_of_its_command(name):
    function, text = getattr(nnmint_dask, name), nnmint(name, "--help").stdout
    flags = {flag.replace("-", "_") for flag in re.findall(r"^  --([a-z-]+)", text, re.M)}
    names = list(inspect.signature(function).parameters)
    assert set(names[1:]) == flags - {"json", "all"}
    assert re.findall(r"^    (\w+): ", inspect.getdoc(function), re.M) == names
    with pytest.raises(InputError, match="Did you mean 'workers'"):
        function(wrokers=1)


def test_the_functions_give_what_the_commands_print(tmp_path):
    forecasts, actuals = crossed()
    output, seen = reconciled(tmp_path, forecasts, *CROSSED), saved(actuals, tmp_path / "y.parquet")
    checked, scores = verify(output), evaluate(output, seen)
    assert (checked.rows, f"{checked}\n") == (len(forecasts), nnmint("verify", output).stdout)
    assert f"{scores}\n" == nnmint("evaluate", output, "--actuals", seen).stdout
    assert report(output, tmp_path / "page.html", actuals=seen) == scores
    with pytest.warns(NnmintWarning, match="without `actuals`: `actual`"):
        assert report(output, tmp_path / "page.html", actual="sales").values == {}
    with pytest.raises(InputError, match="`absent_actuals` cannot be 'none'"):
        evaluate(output, seen, absent_actuals="none")
    with pytest.raises(InputError, match="`actuals` must be a path, not DataFrame"):
        evaluate(output, actuals)
    (output / "_SUCCESS").unlink()
    with pytest.raises(InputError, match="_SUCCESS is missing"):
        verify(output)


def test_rows_without_a_base_are_scored_on_their_reconciled_side(tmp_path):
    forecasts, actuals = crossed()
    forecasts.loc[forecasts.item.isna() & (forecasts.store == "N"), "forecast"] = np.nan
    output = reconciled(tmp_path, with_intervals(forecasts), *MATCHED)
    seen, rows = saved(actuals, tmp_path / "y.parquet"), with_actuals(output, actuals)
    rows, found = rows[rows.forecast.isna()], evaluated(output, seen)
    lone, errors = found["forecast"]["without_base"], rows.forecast_reconciled - rows.y
    assert (list(lone["by_level"]), lone["overall"]["compared"]) == (["store"], 6)
    assert lone["overall"]["rmse"]["reconciled"] == pytest.approx(np.sqrt((errors**2).mean()))
    assert lone["overall"]["rmse"]["base"] is None
    held = rows.y.between(rows.forecast_reconciled_q10, rows.forecast_reconciled_q90).mean()
    coverage = found["forecast"]["quantiles"]["without_base"]["overall"]["coverage"]["80%"]
    assert coverage == {"nominal": 0.8, "base": None, "reconciled": pytest.approx(held)}
    assert "without_base" not in found["other"]
    text = str(report(output, tmp_path / "page.html", actuals=seen))
    assert "rows without a base forecast" in text
    assert "rows without base quantiles" in text
    assert (tmp_path / "page.html").read_text().count('<table class="without-base">') == 1


def test_weeks_that_only_add_up_their_days_are_scored_and_compared(tmp_path):
    rows = shop()[0].assign(other=1.0)
    days = rows[(rows.period == "day") & rows[SHOP_KEYS].notna().all(axis=1)]
    days = days[[*SHOP_KEYS, "ds"]].assign(y=days.forecast.abs() + 1)
    rows.loc[rows.period == "week", "forecast"] = np.nan
    flags = ("--keys", ",".join(SHOP_KEYS), "--period", "period", "--quantiles", "0.1,0.9")
    output = reconciled(tmp_path, with_intervals(rows), *flags, "--match-point", "--keep-draws")
    verify(output)
    seen = saved(days, tmp_path / "y.parquet")
    found = report(output, tmp_path / "page.html", actuals=seen).values["forecast"]
    weeks = pd.read_parquet(output).query("period == 'week'")
    totals = weeks[weeks[SHOP_KEYS].isna().all(axis=1)].forecast_reconciled
    assert (
        list(found.without_base.by_kind) == list(found.quantiles.without_base.by_kind) == ["week"]
    )
    bias = found.without_base.by_level["total"].bias.reconciled
    assert bias == pytest.approx((totals.sum() - days.y.sum()) / len(totals))
    options = {"keys": SHOP_KEYS, "period": "period", "quantiles": [0.1, 0.9], "draws": 16}
    ranking = compare(tmp_path / "forecasts.parquet", seen, **options).rankings["forecast"]
    assert "total, per day" in ranking.standings[0].pinball
    assert "total, per week" in ranking.unscored


def test_matched_draws_from_residuals_are_held_against_normal_quantiles(tmp_path):
    (forecasts, actuals), past = crossed(["DE"]), past_residuals({"DE": 20})
    flags = ("--residuals", saved(past, tmp_path / "past.parquet"))
    output = reconciled(tmp_path, forecasts, *MATCHED, *flags)
    found = report(output, tmp_path / "page.html", actuals=saved(actuals, tmp_path / "y.parquet"))
    total = with_actuals(output, actuals).query("level == 'total'")
    deviation = np.sqrt((past[past.store.isna() & past.item.isna()].forecast_residual ** 2).mean())
    miss = total.y - total.forecast - NormalDist().inv_cdf(0.9) * deviation
    scores = found.values["forecast"].quantiles.scores.by_level["total"]
    wanted = np.maximum(0.9 * miss, -0.1 * miss).mean()
    assert scores.by_quantile["q90"].pinball.base == pytest.approx(wanted)
    assert "normal errors as large as the residuals" in (tmp_path / "page.html").read_text()


@pytest.mark.parametrize(
    "method", ["nonnegative", "unconstrained", "clip", "bottom-up", "top-down"]
)
def test_matched_draws_must_average_to_their_forecast(tmp_path, method):
    output = reconciled(tmp_path, with_intervals(crossed()[0]), *MATCHED, "--method", method)
    assert "The draws average to the forecasts." in verify(output).summary
    scaled = ["forecast_draws", "forecast_reconciled_q10", "forecast_reconciled_q90"]
    forge(output, lambda rows: rows.assign(**{name: rows[name] * 1.001 for name in scaled}))
    [fault] = re.findall(r"^- .*", faults(output), re.M)
    assert "means in 'forecast_draws' not the reconciled forecast" in fault


@pytest.mark.parametrize(
    ("flag", "limit"), [("--upper", 20), ("--lower", 40), ("--lower", -1), ("--fixed", 1)]
)
def test_only_the_problems_with_a_bound_are_excused(tmp_path, flag, limit):
    rows = with_intervals(crossed(["DE"])[0])
    is_first = rows.ds == rows.ds.min()
    rows["limit"] = np.where(is_first & rows.store.isna() & rows.item.isna(), limit, np.nan)
    output = reconciled(tmp_path, rows, *MATCHED, flag, "limit")
    verify(output)
    forge(
        output,
        lambda rows: rows.assign(
            other_draws=rows.other_draws * np.where(rows.ds == rows.ds.min(), 1, 1.001)
        ),
    )
    zeros = (
        pd.read_parquet(output)[lambda own: own.ds != own.ds.min()].other_reconciled == 0
    ).sum()
    assert f"{24 - zeros} means in 'other_draws'" in faults(output)


def test_the_page_lists_the_suspect_forecasts_largest_first(tmp_path):
    forecasts = crossed(["DE"])[0]
    for store, value in (("N", 5e3), ("7", 9e3)):
        is_own = (forecasts.store == store) & (forecasts.item == "tea")
        forecasts.loc[is_own.idxmax(), "forecast"] = value
    flags = ("--keys", "store,item", "--weights", "wls_interval", "--robust")
    output = reconciled(tmp_path, with_intervals(forecasts), *flags)
    report(output, tmp_path / "page.html")
    page = (tmp_path / "page.html").read_text()
    section = page.split("<h3>Suspect forecasts</h3>")[1].split("<h3>")[0]
    assert f"marks {pd.read_parquet(output).forecast_suspect.sum()} forecasts" in section
    listed = re.findall(r'<td class="name">(.*?)</td>', section)
    assert listed[:2] == ["store 7 · item tea", "store N · item tea"]
    assert "the wider its own interval was" in page
    forge(output, lambda rows: rows.drop(columns="forecast_suspect"))
    assert "forecast_suspect" in faults(output)
