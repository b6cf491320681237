"""Bad input gets a clear error and no output; doubtful input gets a warning."""

import re
from pathlib import Path

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

from nnmint_dask import Hierarchy, InputError, NnmintWarning, reconcile, solve
from tests.draws.support import (
    EIGHT_RESIDUALS,
    report_of,
    triple_residuals,
    triple_samples,
    with_interval,
)
from tests.support import nnmint, triple

TRIPLE = Hierarchy.from_summing_matrix([[1, 1], [1, 0], [0, 1]])
POINT = triple([10, 3, 4])
INTERVAL = with_interval(POINT, 2)
SAMPLES = triple_samples([(2, 8, 0), (10, 3, 4), (9, 0, 0)])
PAST = triple_residuals()
SHORT = triple_residuals(EIGHT_RESIDUALS[:, :4])
WEEKS = PAST.assign(ds=[f"week {k}" for k in range(5, 13)] * 3)
NUMBERED = PAST.assign(ds=[*range(8)] * 3)
TOO_MANY = POINT.merge(pd.DataFrame({"draw": range(10_001)}), how="cross")
UNRELATED = triple_samples([(7 + k % 2, 3 + k // 2, 4) for k in range(12)])


def without_forecast(row):
    return SAMPLES.assign(forecast=SAMPLES["forecast"].mask(SAMPLES.index == row))


def command(table, past, flags):
    table.to_parquet("in.parquet")
    arguments = ["reconcile", "in.parquet", "out", "--keys=item", *flags.split()]
    if past is not None:
        past.to_parquet("past.parquet")
        arguments.append("--residuals=past.parquet")
    return arguments


def refusal(arguments, code):
    result = nnmint(*arguments, "--export=out.csv")
    assert result.exit_code == code, result.output
    assert not [
        *Path().glob("out/**/*.parquet"),
        *Path().glob("out/_SUCCESS"),
        *Path().glob("*.csv"),
    ]
    return result.stderr


@pytest.mark.parametrize(
    ("table", "flags", "said"),
    [
        *(
            (INTERVAL, f"--quantiles={given}", "--quantiles must be probabilities between 0 and 1")
            for given in ("0", "0.5,1", "-0.1", "90", "nan", "median", "")
        ),
        (POINT, "--quantiles=0.9", "none for 'forecast'. Pass --residuals.*--base-q.*--sample"),
        (POINT, "--keep-draws", "--keep-draws needs a source of spread"),
        (INTERVAL, "--quantiles=0.9 --base-quantiles=none", "needs a source of spread"),
        (INTERVAL.assign(M=1), "--quantiles=0.9 --value=forecast,M", "there is none for 'M'"),
        (INTERVAL, "--quantiles=0.9 --draws=10001", "--draws must be .* from 2 to 10,000"),
        (INTERVAL, "--quantiles=0.9 --draws=1", "--draws must be .* from 2 to 10,000"),
        (INTERVAL, "--quantiles=0.9 --seed=-1", "--seed must be a whole number, at least 0"),
        (INTERVAL, "--quantiles=0.9 --dependence=residuals", "Pass --residuals"),
        (INTERVAL, "--quantiles=0.9 --dependence=given", "Drop --dependence given"),
        (INTERVAL, "--keep-draws --base-quantiles=lo=10", "probabilities between 0 and 1"),
        (INTERVAL, "--keep-draws --base-quantiles=lo=0.5", "'lo' alone says nothing"),
        (INTERVAL, "--keep-draws --base-quantiles=forecast=0.9", "'forecast' alone says nothing"),
        (INTERVAL, "--keep-draws --base-quantiles=forecast=.1,forecast=.9", "named twice"),
        (INTERVAL, "--keep-draws --value=item", "'item' is named twice"),
        (INTERVAL, "--keep-draws --base-quantiles=item=0.1", "'item' is named twice"),
        (INTERVAL, "--keep-draws --value=a,b --base-quantiles=lo=0.1", "several value columns"),
        (INTERVAL.assign(**{"forecast-q-10": 1}), "--keep-draws", "both the 0.1 quantile"),
    ],
)
def test_wrong_options(table, flags, said):
    assert re.search(said, refusal(command(table, None, flags), 2))


@pytest.mark.parametrize(
    ("table", "past", "flags", "said"),
    [
        (SAMPLES[:-1], None, "--sample=draw", "no row in ds=2027-01-04/draw=2: item=B.\nEvery"),
        (SAMPLES.drop(3), None, "--sample=draw --allow-varying", "draw=1: the total.\nEvery draw"),
        (without_forecast(4), None, "--sample=draw", "no forecast in ds=2027-01-04/draw=1: item=A"),
        (
            without_forecast(3),
            None,
            "--sample=draw --dependence=hierarchy",
            "none in ds=2027-01-04/draw=1: the total.\n.* in every draw or in none",
        ),
        (SAMPLES.replace({"draw": {1: np.nan}}), None, "--sample=draw", "3 rows have no draw"),
        (SAMPLES, None, "--sample=draws", "no column 'draws'.*Did you mean 'draw'"),
        (SAMPLES, PAST, "", "differ in 'draw'.*name it as --sample"),
        (TOO_MANY, None, "--sample=draw", "10,001 draws in ds=2027-01-04, and the limit is 10,000"),
        (POINT, SHORT, "", "5 periods or more, and there are 4.\nGive a longer history.\n"),
        (INTERVAL, SHORT, "", "there are 4.\n.*or use --dependence hierarchy"),
        (POINT, PAST[:8], "", "No bottom series has a residual.*\n.*as in the forecasts.\n"),
        (INTERVAL, PAST[:8], "", "in the forecasts, or use --dependence hierarchy"),
        (with_interval(POINT, [1, np.inf, 1]), None, "", "infinite in ds=.*: item=A"),
        (POINT.assign(p90="high"), None, "", r"'p90' \(--base-quantiles\).*must hold numbers"),
        (POINT, None, "--base-quantiles=lo=0.1", "no column 'lo'"),
        (INTERVAL.assign(forecast_reconciled_q50=1), None, "", "already a column"),
        (INTERVAL.assign(forecast_draws=1), None, "--keep-draws", "a column 'forecast_draws'"),
    ],
)
def test_bad_data(table, past, flags, said):
    assert re.search(said, refusal(command(table, past, f"--quantiles=0.5 {flags}"), 1))


def test_a_draw_that_lacks_a_series_in_a_dask_table():
    lazy = reconcile(dd.from_pandas(SAMPLES[:-1], 2), keys="item", sample="draw")
    with pytest.raises(InputError, match="no row in ds=2027-01-04/draw=2: item=B"):
        lazy.compute()


def test_a_short_history_fails_its_group_alone():
    table = pd.concat([POINT.assign(country="DE"), POINT.assign(country="FR")])
    past = pd.concat([PAST.assign(country="DE"), SHORT.assign(country="FR")])
    said = refusal(command(table, past, "--quantiles=0.5 --group=country --keep-going"), 1)
    assert re.search("1 group failed.*\n- country=FR: Draws need residuals of 5 periods", said)


@pytest.mark.parametrize(
    ("base", "options", "said"),
    [
        ([10, 3, 4], {"quantiles": [0.5, 1]}, "`quantiles` must be probabilities"),
        ([10, 3, 4], {}, "needs a source of spread"),
        ([10, 3, 4], {"residuals": EIGHT_RESIDUALS[:, :1]}, "5 periods or more, and there is 1"),
        ([10, 3, 4], {"base_quantiles": {90: [11, 4, 5]}}, "must map distinct probabilities"),
        ([10, 3, 4], {"base_quantiles": {0.9: [11, 4, 5], "0.9": [12, 5, 6]}}, "distinct"),
        (np.ones((3, 2)), {"base_quantiles": {0.9: np.ones((3, 4))}}, r"base has \(3, 2\)"),
        (np.ones((3, 10_001)), {"sample": True}, "10,001 draws in base, and the limit is 10,000"),
        ([[[1, 1]], [[1, 1]], [[1, np.nan]]], {"sample": True}, "in horizon 0, draw 1: row 2"),
        (np.ones((3, 2)), {"sample": np.ones((3, 2))}, "The draws go in base"),
    ],
)
def test_bad_arrays(base, options, said):
    with pytest.raises(InputError, match=said):
        solve(TRIPLE, base, **{"quantiles": np.array(0.5)} | options)


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("table", "past", "flags", "code", "example"),
    [
        (POINT, PAST, "--quantiles=0.1,0.95", "far-quantiles", "0.95, from 8 draws"),
        (INTERVAL, None, "--quantiles=0.04 --draws=10", "far-quantiles", "0.04, from 10 draws"),
        (SAMPLES, None, "--quantiles=0.9 --sample=draw", "far-quantiles", "0.9, from 3 draws"),
        (INTERVAL, None, "--quantiles=.9999999999999", "far-quantiles", "0.9999999999999, from"),
        (POINT, PAST, "--keep-draws --draws=9", "fewer-draws", "8 periods"),
        (with_interval(POINT, [1, 1, -1]), None, "--keep-draws", "crossing-quantiles", "item=B"),
        (with_interval(POINT, [1, np.nan, 1]), None, "--keep-draws", "missing-quantiles", "item=A"),
        (INTERVAL.assign(forecast=[None, 1, 0]), None, "--keep-draws", "unused-quantiles", "ds="),
        (UNRELATED, None, "--sample=draw", "independent-draws", "a correlation of 0.00"),
        (POINT, WEEKS, "--quantiles=0.5 --draws=5", "unordered-periods", "'week 12'"),
        (POINT.assign(ds="May"), PAST, "--keep-draws", "unordered-periods", "'May'"),
        (POINT.assign(ds="1" * 400), NUMBERED, "--keep-draws", "unordered-periods", "'111"),
        (POINT, PAST.assign(residual=0), "--keep-draws", "zero-residuals", "'forecast'"),
        (INTERVAL, PAST, "--keep-draws --dependence=hierarchy", "unused-residuals", "wls_struct"),
        (POINT, None, "--draws=50", "unused-option", "--draws"),
        (POINT, None, "--seed=1", "unused-option", "--seed"),
        (POINT, None, "--dependence=hierarchy", "unused-option", "--dependence"),
        (INTERVAL, None, "--base-quantiles=lo=0.1", "unused-option", "--base-quantiles"),
        (SAMPLES, None, "--sample=draw --draws=50", "unused-option", "--draws"),
        (SAMPLES, None, "--sample=draw --seed=1", "unused-option", "--seed"),
        (SAMPLES, None, "--sample=draw --keep-draws", "unused-option", "--keep-draws"),
    ],
)
def test_each_warning_and_strict(table, past, flags, code, example):
    arguments = command(table, past, flags)
    said = refusal([*arguments, "--strict"], 1)
    [warning] = (w for w in report_of(*arguments)["warnings"] if w["code"] != "lifted-quantiles")
    assert warning["code"] == code
    assert example in warning["example"]
    assert f"With --strict, warnings are errors.\n- {warning['message']}" in said


def test_the_outermost_quantile_that_draws_can_show_gives_no_warning():
    arguments = command(INTERVAL, None, "--quantiles=0.05,0.95 --draws=10")
    assert report_of(*arguments)["warnings"] == []


@pytest.mark.parametrize(
    "call",
    [
        lambda **o: reconcile(POINT, keys="item", residuals=PAST, **o),
        lambda **o: reconcile(dd.from_pandas(POINT, 2), keys="item", residuals=PAST, **o).compute(),
        lambda **o: solve(TRIPLE, np.ones((3, 4)), residuals=EIGHT_RESIDUALS, **o),
    ],
    ids=["memory", "dask", "arrays"],
)
def test_python_warns_once_or_refuses(call):
    with pytest.warns(NnmintWarning, match="further out.*: 0.99, from 8 draws") as caught:
        call(quantiles=0.99)
    assert [w.filename for w in caught if "further out" in str(w.message)] == [__file__]
    with pytest.raises(InputError, match="warnings are errors"):
        call(quantiles=0.99, strict=True)


def test_solve_warns_of_residuals_without_spread():
    with pytest.warns(NnmintWarning, match="Every residual is zero"):
        solve(TRIPLE, [10, 3, 4], residuals=np.zeros((3, 6)), quantiles=0.5)
