"""Random hierarchies, sharded by every key, against other people's solvers and the whole solve."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from tests import oracle
from tests.shards.support import answer, assert_agree, run
from tests.soak.problems import make_bounded_case, make_case
from tests.support import long_table

SHAPES = [[3], [1, 2], [1, 1, 1], [2, 2]]
WEIGHTS = ["ols", "wls_struct", "wls_var", "wls_forecast"]


def seeds(quick, long):
    """Consecutive seeds go through every weighting, and then on to the next shape."""
    return [pytest.param(k, marks=[pytest.mark.long] * (k >= quick)) for k in range(long)]


class Drawn:
    def __init__(self, seed):
        self.rng = np.random.default_rng([seed, 7])
        series = oracle.random_series(self.rng, SHAPES[(seed + seed // 4) % 4])
        self.series = sorted(series, key=lambda labels: None not in labels)
        self.S, self.weights = oracle.summing_matrix(self.series), WEIGHTS[seed % 4]
        self.keys = [f"k{k}" for k in range(len(series[0]))]
        self.is_sum = np.arange(len(self.S)) < len(self.S) - self.S.shape[1]

    def table(self, values, column="forecast"):
        return long_table(self.keys, self.series, values, column)

    def options(self, residuals):
        given = {"keys": self.keys, "weights": self.weights}
        if self.weights == "wls_var":
            given["residuals"] = self.table(residuals, "residual")
        return given

    def covariance(self, base, residuals):
        if self.weights == "wls_forecast":
            return np.diag(np.abs(np.nan_to_num(base, nan=1.0)))
        return oracle.covariance(self.S, self.weights, residuals)


@pytest.mark.thorough
@pytest.mark.parametrize("seed", seeds(4, 16))
def test_every_key_gives_scipys_answer(seed):
    drawn = Drawn(seed)
    base = oracle.random_base(drawn.rng, drawn.S)
    base[drawn.is_sum & (drawn.rng.random(len(base)) < 0.15)] = np.nan
    residuals = oracle.random_residuals(drawn.rng, drawn.S, 6)
    expected = oracle.nonnegative(drawn.S, drawn.covariance(base, residuals), base)
    assert (expected == 0).any() or seed >= 4
    for key in drawn.keys:
        found = answer(drawn.table(base), shard_by=key, **drawn.options(residuals))
        assert_agree(found, expected, base, 1.0)
        assert_array_equal(found == 0, expected == 0)


@pytest.mark.thorough
@pytest.mark.parametrize("seed", seeds(4, 16))
def test_bounds_and_fixed_rows_at_every_level_give_clarabels_answer(seed):
    drawn = Drawn(seed + 100)
    rng, S = drawn.rng, drawn.S
    base, residuals = oracle.random_base(rng, S), oracle.random_residuals(rng, S, 6)
    plan = S @ rng.integers(0, 6, S.shape[1])
    lower, upper = (
        np.where(rng.random(len(S)) < 0.3, plan + sign * rng.integers(0, 3, len(S)), np.nan)
        for sign in (-1, 1)
    )
    fixed = (rng.random(len(S)) < 0.08) & (plan > 0)
    base[drawn.is_sum & (rng.random(len(S)) < 0.1)] = np.nan
    base[fixed] = plan[fixed]
    table = drawn.table(base).assign(least=lower, most=upper, signed=fixed)
    options = {"lower": "least", "upper": "most", "fixed": "signed"} | drawn.options(residuals)
    bounds = (
        np.where(fixed, base, v)
        for v in (np.nan_to_num(lower), np.nan_to_num(upper, nan=np.inf, posinf=np.inf))
    )
    expected, whole = (
        oracle.within(S, drawn.covariance(base, residuals), base, *bounds),
        answer(table, **options),
    )
    for key in drawn.keys:
        found = answer(table, shard_by=key, **options)
        assert_allclose(found, expected, rtol=0, atol=1e-4)
        assert_agree(found, whole, base, 1.0)


@pytest.mark.thorough
@pytest.mark.parametrize("seed", seeds(8, 40))
def test_dead_and_new_items_from_cents_to_billions_come_out_as_in_the_whole(seed):
    drawn = Drawn(seed)
    case = make_case(seed, drawn.S)
    table, options = drawn.table(case.base), drawn.options(case.residuals)
    whole, expected = run(table, verify=False, **options)
    for key in drawn.keys:
        found, report = run(table, shard_by=key, **options)
        pair = found["forecast_reconciled"], whole["forecast_reconciled"]
        assert_agree(*pair, case.base, case.smallest_item)
        assert report.floored_variances == expected.floored_variances
        assert report.imputed_variances == expected.imputed_variances
        assert [w["code"] for w in report.warnings] == [w["code"] for w in expected.warnings]


@pytest.mark.thorough
@pytest.mark.parametrize("seed", [0, 1, 4, 5])
def test_so_do_they_within_bounds(seed):
    drawn = Drawn(seed)
    case = make_bounded_case(seed, drawn.S)
    table = drawn.table(case.base).assign(least=case.lower, most=case.upper, signed=case.fixed)
    options = {"lower": "least", "upper": "most", "fixed": "signed"} | drawn.options(case.residuals)
    found = answer(table, shard_by=drawn.keys[-1], **options)
    assert_agree(found, answer(table, **options), case.base, case.smallest_item)


@pytest.mark.thorough
@pytest.mark.parametrize("scale", [1e-100, 1e-9, 1e9, 1e100])
def test_the_units_change_nothing_else(scale):
    drawn = Drawn(1)
    base = oracle.random_base(drawn.rng, drawn.S)
    expected = oracle.nonnegative(drawn.S, drawn.covariance(base, None), base)
    found = answer(drawn.table(base * scale), shard_by="k1", **drawn.options(None))
    assert_agree(found / scale, expected, base, 1.0)


def test_plain_mint_may_be_negative():
    drawn = Drawn(1)
    base = oracle.random_base(drawn.rng, drawn.S) - 3
    expected = oracle.unconstrained(drawn.S, drawn.covariance(base, None), base)
    assert expected.min() < 0
    found = answer(drawn.table(base), shard_by="k0", method="unconstrained", **drawn.options(None))
    assert_agree(found, expected, base, 1.0)


def test_the_order_of_the_rows_and_the_number_of_workers_change_no_bit():
    drawn = Drawn(3)
    table = drawn.table(oracle.random_base(drawn.rng, drawn.S))
    options = {"shard_by": drawn.keys[-1]} | drawn.options(None)
    shuffled = run(table.sample(frac=1, random_state=0), workers=2, **options)[0].sort_index()
    assert_array_equal(shuffled["forecast_reconciled"], answer(table, **options))
