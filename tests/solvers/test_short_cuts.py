"""What makes steps quick, without the further rounds that would hide a mistake in it."""

import numpy as np
import pytest
from hypothesis import given
from numpy.testing import assert_allclose
from scipy import sparse

from benchmarks.three_way import ThreeWay
from nnmint_dask import Hierarchy
from nnmint_dask._examples.retail import Retailer
from nnmint_dask._examples.tree import PaperTree
from nnmint_dask._hierarchy.graph import sum_linked
from nnmint_dask._hierarchy.identities import identities
from nnmint_dask._solvers.bpv.pivoting import block_principal_pivoting
from nnmint_dask._solvers.bpv.steps import crossed, screened
from nnmint_dask._solvers.bpv.steps.screened import ScreenedStep
from nnmint_dask._solvers.bpv.steps.solver import CrossedMatrix
from nnmint_dask._solvers.system import System
from tests import oracle
from tests.solvers.test_properties import (
    GOAL,
    assert_close,
    first_round,
    internal,
    problem,
    seeds,
    shapes,
)


def correlated(S, rng):
    variance = rng.uniform(0.5, 2, len(S)) * np.maximum(S.sum(axis=1), 1)
    factor = 0.3 * np.sqrt(variance)[:, None] * rng.normal(size=(len(S), 5))
    return *internal(S, variance, factor), np.diag(variance) + factor @ factor.T


def assert_screening_is_right(S, bases, rng):
    system, rows, W = correlated(S, rng)
    for base in bases:
        step = ScreenedStep(system, base[rows], GOAL)
        assert block_principal_pivoting(step, 200, rough=True, murty=True) == "optimal"
        assert_close(S @ step.candidate().bottom, oracle.nonnegative(S, W, base), base)


@given(seed=seeds, shape=shapes)
def test_screened_steps_alone(seed, shape):
    rng, S, _, base, _ = problem(seed, shape, "ols")
    assert_screening_is_right(S, [base], rng)


@pytest.mark.parametrize("example", [PaperTree(5), Retailer(40, 9)], ids=["tree", "crossed"])
def test_horizons_share_a_start_that_few_exchanges_update(example):
    S, rng = example.summing_matrix().toarray(), np.random.default_rng(0)
    bases = [example.forecasts(h) + rng.normal(0, 0.1, len(S)) for h in range(2)]
    assert_screening_is_right(S, bases, rng)


def test_screened_steps_that_stall_are_taken_over(monkeypatch):
    example, rng = Retailer(12, 4), np.random.default_rng(0)
    S, base = example.summing_matrix().toarray(), example.forecasts(0) - 0.3
    system, rows, W = correlated(S, rng)
    monkeypatch.setattr(System, "budget", 2)
    monkeypatch.setattr(screened, "_LARGE", 0)
    found = first_round(system, base[rows])
    assert_close(S @ found.bottom, oracle.nonnegative(S, W, base), base)


def test_only_sure_aggregates_that_can_disagree_have_their_identities_factorised():
    example = Retailer(60, 9, density=1)
    S, item = example.summing_matrix().toarray(), example.series_codes("item")
    is_aggregate = np.arange(len(S)) < len(S) - S.shape[1]

    def factorised(sure):
        return len(internal(S, S.sum(axis=1) * np.where(sure, 1e-6, 1))[0].correction.pivots)

    is_total = S.all(axis=1)
    assert factorised(is_total) == 0
    # An item is the sum of its regions.
    assert factorised(is_total | (is_aggregate & (item == 7))) == 1


def test_a_matrix_of_three_alike_dimensions_has_every_identity():
    S = ThreeWay((2, 12), (2, 12), (2, 12)).summing_matrix()
    structure = Hierarchy.from_summing_matrix(S)._structure
    C, Z = structure.aggregation_matrix(), identities(structure)
    assert not (Z @ C).count_nonzero()
    ranks = [np.linalg.matrix_rank((M @ M.T).toarray(), hermitian=True) for M in (C, Z)]
    assert sum(ranks) == structure.n_aggregates


def test_a_thinned_factor_still_preconditions(monkeypatch):
    S = ThreeWay((2, 12), (2, 12), (2, 12)).summing_matrix()
    whole = internal(S, np.ones(S.shape[0]))[0]
    monkeypatch.setattr(crossed, "_HEAVY_FILL", np.inf)
    entries = len(whole.correction.lower)
    monkeypatch.setattr(crossed, "_HEAVY_FILL", 0)
    system = internal(S, np.ones(S.shape[0]))[0]
    assert len(system.correction.lower) < entries

    C, right = system.structure.aggregation_matrix(), np.sin(np.arange(system.n_aggregates))
    own, active = np.split(system.variance, [system.n_aggregates])
    matrix = CrossedMatrix(system, own, active, sum_linked(system.graph, active))
    found, products = matrix.solve(right, 1e-12, 0.0, 1_000)
    assert_allclose((sparse.eye_array(len(right)) + C @ C.T) @ found, right, atol=1e-8)
    assert products < 80
