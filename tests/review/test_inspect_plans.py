"""`nnmint inspect` on bounds."""

import numpy as np
import pandas as pd
import pytest

from tests.layouts.test_inspect import command, inspected, run_printed, saved
from tests.review.outputs import crossed
from tests.review.plans import PLAN, is_bottom, plan
from tests.seams import set_limits
from tests.support import nnmint, triple

NULL = np.nan
BOTH = ("--lower", "least", "--upper", "most")


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def bounded(least, most):
    return triple([10.5, 3, 4]).assign(least=least, most=most)


@pytest.mark.parametrize("ending", ["parquet", "csv"])
def test_bounds_that_are_named_go_into_the_command(ending):
    table = bounded([NULL, -1, 6], [8.5, NULL, NULL])
    getattr(table, f"to_{ending}")(f"in.{ending}", index=False)
    text = inspected(f"in.{ending}", *BOTH)
    assert "lower bound" in text
    assert "No faults found." in text
    assert run_printed(text) == ["--keys", "item", *BOTH]


@pytest.mark.parametrize("ending", ["parquet", "csv"])
@pytest.mark.parametrize("capacity", [[8, NULL, NULL], [20, 9, 9], [8.5, 2.5, 7], [NULL] * 3])
def test_a_likely_bound_is_a_doubt_and_neither_key_nor_forecast(ending, capacity):
    table = triple([10.5, 3, 4], "ETS").assign(capacity=capacity, min_order=[0, 1, 2])
    getattr(table, f"to_{ending}")(f"in.{ending}", index=False)
    text = inspected(f"in.{ending}")
    assert "'capacity' may hold upper bounds, but the command sets none" in text
    assert "'min_order' may hold lower bounds" in text
    assert run_printed(text) == ["--keys", "item", "--value", "ETS"]


def test_a_capacity_may_be_what_is_forecast():
    text = inspected(saved(triple([10.5, 3, 4], "solar_capacity")))
    assert "bounds" not in text
    assert command(text)[-2:] == ["--value", "solar_capacity"]


@pytest.mark.parametrize(
    ("least", "most", "fault"),
    [
        (
            [0, 5, 0],
            [9, 4, 9],
            "1 row has a lower bound above the upper, first ds=2027-01-04 item=A",
        ),
        ([NULL] * 3, [9, 9, -1], "1 row has a negative upper bound, first ds=2027-01-04 item=B"),
        (
            [0, np.inf, np.inf],
            [NULL] * 3,
            "2 rows have bounds that no number meets, first ds=2027-01-04 item=A",
        ),
        ([0, 0, 6], [5, 9, 9], "at most 5, but they sum to at least 6, a gap of 1."),
        ([9, 0, 0], [NULL, 2, 4.5], "at least 9, but they sum to at most 6.5, a gap of 2.5."),
        ([NULL, -3, -3], [NULL, -2, 1], "at least 0, but they sum to at most -1, a gap of 1."),
        (["a", "b", "c"], [NULL] * 3, "The column 'least' (--lower) in the input holds"),
    ],
)
def test_it_finds_the_bounds_that_a_run_refuses(least, most, fault):
    text = inspected(saved(bounded(least, most)), *BOTH)
    assert fault in text
    assert text.count("\n  - ") == 1
    assert "Mend the faults that have no flag" in text
    assert nnmint(*command(text)[1:]).exit_code == 1


def test_bounds_that_meet_but_for_rounding_are_no_fault():
    text = inspected(saved(bounded([NULL, 0.1, 0.2], [0.3, NULL, NULL])), *BOTH)
    assert "No faults found." in text
    run_printed(text)


def test_each_rows_own_bounds_are_checked_beyond_the_sample(monkeypatch):
    set_limits(monkeypatch, inspected_problems=1)
    table = crossed()[0].assign(least=NULL, most=50.0)
    table.loc[table.store.eq("N") & table.item.eq("tea"), "least"] = 51
    text = inspected(saved(table), *BOTH, "--group", "country")
    assert "6 rows have a lower bound above the upper" in text
    assert "Only 1 of 6 problems" in text


def test_a_week_is_compared_with_its_days():
    table = plan().assign(least=NULL, most=NULL)
    own = is_bottom(table) & table.store.eq("N") & table.item.eq("tea")
    table.loc[own & table.period.eq("day"), "least"] = 2
    table.loc[own & table.period.eq("week") & table.ds.eq(pd.Timestamp("2027-01-11")), "most"] = 10
    text = inspected(saved(table), *PLAN, *BOTH)
    (fault,) = [line for line in text.splitlines() if "a gap of 4" in line]
    assert all(word in fault for word in ("1 bound of sums", "store=N", "week", "2027-01-11"))
