"""Each reconciled draw against a dense solver, given base draws made from their definitions."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from nnmint_dask import Hierarchy, reconcile, solve
from tests import oracle
from tests.draws import support
from tests.draws.support import SAMPLINGS, interpolated_values, kept_draws, ranked

# These pass residuals to every weighting, and draw each series on its own.
pytestmark = pytest.mark.filterwarnings("ignore::nnmint_dask.NnmintWarning")

WEIGHTS = ["ols", "wls_struct", "wls_var", "mint_shrink", "mint_cov"]
PROBABILITIES = [0.1, 0.5, 0.75]
seeds, samplings = st.integers(0, 2**32), st.sampled_from(SAMPLINGS)
shapes = st.sampled_from(["nested", "ragged", "crossed", "three-way", "arbitrary"])


class Case:
    """One random problem, with the options of `solve` that draw from it by a sampling plan."""

    def __init__(self, seed, shape, weights, sampling, most_draws=20):
        self.rng = rng = np.random.default_rng(seed)
        S = oracle.random_matrix(rng, shape)
        self.S = S = S[S.any(axis=1)]  # an empty sum has no ranks to give
        self.source, self.dependence = sampling
        self.count = int(rng.integers(2, most_draws + 1))
        periods = most_draws + 5 + len(S) * (weights == "mint_cov")
        self.residuals = oracle.random_residuals(rng, S, periods)
        self.W, self.base = (
            oracle.covariance(S, weights, self.residuals),
            oracle.random_base(rng, S),
        )
        self.options = {"weights": weights, "residuals": self.residuals, "seed": seed}
        # Of equal rows of S, the last is the bottom series.
        singles = {int(row.argmax()): k for k, row in enumerate(S) if row.sum() == 1}
        self.bottom = [singles[column] for column in range(S.shape[1])]
        self._offsets = self._choose_offsets()

    def _choose_offsets(self):
        """Return how far each series' values lie from its base forecast."""
        if self.source == "sample":
            return self.rng.normal(0, 2, (len(self.S), self.count))
        if self.source == "residuals":
            return self.residuals[:, -self.count :]
        steps = self.rng.gamma(2, 1, (3, len(self.S)))
        self._knots = {0.2: -steps[0], 0.5: 0 * steps[0], 0.7: steps[1], 0.9: steps[1:].sum(axis=0)}
        return interpolated_values(self._knots, self.count)

    def solved(self, fixed=None, **more):
        base, options = self.base, self.options | {"dependence": self.dependence}
        if self.source == "sample":
            base, options["sample"] = self._values(fixed), True
        if self.source == "base quantiles":
            options["base_quantiles"] = {p: base + q for p, q in self._knots.items() if p != 0.5}
        options |= {"draws": self.count, "keep_draws": True, "quantiles": PROBABILITIES}
        return solve(Hierarchy.from_summing_matrix(self.S), base, fixed=fixed, **options | more)

    def _values(self, fixed=None):
        is_free = 1 if fixed is None else ~fixed[:, None]
        return self.base[:, None] + self._offsets * is_free

    def base_draws(self, fixed=None):
        """Return series × draws."""
        values = self._values(fixed if self.source == "sample" else None)
        if self.dependence == "residuals":
            values = ranked(values, self.residuals[:, -self.count :])
        if self.dependence == "hierarchy":
            # The bottom series' order is left to chance, and bottom-up shows what it was.
            sums = self.solved(method="bottom-up").draws
            values = ranked(values, sums)
            assert_allclose(values[self.bottom], sums[self.bottom], atol=1e-9)
        return values if fixed is None else np.where(fixed[:, None], self.base[:, None], values)

    def check(self, found, expected, share=1e-6):
        expected = np.transpose(expected)
        bound = share * max(np.abs(expected).max(), np.nanmax(np.abs(self._values())))
        assert_allclose(found.draws, expected, rtol=0, atol=bound)
        quantiles = np.quantile(expected, PROBABILITIES, axis=1).T
        assert_allclose(found.quantiles, quantiles, rtol=0, atol=bound)


@pytest.mark.thorough
@pytest.mark.parametrize("weights", WEIGHTS)
@pytest.mark.parametrize("sampling", SAMPLINGS, ids=" by ".join)
@settings(max_examples=4)
@given(seed=seeds, shape=shapes)
def test_each_draw_agrees_with_nnls(sampling, weights, seed, shape):
    case = Case(seed, shape, weights, sampling)
    found = case.solved()
    case.check(found, [oracle.nonnegative(case.S, case.W, y) for y in case.base_draws().T])
    assert found.draws.min() >= 0
    assert_allclose(found.draws, case.S @ found.draws[case.bottom], rtol=1e-13)
    assert found.draw_optimality.max() <= 1e-6


@pytest.mark.thorough
@pytest.mark.parametrize("weights", WEIGHTS)
@settings(max_examples=7)
@given(seed=seeds, shape=shapes, sampling=samplings)
def test_aggregates_without_a_forecast(weights, seed, shape, sampling):
    case = Case(seed, shape, weights, sampling)
    case.base[(case.S.sum(axis=1) > 1) & (case.rng.random(len(case.S)) < 0.4)] = np.nan
    expected = [oracle.nonnegative(case.S, case.W, y) for y in case.base_draws().T]
    case.check(case.solved(), expected)


@pytest.mark.thorough
@pytest.mark.parametrize("weights", WEIGHTS)
@settings(max_examples=7)
@given(
    seed=seeds,
    shape=shapes,
    sampling=st.sampled_from([r for r in SAMPLINGS if "hierarchy" not in r]),
)
def test_fixed_series_are_held_in_every_draw(weights, seed, shape, sampling):
    case = Case(seed, shape, weights, sampling, most_draws=6)
    fixed = np.arange(len(case.S)) == case.S.sum(axis=1).argmax()
    fixed |= case.rng.random(len(case.S)) < 0.15
    case.base[fixed] = (case.S @ case.rng.gamma(2, 2, case.S.shape[1]))[fixed]
    found = case.solved(fixed)
    expected = [oracle.with_fixed(case.S, case.W, y, fixed) for y in case.base_draws(fixed).T]
    case.check(found, expected, 1e-5)  # Clarabel is the less accurate of the two
    assert_array_equal(found.draws[fixed].T, [case.base[fixed]] * case.count)


@pytest.mark.parametrize("option", ["unconstrained", "clip", "clip_base", "tolerance"])
@settings(max_examples=5)
@given(seed=seeds, shape=shapes, sampling=samplings, weights=st.sampled_from(WEIGHTS))
def test_the_solvers_options_hold_for_draws(option, seed, shape, sampling, weights):
    case = Case(seed, shape, weights, sampling)
    S, W, draws = case.S, case.W, case.base_draws().T
    if option == "clip_base" and "hierarchy" not in sampling:
        expected = [oracle.nonnegative(S, W, y.clip(0)) for y in draws]
        case.check(case.solved(clip_base=True), expected)
    elif option in ("unconstrained", "clip"):
        plain = [oracle.unconstrained(S, W, y) for y in draws]
        expected = [S @ y[case.bottom].clip(0) for y in plain] if option == "clip" else plain
        case.check(case.solved(method=option), expected)
    else:
        expected = [oracle.nonnegative(S, W, y) for y in draws]
        case.check(case.solved(tolerance=1e-11), expected, 1e-9)


@pytest.mark.parametrize("weights", ["wls_struct", "wls_var", "mint_shrink"])
@pytest.mark.parametrize("has_intervals", [False, True], ids=["residuals", "base quantiles"])
def test_the_horizons_of_a_table_take_consecutive_periods(has_intervals, weights):
    base, residuals = support.shop(horizons=3, periods=45)
    table, past = support.shop_tables(base, residuals)
    count, deviation = 37, residuals.std(axis=1)
    if has_intervals:
        table = support.with_interval(table, support.Z90 * deviation.repeat(3))
    options = {"weights": weights, "draws": count, "keep_draws": True}
    found = reconcile(table, keys=support.KEYS, residuals=past, **options)
    W = oracle.covariance(support.S, weights, residuals)
    for horizon, own in enumerate(base.T):
        draws = own[:, None] + np.roll(residuals[:, -count:], -horizon, axis=1)
        if has_intervals:
            draws = ranked(support.normal_values(own, deviation, count), draws)
        expected = [oracle.nonnegative(support.S, W, y) for y in draws.T]
        assert_allclose(kept_draws(found)[horizon::3].T, expected, atol=1e-6 * abs(draws).max())
