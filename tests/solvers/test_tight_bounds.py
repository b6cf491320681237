"""Bounds on many sums at once, where interior-point steps take over from pivoting."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import assume, given
from numpy.testing import assert_allclose

from nnmint_dask import Hierarchy, InputError, reconcile, solve
from nnmint_dask._solvers.bpv import refine
from nnmint_dask._solvers.bpv.interior import Interior
from tests import oracle, real_data
from tests.soak.routes import by_interior_points
from tests.solvers.test_bounds import assert_is_held_back
from tests.solvers.test_properties import problem, seeds, shapes

pytestmark = pytest.mark.filterwarnings("ignore::nnmint_dask.NnmintWarning")


def hard(name):
    """Return the first time of a file as S, the forecasts, and the options that give its bounds."""
    data = real_data.load("pbs" if name.startswith("pbs") else "online_retail")
    table = pd.read_parquet(real_data.folder("hard") / f"{name}.parquet")
    rows = data.series.merge(table[table["ds"] == table["ds"].min()], how="left")
    columns = {"lower": "lo", "upper": "up", "fixed": "fx"}
    bounds = {option: rows[own].to_numpy() for option, own in columns.items() if own in rows}
    return data.S, rows["forecast"].to_numpy(), bounds


@pytest.mark.parametrize("weights", ["ols", "mint_shrink"])
@given(seed=seeds, shape=shapes)
def test_interior_points_alone_come_near_the_optimum(weights, seed, shape):
    rng, S, W, base, options = problem(seed, shape, weights)
    plan = S @ rng.gamma(1, 3, S.shape[1])
    lower, upper = plan * rng.uniform(0.5, 0.99, len(S)), plan * rng.uniform(1.01, 1.5, len(S))
    largest = S.sum(axis=1).argmax()
    assume(S[largest].sum() > 1)
    upper[largest] = 1.001 * plan[largest]  # which no bound of its parts implies
    candidates, solve_inside = [], Interior.solve

    def recorded(*arguments):
        candidates.append(solve_inside(*arguments))
        return candidates[-1]

    with by_interior_points(), pytest.MonkeyPatch.context() as patch:
        patch.setattr(Interior, "solve", recorded)
        found = solve(Hierarchy.from_summing_matrix(S), base, lower=lower, upper=upper, **options)
    expected = oracle.within(S, W, base, lower, upper)
    assert_allclose(found.reconciled, expected, atol=1e-5 * plan.max())
    assert_allclose(S @ candidates[0].bottom, expected, atol=1e-3 * plan.max())


@pytest.mark.thorough
@pytest.mark.parametrize("weights", ["ols", "wls_struct"])
@pytest.mark.parametrize("name", ["pbs_boxes", "pbs_floors"])
def test_hard_files_are_optimal(name, weights):
    S, base, bounds = hard(name)
    found = solve(Hierarchy.from_summing_matrix(S), base, weights=weights, **bounds).reconciled
    fixed, S = bounds.get("fixed", False), S.toarray()
    lower = np.where(fixed, base, np.nan_to_num(bounds["lower"]))
    upper = np.where(fixed, base, np.nan_to_num(bounds.get("upper", np.nan), nan=np.inf))
    assert ((lower <= found) & (found <= upper)).all()
    errors = (found - base) / np.diag(oracle.covariance(S, weights))
    assert_is_held_back(S.T @ errors, S[found == lower], S[found == upper])


@pytest.mark.thorough
@pytest.mark.parametrize("weights", ["wls_forecast", "ols"])
@pytest.mark.parametrize("name", ["pbs_boxes", "pbs_floors", "retail_boxes", "retail_floors"])
def test_hard_files_take_few_steps(name, weights):
    S, base, bounds = hard(name)
    assert solve(Hierarchy.from_summing_matrix(S), base, weights=weights, **bounds).iterations < 150


def test_interior_points_that_stall_near_the_end_need_no_200_digits(monkeypatch):
    """Floors of 1 move forecasts of 0, so the multipliers reach 1e24."""
    monkeypatch.setattr(refine, "solve_precisely", lambda *_: pytest.fail("200 digits were used"))
    table = pd.read_parquet(real_data.folder("hard") / "pbs_floors.parquet")
    result = reconcile(table, keys=real_data.KEYS["pbs"], lower="lo", weights="wls_forecast")
    assert (result["forecast_reconciled"] >= result["lo"].fillna(0)).all()


@pytest.mark.thorough
def test_a_conflict_among_thousands_of_bounds_is_named_with_its_gap():
    table = pd.read_parquet(real_data.folder("hard") / "pbs_year_conflict.parquet")
    bounds = {"lower": "lo", "upper": "up", "fixed": "fx"}
    with pytest.raises(InputError, match="Bounds contradict each other by 12 ") as raised:
        reconcile(table, keys=real_data.KEYS["pbs"], period="period", **bounds)
    for bound in ("at least 27", "at most 5", "at most 10"):
        assert f"({bound})" in str(raised.value)
