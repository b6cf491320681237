"""`--lower` and `--upper` as a user meets them, in the command and in Python."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from nnmint_dask import (
    Hierarchy,
    InputError,
    NnmintError,
    reconcile,
    reconcile_dataset,
    solve,
)
from tests import oracle
from tests.periods import oracle as period_oracle
from tests.periods.support import KEYS, SHOP, WEIGHTS, assert_close, shop
from tests.support import long_table, nnmint, read_sorted, triple

NULL, NONE = np.nan, [np.nan] * 3
TRIPLE = Hierarchy.from_summing_matrix(np.array([[1, 1], [1, 0], [0, 1]]))
OPTIONS = {"keys": ["item"], "weights": "ols", "lower": "least", "upper": "most"}
FLAGS = ("--keys", "item", "--weights", "ols", "--lower", "least", "--upper", "most")
CASES = {
    "A ≤ 3.5": ([10, 3, 4], NONE, [NULL, 3.5, NULL], [8.75, 3.5, 5.25]),
    "Total ≤ 8": ([10, 3, 4], NONE, [8, NULL, NULL], [8, 3.5, 4.5]),
    "B ≥ 6": ([10, 3, 4], [NULL, NULL, 6], NONE, [9.5, 3.5, 6]),
    "B ≥ 6, Total ≤ 7": ([10, 3, 4], [NULL, NULL, 6], [7, NULL, NULL], [7, 1, 6]),
    "B ≥ -1": ([2, 8, 0], [NULL, NULL, -1], NONE, [4.5, 5.5, -1]),
    "all null": ([2, 8, 0], NONE, NONE, [5, 5, 0]),
    "infinite": ([2, 8, 0], [-np.inf] * 3, [np.inf] * 3, [4, 6, -2]),
    "null is 0 for a sum": ([-4, -3, -1], [NULL, -5, -5], NONE, [0, -1, 1]),
    "lower = upper": ([10, 3, 4], [12, NULL, NULL], [12, NULL, NULL], [12, 5.5, 6.5]),
    "closed": ([10, 3, 4], NONE, [0, NULL, NULL], [0, 0, 0]),
    "no forecast, binding": ([NULL, 3, 4], NONE, [5, NULL, NULL], [5, 2, 3]),
    "no forecast, loose": ([NULL, 3, 4], [1, NULL, NULL], [9, NULL, NULL], [7, 3, 4]),
}


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def bounded(base, least, most):
    return triple(base).assign(least=least, most=most)


def command(table, *flags):
    table.to_parquet("in.parquet")
    return nnmint("reconcile", "in.parquet", "out", *flags)


def by_command(table, *flags):
    """Return a verified output, in the order of `table`."""
    for result in (command(table.assign(row=range(len(table))), *flags), nnmint("verify", "out")):
        assert result.exit_code == 0, result.output
    return pd.read_parquet("out").sort_values("row").set_axis(table.index)


def refusal(table, *flags, code=1):
    result = command(table, *flags)
    assert result.exit_code == code, result.output
    assert nnmint("verify", "out").exit_code == 1
    return result.stderr


@pytest.mark.thorough
@pytest.mark.parametrize("case", CASES)
def test_a_case_in_every_interface(case):
    base, least, most, expected = CASES[case]
    table = bounded(base, least, most)
    for found in (
        by_command(table, *FLAGS).forecast_reconciled,
        reconcile(table, **OPTIONS).forecast_reconciled,
        solve(TRIPLE, base, weights="ols", lower=least, upper=most).reconciled,
    ):
        assert_allclose(found, expected, rtol=1e-9, atol=1e-12)
        assert not np.any(found < np.nan_to_num(least))
        assert not np.any(found > np.array(most))


@pytest.mark.parametrize("scale", [1e-9, 0.01, 1e9, 1e15])
def test_the_unit_changes_nothing(scale):
    base, least, most, expected = scale * np.array(CASES["B ≥ 6, Total ≤ 7"])
    found = reconcile(bounded(base, least, most), **OPTIONS).forecast_reconciled
    assert_allclose(found, expected, rtol=1e-9)


def test_blank_cells_of_a_csv_and_a_workflow(tmp_path):
    rows = "item;ds;forecast;least;most", ";2027-01-04;10;;7,5", "A;2027-01-04;3;;"
    (tmp_path / "in.csv").write_text("\n".join([*rows, "B;2027-01-04;4;6,25;"]))
    options = {"input": "in.csv", "output": "out", **OPTIONS}
    (tmp_path / "flow.yaml").write_text(f"jobs: [{options}]")
    result = nnmint("submit", "flow.yaml")
    assert result.exit_code == 0, result.output
    assert_allclose(read_sorted("out", ["item"]).forecast_reconciled, [7.5, 1.25, 6.25])


def test_whole_numbers_and_a_column_of_nulls():
    table = bounded([10, 3, 4], [None] * 3, pd.array([8, None, None], "Int32"))
    assert_allclose(by_command(table, *FLAGS).forecast_reconciled, [8, 3.5, 4.5])


def test_a_changed_bound_is_not_reused():
    bounded([10, 3, 4], NONE, [8, NULL, NULL]).assign(other=6).to_parquet("in.parquet")
    for upper, total in (("most", 8), ("other", 6)):
        reconcile_dataset("in.parquet", "out", keys=["item"], upper=upper, overwrite=True)
        assert pd.read_parquet("out").forecast_reconciled.max() == total


def test_one_number_bounds_every_series_and_horizon():
    found = solve(TRIPLE, [[10, 2], [3, 8], [4, 0]], weights="ols", lower=-1, upper=8).reconciled
    assert_allclose(found.T, [[8, 3.5, 4.5], [4.5, 5.5, -1]])


def test_bounds_differ_by_group_and_time_and_hold_for_every_value_column():
    cases = [CASES[name] for name in ("A ≤ 3.5", "Total ≤ 8", "B ≥ 6", "all null")]
    table = pd.concat(
        bounded(*case[:3]).assign(country=k // 2, ds=f"2027-01-0{k % 2 + 1}", expected=case[3])
        for k, case in enumerate(cases)
    ).sample(frac=1, random_state=0, ignore_index=True)
    table["twin"] = table.forecast
    rows = by_command(table, *FLAGS, "--group", "country", "--value", "forecast,twin")
    assert_allclose(rows.forecast_reconciled, rows.expected)
    assert_allclose(rows.twin_reconciled, rows.expected)


def test_with_ids():
    pd.DataFrame({"parent": "T", "child": ["A", "B"]}).to_parquet("links.parquet")
    table = long_table(["unique_id"], ["B", "T", "A"], [4, 10, 3])
    table = table.assign(least=[6, NULL, NULL], most=[NULL, 7, NULL])
    rows = by_command(table, "--hierarchy", "links.parquet", *FLAGS[2:])
    assert_allclose(rows.forecast_reconciled, [6, 7, 1])


def test_with_a_fixed_total():
    table = bounded([10, 3, 4], NONE, [NULL, 3.5, NULL]).assign(held=[True, False, False])
    assert_allclose(
        by_command(table, *FLAGS, "--fixed", "held").forecast_reconciled, [10, 3.5, 6.5]
    )


def test_each_draw_of_a_sample_is_bounded():
    draws = [bounded(base, NONE, [8, NULL, NULL]) for base in ([2, 8, 0], [10, 3, 4], [9, 0, 0])]
    table = pd.concat([own.assign(draw=k) for k, own in enumerate(draws)], ignore_index=True)
    rows = by_command(table, *FLAGS, "--sample", "draw", "--quantiles", "0.5")
    assert_allclose(rows.forecast_reconciled, [5, 5, 0, 8, 3.5, 4.5, 6, 3, 3], atol=1e-5)
    assert_allclose(rows.forecast_reconciled_q50[:3], [6, 3.5, 3], atol=1e-5)


def with_bounds(table, seed=0):
    """Bound half of the rows closely about a plan that adds up, so that all can be met."""
    random, table = np.random.default_rng(seed), table.assign(least=NULL, most=NULL)
    for stretch in period_oracle.stretches(table, KEYS):
        plan = (stretch.S @ random.uniform(0, 4, stretch.S.shape[1]))[: len(stretch.rows)]
        for column, sign in (("least", -1), ("most", 1)):
            limits = plan + sign * random.uniform(0.1, 2, len(plan))
            table.loc[stretch.rows, column] = np.where(random.random(len(plan)) < 0.5, limits, NULL)
    return table


@pytest.mark.thorough
@pytest.mark.parametrize("weights", WEIGHTS)
def test_with_periods(weights):
    table, residuals = shop()
    table = with_bounds(table)
    residuals.to_parquet("residuals.parquet")
    flags = "--keys", "store,item", "--period", "period", "--residuals", "residuals.parquet"
    found = by_command(table, *flags, "--weights", weights, *FLAGS[4:]).forecast_reconciled
    for stretch in period_oracle.stretches(table, KEYS, weights, residuals):
        own = table.loc[stretch.rows]
        limits = own.least.fillna(0).to_numpy(), own.most.fillna(np.inf).to_numpy()
        assert_close(
            found[stretch.rows], oracle.within(stretch.S, stretch.W, stretch.base, *limits)
        )
    assert (found == table.most).any()
    assert (found == table.least).any()


@pytest.mark.thorough
@pytest.mark.parametrize("weights", [*WEIGHTS, "mint_cov"])
def test_quantiles_are_those_of_the_bounded_draws(weights):
    random, summing = np.random.default_rng(0), oracle.summing_matrix(SHOP)
    base, errors = summing @ [3, 1, 4, 0.5], oracle.random_residuals(random, summing, 20)
    least, most = np.array([[0, 0, 1, 0, -1, 0, 4, 0, -2], [9, 8, 9, 4, 9, 9, 9, 4.5, 9]], float)
    table = long_table(KEYS, SHOP, base).assign(least=least, most=most, ds="2027-02-01")
    long_table(KEYS, SHOP, errors, "residual").to_parquet("residuals.parquet")
    flags = "--residuals", "residuals.parquet", "--quantiles", "0.1,0.9", "--keep-draws"
    rows = by_command(table, "--keys", "store,item", "--weights", weights, *FLAGS[4:], *flags)
    W = oracle.covariance(summing, weights, errors)
    draws = [oracle.within(summing, W, base + error, least, most) for error in errors.T]
    found = rows[["forecast_reconciled_q10", "forecast_reconciled_q90"]]
    assert_allclose(found.T, np.quantile(draws, [0.1, 0.9], axis=0), atol=1e-4)


def test_bounds_that_do_not_bind_change_no_bit():
    table = shop()[0].query("period == 'day'").drop(columns="period")
    plain = reconcile(table, keys=KEYS).forecast_reconciled
    nulls = reconcile(table.assign(a=NULL, b=NULL), keys=KEYS, lower="a", upper="b")
    assert_array_equal(nulls.forecast_reconciled, plain)
    assert_allclose(reconcile(table.assign(b=1e12), keys=KEYS, upper="b")[plain.name], plain, 1e-8)


@pytest.mark.parametrize(
    ("least", "most", "words"),
    [
        ([NULL, 5, NULL], [NULL, 4, NULL], ["lower bound above the upper", "item=A (5 above 4)"]),
        (NONE, [NULL, NULL, -1], ["item=B", "A null lower bound is 0"]),
        ([NULL, np.inf, NULL], NONE, ["item=A", "infinite"]),
        ([NULL, NULL, 6], [4.75, NULL, NULL], ["the total", "item=B", "1.25"]),
        ([9, NULL, NULL], [NULL, 2, 4.5], ["the total", "item=A", "item=B", "2.5"]),
    ],
)
def test_bounds_that_cannot_be_met(least, most, words):
    fine, bad = bounded([10, 3, 4], NONE, NONE), bounded([10, 3, 4], least, most)
    table = pd.concat([fine.assign(country="DE"), bad.assign(country="FR")], ignore_index=True)
    with pytest.raises(InputError) as raised:
        reconcile(table, group=["country"], **OPTIONS)
    for message in (refusal(table, *FLAGS, "--group", "country"), str(raised.value)):
        assert [word for word in (*words, "FR", "2027-01-04") if word not in message] == []


def test_solve_names_the_rows_of_a_conflict():
    with pytest.raises(InputError, match=r"(?s)row 0.*row 2") as raised:
        solve(TRIPLE, [10, 3, 4], lower=[NULL, NULL, 6], upper=[4.75, NULL, NULL])
    assert "1.25" in str(raised.value)
    assert "row 1" not in str(raised.value)


def test_a_conflict_across_levels_names_only_its_own_series():
    """The stores hold 3 + 4, but item a needs 8.5."""
    table = long_table(KEYS, SHOP, [9, 4, 5, 4, 2, 2, 5, 2, 3]).assign(least=NULL, most=NULL)
    table.loc[1, "least"], table.loc[[0, 2, 3, 6], "most"] = 8.5, [100, 100, 3, 4]
    message = refusal(table, "--keys", "store,item", *FLAGS[4:])
    assert all(word in message for word in ("store=s1", "store=s2", "item=a", "1.5"))
    assert not any(word in message for word in ("item=b", "the total"))


def test_a_conflict_over_time_names_the_periods():
    table = shop()[0].assign(least=NULL, most=NULL)
    own = table.store.eq("s1") & table.item.eq("a")
    table.loc[own & table.ds.eq("2027-01-13"), "least"] = 12.5
    table.loc[own & table.ds.eq("2027-01-11") & table.period.eq("week"), "most"] = 10
    message = refusal(table, "--keys", "store,item", "--period", "period", *FLAGS[4:])
    assert all(word in message for word in ("store=s1", "week", "2027-01-13", "2.5"))


def test_a_fixed_forecast_beyond_its_own_bound():
    table = bounded([10, 3, 4], NONE, [8, NULL, NULL]).assign(held=[True, False, False])
    assert "10 is not from 0 to 8" in refusal(table, *FLAGS, "--fixed", "held")


@pytest.mark.parametrize(
    "other",
    [("method", "unconstrained"), ("method", "clip"), ("method", "bottom-up"), ("solver", "pcg")],
)
def test_other_methods_and_solvers_are_refused(other):
    table, (name, value) = bounded([10, 3, 4], NONE, NONE), other
    assert f"--lower needs --{name}" in refusal(table, *FLAGS, f"--{name}", value, code=2)
    with pytest.raises(InputError, match="upper"):
        solve(TRIPLE, [10, 3, 4], upper=8, **{name: value})


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"upper": "mots"}, "no column 'mots'.*most"),
        ({"upper": "note"}, "'note'.*must hold numbers"),
        ({"upper": "forecast"}, "named twice"),
    ],
)
def test_a_column_that_cannot_hold_bounds(change, words):
    with pytest.raises(NnmintError, match=words):
        reconcile(bounded([10, 3, 4], NONE, NONE).assign(note="full"), **OPTIONS | change)
