"""The two studies at their quick settings, and the arithmetic behind their tables."""

import json
from itertools import islice

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

from nnmint_dask import Hierarchy
from nnmint_dask._examples.tree import PaperTree
from tests import oracle, real_data
from workflows import base_forecasts, monte_carlo, tourism
from workflows.monte_carlo_runs import Settings, draw_bases, run_experiment
from workflows.tourism_data import read_tourism
from workflows.tourism_report import rmse_change

# From the paper's tables: series, bottom series, and negative forecasts at six horizons.
PAPER = {
    ("wls_struct", 5): (598, 427, [13, 10, 10, 9, 6, 7]),
    ("wls_struct", 7): (7321, 5229, [211, 229, 255, 270, 222, 203]),
    ("wls_struct", 10): (249808, 160133, [17744, 17790, 16023, 17261, 19462, 17258]),
    ("ols", 5): (364, 243, [9, 12, 11, 15, 4, 18]),
    ("ols", 10): (88573, 59049, [6087, 6106, 5888, 5199, 5243, 6193]),
}


def run(study, *arguments):
    return CliRunner().invoke(study.main, list(map(str, arguments)), catch_exceptions=False)


def read_table(report, title):
    """Return the rows of a printed table, each by its first cell."""
    lines = report.split(f"## {title}")[1].split("\n\n")[1].splitlines()
    header, _, *rows = ([cell.strip() for cell in line.split("|")[1:-1]] for line in lines)
    return {row[0]: dict(zip(header, row, strict=True)) for row in rows}


@pytest.mark.parametrize(("weights", "depth"), PAPER)
def test_trees_have_the_papers_sizes_and_about_its_negative_forecasts(weights, depth):
    n_series, n_bottom, negatives = PAPER[weights, depth]
    tree = PaperTree(depth, ternary=weights == "ols")
    draws = draw_bases(tree, Hierarchy.from_summing_matrix(tree.summing_matrix()), weights)
    assert (tree.n_series, tree.n_bottom) == (n_series, n_bottom)
    assert sum(count for _, count in islice(draws, 6)) == pytest.approx(sum(negatives), rel=0.25)


def test_draws_are_kept_only_if_they_reconcile_to_negative_forecasts():
    tree = PaperTree(2)
    S = tree.summing_matrix().toarray()
    for base, count in islice(draw_bases(tree, Hierarchy.from_summing_matrix(S), "wls_struct"), 6):
        plain = oracle.unconstrained(S, oracle.covariance(S, "wls_struct"), base)
        assert base.min() >= 0
        assert count == (plain[-tree.n_bottom :] < 0).sum() > 0


@pytest.mark.thorough
def test_quick_monte_carlo(tmp_path):
    result = run(monte_carlo, tmp_path, "--quick")
    assert result.exit_code == 0
    assert result.stdout == (tmp_path / "tables.md").read_text(encoding="utf-8")
    assert (tmp_path / "times.png").read_bytes().startswith(b"\x89PNG")
    sizes = read_table(result.stdout, "wls_struct: negative bottom forecasts")
    assert [row["m"] for row in sizes.values()] == ["4", "14", "49", "171", "598"]

    experiments = json.loads((tmp_path / "results.json").read_text())["experiments"]
    assert len(experiments) == 10
    for experiment in experiments:
        assert len(experiment["runs"]) == 5
        for found in experiment["runs"]:
            assert found["difference"] < (1e-3 if found["solver"] == "sgp" else 1e-6)
    # On the paper's smallest tree, every solver needs one iteration from this start.
    for found in experiments[0]["runs"]:
        assert found["start"] == "base" or found["iterations"] == [1] * 6


@pytest.mark.thorough
def test_a_run_at_its_iteration_limit_is_marked(tmp_path):
    result = run(monte_carlo, tmp_path, "--quick", "--weights", "ols", "--max-iterations", 20)
    marked = [line.split("|")[2].strip() for line in result.stdout.splitlines() if "20*" in line]
    assert set(marked) == {"SGP"}


def test_sgp_stops_at_the_size_where_the_paper_stops_it():
    experiment = run_experiment("wls_struct", 8, Settings(0, 1, 10_000, None))
    assert {found.solver for found in experiment.runs} == {"bpv", "pcg"}


@pytest.fixture
def history(tmp_path):
    """Two states of seasonal series, some of which are often zero."""
    rng, months = np.random.default_rng(0), pd.date_range("2000-01", periods=50, freq="MS")
    season = 1 + 0.5 * np.sin(np.arange(50) * np.pi / 6)
    rows = [
        (state, f"{state}1", f"{state}1{region}", purpose, month, float(nights))
        for state, region in ("Aa", "Ab", "Ba")
        for purpose, rate in (("Holiday", 200), ("Other", 0.5))
        for month, nights in zip(months, rng.poisson(rate * season), strict=True)
    ]
    columns = ["state", "zone", "region", "purpose", "ds", "y"]
    pd.DataFrame(rows, columns=columns).to_parquet(tmp_path / "history.parquet")
    return tmp_path / "history.parquet"


def test_the_tourism_hierarchy_has_the_published_levels():
    data = read_tourism(real_data.folder("tourism") / "history.parquet")
    sizes = [rows.stop - rows.start for rows in data.levels.values()]
    assert sizes == [1, 7, 27, 76, 4, 28, 108, 304]
    for rows in data.levels.values():
        np.testing.assert_allclose(data.history[rows].sum(axis=0), data.history[0])


@pytest.mark.long
def test_quick_tourism(tmp_path):
    result = run(tourism, real_data.folder("tourism") / "history.parquet", tmp_path, "--quick")
    assert result.exit_code == 0
    assert "training windows of 132, 133 months" in result.stdout
    assert "nan" not in result.stdout
    assert "limit" not in result.stdout
    negatives = read_table(result.stdout, "ETS: negative unconstrained")
    assert negatives["ols"]["problems with any"].endswith("of 24")
    changes = read_table(result.stdout, "ETS: RMSE, non-negative against unconstrained")
    assert abs(float(changes["total"]["mint_shrink h=1-12"])) < 1


@pytest.mark.thorough
def test_tourism_scores_the_oracles_forecasts_and_reuses_its_fits(history, tmp_path, monkeypatch):
    cache = tmp_path / "fits"
    arguments = [history, tmp_path, "--model", "ets", "--origins", 44, "--cache", cache]
    report = run(tourism, *arguments).stdout
    monkeypatch.setattr(base_forecasts, "_fit_all", lambda *_: pytest.fail("fitted again"))
    title = "ETS: RMSE, non-negative against base"
    assert read_table(run(tourism, *arguments).stdout, title) == read_table(report, title)

    data = read_tourism(history)
    S, actuals = data.summing_matrix, data.history[:, 44:]  # only six horizons have happened
    base, residuals = base_forecasts.base_forecasts("ets", data.history[:, :44], cache)
    for weights in ("ols", "wls_var", "mint_shrink"):
        W = oracle.covariance(S, weights, residuals)
        reconciled = np.column_stack([oracle.nonnegative(S, W, base[:, h]) for h in range(6)])
        before, after = (
            np.sqrt(((actuals - forecasts)[-6:] ** 2).mean(axis=1)).mean()
            for forecasts in (base[:, :6], reconciled)
        )
        printed = read_table(report, title)["region × purpose"][f"{weights} h=1-12"]
        assert float(printed) == pytest.approx(100 * (after / before - 1), abs=0.051)


def test_the_mean_of_the_logs_is_transformed_back_to_the_mean():
    series = np.array([[0.0, 0.0, 10.0, 70.0]])  # undoing the log alone gives 4.3
    level = np.log1p(series).mean()
    fit = base_forecasts.LogFit(np.full((1, 2), level), np.ones((1, 2)), np.full((1, 4), level))
    forecasts, residuals = base_forecasts.to_means(fit, series)
    np.testing.assert_allclose(forecasts, 20)
    np.testing.assert_allclose(residuals, series - 20)


@pytest.mark.thorough
@pytest.mark.parametrize("model", base_forecasts.MODELS)
def test_base_forecasts_continue_a_seasonal_series(model, tmp_path):
    mean = 100 + 60 * np.sin(np.arange(72) * np.pi / 6)
    series = mean[:60] * np.random.default_rng(0).lognormal(0, 0.02, (1, 60))
    forecasts, _ = base_forecasts.base_forecasts(model, series, tmp_path)
    np.testing.assert_allclose(forecasts[0], mean[60:], rtol=0.1)


def test_rmse_is_taken_per_series_and_then_averaged():
    before = [np.array([[1.0, 7.0], [15.0, np.nan]])]  # RMSEs of 5 and 15
    after = [np.array([[3.0, 3.0], [15.0, np.nan]])]
    assert rmse_change(before, after, slice(2), slice(2)) == pytest.approx(-10)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--origins", "50"], "36 to 49 months"),
        (["--origins", "40:x"], "cannot read '40:x'"),
        (["--origins", "40", "--state", "C"], "Choose from: A, B"),
    ],
)
def test_tourism_refuses_what_the_history_lacks(history, tmp_path, arguments, message):
    result = run(tourism, history, tmp_path, *arguments)
    assert result.exit_code == 2
    assert message in result.stderr
