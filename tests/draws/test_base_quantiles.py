"""Which columns are base quantiles, and what is made of them."""

from decimal import Decimal

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from nnmint_dask import NnmintWarning, reconcile
from tests.draws.support import (
    Z90,
    interpolated_values,
    kept_draws,
    normal_values,
    report_of,
    triple_residuals,
    with_interval,
)
from tests.support import in_order, triple

pytestmark = pytest.mark.filterwarnings("error::nnmint_dask.NnmintWarning")

BASE = np.array([70.0, 30, 40])
COUNT = 21


def bottom_values(table, value="M", **options):
    """Return the sorted base draws of A and B, which bottom-up leaves as they are."""
    options = {"method": "bottom-up", "keep_draws": True, "draws": COUNT} | options
    found = reconcile(table, keys="item", value=options.pop("values", [value]), **options)
    found = found.compute() if isinstance(found, dd.DataFrame) else found
    found = found if isinstance(found, pd.DataFrame) else found.to_pandas()
    return np.sort(kept_draws(in_order(found, ["item"]), value)[1:])


def expected_values(offsets):
    quantiles = {p: BASE[1:] + offset for p, offset in sorted(offsets.items())}
    return interpolated_values(quantiles, COUNT)


@pytest.mark.parametrize(
    ("value", "names"),
    [
        ("M", {0.05: "M-lo-90", 0.1: "M-lo-80", 0.5: "M-median", 0.95: "M-hi-90"}),
        ("M", {0.0125: "M-lo-97.5", 0.9875: "M-hi-97.5"}),
        ("M-median", {0.1: "M-lo-80.0", 0.9: "M-hi-80.0"}),
        ("M", {0.1: "M_ql0.1", 0.5: "M_ql0.5", 0.975: "M_ql0.975"}),
        ("M_ql0.5", {0.1: "M_ql0.1", 0.9: "M_ql0.9"}),
        ("TimeGPT", {0.01: "TimeGPT-q-1", 0.5: "TimeGPT-q-50", 0.9: "TimeGPT-q-90"}),
        ("timesfm", {0.1: "timesfm-q-0.1", 0.9: "timesfm-q-0.9"}),
        ("mean", {0.1: "0.1", 0.5: "0.5", 0.8: "0.8"}),
        ("0.5", {0.1: "0.1", 0.25: "0.25"}),
        ("mean", {0.1: 0.1, 0.9: 0.9}),
        ("p50", {0.1: "p10", 0.9: "p90"}),
        ("mean", {0.975: "P97.5"}),
        ("ETS(A,N,N)", {0.1: "ETS(A,N,N)-lo-80", 0.9: "ETS(A,N,N)-hi-80"}),
        ("M", {0.0125: "M_lo_97_5", 0.5: "M_median", 0.9: "M.hi.80"}),
        ("forecast", {0.1: "Forecast Lo 80", 0.9: "Forecast Hi 80"}),
        ("mean", {0.1: "0,1", 0.9: "0,9"}),
        ("ets", {0.1: "ETS-lo-80", 0.9: "ETS-HI-80"}),
    ],
    ids=lambda given: given if isinstance(given, str) else str(list(given.values())[-1]),
)
def test_auto_knows_the_names_of_each_library(value, names):
    offsets = {p: 20 * p**2 - 5 + 0.5 * (p == 0.5) for p in names}
    table = triple(BASE, value).assign(**{"Other-lo-80": 0.0, "Other-hi-80": 99.0})
    for p, name in names.items():
        table[name] = BASE + offsets[p]
    assert_allclose(bottom_values(table, value), expected_values({0.5: 0} | offsets))


def test_columns_named_by_numbers_in_a_dask_table():
    table = triple(BASE, "M")
    table[0.1], table[0.9] = BASE - 1, BASE + 3
    expected = expected_values({0.1: -1, 0.5: 0, 0.9: 3})
    assert_allclose(bottom_values(dd.from_pandas(table, 2)), expected)


@pytest.mark.parametrize("names", [["p1", "p2", "p3"], ["forecast-median"], ["0.5", "p100"]])
def test_auto_leaves_columns_that_show_no_spread(names):
    triple(BASE).assign(**dict.fromkeys(names, 1.0)).to_parquet("in.parquet")
    triple_residuals().to_parquet("past.parquet")
    flags = ("--keys=item", "--quantiles=0.9", "--residuals=past.parquet", "--dry-run")
    report = report_of("reconcile", "in.parquet", "out", *flags)
    assert report["draws_from"] == {"forecast": "the residuals"}


@pytest.mark.parametrize(
    "given", ["low=0.2, a=b=0.7", ["a=b=.7", "low=.2"], {"low": 0.2, "a=b": 0.7}]
)
def test_named_columns_replace_those_of_auto(given):
    table = with_interval(triple(BASE, "M"), 9, "M").assign(**{"low": BASE - 1, "a=b": BASE + 3})
    expected = expected_values({0.2: -1, 0.5: 0, 0.7: 3})
    assert_allclose(bottom_values(table, base_quantiles=given), expected)


def test_the_value_column_may_be_named_as_its_own_median():
    table = triple(BASE, "M").assign(high=BASE + 3)
    found = bottom_values(table, base_quantiles="M=0.5,high=0.9")
    assert_allclose(found, expected_values({0.5: 0, 0.9: 3}))


def test_each_value_column_has_its_own_source():
    """neuralforecast gives the mean and the median of a model one set of intervals."""
    values = ["M", "M-median", "M2", "Naive"]
    table = triple(BASE).assign(**dict.fromkeys(values, BASE))
    table = with_interval(with_interval(table, Z90, "M"), 3 * Z90, "M2")
    past = triple_residuals(np.tile(np.arange(COUNT), (3, 1)))
    past = past.assign(**{f"{value}_residual": past["residual"] for value in values})
    expected = [normal_values(BASE[1:], np.full(2, deviation), COUNT) for deviation in (1, 1, 3)]
    for value, own in zip(values, [*expected, BASE[1:, None] + np.arange(COUNT)], strict=True):
        assert_allclose(bottom_values(table, value, values=values, residuals=past), own)


@pytest.mark.parametrize(
    "kind", [pa.int8(), pa.uint16(), pa.float32(), pa.decimal128(9, 2)], ids=str
)
@pytest.mark.parametrize("library", [pa.table, pl.from_arrow, pa.Table.to_pandas])
def test_any_type_of_number(kind, library):
    table = pa.table(triple(BASE, "M"))
    for name, values in {"p10": BASE - 1, "p90": BASE + 3}.items():
        table = table.append_column(name, pa.array([Decimal(v) for v in values]).cast(kind))
    assert_allclose(bottom_values(library(table)), expected_values({0.1: -1, 0.5: 0, 0.9: 3}))


def test_crossing_quantiles_are_sorted():
    table = triple(BASE, "M").assign(p10=BASE + 3, p50=BASE - 1, p90=BASE + 1)
    with pytest.warns(NnmintWarning, match="cross, which were sorted: 3, such as"):
        assert_allclose(bottom_values(table), expected_values({0.1: -1, 0.5: 1, 0.9: 3}))


def test_a_mean_beyond_the_interval_does_not_cross_it():
    table = triple(BASE, "M").assign(p10=BASE - 5, p90=BASE - 1)
    assert_allclose(bottom_values(table), expected_values({0.1: -5, 0.5: -1, 0.9: -1}))


def test_a_series_makes_do_with_the_quantiles_that_it_has():
    table = triple(BASE, "M").assign(p10=[60, None, None], p70=[80, None, 41], p90=[90, None, 45])
    with pytest.warns(NnmintWarning, match="lack base quantiles.*2, such as ds=2027-01-04 item=A"):
        found = bottom_values(table)
    assert_array_equal(found[0], [30] * COUNT)
    assert_allclose(found[1], expected_values({0.5: 0, 0.7: 1, 0.9: 5})[1])


def test_an_aggregate_without_quantiles_moves_as_its_sum():
    table = with_interval(triple(BASE), np.array([np.nan, 2, 3]))
    options = {"keys": "item", "keep_draws": True, "draws": COUNT}
    with pytest.warns(NnmintWarning, match="lack base quantiles"):
        found, sums = (
            kept_draws(reconcile(table, method=method, **options))[0]
            for method in ("nonnegative", "bottom-up")
        )
    assert_allclose(found - np.median(found), sums - np.median(sums), atol=1e-4)
    assert sums.std() > 2
