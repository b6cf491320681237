"""What the reference says of the options that combine, against the command, pair by pair."""

import re
from itertools import combinations, product
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from tests.support import choices_of, nnmint

REFERENCE = Path(__file__).resolve().parents[1] / "docs/reference.md"
ARGUMENTS = {
    "--fixed": "signed",
    "--lower": "least",
    "--upper": "most",
    "--quantiles": "0.5",
    "--sample": "draw",
    "--period": "period",
    "--overrides": "changes.csv",
}
QUANTILE_OPTIONS = {"--quantiles", "--keep-draws"}
FEATURES = {*ARGUMENTS, "--keep-draws", "--match-point", "--whole-units", "--robust"}
CHOICES = {f"--{key} {name}" for key in ("method", "weights", "solver") for name in choices_of(key)}
# No method leaves these where they are, and each bound binds.
ROWS = pd.DataFrame(
    [
        (None, "day", "2027-01-04", 20.5, False, None, None),
        ("A", "day", "2027-01-04", 3.0, True, None, None),
        ("B", "day", "2027-01-04", 4.5, False, None, None),
        (None, "day", "2027-01-05", 10.5, False, None, None),
        ("A", "day", "2027-01-05", 3.5, False, None, 2.0),
        ("B", "day", "2027-01-05", 4.5, False, 15.0, None),
        (None, "2 days", "2027-01-04", 25.5, False, None, None),
    ],
    columns=["item", "period", "ds", "forecast", "signed", "least", "most"],
)


def options_in(cell):
    """`--solver pcg`, `sgp` stands for `--solver pcg` and `--solver sgp`."""
    texts = re.findall("`(.+?)`", cell)
    return [text if text.startswith("--") else f"{texts[0].split()[0]} {text}" for text in texts]


def documented_refusals():
    section = REFERENCE.read_text(encoding="utf-8").split("## Which options combine\n")[1]
    _, _, *rows = re.search(r"(^\|.*\n)+", section, re.M)[0].splitlines()
    return {
        tuple(sorted(pair))
        for row in rows
        for pair in product(*map(options_in, row.split("|")[1:-1]))
    }


REFUSED = documented_refusals()
PAIRS = {
    tuple(sorted(pair))
    for pair in (*combinations(FEATURES, 2), *product(FEATURES, CHOICES))
    # These are two halves of one feature.
    if not {*pair} <= {*QUANTILE_OPTIONS, "--sample"} and {*pair} != {"--lower", "--upper"}
}


def pairs(chosen):
    return pytest.mark.parametrize("pair", sorted(chosen), ids=" ".join)


def completed(pair):
    """Add what an option cannot do without, unless the other one gives it."""
    if "--match-point" in pair and QUANTILE_OPTIONS.isdisjoint(pair):
        pair = (*pair, "--quantiles")
    if "--robust" in pair and not any("--weights" in option for option in pair):
        pair = (*pair, "--weights wls_var")
    return pair


def flags(pair):
    options = (f"{option} {ARGUMENTS.get(option, '')}" for option in completed(pair))
    return " ".join(options).split()


def with_intervals(rows, value):
    return rows.assign(**{f"{value}-lo-80": rows[value] - 2, f"{value}-hi-80": rows[value] + 2})


def forecasts(pair):
    rows = ROWS if "--period" in pair else ROWS[ROWS["period"] == "day"]
    if "--weights wls_interval" in pair:
        rows = with_intervals(rows, "forecast")
    if "--sample" not in pair:
        return rows
    scaled = rows["forecast"].mask(rows["signed"], 0)
    return pd.concat(
        rows.assign(draw=k, forecast=rows["forecast"] + scaled * k / 8) for k in (0, 1)
    )


def residual_flags(pair):
    pair = completed(pair)
    is_estimated = any(f"--weights {w}" in pair for w in ("wls_var", "mint_shrink", "mint_cov"))
    is_drawn_on = not QUANTILE_OPTIONS.isdisjoint(pair)
    if not (is_drawn_on or is_estimated):
        return []
    past = product([None, "A", "B"], ["day"], pd.date_range(end="2027-01-03", periods=20).date)
    rows = pd.DataFrame(past, columns=["item", "period", "ds"])
    rows.assign(residual=np.random.default_rng(0).normal(size=len(rows))).to_parquet("past.parquet")
    return ["--residuals", "past.parquet"]


def verified(given):
    for command in (["reconcile", "in.parquet", "out", *given, "--strict"], ["verify", "out"]):
        done = nnmint(*command)
        assert done.exit_code == 0, done.output
    return pd.read_parquet("out")


def assert_in_force(pair, result, value="forecast"):
    found, is_total = result[f"{value}_reconciled"], result["item"].isna()
    is_day = result["period"] == "day"
    assert_allclose(found[is_day & is_total].sum(), found[~is_total].sum())
    assert_allclose(found[~is_day].sum(), found[~is_total].sum() * ("--period" in pair))
    if "--fixed" in pair:
        assert set(found[result["signed"]]) == set(result[value][result["signed"]])
    for option, column in (("--lower", "least"), ("--upper", "most")):
        if option in pair:
            assert_allclose(found[result[column].notna()], result[column].dropna())
    if "--overrides" in pair:
        found, is_named = result[f"{value}_plan"], result["override"].notna()
        assert set(found[is_named]) == {9}
        assert_allclose(found[is_day & is_total].sum(), found[~is_total].sum())
    if "--whole-units" in pair:
        assert (abs(result[f"{value}_units"] - found)[~is_total] < 1).all()
    assert (f"{value}_reconciled_q50" in result) == ("--quantiles" in completed(pair))
    assert (f"{value}_suspect" in result) == ("--robust" in pair)
    assert (f"{value}_draws" in result) == ("--keep-draws" in pair)
    if {"--match-point", "--keep-draws"} == set(pair):
        assert_allclose(result[f"{value}_draws"].map(np.mean), found)


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("changes.csv").write_text("item,unique_id,ds,set\nB,B,2027-01-04,9\n")


@pytest.mark.thorough
@pairs(PAIRS - REFUSED)
def test_options_that_combine_are_both_in_force(pair):
    forecasts(pair).to_parquet("in.parquet", index=False)
    assert_in_force(pair, verified([*flags(pair), *residual_flags(pair), "--keys=item"]))


@pytest.mark.thorough
@pytest.mark.parametrize("layout", ["--keys=item", "--hierarchy=links.csv", "--id-separator=/"])
@pytest.mark.parametrize("option", sorted(FEATURES | CHOICES))
def test_each_works_in_every_layout_with_groups_and_several_values(option, layout):
    def widened(rows, value, other):
        rows = rows.assign(unique_id=rows["item"].fillna("*"), **{other: rows[value] * 1.25})
        rows = with_intervals(rows, other) if f"{value}-lo-80" in rows else rows
        return pd.concat([rows.assign(country=country) for country in ("DE", "FR")])

    alone = [option]
    given = [*flags(alone), *residual_flags(alone), "--value=forecast,other", "--group=country"]
    widened(forecasts(alone), "forecast", "other").to_parquet("in.parquet", index=False)
    if "--residuals" in given:
        past = pd.read_parquet("past.parquet").rename(columns={"residual": "forecast_residual"})
        widened(past, "forecast_residual", "other_residual").to_parquet("past.parquet", index=False)
    Path("links.csv").write_text("parent,child\n*,A\n*,B\n")
    result = verified([*given, layout])
    assert not np.allclose(result["forecast_reconciled"], result["other_reconciled"])
    for country, value in product(("DE", "FR"), ("forecast", "other")):
        assert_in_force(alone, result[result["country"] == country], value)


@pairs(REFUSED)
def test_the_others_are_refused_by_name_before_any_input_is_read(pair):
    refused = nnmint("reconcile", "absent.parquet", "out", "--keys=item", *flags(pair))
    assert refused.exit_code == 2, refused.output
    if pair == ("--match-point", "--whole-units"):  # it is the quantiles that are not rounded
        pair = ("--quantiles", "--whole-units")
    assert [option for option in pair if option not in refused.stderr] == []
    assert not Path("out").exists()
