"""The study of accuracy: its tables beside a dense solver's and `evaluate`'s, and its findings."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

from nnmint_dask import Hierarchy, solve
from tests import oracle, real_data
from tests.support import nnmint
from tests.test_studies import read_table, run
from workflows import accuracy
from workflows.accuracy_scores import PROBABILITIES

SERIES = [(None, None), ("A", None), ("B", None), ("A", "x"), ("A", "y"), ("B", "x")]
S = np.array([[1, 1, 1], [1, 1, 0], [0, 0, 1], *np.eye(3)])
LEVELS = {"total": slice(0, 1), "store": slice(1, 3), "store, item": slice(3, 6)}
ORIGINS, PAST, HORIZONS = 3, 20, 5

# Origins × series × months.
rng = np.random.default_rng(0)
SALES = S @ rng.poisson([[20], [0.5], [3]], (ORIGINS, 3, PAST + HORIZONS))
FITTED = SALES.mean(axis=2, keepdims=True) * rng.uniform(0.7, 1.3, SALES.shape)
ERRORS, BASE, ACTUALS = (SALES - FITTED)[..., :PAST], FITTED[..., PAST:], SALES[..., PAST:]
DEVIATION = ERRORS.std(axis=2, keepdims=True)
LOW, HIGH = (norm.ppf(p, BASE, DEVIATION) for p in (0.1, 0.9))


def write(path, first, columns):
    """The arrays' rows are the last of the series. They are written in no order."""
    months = pd.date_range("2000-01", periods=PAST + HORIZONS, freq="MS")[first:]
    cells = np.stack([*columns.values()], axis=-1)
    rows = [
        (origin, *SERIES[series - cells.shape[1]], months[time], *cells[origin, series, time])
        for origin, series, time in np.ndindex(cells.shape[:3])
    ]
    table = pd.DataFrame(rows, columns=["origin", "store", "item", "ds", *columns])
    table.sample(frac=1, random_state=0).to_parquet(path)


@pytest.fixture
def shop(tmp_path):
    (folder := tmp_path / "data" / "shop").mkdir(parents=True)
    forecasts = {"forecast": BASE, "forecast-lo-80": LOW, "forecast-hi-80": HIGH}
    write(folder / "forecasts.parquet", PAST, forecasts)
    write(folder / "residuals.parquet", 0, {"residual": ERRORS})
    write(folder / "actuals.parquet", PAST, {"y": ACTUALS[:, 3:]})
    return folder


def assert_printed(report, title, name, by_level):
    row = read_table(report, title)[name]
    printed = [float(row[column]) for column in ("mean", *LEVELS)]
    assert printed == pytest.approx([np.mean(by_level), *by_level], abs=6e-4)


def level_means(values):
    return np.array([values[:, rows].mean() for rows in LEVELS.values()])


def test_errors_are_the_oracles_pooled_over_origins(shop, tmp_path):
    report = run(accuracy, shop.parent, tmp_path, "--part", "points").stdout
    assert report == (tmp_path / "tables.md").read_text(encoding="utf-8")
    assert "nan" not in report
    reconciled = [
        [oracle.nonnegative(S, oracle.covariance(S, "wls_var", errors), one) for one in base.T]
        for base, errors in zip(BASE, ERRORS, strict=True)
    ]
    own, base = (level_means((x - ACTUALS) ** 2) for x in (np.swapaxes(reconciled, 1, 2), BASE))
    assert_printed(report, "RMSE", "wls_var", np.sqrt(own / base))


def test_spoilt_forecasts_are_counted_and_only_ruin_the_plain_weights(shop, tmp_path):
    flags = "--part", "spoilt", "--one-in", 30, "--seeds", 2
    rows = read_table(run(accuracy, shop.parent, tmp_path, *flags).stdout, "One in 30 spoilt")
    exploded = rows["times 100"]
    assert (
        float(exploded["wls_var --robust"].split()[0]) < 2 < float(exploded["wls_var"].split()[0])
    )
    assert rows["clean"]["spoilt: suspect"] == "none"
    counts = (int(exploded[f"{kind}: suspect"].split()[-1]) for kind in ("spoilt", "others"))
    assert sum(counts) == 2 * BASE.size


@pytest.mark.thorough
def test_quantiles_are_scored_as_evaluate_does(shop, tmp_path):
    report = run(accuracy, shop.parent, tmp_path, "--part", "quantiles").stdout
    assert "nan" not in report
    output = tmp_path / "output"
    nnmint(
        *("reconcile", shop / "forecasts.parquet", output, "--keys=store,item", "--group=origin"),
        *("--quantiles", ",".join(map(str, PROBABILITIES))),
    )
    evaluated = nnmint("evaluate", output, "--actuals", shop / "actuals.parquet", "--json")
    by_level = json.loads(evaluated.stdout)["values"]["forecast"]["quantiles"]["by_level"].values()
    held = [own["coverage"]["80%"]["base"] for own in by_level]
    assert_printed(report, "Share of actuals", "base", held)

    options = {"weights": "wls_var", "match_point": True, "keep_draws": True}
    hierarchy = Hierarchy.from_summing_matrix(S)
    draws = np.array(
        [
            solve(hierarchy, b, residuals=e, base_quantiles={0.1: lo, 0.9: hi}, **options).draws
            for b, e, lo, hi in zip(BASE, ERRORS, LOW, HIGH, strict=True)
        ]
    )
    q = {p: np.quantile(draws, p, axis=3) for p in PROBABILITIES}
    loss = level_means(np.mean([((q[p] > ACTUALS) - p) * (q[p] - ACTUALS) for p in q], axis=0))
    name, base_loss = "wls_var --match-point", [own["pinball"]["base"] for own in by_level]
    assert_printed(report, "Pinball loss", name, loss / base_loss)
    low, high = np.quantile(draws[:, :, :4].sum(axis=2), [0.1, 0.9], axis=2)
    sold = ACTUALS[..., :4].sum(axis=2)
    assert_printed(report, "Share of sums", name, level_means((low <= sold) & (sold <= high)))
    assert read_table(report, "Draws over")[name]["total's mean"] == "1.000"


def test_the_study_refuses_what_the_data_lacks(shop, tmp_path):
    write(shop / "actuals.parquet", PAST, {"y": ACTUALS[:, 4:]})
    for data, flags, message in [
        (shop, [], "No folder in"),
        (shop.parent, ["--only", "pbs"], "Choose from: shop"),
        (shop.parent, [], "at the origin 0: every bottom series needs an actual"),
    ]:
        result = run(accuracy, data, tmp_path, *flags)
        assert result.exit_code == 2
        assert message in result.stderr


@pytest.mark.long
@pytest.mark.parametrize(
    ("name", "by_intervals", "shrunk", "pinball"),
    [("tourism", 1.01, 1.0, 1.01), ("pbs", 0.93, 0.95, 0.95), ("online_retail", 0.87, 0.91, 0.85)],
)
def test_the_findings_on_real_data(name, by_intervals, shrunk, pinball, tmp_path):
    report = run(accuracy, real_data.folder("origins"), tmp_path, "--only", name).stdout

    def figure(title, row, column="mean"):
        return float(read_table(report, title)[row][column].split()[0])

    assert figure("RMSE", "wls_interval --robust") <= by_intervals
    assert figure("RMSE", "mint_shrink --robust") <= shrunk
    for spoilt in ("times 100", "set to 0"):
        clean = figure("RMSE", "wls_var --robust")
        assert figure("One in", spoilt, "wls_var --robust") == pytest.approx(clean, abs=0.01)
    assert figure("Pinball", "wls_var --match-point") <= pinball
    assert 0.76 <= figure("Share of actuals", "wls_var --match-point") <= 0.86
    assert figure("Share of actuals", "wls_var --match-point", "min") >= 0.65
