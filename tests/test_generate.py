import shlex

import numpy as np
import pandas as pd
import pytest

from nnmint_dask._examples.retail import Retailer
from nnmint_dask._examples.tree import PaperTree
from tests.support import RETAIL_KEYS, nnmint

# The first table of the paper's Monte Carlo section: series, and bottom series.
PAPER = {1: (4, 3), 2: (14, 10), 5: (598, 427), 9: (89_675, 64_053), 12: (1_650_974, 1_000_833)}
SMALL_RETAIL = ("--items", 40, "--stores", 5, "--horizons", 2, "--periods", 25, "--countries", 2)


@pytest.mark.parametrize("depth", PAPER)
def test_trees_have_the_papers_sizes(depth):
    tree = PaperTree(depth)
    assert (tree.n_series, tree.n_bottom) == PAPER[depth]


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
