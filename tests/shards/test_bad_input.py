"""What sharding refuses, and the faults that no single shard can see."""

import numpy as np
import pandas as pd
import pytest

from nnmint_dask import ConvergenceError, InputError
from tests.shards.support import ITEMS, KEYS, answer, assert_agree, at, run, shop, shop_residuals
from tests.support import long_table, nnmint


@pytest.mark.parametrize(
    "flags",
    [
        "--weights mint_shrink --residuals r",
        "--weights mint_cov --residuals r",
        "--method top-down",
        "--solver pcg",
        "--childless leaf",
        "--quantiles 0.5",
        "--keep-draws",
        "--sample draw",
        "--whole-units",
        "--hierarchy links",
    ],
)
def test_what_it_cannot_do_is_refused_by_name_before_any_input_is_read(flags):
    keys = [] if flags.startswith(("--hierarchy", "--id")) else ["--keys", "item"]
    refused = nnmint("reconcile", "absent", "out", *keys, "--shard-by", "item", *flags.split())
    assert refused.exit_code == 2
    assert f"--shard-by does not combine with {flags.split()[0]}" in refused.stderr


def test_a_misspelt_key_gets_the_nearest():
    refused = nnmint("reconcile", "absent", "out", "--keys", "store,item", "--shard-by", "items")
    assert "must be one of --keys, not 'items'. Did you mean 'item'?" in refused.stderr


def changed(store, item, **values):
    table = shop().assign(least=np.nan, most=np.nan)
    for column, value in values.items():
        table.loc[at(table, store, item), column] = value
    return table


def with_row(store, item):
    return pd.concat([changed(None, None), long_table(KEYS, [(store, item)], [1])])


@pytest.mark.thorough
@pytest.mark.parametrize(
    "table",
    [
        changed("s2", "c", forecast=np.nan),
        changed("s2", "c", forecast=np.inf),
        changed("s2", None, forecast=np.inf),
        changed("s2", "c", least=3, most=2),
        changed("s2", None, least=3, most=2),
        with_row("s2", "c"),
        with_row("s2", None),
        with_row(None, "z"),
        with_row("s9", None),
        changed(None, None).dropna(subset=KEYS),
    ],
)
def test_a_fault_reads_as_it_does_in_the_whole_problem(table):
    messages = []
    for more in ({}, {"shard_by": "item"}):
        with pytest.raises(InputError) as raised:
            answer(table, lower="least", upper="most", **more)
        messages.append(str(raised.value))
    assert messages[0] == messages[1]


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("store", "item", "named"), [("s2", "c", "store=s2 item=c"), ("s2", None, "store=s2")]
)
@pytest.mark.parametrize("day", [0, 1])
def test_a_series_that_one_horizon_lacks_is_named(store, item, named, day):
    table = shop(days=2)
    table = table.drop(table.index[at(table, store, item)][day])
    with pytest.raises(
        InputError, match=f"no row in ds=2027-01-0{4 + day}: {named}\\.\nCheck for a lost"
    ):
        answer(table, shard_by="item")


def test_rows_without_a_time_are_refused():
    table = shop()
    table.loc[at(table, "s2", "c"), "ds"] = None
    with pytest.raises(InputError, match="has no time"):
        answer(table, shard_by="item", allow_varying=True)


def test_coupling_rows_that_contradict_the_bottom_series_bounds_are_named_with_the_gap():
    table = changed("s2", None, most=7)
    table.loc[(table["store"] == "s2") & table["item"].notna(), "least"] = 2
    named = r"by 3 in ds=2027-01-04: store=s2 \(at most 7\); the bottom series of store=s2, in all"
    with pytest.raises(InputError, match=named):
        answer(table, shard_by="item", lower="least", upper="most")


@pytest.mark.thorough
def test_coupling_rows_that_contradict_the_shards_sums_are_named_with_the_gap():
    table = changed(None, None, most=7)
    table.loc[table["store"].isna() & table["item"].isin(ITEMS), "least"] = 2
    with pytest.raises(ConvergenceError, match="missed by up to 3 in ds=2027-01-04: the total"):
        answer(table, shard_by="item", lower="least", upper="most")


def test_a_contradiction_within_a_shard_names_its_series():
    table = changed(None, "c", most=1)
    table.loc[at(table, "s2", "c"), "least"] = 5
    with pytest.raises(InputError, match=r"by 4 in .*item=c \(at most 1\); store=s2 item=c"):
        answer(table, shard_by="item", lower="least", upper="most")


def test_sums_without_a_forecast_do_not_shift_the_names_of_a_contradiction():
    keys, items = ["store", "shelf", "item"], [("x", "a"), ("x", "b"), ("y", "c"), ("y", "d")]
    series = [("s1", *own) for own in (("x", None), ("y", None), *items)] + [(None, None, None)]
    table = long_table(keys, series, [np.nan, 2, 1, 1, 1, 1, 4]).assign(least=np.nan, most=np.nan)
    table.loc[1, "most"], table.loc[4, "least"] = 1, 5
    named = r"store=s1 shelf=y \(at most 1\); store=s1 shelf=y item=c \(at least 5\)"
    with pytest.raises(InputError, match=named):
        answer(table, keys=keys, shard_by="store", lower="least", upper="most")


def test_too_few_rounds_are_an_error_and_no_result():
    with pytest.raises(
        ConvergenceError, match=r"after 2 rounds, short of(.|\n)*Raise `max_iterations`"
    ):
        answer(shop(), shard_by="item", max_iterations=2)


def warnings_of(residuals, **more):
    report = run(shop(), residuals, weights="wls_var", **more)[1]
    return [(warning["code"], warning["count"]) for warning in report.warnings]


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("change", "expected"),
    [
        (lambda past: past[past["item"] != "a"], []),  # a whole shard of new items
        (lambda past: past[past["item"].notna()], [("residual-levels", 4)]),
        (lambda past: past.replace({"item": {"e": "E"}}), [("residual-keys", 4)]),
        (lambda past: past.replace({"store": {"s1": "S1"}}), [("residual-keys", 6)]),
        (lambda past: past.assign(residual=past["residual"] * (past["item"] == "a")), []),
        (lambda past: past.assign(residual=0.0), [("zero-residuals", 1)]),
    ],
)
def test_residuals_are_judged_over_the_whole_problem(change, expected):
    residuals = change(shop_residuals())
    assert warnings_of(residuals, shard_by="item") == expected == warnings_of(residuals)


def test_residuals_of_no_bottom_series_are_refused():
    past = shop_residuals()
    with pytest.raises(InputError, match="No bottom series has a residual"):
        answer(shop(), past[past["item"].isna()], weights="wls_var", shard_by="item")


def test_a_mark_for_sums_in_a_shard_is_warned_of():
    report = run(shop().replace({"item": {"a": "All"}}), shard_by="item")[1]
    assert [warning["code"] for warning in report.warnings] == ["total-label"]


def signed_total_and_parts(parts, gap):
    """The total is fixed, and so is each store or each item, but for a relative gap."""
    table = shop().assign(forecast=lambda t: t["forecast"].abs() + 0.1)
    is_part = table[parts].notna() & table[KEYS].isna().any(axis=1)
    table.loc[at(table, None, None), "forecast"] = table["forecast"][is_part].sum() * (1 + gap)
    return table.assign(signed=is_part | at(table, None, None))


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("parts", "gap"), [("item", 0), ("item", 3e-15), ("store", 3e-15), ("store", 1e-11)]
)
def test_fixed_forecasts_may_disagree_by_rounding(parts, gap):
    table = signed_total_and_parts(parts, gap)
    found = answer(table, shard_by="item", fixed="signed")
    assert_agree(found, answer(table, fixed="signed"), table["forecast"], 1.0)


@pytest.mark.thorough
def test_a_larger_gap_between_a_coupling_row_and_the_shards_takes_the_tolerance_that_is_named():
    table = signed_total_and_parts("item", 3e-7)
    with pytest.raises(ConvergenceError, match="only rounding, tolerance=1e-06 accepts it"):
        answer(table, shard_by="item", fixed="signed")
    found = answer(table, shard_by="item", fixed="signed", tolerance=1e-6)
    assert (found == table["forecast"])[table["signed"]].all()


@pytest.mark.parametrize("tolerance", [None, 1e-2])
def test_a_search_that_ends_early_suggests_no_tolerance_and_publishes_no_miss(tolerance):
    table = signed_total_and_parts("store", 0.0)
    with pytest.raises(ConvergenceError, match="not shown to conflict") as raised:
        answer(table, shard_by="item", fixed="signed", max_iterations=3, tolerance=tolerance)
    assert "tolerance" not in str(raised.value)


def test_a_gap_of_whole_units_under_a_coupling_row_is_a_conflict():
    table = signed_total_and_parts("store", 2e-10)
    with pytest.raises(InputError, match="contradict each other"):
        answer(table.assign(forecast=table["forecast"] * 1e9), shard_by="item", fixed="signed")
