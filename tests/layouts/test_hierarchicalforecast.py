"""Our reconciler and our command, beside hierarchicalforecast's own reconciler."""

import subprocess
import sys
from functools import partial
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from hierarchicalforecast import core, methods, utils
from numpy.testing import assert_allclose
from scipy.stats import norm

from nnmint_dask import Hierarchy, InputError, NonNegativeMinT, reconcile
from tests import oracle
from tests.support import in_order, nnmint, read_sorted

MODELS = ["Naive", "SES", "Trend"]
SPEC = [["all"], ["all", "store"], ["all", "item"], ["all", "store", "item"]]
PEER_ACCURACY = 5e-3
OURS = "SES/NonNegativeMinT_weights-wls_struct"


@pytest.fixture(scope="module")
def tables():
    rng = np.random.default_rng(1)
    days = pd.date_range("2027-01-01", periods=40)
    cells = pd.MultiIndex.from_product([["all"], list("xyz"), list("abcd"), days])
    sales = cells.to_frame(index=False, name=["all", "store", "item", "ds"])
    falling = np.outer(rng.choice([0.3, 2, 30], 12), np.linspace(1, 0.05, len(days)))
    sales["y"] = rng.poisson(falling).ravel().astype(float)
    Y_df, S_df, tags = utils.aggregate(sales, SPEC)
    series = Y_df.groupby("unique_id")["y"]
    smooth = series.transform(lambda y: y.ewm(alpha=0.3).mean())
    ahead = {"Naive": Y_df["y"], "SES": smooth, "Trend": 2 * smooth - series.transform("mean")}
    ahead = Y_df[["unique_id", "ds"]].assign(**ahead)
    fitted = Y_df.join(ahead.groupby("unique_id")[MODELS].shift())
    fitted["Trend"] = fitted["Trend"].fillna(fitted["y"])
    last = ahead[ahead["ds"] == days[-1]]
    future = pd.date_range(days[-1], periods=5)[1:]
    Y_hat_df = pd.concat(last.assign(ds=day) for day in future)
    Y_hat_df = Y_hat_df.sort_values(["unique_id", "ds"], ignore_index=True)
    Y_hat_df[MODELS] += rng.normal(size=(len(Y_hat_df), len(MODELS)))
    Y_hat_df["SES"] = Y_hat_df["SES"].abs()  # the peer would set negative ones to 0
    return SimpleNamespace(sales=sales, Y_hat_df=Y_hat_df, Y_df=fitted, S_df=S_df, tags=tags)


def run(tables, *reconcilers, **changes):
    arguments = {name: getattr(tables, name) for name in ("Y_hat_df", "Y_df", "S_df", "tags")}
    return core.HierarchicalReconciliation(list(reconcilers)).reconcile(**arguments | changes)


def summing(tables):
    return tables.S_df.iloc[:, 1:].to_numpy(float)


def by_series(tables, table, column):
    wide = table.pivot(index="unique_id", columns="ds", values=column)
    return wide.loc[tables.S_df["unique_id"]].to_numpy(float)


def stacked(tables, table, endings):
    return np.stack([by_series(tables, table, f"{OURS}-{ending}") for ending in endings], axis=-1)


def with_intervals(tables, deviation, shift=0.0):
    table = tables.Y_hat_df[["unique_id", "ds"]].assign(SES=tables.Y_hat_df["SES"] + shift)
    half = norm.ppf(0.95) * deviation
    return table.assign(**{"SES-lo-90": table["SES"] - half, "SES-hi-90": table["SES"] + half})


@pytest.mark.thorough
@pytest.mark.parametrize("weights", ["ols", "wls_struct", "wls_var"])
def test_we_agree_with_the_peer_in_python_and_through_the_command(tables, weights, tmp_path):
    # The peer counts a missing fitted value as a residual of 0, and Naive's first is missing.
    Y_df = tables.Y_df.dropna()
    peer = methods.MinTrace(method=weights, nonnegative=True)
    both = run(tables, peer, NonNegativeMinT(method=weights, clip_base=True), Y_df=Y_df)
    both = in_order(both, ["unique_id", "ds"])
    for name, table in {"f": tables.Y_hat_df, "s": tables.S_df, "y": Y_df}.items():
        table.to_parquet(tmp_path / name)
    result = nnmint(
        *("reconcile", tmp_path / "f", tmp_path / "out", "--hierarchy", tmp_path / "s"),
        *("--value", ",".join(MODELS), "--residuals", tmp_path / "y"),
        *("--weights", weights, "--clip-base"),
    )
    assert result.exit_code == 0, result.output
    published = read_sorted(tmp_path / "out", ["unique_id", "ds"])
    for model in MODELS:
        theirs = both[f"{model}/MinTrace_method-{weights}_nonnegative-True"]
        ours = both[f"{model}/NonNegativeMinT_weights-{weights}_clip_base-True"]
        assert_allclose(ours, theirs, atol=PEER_ACCURACY)
        assert_allclose(published[f"{model}_reconciled"], theirs, atol=PEER_ACCURACY)
    assert (ours == 0).any(), "the constraint should matter in this example"


def test_mint_shrink_is_exact(tables):
    found = run(tables, NonNegativeMinT(weights="mint_shrink"))
    S = summing(tables)
    wide = partial(by_series, tables)
    W = oracle.covariance(S, "mint_shrink", wide(tables.Y_df, "y") - wide(tables.Y_df, "Trend"))
    expected = [oracle.nonnegative(S, W, base) for base in wide(tables.Y_hat_df, "Trend").T]
    assert_allclose(wide(found, "Trend/NonNegativeMinT_weights-mint_shrink").T, expected, atol=1e-7)


def test_an_smatrix_is_a_hierarchy(tables):
    matrix = utils.aggregate(tables.sales, SPEC, sparse_s=True)[1]
    assert isinstance(matrix, utils.SMatrix)
    peer = methods.MinTrace(method="wls_struct", nonnegative=True)
    both = run(tables, peer, NonNegativeMinT(), S_df=matrix)
    theirs = both["SES/MinTrace_method-wls_struct_nonnegative-True"]
    assert_allclose(both["SES/NonNegativeMinT_weights-wls_struct"], theirs, atol=PEER_ACCURACY)
    direct = reconcile(both, hierarchy=matrix, value="SES")
    assert_allclose(direct["SES_reconciled"], theirs, atol=PEER_ACCURACY)


def test_s_is_prepared_once_for_all_models(tables, monkeypatch):
    calls, prepare = [], Hierarchy.from_summing_matrix
    monkeypatch.setattr(Hierarchy, "from_summing_matrix", lambda S: calls.append(S) or prepare(S))
    run(tables, NonNegativeMinT())
    assert len(calls) == 1


def test_an_edited_s_is_prepared_again():
    reconciler, S = NonNegativeMinT(weights="ols"), np.array([[1, 1], [1, 0], [0, 1]])
    assert_allclose(reconciler(S, np.array([10, 3, 4]))["mean"], [9, 4, 5])
    S[0, 1] = 0
    assert_allclose(reconciler(S, np.array([10, 3, 4]))["mean"], [6.5, 6.5, 4])


@pytest.mark.thorough
@pytest.mark.parametrize("method", ["normality", "bootstrap", "permbu"])
def test_intervals_and_samples_are_never_negative(tables, method):
    asked = {"level": [95, 80], "intervals_method": method, "num_samples": 200}
    asked["Y_hat_df"] = with_intervals(tables, 2.0)
    found = run(tables, NonNegativeMinT(), **asked)
    ends = stacked(tables, found, ["lo-95", "lo-80", "hi-80", "hi-95"])
    samples = stacked(tables, found, [f"sample-{k}" for k in range(200)])
    assert ends.min() == samples.min() == 0
    assert_allclose(np.tensordot(summing(tables), samples[-12:], 1), samples, atol=1e-9)
    assert (np.diff(ends) >= 0).all()
    if method != "bootstrap":  # whose 39 draws repeat
        quantiles = np.quantile(samples, [0.025, 0.1, 0.9, 0.975], axis=-1)
        assert_allclose(ends, np.moveaxis(quantiles, 0, -1), atol=1e-9)
    assert found[OURS].equals(run(tables, NonNegativeMinT())[OURS])


def test_the_bootstrap_reconciles_each_period_of_residuals(tables):
    asked = {"level": [80], "intervals_method": "bootstrap", "num_samples": 39}
    found = run(tables, NonNegativeMinT(), Y_hat_df=tables.Y_hat_df.iloc[:, [0, 1, 3]], **asked)
    S, wide = summing(tables), partial(by_series, tables)
    residuals = (wide(tables.Y_df, "y") - wide(tables.Y_df, "SES"))[:, 1:]
    W, base = oracle.covariance(S, "wls_struct"), wide(tables.Y_hat_df, "SES")[:, 2]
    expected = np.array([oracle.nonnegative(S, W, base + errors) for errors in residuals.T])
    ends = stacked(tables, found, ["lo-80", "hi-80"])[:, 2]
    assert_allclose(ends.T, np.quantile(expected, [0.1, 0.9], axis=0), atol=1e-3)
    samples = stacked(tables, found, [f"sample-{k}" for k in range(39)])[:, 2]
    assert_allclose(np.sort(samples), np.sort(expected.T), atol=1e-3)


@pytest.mark.parametrize(("method", "correlation"), [("normality", 0), ("permbu", 1)])
def test_normal_intervals_far_from_zero_have_the_closed_form(tables, method, correlation):
    """The base spreads are those of sums of bottom series with this correlation."""
    S = summing(tables)
    sizes = tables.Y_hat_df["unique_id"].map(
        dict(zip(tables.S_df["unique_id"], S.sum(1), strict=True))
    )
    deviation = 3 * (sizes if correlation else np.sqrt(sizes))
    Y_hat_df = with_intervals(tables, deviation, shift=1000 * sizes)
    # In each period, every series has the same residual.
    Y_df = tables.Y_df.assign(y=tables.Y_df["ds"].dt.dayofyear * 1.0, SES=0.0)
    asked = {"Y_hat_df": Y_hat_df, "Y_df": Y_df, "level": [80], "intervals_method": method}
    found = run(tables, NonNegativeMinT(draws=2000), **asked)
    name = f"{OURS}_draws-2000"
    deviations = by_series(tables, Y_hat_df.assign(deviation=deviation), "deviation")
    for end, p in (("lo", 0.1), ("hi", 0.9)):
        offset = by_series(tables, found, f"{name}-{end}-80") - by_series(tables, found, name)
        assert_allclose(offset, norm.ppf(p) * deviations, rtol=0.07)


def test_the_seed_decides_the_samples():
    def samples(seed, count):
        reconciler, base = NonNegativeMinT(), np.array([[9.0], [3], [4]])
        reconciler([[1, 1], [1, 0], [0, 1]], base, level=[80], sigmah=np.ones((3, 1)), seed=seed)
        base[:] = np.nan  # the caller's array is its own again
        return reconciler.sample(count)

    assert np.array_equal(samples(1, 1), samples(1, 1))
    assert not np.array_equal(samples(1, 1), samples(2, 1))
    assert len(np.unique(samples(1, 300)[1])) == 300


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"level": [100]}, "level must list percentages"),
        ({"level": []}, "level must list percentages"),
        ({"level": 80}, "level must list percentages"),
        ({"intervals_method": "bootstap"}, "Did you mean 'bootstrap'"),
        ({"intervals_method": "permbu"}, 'intervals_method="permbu" needs residuals'),
        ({"sigmah": None}, "need sigmah"),
        ({"sigmah": [1, 1]}, r"sigmah has shape \(2,\)"),
        ({"sigmah": [1, -1, 1]}, "sigmah is -1 in row 1"),
        ({"num_samples": 10_001}, "num_samples must be a whole number from 2 to 10,000"),
    ],
)
def test_bad_intervals_leave_nothing_to_sample(changes, message):
    reconciler = NonNegativeMinT()
    given = {"S": [[1, 1], [1, 0], [0, 1]], "y_hat": [9, 3, 4], "level": [80], "sigmah": [1, 1, 1]}
    assert reconciler(**given)["quantiles"].shape == (3, 2)
    with pytest.raises(InputError, match=message):
        reconciler(**given | changes)
    with pytest.raises(InputError, match="nothing to draw from"):
        reconciler.sample(5)


def test_conformal_intervals_and_missing_fitted_values_are_refused(tables):
    with pytest.raises(InputError, match='Pass "bootstrap"'):
        run(tables, NonNegativeMinT(), level=[80], intervals_method="conformal")
    with pytest.raises(InputError, match="fitted values"):
        run(tables, NonNegativeMinT(weights="wls_var"), Y_df=tables.Y_df[["unique_id", "ds", "y"]])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "ols", "weights": "wls_var"}, "Pass only weights"),
        ({"nonnegative": False}, 'method="unconstrained"'),
        ({"weight": "ols"}, "Did you mean 'weights'"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(InputError, match=message):
        NonNegativeMinT(**options)


@pytest.mark.thorough
def test_the_peer_stays_optional():
    code = (
        "import sys; sys.modules['hierarchicalforecast'] = None; import nnmint_dask;"
        "print(nnmint_dask.NonNegativeMinT(method='ols', nonnegative=True))"
    )
    printed = subprocess.check_output([sys.executable, "-c", code], text=True)
    assert printed.strip() == "NonNegativeMinT(weights='ols')"
