"""Small problems whose answers are known, through `solve`."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from nnmint_dask import ConvergenceError, Hierarchy, InputError, NnmintError, solve

TRIPLE = [[1, 1], [1, 0], [0, 1]]
TWO_LEVELS = np.vstack([[1, 1, 1, 1], [1, 1, 0, 0], [0, 0, 1, 1], np.eye(4)])
RESIDUALS = np.array(
    [[5, -1, 4, 0, 6, -2, 3, 1], [3, 0, 2, 1, 4, -1, 1, 2], [1, -2, 3, -1, 1, 0, 2, -1]], float
)


def answer(base, S=TRIPLE, **options):
    options.setdefault("weights", "ols")
    return solve(Hierarchy.from_summing_matrix(S), base, **options).reconciled


@pytest.mark.parametrize(
    ("base", "expected"),
    [
        ((2, 8, 0), (5, 5, 0)),
        ((10, -4, 8), (9, 0, 9)),
        ((9, 0, 0), (6, 3, 3)),
        ((np.nan, 3, 4), (7, 3, 4)),
        ((0, 0, 0), (0, 0, 0)),
        ((-1, -2, -3), (0, 0, 0)),
    ],
)
@pytest.mark.parametrize("unit", [1, 1e6, 1e-6, 1e200, 1e-200])
def test_triples_in_any_unit(base, expected, unit):
    assert_allclose(answer(np.multiply(base, unit)), np.multiply(expected, unit), rtol=1e-14)


@pytest.mark.parametrize("unit", [1e6, 1e-6])
def test_units(unit):
    assert_allclose(answer(np.array([10, 3, 4]) * unit), np.array([9, 4, 5]) * unit, rtol=1e-14)


def test_coherent_forecasts_keep_every_digit():
    assert_array_equal(answer([16777218, 16777217, 1]), [16777218, 16777217, 1])


def test_one_series_left_positive():
    found = answer([2, 1, 0, 20, 0, 0, 0], TWO_LEVELS, weights="wls_struct")
    assert_allclose(found, [12, 12, 0, 12, 0, 0, 0], rtol=1e-14)
    assert not np.signbit(found).any()


def test_single_child():
    found = answer([10, 5, 3, 4], [[1, 1], [1, 0], [1, 0], [0, 1]])
    assert_allclose(found, [9.2, 4.4, 4.4, 4.8], rtol=1e-14)


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({"method": "unconstrained"}, (4, 6, -2)),
        ({"method": "clip"}, (6, 6, 0)),
        ({"method": "bottom-up"}, (8, 8, 0)),
    ],
)
def test_baselines(options, expected):
    assert_allclose(answer([2, 8, 0], **options), expected, rtol=1e-14)


def test_clipping_the_base_forecasts_changes_the_problem():
    assert_allclose(answer([10, -4, 8], clip_base=True), np.array([28, 2, 26]) / 3)


def test_wls_var():
    found = answer([10, 3, 4], weights="wls_var", residuals=RESIDUALS)
    assert_allclose(found, [8.147651, 3.724832, 4.422819], atol=1e-6)


def test_wls_var_with_a_late_start():
    residuals = RESIDUALS.copy()
    residuals[2, :3] = np.nan
    found = answer([10, 3, 4], weights="wls_var", residuals=residuals)
    assert_allclose(found, [8.017241, 3.775862, 4.241379], atol=1e-6)


def test_mint_shrink():
    hierarchy = Hierarchy.from_summing_matrix(TRIPLE)
    found = solve(hierarchy, [10, 3, 4], weights="mint_shrink", residuals=RESIDUALS)
    assert_allclose(found.reconciled, [7.832178, 3.261967, 4.570212], atol=1e-6)
    assert found.shrinkage == pytest.approx(0.218742, abs=1e-6)


def test_uncorrelated_residuals_are_shrunk_fully():
    residuals = np.array([[2, 2, 2, 2], [1, -1, 1, -1], [1, 1, -1, -1]], float)
    hierarchy = Hierarchy.from_summing_matrix(TRIPLE)
    found = solve(hierarchy, [10, 3, 4], weights="mint_shrink", residuals=residuals)
    assert found.shrinkage == 1
    assert_allclose(found.reconciled, [8, 3.5, 4.5])  # the gap of 3, shared 4 : 1 : 1


def test_a_nearly_certain_total():
    assert_allclose(answer([10, 3, 4], weights=[1e-8, 1, 1]), [10, 4.5, 5.5], atol=1e-7)


@pytest.mark.parametrize("weights", ["wls_var", "mint_shrink", "mint_cov"])
@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
def test_a_dead_item_stays_at_zero(weights, unit):
    residuals = RESIDUALS * [[unit], [unit], [0]]
    found = answer(np.array([10, 3, 0]) * unit, weights=weights, residuals=residuals)
    assert 0 <= found[2] <= 1e-6 * 10 * unit


@pytest.mark.parametrize("weights", ["wls_var", "mint_shrink"])
@pytest.mark.parametrize("kept", [0, 1])
def test_a_new_item_is_uncertain(weights, kept):
    residuals = RESIDUALS.copy()
    residuals[2] = [0] * kept + [np.nan] * (8 - kept)
    found = answer([10, 3, 4], weights=weights, residuals=residuals)
    assert found[2] > 4.5
    if weights == "wls_var":  # B takes A's variance, 4.5, beside the total's 11.5
        assert found[2] == pytest.approx(4 + 3 * 4.5 / 20.5)


def test_mint_cov_refuses_dependent_residuals():
    residuals = np.vstack([RESIDUALS[1] + RESIDUALS[2], RESIDUALS[1:]])
    with pytest.raises(InputError, match=r"(?s)singular.*mint_shrink"):
        answer([10, 3, 4], weights="mint_cov", residuals=residuals)


def test_mint_cov_refuses_too_few_periods():
    with pytest.raises(InputError, match=r"(?s)singular: 3 series have only 2 periods"):
        answer([10, 3, 4], weights="mint_cov", residuals=RESIDUALS[:, :2])


def test_mint_cov_refuses_too_many_series():
    S = np.vstack([np.ones(2_000), np.eye(2_000)])
    residuals = np.random.default_rng(0).normal(size=(2_001, 2_010))
    with pytest.raises(InputError, match=r"(?s)too large: 2,001 series.*mint_shrink"):
        answer(np.ones(2_001), S, weights="mint_cov", residuals=residuals)


@pytest.mark.parametrize(
    ("base", "fixed", "expected"),
    [
        ((10, 3, 4), (True, False, False), (10, 4.5, 5.5)),
        ((2, 8, 0), (True, False, False), (2, 2, 0)),
        ((7, 3, 4), (True, True, True), (7, 3, 4)),
        ((0, 3, 4), (True, False, False), (0, 0, 0)),
        ((10, 3, 4), (False, True, False), (8.5, 3, 5.5)),
        ((0.3, 0.1, 0.2), (True, True, True), (0.3, 0.1, 0.2)),
    ],
)
def test_fixed_series(base, fixed, expected):
    found, fixed = answer(base, fixed=fixed), np.array(fixed)
    assert_allclose(found, expected, rtol=1e-11)
    assert_array_equal(found[fixed], np.array(base)[fixed])


def test_mint_shrink_with_a_fixed_total():
    options = {"weights": "mint_shrink", "residuals": RESIDUALS, "fixed": [True, False, False]}
    assert_allclose(answer([10, 3, 4], **options), [10, 4.584235, 5.415765], atol=1e-6)


@pytest.mark.parametrize(
    ("base", "fixed", "named"),
    [
        ((10, 3, 4), (True, True, True), "row 0; row 1; row 2"),
        ((7.00001, 3, 4), (True, True, True), "row 0; row 1; row 2"),
        ((2, 8, 0), (True, True, False), "row 0; row 1"),
        ((2, -1, 0), (False, True, False), "row 1"),
        ((np.nan, 1, 0), (True, False, False), "row 0"),
    ],
)
def test_fixed_series_that_cannot_be_met_are_named(base, fixed, named):
    with pytest.raises(InputError, match=f": {named}\\."):
        answer(base, fixed=fixed)


def test_fixed_may_differ_by_horizon():
    found = answer([[10, 10], [3, 3], [4, 4]], fixed=[[True, False], [False] * 2, [False] * 2])
    assert_allclose(found, [[10, 9], [4.5, 4], [5.5, 5]])


def test_the_solution_has_a_figure_for_each_horizon():
    base = np.array([[2, 10, 7], [8, 3, 3], [0, 4, 4]], float)
    given = base.copy()
    found = solve(Hierarchy.from_summing_matrix(TRIPLE), base, weights="ols", clip_base=True)
    assert_allclose(found.reconciled, [[5, 9, 7], [5, 4, 3], [0, 5, 4]])
    assert found.iterations.tolist() == [2, 1, 1]
    assert found.optimality.shape == (3,)
    assert_array_equal(base, given)


def test_an_unfinished_answer_is_an_error():
    with pytest.raises(ConvergenceError, match="max_iterations") as raised:
        answer([2, 8, 0], max_iterations=1)
    assert isinstance(raised.value, NnmintError)


@pytest.mark.parametrize(
    ("base", "options", "message"),
    [
        ([1, 2], {}, r"shape \(2,\).* 3 rows"),
        ([1, "a", 2], {}, "must hold numbers"),
        ([1, np.inf, 2], {}, "infinite: row 1"),
        ([[1, 1], [1, 1], [1, np.nan]], {}, "no forecast in horizon 1: row 2"),
        ([1e308, 1e308, 1e308], {"method": "bottom-up"}, "too large"),
        ([1, 2, 3], {"weights": [1, 0, 1]}, "positive and finite: row 1"),
        ([1, 2, 3], {"weights": "wls_strcut"}, "Did you mean 'wls_struct'"),
        ([1, 2, 3], {"weights": "wls_var"}, "Pass `residuals`"),
        ([1, 2, 3], {"weights": "wls_var", "residuals": np.ones((3, 1))}, "two or more"),
        ([1, 2, 3], {"tolerence": 1}, "Did you mean 'tolerance'"),
        ([1, 2, 3], {"fixed": [0, 1]}, "fixed must be booleans"),
        ([1, 2, 3], {"fixed": [True] * 3, "solver": "sgp"}, 'solver="bpv"'),
    ],
)
def test_bad_arguments(base, options, message):
    with pytest.raises(InputError, match=message):
        answer(base, **options)
