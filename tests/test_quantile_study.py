"""The study of quantiles: its scores beside a dense solver's and `evaluate`'s, and its finding."""

import json
from itertools import islice

import numpy as np
import pandas as pd
import pytest

from tests import oracle, real_data
from tests.support import nnmint
from tests.test_studies import read_table, run
from workflows import quantiles, quantiles_data
from workflows.quantiles_data import PROBABILITIES, read_data_set
from workflows.quantiles_report import score
from workflows.quantiles_runs import from_residuals

SERIES = [(None, None), ("A", None), ("B", None), ("A", "x"), ("A", "y"), ("B", "x")]
S = np.array([[1, 1, 1], [1, 1, 0], [0, 0, 1], *np.eye(3)])
LEVELS = {"total": slice(0, 1), "store": slice(1, 3), "store, item": slice(3, 6)}
PAST, HORIZONS = 50, 2

rng = np.random.default_rng(0)
SALES = S @ rng.poisson([[20], [0.5], [3]], (3, PAST + HORIZONS))
FITTED = SALES.mean(axis=1, keepdims=True) * rng.uniform(0.7, 1.3, SALES.shape)
ERRORS = (SALES - FITTED)[:, :PAST]


def write(path, column, values, first):
    """The rows of `values` are the last of the series. They are written in no order."""
    months = pd.date_range("2000-01", periods=PAST + HORIZONS, freq="MS")[first:]
    rows = [
        (*series, month, value)
        for series, own in zip(SERIES[-len(values) :], values, strict=True)
        for month, value in zip(months, own, strict=False)
    ]
    table = pd.DataFrame(rows, columns=["store", "item", "ds", column])
    table.dropna(subset=column).sample(frac=1, random_state=0).to_parquet(path)


@pytest.fixture
def shop(tmp_path):
    (folder := tmp_path / "data" / "shop").mkdir(parents=True)
    write(folder / "forecasts.parquet", "forecast", FITTED[:, PAST:], PAST)
    write(folder / "residuals.parquet", "residual", ERRORS, 0)
    write(folder / "actuals.parquet", "y", SALES[3:, PAST:], PAST)
    return folder


def printed(report, title, name):
    return [float(read_table(report, title)[name][level]) for level in LEVELS]


@pytest.mark.thorough
def test_the_tables_score_the_oracles_draws_as_evaluate_does(shop, tmp_path):
    report = run(quantiles, shop.parent, tmp_path).stdout
    assert report == (tmp_path / "tables.md").read_text(encoding="utf-8")
    assert "nan" not in report

    base, W = FITTED[:, PAST:, None] + ERRORS[:, None], oracle.covariance(S, "wls_var", ERRORS)
    reconciled = np.apply_along_axis(lambda draw: oracle.nonnegative(S, W, draw), 0, base)
    output, y = tmp_path / "output", SALES[:, PAST:]
    nnmint(
        *("reconcile", shop / "forecasts.parquet", output, "--keys", "store,item"),
        *("--weights", "wls_var", "--residuals", shop / "residuals.parquet"),
        *("--quantiles", ",".join(map(str, PROBABILITIES))),
    )
    evaluated = nnmint("evaluate", output, "--actuals", shop / "actuals.parquet", "--json")
    by_level = json.loads(evaluated.stdout)["values"]["forecast"]["quantiles"]["by_level"].values()

    for name, side, draws in [("base", "base", base), ("wls_var", "reconciled", reconciled)]:
        q = {p: np.quantile(draws, p, axis=2) for p in PROBABILITIES}
        loss = np.mean([2 * ((y < q[p]) - p) * (q[p] - y) for p in q], axis=0)
        inside = (q[0.1] <= y) & (y <= q[0.9])
        crps = printed(report, "shop, residuals: scaled CRPS", name)
        assert crps == pytest.approx(
            [loss[r].sum() / y[r].sum() for r in LEVELS.values()], abs=6e-5
        )
        assert crps == pytest.approx([own["scaled_crps"][side] for own in by_level], abs=6e-5)
        coverage = printed(report, "shop, residuals: coverage", name)
        assert coverage == pytest.approx([inside[r].mean() for r in LEVELS.values()], abs=6e-3)


@pytest.mark.thorough
def test_a_new_item_leaves_out_the_bootstrap_and_keeps_its_own_residuals(shop, tmp_path):
    errors = ERRORS.copy()
    errors[-1, :-2] = np.nan
    write(shop / "residuals.parquet", "residual", errors, 0)
    report = run(quantiles, shop.parent, tmp_path).stdout
    assert "needs over 2 periods in which no residual is missing, and has 2" in report
    assert "hierarchicalforecast, " not in report
    np.testing.assert_allclose(
        quantiles_data.residual_quantiles(read_data_set(shop), PAST)[:, 0].T,
        FITTED[:, PAST] + np.nanquantile(errors, PROBABILITIES, axis=1),
    )


@pytest.mark.thorough
def test_intervals_are_fitted_once_and_without_the_held_out_months(shop, tmp_path, monkeypatch):
    from statsforecast.models import AutoETS

    write(shop / "history.parquet", "y", SALES[3:], 0)
    assert "shop, statsforecast's intervals" in run(quantiles, shop.parent, tmp_path).stdout
    monkeypatch.setattr(quantiles_data, "_fit", lambda *_: pytest.fail("fitted again"))
    _, found = quantiles_data.with_statsforecast(read_data_set(shop), tmp_path / "cache")
    wanted = AutoETS(season_length=12).forecast(SALES[0, :PAST], HORIZONS, level=[80])
    for name, probability in {"lo-80": 0.1, "mean": 0.5, "hi-80": 0.9}.items():
        np.testing.assert_allclose(found[0, :, PROBABILITIES.index(probability)], wanted[name])


def test_the_study_refuses_what_the_data_lacks(shop, tmp_path):
    write(shop / "actuals.parquet", "y", SALES[4:, PAST:], PAST)
    for data, flags, message in [
        (shop, [], "No folder in"),
        (shop.parent, ["--only", "pbs"], "Choose from: shop"),
        (shop.parent, [], "needs a value of every bottom series"),
    ]:
        result = run(quantiles, data, tmp_path, *flags)
        assert result.exit_code == 2
        assert message in result.stderr


@pytest.mark.long
@pytest.mark.parametrize("name", real_data.KEYS)
def test_wls_var_has_a_lower_mean_crps_than_the_base_on_real_data(name):
    data = read_data_set(real_data.folder(name))
    crps = {run: score(data, own).crps.mean() for run, own in islice(from_residuals(data), 3)}
    assert crps["wls_var"] < crps["base, negatives set to 0"] <= crps["base"]
