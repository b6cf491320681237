"""`nnmint report` on bounds, whole units and top-down."""

import numpy as np
import pandas as pd
import pytest

from tests.review.outputs import CROSSED, as_draws, crossed, reconciled
from tests.review.plans import PLAN, is_bottom, plan
from tests.review.test_report import MARKUP, reported, table_rows, text_of
from tests.seams import set_limits
from tests.support import long_table, triple

NULL = np.nan
TRIPLE = ("--keys", "item", "--weights", "ols")
BOTH = ("--lower", "least", "--upper", "most")
BINDING = "top-series binding"


def test_it_lists_the_bounds_that_bind(tmp_path):
    """With B ≥ 6 and Total ≤ 7, (10, 3, 4) becomes (7, 1, 6). A ≤ 9 does not bind."""
    table = triple([10, 3, 4]).assign(least=[NULL, 0, 6], most=[7, 9, NULL])
    page = reported(reconciled(tmp_path, table, *TRIPLE, *BOTH))
    assert "2 of 3 bounds reached." in text_of(page)
    assert table_rows(page, "bounds") == [
        ["total", "1", "1", "0", "0", "3.00"],
        ["item", "1", "0", "1", "1", "2.00"],
    ]
    assert [row[1:] for row in table_rows(page, BINDING)] == [
        ["2027-01-04", "10.0", "7.00", "-3.00"]
    ]
    assert table_rows(page, BINDING, 1) == [["item B", "2027-01-04", "4.00", "6.00", "+2.00"]]


def test_fixed_rows_and_equal_bounds_are_listed_as_fixed(tmp_path):
    """With the total kept at 10 and A held at 5, B is 5, and below its bound."""
    table = triple([10, 3, 4]).assign(least=[NULL, 5, NULL], most=[NULL, 5, 9], kept=[1, 0, 0])
    page = reported(reconciled(tmp_path, table, *TRIPLE, *BOTH, "--fixed", "kept"))
    assert "2 forecasts were fixed" in text_of(page)
    assert "0 of 1 bound reached." in text_of(page)
    assert [[row[0], *row[2:4]] for row in table_rows(page, "top-series fixed")] == [
        ["total", "10.0", "10.0"],
        ["item A", "3.00", "5.00"],
    ]


@pytest.mark.parametrize("flags", [("--fixed", "kept"), BOTH])
def test_a_row_fixed_at_zero_is_listed_and_is_no_bound(tmp_path, flags):
    table = triple([10, 3, 0]).assign(least=[NULL, NULL, 0], most=[NULL, NULL, 0], kept=[0, 0, 1])
    page = reported(reconciled(tmp_path, table, *TRIPLE, *flags))
    assert [row[0] for row in table_rows(page, "top-series fixed")] == ["item B"]
    assert "reached." not in text_of(page)


def test_it_says_that_no_bound_binds(tmp_path):
    page = reported(reconciled(tmp_path, triple([10, 3, 4]).assign(most=99), *TRIPLE, *BOTH[2:]))
    assert "No bound binds." in page
    assert f'class="{BINDING}"' not in page


def test_a_page_without_plans_has_no_word_of_them(tmp_path):
    text = text_of(reported(reconciled(tmp_path, triple([10, 3, 4]), *TRIPLE)).split("<body>")[1])
    assert "bound" not in text
    assert "drift" not in text


def test_a_bounded_sum_without_a_forecast_moves_from_its_parts(tmp_path):
    table = triple([NULL, 3, 4]).assign(most=[5, NULL, NULL])
    page = reported(reconciled(tmp_path, table, *TRIPLE, *BOTH[2:]))
    assert table_rows(page, BINDING)[0][2:] == ["7.00*", "5.00", "-2.00"]


def test_returns_are_explained(tmp_path):
    table = triple([2, 8, 0]).assign(least=[NULL, NULL, -1])
    page = reported(reconciled(tmp_path, table, *TRIPLE, *BOTH[:2]))
    assert "their lower bounds allow it" in page
    assert table_rows(page, BINDING) == [["item B", "2027-01-04", "0", "-1.00", "-1.00"]]


@pytest.mark.thorough
def test_counts_add_up_over_tasks(tmp_path, monkeypatch):
    set_limits(monkeypatch, review_task_rows=1)
    table = crossed()[0]
    table["most"] = np.where(is_bottom(table), 3.5, NULL)
    flags = *CROSSED, *BOTH[2:], "--whole-units"
    output = reconciled(tmp_path, table, *flags, partitions=["country", "ds"])
    page, rows = reported(output), pd.read_parquet(output)
    for number, value in enumerate(("forecast", "other")):
        result = rows[f"{value}_reconciled"]
        moved = (result - rows[value])[result == rows.most].abs()
        ((_, *counts, total),) = table_rows(page, "bounds", number)
        assert counts == ["36", str(len(moved)), "0", "0"]
        assert float(total) == pytest.approx(moved.sum(), rel=5e-3)
        largest = float(table_rows(page, BINDING, number)[0][-1])
        assert abs(largest) == pytest.approx(moved.max(), rel=5e-3)
        drifts = (rows[f"{value}_units"] - result).abs()
        _, _, units, average, _ = table_rows(page, "drifts", number)[-1]
        assert int(units) == rows[f"{value}_units"][is_bottom(rows)].sum()
        assert float(average) == pytest.approx(drifts[is_bottom(rows)].mean(), rel=5e-3)


@pytest.mark.thorough
def test_with_a_sample_a_bound_binds_if_it_does_in_every_draw(tmp_path):
    table = as_draws(crossed(["DE"], 1)[0])
    table["most"] = np.where(is_bottom(table), 2.1, NULL)
    output = reconciled(tmp_path, table, *CROSSED, *BOTH[2:], "--sample", "draw")
    rows = pd.read_parquet(output).dropna(subset="most")
    binds = rows.forecast_reconciled.eq(2.1).groupby([rows.store, rows.item])
    assert 0 < binds.all().sum() < binds.any().sum()
    assert table_rows(reported(output), "bounds")[0][1:3] == ["6", str(binds.all().sum())]


def test_each_kind_of_period_has_its_own_counts(tmp_path):
    table = plan()
    table["most"] = np.where(table.period.eq("week") & is_bottom(table), 10.0, NULL)
    page = reported(reconciled(tmp_path, table, *PLAN, *BOTH[2:], "--whole-units"))
    assert page.count('class="bounds"') == 1
    assert table_rows(page, "bounds")[0][1:3] == ["12", "12"]
    assert page.count('class="drifts"') == 2
    assert "Rounding kept every fixed value and bound." in page


def test_it_shows_the_drift_of_whole_units(tmp_path):
    page = reported(reconciled(tmp_path, triple([5, 1.25, 3.75]), *TRIPLE, "--whole-units"))
    assert "to its whole number, is 0.250 (item " in text_of(page)
    assert table_rows(page, "drifts")[1] == ["item", "5.00", "5", "0.250", "0"]


def test_it_counts_the_bounds_that_whole_units_miss(tmp_path):
    table = triple([5, 2.5, 2.5]).assign(least=[NULL, 2.2, NULL], most=[NULL, 2.8, NULL])
    page = reported(reconciled(tmp_path, table, *TRIPLE, *BOTH, "--whole-units"))
    assert "Rounding missed 1 fixed value or bound." in page


def test_users_text_stays_text(tmp_path):
    value, key = f"{MARKUP}v", f"{MARKUP}k"
    table = long_table([key], [(None,), (MARKUP,), ("B",)], [10, 3, 4], value)
    flags = "--keys", key, "--value", value, "--upper", MARKUP, "--whole-units"
    page = reported(reconciled(tmp_path, table.assign(**{MARKUP: [NULL, 2.5, NULL]}), *flags))
    assert "<script" not in page
    assert table_rows(page, BINDING)[0][0] == f"{key} {MARKUP}"
    assert table_rows(page, "drifts")[1][0] == key
    assert f"“{value}_units”" in text_of(page)


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("flags", "said"),
    [
        ((), "It kept the total, and split it by the shares of the base forecasts."),
        (("--level", "item"), "It kept the level “item”, and split it"),
    ],
)
def test_top_down_names_its_level_and_no_weights(tmp_path, flags, said):
    output = reconciled(tmp_path, crossed()[0], *CROSSED, "--method", "top-down", *flags)
    text = text_of(reported(output))
    assert said in text
    assert "wls_struct" not in text
