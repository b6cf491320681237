"""Checks of the whole input, which files, tables in memory and Dask tables must agree on."""

import itertools
import json
import warnings

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from nnmint_dask import InputError, reconcile, reconcile_dataset
from tests.seams import set_limits
from tests.support import long_table, nnmint, triple

KEYS = ["store", "item"]
MARKS = ["", "All", "All items", "-1", "__total", "NA", "\\N", "NULL", "Total"]
# Least squares by hand: each item gets the x with (4x - 100) + (2x - 50) + (x - 10) = 0.
OLS_TOTAL = 4 * 160 / 7


def stores(no_store=None, no_item=None):
    """Stores (100, 50, 50) over four items of 10, on two days."""
    sums = [(no_store, no_item), ("s1", no_item), ("s2", no_item)]
    bottom = list(itertools.product(["s1", "s2"], ["1", "2"]))
    values = [[value] * 2 for value in (100, 50, 50, 10, 10, 10, 10)]
    return long_table(KEYS, sums + bottom, values)


@pytest.fixture(params=["files", "memory", "dask"])
def run(request, tmp_path, monkeypatch):
    """Return the reconciled forecasts in the order of the input's rows, and the warnings."""
    set_limits(monkeypatch, part_rows=1)

    def reconciled(frame, **options):
        frame = frame.reset_index(drop=True).reset_index(names="row")
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            if request.param == "files":
                frame.to_parquet(tmp_path / "in.parquet")
                paths = tmp_path / "in.parquet", tmp_path / "out"
                reconcile_dataset(*paths, overwrite=True, **options)
                result = pd.read_parquet(tmp_path / "out")
            elif request.param == "dask":
                result = reconcile(dd.from_pandas(frame, 3), **options).compute()
            else:
                result = reconcile(frame, **options)
        said = [str(w.message) for w in caught if w.category.__name__ == "NnmintWarning"]
        return result.sort_values("row")["forecast_reconciled"].to_numpy(), said

    return reconciled


@pytest.mark.thorough
@pytest.mark.parametrize("mark", MARKS)
def test_a_mark_in_a_key_that_is_never_null_is_refused(run, mark):
    with pytest.raises(InputError) as refused:
        run(stores(None, mark), keys=KEYS)
    assert f"item='{mark}' marks sums, pass total_label={json.dumps(mark)}" in str(refused.value)
    found, said = run(stores(None, mark), keys=KEYS, total_label=mark)
    assert (found[0], said) == (pytest.approx(80), [])


def test_a_mark_among_integers(run):
    frame = stores(None, "-1").astype({"item": int})
    with pytest.raises(InputError, match='total_label="-1"'):
        run(frame, keys=KEYS)
    assert run(frame, keys=KEYS, total_label=-1)[0][0] == pytest.approx(80)


def test_each_key_may_have_its_own_mark(run):
    frame = stores("Total", "All")
    with pytest.raises(InputError, match=r"(?s)no aggregate.*item='All', store='Total' mark sums"):
        run(frame, keys=KEYS)
    with pytest.raises(InputError, match=r'total_label=\["All", "Total"\]'):
        run(frame, keys=KEYS, total_label="Total")
    found, said = run(frame, keys=KEYS, total_label=["Total", "All"], weights="ols")
    assert (found[0], said) == (pytest.approx(OLS_TOTAL), [])


def test_a_mark_in_the_coarser_key_is_named_with_its_childless_row(run):
    frame = stores("All", None)
    with pytest.raises(InputError, match='total_label="All"'):
        run(frame, keys=KEYS)


def test_a_mark_in_a_key_that_is_also_null_may_be_a_brand(run):
    frame = triple([[10] * 4, [3] * 4, [4] * 4]).replace({"item": {"A": "All"}})
    found, [said] = run(frame, keys="item", weights="ols")
    assert_allclose(found, np.repeat([9, 4, 5], 4))
    assert "ordinary value: item='All'." in said
    with pytest.raises(InputError, match=r"(?s)strict.*item='All'"):
        run(frame, keys="item", strict=True)


def test_a_null_in_another_group_counts(run):
    frame = pd.concat([stores().assign(country="AT"), stores(None, "All").assign(country="DE")])
    [said] = run(frame, keys=KEYS, group="country")[1]
    assert "item='All'" in said


def regions(stores_of_na):
    series = [(region, store) for region in ("EU", "NA") for store in (None, "a", "b")]
    series[4:] = [("NA", store) for store in stores_of_na]
    return long_table(["region", "store"], series, [10, 3, 4, 2, 8, 0])


def test_a_value_with_nothing_beneath_it_is_no_sum(run):
    found, [said] = run(regions("cd"), keys="region,store", weights="ols")
    assert_allclose(found, [9, 4, 5, 5, 5, 0])
    assert "region='NA'" in said


def test_the_remedy_for_a_real_value_that_could_be_a_sum(run):
    with pytest.raises(InputError, match="'region': move that from `keys` to `group`"):
        run(regions("ab"), keys="region,store")
    found, said = run(regions("ab"), keys="store", group="region", weights="ols")
    assert_allclose(found, [9, 4, 5, 5, 5, 0])
    assert said == []


def test_ordinary_labels_are_no_marks(run):
    labels = ["牛奶", "All Bran", "All others", "N", "1", "-12", "Totally", "$", "Natal", "0"]
    frame = long_table(["item"], [(None,), *zip(labels)], [10] + [1] * 10)
    assert run(frame, keys="item")[1] == []


def test_margins_without_their_cells(run):
    series = [(None, None), ("web", None), ("shop", None), (None, "milk"), (None, "eggs")]
    with pytest.raises(InputError, match="There is no bottom series"):
        run(long_table(KEYS, series, [10, 4, 6, 3, 7]), keys=KEYS, childless="zero")
    with pytest.raises(InputError, match="There is no bottom series"):
        run(long_table(KEYS, series[:3], [10, 4, 6]), keys=KEYS, childless="zero")


def test_one_group_without_a_bottom_series_is_a_warning(run):
    frame = pd.concat([triple([10, 3, 4]).assign(shop="x"), triple([5, 0, 0])[:1].assign(shop="y")])
    found, [said] = run(frame, keys="item", group="shop", weights="ols", childless="zero")
    assert_allclose(found, [9, 4, 5, 0])
    assert "shop=y" in said


def test_leaves_alone_are_no_hierarchy(run):
    with pytest.raises(InputError, match="no aggregate"):
        run(long_table(KEYS, [("a", None), ("b", "1")], [1, 2]), keys=KEYS, childless="leaf")


@pytest.mark.parametrize("midnight", [" 00:00:00", "T00:00:00.000"])
def test_one_time_written_in_two_ways(run, midnight):
    frame = triple([[10] * 6, [3] * 6, [4] * 6]).astype({"ds": str})
    frame.loc[frame["item"] == "B", "ds"] += midnight
    assert_allclose(run(frame, keys="item", weights="ols")[0], np.repeat([9, 4, 5], 6))


def test_a_folder_called_null(tmp_path):
    stores(None, "NULL").to_parquet(tmp_path / "in", partition_cols=["item"])
    paths = tmp_path / "in", tmp_path / "out"
    with pytest.raises(InputError, match='total_label="NULL"'):
        reconcile_dataset(*paths, keys=KEYS)
    reconcile_dataset(*paths, keys=KEYS, total_label="NULL")
    assert pd.read_parquet(paths[1])["forecast_reconciled"].max() == pytest.approx(80)


def test_the_flag_is_repeated_and_never_split(tmp_path):
    stores("Total, all stores", "All").to_parquet(tmp_path / "in.parquet")
    command = "reconcile", tmp_path / "in.parquet", tmp_path / "out", "--keys", "store,item"
    labels = ["--total-label=Total, all stores", "--total-label=All"]
    assert nnmint(*command, *labels).exit_code == 0
    assert pd.read_parquet(tmp_path / "out")["forecast_reconciled"][0] == pytest.approx(80)
    assert "nothing to do" in nnmint(*command, *labels[::-1]).stdout
    assert nnmint("verify", tmp_path / "out").exit_code == 0


def test_a_workflow_lists_its_labels(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    stores("", "-1").to_parquet("in.parquet")
    job = "{input: in.parquet, output: out, keys: [store, item], total_label: ['', -1]}"
    (tmp_path / "flow.yaml").write_text(f"jobs: [{job}]")
    assert nnmint("submit", "flow.yaml").exit_code == 0
    assert pd.read_parquet("out")["forecast_reconciled"][0] == pytest.approx(80)


@pytest.mark.parametrize("label", ["Total", ["Total"], ("Total", "Total")])
def test_one_label_keeps_the_fingerprint_of_stored_outputs(tmp_path, label):
    triple([10, 3, 4]).fillna("Total").to_parquet(tmp_path / "in.parquet")
    reconcile_dataset(tmp_path / "in.parquet", tmp_path / "out", keys="item", total_label=label)
    manifest = pd.read_json(tmp_path / "out" / "_manifest.json", typ="series")
    assert manifest["settings"]["total_label"] == "Total"
    assert (
        manifest["settings_fingerprint"] == "5e0bc0ae136f0536a3cea04b6244fcc5"
    )  # as the first release wrote it
