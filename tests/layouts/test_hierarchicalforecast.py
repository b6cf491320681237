"""Our reconciler and our command, beside hierarchicalforecast's own reconciler."""

import subprocess
import sys
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from hierarchicalforecast import core, methods, utils
from numpy.testing import assert_allclose

from nnmint_dask import Hierarchy, InputError, NonNegativeMinT, reconcile
from tests import oracle
from tests.support import in_order, nnmint, read_sorted

MODELS = ["Naive", "SES", "Trend"]
SPEC = [["all"], ["all", "store"], ["all", "item"], ["all", "store", "item"]]
PEER_ACCURACY = 5e-3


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
    ids, S = tables.S_df["unique_id"], tables.S_df.iloc[:, 1:].to_numpy(float)

    def wide(table, column):
        return table.pivot(index="unique_id", columns="ds", values=column).loc[ids].to_numpy(float)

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


def test_intervals_and_missing_fitted_values_are_refused(tables):
    with pytest.raises(InputError, match="not prediction intervals"):
        run(tables, NonNegativeMinT(), level=[80], intervals_method="bootstrap")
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


def test_the_peer_stays_optional():
    code = (
        "import sys; sys.modules['hierarchicalforecast'] = None; import nnmint_dask;"
        "print(nnmint_dask.NonNegativeMinT(method='ols', nonnegative=True))"
    )
    printed = subprocess.check_output([sys.executable, "-c", code], text=True)
    assert printed.strip() == "NonNegativeMinT(weights='ols')"
