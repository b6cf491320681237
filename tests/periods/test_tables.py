"""Every kind of table in memory, and every type of time, gives the same answer."""

import dask.dataframe as dd
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from numpy.testing import assert_array_equal

from nnmint_dask import InputError, reconcile, reconcile_dataset
from tests.periods import oracle
from tests.periods.calendars import run
from tests.periods.support import KEYS, answer, assert_close, report_of, results, shop, shuffled

TABLE, PAST = shop()
OPTIONS = {"keys": KEYS, "weights": "mint_shrink"}
MONTHS, _ = shop(run("month", "2027-01-01", 6) + run("quarter", "2027-01-01", 2))


@pytest.fixture(scope="module")
def expected():
    return answer(TABLE, residuals=PAST, **OPTIONS)


TIMES = {
    "dates": lambda ds: ds.dt.date,
    "seconds": lambda ds: ds.astype("datetime64[s]"),
    "nanoseconds": lambda ds: ds.astype("datetime64[ns]"),
    "ISO dates": lambda ds: ds.dt.strftime("%Y-%m-%d"),
    "ISO times": lambda ds: ds.dt.strftime("%Y-%m-%dT%H:%M:%S"),
    "ISO dates as numbers": lambda ds: ds.dt.strftime("%Y%m%d").astype(int),
    "categories": lambda ds: ds.dt.strftime("%Y-%m-%d").astype("category"),
    "pandas periods": lambda ds: ds.dt.to_period("D"),
    "east of Greenwich": lambda ds: ds.dt.tz_localize("Pacific/Auckland"),
    "a fixed offset": lambda ds: ds.dt.tz_localize("-03:30"),
    "days from six o'clock": lambda ds: ds + pd.Timedelta(hours=6),
    "before 1970": lambda ds: ds - pd.Timedelta(weeks=4000),
}


@pytest.mark.parametrize("form", TIMES)
def test_the_type_of_the_times_changes_no_bit(form, expected):
    table, past = (own.assign(ds=TIMES[form](own["ds"])) for own in (TABLE, PAST))
    found = reconcile(table, period="period", residuals=past, **OPTIONS)
    assert_array_equal(found["forecast_reconciled"], expected)
    pd.testing.assert_frame_equal(found[list(table)], table)


def test_forecasts_and_residuals_may_differ_in_types(expected):
    past = PAST.assign(ds=PAST["ds"].dt.date).astype({"period": "category"})
    assert_array_equal(answer(TABLE, residuals=past, **OPTIONS), expected)


def test_the_columns_may_have_any_names(expected):
    names = {"period": "grain", "ds": "period"}
    table, past = TABLE.rename(columns=names), PAST.rename(columns=names)
    found = reconcile(table, period="grain", time="period", residuals=past, **OPTIONS)
    assert_array_equal(found["forecast_reconciled"], expected)


@pytest.mark.parametrize("zone", ["Asia/Tokyo", "America/Los_Angeles"])
def test_months_start_at_local_midnight(zone):
    table = MONTHS.assign(ds=MONTHS["ds"].dt.tz_localize(zone))
    table.to_parquet("in.parquet")
    assert report_of("--keys=store,item")["problems"] == 2
    assert_close(results(pd.read_parquet("out"), table), oracle.reconciled(MONTHS, KEYS))


def test_monthly_pandas_periods_in_a_table_and_a_file():
    table, expected = MONTHS.assign(ds=MONTHS["ds"].dt.to_period("M")), answer(MONTHS, keys=KEYS)
    assert_array_equal(answer(table, keys=KEYS), expected)
    table.to_parquet("in.parquet")
    report_of("--keys=store,item")
    output = pd.read_parquet("out")
    assert output["ds"].dtype == table["ds"].dtype
    assert_array_equal(results(output, table), expected)


def test_a_quarter_may_be_labelled_by_its_last_month():
    last = MONTHS["ds"].dt.to_period("M") + 2 * (MONTHS["period"] == "quarter").to_numpy()
    found = answer(MONTHS.assign(ds=last), keys=KEYS, period_label="end")
    assert_array_equal(found, answer(MONTHS, keys=KEYS))


def test_weekly_pandas_periods():
    table, _ = shop(run("week", "2027-01-04", 4) + run("2 weeks", "2027-01-04", 2))
    weekly = table.assign(ds=table["ds"].dt.to_period("W"))
    assert_array_equal(answer(weekly, keys=KEYS), answer(table, keys=KEYS))


@pytest.mark.parametrize(
    "convert",
    [
        pa.Table.from_pandas,
        pl.from_pandas,
        lambda t: pl.from_pandas(t).cast({"ds": pl.Date, "period": pl.Enum(["week", "day"])}),
    ],
    ids=["Arrow", "Polars", "Polars with dates and an enum"],
)
def test_other_tables(convert, expected):
    table = convert(TABLE)
    found = reconcile(table, period="period", residuals=convert(PAST), **OPTIONS)
    assert type(found) is type(table)
    assert_array_equal(found["forecast_reconciled"].to_numpy(), expected)


@pytest.mark.parametrize("has_groups", [False, True])
def test_a_dask_table_with_scattered_rows(has_groups):
    table, options = TABLE, OPTIONS | {"residuals": PAST, "period": "period"}
    if has_groups:
        later = TABLE.assign(country="FR", ds=TABLE["ds"] + pd.Timedelta(days=3))
        table = pd.concat([TABLE.assign(country="DE"), later], ignore_index=True)
        options["group"] = "country"
    lazy = reconcile(dd.from_pandas(shuffled(table).reset_index(drop=True), 5), **options)
    assert isinstance(lazy, dd.DataFrame)
    expected = reconcile(table, **options)["forecast_reconciled"]
    assert_array_equal(results(lazy.compute(), table), expected)


def test_a_dask_table_of_one_series():
    table = TABLE[TABLE[KEYS].isna().all(axis=1)].drop(columns=KEYS)
    lazy = reconcile(dd.from_pandas(table, 3), period="period")
    assert_close(results(lazy.compute(), table), oracle.reconciled(table, []))


def test_a_dask_table_is_checked_as_a_whole():
    is_lost = (TABLE["ds"] >= "2027-01-11") & (TABLE[KEYS] == ["s1", "a"]).all(axis=1)
    with pytest.raises(InputError, match="allow_varying"):
        reconcile(dd.from_pandas(TABLE[~is_lost], 4), keys=KEYS, period="period").compute()


@pytest.mark.parametrize(
    ("zone", "expected"),
    [("-03:30", "1969-12-31 20:30:00.001-0330"), ("+05:45", "1970-01-01 05:45:00.001+0545")],
)
def test_a_fixed_offset_is_written_in_local_time(zone, expected):
    times = pa.array([1, None], pa.timestamp("ms", zone))
    table = pa.table({"item": [None, "a"], "ds": [1, 1], "forecast": [1.0, 1.0], "made": times})
    pq.write_table(table, "in.parquet")
    reconcile_dataset("in.parquet", "out", keys="item", export="out.csv")
    assert pd.read_csv("out.csv", keep_default_na=False)["made"].tolist() == [expected, ""]
