"""PCG and SGP: against stored answers, against dense oracles, and at their iteration limit."""

from itertools import pairwise

import numpy as np
import pytest

from nnmint_dask import ConvergenceError, Hierarchy, solve
from nnmint_dask._examples.tree import PaperTree
from nnmint_dask._solvers.gradient.objective import Objective
from nnmint_dask._solvers.gradient.pcg import first_minimum
from nnmint_dask._solvers.gradient.sgp import StepLengths
from nnmint_dask._solvers.system import System
from nnmint_dask._weights.covariance import Covariance
from tests import oracle, real_data

# These pass every option to every weighting and solver.
pytestmark = pytest.mark.filterwarnings("ignore::nnmint_dask.NnmintWarning")

SHAPES = ["nested", "ragged", "crossed", "three-way", "arbitrary"]
WEIGHTS = ["ols", "wls_struct", "wls_var", "mint_shrink", "mint_cov"]
STARTS = ["base", "unconstrained"]
ACCURACY = {"bpv": 1e-8, "pcg": 1e-6, "sgp": 1e-3}  # relative to the largest forecast

each_solver = pytest.mark.parametrize("solver", ["pcg", "sgp"])
each_start = pytest.mark.parametrize("start", STARTS)


def assert_near(found, expected, accuracy):
    np.testing.assert_allclose(found, expected, rtol=0, atol=accuracy * np.abs(expected).max())


def random_problem(seed, shape):
    rng = np.random.default_rng([seed, SHAPES.index(shape)])
    S = oracle.random_matrix(rng, shape)
    return rng, S, oracle.random_base(rng, S)


@pytest.mark.thorough
@each_solver
@each_start
@pytest.mark.parametrize(
    ("name", "weights", "column"),
    [
        *(("tourism", weights, f"{weights}_unclipped") for weights in WEIGHTS[:4]),
        *((name, w, w) for name in ("pbs", "online_retail") for w in WEIGHTS[:2]),
    ],
)
def test_real_data_matches_the_stored_answers(name, weights, column, solver, start):
    data = real_data.load(name)
    horizons = slice(1 if name == "online_retail" else None)
    found = solve(
        Hierarchy.from_summing_matrix(data.S),
        data.base[:, horizons],
        weights=weights,
        residuals=data.residuals if weights in WEIGHTS[2:] else None,
        solver=solver,
        start=start,
    )
    assert_near(found.reconciled, data.expected[column][:, horizons], ACCURACY[solver])


@pytest.mark.thorough
@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("weights", WEIGHTS)
def test_every_solver_matches_the_dense_oracle(weights, shape):
    bounds_met = 0
    for seed in range(4):
        rng, S, base = random_problem(seed, shape)
        residuals = oracle.random_residuals(rng, S, 3 * len(S) if weights == "mint_cov" else 12)
        W = oracle.covariance(S, weights, residuals)
        expected = oracle.nonnegative(S, W, base)
        bounds_met += (oracle.unconstrained(S, W, base) < 0).any()
        hierarchy = Hierarchy.from_summing_matrix(S)
        for solver, accuracy in ACCURACY.items():
            for start in STARTS:
                found = solve(
                    hierarchy,
                    base,
                    weights=weights,
                    residuals=residuals,
                    solver=solver,
                    start=start,
                )
                assert found.reconciled.min() >= 0
                assert_near(found.reconciled, expected, accuracy)
    assert bounds_met


@each_start
@pytest.mark.parametrize("shape", SHAPES)
def test_pcg_copes_with_variances_over_six_orders_of_magnitude(shape, start):
    for seed in range(4):
        rng, S, base = random_problem(seed, shape)
        variances = 10 ** rng.uniform(-3, 3, len(S))
        hierarchy = Hierarchy.from_summing_matrix(S)
        found = solve(hierarchy, base, weights=variances, solver="pcg", start=start)
        assert_near(found.reconciled, oracle.nonnegative(S, np.diag(variances), base), 1e-6)


def test_pcg_certifies_an_answer_under_an_aggregate_of_tiny_variance():
    S = np.vstack([np.ones(7), np.eye(7)])
    hierarchy, variances = Hierarchy.from_summing_matrix(S), np.array([1e-10, *[1.0] * 7])
    for seed in range(5):
        base = oracle.random_base(np.random.default_rng(seed), S)
        found = solve(hierarchy, base, weights=variances, solver="pcg", max_iterations=50)
        assert_near(found.reconciled, oracle.nonnegative(S, np.diag(variances), base), 1e-6)


@each_solver
def test_aggregates_without_a_forecast_are_left_out(solver):
    rng, S, base = random_problem(0, "three-way")
    base[np.flatnonzero(S.sum(axis=1) > 1)[::2]] = np.nan
    residuals = oracle.random_residuals(rng, S, 12)
    hierarchy = Hierarchy.from_summing_matrix(S)
    found = solve(hierarchy, base, weights="mint_shrink", residuals=residuals, solver=solver)
    expected = oracle.nonnegative(S, oracle.covariance(S, "mint_shrink", residuals), base)
    assert_near(found.reconciled, expected, ACCURACY[solver])


@each_solver
@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_units_do_not_matter(solver, unit):
    rng, S, base = random_problem(1, "crossed")
    residuals = oracle.random_residuals(rng, S, 12)
    found = solve(
        Hierarchy.from_summing_matrix(S),
        unit * base,
        weights="mint_shrink",
        residuals=unit * residuals,
        solver=solver,
        start="base",
    )
    expected = oracle.nonnegative(S, oracle.covariance(S, "mint_shrink", residuals), base)
    assert_near(found.reconciled / unit, expected, ACCURACY[solver])


@each_solver
@each_start
@pytest.mark.parametrize(
    ("base", "expected"),
    [([0, 0, 0], [0, 0, 0]), ([3, 1, 2], [3, 1, 2]), ([-9, 1, 2], [0, 0, 0])],
)
def test_plain_cases_are_exact(base, expected, solver, start):
    hierarchy = Hierarchy.from_summing_matrix([[1, 1], [1, 0], [0, 1]])
    found = solve(hierarchy, base, weights="ols", solver=solver, start=start)
    assert found.reconciled.tolist() == expected


@each_solver
def test_a_looser_tolerance_takes_fewer_iterations(solver):
    tree = PaperTree(4)
    S, base = tree.summing_matrix().toarray(), tree.forecasts(0)
    hierarchy = Hierarchy.from_summing_matrix(S)
    loose, tight = (
        solve(hierarchy, base, weights="ols", solver=solver, start="base", tolerance=tolerance)
        for tolerance in (1e-2, 1e-12)
    )
    assert loose.iterations[0] < tight.iterations[0]
    assert_near(tight.reconciled, oracle.nonnegative(S, np.eye(len(S)), base), 1e-10)


@each_solver
def test_the_iteration_limit_is_exact_and_the_failure_says_what_to_change(solver):
    _, S, base = random_problem(0, "crossed")
    hierarchy, options = Hierarchy.from_summing_matrix(S), {"solver": solver, "start": "base"}
    needed = int(solve(hierarchy, base, **options).iterations[0])
    assert solve(hierarchy, base, max_iterations=needed, **options).iterations[0] == needed
    with pytest.raises(ConvergenceError) as failure:
        solve(hierarchy, base, max_iterations=2, **options)
    for phrase in (solver.upper(), "after 2 iterations", "max_iterations", "bpv"):
        assert phrase in str(failure.value)


@each_solver
def test_a_tolerance_below_rounding_fails_cleanly(solver):
    _, S, base = random_problem(0, "crossed")
    hierarchy = Hierarchy.from_summing_matrix(S)
    with pytest.raises(ConvergenceError, match=r"optimality of \d\.\de-1\d"):
        solve(hierarchy, base, solver=solver, tolerance=1e-30, max_iterations=300)


def dense_first_minimum(H, gradient, bottom, direction):
    """Examine the path piece by piece, with a whole product for each."""
    breakpoints = np.unique(-bottom[direction < 0] / direction[direction < 0])
    for begin, end in pairwise([0.0, *breakpoints[breakpoints > 0], np.inf]):
        here = np.maximum(bottom + begin * direction, 0)
        inside = bottom + min(begin + 1, (begin + end) / 2) * direction
        moving = np.where(inside > 0, direction, 0)
        slope = (gradient + H @ (here - bottom)) @ moving
        if slope >= 0:
            return here
        if (length := -slope / (moving @ H @ moving)) < end - begin:
            return here + length * moving
    raise AssertionError("the last piece has no end")


@pytest.mark.parametrize("rank", [0, 3])
@pytest.mark.parametrize("shape", SHAPES)
def test_the_cauchy_point_is_the_first_minimum_along_the_projected_path(shape, rank):
    breakpoints_passed = 0
    for seed in range(6):
        rng, S, base = random_problem(seed, shape)
        hierarchy = Hierarchy.from_summing_matrix(S)
        S, base = S[hierarchy._rows], base[hierarchy._rows] - 3
        S = S[:, S[-hierarchy.n_bottom :].argmax(axis=1)]
        variance, factor = rng.uniform(0.5, 5, len(S)), rng.normal(size=(len(S), rank))
        weighted = np.linalg.solve(np.diag(variance) + factor @ factor.T, S).T
        bottom = rng.gamma(1, 4, S.shape[1]) * (rng.random(S.shape[1]) < 0.8)
        H, gradient = weighted @ S, weighted @ (S @ bottom - base)

        system = System(hierarchy._structure, Covariance(variance, factor if rank else None))
        objective = Objective(system, base)
        found = first_minimum(objective, objective.at(bottom), -gradient).bottom

        np.testing.assert_allclose(objective.hessian.diagonal, np.diag(H), rtol=1e-10)
        expected = dense_first_minimum(H, gradient, bottom, -gradient)
        np.testing.assert_allclose(found, expected, atol=1e-9)
        breakpoints_passed += ((bottom > 0) & (found == 0)).sum()
    assert breakpoints_passed > 6


def test_sgp_alternates_between_the_two_step_rules():
    lengths, moved = StepLengths(np.array([0.5, 0.5])), np.array([1.0, 0.0])
    # With D = I/2 and z = (a, c), the rules give 2/a and 2a / (a² + c²).
    assert lengths.after(moved, np.array([4.0, 2.0])) == 0.5  # ratio 0.8 > 0.5: the first rule
    assert lengths.after(moved, np.array([1.0, 1.0])) == 0.4  # 0.5 ≤ 0.55: the least second
    assert lengths.after(moved, np.array([1.0, 1.0])) == 2.0  # 0.5 > 0.495
    assert lengths.after(moved, np.array([1.0, 1.0])) == 1.0  # 0.4 is now forgotten
    assert lengths.after(moved, np.array([-1.0, 0.0])) == 1e5
    assert lengths.after(moved, np.array([1e9, 0.0])) == 1e-5
