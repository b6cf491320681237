"""The certificate must fail wrong answers, whatever multipliers come with them."""

import inspect
import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

from nnmint_dask import Hierarchy, solve
from nnmint_dask._solvers.bounds import Bounds
from nnmint_dask._solvers.certificate import Candidate, certify
from nnmint_dask._solvers.problem import Problem, RightHandSide
from nnmint_dask._solvers.system import System
from nnmint_dask._weights.covariance import Covariance
from tests import oracle

TRIPLE = Hierarchy.from_summing_matrix([[1, 1], [1, 0], [0, 1]])._structure


def check(
    base,
    bottom,
    u,
    variance=(1, 1, 1),
    factor=None,
    z=(),
    primal=False,
    structure=TRIPLE,
    decimals=False,
):
    base, bottom, variance = (np.array(a, float) for a in (base, bottom, variance))
    system = System(structure, Covariance(variance, factor))
    candidate = Candidate(bottom, np.array(u, float, ndmin=2), 0, np.array([z], float), decimals)
    return certify(
        RightHandSide(system, base, True, system.deviation), candidate, primal
    ).optimality


def test_the_optimum_passes():
    assert check((2, 8, 0), (5, 0), u=3) == 0
    assert check((10, 3, 4), (4, 5), u=-1) == 0


@pytest.mark.parametrize("primal", [False, True])
@pytest.mark.parametrize("u", [*np.linspace(-5, 5, 21), -97, 148, 1e30, 1e200])
def test_wrong_answers_fail_with_any_multiplier(u, primal):
    assert check((2, 8, 0), (6, 0), u, primal=primal) > 0.1  # clip and sum
    assert check((2, 8, 0), (100, 50), u, primal=primal) > 0.9
    assert check((10, 3, 4), (4.75, 5.25), u, variance=(1e-8, 1, 1), primal=primal) > 0.04
    assert check((10, 3, 4), (0, 7), u, primal=primal) > 0.1  # a zero that should be positive
    assert check((1e9, 1e9, 0.01), (1e9, 0.0101), u * 1e-5, primal=primal) > 1e-3


@pytest.mark.parametrize("u", [-5, -1, 0, 2.5, 3, 148, 1e30])
def test_more_digits_pass_the_optimum_and_no_other_answer(u):
    assert (check((2, 8, 0), (5, 0), u, decimals=True) < 1e-15) == (u == 3)
    assert check((2, 8, 0), (6, 0), u, decimals=True) > 0.1
    assert check((10, 3, 4), (0, 7), u, decimals=True) > 0.1


def test_the_solver_gives_nothing_but_its_answer_and_multipliers():
    answer = ("bottom", "multipliers", "iterations", "factor_multipliers")
    assert Candidate._fields == (*answer, "needs_decimals")
    assert list(inspect.signature(certify).parameters) == ["problem", "candidate", "primal"]


def test_negative_and_undefined_answers_fail():
    assert check((2, 8, 0), (6, -2), u=2) == np.inf
    assert check((2, 8, 0), (5, np.nan), u=3) == np.inf
    assert check((2, 8, 0), (5, 0), u=np.nan) == np.inf


@pytest.mark.parametrize("primal", [False, True])
@pytest.mark.parametrize("rank", [0, 3])
@settings(max_examples=60)
@given(seed=st.integers(0, 2**32), shape=st.sampled_from(["nested", "crossed", "arbitrary"]))
def test_optimality_bounds_the_true_error(rank, primal, seed, shape):
    """Disturb the oracle's answer and its multipliers, each by any amount."""
    rng = np.random.default_rng(seed)
    S = oracle.random_matrix(rng, shape)
    hierarchy = Hierarchy.from_summing_matrix(S)
    S, n = S[hierarchy._rows], S.shape[1]
    S, base = S[:, S[-n:].argmax(axis=1)], oracle.random_base(rng, S)
    deviation = 10 ** rng.uniform(-2, 2, len(S))
    factor = deviation[:, None] * rng.normal(size=(len(S), rank))
    W = np.diag(deviation**2) + factor @ factor.T
    best = oracle.nonnegative(S, W, base)
    mu = np.linalg.solve(W, best - base)

    def disturbed(values):
        return values * (1 + 10 ** rng.uniform(-9, -1) * rng.normal(size=len(values)))

    bottom, u, z = disturbed(best[-n:]), disturbed(mu[:-n]), disturbed(-mu @ factor)
    given = (deviation**2, factor if rank else None, z, primal, hierarchy._structure)
    spread = np.sqrt(np.diag(W))
    small = 1 / np.mean(spread / np.abs(base))
    sizes = np.maximum(np.maximum(np.abs(base), S @ bottom), small * spread)
    error = (np.abs(S @ bottom - best) / sizes).max()
    assert check(base, bottom, u, *given) >= error * (1 - 1e-6) - 1e-11


def test_a_large_level_is_summed_without_drift():
    n = 300_000
    S = sparse.vstack([np.ones((1, n)), sparse.eye_array(n)])
    found = solve(Hierarchy.from_summing_matrix(S), np.r_[0.11 * n, np.full(n, 0.1)]).reconciled
    assert found[0] == math.fsum(found[1:])
    assert found[0] == pytest.approx(0.105 * n, rel=1e-10)


@pytest.mark.parametrize("u", [-4 / 3, 0.0, -1.0, 1e16])
def test_an_exploded_forecast_lends_no_size_to_a_wrong_answer(u):
    system = System(TRIPLE, Covariance(np.array([2.0, 1, 1])))
    bounds = Bounds(upper=np.array([[np.nan, 10, np.nan]]))
    side = Problem(system, np.array([[20, 1e16, 6]]), bounds).right_hand_side(0, rescale=False)

    def optimality(*bottom):
        return certify(side, Candidate(np.array(bottom), np.array([[u]]), 0)).optimality

    assert optimality(0.0, 7.0) > 0.1
    assert (optimality(10.0, 22 / 3) < 1e-9) == (u == -4 / 3)
