import numpy as np
import pandas as pd
import pytest

from tests.review.outputs import (
    CROSSED,
    as_draws,
    crossed,
    faults,
    forge,
    past_residuals,
    reconciled,
    saved,
    with_intervals,
)
from tests.seams import set_limits
from tests.support import nnmint, triple

Q10, Q90, DRAWS = "forecast_reconciled_q10", "forecast_reconciled_q90", "forecast_draws"
QUANTILES = ("--quantiles", "0.1,0.9")
KEPT = ("--keep-draws", "--draws", 5)
METHODS = ["nonnegative", "unconstrained", "clip", "bottom-up"]


@pytest.fixture(autouse=True)
def few_draws_at_a_time(monkeypatch):
    set_limits(monkeypatch, verify_window_values=9, verify_step_values=6)


def spread_out(folder, *flags):
    frame = triple([7, 3, 4]).assign(p10=[5, 2, 3], p90=[9, 4, 5], signed=[True, False, False])
    return reconciled(folder, frame, "--keys", "item", *flags)


def set_column(output, column, values):
    forge(output, lambda frame: frame.assign(**{column: values}))


def assert_verified(output):
    result = nnmint("verify", output)
    assert result.exit_code == 0, result.output
    assert "Each draw adds up. The quantiles are in order." in result.stdout


@pytest.mark.parametrize("method", METHODS)
def test_kept_draws_of_every_method_pass(tmp_path, method):
    forecasts = with_intervals(crossed(days=2)[0])
    output = reconciled(tmp_path, forecasts, *CROSSED, *QUANTILES, *KEPT, "--method", method)
    assert_verified(output)
    assert (pd.read_parquet(output)[Q10] < 0).any() == (method in ("unconstrained", "bottom-up"))


def test_groups_may_differ_in_their_draws(tmp_path):
    forecasts = crossed(days=2)[0].eval("signed = store.isna() and item.isna()")
    forecasts[["forecast", "other"]] = forecasts[["forecast", "other"]].abs()
    residuals = saved(past_residuals({"DE": 7, "FR": 5}), tmp_path / "residuals.parquet")
    flags = ("--keep-draws", "--residuals", residuals, "--fixed", "signed")
    assert_verified(output := reconciled(tmp_path, forecasts, *CROSSED, *QUANTILES, *flags))
    assert set(pd.read_parquet(output)[DRAWS].map(len)) == {5, 7}


@pytest.mark.thorough
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("dependence", ["given", "hierarchy"])
def test_samples_of_every_method_pass(tmp_path, method, dependence):
    flags = ("--sample", "draw", "--method", method, "--dependence", dependence)
    forecasts = as_draws(crossed(days=2)[0])
    assert_verified(reconciled(tmp_path, forecasts, *CROSSED, *QUANTILES, *flags))


@pytest.mark.parametrize(
    ("column", "values", "message"),
    [
        (Q10, [5, 99, 3], f"1 quantile in '{Q90}' below '{Q10}', first item=A in ds=2027-01-04"),
        (Q10, [5, 2, -1], f"1 quantile in '{Q10}' negative, first item=B in ds=2027-01-04: -1."),
        (Q90, [np.inf, 9, None], f"2 quantiles in '{Q90}' null or infinite, first the total"),
        ("p90", [9, np.inf, 5], "1 base quantile in 'p90' infinite, first item=A"),
    ],
)
def test_damaged_quantiles(tmp_path, column, values, message):
    set_column(output := spread_out(tmp_path, *QUANTILES), column, values)
    found = faults(output)
    assert message in found
    assert found.count("\n- ") == 1
    actuals = saved(triple([7, 3, 4], "y"), tmp_path / "y.parquet")
    assert message in nnmint("evaluate", output, "--actuals", actuals).stderr


@pytest.mark.parametrize(
    ("of_a", "message"),
    [
        ([1, 2, 3, 4, 5.000001], "series, first the total in ds=2027-01-04, at index 4: 7 instead"),
        ([2, 1, 3, 4, 5], f"2 draws in '{DRAWS}' not the sum of the bottom series"),
        ([1, 2, 3, -4, 5], "negative, first item=A in ds=2027-01-04, at index 3: -4."),
        ([1, None, 3, np.inf, 5], f"2 draws in '{DRAWS}' null or infinite, first item=A"),
        ([1, 2, 3, 4], "with too few draws, first item=A in ds=2027-01-04: 4 instead of 5."),
        (None, f"1 list in '{DRAWS}' without draws, first item=A"),
    ],
)
def test_damaged_kept_draws(tmp_path, of_a, message):
    output = spread_out(tmp_path, *KEPT)
    set_column(output, DRAWS, [[3, 4, 5, 6, 7.0], [1, 2, 3, 4, 5], [2] * 5])
    assert nnmint("verify", output).exit_code == 0
    set_column(output, DRAWS, [[3, 4, 5, 6, 7.0], of_a, [2] * 5])
    assert message in faults(output)


def test_quantiles_are_those_of_the_kept_draws(tmp_path):
    output = spread_out(tmp_path, *QUANTILES, *KEPT)
    set_column(output, DRAWS, [[3, 4, 5, 6, 7.0], [1, 2, 3, 4, 5], [2] * 5])
    set_column(output, Q10, [3.4, 1.4, 2])
    set_column(output, Q90, [6.6, 4.6, 2])
    assert_verified(output)
    set_column(output, Q90, [6.6, 4.7, 2])
    assert "of the draws, first item=A in ds=2027-01-04: 4.7 instead of 4.6." in faults(output)


def test_fixed_rows_hold_in_each_kept_draw_to_its_tolerance(tmp_path):
    output = spread_out(tmp_path, *KEPT, "--fixed", "signed")
    set_column(output, DRAWS, [[7, 7], [3, 2], [4, 5.000005]])
    assert nnmint("verify", output).exit_code == 0
    set_column(output, DRAWS, [[7, 7], [3, 2], [4, 5.00005]])
    assert "not the sum" in faults(output)
    set_column(output, DRAWS, [[7, 8.0], [3, 2], [4, 6]])
    assert "yet changed, first the total in ds=2027-01-04, at index 1: 8 instead" in faults(output)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda frame: frame.drop(columns=Q90), f"no column '{Q90}'"),
        (lambda frame: frame.drop(columns=DRAWS), f"no column '{DRAWS}'"),
        (lambda frame: frame.assign(**{DRAWS: 1.0}), "It must hold lists of numbers"),
    ],
)
def test_lost_columns(tmp_path, change, message):
    forge(output := spread_out(tmp_path, *QUANTILES, *KEPT), change)
    assert message in faults(output)


@pytest.mark.parametrize(
    ("column", "values", "message"),
    [
        (
            "forecast_reconciled",
            [7, 5, 4, 9, 3, 4],
            "first the total in ds=2027-01-04/draw=0: 7 in",
        ),
        ("forecast_reconciled", [8, 4, 4, 9, 5, 4], "at the bottom, which bottom-up keeps"),
        (Q10, [7.2, 3.2, 4, 7.2, 3.3, 4], "draws, first item=A in ds=2027-01-04/draw=1: 3.3 inst"),
    ],
)
def test_damaged_samples(tmp_path, column, values, message):
    frame = pd.concat([triple([1, 3, 4]).assign(draw=0), triple([2, 5, 4]).assign(draw=1)])
    flags = ("--sample", "draw", "--method", "bottom-up", "--dependence", "hierarchy")
    output = reconciled(tmp_path, frame, "--keys", "item", *QUANTILES, *flags)
    set_column(output, column, values)
    assert message in faults(output)
