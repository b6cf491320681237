"""Fixed values and bounds that come from dying items' forecasts, such as 1e-85."""

from itertools import product

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from nnmint_dask import Hierarchy, InputError, solve
from tests import oracle, real_data
from tests.periods.support import KEYS, shop
from tests.review.outputs import reconciled
from tests.support import nnmint

NULL = np.nan
# The total, two pairs, and their four parts.
S = np.vstack([[1, 1, 1, 1], [1, 1, 0, 0], [0, 0, 1, 1], np.eye(4)])
PAIRS = Hierarchy.from_summing_matrix(S)
PLANS = {"fixed": ("--fixed", "held"), "bounded": ("--lower", "least", "--upper", "most")}


def with_plans(table, held):
    size = table.forecast.clip(lower=0).where(held)
    return table.assign(held=held & (table.forecast >= 0), least=0.9 * size, most=1.1 * size)


@pytest.mark.parametrize("tiny", [1e-12, 1e-20, 1e-85, 1e-300])
def test_a_dying_sum_and_its_dying_part_keep_their_values(tiny):
    base, fixed = np.array([10, tiny, 7, tiny / 4, 2, 3, 4]), np.isin(range(7), [1, 3])
    found = solve(PAIRS, base, weights="ols", fixed=fixed).reconciled
    assert_allclose(found, [8.2, 0, 8.2, 0, 0, 3.6, 4.6], atol=1e-9)
    assert (found[fixed] == base[fixed]).all()

    lower, upper = np.where(fixed, 0.9 * base, NULL), np.where(fixed, 1.1 * base, NULL)
    found = solve(PAIRS, base, weights="ols", lower=lower, upper=upper).reconciled
    assert_allclose(found, [8.2, 0, 8.2, 0, 0, 3.6, 4.6], atol=1e-9)
    assert ((lower <= found) & (found <= upper))[fixed].all()


def test_tiny_bounds_that_cross_are_still_an_error():
    lower, upper = np.full((2, 7), NULL)
    lower[1], upper[1] = 1e-40, 1e-50
    with pytest.raises(InputError, match="lower bound above the upper"):
        solve(PAIRS, [10, 1, 7, 1, 2, 3, 4], lower=lower, upper=upper)


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("weights", "plan"),
    [
        pytest.param("ols", "fixed", marks=pytest.mark.long),  # it needs the high-precision steps
        ("ols", "bounded"),
        *product(["wls_struct", "wls_forecast", "mint_shrink"], PLANS),
    ],
)
def test_a_real_level_with_dying_series_can_be_held(tmp_path, plan, weights):
    source = real_data.folder("pbs")
    table = pd.read_parquet(source / "forecasts.parquet")
    table = with_plans(table, table.concession.isna() & table.type.isna() & table.atc2.notna())
    assert table.forecast[table.held].between(1e-300, 1e-80).any()
    flags = ["--keys", ",".join(real_data.KEYS["pbs"]), "--weights", weights, *PLANS[plan]]
    if weights == "mint_shrink":
        flags += ["--residuals", source / "residuals.parquet"]
    assert nnmint("verify", reconciled(tmp_path, table, *flags)).exit_code == 0


@pytest.mark.parametrize("plan", PLANS)
def test_with_periods(tmp_path, plan):
    table = shop()[0]
    held = table[KEYS].isna().all(axis=1) & (table.period == "day")
    held &= table.ds == table.ds[held].min()
    table = with_plans(table.assign(forecast=table.forecast.mask(held, 1e-85)), held)
    flags = ("--keys", ",".join(KEYS), "--period", "period", *PLANS[plan])
    assert nnmint("verify", reconciled(tmp_path, table, *flags)).exit_code == 0


def test_real_sums_fixed_at_zero_over_dying_parts_without_a_floor():
    data = real_data.load("pbs")
    summing, base = data.S.toarray(), data.base[:, 0]
    held = summing[base == 0]
    assert (held.sum(axis=1) > 1).any()
    within = np.linalg.svd(held)[2][np.linalg.matrix_rank(held) :].T
    expected = oracle.unconstrained(summing @ within, np.eye(len(base)), base)
    options = {"weights": "ols", "method": "unconstrained", "fixed": base == 0}
    found = solve(Hierarchy.from_summing_matrix(data.S), base, **options).reconciled
    assert_allclose(found, expected, rtol=1e-9, atol=1e-6)
