"""Correlated errors over periods, by the steps that only many series take."""

from datetime import date

import pytest

from nnmint_dask import reconcile_dataset
from nnmint_dask._examples.files import write_example
from nnmint_dask._examples.periods import KINDS, Calendar
from nnmint_dask._examples.retail import PLACES, PRODUCTS, Retailer
from nnmint_dask._solvers.bpv import refine
from nnmint_dask._solvers.bpv.steps import by_period
from nnmint_dask._solvers.bpv.steps.solver import StepSolver
from tests.periods import calendars
from tests.periods.plans import Plan
from tests.periods.support import assert_close
from tests.seams import set_limits

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning", "ignore:Periods have fewer rows")


@pytest.fixture
def as_large(monkeypatch):
    set_limits(monkeypatch, grid_few_aggregates=0, grid_stored=10**9, factor_few_values=0)
    monkeypatch.setattr(by_period, "_STIFF", 0)


@pytest.mark.parametrize("calendar", [calendars.days_then_weeks, calendars.rolling_windows])
@pytest.mark.parametrize("twist", ["with_nulls", "with_slow_movers", "with_fixed_rows"])
def test_the_answer_is_the_oracles(calendar, twist, as_large):
    plan = getattr(Plan(calendar, twist, "mint_shrink", "crossed"), twist)()
    assert_close(plan.found(), plan.expected(), 1e-5 if twist == "with_fixed_rows" else 1e-7)


def test_few_diagonal_solves_are_needed(tmp_path, monkeypatch):
    """Without the part over time, they are over twice as many."""
    calendar = Calendar(KINDS, date(2027, 3, 15), 28)
    write_example(Retailer(60, 10, density=1), tmp_path, calendar, 12, actuals=False)
    solves, solve = [], StepSolver.solve
    monkeypatch.setattr(StepSolver, "solve", lambda *given: solves.append(1) or solve(*given))
    monkeypatch.delattr(refine, "correct")
    reconcile_dataset(
        tmp_path / "forecasts",
        tmp_path / "out",
        keys=[*PLACES, *PRODUCTS],
        period="period",
        partial="prorate",
        weights="mint_shrink",
        residuals=tmp_path / "residuals",
    )
    assert 0 < len(solves) < 40
