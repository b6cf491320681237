"""Whole units: what they promise, checked with dense matrices and by trying every rounding."""

from itertools import product

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from nnmint_dask import InputError, NnmintWarning, reconcile
from tests import oracle, real_data
from tests.periods import calendars
from tests.periods.oracle import stretches
from tests.periods.support import KEYS, SHOP, random_forecasts
from tests.support import long_table, triple

pytestmark = pytest.mark.filterwarnings("error::nnmint_dask.NnmintWarning")

ITEMS = [(None,), ("A",), ("B",), ("C",)]
SHAPES = {"tree": [4], "crossed": [2, 2], "three-way": [1, 1, 2]}


def rounded(table, keys, **options):
    """Return the units and the reconciled forecasts."""
    result = reconcile(table, keys=keys, whole_units=True, **options)
    assert result["forecast_units"].dtype == np.int64
    return result["forecast_units"].to_numpy(), result["forecast_reconciled"].to_numpy()


class Shape:
    """A random hierarchy. Arrays are series × horizons."""

    def __init__(self, rng, depths, width=3):
        self.series = oracle.random_series(rng, depths, width)
        self.keys = [f"k{k}" for k in range(sum(depths))]
        self.S = oracle.summing_matrix(self.series).astype(np.int64)
        self.is_bottom = np.array([None not in labels for labels in self.series])

    def coherent(self, rng, horizons=4, scale=2.0):
        size = (self.S.shape[1], horizons)
        return self.S @ (rng.gamma(0.7, scale, size) * (rng.random(size) < 0.8))

    def rounded(self, values, columns=None, **options):
        """Return the units and the forecasts, having checked the bottom and the sums."""
        columns = {name: np.ravel(column) for name, column in (columns or {}).items()}
        table = long_table(self.keys, self.series, values).assign(**columns)
        found = rounded(table, self.keys, **{name: name for name in columns}, **options)
        units, forecasts = (column.reshape(len(self.S), -1) for column in found)
        assert_array_equal(self.S @ units[self.is_bottom], units)
        assert (np.abs(units - forecasts)[self.is_bottom] < 1).all()
        return units, forecasts


def test_three_halves_make_one_or_two():
    units, _ = rounded(long_table(["item"], ITEMS, [1.5, 0.5, 0.5, 0.5]), ["item"])
    assert sorted(units) in ([0, 0, 1, 1], [0, 1, 1, 2])
    assert units[0] == units[1:].sum()


def test_the_largest_fractions_go_up_and_zeros_stay():
    table = long_table(["item"], [*ITEMS, ("D",)], [7.1, 1.3, 5.45, 0.35, 0])
    assert rounded(table, ["item"])[0].tolist() == [7, 1, 6, 0, 0]


def test_a_single_series_goes_to_the_nearest():
    table = long_table(["item"], [(None,), ("A",)], [[2.4, 2.6, 0], [2.4, 2.6, 0]])
    assert rounded(table, ["item"])[0].tolist() == [2, 3, 0] * 2


@pytest.mark.parametrize("method", ["nonnegative", "unconstrained", "clip", "bottom-up"])
@pytest.mark.parametrize("seed", range(8))
def test_a_tree_stays_within_one(seed, method):
    rng = np.random.default_rng(seed)
    shape = Shape(rng, [rng.integers(1, 6)])
    scales = [0.01, 1, 1, 30, 1e9]
    base = np.column_stack([scale * oracle.random_base(rng, shape.S) for scale in scales])
    units, forecasts = shape.rounded(base, method=method)
    assert np.abs(units - forecasts).max() < 1


@pytest.mark.parametrize("seed", range(15))
def test_no_rounding_of_a_tree_within_one_has_less_error(seed):
    rng = np.random.default_rng(seed)
    shape = Shape(rng, [3], width=2 + seed % 2)
    while not 3 <= shape.S.shape[1] <= 12:
        shape = Shape(rng, [3])
    units, forecasts = shape.rounded(shape.coherent(rng), method="bottom-up")
    ups = np.array(list(product((0, 1), repeat=shape.S.shape[1])))
    for found, wanted in zip(units.T, forecasts.T, strict=True):
        errors = (np.floor(wanted[shape.is_bottom]) + ups) @ shape.S.T - wanted
        least = (errors[np.abs(errors).max(axis=1) < 1] ** 2).sum(axis=1).min()
        assert ((found - wanted) ** 2).sum() == pytest.approx(least)


@pytest.mark.thorough
@pytest.mark.parametrize("kind", ["crossed", "three-way"])
@pytest.mark.parametrize("seed", range(10))
def test_crossed_levels_stay_within_two(seed, kind):
    rng = np.random.default_rng(seed)
    shape = Shape(rng, SHAPES[kind], width=5)
    halves = shape.S @ np.full(shape.S.shape[1], 0.5)  # where every choice is a tie
    base = np.column_stack([shape.coherent(rng), -shape.coherent(rng, 1), halves])
    units, forecasts = shape.rounded(base, method="bottom-up")
    assert np.abs(units - forecasts).max() < 2


@pytest.mark.parametrize("seed", range(20))
def test_any_summing_matrix_adds_up(seed):
    rng = np.random.default_rng(seed)
    n = rng.integers(2, 25)
    S = np.vstack([rng.random((rng.integers(1, 15), n)) < rng.random(), np.eye(n)]).astype(int)
    S = S[S.any(axis=1)]
    ids = [f"s{k}" for k in range(len(S))]
    hierarchy = pd.DataFrame(S, columns=ids[-n:]).assign(unique_id=ids)
    table = long_table(["unique_id"], [(i,) for i in ids], S @ rng.gamma(1, 2, n))
    units, forecasts = rounded(table, None, hierarchy=hierarchy)
    assert_array_equal(S @ units[-n:], units)
    assert np.abs(units - forecasts)[-n:].max() < 1
    assert np.abs(units - forecasts).max() < 2


@pytest.mark.thorough
@pytest.mark.parametrize("weights", ["ols", "wls_struct", "wls_var", "mint_shrink"])
@pytest.mark.parametrize("name", real_data.KEYS)
def test_real_data_stays_within_two(name, weights):
    data, keys = real_data.load(name), real_data.KEYS[name]
    table = data.series.loc[data.series.index.repeat(data.base.shape[1])]
    days = pd.date_range("2027-01-04", periods=data.base.shape[1])
    table = table.assign(ds=np.tile(days, len(data.series)), forecast=data.base.ravel())
    residuals = real_data.folder(name) / "residuals.parquet"
    given = {"residuals": residuals} if weights in ("wls_var", "mint_shrink") else {}
    found = rounded(table, keys, weights=weights, **given)
    units, forecasts = (column.reshape(data.base.shape) for column in found)
    bottom = slice(-data.S.shape[1], None)
    assert_array_equal(data.S @ units[bottom], units)
    assert np.abs(units - forecasts)[bottom].max() < 1
    assert np.abs(units - forecasts).max() < 2


@pytest.mark.parametrize("calendar", calendars.COVERED + calendars.PARTLY_COVERED)
def test_units_add_up_over_time(calendar):
    rng = np.random.default_rng(3)
    periods = calendar(rng)
    table = random_forecasts(rng, KEYS, SHOP, periods)
    options = {"partial": "prorate"} if calendar in calendars.PARTLY_COVERED else {}
    units, forecasts = rounded(table, KEYS, period="period", weights="wls_struct", **options)
    assert np.abs(units - forecasts).max() < 2
    for stretch in stretches(table, KEYS):
        S, own = stretch.S[: len(stretch.rows)], units[stretch.rows]
        # Whatever sums hold among the rows hold among their units. Some cells may be hidden.
        assert np.abs(S @ np.linalg.lstsq(S, own, rcond=None)[0] - own).max() < 1e-6
        is_finest = table.loc[stretch.rows, KEYS].notna().all(axis=1) & (S.sum(axis=1) == 1)
        assert (np.abs(own - forecasts[stretch.rows])[is_finest] < 1).all()


@pytest.mark.parametrize("seed", range(5))
def test_prorated_weeks_are_rounded_up_or_down(seed):
    rng = np.random.default_rng(seed)
    series = [(s, i) for s in (None, *"stuvw") for i in (None, *"abcdef")]
    table = random_forecasts(rng, KEYS, series, calendars.weeks_and_months(rng))
    units, forecasts = rounded(table, KEYS, period="period", partial="prorate")
    is_finest = table[KEYS].notna().all(axis=1) & (table["period"] == "week")
    assert np.abs(units - forecasts)[is_finest].max() < 1


def _whole_plan(rng, shape, horizons=4):
    """Return coherent whole numbers, so that limits taken from them can all be kept."""
    return shape.S @ rng.integers(1, 9, (shape.S.shape[1], horizons))


@pytest.mark.parametrize("kind", SHAPES)
@pytest.mark.parametrize("seed", range(6))
def test_whole_fixed_values_are_kept(seed, kind):
    rng = np.random.default_rng(seed)
    shape = Shape(rng, SHAPES[kind], width=4)
    plan = _whole_plan(rng, shape)
    fixed = rng.random(plan.shape) < np.where(shape.is_bottom, 0.05, 0.3)[:, None]
    base = np.where(fixed, plan, plan * rng.uniform(0.7, 1.3, plan.shape))
    units, _ = shape.rounded(base, {"fixed": fixed})
    assert_array_equal(units[fixed], plan[fixed])


def test_a_fixed_value_that_is_not_whole_is_named():
    table = triple([10.4, 3, 4]).assign(fixed=[True, False, False])
    with pytest.warns(NnmintWarning, match=r"not whole: .*2027-01-04 \(10 for 10.4\)"):
        assert rounded(table, ["item"], fixed="fixed")[0][0] == 10
    with pytest.raises(InputError, match="not whole"):
        rounded(table, ["item"], fixed="fixed", strict=True)


def test_whole_fixed_values_that_no_units_keep_are_named():
    """Each pair of three series sums to 1, which only halves do."""
    ids = ["AB", "BC", "AC", "A", "B", "C"]
    hierarchy = pd.DataFrame({"unique_id": ids} | {b: [int(b in i) for i in ids] for b in "ABC"})
    table = long_table(["unique_id"], [(i,) for i in ids], [1, 1, 1, 0.5, 0.5, 0.5])
    table["fixed"] = table["forecast"] == 1
    with pytest.warns(NnmintWarning, match="keep every whole fixed value") as caught:
        units, _ = rounded(table, None, hierarchy=hierarchy, fixed="fixed")
    (missed,) = np.flatnonzero(units[:3] != 1)
    assert f"unique_id={ids[missed]} in" in str(caught[0].message)


def test_negative_forecasts_go_up_or_down():
    table = long_table(["item"], ITEMS, [-3.9, -0.2, -5.4, 1.7])
    assert rounded(table, ["item"], method="unconstrained")[0].tolist() == [-4, 0, -6, 2]


def test_the_largest_sizes_are_exact():
    large = 2**52 - 8
    table = long_table(["item"], ITEMS, [np.nan, large + 0.5, -large, 2.5])
    units, _ = rounded(table, ["item"], method="bottom-up")
    assert units.tolist() in ([3, large + 1, -large, 2], [3, large, -large, 3])


@pytest.mark.parametrize("values", [(1, 2**53), (5e15, -6e15), (1, 1e19), (1, -1e300)])
def test_larger_sizes_are_refused(values):
    with pytest.raises(InputError, match=r"(?s)too large for whole units.*item=B.*larger units"):
        rounded(triple([np.nan, *values]), ["item"], method="bottom-up")
