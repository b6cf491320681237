"""What `aggregate` refuses or warns of in values and keys, and what becomes of its ids."""

import json
import shlex
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest

from nnmint_dask import InputError, NnmintWarning, aggregate
from tests.review.outputs import faults, forge
from tests.support import long_table, nnmint

pytestmark = pytest.mark.filterwarnings("error::nnmint_dask.NnmintWarning")


def from_csv(folder, text, *flags):
    (folder / "tx.csv").write_text(text)
    return nnmint("aggregate", folder / "tx.csv", folder / "out", "--structure", "item", *flags)


def sales(items, values):
    return pd.DataFrame({"item": list(items), "ds": 1, "y": values})


def test_an_integer_that_text_would_lose_is_refused(tmp_path):
    refused = from_csv(tmp_path, "item,ds,y\na,2027-01-04,9007199254740993\n")
    assert refused.exit_code == 1
    assert "'y' is beyond 2**53" in refused.stderr
    assert from_csv(tmp_path, "item,ds,y\na,2027-01-04,9007199254740991\n").exit_code == 0
    assert pd.read_parquet(tmp_path / "out").y.tolist() == [9007199254740991] * 2


def test_so_is_a_decimal_but_not_a_float(tmp_path):
    sales("a", [Decimal(2**53 + 1)]).to_parquet(tmp_path / "sales.parquet")
    with pytest.raises(InputError, match=r"beyond 2\*\*53"):
        aggregate(tmp_path / "sales.parquet", tmp_path / "out", structure="item")
    assert aggregate(sales("ab", [1e20, 2e20]), structure="item").y.tolist() == [3e20, 1e20, 2e20]


@pytest.mark.parametrize(("items", "value"), [("aa", 1e308), ("ab", 1e308), ("ab", -1e308)])
def test_a_sum_that_overflows_is_refused(tmp_path, items, value):
    sales(items, value).to_parquet(tmp_path / "sales.parquet")
    with pytest.raises(InputError, match="sum of 'y' is too large for float64, at ds=1"):
        aggregate(tmp_path / "sales.parquet", tmp_path / "out", structure="item")
    assert not (tmp_path / "out" / "_SUCCESS").exists()


def test_verify_finds_sums_that_are_not_finite(tmp_path):
    assert from_csv(tmp_path, "item,ds,y\na,2027-01-04,1\nb,2027-01-04,2\n").exit_code == 0
    forge(tmp_path / "out", lambda rows: rows.assign(y=[np.inf, np.nan, 1]))
    assert "'y' is not finite in 2 rows." in faults(tmp_path / "out")


@pytest.mark.parametrize(
    ("row", "place"), [(",2027-01-05,3", "ds=2027-01-05"), (",,3", "a row without keys or a time")]
)
def test_a_null_key_is_named_in_a_whole_sentence(tmp_path, row, place):
    refused = from_csv(tmp_path, f"item,ds,y\na,2027-01-04,1\n{row}\n")
    assert f"The key 'item' is null, at {place} in " in refused.stderr


def stores(*rows):
    """Each row is a region, a store and the days of January on which it sold."""
    listed = [(r, s, pd.Timestamp(2027, 1, day), 1.0) for r, s, days in rows for day in days]
    return pd.DataFrame(listed, columns=["region", "store", "ds", "y"]).assign(item="tea")


@pytest.mark.parametrize("only", [None, "total"])
def test_a_store_that_moves_gives_a_warning(only):
    history = stores(("North", "s1", [6, 7]), ("South", "s1", [4, 5]), ("South", "s2", [4, 7]))
    moved = "store=s1, under region=South until 2027-01-05 and under region=North from 2027-01-06"
    with pytest.warns(NnmintWarning, match=f"both go on: {moved}"):
        aggregate(history, structure="item,region/store", only=only)


def test_moves_are_counted_across_files(tmp_path):
    (tmp_path / "sales").mkdir()
    for day, region in enumerate(("North", "South", "West"), 4):
        rows = stores((region, "s1", [day]), (region, "s2", [day]), ("North", "s3", [day]))
        rows.to_parquet(tmp_path / "sales" / f"{region}.parquet")
    done = nnmint(
        "aggregate", tmp_path / "sales", tmp_path / "out", "--structure", "region/store", "--json"
    )
    assert [(w["code"], w["count"]) for w in json.loads(done.stdout)["warnings"]] == [
        ("moved-keys", 2)
    ]


@pytest.mark.parametrize(
    ("south", "options"),
    [
        ([5, 6], {"structure": "region/store"}),
        ([6, 7], {"structure": "region,store"}),
        ([6, 7], {"structure": "item/store", "group": "region"}),
    ],
)
def test_a_name_that_two_parents_or_groups_share_is_ordinary(south, options):
    history = aggregate(stores(("North", "s1", [4, 5]), ("South", "s1", south)), **options)
    assert history.dropna().groupby("region").y.sum().to_dict() == {"North": 2, "South": 2}


def test_where_many_names_are_shared_one_that_seldom_sells_has_not_moved():
    shared = [(region, store, [4, 5]) for region in ("North", "South") for store in "abcde"]
    history = stores(*shared, ("North", "s3", [4]), ("South", "s3", [5]))
    assert aggregate(history, structure="region/store", only="total").y.tolist() == [11, 11]
    with pytest.warns(NnmintWarning, match="store=s3"):
        aggregate(history[history.store != "a"], structure="region/store")


def test_periods_keep_the_names_that_they_were_given():
    months = pd.DataFrame({"item": "a", "ds": pd.date_range("2027", periods=12, freq="MS"), "y": 1})
    history = aggregate(months, structure="item", only="total", per=["6 months", "12 months"])
    assert history.period.tolist() == ["6 months", "6 months", "12 months"]
    assert history.y.tolist() == [6, 6, 12]
    with pytest.raises(InputError, match="has no whole 6 months"):
        aggregate(months[:5], structure="item", per="6 months")


@pytest.mark.parametrize(
    "options",
    [
        {"structure": "store,item", "id": "unique_id"},
        {"structure": "store/item", "id": "series"},
        {"structure": "item", "id": "unique_id"},
        {"structure": "item", "id": "unique_id", "group": "store"},
        {"structure": "store,item", "id": "unique_id", "per": ["day", "week"]},
    ],
)
def test_inspect_knows_the_ids(tmp_path, options):
    bottom = [(store, item) for store in ("s1", "s2") for item in ("a", "b")]
    days = long_table(["store", "item"], bottom, np.full((4, 7), 1.5), "y")
    history = aggregate(days, **options).drop(columns=["store", "item"], errors="ignore")
    history.rename(columns={"y": "forecast"}).to_parquet(tmp_path / "in.parquet")
    command = nnmint("inspect", tmp_path / "in.parquet").stdout.splitlines()[-1]
    assert "--id-separator /" in command
    assert nnmint(*shlex.split(command)[1:]).exit_code == 0
    result = pd.read_parquet(tmp_path / "in_reconciled")
    assert result.forecast_reconciled.tolist() == pytest.approx(result.forecast.tolist())
