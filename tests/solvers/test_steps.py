"""The solvers of one linear step, against a dense solve."""

import numpy as np
import pytest
from hypothesis import assume, given
from numpy.testing import assert_allclose

from benchmarks.three_way import ThreeWay
from nnmint_dask import Hierarchy
from nnmint_dask._examples.retail import Retailer
from nnmint_dask._hierarchy.graph import sum_linked
from nnmint_dask._solvers.bpv.steps import cholesky
from nnmint_dask._solvers.bpv.steps.coarse import find_forest
from nnmint_dask._solvers.bpv.steps.equations import Equations
from nnmint_dask._solvers.bpv.steps.solver import DirectMatrix, StepSolver, compiled_solver
from tests import oracle
from tests.soak.routes import by_a_forest
from tests.solvers.test_properties import internal, seeds, shapes


def step_problem(S, rng, spread=1, accuracy=1e-13):
    """Return a system, equations in which a third of the series are held, and their matrix."""
    system, _ = internal(S, 10 ** rng.uniform(-spread, spread, S.shape[0]))
    own, bottom = np.split(system.variance, [system.n_aggregates])
    active, C = bottom * (rng.random(len(bottom)) < 2 / 3), system.structure.aggregation_matrix()
    given = own, active, sum_linked(system.graph, active), rng.normal(size=len(own))
    matrix = np.diag(own) + (C * active @ C.T).toarray()
    return system, Equations(*given, accuracy, 1 / own, 0.0, 1_000), matrix


def random_problem(seed, shape):
    rng = np.random.default_rng(seed)
    S = oracle.random_matrix(rng, shape)
    assume(len(S) > S.shape[1])
    return step_problem(S, rng)


def assert_solves(step, equations, matrix):
    expected = np.linalg.solve(matrix, equations.gap)
    assert_allclose(step.change, expected, atol=1e-9 * np.abs(expected).max())
    assert step.slope == pytest.approx(expected @ equations.gap)


@given(seed=seeds, shape=shapes)
def test_by_sweeps_or_conjugate_gradients(seed, shape):
    system, equations, matrix = random_problem(seed, shape)
    assert_solves(compiled_solver(system).solve(equations), equations, matrix)


@given(seed=seeds, shape=shapes)
def test_by_a_forest(seed, shape):
    system, equations, matrix = random_problem(seed, shape)
    with by_a_forest():
        assert_solves(find_forest(system.structure).solve(equations), equations, matrix)


@given(seed=seeds, shape=shapes)
def test_a_factorisation_needs_no_iteration(seed, shape):
    system, equations, matrix = random_problem(seed, shape)
    found = DirectMatrix(system, *equations[:3]).smooth(equations.gap)
    assert_allclose(matrix @ found, equations.gap, atol=1e-9)


def test_a_factorisation_with_long_columns_without_gaps():
    rng = np.random.default_rng(0)
    S = np.vstack([rng.random((80, 90)) < 0.5, np.eye(90)])
    system, equations, matrix = step_problem(S, rng)
    found = DirectMatrix(system, *equations[:3]).smooth(equations.gap)
    assert_allclose(matrix @ found, equations.gap, atol=1e-8)


def test_conjugate_gradients_that_stall_give_way_to_a_factorisation():
    system, equations, matrix = step_problem(
        Retailer(12, 4).summing_matrix(), np.random.default_rng(0)
    )
    step = StepSolver(system, may_be_many=False).solve(equations._replace(budget=2))
    assert_solves(step, equations, matrix)


def test_a_factorisation_that_would_take_too_long_is_not_begun(monkeypatch):
    structure = Hierarchy.from_summing_matrix(Retailer(12, 4).summing_matrix())._structure
    monkeypatch.setattr(cholesky, "_MAX_WORK", 0.9 * cholesky.pattern_of(structure).work)
    assert cholesky.pattern_of(structure) is None


@pytest.mark.parametrize("by_item", [False, True])
def test_a_retailers_forest_is_its_items_and_the_coarse_model_is_close(by_item):
    example = Retailer(400, 9)
    S, item = example.summing_matrix(), example.series_codes("item")
    if by_item:  # so that the parents come in runs, and not the classes
        S = S[:, np.argsort(item[-S.shape[1] :], kind="stable")]
    system, equations, matrix = step_problem(S, np.random.default_rng(0), 0, accuracy=1e-11)
    forest = find_forest(system.structure)
    assert forest.crossing.has_runs_of_classes != by_item
    assert (forest.rows < system.n_aggregates).sum() <= (item < 0).sum()
    step = forest.solve(equations)
    assert_solves(step, equations, matrix)
    assert step.products < 20


def test_three_dimensions_have_no_coarse_model():
    S = ThreeWay((2, 20), (2, 20), (2, 20)).summing_matrix()
    structure = Hierarchy.from_summing_matrix(S)._structure
    assert structure.n_aggregates > 1_000
    assert find_forest(structure) is None
