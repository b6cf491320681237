"""Draws that add up over series and time, and the quantiles of a lead time."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import signal, stats

from nnmint_dask import reconcile
from tests.draws.support import Z90, kept_draws, with_interval
from tests.periods import calendars, oracle, support
from tests.periods.calendars import run, run_before
from tests.periods.plans import Plan
from tests.periods.support import KEYS, MONDAY, ONE_WEEK, TRIPLE, WEIGHTS, assert_close, shop
from tests.seams import set_limits

# Samples of independent draws are the hardest for the solver.
pytestmark = pytest.mark.filterwarnings("ignore::nnmint_dask.NnmintWarning")

SOURCES = {
    "residuals": {"base_quantiles": "none"},
    "base quantiles by residuals": {"dependence": "residuals"},
    "base quantiles by hierarchy": {"dependence": "hierarchy"},
}
every_source = pytest.mark.parametrize("source", SOURCES)


def drawn(table, **options):
    return reconcile(table, period="period", keep_draws=True, **options)


def assert_coherent(table, keys, draws):
    assert draws.min() >= 0
    for stretch in oracle.stretches(table, keys):
        own = draws[table.index.get_indexer(stretch.rows)]
        assert_close(own, stretch.S @ own[stretch.cells], 1e-13)


def autoregressive(rng, correlation, shape):
    """Stationary paths of variance 1 along the last axis."""
    noise = rng.normal(size=shape) * np.sqrt(1 - correlation**2)
    noise[..., 0] = rng.normal(size=shape[:-1])
    return signal.lfilter([1], [1, -correlation], noise)


@pytest.mark.thorough
@pytest.mark.parametrize("weights", WEIGHTS)
@pytest.mark.parametrize(
    ("calendar", "twist"),
    [
        (calendars.days_then_weeks, "with_nulls"),
        (calendars.rolling_windows, "with_levels_that_lack_kinds"),
        (calendars.half_a_year, "with_slow_movers"),
        (calendars.four_four_five, "with_fixed_rows"),
    ],
)
def test_each_draw_of_a_sample_is_the_oracles_answer(calendar, twist, weights, both_ways):
    plan = getattr(Plan(calendar, weights, weights, "crossed"), twist)()
    is_free = ~plan.table.get("fixed", pd.Series(False, plan.table.index))
    sample = [
        plan.table.assign(
            draw=k, forecast=plan.table["forecast"] + is_free * plan.rng.normal(0, 3, len(is_free))
        )
        for k in range(3)
    ]
    expected = [oracle.reconciled(own, plan.keys, weights, plan.residuals) for own in sample]
    plan.table = pd.concat(sample, ignore_index=True)
    assert_close(plan.found(sample="draw"), np.ravel(expected), 1e-5)


@pytest.mark.thorough
def test_a_sample_of_more_than_one_block(both_ways):
    sample = [shop(ONE_WEEK, seed)[0].assign(draw=seed) for seed in range(21)]
    options = {"keys": KEYS, "period": "period", "sample": "draw", "quantiles": 0.8}
    found = reconcile(pd.concat(sample, ignore_index=True), **options)
    expected = np.array([oracle.reconciled(own, KEYS) for own in sample])
    assert_close(found["forecast_reconciled"], expected.ravel(), 1e-6)
    quantiles = np.tile(np.quantile(expected, 0.8, axis=0), len(sample))
    assert_close(found["forecast_reconciled_q80"], quantiles, 1e-6)


@pytest.mark.thorough
@every_source
@pytest.mark.parametrize("weights", ["wls_struct", "mint_shrink"])
def test_a_lead_time_has_the_quantiles_of_its_summed_days(source, weights, both_ways):
    table, past = shop(count=30)
    lead = table[table["ds"] == "2027-01-06"].assign(period="10 days", forecast=np.nan)
    table = with_interval(pd.concat([table, lead], ignore_index=True), 3)
    options = {"weights": weights, "residuals": past, "draws": 20} | SOURCES[source]
    found = drawn(table, keys=KEYS, quantiles=[0.1, 0.9], **options)
    draws = kept_draws(found)
    assert_coherent(table, KEYS, draws)
    is_day = (table["period"] == "day") & table["ds"].between("2027-01-06", "2027-01-15")
    sums = draws[is_day].reshape(len(lead), 10, -1).sum(axis=1)
    assert sums.std(axis=1).min() > 0
    quantiles = found[["forecast_reconciled_q10", "forecast_reconciled_q90"]][-len(lead) :]
    assert_allclose(quantiles.T, np.quantile(sums, [0.1, 0.9], axis=1), rtol=1e-12)
    point = oracle.reconciled(table[: -len(lead)], KEYS, weights, past)
    assert_close(found["forecast_reconciled"][: -len(lead)], point)


@every_source
def test_a_signed_off_week_has_no_spread_but_its_days_have(source, both_ways):
    table, past = shop(ONE_WEEK, count=30)
    is_total = table[KEYS].isna().all(axis=1)
    table["signed"] = is_total & (table["period"] == "week")
    table.loc[table["signed"], "forecast"] = 90
    options = {"keys": KEYS, "residuals": past, "draws": 8} | SOURCES[source]
    draws = kept_draws(drawn(with_interval(table, 3), fixed="signed", **options))
    assert_array_equal(draws[table["signed"]], [[90] * 8])
    days = draws[is_total & ~table["signed"]]
    assert_allclose(days.sum(axis=0), 90, rtol=1e-6)
    assert days.std(axis=1).max() > 0.3


@every_source
def test_prorated_days_vary_with_their_week(source, both_ways):
    table, past = shop([*ONE_WEEK[:2], ONE_WEEK[-1]], count=30)
    table["forecast"] = table["forecast"].abs() + np.where(table["period"] == "week", 700, 100)
    options = {"keys": KEYS, "residuals": past, "draws": 20} | SOURCES[source]
    found = drawn(with_interval(table, 5), partial="prorate", **options)
    draws = kept_draws(found).reshape(3, 3, 3, -1)  # store, item, period, draw
    assert_allclose(draws[0], draws[1:].sum(axis=0))
    assert_allclose(draws[:, 0], draws[:, 1:].sum(axis=1))
    hidden = draws[1:, 1:, 2] - draws[1:, 1:, :2].sum(axis=2)
    assert hidden.min() >= 0
    assert hidden.std(axis=-1).min() > 0.5


@pytest.mark.thorough
@pytest.mark.parametrize("correlation", [-0.5, 0, 0.8])
def test_residual_paths_keep_their_autocorrelation(correlation):
    errors = autoregressive(np.random.default_rng(0), correlation, (2000,))
    past = support.single(run_before("day", MONDAY, 2000), errors, "residual")
    table = support.single(ONE_WEEK, [100] * 7 + [np.nan])
    draws = kept_draws(drawn(table, residuals=past, draws=2000))
    variance = (correlation ** abs(np.subtract.outer(range(7), range(7)))).sum()
    assert_allclose(draws.std(axis=1), [1] * 7 + [np.sqrt(variance)], rtol=0.08)


def test_a_week_with_a_forecast_moves_with_its_days():
    """Drawn apart from them, its spread would shrink by a factor of √2."""
    errors = autoregressive(np.random.default_rng(0), 0.5, (2100,))
    past = support.single(run_before("day", MONDAY, 2100), errors, "residual")
    draws = kept_draws(
        drawn(support.single(ONE_WEEK, [100] * 7 + [700]), residuals=past, draws=2000)
    )
    assert draws[-1].std() == pytest.approx(errors.reshape(-1, 7).sum(axis=1).std(), rel=0.08)


@pytest.mark.parametrize("dependence", ["hierarchy", "residuals"])
def test_true_intervals_keep_their_coverage(dependence):
    """Two items whose days share a weekly shock. Each row's base quantiles are the true ones."""
    rng, shared, weeks = np.random.default_rng(0), 0.4, 150
    S = np.kron([[1, 1], [1, 0], [0, 1]], np.vstack([np.eye(7), np.ones(7)]))
    root = np.linalg.cholesky(np.kron([[1, 0.3], [0.3, 1]], shared + (1 - shared) * np.eye(7)))
    deviation = np.linalg.norm(S @ root, axis=1)
    table = support.table_of(["item"], TRIPLE, ONE_WEEK, 50 * S.sum(axis=1))
    options = {"keys": "item", "dependence": dependence, "draws": 1000, "quantiles": [0.1, 0.9]}
    if dependence == "residuals":
        # A lasting shock, so that any seven days share one.
        lasting = np.sqrt(shared) * autoregressive(rng, 0.97, (2, 7 * weeks))
        errors = np.linalg.cholesky([[1, 0.3], [0.3, 1]]) @ (
            lasting + np.sqrt(1 - shared) * rng.normal(size=lasting.shape)
        )
        days = run_before("day", MONDAY, 7 * weeks)
        values = [errors.sum(axis=0), *errors]
        options["residuals"] = support.table_of(["item"], TRIPLE, days, values, "residual")
    found = drawn(with_interval(table, Z90 * deviation), **options)
    low, high = (found[f"forecast_reconciled_q{p}"] - table["forecast"] for p in (10, 90))
    coverage = stats.norm.cdf(high / deviation) - stats.norm.cdf(low / deviation)
    assert_allclose(coverage, 0.8, atol=0.04)


def test_without_longer_intervals_the_days_are_independent():
    table = with_interval(support.single(ONE_WEEK, [100] * 7 + [np.nan]), Z90)
    draws = kept_draws(drawn(table, draws=2000))
    assert_allclose(draws.std(axis=1), [1] * 7 + [np.sqrt(7)], rtol=0.06)


@every_source
def test_row_order_files_and_tasks_change_no_bit_of_a_draw(source, monkeypatch):
    table, past = shop(count=30)
    table = with_interval(table, 3)
    expected = kept_draws(drawn(table, keys=KEYS, residuals=past, draws=9, **SOURCES[source]))
    support.shuffled(table).to_parquet("in", partition_cols=["period"], index=False)
    support.shuffled(past).to_parquet("past.parquet", index=False)
    set_limits(monkeypatch, part_rows=1)
    flags = [f"--{name.replace('_', '-')}={given}" for name, given in SOURCES[source].items()]
    flags += ["--keys=store,item", "--residuals=past.parquet", "--draws=9", "--keep-draws"]
    assert support.report_of(*flags, "--workers=2", source="in")["tasks"] == 2
    found = support.results(pd.read_parquet("out"), table, "forecast_draws")
    assert_array_equal(np.stack(list(found)), expected)


def test_days_first_and_weeks_later_all_have_spread():
    periods = run("day", MONDAY, 7) + run("week", MONDAY, 3)
    errors = np.random.default_rng(0).normal(size=1400)
    past = support.single(run_before("day", MONDAY, 1400), errors, "residual")
    draws = kept_draws(drawn(support.single(periods, [100] * 7 + [700] * 3), residuals=past))
    assert_allclose(draws.std(axis=1), [1] * 7 + [np.sqrt(7)] * 3, rtol=0.2)
