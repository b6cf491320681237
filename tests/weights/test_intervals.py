"""`wls_interval`: each forecast's variance is that of its own base interval."""

import numpy as np
import pytest
from hypothesis import given
from numpy.testing import assert_allclose
from scipy.stats import norm

from nnmint_dask import Hierarchy, InputError, NnmintWarning, NonNegativeMinT, reconcile, solve
from tests import oracle
from tests.periods import support as periods
from tests.shards.support import KEYS, SHOP_S, at, run, shop
from tests.solvers.test_properties import problem, seeds, shapes
from tests.support import nnmint, triple

TRIPLE_S = np.array([[1, 1], [1, 0], [0, 1]])
TRIPLE = Hierarchy.from_summing_matrix(TRIPLE_S)
BASE = np.array([10.0, 3, 4])


WIDTHS = np.array([2, 1, 1])


def with_intervals(table, deviations):
    ends = {
        f"forecast-{end}-80": norm.ppf(p) * np.asarray(deviations)
        for end, p in (("lo", 0.1), ("hi", 0.9))
    }
    return table.assign(**{name: table["forecast"] + end for name, end in ends.items()})


def by_intervals(quantiles, base=BASE, hierarchy=TRIPLE, **options):
    return solve(hierarchy, base, weights="wls_interval", base_quantiles=quantiles, **options)


def test_three_series():
    table = with_intervals(triple(BASE), WIDTHS)
    found = reconcile(table, keys="item", weights="wls_interval", strict=True)
    assert_allclose(found["forecast_reconciled"], [8, 3.5, 4.5])


@pytest.mark.parametrize(
    ("given_", "used"),
    [
        ([0.01, 0.1, 0.5, 0.9, 0.99], [0.1, 0.9]),
        ([0.025, 0.25, 0.75, 0.975], [0.025, 0.975]),
        ([0.5, 0.8], [0.5, 0.8]),
        ([0.9, 0.99], [0.9]),
        ([0.05], [0.05]),
    ],
)
def test_the_quantiles_nearest_to_10_and_90_count(given_, used):
    own = {p: np.array([2, 1, 1] if p in used else [1, 2, 3]) for p in given_}
    found = by_intervals({p: BASE + norm.ppf(p) * own[p] for p in given_})
    assert_allclose(found.reconciled, [8, 3.5, 4.5])


@given(seed=seeds, shape=shapes)
def test_each_horizon_agrees_with_nnls(seed, shape):
    rng, S, _, base, _ = problem(seed, shape, "ols")
    base, deviations = np.column_stack([base, base]), rng.uniform(0.1, 5, (len(S), 2))
    quantiles = {p: base + norm.ppf(p) * deviations for p in (0.1, 0.9)}
    found = by_intervals(quantiles, base, Hierarchy.from_summing_matrix(S)).reconciled
    for h in (0, 1):
        expected = oracle.nonnegative(S, np.diag(deviations[:, h] ** 2), base[:, h])
        assert_allclose(found[:, h], expected, atol=1e-8 * np.abs(base).max())


def test_an_interval_of_no_width_has_a_thousandth_of_the_median():
    found = by_intervals(
        {0.1: BASE - np.array([2, 0, 2]), 0.9: BASE + np.array([2, 0, 2])}
    ).reconciled
    assert_allclose(found, oracle.nonnegative(TRIPLE_S, np.diag([1, 1e-6, 1]), BASE), rtol=1e-10)


def test_intervals_that_all_have_no_width_weigh_alike():
    assert_allclose(by_intervals({0.1: BASE, 0.9: BASE}).reconciled, [9, 4, 5])


def test_a_series_without_an_interval_gets_the_median_of_its_level():
    table = shop()
    deviations = np.random.default_rng(0).uniform(1, 4, len(table))
    lacking, is_store = at(table, "s1", None), table["store"].notna() & table["item"].isna()
    with pytest.warns(NnmintWarning, match="lack an end of their interval.*store=s1"):
        found = reconcile(
            with_intervals(table, np.where(lacking, np.nan, deviations)),
            keys=KEYS,
            weights="wls_interval",
        )
    variances = np.where(lacking, np.median(deviations[is_store & ~lacking] ** 2), deviations**2)
    expected = oracle.nonnegative(SHOP_S, np.diag(variances), table["forecast"].to_numpy())
    assert_allclose(found["forecast_reconciled"], expected, atol=1e-8)


@pytest.mark.parametrize("factor", [100, 1e20])
def test_a_forecast_that_explodes_with_its_interval_moves_alone(factor):
    scale = np.array([1, 1, factor])
    found = by_intervals({0.1: (BASE - WIDTHS) * scale, 0.9: (BASE + WIDTHS) * scale}, BASE * scale)
    assert_allclose(found.reconciled, [10, 3, 7], atol=0.2)


@pytest.mark.parametrize("lacking", [[], [0], [3, 6, 20]])
def test_shards_agree_with_nnls(lacking):
    table = shop()
    deviations = np.random.default_rng(0).uniform(1, 4, len(table))
    deviations[[1, 8]], deviations[lacking] = 0.0, np.nan
    table = with_intervals(table, deviations)
    (whole, one), (sharded, other) = (
        run(table, weights="wls_interval", **more) for more in ({}, {"shard_by": "item"})
    )
    assert_allclose(sharded["forecast_reconciled"], whole["forecast_reconciled"], atol=1e-7)
    counts = [[(w["code"], w["count"]) for w in report.warnings] for report in (one, other)]
    assert counts == [[("missing-intervals", len(lacking))] * bool(lacking)] * 2
    if not lacking:
        variances = np.maximum(deviations**2, 1e-6 * np.median(deviations[deviations > 0] ** 2))
        expected = oracle.nonnegative(SHOP_S, np.diag(variances), table["forecast"].to_numpy())
        assert_allclose(sharded["forecast_reconciled"], expected, atol=1e-7)


@pytest.mark.parametrize("more", [{}, {"shard_by": "item"}], ids=["whole", "sharded"])
def test_with_periods(more):
    table = periods.shop(periods.ONE_WEEK)[0]
    deviations = np.random.default_rng(0).uniform(1, 4, len(table))
    found = run(with_intervals(table, deviations), weights="wls_interval", period="period", **more)[
        0
    ]
    cells = table[table["store"].notna() & table["item"].notna() & (table["period"] == "day")]
    S = np.array(
        [
            np.all(
                [cells[k] == row[k] for k in KEYS if isinstance(row[k], str)]
                + [(cells["ds"] == row["ds"]) | (row["period"] == "week")],
                axis=0,
            )
            for _, row in table.iterrows()
        ],
        float,
    )
    expected = oracle.nonnegative(S, np.diag(deviations**2), table["forecast"].to_numpy())
    assert_allclose(found["forecast_reconciled"], expected, atol=1e-7)


def test_shards_with_periods_fill_gaps_as_one_worker_does():
    table = periods.shop(periods.ONE_WEEK)[0]
    rng = np.random.default_rng(0)
    table = with_intervals(
        table, np.where(rng.random(len(table)) < 0.3, np.nan, rng.uniform(1, 4, len(table)))
    )
    whole, sharded = (
        run(table, weights="wls_interval", period="period", **more)[0]["forecast_reconciled"]
        for more in ({}, {"shard_by": "item"})
    )
    assert_allclose(sharded, whole, atol=1e-7)


def test_through_hierarchicalforecast():
    reconciler, given_ = NonNegativeMinT(weights="wls_interval"), (TRIPLE_S, BASE[:, None])
    found = reconciler.fit_predict(*given_, level=[80], sigmah=np.array([[2.0], [1], [1]]))
    assert_allclose(found["mean"][:, 0], [8, 3.5, 4.5])
    with pytest.raises(InputError, match=r"wls_interval.*only with level"):
        reconciler.fit_predict(*given_)


@pytest.mark.parametrize(
    ("table", "flags", "message"),
    [
        (triple(BASE), [], "there are none for 'forecast'. Name them with --base-quantiles"),
        (with_intervals(triple(BASE), np.nan), [], "No series has both ends"),
        (with_intervals(triple(BASE), np.nan), ["--shard-by", "item"], "No series has both ends"),
        (with_intervals(triple(BASE), [1, np.inf, 1]), [], "infinite, or too large to square"),
        (triple(BASE), ["--sample", "k"], "wls_interval does not combine with --sample"),
    ],
)
def test_errors(table, flags, message):
    table.to_parquet("in.parquet")
    result = nnmint(
        "reconcile", "in.parquet", "out", "--keys", "item", "--weights", "wls_interval", *flags
    )
    assert result.exit_code
    assert message in " ".join(result.stderr.split())
