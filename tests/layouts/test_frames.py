"""`reconcile` on tables in memory. (2, 8, 0) gives (5, 5, 0), and (10, 3, 4) gives (9, 4, 5)."""

import inspect

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose

from nnmint_dask import InputError, reconcile
from tests.support import triple

EXPECTED = np.array([5, 9, 5, 4, 0, 5])
RESIDUALS = [[5, -1, 4, 0, 6, -2, 3, 1], [3, 0, 2, 1, 4, -1, 1, 2], [1, -2, 3, -1, 1, 0, 2, -1]]
KINDS = {
    "pandas": lambda frame: frame,
    "polars": pl.from_pandas,
    "lazy polars": lambda frame: pl.from_pandas(frame).lazy(),
    "arrow": pa.Table.from_pandas,
}


@pytest.fixture
def forecasts():
    return triple([[2, 10], [8, 3], [0, 4]])


def reconciled(table, **options):
    result = reconcile(table, **{"keys": "item", "weights": "ols", **options})
    assert type(result) is type(table)
    result = result.collect() if isinstance(result, pl.LazyFrame) else result
    return result["forecast_reconciled"].to_numpy()


@pytest.mark.parametrize("kind", KINDS)
def test_each_kind_comes_back_in_its_row_order(forecasts, kind):
    order = [3, 0, 5, 2, 1, 4]
    assert_allclose(reconciled(KINDS[kind](forecasts.iloc[order])), EXPECTED[order])


@pytest.mark.parametrize(
    "index",
    [
        pd.Index([7, 7, 1, 1, 7, 0], name="n"),
        pd.MultiIndex.from_arrays([list("aabbcc"), [1, 1, 1, 1, 2, 0]], names=["x", "y"]),
    ],
)
def test_index_types_and_other_columns_are_kept_and_the_input_is_untouched(forecasts, index):
    frame = forecasts.assign(
        odd=[object(), 1, "a", {}, None, 2j],
        late=["a"] * 5 + [1],
        count=pd.array([1, None, 3, 4, 5, 6], "Int8"),
        forecast=forecasts["forecast"].astype("float32"),
    ).set_axis(index)
    frame[3] = 0.5
    frame.columns.name = "fields"
    before = frame.copy()
    result = reconcile(frame, keys="item", weights="ols")
    assert_allclose(result["forecast_reconciled"], EXPECTED)
    assert result["forecast_reconciled"].dtype == np.float64
    pd.testing.assert_frame_equal(result.iloc[:, :-1], before)
    result.iloc[0, 2] = -1
    pd.testing.assert_frame_equal(frame, before)


def test_keys_and_time_may_be_in_the_index(forecasts):
    assert_allclose(reconciled(forecasts.set_index(["item", "ds"])), EXPECTED)


@pytest.mark.parametrize(
    "item",
    [
        pd.Categorical([None, "A", "B"], categories=["unused", "B", "A"]),
        pd.array([None, "A", "B"], "string"),
        pd.array([None, "A", "B"], pd.ArrowDtype(pa.string())),
        pd.array([None, 1, 2], "Int64"),
        pd.array([None, True, False], "boolean"),
        np.array([np.nan, "A", "B"], object),
        np.array([pd.NA, "A", "B"], object),
        np.array([np.nan, 1e15, 1e15 + 1]),
        pd.cut([np.nan, 1, 3], [0, 2, 4]),
        pd.arrays.SparseArray([np.nan, 1, 2]),
    ],
    ids=lambda item: str(item.dtype),
)
def test_pandas_key_types(forecasts, item):
    assert_allclose(reconciled(forecasts.assign(item=item.take([0, 0, 1, 1, 2, 2]))), EXPECTED)


@pytest.mark.parametrize("kind", [pl.Categorical, pl.Enum(["B", "A"])])
def test_polars_categories(forecasts, kind):
    assert_allclose(reconciled(pl.from_pandas(forecasts).cast({"item": kind})), EXPECTED)


def test_arrow_chunks_views_and_nan_keys(forecasts):
    table = pa.Table.from_pandas(forecasts.astype({"ds": str}))
    table = table.set_column(0, "item", pa.array([np.nan, np.nan, 1.0, 1.0, 2.0, 2.0]))
    table = table.set_column(1, "ds", table["ds"].cast(pa.string_view()))
    assert_allclose(reconciled(pa.concat_tables([table[:1], table[1:]])), EXPECTED)


@pytest.mark.parametrize(
    ("times", "named"),
    [
        (pd.period_range("2027-01", periods=2, freq="M"), "ds=2027-02"),
        # The clocks go back, so both are 02:30.
        (
            pd.to_datetime(["2027-10-31 00:30Z", "2027-10-31 01:30Z"]).tz_convert("Europe/Berlin"),
            "ds=2027-10-31 02:30",
        ),
    ],
)
def test_periods_and_zoned_times(forecasts, times, named):
    frame = forecasts.assign(ds=times.take([0, 1] * 3))
    assert_allclose(reconciled(frame), EXPECTED)
    with pytest.raises(InputError, match=f"{named}.*item=B"):
        reconciled(frame.assign(forecast=[1, 1, 1, 1, 1, np.nan]))


def test_nullable_values_and_fixed_flags():
    frame = triple([10, 3, 4]).assign(signed=pd.array([True, None, False], "boolean"))
    assert_allclose(reconciled(frame, fixed="signed"), [10, 4.5, 5.5])
    assert_allclose(reconciled(frame.assign(forecast=pd.array([None, 3, 4], "Int64"))), [7, 3, 4])


@pytest.mark.parametrize("kind", [*KINDS, "parquet", "csv"])
def test_residuals_of_any_kind(kind, tmp_path):
    residuals = triple(RESIDUALS, "residual")
    if kind in KINDS:
        given = KINDS[kind](residuals)
    else:
        given = tmp_path / f"residuals.{kind}"
        getattr(residuals, f"to_{kind}")(given, index=False)
    found = reconciled(triple([10, 3, 4]), weights="mint_shrink", residuals=given)
    assert_allclose(found, [7.832178, 3.261967, 4.570212], atol=1e-6)


def test_integer_keys_held_as_floats_match_integer_residuals():
    residuals = triple(RESIDUALS, "residual")
    residuals["item"] = residuals["item"].map({"A": 1, "B": 2}).astype("Int64")
    frame = triple([10, 3, 4]).assign(item=[np.nan, 1.0, 2.0])
    found = reconciled(frame, weights="wls_var", residuals=residuals)
    assert_allclose(found, [8.147651, 3.724832, 4.422819], atol=1e-6)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda f: f.assign(item=[None, None, "A", "A", 2, 2]), "'item'.* mixes int and str"),
        (lambda f: f.iloc[:0], "no rows"),
        (lambda f: f.rename(columns={"item": "Item"}), "no column 'item'.*Did you mean 'Item'"),
        (lambda f: f.astype({"forecast": str}), "must hold numbers"),
        (lambda f: f.assign(forecast_reconciled=0), "already a column"),
        (lambda f: f.fillna({"item": "Total"}), 'total_label="Total"'),
        (lambda f: f.iloc[:-1], "item=B.\n.*allow_varying=True"),
        (lambda f: pd.concat([f.assign(brand="x"), f.assign(brand="y")]), "differ in 'brand'"),
        (lambda f: pd.concat([f, f["item"]], axis=1), "two columns 'item'"),
        (lambda f: f.to_dict(), "not dict"),
        (lambda f: "forecasts.parquet", "reconcile_dataset"),
    ],
)
def test_bad_tables_get_clear_errors(forecasts, spoil, message):
    with pytest.raises(InputError, match=message):
        reconcile(spoil(forecasts), keys="item")


def test_options_are_shown_and_checked(forecasts):
    assert {"keys", "residuals", "decimal"} <= set(inspect.signature(reconcile).parameters)
    with pytest.raises(InputError, match="Did you mean 'weights'"):
        reconcile(forecasts, keys="item", weight="ols")
    with pytest.raises(InputError, match="pass a Dask table"):
        reconcile(forecasts, keys="item", workers=2)
