"""Lower and upper bounds through `solve`: known answers, and quadratic and linear programming."""

import re

import numpy as np
import pytest
from hypothesis import given
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize

from nnmint_dask import Hierarchy, InputError, solve
from tests import oracle, real_data
from tests.soak.check import check_bounds
from tests.solvers.test_cases import RESIDUALS, TRIPLE, TWO_LEVELS, answer
from tests.solvers.test_properties import WEIGHTS, problem, seeds, shapes

pytestmark = pytest.mark.filterwarnings("ignore::nnmint_dask.NnmintWarning")

_ = np.nan


@pytest.mark.parametrize(
    ("base", "lower", "upper", "expected"),
    [
        ((10, 3, 4), (_, _, _), (_, 3.5, _), (8.75, 3.5, 5.25)),
        ((10, 3, 4), (_, _, _), (8, _, _), (8, 3.5, 4.5)),
        ((10, 3, 4), (_, _, 6), (_, _, _), (9.5, 3.5, 6)),
        ((10, 3, 4), (_, _, 6), (7, _, _), (7, 1, 6)),
        ((2, 8, 0), (_, _, -1), (_, _, _), (4.5, 5.5, -1)),
        ((_, 3, 4), (_, _, _), (5, _, _), (5, 2, 3)),  # a bound without a forecast
        ((_, 3, 4), (_, _, _), (9, _, _), (7, 3, 4)),
        ((-9, -3, -4), (_, -5, -5), (_, _, _), (0, 0.5, -0.5)),  # null is 0 at every level
        ((0, 0, 0), (6, _, _), (_, 1, _), (6, 1, 5)),
        ((10, 3, 4), (_, _, _), (0, _, _), (0, 0, 0)),
    ],
)
@pytest.mark.parametrize("unit", [1, 1e9, 1e-9, 1e200])
def test_triples(base, lower, upper, expected, unit):
    base, lower, upper, expected = (np.multiply(v, unit) for v in (base, lower, upper, expected))
    found = answer(base, lower=lower, upper=upper)
    assert_allclose(found, expected, rtol=1e-11)
    at_bound = (expected == lower) | (expected == upper)
    assert_array_equal(found[at_bound], expected[at_bound])


def test_a_conflict_names_both_bounds_and_the_gap():
    with pytest.raises(InputError) as raised:
        answer([10, 3, 4], lower=[_, _, 6], upper=[5, _, _])
    message = str(raised.value)
    assert "contradict each other by 1:" in message
    assert "row 0 (at most 5); row 2 (at least 6)." in message


def test_a_conflict_leaves_out_the_bounds_that_play_no_part():
    with pytest.raises(InputError) as raised:
        answer([9, 4, 4, 2, 2, 2, 2], TWO_LEVELS, lower=[_, 5, 7, 1, _, _, _], upper=[10, *[9] * 6])
    assert sorted(re.findall(r"row (\d)", str(raised.value))) == ["0", "1", "2"]
    assert "by 2:" in str(raised.value)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"lower": [_, 5, _], "upper": [_, 4, _]}, r"above the upper: row 1 \(5 above 4\)"),
        ({"upper": [_, -1, _]}, "A null lower bound is 0"),
        ({"lower": [_, np.inf, _]}, "bound to be infinite: row 1"),
        ({"upper": [_, 2, _], "fixed": [0, 1, 0]}, r"out of bounds: row 1 \(3 is not from 0 to 2"),
        ({"lower": ["a", "b", "c"]}, "lower must hold numbers"),
    ],
)
def test_bounds_that_leave_a_series_no_value(options, message):
    with pytest.raises(InputError, match=message):
        answer([10, 3, 4], **options)


@pytest.mark.parametrize("options", [{"method": "clip"}, {"solver": "pcg"}, {"upper": [1, 2]}])
def test_what_does_not_go_with_bounds(options):
    with pytest.raises(InputError, match="upper"):
        answer([10, 3, 4], **{"upper": 9, **options})


def test_each_horizon_has_its_own_bounds():
    found = answer([[10, 10], [3, 3], [4, 4]], upper=[[8, _], [_, _], [_, _]])
    assert_allclose(found.T, [(8, 3.5, 4.5), (9, 4, 5)])
    with pytest.raises(InputError, match="horizon 1"):
        answer([[10, 10], [3, 3], [4, 4]], lower=[_, _, 6], upper=[[8, 5], [_, _], [_, _]])


def test_no_lower_bound_at_all_is_plain_mint():
    assert_allclose(answer([2, 8, 0], lower=-np.inf), (4, 6, -2))


def test_every_draw_is_within_the_bounds():
    triple, draws = Hierarchy.from_summing_matrix(TRIPLE), np.array([[2], [1], [0]]) + RESIDUALS
    lower, upper = np.array([0, 1, 0]), np.array([5, np.inf, 2])
    options = {"residuals": RESIDUALS, "lower": lower, "upper": upper, "quantiles": [0.1, 0.9]}
    found = solve(triple, [2, 1, 0], weights="ols", **options)
    expected = [oracle.within(np.array(TRIPLE, float), np.eye(3), y, lower, upper) for y in draws.T]
    assert_allclose(found.quantiles, np.quantile(expected, [0.1, 0.9], axis=0).T, atol=1e-5)


def random_bounds(rng, S, spread):
    """Bounds around a plan. They can all be met if `spread` is 0."""
    plan = rng.gamma(1.0, 3.0, S.shape[1]) - rng.choice([0.0, 0.0, 1.0])
    sums = S @ plan * np.exp(rng.normal(0, spread, len(S)))
    lower, upper = (
        np.where(rng.random(len(S)) < rng.random(), sums + sign * rng.random(len(S)) * 2, default)
        for sign, default in ((-1, np.minimum(sums, 0.0)), (1, np.inf))
    )
    return lower, upper


@pytest.mark.thorough
@pytest.mark.parametrize("weights", WEIGHTS)
@given(seed=seeds, shape=shapes)
def test_agrees_with_quadratic_programming(weights, seed, shape):
    rng, S, W, base, options = problem(seed, shape, weights)
    lower, upper = random_bounds(rng, S, 0.0)
    base[(S.sum(axis=1) > 1) & (rng.random(len(S)) < 0.1)] = np.nan
    found = solve(Hierarchy.from_summing_matrix(S), base, lower=lower, upper=upper, **options)
    assert_allclose(found.reconciled, oracle.within(S, W, base, lower, upper), atol=2e-4)
    assert ((lower <= found.reconciled) & (found.reconciled <= upper)).all()


@pytest.mark.thorough
@pytest.mark.parametrize("weights", ["ols", "wls_var", "mint_shrink"])
@given(seed=seeds, shape=shapes)
def test_refuses_what_linear_programming_finds_infeasible(weights, seed, shape):
    rng, S, _, base, options = problem(seed, shape, weights)
    lower, upper = random_bounds(rng, S, 0.3)
    options |= {"lower": lower, "upper": upper}
    if oracle.least_violation(S, lower, upper) < 1e-9:
        assert solve(Hierarchy.from_summing_matrix(S), base, **options).optimality.max() <= 1e-9
        return
    with pytest.raises(InputError, match="contradict") as raised:
        solve(Hierarchy.from_summing_matrix(S), base, **options)
    if "more" not in str(raised.value):  # the bounds that it names are enough for a conflict
        is_named = np.isin(
            np.arange(len(S)), list(map(int, re.findall(r"row (\d+)", str(raised.value))))
        )
        kept = np.where(is_named | (lower == 0), lower, -np.inf), np.where(is_named, upper, np.inf)
        assert oracle.least_violation(S, *kept) > 1e-9


@pytest.mark.thorough
@pytest.mark.parametrize("weights", WEIGHTS)
@given(seed=seeds, shape=shapes)
def test_fixed_is_two_equal_bounds(weights, seed, shape):
    rng, S, _, base, options = problem(seed, shape, weights)
    hierarchy, fixed = Hierarchy.from_summing_matrix(S), rng.random(len(S)) < 0.3
    base[fixed] = (S @ rng.integers(0, 9, S.shape[1]))[fixed]
    both = np.where(fixed, base, np.nan)
    assert_allclose(
        solve(hierarchy, base, lower=both, upper=both, **options).reconciled,
        solve(hierarchy, base, fixed=fixed, **options).reconciled,
        atol=1e-8,
    )


@pytest.mark.thorough
@pytest.mark.parametrize("first", range(0, 100, 25))
def test_a_share_of_the_soak(first):
    verdicts = {seed: check_bounds(seed) for seed in range(first, first + 25)}
    assert {s: v for s, v in verdicts.items() if v.outcome not in ("right", "singular")} == {}


@pytest.mark.parametrize(
    "seed",
    [
        pytest.param(493, id="a dead item at its lower bound, beneath a capped sum"),
        pytest.param(770, id="tiny sales and returns that cancel in a sum at 0"),
        pytest.param(1537, id="a sum closed at 0 beside a bound of a billion"),
        pytest.param(3490, id="multipliers that cancel in more than 32 digits"),
        pytest.param(2920, id="correlated errors, and caps on exploded forecasts"),
        pytest.param(4224, id="two sums with one bound, over an exploded forecast"),
        pytest.param(7248, id="a cent that the difference of two billions determines"),
        pytest.param(1177, id="fixed rows, and no other bound for interior points"),
        pytest.param(13135, id="a forecast of 0 beside a billion, beneath sums without forecasts"),
    ],
)
def test_hard_cases_of_the_soak(seed):
    assert check_bounds(seed).outcome == "right"


def _capped_at_every_level(share, horizon, weights):
    data = real_data.load("pbs")
    base = data.base[:, horizon]
    lower, upper = -0.1 * base.clip(0) - 1, np.ceil(share * base.clip(0) + 1)
    options = {"weights": weights, "residuals": data.residuals, "lower": lower, "upper": upper}
    found = solve(Hierarchy.from_summing_matrix(data.S), base, **options).reconciled
    assert ((lower <= found) & (found <= upper)).all()
    assert_allclose(data.S @ found[-data.S.shape[1] :], found, rtol=1e-9, atol=1e-6)
    return data.S.toarray(), base, found, found == lower, found == upper


@pytest.mark.thorough
@pytest.mark.parametrize("horizon", [1, 9])
def test_real_data_capped_at_every_level_is_optimal(horizon):
    S, base, found, at_lower, at_upper = _capped_at_every_level(0.9, horizon, "ols")
    assert_is_held_back(S.T @ (found - base), S[at_lower], S[at_upper])


def assert_is_held_back(gradient, at_lower, at_upper):
    """The gradient must be a non-negative mixture of the rows of S whose bounds bind."""
    binding = np.vstack([at_lower, -at_upper]).T
    gradient /= np.abs(gradient).max()
    gaps = np.eye(len(gradient))
    cost = np.append(np.zeros(binding.shape[1]), np.ones(2 * len(gaps)))
    left = optimize.linprog(cost, A_eq=np.hstack([binding, gaps, -gaps]), b_eq=gradient).fun
    assert left <= 1e-7


@pytest.mark.thorough
@pytest.mark.parametrize("share", [0.9, 1.2])
def test_real_data_capped_at_every_level_with_correlated_errors(share):
    assert _capped_at_every_level(share, 9, "mint_shrink")[-1].any()
