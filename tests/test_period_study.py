"""The study of periods: its answers beside a dense solver's, and the arithmetic of its tables."""

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, sparse

from tests import oracle, real_data
from tests.test_studies import read_table, run
from workflows import periods
from workflows.periods_data import forecast_year
from workflows.periods_runs import WEIGHTINGS, reconciled, two_passes
from workflows.tourism_data import read_tourism

KINDS = ["year", *["quarter"] * 4, *["month"] * 12]
TIME = np.vstack([np.ones(12), np.kron(np.eye(4), np.ones(3)), np.eye(12)])


def dense_answer(S, year, weights):
    """Solve with the explicit S_time ⊗ S_series, and a block of W for each period."""
    whitening = {}
    for kind, months in {"year": 12, "quarter": 3, "month": 1}.items():
        W = oracle.covariance(S, weights, year.residuals[kind])
        root = np.linalg.cholesky(W * months if weights == "wls_struct" else W)
        whitening[kind] = linalg.solve_triangular(root, np.eye(len(S)), lower=True)
    whole = sparse.kron(TIME, S, format="csr")
    whiten = sparse.block_diag([whitening[kind] for kind in KINDS], format="csr")
    whiten.eliminate_zeros()
    A = (whiten @ whole).toarray()
    norms = np.linalg.norm(A, axis=0)
    A /= norms
    cells = nonnegative_least_squares(A, whiten @ year.forecasts.T.ravel()) / norms
    return (whole @ cells).reshape(len(KINDS), -1).T


def nonnegative_least_squares(A, y):
    """An active-set method that exchanges many of its 3,648 columns at once, unlike SciPy's."""
    gram, free = A.T @ A, np.ones(A.shape[1], bool)
    for _ in range(30):
        factor, x = linalg.cho_factor(gram[np.ix_(free, free)]), np.zeros(len(free))
        for _ in range(3):  # refinement wins back the digits that the normal equations lose
            x[free] += linalg.cho_solve(factor, (A.T @ (y - A @ x))[free])
        gradient = A.T @ (A @ x - y)
        if (x >= 0).all() and (gradient[~free] >= 0).all():
            assert np.abs(gradient[free]).max() < 1e-12 * np.linalg.norm(y)
            return x
        free = np.where(free, x >= 0, gradient < 0)
    raise AssertionError("The active set did not settle.")


@pytest.fixture(scope="module")
def tourism(tmp_path_factory):
    """Every series, but with one form of model: the study's search takes five times as long."""
    data = read_tourism(real_data.folder("tourism") / "history.parquet")
    return data, forecast_year(data, 2016, tmp_path_factory.mktemp("cache"), model="ANA")


@pytest.mark.long
@pytest.mark.parametrize("weights", WEIGHTINGS)
def test_tourism_matches_a_dense_solver(tourism, weights):
    data, year = tourism
    expected = dense_answer(data.summing_matrix, year, weights)
    assert (expected == 0).any()  # so the bound binds
    found = reconciled(data, year, weights, period="period")
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-8)


@pytest.fixture(scope="module")
def small(tmp_path_factory):
    """Two regions, of which one is mostly empty, from November 2000 to March 2010."""
    months, rng = pd.date_range("2000-11", "2010-03", freq="MS"), np.random.default_rng(0)
    season = 1 + np.sin(months.month * np.pi / 6)
    keys = {"state": "S", "zone": "Z", "purpose": "P", "ds": months}
    regions = [
        pd.DataFrame(
            {
                **keys,
                "region": name,
                "y": rng.poisson(rate * season * rng.gamma(4, 0.25, len(months))),
            }
        )
        for name, rate in {"busy": 40, "empty": 0.3}.items()
    ]
    folder = tmp_path_factory.mktemp("small")
    pd.concat(regions).to_parquet(folder / "history.parquet")
    result = run(periods, folder / "history.parquet", folder, "--years", 1)
    data = read_tourism(folder / "history.parquet")
    return folder, result.stdout, data, forecast_year(data, 2009, folder / "cache")


@pytest.mark.long
def test_each_kind_is_fitted_to_the_whole_years_before(small):
    from statsforecast.models import AutoETS

    folder, _, _, year = small
    total = pd.read_parquet(folder / "history.parquet").groupby("ds")["y"].sum().astype(float)
    quarters = total.resample("QS").sum()
    past = quarters["2001":"2008"].to_numpy()
    fit = AutoETS(season_length=4, model="AZZ").forecast(past, 4, fitted=True)
    np.testing.assert_allclose(year.forecasts[0, 1:5], fit["mean"])
    np.testing.assert_allclose(year.residuals["quarter"][0], past - fit["fitted"])
    assert list(year.actuals[0]) == [total["2009"].sum(), *quarters["2009"], *total["2009"]]


@pytest.mark.parametrize("weights", WEIGHTINGS)
def test_the_tables_score_the_dense_answer(small, weights):
    folder, report, data, year = small
    assert report == (folder / "tables.md").read_text(encoding="utf-8")
    answer, name = dense_answer(data.summing_matrix, year, weights), f"{weights}, one solve"
    for kind in set(KINDS):
        ours, base = (
            (f - year.actuals)[:, np.equal(KINDS, kind)] for f in (answer, year.forecasts)
        )
        ratios = [
            linalg.norm(ours[rows]) / linalg.norm(base[rows]) for rows in data.levels.values()
        ]
        row = read_table(report, f"RMSE over the base's: {kind}s by level")[name]
        assert [float(row[level]) for level in data.levels] == pytest.approx(ratios, abs=6e-4)
        mean = read_table(report, "RMSE over the base's: means")[name][kind]
        assert float(mean) == pytest.approx(np.mean(ratios), abs=6e-4)


@pytest.mark.thorough
def test_the_tables_show_what_does_not_add_up(small):
    _, report, _, year = small
    faults = read_table(report, "Faults")
    assert int(faults["base"]["negative"]) == (year.forecasts < 0).sum() > 0
    gap = np.abs(year.forecasts - year.forecasts[:, 5:] @ TIME.T).max()
    assert float(faults["base"]["gap over time"]) == pytest.approx(gap, abs=0.006)
    assert faults["wls_var, periods apart"]["gap across series"] == "0.00"
    assert faults["wls_var, periods apart"]["gap over time"] != "0.00"
    assert list(faults["wls_var, one solve"].values())[1:] == ["0", "0.00", "0.00", "0.00"]


def test_without_a_bound_two_structural_passes_are_the_joint_solution(small):
    _, _, data, year = small
    whole = np.kron(TIME, data.summing_matrix)
    joint = oracle.unconstrained(whole, np.diag(whole.sum(axis=1)), year.forecasts.T.ravel())
    found = two_passes(data, year, "wls_struct", nonnegative=False)
    np.testing.assert_allclose(found.T.ravel(), joint, atol=1e-8)


def test_the_study_refuses_a_history_that_is_short_or_has_a_gap(small, tmp_path):
    history = pd.read_parquet(small[0] / "history.parquet")
    for rows, message in [(history, "--years 1 at most"), (history.drop(5), "every month")]:
        rows.to_parquet(tmp_path / "history.parquet")
        result = run(periods, tmp_path / "history.parquet", tmp_path)
        assert result.exit_code == 2
        assert message in result.stderr
