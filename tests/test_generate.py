import shlex
from datetime import date

import numpy as np
import pandas as pd
import pytest

from nnmint_dask._examples.retail import PeriodModel, Retailer
from nnmint_dask._examples.tree import PaperTree
from tests.support import RETAIL_KEYS, nnmint

# The first table of the paper's Monte Carlo section: series, and bottom series.
PAPER = {1: (4, 3), 2: (14, 10), 5: (598, 427), 9: (89_675, 64_053), 12: (1_650_974, 1_000_833)}
SMALL_RETAIL = ("--items", 40, "--stores", 5, "--horizons", 2, "--periods", 25, "--countries", 2)


@pytest.mark.parametrize("depth", PAPER)
def test_trees_have_the_papers_sizes(depth):
    tree = PaperTree(depth)
    assert (tree.n_series, tree.n_bottom) == PAPER[depth]


@pytest.mark.thorough
@pytest.mark.parametrize(
    "arguments", [("tree", "-K", 1), ("tree", "-K", 4), ("retail", *SMALL_RETAIL)]
)
def test_the_printed_command_reconciles_the_example(tmp_path, arguments):
    folder = tmp_path / "an example"
    printed = nnmint("generate", arguments[0], folder, *arguments[1:]).stdout.splitlines()[-1]
    weighted = ("--weights", "wls_var", "--residuals", folder / "residuals")
    assert nnmint(*shlex.split(printed)[1:], *weighted).exit_code == 0
    assert len(pd.read_parquet(folder / "reconciled")) == len(pd.read_parquet(folder / "forecasts"))


def test_retail_demand_is_sparse_intermittent_and_seeded(tmp_path):
    tables = []
    for name, seed in (("a", 1), ("b", 1), ("c", 2)):
        nnmint("generate", "retail", tmp_path / name, *SMALL_RETAIL, "--seed", seed)
        tables.append(pd.read_parquet(tmp_path / name / "actuals"))
    assert tables[0].equals(tables[1])
    assert not tables[0].equals(tables[2])
    actuals = tables[0]
    assert actuals[RETAIL_KEYS].notna().all(axis=None)
    assert 0.3 < (actuals["y"] == 0).mean() < 0.9
    assert 0.5 < len(actuals) / (40 * 5 * 2 * 2) < 0.95
    assert actuals.groupby("item")["department"].nunique().max() == 1


@pytest.mark.parametrize("arguments", [("tree", "-K", 2), ("retail", *SMALL_RETAIL)])
def test_quantiles_are_only_added_and_reconcile_finds_them(tmp_path, arguments):
    kind, *flags = arguments
    nnmint("generate", kind, tmp_path / "plain", *flags)
    result = nnmint("generate", kind, tmp_path / "spread", *flags, "--quantiles", "0.9,0.005")
    plain, spread = (pd.read_parquet(tmp_path / name / "forecasts") for name in ("plain", "spread"))
    assert spread.drop(columns=["forecast-q-0.005", "forecast-q-0.9"]).equals(plain)
    assert spread["forecast"].between(spread["forecast-q-0.005"], spread["forecast-q-0.9"]).all()
    assert spread["forecast-q-0.005"].min() >= 0
    # It passes no residuals, so the columns are the only source of spread.
    assert nnmint(*shlex.split(result.stdout.splitlines()[-1])[1:]).exit_code == 0
    assert "forecast_reconciled_q90" in pd.read_parquet(tmp_path / "spread" / "reconciled")


@pytest.mark.parametrize(
    "make", [lambda seed: Retailer(60, 6, seed=seed), lambda seed: PaperTree(4, seed)]
)
def test_the_base_quantiles_are_about_calibrated_at_every_level(make):
    below = []
    for seed in range(200):  # a series' model keeps its bias from day to day
        example = make(seed)
        actuals = example.sum_up(example.actuals(seed % 7))
        ends = np.cumsum([level.size for level in example.levels])
        is_below = actuals <= example.quantiles(seed % 7, [0.9])[0]
        below.append([level.mean() for level in np.split(is_below, ends[:-1])])
    assert np.mean(below, axis=0) == pytest.approx(0.9, abs=0.05)


@pytest.mark.parametrize(("given", "said"), [("10,90", "between 0 and 1"), ("0.5", "median alone")])
def test_useless_quantiles_are_refused(tmp_path, given, said):
    result = nnmint("generate", "tree", tmp_path / "new", "--quantiles", given)
    assert result.exit_code == 2
    assert said in result.stderr
    assert not (tmp_path / "new").exists()


def test_nothing_is_overwritten(tmp_path):
    (tmp_path / "mine").write_text("")
    result = nnmint("generate", "tree", tmp_path)
    assert result.exit_code == 1
    assert "not an empty folder" in result.stderr


def generate(folder, *flags):
    """Return the printed lines of a small retailer."""
    small = ("--items", 30, "--stores", 3, "--periods", 6)
    return nnmint("generate", "retail", folder, *small, *flags).stdout.splitlines()


def dates(folder):
    return sorted(date.fromisoformat(path.name.removeprefix("ds=")) for path in folder.iterdir())


def test_weeks_and_months_are_written_whole_beside_the_same_days(tmp_path):
    days = ("--first-day", "2028-02-24", "--horizons", 7, "--quantiles", "0.1,0.9")
    generate(tmp_path / "days", *days)
    said, _ = generate(tmp_path / "all", *days, "--per", "Months, day,week")
    assert "over 7 days, 2 weeks and 2 months." in said
    for name in ("forecasts", "residuals"):
        alone = pd.read_parquet(tmp_path / "days" / name / "country=C1")
        assert alone.equals(pd.read_parquet(tmp_path / "all" / name / "country=C1/period=day"))
    for folder, first, count, step in [
        ("forecasts/country=C1/period=week", "2028-02-21", 2, "W-MON"),
        ("forecasts/country=C1/period=month", "2028-02-01", 2, "MS"),
        ("residuals/country=C1/period=week", "2028-01-10", 6, "W-MON"),
        ("residuals/country=C1/period=month", "2027-08-01", 6, "MS"),
        ("actuals/country=C1", "2028-02-01", 29 + 31, "D"),
    ]:
        expected = pd.date_range(first, periods=count, freq=step).date
        assert dates(tmp_path / "all" / folder) == list(expected)


def test_the_kinds_disagree_but_not_by_much(tmp_path):
    generate(tmp_path, "--first-day", "2027-02-01", "--horizons", 28, "--per", "day,week,month")
    forecasts = pd.read_parquet(tmp_path / "forecasts")
    totals = forecasts[forecasts[RETAIL_KEYS].isna().all(axis=1)]
    sums = totals.groupby("period", observed=True)["forecast"].sum()
    assert sums.round().nunique() == 3
    assert sums.to_numpy() == pytest.approx(pd.read_parquet(tmp_path / "actuals")["y"].sum(), 0.25)


def test_saturday_is_the_busiest_day_whichever_comes_first(tmp_path):
    generate(tmp_path, "--first-day", "2027-01-07", "--horizons", 70)
    actuals = pd.read_parquet(tmp_path / "actuals")
    weekdays = pd.to_datetime(actuals["ds"].astype(str)).dt.day_name()
    assert actuals.groupby(weekdays)["y"].sum().idxmax() == "Saturday"


def test_a_weeks_residuals_and_its_days_measure_the_same_sales():
    retailer = Retailer(200, 3)
    weekly, week = PeriodModel(retailer, 1), range(-7, 0)
    daily = sum(retailer.residuals(-day) for day in week)
    bottom = slice(-retailer.n_bottom, None)
    pairs = pd.DataFrame({"days": daily[bottom], "week": weekly.residuals(week)[bottom]})
    assert pairs["week"].isna().equals(pairs["days"].isna())
    assert pairs.corr().loc["days", "week"] > 0.3


def test_a_months_quantiles_are_about_calibrated():
    below, month = [], range(-10, 20)
    for seed in range(100):
        retailer = Retailer(30, 4, seed=seed)
        sold = retailer.sum_up(sum(retailer.actuals(day) for day in month))
        below.append(sold <= PeriodModel(retailer, 2).quantiles(month, [0.9])[0])
    assert np.concatenate(below).mean() == pytest.approx(0.9, abs=0.03)
    assert np.mean([own[0] for own in below]) == pytest.approx(0.9, abs=0.08)


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("per", "first_day", "horizons", "is_partial"),
    [
        ("day,week", "2027-01-04", 14, False),
        ("day,week", "2027-01-04", 10, True),
        ("day,week,month", "2027-03-15", 28, True),
        ("day,week,month", "2027-02-01", 28, False),
        ("week,month", "2027-02-01", 28, False),
        ("week,month", "2027-03-01", 31, True),
        ("month", "2027-01-18", 28, False),
    ],
)
def test_the_printed_command_prorates_only_where_it_must(
    tmp_path, per, first_day, horizons, is_partial
):
    _, printed = generate(tmp_path, "--per", per, "--first-day", first_day, "--horizons", horizons)
    assert printed.endswith("--period period" + " --partial prorate" * is_partial)
    command = shlex.split(printed)[1:]
    if is_partial:
        assert nnmint(*command[:-2]).exit_code == 1
    result = nnmint(*command, "--weights", "wls_var", "--residuals", tmp_path / "residuals")
    assert result.exit_code == 0
    assert "warning" not in result.stderr
    assert len(pd.read_parquet(tmp_path / "reconciled")) == len(
        pd.read_parquet(tmp_path / "forecasts")
    )


@pytest.mark.parametrize(
    ("flag", "given", "said"),
    [
        ("--per", "day,quarter", "some of day,week,month, not 'day,quarter'"),
        ("--per", "", "some of day,week,month"),
        ("--first-day", "2027-02-29", "a date such as 2027-01-04"),
        ("--first-day", "0001-01-01", "from 1900 to 2200"),
    ],
)
def test_a_bad_calendar_is_refused(tmp_path, flag, given, said):
    result = nnmint("generate", "retail", tmp_path / "new", flag, given)
    assert result.exit_code == 2
    assert said in result.stderr
    assert not (tmp_path / "new").exists()
