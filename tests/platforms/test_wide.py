"""Tables with a column for each time, or for each series."""

import json
import re
from datetime import date

import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose

from nnmint_dask import InputError, NnmintWarning, reconcile, reconcile_dataset
from tests.platforms.support import FIRST, OLS, SECOND, answers
from tests.support import nnmint

pytestmark = pytest.mark.filterwarnings("error::nnmint_dask.NnmintWarning")

DAYS = [date(2027, 1, 4), date(2027, 1, 18)]
WRITERS = {
    "csv": lambda frame, path: frame.to_csv(path, index=False),
    "xlsx": lambda frame, path: frame.to_excel(path, index=False),
    "parquet": lambda frame, path: frame.rename(columns=str).to_parquet(path),
}


def by_time(headings):
    columns = dict(zip(headings, [FIRST, SECOND], strict=True))
    return pd.DataFrame({"item": [None, "A", "B"], "note": "x"} | columns)


def by_series(names=("Total", "A", "B")):
    return pd.DataFrame([FIRST, SECOND], pd.DatetimeIndex(DAYS, name="time"), list(names))


@pytest.mark.thorough
@pytest.mark.parametrize("ending", WRITERS)
@pytest.mark.parametrize(
    ("headings", "times"),
    [
        (DAYS, DAYS),
        (["04/01/2027", "18/01/2027"], DAYS),
        (["F9", "F10"], [9, 10]),
        ([2027, 2028], [2027, 2028]),
        (["Jan-27", "Feb-27"], ["Jan-27", "Feb-27"]),
        (["2027-W01", "2027-W02"], ["2027-W01", "2027-W02"]),
    ],
    ids=str,
)
def test_a_file_with_a_column_for_each_time_comes_out_long(tmp_path, ending, headings, times):
    WRITERS[ending](by_time(headings), tmp_path / f"f.{ending}")
    reconcile_dataset(tmp_path / f"f.{ending}", tmp_path / "out", **OLS)
    result = pd.read_parquet(tmp_path / "out")
    assert list(result.columns) == ["item", "note", "ds", "forecast", "forecast_reconciled"]
    assert result["ds"].tolist() == [time for time in times for _ in range(3)]
    assert_allclose(result["forecast_reconciled"], answers(FIRST, SECOND))


def test_residuals_and_actuals_may_be_wide_too(tmp_path):
    by_time(DAYS).to_csv(tmp_path / "f.csv", index=False)
    (tmp_path / "errors.csv").write_text("item,d_1,d_2\n,1,-1\nA,1,1\nB,-1,1\n")
    (tmp_path / "seen.csv").write_text("item,2027-01-04,2027-01-18\nA,4,5\nB,5,0\n")
    options = {"keys": "item", "weights": "wls_var", "residuals": tmp_path / "errors.csv"}
    reconcile_dataset(tmp_path / "f.csv", tmp_path / "out", **options)
    scored = nnmint("evaluate", tmp_path / "out", "--actuals", tmp_path / "seen.csv", "--json")
    errors = json.loads(scored.stdout)["values"]["forecast"]["by_level"]["item"]["mae"]
    assert (errors["base"], errors["reconciled"]) == pytest.approx((1.25, 0), abs=1e-9)


@pytest.mark.parametrize("ending", WRITERS)
def test_inspect_says_that_a_table_is_wide(tmp_path, ending):
    WRITERS[ending](by_time(["F1", "F2"]), tmp_path / f"f.{ending}")
    shown = nnmint("inspect", tmp_path / f"f.{ending}")
    assert "from 'F1' to 'F2' are read as times" in shown.stdout, shown.output
    assert shown.stdout.endswith("f_reconciled --keys item\n")


@pytest.mark.parametrize(
    ("text", "phrase"),
    [
        (
            "item,03/04/2027,04/04/2027\n,1,1\nA,1,1\n",
            "'03/04/2027' in column 'headings' is ambiguous",
        ),
        ("item,2027-01-04,2027-13-05\n,1,1\nA,1,1\n", "'2027-13-05' .* is not a valid date"),
        ("item,F1,F2\n,1,1\nA,1,soon\n", "line 3: 'soon' in column 'F2' is not a number"),
        ("item,F1,F2\n,1,1\nA,1,\n", "no forecast"),
        ("item,day,F1\n,1,1\nA,1,1\n", "no column 'ds'"),
    ],
)
def test_a_faulty_wide_file(tmp_path, text, phrase):
    (tmp_path / "f.csv").write_text(text)
    with pytest.raises(InputError, match=phrase):
        reconcile_dataset(tmp_path / "f.csv", tmp_path / "out", **OLS)


@pytest.mark.parametrize("headings", [["F1", "F2"], list(pd.to_datetime(DAYS))], ids=str)
def test_in_memory_each_time_gets_its_own_columns(headings):
    table = by_time(headings).set_index("item")
    result = reconcile(table, whole_units=True, **OLS)
    pd.testing.assert_frame_equal(result[table.columns], table, check_column_type=False)
    assert_allclose(
        result[[f"{h}_reconciled" for h in headings]].to_numpy().T.ravel(), answers(FIRST, SECOND)
    )
    assert result[f"{headings[1]}_units"].tolist() == answers(SECOND)


@pytest.mark.parametrize(
    "make", [lambda f: f, lambda f: pl.from_pandas(f.reset_index()), pa.Table.from_pandas]
)
@pytest.mark.parametrize(
    "hierarchy",
    [
        {"Total": ["A", "B"]},
        {"A": ["Total"], "B": ["Total"]},
        {"A": "Total", "B": "Total", "Total": None},
    ],
)
def test_a_column_for_each_series_with_a_dict_either_way_round(make, hierarchy):
    result = reconcile(make(by_series()), hierarchy=hierarchy, weights="ols")
    columns = [pa.table(result)[f"{name}_reconciled"] for name in ("Total", "A", "B")]
    assert_allclose(pd.DataFrame(columns).map(float).to_numpy().T.ravel(), answers(FIRST, SECOND))


def test_a_crossed_dict_as_darts_has_it_with_wide_residuals():
    parents = {f"{s}{i}": [s, i] for s in "NS" for i in "ab"} | {k: ["total"] for k in "NSab"}
    ids = ["total", *parents]
    wide = pd.DataFrame([[20, 1, 2, 3, 4, 9, 2, 7, 5]], columns=ids)
    errors = pd.DataFrame([range(1, 10), range(9, 0, -1)], columns=ids)
    result = reconcile(wide, hierarchy=parents, weights="wls_var", residuals=errors)

    def long(frame, value):
        rows = frame.reset_index(names="ds").melt("ds", var_name="id", value_name=value)
        parts = rows["id"].str.extract("^(?:total|([NS])?([ab])?)$")
        return rows.assign(store=parts[0], item=parts[1])

    expected = reconcile(
        long(wide, "forecast"),
        keys="store,item",
        weights="wls_var",
        residuals=long(errors, "residual"),
    )
    assert_allclose(result.iloc[0, 9:], expected["forecast_reconciled"])


@pytest.mark.parametrize(
    ("hierarchy", "phrase"),
    [
        ({"A": ["Total"]}, "could be parents or children"),
        ({"Total": {"A": {}, "B": {}}}, "must map each series to a list"),
        ({"Total": ["A", "C"]}, "1 id is not in the hierarchy"),
    ],
)
def test_a_dict_that_does_not_fit(hierarchy, phrase):
    with pytest.raises(InputError, match=phrase):
        reconcile(by_series(), hierarchy=hierarchy)


def with_headings(headings, last=FIRST):
    return pd.DataFrame({"item": [None, "A", "B"]} | dict.fromkeys(headings, FIRST)).assign(
        **{headings[-1]: list(last)}
    )


@pytest.mark.parametrize(
    "headings",
    [
        ["2027-01-04", "2027-01-11", "2027-01-18*"],
        ["2027-01-04", "2027-01-11", "46405"],
        ["Jan 2027", "Feb 2027", "Mrz 2027"],
        ["Aug-27", "Sep-27", "Okt-27"],
        ["Jan", "Feb", "Mrz"],
        ["F1", "F2", "F3 (new)"],
        ["2027", "2028", "FY2029"],
        ["2027-W01", "2027-W02", "#REF!"],
    ],
    ids=str,
)
def test_a_heading_that_is_nearly_a_time(headings):
    with pytest.warns(NnmintWarning, match=f"not read as a time: '{re.escape(headings[-1])}'"):
        reconcile(with_headings(headings), **OLS)
    assert len(reconcile(with_headings(headings, last="xyz"), **OLS)) == 3


@pytest.mark.parametrize("times", [["F1", "F2"], ["Jan-27", "Feb-27"], ["Jan", "Feb"], ["1", "2"]])
def test_other_columns_of_numbers_are_not_doubted(times):
    assert len(reconcile(with_headings(["qty", *times, "price", "Address line 2"]), **OLS)) == 3


@pytest.mark.parametrize("ending", WRITERS)
@pytest.mark.parametrize(
    ("headings", "phrase"),
    [
        (["Jan 2027", "Mrz 2027", "Apr 2027"], "not read as a time: 'Mrz 2027'"),
        (["Jan-27", "Feb-27", "Mar-27", "Q1 2027"], "(?s)lengths.*'Jan-27' and 'Q1 2027'.*period"),
    ],
)
def test_doubtful_headings_in_a_file(tmp_path, ending, headings, phrase):
    WRITERS[ending](with_headings(headings), tmp_path / f"f.{ending}")
    with pytest.raises(InputError, match=phrase):
        reconcile_dataset(tmp_path / f"f.{ending}", tmp_path / "out", strict=True, **OLS)
