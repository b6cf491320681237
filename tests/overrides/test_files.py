"""Overrides as planners save them, through the command."""

import os
from datetime import datetime
from pathlib import Path

import dask.dataframe as dd
import openpyxl
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose

from nnmint_dask import InputError, reconcile, reconcile_dataset
from tests.overrides.support import KEYS, bottom_plan, shop
from tests.support import in_order, nnmint, read_sorted

ORDER = [*KEYS, "ds"]
# The first store gains 10% on the first day, and the second store's b loses 1.5 on both.
PLAN = [11, 20, 22, 40, 30, 60, 38.5, 78.5]


@pytest.fixture(autouse=True)
def forecasts(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shop(days=2).to_parquet("in", partition_cols=["ds"])


def run(overrides, *flags):
    return nnmint(
        "reconcile", "in", "out", "--keys", "store,item", "--overrides", overrides, *flags
    )


def plan_from(overrides, *flags):
    done = run(overrides, "--strict", *flags)
    assert done.exit_code == 0, done.output
    return bottom_plan(read_sorted("out", ORDER).replace("", None))


def refusal_of(overrides, *flags):
    done = run(overrides, *flags)
    assert done.exit_code == 1, done.output
    assert not list(Path().glob("out/**/*.parquet"))
    return done.output


def csv(text, name="plan.csv", encoding="utf-8"):
    Path(name).write_text(text, encoding)
    return name


def workbook(rows, **formats):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    for cell, code in formats.items():
        book.active[cell].number_format = code
    book.save("plan.xlsx")
    return "plan.xlsx"


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("store,item,ds,percent,add\ns1,,2027-01-04,10,\ns2,b,,,-1.5\n", "utf-8"),
        ("Store;Item;DS;Percent;Add\r\ns1;;04.01.2027;+10 %;\r\ns2;b;;;-1,5\r\n", "utf-8-sig"),
        (
            "Plan\n\nstore\titem\tds\tpercent\tadd\ns1\t\t4 Jan 2027\t10%\t\n\ns2\tb\t\t\t(1.50)",
            "utf-16",
        ),
        (",store,item,ds,set,percent,add\n0, s1 ,,2027-01-04,,10.0,\n1,s2,b,,n/a,,−1.5\n", "utf-8"),
    ],
    ids=["plain", "German", "with a title", "from pandas"],
)
def test_csv(text, encoding):
    assert_allclose(plan_from(csv(text, encoding=encoding)), PLAN)


@pytest.mark.parametrize(("cell", "code"), [(10, "0"), ("+10%", "@"), (0.1, "0%"), (10, '0"%"')])
def test_a_percent_in_a_workbook(cell, code):
    rows = [
        ["January's changes"],
        ["Store", "Item", "ds", "Percent", "Add", "Reason"],
        ["s1", None, datetime(2027, 1, 4), cell, None, "sale"],
        [],
        ["s2", "b", None, None, -1.5],
    ]
    assert_allclose(plan_from(workbook(rows, D3=code)), PLAN)
    found = pd.read_parquet("out").filter(like="override").drop_duplicates().dropna(how="all")
    assert sorted(found.fillna("").to_numpy().tolist()) == [
        ["add -1.5", "line 5", ""],
        ["percent 10", "line 3", "sale"],
    ]


def test_percent_cells_beside_plain_ones():
    rows = [["store", "percent"], ["s1", 0.07], ["s2", 50]]
    assert_allclose(plan_from(workbook(rows, B2="0%"))[::2], [10.7, 21.4, 45, 60])
    assert set(pd.read_parquet("out")["override"].dropna()) == {"percent 7", "percent 50"}


def test_a_percentage_to_add_is_refused():
    message = refusal_of(workbook([["store", "add"], ["s1", 0.1]], B2="0%"))
    assert "line 2: '0.1' in column 'add' is shown as a percentage" in message


def test_text_that_is_no_number_is_named_by_its_row_in_parquet():
    pd.DataFrame({"store": ["s1", "s2"], "add": ["5", "five"]}).to_parquet("plan.parquet")
    assert "plan.parquet, row 2: 'five' in column 'add' is not a" in refusal_of("plan.parquet")


def test_parquet_with_text():
    rows = {"store": ["s1", "s2"], "item": ["", "b"], "ds": ["2027-01-04", None]}
    pd.DataFrame(rows | {"percent": [" +10%", ""], "add": [None, -1.5]}).to_parquet("plan.parquet")
    assert_allclose(plan_from("plan.parquet"), PLAN)


def test_a_folder_with_a_file_for_each_planner():
    os.mkdir("plans")
    csv("store,ds,percent\ns1,2027-01-04,10\n", "plans/north.csv")
    csv("store,item,add\ns2,b,-1.5\n", "plans/south.csv")
    assert_allclose(plan_from("plans"), PLAN)
    lines = set(pd.read_parquet("out")["override_line"].dropna())
    assert lines == {"north.csv line 2", "south.csv line 2"}


def test_the_total_needs_no_key():
    assert_allclose(plan_from(csv("percent\n100%\n"))[::2], [20, 40, 60, 80])


def test_a_night_without_overrides():
    assert_allclose(plan_from(csv("store,item,percent\n"))[::2], [10, 20, 30, 40])


def test_fractions_for_percentages_are_pointed_out():
    assert "Every percent is below 1" in run(csv("store,percent\ns1,0.1\n")).output


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("store,set\ns1,5\n\nS2,5", "line 4: no forecast has store='S2'. Did you mean 's2'?"),
        ("store,ds,set\ns1,2027-01-06,5", "line 2: no forecast has ds='2027-01-06'. Did you mean"),
        ("store,set\nTotal,5", "no forecast has store='Total'.\nCorrect or remove each. Leave"),
        ("store,set\n" + "\n".join(f"x{k},1" for k in range(7)), "line 7 and line 8: these match"),
        ("store,set,add\ns1,5,\ns2,1,\ns1,,2", "line 2 and line 4: both override store=s1"),
        ("store,ds,add\ns1,,5\ns1,2027-01-05,2", "line 2 and line 3: both override ds=2027-01-05"),
        ("store,set\n,5\ns1,6", "See plan.csv, line 2 and line 3"),
        ("store,set,add\ns1,5,1", "line 2: the row has set 5 and add 1"),
        ("store,set,reason\ns1,,closed", "line 2: the row has no change"),
        ("store,set\ns1,inf", "line 2: the row has set inf"),
        ("store,add\ns1,10%", "line 2: '10%' in column 'add' is not a number"),
        ("store;set\ns1;1.250", "could be 1.25 or 1250"),
        ("store,ds,set\ns1,04/01/2027,5", "is ambiguous"),
        ("store,change\ns1,5", "one or more of 'set', 'add' and 'percent'"),
        ("store,precent\ns1,5", "no column 'percent' in plan.csv, and 'precent' is spelt much"),
        ("stores,set\ns1,5", "no column 'store' in plan.csv, and 'stores' is spelt much"),
        ("shop,set\ns1,5", "no column 'store' in plan.csv, and 'shop' holds 's1'"),
        ("s1,5", "are 's1', '5'.\nIt needs a header"),
        (",item,set\ns1,a,5", "no column 'store' in plan.csv, and 'column_1' holds 's1'"),
        ("store,day,set\ns1,4.1.2027,5", "no column 'ds' in plan.csv, and 'day' holds dates"),
    ],
)
def test_refusals(text, message):
    assert message in refusal_of(csv(text)).replace(f"{Path.cwd()}/", "")


def test_too_many():
    pd.DataFrame({"ds": range(1_000_001), "set": 1}).to_parquet("plan.parquet")
    assert "the limit is 1,000,000" in refusal_of("plan.parquet")


@pytest.mark.parametrize("flags", [["--shard-by", "store"], ["--sample", "draw"]], ids=" ".join)
def test_options_that_do_not_combine(flags):
    done = run(csv("set\n1\n"), *flags)
    assert done.exit_code == 2
    assert "does not combine with" in done.output


def test_a_rerun_notices_a_changed_file():
    plan_from(csv("store,percent\ns1,10\n"))
    assert "nothing to do" in run("plan.csv").output
    assert "the input has changed since" in run(csv("store,percent\ns1,20\n")).output
    assert_allclose(plan_from("plan.csv", "--overwrite")[0], 12)


@pytest.mark.parametrize("is_changed", [False, True])
def test_finished_groups_are_reused_only_with_the_same_overrides(is_changed):
    def write(country, total):
        os.makedirs(f"groups/country={country}", exist_ok=True)
        table = shop().assign(forecast=lambda rows: rows["forecast"].replace(100, total))
        table.to_parquet(f"groups/country={country}/rows.parquet")

    def job():
        options = {"keys": KEYS, "group": "country", "keep_going": True}
        return reconcile_dataset("groups", "out", overrides="plan.csv", **options)

    write("DE", 100), write("FR", float("inf"))
    csv("country,store,percent\nDE,s1,10\nFR,s2,10\n")
    with pytest.raises(InputError, match="1 group failed"):
        job()
    write("FR", 100)
    if is_changed:
        csv("country,store,percent\nDE,s1,20\nFR,s2,10\n")
    report = job()
    assert (report.reused_rows, report.overrides, report.overridden_rows) == (
        9 * (not is_changed),
        2,
        2,
    )
    assert_allclose(pd.read_parquet("out")["forecast_plan"].max(), 107)
    assert_allclose(pd.read_parquet("out/country=DE")["forecast_plan"][0], 103 + 3 * is_changed)


def test_a_reason_stays_text_in_exports():
    csv('store,add,reason,owner\ns1,-1,"=HYPERLINK(""x"")",\ns2,1,007,north\n')
    plan_from("plan.csv", "--export", "both.csv")
    notes = set(pd.read_csv("both.csv")["override_note"].dropna())
    assert notes == {'reason: =HYPERLINK("x")', "reason: 007; owner: north"}
    csv('store,add,reason\ns1,-1,"=HYPERLINK(""x"")"\ns2,1,007\n')
    plan_from("plan.csv", "--overwrite", "--export", "one.csv")
    notes = pd.read_csv("one.csv", dtype=str)["override_note"].dropna()
    assert set(notes) == {'\'=HYPERLINK("x")', "007"}
    plan_from("plan.csv", "--overwrite", "--export", "one.xlsx")
    *_, column = openpyxl.load_workbook("one.xlsx").active.iter_cols(min_row=2)
    cells = {(cell.value, cell.data_type) for cell in column if cell.value}
    assert cells == {('=HYPERLINK("x")', "s"), ("007", "s")}


def test_a_delta_table():
    done = run(csv("store,percent,reason\ns1,10,sale\n"), "--format", "delta")
    assert done.exit_code == 0, done.output
    table = pl.read_delta("out").drop_nulls("override_note")
    assert_allclose(sorted(table["forecast_plan"]), [33, 66])


@pytest.mark.slow
def test_on_worker_processes():
    overrides = csv("store,item,ds,percent,add\ns1,,2027-01-04,10,\ns2,b,,,-1.5\n")
    assert_allclose(plan_from(overrides, "--scheduler", "processes", "--workers", "1"), PLAN)


@pytest.mark.parametrize("kind", [pl.from_pandas, pa.Table.from_pandas, lambda table: table])
def test_tables_in_memory(kind):
    rows = pd.DataFrame({"store": ["s1"], "percent": [10], "reason": ["sale"]})
    csv("store,percent,reason\ns1,10,sale\n")
    for overrides in (kind(rows), "plan.csv"):
        result = pa.table(reconcile(kind(shop()), keys=KEYS, overrides=overrides)).to_pandas()
        assert_allclose(bottom_plan(result), [11, 22, 30, 40])
        assert result["override_note"].dropna().to_dict() == {3: "sale"}


@pytest.mark.parametrize("partitions", [1, 3])
def test_a_dask_table(partitions):
    frame = dd.from_pandas(shop(days=2).astype({"ds": str}), npartitions=partitions)
    overrides = csv("store,item,ds,percent,add\ns1,,2027-01-04,10,\ns2,b,,,-1.5\n")
    reconcile(frame, keys=KEYS, overrides=overrides).to_parquet("lazy")
    result = in_order(pd.read_parquet("lazy"), ORDER).replace("", None)
    assert_allclose(bottom_plan(result), PLAN)
    assert result["override"].count() == 3
    misspelt = reconcile(frame, keys=KEYS, overrides=pd.DataFrame({"store": ["S1"], "set": 1}))
    with pytest.raises(InputError, match=r"row 1: no forecast has store='S1'\. Did you mean 's1'"):
        misspelt.compute()
