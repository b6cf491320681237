"""Residuals that do not line up with the forecasts: other keys, fewer groups, too many periods."""

import json

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from nnmint_dask import InputError, reconcile, reconcile_dataset
from tests import oracle, real_data
from tests.seams import set_limits
from tests.support import in_order, long_table, nnmint, triple

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

S = np.array([[1.0, 1], [1, 0], [0, 1]])
ERRORS = np.random.default_rng(0).normal(0, [[3], [1], [2]], (3, 6))
WLS = {"keys": "item", "weights": "wls_var"}


def keyed(items, values, column):
    return long_table(["item"], [(item,) for item in items], values, column)


def run(folder, forecasts, residuals, *flags):
    forecasts.to_parquet(folder / "f.parquet")
    residuals.to_parquet(folder / "r.parquet")
    files = (folder / "f.parquet", folder / "out", "--residuals", folder / "r.parquet")
    return nnmint("reconcile", *files, "--keys", "item", "--json", *flags)


def warnings_of(result):
    assert result.exit_code == 0, result.output
    return json.loads(result.stdout)["warnings"]


def test_y_is_not_subtracted_from_itself(tmp_path):
    forecasts, residuals = triple([10, 3, 4], "y"), triple(ERRORS, "y")
    result = run(tmp_path, forecasts, residuals, "--value", "y", "--weights", "wls_var")
    assert result.exit_code == 1
    assert "both the actuals and the fitted values" in result.stderr
    with pytest.raises(InputError, match="in a column 'residual'"):
        reconcile(forecasts, residuals=residuals, value="y", **WLS)

    found = reconcile(forecasts, residuals=triple(ERRORS, "residual"), value="y", **WLS)
    expected = oracle.nonnegative(S, oracle.covariance(S, "wls_var", ERRORS), np.array([10, 3, 4]))
    assert_allclose(found["y_reconciled"], expected)


def test_a_key_named_y_is_not_taken_for_actuals():
    def grid(values):
        return long_table(["y"], [(None,), (1,), (2,)], values)

    with pytest.raises(InputError, match="both the actuals and the labels"):
        reconcile(grid([10, 3, 4]), residuals=grid(ERRORS), keys="y", weights="wls_var")


@pytest.mark.parametrize("weights", ["wls_var", "mint_shrink"])
def test_residuals_that_are_all_zero(weights):
    fitted = triple(ERRORS).assign(y=lambda table: table["forecast"])
    with pytest.warns(UserWarning, match="Every residual is zero"):
        found = reconcile(triple([10, 3, 4]), residuals=fitted, keys="item", weights=weights)
    assert_allclose(found["forecast_reconciled"], [9, 4, 5])


@pytest.mark.parametrize(
    ("ours", "theirs", "count", "example"),
    [
        ((None, "7.0", "B"), (None, "7", "B"), 1, "item='7.0' in the forecasts, but item='7' in"),
        ((None, "007", "B"), (None, "7", "B"), 1, "item='007' in the forecasts, but item='7' in"),
        ((None, "A", "B"), ("Total", "A", "B"), 1, "item=null in the forecasts, but item='Total'"),
        ((None, "A", "B"), ("", "A", " b"), 2, "item=null in the forecasts, but item='' in"),
    ],
)
def test_keys_that_are_written_differently(ours, theirs, count, example, tmp_path):
    forecasts, residuals = keyed(ours, [10, 3, 4], "forecast"), keyed(theirs, ERRORS, "residual")
    with pytest.warns(UserWarning, match=example):
        reconcile(forecasts, residuals=residuals, **WLS)
    (warning,) = warnings_of(run(tmp_path, forecasts, residuals, "--weights", "mint_shrink"))
    assert (warning["code"], warning["count"]) == ("residual-keys", count)
    assert example in warning["example"]


def test_no_bottom_series_has_residuals(tmp_path):
    forecasts = keyed([None, "007", "008"], [10, 3, 4], "forecast")
    residuals = keyed([None, 7, 8], ERRORS, "residual")
    with pytest.raises(InputError, match=r"(?s)No bottom series .*item='007' .* item='7'"):
        reconcile(forecasts, residuals=residuals, **WLS)
    assert run(tmp_path, forecasts, residuals, "--weights", "wls_var").exit_code == 1


def test_a_group_that_is_written_differently():
    forecasts, residuals = triple([10, 3, 4]), triple(ERRORS, "residual")
    with pytest.raises(InputError, match="shop='DE' in the forecasts, but shop='de'"):
        reconcile(
            forecasts.assign(shop="DE"), residuals=residuals.assign(shop="de"), group="shop", **WLS
        )


def test_a_level_without_residuals():
    residuals = keyed(["Gesamt", "A", "B"], ERRORS, "residual")
    with pytest.warns(UserWarning, match="few or none in their level have residuals: the total"):
        reconcile(triple([10, 3, 4]), residuals=residuals, **WLS)


def test_new_and_discontinued_items_are_ordinary(tmp_path):
    forecasts = keyed([None, "1.5", "new", "12-3"], [10, 3, 4, 1], "forecast")
    items = [None, "1.5", "old", "1-23", "1.05", "NEW ITEM"]
    residuals = keyed(items, np.vstack([ERRORS, ERRORS]), "residual")
    result = run(tmp_path, forecasts, residuals, "--weights", "wls_var")
    assert warnings_of(result) == []
    assert json.loads(result.stdout)["imputed_variances"] == 2


@pytest.mark.thorough
@pytest.mark.parametrize("name", real_data.KEYS)
def test_real_data_gives_no_warning(name, tmp_path):
    source, output = real_data.folder(name), tmp_path / "out"
    options = {"keys": real_data.KEYS[name], "residuals": source / "residuals.parquet"}
    report = reconcile_dataset(source / "forecasts.parquet", output, weights="wls_var", **options)
    assert report.warnings == []
    result = nnmint("evaluate", output, "--actuals", source / "actuals.parquet", "--json")
    assert warnings_of(result) == []


def backtest(shops, lacking, weights):
    """Return forecasts by cutoff and shop with their right answers, and the residuals."""
    rng, forecasts = np.random.default_rng(1), []
    errors = rng.normal(0, rng.uniform(1, 5, (shops, 3, 1)), (shops, 3, 6))
    for cutoff, shop in np.ndindex(3, shops):
        base = rng.normal([[9], [3], [3]], 3, (3, 2))
        W = oracle.covariance(S, weights, errors[0 if "shop" in lacking else shop])
        right = np.column_stack([oracle.nonnegative(S, W, column) for column in base.T])
        forecasts.append(triple(base).assign(cutoff=cutoff, shop=f"s{shop}", right=right.ravel()))
    own = [triple(e, "residual").assign(shop=f"s{shop}") for shop, e in enumerate(errors)]
    residuals = own[0].drop(columns="shop") if "shop" in lacking else pd.concat(own)
    return pd.concat(forecasts, ignore_index=True), residuals


@pytest.mark.thorough
@pytest.mark.parametrize("lacking", [["cutoff"], ["cutoff", "shop"]])
@pytest.mark.parametrize("kind", ["pandas", "dask", "path", "parquet", "hive", "csv"])
def test_groups_share_residuals_that_lack_their_column(lacking, kind, tmp_path, monkeypatch):
    weights = "wls_var" if kind == "hive" else "mint_shrink"
    forecasts, residuals = backtest(7, lacking, weights)
    options = {"keys": "item", "group": "cutoff,shop", "weights": weights}
    path = tmp_path / ("r.csv" if kind == "csv" else "r.parquet")
    if kind == "csv":
        residuals.to_csv(path, index=False)
    else:
        residuals.to_parquet(path, index=False, partition_cols=["ds"] if kind == "hive" else None)
    if kind == "dask":
        lazy = reconcile(
            dd.from_pandas(forecasts, 3), residuals=dd.from_pandas(residuals, 2), **options
        )
        found = lazy.compute(scheduler="sync")
    elif kind in ("pandas", "path"):
        found = reconcile(forecasts, residuals=path if kind == "path" else residuals, **options)
    else:
        # Parts then hold groups that overlap in the residuals that they need.
        set_limits(monkeypatch, part_rows=18 if kind == "parquet" else 84)
        forecasts.to_parquet(tmp_path / "f.parquet")
        report = reconcile_dataset(
            tmp_path / "f.parquet", tmp_path / "out", residuals=path, **options
        )
        assert report.tasks > 1
        found = pd.read_parquet(tmp_path / "out")
    found = in_order(found, ["cutoff", "shop", "item", "ds"])
    assert len(found) == len(forecasts)
    assert_allclose(found["forecast_reconciled"], found["right"], atol=1e-7)


@pytest.mark.parametrize(
    ("column", "message"), [("store", "different groups, add 'shop'"), ("Shop", "mean 'Shop'")]
)
def test_a_misnamed_group_column_is_not_shared(column, message):
    forecasts, residuals = backtest(2, [], "wls_var")
    residuals = residuals.assign(cutoff=0).rename(columns={"shop": column})
    with pytest.raises(InputError, match=message):
        reconcile(forecasts, residuals=residuals, group="cutoff,shop", **WLS)


def long_history(periods):
    values = np.random.default_rng(0).normal(size=3 * periods)
    labels = {"item": [None, "A", "B"] * periods, "ds": np.arange(periods).repeat(3)}
    return pd.DataFrame(labels | {"residual": values})


@pytest.mark.parametrize(("periods", "flags"), [(100_000, ()), (5_001, ("--dry-run",))])
def test_the_limit_of_periods_is_named_at_once(periods, flags, tmp_path):
    flags = ("--weights", "mint_shrink", *flags)
    result = run(tmp_path, triple([10, 3, 4]), long_history(periods), *flags)
    assert result.exit_code == 1
    assert f"at most 5,000 periods, and there are {periods:,}" in result.stderr


@pytest.mark.parametrize("weights", ["mint_shrink", "wls_var"])
def test_periods_that_do_not_count_towards_the_limit(weights, tmp_path):
    history = long_history(5_001)
    if weights == "mint_shrink":
        history.loc[history["ds"] == 0, "residual"] = np.nan
    result = run(tmp_path, triple([10, 3, 4]), history, "--weights", weights, "--dry-run")
    assert result.exit_code == 0, result.output
