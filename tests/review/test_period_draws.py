"""Samples, kept draws and quantiles of outputs with periods."""

import numpy as np
import pandas as pd
import pytest

from tests.review.outputs import KEYS, faults, reconciled, saved
from tests.review.plans import PLAN, PRORATED, STRADDLED, plan, sales, starts, tamper, with_sales
from tests.review.test_evaluate_periods import assert_scores, entries, scored
from tests.review.test_report_periods import cells, page_of
from tests.review.test_verify_periods import add, at, over_milk, uneven, verified
from tests.support import nnmint

QUANTILES = ("--quantiles", "0.1,0.9")
SAMPLE = ("--sample", "draw", *QUANTILES)


def as_draws(rows, count=5):
    rows = pd.concat([rows.assign(draw=k) for k in range(count)], ignore_index=True)
    rows["forecast"] += np.random.default_rng(2).normal(0, 2, len(rows))
    return rows.sample(frac=1, random_state=0)


def with_intervals(rows):
    return rows.assign(p10=0.7 * rows.forecast, p90=1.4 * rows.forecast)


def assert_pinball(found, rows):
    """`rows` have their base quantiles in `p10` and `p90`."""
    sides = {"base": "p{}", "reconciled": "forecast_reconciled_q{}"}
    for entry, own in entries(found, rows):
        for side, column in sides.items():
            misses = {p / 100: own.y - own[column.format(p)] for p in (10, 90)}
            loss = np.mean([np.maximum(p * miss, (p - 1) * miss) for p, miss in misses.items()])
            assert entry["pinball"][side] == pytest.approx(loss)


@pytest.mark.thorough
@pytest.mark.parametrize(("rows", "flags"), [(uneven(), PLAN), (plan(STRADDLED), PRORATED)])
def test_samples_count_once_for_each_period(tmp_path, rows, flags):
    output = reconciled(tmp_path, as_draws(rows), *flags, *SAMPLE)
    assert "Each draw adds up" in verified(output)
    by_row = pd.read_parquet(output).groupby([*KEYS, "period", "ds"], dropna=False)
    means = by_row.mean().assign(
        p10=by_row.forecast.quantile(0.1), p90=by_row.forecast.quantile(0.9)
    )
    found, wanted = scored(output, sales()), with_sales(means.reset_index(), sales())
    assert_scores(found, wanted)
    assert_pinball(found["quantiles"], wanted)


def test_a_sample_that_does_not_add_up_over_time(tmp_path):
    output = reconciled(tmp_path, as_draws(uneven()), *PLAN, *SAMPLE)
    add(output, lambda rows: over_milk(rows) & at(rows, "week", "2027-01-04") & (rows.draw == 3))
    assert "not the sum of the shorter periods" in (message := faults(output))
    assert "in the week from 2027-01-04 (draw=3)" in message
    tamper(
        output,
        lambda rows: rows[~((rows.draw == 3) & at(rows, "week", "2027-01-04") & rows.item.isna())],
    )
    assert "draw=3 has other rows than" in faults(output)


def test_kept_draws_add_up_over_time(tmp_path):
    flags = (*PLAN, "--keep-draws", "--draws", 20, *QUANTILES)
    output = reconciled(tmp_path, with_intervals(uneven()), *flags)
    verified(output)

    def changed(rows):
        is_changed = over_milk(rows) & at(rows, "week", "2027-01-11")
        pairs = zip(rows.forecast_draws, is_changed, strict=True)
        return rows.assign(forecast_draws=[own + (np.arange(20) == 7) * by for own, by in pairs])

    tamper(output, changed)
    assert "2 draws in 'forecast_draws' not the sum of the shorter periods" in (
        text := faults(output)
    )
    assert "in the week from 2027-01-11, at index 7" in text
    assert "bottom series" not in text


@pytest.mark.thorough
def test_quantiles_are_scored_by_kind(tmp_path):
    output = reconciled(tmp_path, with_intervals(uneven()), *PLAN, *QUANTILES)
    rows = with_sales(pd.read_parquet(output), sales())
    assert_pinball(scored(output, sales())["quantiles"], rows)
    actuals = ("--actuals", tmp_path / "actuals.parquet")
    assert "\nquantile, per week " in nnmint("evaluate", output, *actuals).stdout
    weeks = rows[(rows.period == "week") & (rows.level == "store")]
    held = weeks.y.between(weeks.forecast_reconciled_q10, weeks.forecast_reconciled_q90).mean()
    assert cells(page_of(output, *actuals), "quantiles")["week", "store"][-1] == f"{held:.1%}"


def test_base_quantiles_from_residuals_are_left_out(tmp_path):
    past = plan(starts("day", "2026-11-01", 60)).rename(columns={"forecast": "residual"})
    residuals = saved(past.assign(residual=past.residual - 4), tmp_path / "residuals.parquet")
    output = reconciled(tmp_path, plan(), *PLAN, *QUANTILES, "--residuals", residuals)
    found = scored(output, sales())["quantiles"]
    weeks = found["by_kind"]["week"]["overall"]
    assert (found["base"], weeks["pinball"]["base"], weeks["compared"]) == (None, None, 24)
    text = nnmint("evaluate", output, "--actuals", tmp_path / "actuals.parquet").output
    assert "The base quantiles are not scored" in text
