"""The optimality check must fail wrong answers, whatever multipliers come with them."""

import math

import numpy as np
import pytest
from scipy import sparse

from nnmint_dask import Hierarchy, solve
from nnmint_dask._solvers.certificate import Candidate, optimality
from nnmint_dask._weights.covariance import Covariance

GRAPH = Hierarchy.from_summing_matrix([[1, 1], [1, 0], [0, 1]])._structure.graph


def check(base, bottom, u, variance=(1, 1, 1), factor=None, slack=()):
    base, bottom, u, variance, slack = (
        np.array(a, float) for a in (base, bottom, [u], variance, slack)
    )
    return optimality(GRAPH, Covariance(variance, factor), base, Candidate(bottom, u, 0, slack))


def test_the_optimum_passes():
    assert check((2, 8, 0), (5, 0), u=3) == 0
    assert check((10, 3, 4), (4, 5), u=-1) == 0


@pytest.mark.parametrize("u", np.linspace(-5, 5, 41))
def test_wrong_answers_fail_with_any_multiplier(u):
    assert check((2, 8, 0), (6, 0), u) > 0.1  # clip and sum
    assert check((10, 3, 4), (4.75, 5.25), u, variance=(1e-8, 1, 1)) > 0.04
    assert check((10, 3, 4), (0, 7), u) > 0.1  # a zero that should be positive


def test_negative_and_undefined_answers_fail():
    assert check((2, 8, 0), (6, -2), u=2) == np.inf
    assert check((2, 8, 0), (5, np.nan), u=3) == np.inf
    assert check((2, 8, 0), (5, 0), u=np.nan) == np.inf


@pytest.mark.parametrize("slack", [(0, -8), (3, 0)])
def test_slack_of_the_wrong_sign_or_place_is_no_evidence(slack):
    bottom, u = ((6.5, 0), -3.5) if slack[1] else ((6, 4), 0)
    assert check((10, 3, 4), bottom, u, factor=np.zeros((3, 1)), slack=slack) > 0.4


def test_a_large_level_is_summed_without_drift():
    n = 300_000
    S = sparse.vstack([np.ones((1, n)), sparse.eye_array(n)])
    found = solve(Hierarchy.from_summing_matrix(S), np.r_[0.11 * n, np.full(n, 0.1)]).reconciled
    assert found[0] == math.fsum(found[1:])
    assert found[0] == pytest.approx(0.105 * n, rel=1e-10)
