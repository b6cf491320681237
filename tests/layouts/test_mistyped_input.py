"""Keys that are spelt in two ways, subtotals, and columns that nothing reads."""

import warnings
from datetime import date

import dask.dataframe as dd
import pandas as pd
import pytest

from nnmint_dask import InputError, NnmintWarning, reconcile, reconcile_dataset
from tests.support import long_table, triple

KEYS = ["region", "store"]
LINKS = pd.DataFrame({"parent": "T", "child": ["A", "B"], "weight": [2, 4], "note": "7 a"})
BY_ID = long_table(["unique_id"], [("T",), ("A",), ("B",)], [100, 10, 20])


def shops(of_leeds="North", north="North", days=1):
    sums = [(None, None), (north, None), ("South", None)]
    series = [*sums, ("North", "York"), (of_leeds, "Leeds"), ("South", "Bath")]
    return long_table(KEYS, series, [[value] * days for value in (100, 60, 40, 25, 30, 40)])


def warned(call):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        call()
    return [str(warning.message) for warning in caught if warning.category is NnmintWarning]


def warnings_on_files(folder, table, **options):
    table.to_parquet(folder / "in.parquet")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", NnmintWarning)
        report = reconcile_dataset(folder / "in.parquet", folder / "out", **options)
    return [(warning["code"], warning["count"], warning["example"]) for warning in report.warnings]


@pytest.mark.parametrize("typed", ["north", "North.", "North ", "North\u00a0", "\uff2eorth"])
def test_a_key_in_two_spellings_gives_a_warning(typed):
    (message,) = warned(lambda: reconcile(shops(typed, days=2), keys=KEYS))
    assert "spelt nearly alike" in message
    assert "'North'" in message
    assert repr(typed) in message


@pytest.mark.parametrize(
    ("one", "other", "count"),
    [
        ("007", "7", 1),
        ("7.0", "7", 1),
        ("é", "É", 1),
        ("a_01", "A 1", 1),
        ("A+", "A-", 0),
        ("10", "100", 0),
        ("1.05", "1.5", 0),
    ],
)
def test_which_values_are_alike(one, other, count):
    table = long_table(KEYS, [(one, None), (one, "York"), (other, "Leeds")], [10, 3, 4])
    assert len(warned(lambda: reconcile(table, keys=KEYS))) == count


@pytest.mark.parametrize("shard_by", [None, *KEYS])
def test_twins_that_leave_no_sum_short_are_ordinary(tmp_path, shard_by):
    table = shops().replace({"South": "north", "Leeds": "york"})
    assert warnings_on_files(tmp_path, table, keys=KEYS, shard_by=shard_by) == []


def test_groups_may_each_have_their_own_spelling():
    table = pd.concat(
        [shops().assign(firm="a"), shops().replace("North", "NORTH").assign(firm="b")]
    )
    assert warned(lambda: reconcile(table, keys=KEYS, group="firm")) == []


@pytest.mark.parametrize("options", [{}, {"period": "period"}])
def test_files_and_dask_tables_warn_once(tmp_path, options):
    table, options = shops("north", days=3).assign(period="day"), options | {"keys": KEYS}
    found = warnings_on_files(tmp_path, table, **options)
    assert found == [("similar-keys", 1, "region='North' and 'north'")]
    lazy = reconcile(dd.from_pandas(table, npartitions=5), **options)
    assert len(warned(lambda: lazy.compute(scheduler="sync"))) == 1


def test_the_parts_of_ids_are_checked_too():
    ids = ["*", "North", "North/York", "north/Leeds"]
    table = long_table(["unique_id"], zip(ids), [9, 9, 4, 5])
    with pytest.raises(InputError, match="'North' and 'north'"):
        reconcile(table, id_separator="/", strict=True)


@pytest.mark.parametrize("period", [None, "day", "2 days"])
def test_another_spelling_in_one_horizon_is_not_taken_for_a_lost_file(period):
    table = shops(days=2).assign(period="day")
    table.loc[table["store"].eq("York") & table["ds"].eq(date(2027, 1, 5)), "region"] = "NORTH"
    if period == "2 days":
        table = pd.concat([table, table[:1].assign(period=period)])
    with pytest.raises(InputError, match=r"has both region='NORTH' and 'North'") as caught:
        reconcile(table, keys=KEYS, period=period and "period")
    assert "lost file" not in str(caught.value)


@pytest.mark.parametrize(
    ("label", "hint"),
    [
        ("North Total", "subtotal. Write it as region='North', with null"),
        ("North - Subtotal", "subtotal. Write it as region='North', with null"),
        ("Total North", "subtotal. Write it as region='North', with null"),
        ("NORTH", "has both region='NORTH' and 'North'"),
    ],
)
def test_a_misnamed_aggregate_is_not_taken_for_a_leaf(label, hint):
    with pytest.raises(InputError, match=hint) as caught:
        reconcile(shops(north=label), keys=KEYS)
    assert "leaf" not in str(caught.value)


@pytest.mark.parametrize("suffix", ["csv", "parquet"])
def test_a_list_of_links_names_its_unused_numbers(tmp_path, suffix):
    path = tmp_path / f"links.{suffix}"
    rooted = pd.concat([LINKS, pd.DataFrame({"child": ["T"]})])
    getattr(rooted, f"to_{suffix}")(path)
    found = warnings_on_files(tmp_path, BY_ID, hierarchy=path)
    assert found == [("unused-column", 1, "'weight'")]
    lazy = reconcile(dd.from_pandas(BY_ID, npartitions=2), hierarchy=path)
    assert len(warned(lambda: lazy.compute(scheduler="sync"))) == 1


def test_a_model_without_a_point_forecast_is_pointed_to_its_median():
    table = triple([10, 3, 4], "NHITS-median").assign(**{"NHITS-lo-90": 1, "NHITS-hi-90": 20})
    with pytest.raises(InputError, match="Did you mean 'NHITS-median'"):
        reconcile(table, keys="item", value="NHITS")


def test_links_in_memory_or_in_files_that_differ_name_their_unused_numbers(tmp_path):
    with pytest.warns(NnmintWarning, match="columns of numbers are not used.*'weight'"):
        reconcile(BY_ID, hierarchy=LINKS)
    (folder := tmp_path / "links").mkdir()
    LINKS[:1].drop(columns="weight").to_csv(folder / "a.csv", index=False)
    LINKS[1:].to_csv(folder / "b.csv", index=False)
    assert warnings_on_files(tmp_path, BY_ID, hierarchy=folder) == [
        ("unused-column", 1, "'weight'")
    ]


@pytest.mark.thorough
@pytest.mark.parametrize("options", [{}, {"period": "period"}])
@pytest.mark.parametrize("key", KEYS)
def test_shards_see_spellings_that_lie_in_different_shards(tmp_path, key, options):
    table = shops("north", days=2).assign(period="day")
    found = warnings_on_files(tmp_path, table, keys=KEYS, shard_by=key, **options)
    assert found == [("similar-keys", 1, "region='North' and 'north'")]


@pytest.mark.parametrize(("label", "hint"), [("North Total", "subtotal"), ("NORTH", "has both")])
def test_shards_explain_a_misnamed_aggregate(tmp_path, label, hint):
    with pytest.raises(InputError, match=hint):
        warnings_on_files(tmp_path, shops(north=label), keys=KEYS, shard_by="store")


def test_shards_name_another_spelling_in_one_horizon(tmp_path):
    table = shops(days=2)
    table.loc[table["store"].eq("York") & table["ds"].eq(date(2027, 1, 5)), "region"] = "NORTH"
    with pytest.raises(InputError, match="has both region='NORTH' and 'North'"):
        warnings_on_files(tmp_path, table, keys=KEYS, shard_by="store")


@pytest.mark.parametrize(("name", "meant"), [("half-year", "6 months"), ("biweekly", "2 weeks")])
def test_an_unknown_period_is_pointed_to_its_own_length(name, meant):
    with pytest.raises(InputError, match=f"Did you mean '{meant}'"):
        reconcile(shops().assign(period=name), keys=KEYS, period="period")
