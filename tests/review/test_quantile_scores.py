import json
import re
import shutil

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

from tests.review.outputs import (
    CROSSED,
    KEYS,
    as_draws,
    breakdowns,
    crossed,
    evaluated,
    past_residuals,
    reconciled,
    saved,
    with_actuals,
    with_intervals,
)
from tests.seams import set_limits
from tests.support import long_table, nnmint, triple

NAMES = {"q10": 0.1, "q50": 0.5, "q90": 0.9}
QUANTILES = ("--quantiles", "0.1,0.5,0.9")
SERIES = ["country", *KEYS]


@pytest.fixture(autouse=True)
def a_task_for_each_file(monkeypatch):
    set_limits(monkeypatch, review_task_rows=1)


def assert_scores(found, rows, value):
    """`rows` have the base quantiles in base_q10 and so on."""
    compared = rows.dropna(subset=["y", "base_q10"])
    assert (found["forecasts"], found["compared"]) == (len(rows), len(compared))
    assert found["without_base"] == (rows["y"].notna() & rows["base_q10"].isna()).sum()
    y = compared["y"]
    for side, prefix in {"base": "base", "reconciled": f"{value}_reconciled"}.items():
        q = {name: compared[f"{prefix}_{name}"] for name in NAMES}
        loss = {n: ((y < q[n]) - p) * (q[n] - y) for n, p in NAMES.items()}
        pairs = [
            (found["pinball"], sum(loss.values()).mean() / 3),
            (found["scaled_crps"], 2 / 3 * sum(loss.values()).sum() / (y.abs().sum() or np.nan)),
            (found["coverage"]["80%"], y.between(q["q10"], q["q90"]).mean()),
        ]
        for name, one in found["by_quantile"].items():
            pairs += (one["pinball"], loss[name].mean()), (one["at_or_below"], y.le(q[name]).mean())
        figures = np.array([(measure[side], wanted) for measure, wanted in pairs], float)
        np.testing.assert_allclose(*figures.T, atol=1e-12)


def assert_matches_pandas(found, rows, value):
    for scores, own in breakdowns(found, rows):
        assert_scores(scores, own, value)


def quantiles_by(rows, by, column):
    """Return `rows` with base_q10 and so on: the quantiles of `column` among like rows."""
    grouped = rows.groupby(by, dropna=False)[column]
    return rows.assign(**{f"base_{n}": grouped.transform("quantile", p) for n, p in NAMES.items()})


def test_scores_worked_by_hand(tmp_path):
    """The draws become (5, 5, 0), (9, 4, 5) and (6, 3, 3), and the actuals are (7, 6, 1).

    The total's quartiles go from (5.5, 9.5) to (5.5, 7.5), so its losses go from (0.375, 0.625)
    to (0.375, 0.125). A's go from (1.5, 5.5) to (3.5, 4.5), and B's from (0, 2) to (1.5, 4).
    """
    draws = [(2, 8, 0), (10, 3, 4), (9, 0, 0)]
    frame = pd.concat(triple(draw).assign(draw=k) for k, draw in enumerate(draws))
    flags = ("--keys", "item", "--weights", "ols", "--sample", "draw", "--quantiles", "0.25,0.75")
    output = reconciled(tmp_path, frame, *flags)
    actuals = saved(triple([0, 6, 1], "y"), tmp_path / "y.parquet")
    printed = nnmint("evaluate", output, "--actuals", actuals).stdout
    lines = [" ".join(line.split()) for line in printed.splitlines()]
    assert lines[0].startswith("forecast, as the mean of its draws: 3 of 3 forecasts compared")
    assert "The base quantiles are those of the base draws." in lines
    assert "total 1 0.500 0.250 -50.0% 0.143 0.0714 -50.0%" in lines
    assert "item 2 0.500 0.719 +43.8% 0.286 0.411 +43.8%" in lines
    assert "q25 0.583 0.458 -21.4% 0.0% 33.3%" in lines
    assert "level compared 50% base reconciled" in lines
    assert "item 2 50.0% 0.0%" in lines


def test_base_quantile_columns(tmp_path):
    forecasts, actuals = crossed()
    forecasts, actuals = with_intervals(forecasts), actuals[1:]
    forecasts.loc[[4, 20], ["other-lo-80", "other-hi-80"]] = np.nan
    flags = (*CROSSED, *QUANTILES, "--draws", 20)
    output = reconciled(tmp_path, forecasts, *flags, partitions=["country", "ds"])
    rows = with_actuals(output, actuals)
    for value, found in evaluated(output, saved(actuals, tmp_path / "y.parquet")).items():
        base = rows[[f"{value}-lo-80", value, f"{value}-hi-80"]]
        rows[["base_q10", "base_q50", "base_q90"]] = base.to_numpy()
        assert_matches_pandas(found["quantiles"], rows, value)
        assert f"{value}-lo-80, {value}-hi-80, interpolated" in found["quantiles"]["base"]


def test_other_probabilities_of_a_normal_base_are_its_own(tmp_path):
    frame = triple([100, 40, 50])
    frame = frame.assign(
        lo=norm.ppf(0.2, frame["forecast"], 5), hi=norm.ppf(0.8, frame["forecast"], 5)
    )
    flags = ("--keys", "item", "--base-quantiles", "lo=0.2,hi=0.8", "--quantiles", "0.6,0.99")
    output = reconciled(tmp_path, frame, *flags)
    found = evaluated(output, saved(triple([0, 60, 70], "y"), tmp_path / "y.parquet"))
    total = found["forecast"]["quantiles"]["by_level"]["total"]
    losses = [one["pinball"]["base"] for one in total["by_quantile"].values()]
    assert losses == pytest.approx([p * (130 - norm.ppf(p, 100, 5)) for p in (0.6, 0.99)])


def test_draws_count_once_for_each_series_and_time(tmp_path):
    forecasts, actuals = crossed()
    forecasts = as_draws(forecasts).query("draw < 3 or country == 'DE'")
    flags = (*CROSSED, *QUANTILES, "--sample", "draw")
    output = reconciled(tmp_path, forecasts, *flags, partitions=["country"])
    rows, each = with_actuals(output, actuals), [*SERIES, "ds"]
    for value, found in evaluated(output, saved(actuals, tmp_path / "y.parquet")).items():
        once = quantiles_by(rows, each, value).drop_duplicates(each)
        assert_matches_pandas(found["quantiles"], once, value)
        means = rows.groupby(each, dropna=False)[[value, f"{value}_reconciled", "y"]].mean()
        mae = means.iloc[:, :2].sub(means["y"], axis=0).abs().mean()
        assert found["overall"]["compared"] == 72
        assert list(found["overall"]["mae"].values())[:2] == pytest.approx(list(mae))


@pytest.fixture
def from_residuals(tmp_path):
    """Draws take the latest 8 periods, of which one country has only 6."""
    forecasts, actuals = crossed(days=2)
    residuals = saved(past_residuals({"DE": 11, "FR": 6}), tmp_path / "residuals.parquet")
    flags = (*CROSSED, *QUANTILES, "--residuals", residuals, "--draws", 8)
    output = reconciled(tmp_path, forecasts, *flags, partitions=["country", "ds"])
    return output, saved(actuals, tmp_path / "y.parquet"), residuals


def test_the_base_of_residuals_is_the_forecast_plus_their_quantiles(from_residuals):
    output, actuals, residuals = from_residuals
    latest = pd.read_parquet(residuals).groupby(SERIES, dropna=False).tail(8).fillna("")
    rows = with_actuals(output, pd.read_parquet(actuals)).fillna(dict.fromkeys(KEYS, ""))
    for value, found in evaluated(output, actuals).items():
        spread = quantiles_by(latest, SERIES, f"{value}_residual").drop_duplicates(SERIES)
        own = rows.merge(spread.drop(columns="ds"), on=SERIES)
        for name in NAMES:
            own[f"base_{name}"] += own[value]
        assert_matches_pandas(found["quantiles"], own, value)


@pytest.mark.thorough
@pytest.mark.parametrize(
    "change", [lambda p: p.unlink(), lambda p: saved(past_residuals({"DE": 9}), p)]
)
def test_residuals_that_changed_are_no_base(from_residuals, tmp_path, change):
    output, actuals, residuals = from_residuals
    before, copy = evaluated(output, actuals), shutil.copy(residuals, tmp_path / "copy.parquet")
    change(residuals)
    whole = json.loads(nnmint("evaluate", output, "--actuals", actuals, "--json").stdout)
    assert [warning["code"] for warning in whole["warnings"]] == ["no-base-quantiles"]
    found, known = whole["values"]["other"]["quantiles"], before["other"]["quantiles"]["overall"]
    assert found["base"] is found["overall"]["coverage"]["80%"]["base"] is None
    unknown = {"base": None, "change_percent": None}
    assert found["overall"]["scaled_crps"] == pytest.approx(known["scaled_crps"] | unknown)
    assert "There are no base quantiles." in nnmint("evaluate", output, "--actuals", actuals).stdout
    given = evaluated(output, actuals, "--residuals", copy)["other"]["quantiles"]["overall"]
    assert given["scaled_crps"] == pytest.approx(known["scaled_crps"])


def test_gaps_and_new_items_get_the_residuals_that_the_run_gave_them(tmp_path):
    """bottom-up leaves the bottom draws as they are, so there the two sides must score alike."""
    ids = [("T",), ("A",), ("B",), ("new",), ("gappy",), ("whole",)]
    links = pd.DataFrame({"parent": list("TTAAB"), "child": [name for (name,) in ids[1:]]})
    past = np.random.default_rng(0).normal(0, 2, (6, 9))
    past[3], past[4, ::2] = np.nan, np.nan
    long_table(["unique_id"], ids, past, "residual").to_csv(tmp_path / "past.csv", index=False)
    hierarchy = saved(links, tmp_path / "links.parquet")
    flags = (
        "--hierarchy",
        hierarchy,
        "--residuals",
        tmp_path / "past.csv",
        "--method",
        "bottom-up",
    )
    frame = long_table(["unique_id"], ids, [20, 9, 5, 3, 4, 6])
    output = reconciled(tmp_path, frame, *flags, *QUANTILES, "--seed", 3)
    actuals = saved(long_table(["unique_id"], ids[3:], [1, 2, 9], "y"), tmp_path / "y.parquet")
    bottom = evaluated(output, actuals)["forecast"]["quantiles"]["by_level"]["bottom"]
    assert bottom["compared"] == 3
    for one in bottom["by_quantile"].values():
        assert one["pinball"]["base"] == pytest.approx(one["pinball"]["reconciled"])


def test_residuals_of_other_series_are_refused(from_residuals, tmp_path):
    output, actuals, _ = from_residuals
    other = saved(past_residuals({"DE": 9}), tmp_path / "other.parquet")
    result = nnmint("evaluate", output, "--actuals", actuals, "--residuals", other)
    assert result.exit_code == 1
    assert "country=FR" in result.stderr


def test_series_of_zeros_do_no_harm_and_an_edge_is_inside(tmp_path):
    frame = long_table(["item"], [(None,), ("A",), ("dead",)], [[1.1, 0], [1.1, 0], [0, 0]])
    frame = frame.assign(p10=0.0, p90=np.where(frame["forecast"], 7.0, 0.0))
    output = reconciled(tmp_path, frame, "--keys", "item", "--quantiles", "0.1,0.9")
    actuals = long_table(["item"], [("A",), ("dead",)], [[7, 0], [0, 0]], "y")
    found = evaluated(output, saved(actuals, tmp_path / "y.parquet"))["forecast"]["quantiles"]
    assert found["by_level"]["item"]["scaled_crps"]["base"] == pytest.approx(0.1)
    assert found["overall"]["coverage"]["80%"]["base"] == 1
    nothing_sold = found["by_horizon"]["2027-01-05"]
    assert (nothing_sold["pinball"]["base"], nothing_sold["scaled_crps"]["base"]) == (0, None)


def test_without_quantiles_nothing_is_added(tmp_path):
    output = reconciled(tmp_path, triple([7, 3, 4]).assign(p10=1, p90=9), "--keys", "item")
    actuals = saved(triple([0, 6, 1], "y"), tmp_path / "y.parquet")
    assert "quantiles" not in evaluated(output, actuals)["forecast"]
    result = nnmint("evaluate", output, "--actuals", actuals, "--residuals", actuals)
    assert "quantile" not in result.stdout
    assert "no effect where no quantiles were drawn from residuals: --residuals" in result.stderr


@pytest.mark.parametrize(
    ("quantiles", "coverage"),
    [
        ("0.5", {"up to q50": 1 / 3}),
        ("0.0125,0.5,0.7,0.9875", {"up to q70": 2 / 3, "97.5%": 1 / 3}),
    ],
)
def test_a_quantile_without_a_partner_is_an_interval_by_itself(tmp_path, quantiles, coverage):
    """A and B are each drawn from 0 to 100. A sold less than all draws, and B more."""
    output, actuals = evenly_drawn(tmp_path, quantiles)
    found = evaluated(output, actuals)["forecast"]["quantiles"]["overall"]["coverage"]
    assert {name: own["reconciled"] for name, own in found.items()} == pytest.approx(coverage)


def test_three_of_many_intervals_are_shown(tmp_path):
    output, actuals = evenly_drawn(tmp_path, ",".join(str(k / 40) for k in range(1, 40)))
    printed = nnmint("evaluate", output, "--actuals", actuals).stdout
    assert set(re.findall(r"([\d.]+%) base", printed)) == {"50%", "80%", "95%"}


def evenly_drawn(tmp_path, quantiles):
    frame = pd.concat(triple([2 * k, k, k]).assign(draw=k) for k in range(0, 101, 25))
    flags = "--keys", "item", "--sample", "draw", "--quantiles", quantiles
    actuals = saved(triple([0, 0, 130], "y"), tmp_path / "y.parquet")
    return reconciled(tmp_path, frame, *flags), actuals
