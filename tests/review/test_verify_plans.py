"""`nnmint verify` on bounds, whole units and top-down: each promise fails where it is broken."""

import numpy as np
import pandas as pd
import pytest

from tests.review.outputs import (
    CROSSED,
    as_draws,
    crossed,
    edit_manifest,
    faults,
    reconciled,
    saved,
    with_intervals,
)
from tests.review.plans import PLAN, PRORATED, STRADDLED, is_bottom, plan, tamper
from tests.support import long_table, nnmint, triple

NULL = np.nan
TRIPLE = ("--keys", "item", "--weights", "ols")
BOTH = ("--lower", "least", "--upper", "most")


def verified(output):
    result = nnmint("verify", output)
    assert result.exit_code == 0, result.output
    return result.stdout


def only_fault(output, **columns):
    """Give an output these columns, in the order of its input, and return the one fault."""
    verified(output)
    tamper(output, lambda rows: rows.assign(**columns))
    (fault,) = [line for line in faults(output).splitlines() if line.startswith("- ")]
    return fault


@pytest.fixture
def within(tmp_path):
    """With A ≥ -1, B ≥ 2 and Total ≤ 8, (10, 3, 4) becomes (8, 3.5, 4.5)."""
    table = triple([10, 3, 4]).assign(least=[NULL, -1, 2], most=[8, NULL, NULL])
    return reconciled(tmp_path, table, *TRIPLE, *BOTH)


@pytest.mark.parametrize(
    ("values", "fault", "example"),
    [
        ([9, 4.5, 4.5], "above the upper bound", ": 9 against 8."),
        ([8, 7, 1], "below the lower bound", "item=B in ds=2027-01-04: 1 against 2."),
        ([6, -2, 8], "below the lower bound", "item=A in ds=2027-01-04: -2 against -1."),
        ([8, 3.5, 4.4999], "not the sum of the bottom series", ": 8 instead of 7.9999."),
    ],
)
def test_a_broken_bound(within, values, fault, example):
    assert "finite, within their bounds and coherent." in verified(within)
    found = only_fault(within, forecast_reconciled=values)
    assert f"1 forecast in 'forecast_reconciled' {fault}" in found
    assert found.endswith(example)


def test_only_a_sum_on_its_bound_has_the_runs_tolerance(within):
    tamper(within, lambda rows: rows.assign(forecast_reconciled=[8, 3.5, 4.5 + 1e-9]))
    assert "not the sum" in only_fault(within, forecast_reconciled=[7, 3.5, 3.5 + 1e-9])


def test_a_null_lower_bound_is_zero_for_a_sum_too(tmp_path):
    table = triple([-4, -3, -1]).assign(least=[NULL, -5, -5])
    output = reconciled(tmp_path, table, *TRIPLE, "--lower", "least")
    assert "negative" in only_fault(output, forecast_reconciled=[-4.0, -3, -1])


def test_evaluate_and_report_refuse_a_broken_bound(within, tmp_path):
    tamper(within, lambda rows: rows.assign(forecast_reconciled=[9, 4.5, 4.5]))
    actuals = saved(triple([7, 3, 4], "y"), tmp_path / "actuals.parquet")
    for name, *flags in (("evaluate", "--actuals", actuals), ("report", "--to", tmp_path / "r")):
        result = nnmint(name, within, *flags)
        assert (result.exit_code, "above the upper bound" in result.stderr) == (1, True)


def capped(table):
    return table.assign(most=np.where(table.store.eq("N") & table.item.isna(), 3.0, NULL))


@pytest.mark.thorough
def test_quantiles_keep_the_bounds(tmp_path):
    table = capped(with_intervals(crossed()[0]))
    output = reconciled(tmp_path, table, *CROSSED, "--upper", "most", "--quantiles", "0.1,0.9")
    fault = only_fault(output, other_reconciled_q90=lambda rows: rows.other_reconciled_q90 + 4)
    assert "6 quantiles in 'other_reconciled_q90' above the upper bound" in fault


@pytest.mark.thorough
def test_kept_draws_keep_the_bounds(tmp_path):
    table = capped(with_intervals(crossed()[0]))
    output = reconciled(tmp_path, table, *CROSSED, "--upper", "most", "--keep-draws")
    fault = only_fault(output, other_draws=lambda rows: [2 * own for own in rows.other_draws])
    assert "draws in 'other_draws' above the upper bound" in fault


def test_each_draw_of_a_sample_has_its_own_bound(tmp_path):
    table = capped(as_draws(crossed()[0]))
    table["most"] += table.draw
    flags = "--upper", "most", "--sample", "draw", "--quantiles", "0.9"
    output = reconciled(tmp_path, table, *CROSSED, *flags)
    rows = pd.read_parquet(output)
    assert (rows.forecast_reconciled_q90 > rows.most).any()
    verified(output)
    tamper(output, lambda rows: rows.assign(most=rows.most.mask(rows.draw.eq(2), rows.most / 10)))
    assert "above the upper bound" in faults(output)


def test_a_weeks_bound(tmp_path):
    table = plan()
    table["most"] = np.where(table.period.eq("week") & is_bottom(table), 10.0, NULL)
    output = reconciled(tmp_path, table, *PLAN, "--upper", "most")
    fault = only_fault(output, forecast_reconciled=lambda rows: 2 * rows.forecast_reconciled)
    assert "12 forecasts in 'forecast_reconciled' above the upper bound" in fault
    assert "in the week from 2027-01-04: 20 against 10" in fault


@pytest.mark.parametrize("units", [(), ("--whole-units",)])
def test_returns_in_a_prorated_month_may_exceed_the_month(tmp_path, units):
    table = plan(STRADDLED).assign(least=-1000.0, most=NULL)
    table.loc[table.period.eq("day"), "forecast"] *= -1
    table.loc[table.period.eq("month") & table.store.isna() & table.item.isna(), "most"] = 100
    verified(reconciled(tmp_path, table, *PRORATED, *BOTH, *units))


@pytest.fixture
def rounded(tmp_path):
    """Four series of 2.5 under a total of 10."""
    series = [(None,), *zip("ABCD")]
    table = long_table(["item"], series, [10, 2.5, 2.5, 2.5, 2.5])
    return reconciled(tmp_path, table, *TRIPLE, "--whole-units")


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("units", "fault"),
    [
        ([11, 3, 2, 3, 2], "1 value in 'forecast_units' not the sum of the bottom series"),
        ([10, 4, 2, 2, 2], "not the forecast rounded up or down, first item=A"),
        ([12, 3, 3, 3, 3], "1 value in 'forecast_units' more than 1 from the forecast"),
        ([10, 2.5, 2.5, 2.5, 2.5], "The column 'forecast_units' holds double, not int64."),
        (pd.array([10, 3, 2, 3, None]), "1 value in 'forecast_units' null or infinite"),
        ([11, 3, 3, 3, 2], "up to 1 from their forecasts, and the run reported 0.5."),
    ],
)
def test_broken_whole_units(rounded, units, fault):
    assert verified(rounded).endswith("The whole units add up exactly.\n")
    tamper(rounded, lambda rows: rows.assign(forecast_units=units))
    assert fault in faults(rounded)


def test_lost_whole_units(rounded):
    tamper(rounded, lambda rows: rows.drop(columns="forecast_units"))
    assert "no column 'forecast_units'" in faults(rounded)


def test_one_unit_in_a_quadrillion_is_missed(tmp_path):
    output = reconciled(tmp_path, triple([3e15, 1e15, 2e15]), *TRIPLE, "--whole-units")
    tamper(output, lambda rows: rows.assign(forecast_units=rows.forecast_units + rows.item.isna()))
    assert "'forecast_units' not the sum of the bottom series" in faults(output)


def test_whole_units_add_up_over_time(tmp_path):
    output = reconciled(tmp_path, plan(), *PLAN, "--whole-units")
    verified(output)

    def doubled_weeks(rows):
        return rows.assign(forecast_units=rows.forecast_units * (1 + rows.period.eq("week")))

    tamper(output, doubled_weeks)
    assert "24 values in 'forecast_units' not the sum of the shorter periods" in faults(output)


@pytest.mark.parametrize(
    ("flags", "fault"),
    [(("--upper", "most"), "above the upper bound"), (("--fixed", "held"), "fixed, yet changed")],
)
def test_whole_units_keep_whole_bounds(tmp_path, flags, fault):
    table = triple([5, 2.6, 2.6]).assign(most=[5, NULL, NULL], held=[True, False, False])
    output = reconciled(tmp_path, table, *TRIPLE, *flags, "--whole-units")
    verified(output)
    tamper(output, lambda rows: rows.assign(forecast_units=[6, 3, 3]))
    assert f"1 value in 'forecast_units' {fault}" in faults(output)


def test_whole_units_may_miss_only_the_bounds_that_the_run_warned_of(tmp_path):
    table = triple([5, 2.5, 2.5]).assign(least=[NULL, 2.2, NULL], most=[NULL, 2.8, NULL])
    output = reconciled(tmp_path, table, *TRIPLE, *BOTH, "--whole-units")
    verified(output)
    edit_manifest(output, lambda manifest: manifest["summary"].update(warnings=[]))
    assert "1 value in 'forecast_units'" in faults(output)


TREE = [(None, None), ("A", None), ("B", None), *((a, a + b) for a in "AB" for b in "AB")]
FORECASTS = [100, 30, -10, 1, 3, 0, 0]


@pytest.mark.parametrize(
    ("level", "values", "example"),
    [
        ((), [50, 50, 0, 25, 25, 0, 0], ": 50 instead of 100."),
        (
            ("--level", "store"),
            [30, 20, 10, 5, 15, 5, 5],
            "store=A in ds=2027-01-04: 20 instead of 30.",
        ),
    ],
)
def test_top_down_keeps_its_level(tmp_path, level, values, example):
    table = long_table(["store", "item"], TREE, FORECASTS)
    output = reconciled(tmp_path, table, "--keys", "store,item", "--method", "top-down", *level)
    assert "The level that top-down keeps has its base forecasts." in verified(output)
    fault = only_fault(output, forecast_reconciled=np.array(values, float))
    assert "changed at the level that top-down keeps" in fault
    assert fault.endswith(example)


def test_middle_out_keeps_its_depth(tmp_path):
    ids = [item or store or "T" for store, item in TREE]
    links = pd.DataFrame({"parent": [name[:-1] or "T" for name in ids[1:]], "child": ids[1:]})
    flags = "--hierarchy", saved(links, tmp_path / "links.parquet"), "--level", 1
    table = long_table(["unique_id"], list(zip(ids)), FORECASTS)
    output = reconciled(tmp_path, table, *flags, "--method", "top-down")
    verified(output)
    tamper(output, lambda rows: rows.assign(forecast_reconciled=2 * rows.forecast_reconciled))
    assert "1 forecast in 'forecast_reconciled' changed at the level" in faults(output)


def test_middle_out_on_crossed_groups_with_whole_units(tmp_path):
    flags = "--method", "top-down", "--level", "item", "--whole-units"
    verified(reconciled(tmp_path, crossed()[0], *CROSSED, *flags))
