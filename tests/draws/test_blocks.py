"""Draws that are solved side by side, and the certificate that accepts them."""

import warnings

import numpy as np
import pytest

from nnmint_dask import Hierarchy, NnmintWarning, solve
from nnmint_dask._api.arrays import system_of
from nnmint_dask._options import SolverOptions
from nnmint_dask._solvers.bpv.block.certificate import BlockCertificate
from nnmint_dask._solvers.bpv.block.lanes import LANES, aligned
from tests import oracle, real_data
from tests.seams import step_in
from tests.soak import check


@pytest.fixture
def alone(monkeypatch):
    """The draws that had to be solved one by one."""
    draws = []

    def record(one_by_one, solver, block, lanes, first):
        draws.extend(first + lanes)
        return one_by_one(solver, block, lanes, first)

    step_in(monkeypatch, "solve_draws_alone", record)
    return draws


def _problem(seed, shape, count):
    rng = np.random.default_rng(seed)
    S = oracle.summing_matrix(oracle.random_series(rng, shape, width=4, density=0.9))
    draws = np.column_stack([oracle.random_base(rng, S) for _ in range(count)])
    return S, draws, oracle.random_residuals(rng, S, 21)


def _solve(S, draws, weights, residuals, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", NnmintWarning)
        hierarchy = Hierarchy.from_summing_matrix(S)
        return solve(hierarchy, draws, sample=True, weights=weights, residuals=residuals, **options)


def _expected(S, W, draws):
    return np.column_stack([oracle.nonnegative(S, W, draw) for draw in draws.T])


@pytest.mark.thorough
@pytest.mark.parametrize("weights", ["ols", "wls_struct", "wls_var", "mint_shrink"])
@pytest.mark.parametrize("shape", [[2, 2], [1, 1, 1]])
@pytest.mark.parametrize("gaps", [False, True])
def test_ordinary_draws_are_solved_side_by_side(weights, shape, gaps, alone):
    S, draws, residuals = _problem(4, shape, LANES + 3)
    if gaps:
        draws[np.flatnonzero(S.sum(axis=1) > 1)[::3]] = np.nan
    found = _solve(S, draws, weights, residuals)
    expected = _expected(S, oracle.covariance(S, weights, residuals), draws)
    np.testing.assert_allclose(found.draws, expected, rtol=1e-6, atol=1e-6)
    assert (expected == 0).any()
    assert found.draws.min() == 0
    assert found.draw_optimality <= 1e-6
    assert alone == []


@pytest.mark.parametrize("weights", ["wls_var", "mint_shrink"])
def test_draws_without_the_bound_are_solved_side_by_side(weights, alone):
    S, draws, residuals = _problem(4, [2, 2], LANES + 3)
    found = _solve(S, draws, weights, residuals, method="unconstrained", keep_draws=True).draws
    W = oracle.covariance(S, weights, residuals)
    expected = np.column_stack([oracle.unconstrained(S, W, draw) for draw in draws.T])
    assert expected.min() < 0
    np.testing.assert_allclose(found, expected, rtol=1e-6, atol=1e-6)
    assert alone == []


def test_negative_base_values_are_clipped_in_a_block(alone):
    S, draws, _ = _problem(4, [2, 2], 5)
    found = _solve(S, draws, "ols", None, clip_base=True)
    expected = _expected(S, np.eye(len(S)), np.maximum(draws, 0))
    np.testing.assert_allclose(found.draws, expected, atol=1e-6)
    assert alone == []


@pytest.mark.parametrize("weights", ["wls_struct", "mint_shrink"])
def test_an_odd_draw_is_solved_alone_and_harms_no_other(weights, alone):
    S, draws, residuals = _problem(4, [2, 2], 8)
    scales = np.array([1, 1e-200, 1, 1e200, 1, 0, 1, 1])
    draws[np.argmax(S.sum(axis=1)), 6] = np.nan
    found = _solve(S, draws * scales, weights, residuals).draws
    expected = _expected(S, oracle.covariance(S, weights, residuals), draws) * (scales > 0)
    np.testing.assert_allclose(found / np.where(scales, scales, 1), expected, atol=1e-6)
    assert alone == [1, 3, 5, 6]


def test_a_tolerance_beyond_float64_is_met_one_by_one(alone):
    S, draws, _ = _problem(4, [2, 2], 3)
    assert _solve(S, draws, "ols", None, tolerance=1e-15).draw_optimality <= 1e-15
    assert alone == [0, 1, 2]


@pytest.mark.parametrize("weights", ["wls_var", "mint_shrink"])
def test_the_certificate_bounds_the_error_of_any_multipliers(weights):
    S, draws, residuals = _problem(4, [2, 2], 1)
    hierarchy, rng = Hierarchy.from_summing_matrix(S), np.random.default_rng(0)
    system = system_of(hierarchy, SolverOptions(weights=weights), None, residuals)
    rows, n_aggregates, factor = hierarchy._rows, system.n_aggregates, system.covariance.factor
    W = oracle.covariance(S, weights, residuals)
    best = oracle.nonnegative(S, W, draws[:, 0])[rows]
    W, base = W[np.ix_(rows, rows)], draws[rows, 0]
    mu = np.linalg.solve(W, best - base)

    noise = np.logspace(-9, 0, LANES)
    block, u = aligned(len(S)), np.zeros((n_aggregates + 1, LANES))
    block[:] = base[:, None]
    u[:-1] = mu[:n_aggregates, None] + noise * rng.normal(size=(n_aggregates, LANES))
    z = np.zeros((0, LANES))
    if factor is not None:
        z = -(mu @ factor)[:, None] + noise * rng.normal(size=(factor.shape[1], LANES))
    certificate = BlockCertificate(system, block, u, z, aligned(len(S)), 0.0)
    certificate.write(block, np.ones(LANES, bool))

    away = block - best[:, None]
    errors = np.sqrt((away * np.linalg.solve(W, away)).sum(axis=0))
    assert (errors <= certificate.errors).all()
    assert (errors > certificate.errors / 1e3).all()


@pytest.mark.thorough
def test_hard_problems_agree_with_the_high_precision_solver(alone):
    verdicts = [check.check_draws(seed) for seed in range(50)]
    assert {verdict.outcome for verdict in verdicts} <= {"right", "singular"}, verdicts
    assert 0 < len(alone) < 0.9 * check.DRAWS * len(verdicts)


@pytest.mark.thorough
@pytest.mark.parametrize("name", real_data.KEYS)
@pytest.mark.parametrize("weights", ["wls_struct", "wls_var"])
def test_dying_items_do_not_keep_real_draws_from_blocks(name, weights, alone):
    data = real_data.load(name)
    draws = data.base[:, :1] + np.nan_to_num(data.residuals[:, -LANES:])
    assert _solve(data.S, draws, weights, data.residuals).draw_optimality <= 1e-6
    assert len(alone) <= 2
