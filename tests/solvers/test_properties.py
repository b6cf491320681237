"""BPV on random hierarchies, against dense solvers."""

from unittest import mock

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize

from nnmint_dask import Hierarchy, InputError, solve
from nnmint_dask._examples.retail import Retailer
from nnmint_dask._solvers.bpv import low_rank, rounds
from nnmint_dask._solvers.bpv.descent import Softening
from nnmint_dask._solvers.bpv.pivoting import block_principal_pivoting
from nnmint_dask._solvers.problem import RightHandSide
from nnmint_dask._solvers.system import Goal, System
from nnmint_dask._weights.covariance import Covariance
from tests import oracle

# These pass every option to every weighting and solver.
pytestmark = pytest.mark.filterwarnings("ignore::nnmint_dask.NnmintWarning")

SHAPES = ["nested", "ragged", "crossed", "three-way", "arbitrary"]
WEIGHTS = ["ols", "wls_struct", "wls_var", "mint_shrink", "mint_cov"]
GOAL = Goal(1e-12, 200, True)
seeds = st.integers(0, 2**32)
shapes = st.sampled_from(SHAPES)


def problem(seed, shape, weights):
    rng = np.random.default_rng(seed)
    S = oracle.random_matrix(rng, shape)
    residuals = oracle.random_residuals(rng, S, len(S) + 10 if weights == "mint_cov" else 12)
    options = {"weights": weights, "residuals": residuals}
    return rng, S, oracle.covariance(S, weights, residuals), oracle.random_base(rng, S), options


def assert_close(found, expected, base, share=1e-9):
    assert_allclose(found, expected, rtol=0, atol=share * (np.nanmax(np.abs(base)) or 1))


@pytest.mark.thorough
@pytest.mark.parametrize("weights", WEIGHTS)
@pytest.mark.parametrize("shape", SHAPES)
@given(seed=seeds)
def test_agrees_with_nnls(shape, weights, seed):
    _, S, W, base, options = problem(seed, shape, weights)
    found = solve(Hierarchy.from_summing_matrix(S), base, **options).reconciled
    expected = oracle.nonnegative(S, W, base)
    assert_close(found, expected, base)
    assert_array_equal(found == 0, expected == 0)


@pytest.mark.parametrize("weights", WEIGHTS)
@given(seed=seeds, shape=shapes)
def test_unconstrained_agrees_with_least_squares(weights, seed, shape):
    _, S, W, base, options = problem(seed, shape, weights)
    found = solve(Hierarchy.from_summing_matrix(S), base, method="unconstrained", **options)
    assert_close(found.reconciled, oracle.unconstrained(S, W, base), base)


@pytest.mark.parametrize("weights", WEIGHTS)
@given(seed=seeds, shape=shapes)
def test_aggregates_without_a_forecast(weights, seed, shape):
    rng, S, W, base, options = problem(seed, shape, weights)
    bases = np.column_stack([base] * 3)
    bases[(S.sum(axis=1) > 1)[:, None] & (rng.random(bases.shape) < [0.2, 0.6, 1])] = np.nan
    found = solve(Hierarchy.from_summing_matrix(S), bases, **options).reconciled
    assert_close(found.T, [oracle.nonnegative(S, W, column) for column in bases.T], base)


@pytest.mark.parametrize("weights", WEIGHTS)
@given(seed=seeds, shape=shapes, unit=st.sampled_from([1e-9, 1e9]))
def test_units_and_row_order_change_nothing(weights, seed, shape, unit):
    rng, S, W, base, options = problem(seed, shape, weights)
    order = rng.permutation(len(S))
    options["residuals"] = options["residuals"][order] * unit
    found = solve(Hierarchy.from_summing_matrix(S[order]), base[order] * unit, **options)
    assert_close(found.reconciled / unit, oracle.nonnegative(S, W, base)[order], base)


@pytest.mark.parametrize("spread", ["ten orders", "dead"])
@settings(max_examples=60)
@given(seed=seeds, shape=shapes)
def test_scattered_variances(spread, seed, shape):
    rng, S, _, base, _ = problem(seed, shape, "ols")
    scattered, dead = 10 ** rng.uniform(-5, 5, len(S)), np.where(rng.random(len(S)) < 0.3, 1e-8, 1)
    variance = dead if spread == "dead" else scattered
    found = solve(Hierarchy.from_summing_matrix(S), base, weights=variance)
    # The dense solver is the less accurate of the two here.
    assert_close(found.reconciled, oracle.nonnegative(S, np.diag(variance), base), base, 1e-6)


@pytest.mark.parametrize("spread", [0, 1, 5])
def test_a_hierarchy_large_enough_for_the_preconditioner(spread):
    example = Retailer(items=60, stores=9)
    S, base = example.summing_matrix(), example.forecasts(0)
    variance = 10 ** np.random.default_rng(0).uniform(-spread, spread, len(base))
    found = solve(Hierarchy.from_summing_matrix(S), base, weights=variance)
    expected = oracle.nonnegative(S.toarray(), np.diag(variance), base)
    assert_close(found.reconciled, expected, base, 1e-8)


@given(seed=seeds, shape=shapes)
def test_mint_shrink_with_gaps(seed, shape):
    rng, S, _, base, options = problem(seed, shape, "mint_shrink")
    residuals = options["residuals"]
    late = np.arange(12) < rng.integers(0, 9, (len(S), 1))
    late[0] = False
    filled = np.where(late, 0, residuals) * np.sqrt(12 / (~late).sum(axis=1, keepdims=True))
    residuals[late] = np.nan
    found = solve(Hierarchy.from_summing_matrix(S), base, **options)
    W = oracle.covariance(S, "mint_shrink", filled)
    assert_close(found.reconciled, oracle.nonnegative(S, W, base), base)
    assert found.shrinkage == pytest.approx(oracle.shrinkage(filled), abs=1e-10)


@pytest.mark.thorough
@pytest.mark.parametrize("weights", WEIGHTS)
@pytest.mark.parametrize("nudged", [False, True])
@given(seed=seeds, shape=shapes)
def test_fixed_series_agree_with_an_interior_point_solver(weights, nudged, seed, shape):
    rng, S, W, base, options = problem(seed, shape, weights)
    fixed = rng.random(len(S)) < rng.choice([0.05, 0.3, 0.6])
    fixed[rng.integers(len(S))] = True
    attainable = S @ (rng.gamma(1, 3, S.shape[1]) * (rng.random(S.shape[1]) < 0.8))
    base[fixed] = (attainable * rng.uniform(0.8, 1.2, len(S)) ** nudged)[fixed]
    hierarchy, expected = Hierarchy.from_summing_matrix(S), oracle.with_fixed(S, W, base, fixed)
    if expected is None:
        with pytest.raises(InputError, match="contradict"):
            solve(hierarchy, base, fixed=fixed, **options)
    else:
        found = solve(hierarchy, base, fixed=fixed, **options).reconciled
        assert_close(found, expected, base, 1e-5)
        assert_array_equal(found[fixed], base[fixed])


def internal(S, variance, factor=None):
    hierarchy = Hierarchy.from_summing_matrix(S)
    rows = hierarchy._rows
    covariance = Covariance(variance[rows], None if factor is None else factor[rows])
    return System(hierarchy._structure, covariance), rows


def first_round(system, base):
    side = RightHandSide(system, base, True, system.deviation)
    return rounds.first_round(side, Softening.none(system), GOAL)


@pytest.mark.parametrize("budget", [1, 2_000], ids=["direct", "iterative"])
@given(seed=seeds, shape=shapes)
def test_one_round_alone(budget, seed, shape):
    rng, S, _, base, _ = problem(seed, shape, "ols")
    variance = 10 ** rng.uniform(-2, 2, len(S))
    system, rows = internal(S, variance)
    with mock.patch.object(System, "budget", budget):
        found = first_round(system, base[rows])
    assert_close(S @ found.bottom, oracle.nonnegative(S, np.diag(variance), base), base)


@given(seed=seeds, shape=shapes)
def test_the_low_rank_safeguard_alone(seed, shape):
    rng, S, _, base, _ = problem(seed, shape, "ols")
    variance, factor = rng.uniform(0.01, 1, len(S)), rng.normal(size=(len(S), 4))
    system, rows = internal(S, variance, factor)

    def cycling_at_once(step, max_steps, *, rough, patience=None):
        if patience is None:
            return "cycling"
        return block_principal_pivoting(step, max_steps, rough=rough, patience=patience)

    with (
        mock.patch.object(low_rank, "block_principal_pivoting", cycling_at_once),
        mock.patch.object(rounds, "suits_screening", return_value=False),
    ):
        found = first_round(system, base[rows])
    expected = oracle.nonnegative(S, np.diag(variance) + factor @ factor.T, base)
    assert_close(S @ found.bottom, expected, base)


@given(seed=seeds, shape=st.sampled_from(["nested", "ragged"]))
def test_a_tree_takes_the_papers_steps(seed, shape):
    rng, S, W, base, options = problem(seed, shape, "wls_struct")
    assume(len(S) > S.shape[1])
    base += rng.normal(0, 1e-3, len(S))  # so that no series lands on 0 exactly
    step = DenseStep(S.T @ np.linalg.solve(W, S), -S.T @ np.linalg.solve(W, base))
    assert block_principal_pivoting(step, 99, murty=True) == "optimal"
    assert solve(Hierarchy.from_summing_matrix(S), base, **options).iterations == step.count


class DenseStep:
    """The paper's own step, for min ½ bᵀHb + qᵀb."""

    def __init__(self, H, q):
        self.H, self.q, self.free, self.count = H, q, np.ones(len(q), bool), 0

    def solve(self, rough):
        self.b, self.count = np.zeros(len(self.q)), self.count + 1
        self.b[self.free] = np.linalg.solve(self.H[self.free][:, self.free], -self.q[self.free])

    def infeasible(self):
        return np.where(self.free, self.b, self.H @ self.b + self.q) < 0

    def exchange(self, series):
        self.free ^= series


def test_murtys_rule_ends_the_cycles_of_full_exchanges():
    cycles = 0
    for seed in range(2000):
        rng = np.random.default_rng(seed)
        A, y = rng.normal(size=(5, 5)) * 10 ** rng.uniform(-2, 0, (5, 1)), rng.normal(size=5)
        if block_principal_pivoting(DenseStep(A.T @ A, -A.T @ y), 99, patience=99) != "optimal":
            cycles += 1
            assert block_principal_pivoting(DenseStep(A.T @ A, -A.T @ y), 99) == "cycling"
            step = DenseStep(A.T @ A, -A.T @ y)
            assert block_principal_pivoting(step, 99, murty=True) == "optimal"
            assert_allclose(step.b, optimize.nnls(A, y)[0], rtol=1e-5, atol=1e-9)
    assert cycles > 5
