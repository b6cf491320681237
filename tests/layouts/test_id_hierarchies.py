"""Ids with a parent, child list or an S_df."""

from itertools import pairwise

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

from nnmint_dask import InputError, reconcile
from tests import oracle
from tests.layouts.test_frames import RESIDUALS
from tests.support import long_table, nnmint, read_sorted

PAIR = [("T", "A"), ("T", "B")]
TREE = [("T", "P"), ("T", "C"), ("P", "A"), ("P", "B")]
SUMS = np.array([[1, 1], [1, 0], [0, 1]])


def links(pairs):
    return pd.DataFrame(pairs, columns=["parent", "child"])


def by_id(ids, values, column="forecast"):
    return long_table(["unique_id"], [(name,) for name in ids], values, column)


def solved(forecasts, hierarchy, **options):
    result = reconcile(forecasts, hierarchy=hierarchy, **{"weights": "ols", **options})
    return result["forecast_reconciled"].to_numpy()


def summing_table():
    return pd.DataFrame({"unique_id": list("TAB"), "A": SUMS[:, 0], "B": SUMS[:, 1]})


@pytest.mark.parametrize("seed", range(12))
def test_an_id_with_several_parents_counts_once_in_each_ancestor(seed):
    rng, count = np.random.default_rng(seed), 14
    pairs = [(p, c) for c in range(1, count) for p in rng.integers(0, c, rng.integers(1, 4))]
    beneath = {}
    for node in reversed(range(count)):
        beneath[node] = set().union(*(beneath[c] for p, c in pairs if p == node)) or {node}
    leaves = sorted(beneath[0])
    S = np.array([[leaf in beneath[node] for leaf in leaves] for node in range(count)], float)
    base = oracle.random_base(rng, S)
    expected = oracle.nonnegative(S, oracle.covariance(S, "wls_struct"), base)
    found = solved(by_id(range(count), base), links(pairs), weights="wls_struct")
    assert_allclose(found, expected, atol=1e-9)


def test_repeated_links_and_lone_roots():
    hierarchy = links([*PAIR, ("T", "A"), (None, "T"), (None, "X"), (None, "Y")])
    found = solved(by_id("TABXY", [10, 3, 4, 6, -1]), hierarchy, weights="wls_struct")
    assert_allclose(found, [8.5, 3.75, 4.75, 6, 0])


def test_a_very_deep_chain_gets_its_mean():
    base = np.random.default_rng(0).uniform(0, 10, 20_000)
    found = solved(by_id(range(len(base)), base), links(pairwise(range(len(base)))))
    assert_allclose(found, base.mean())


def test_integer_ids_match_whatever_holds_them():
    hierarchy = links([(None, 1), (1, 20), (1, 10**15)])
    assert hierarchy["parent"].dtype == float
    assert_allclose(solved(by_id([1, 20, 10**15], [10, 3, 4]), hierarchy), [9, 4, 5])
    assert_allclose(solved(by_id(["1", "20", str(10**15)], [10, 3, 4]), hierarchy), [9, 4, 5])


def test_groups_share_the_hierarchy():
    shops = [by_id("TAB", [10, 3, 4]).assign(shop=1), by_id("BAT", [0, 8, 2]).assign(shop=2)]
    assert_allclose(solved(pd.concat(shops), links(PAIR), group="shop"), [9, 4, 5, 0, 5, 5])


def test_allow_varying_leaves_absent_ids_out():
    forecasts = by_id("TAC", [10, 3, 4])
    assert_allclose(solved(forecasts, links(TREE), allow_varying=True), [9, 4, 5])
    with pytest.raises(InputError, match=r"nothing beneath .*unique_id=P"):
        solved(by_id("TPC", [10, 3, 4]), links(TREE), allow_varying=True)


@pytest.mark.parametrize(
    ("ids", "hierarchy", "message"),
    [
        ("TABZ", links(PAIR), "1 id is not in the hierarchy.*unique_id=Z"),
        ("TA", links(PAIR), r"1 id of the hierarchy \(B\) has no row"),
        ("TABB", links(PAIR), "duplicate.*unique_id=B"),
        ("TAB", links([*PAIR, ("A", "X"), ("X", "T")]), "cycle: A > X > T > A"),
        ("TAB", links([*PAIR, ("B", "B")]), "cycle: B > B"),
        ("TAB", links([*PAIR, ("A", None)]), "Row 3 .* has no child"),
        ("TAB", links([]), "has no rows"),
        ("TAB", links([("T", ["A", "B"])]), "its own row"),
        ("TAB", links(PAIR).rename(columns={"child": "children"}), "Did you mean 'children'"),
        ("AB", links([(None, "A"), (None, "B")]), "no aggregate"),
        ("TAB", summing_table().assign(A=[2, 1, 0]), "2.0 for T in the column 'A'"),
        ("TAB", summing_table().assign(A=[None, 1, 0]), "nan for T in the column 'A'"),
        ("TAB", summing_table().assign(unique_id=list("TAA")), r"repeated id \(A\)"),
        ("TAB", summing_table().assign(A=[1, 1, 1]), "not a summing matrix"),
        ("TAB", summing_table().astype({"A": str}), "'A' .* holds text"),
        ("tAB", links(PAIR), "(?s)unique_id=t.*the hierarchy also has T"),
        ("TAB", SUMS, "not ndarray"),
    ],
)
def test_faults_are_named(ids, hierarchy, message):
    with pytest.raises(InputError, match=message):
        solved(by_id(ids, [1] * len(ids)), hierarchy)


@pytest.mark.parametrize("allow_varying", [False, True])
@pytest.mark.parametrize(
    ("pairs", "lost", "found"),
    [
        ([("TOTAL", "North"), ("Total", "South")], "TOTAL", "Total"),
        ([("Total", "north "), ("Total", "South"), (None, "North")], "north ", "North"),
    ],
)
def test_two_spellings_of_an_id_are_named(pairs, lost, found, allow_varying):
    forecasts = by_id(["Total", "North", "South"], [10, 3, 4])
    with pytest.raises(InputError, match=f"both '{lost}' and '{found}'") as raised:
        solved(forecasts, links(pairs), allow_varying=allow_varying)
    assert "allow_varying" not in str(raised.value)


def test_ids_that_are_spelt_alike_may_be_different_series():
    hierarchy = links([("T", "7"), ("T", "007"), ("T", "07")])
    assert_allclose(
        solved(by_id(["T", "7", "07"], [10, 3, 4]), hierarchy, allow_varying=True), [9, 4, 5]
    )


@pytest.mark.parametrize("name", ["S.parquet", "S.csv"])
def test_a_file_of_s_df_may_describe_its_rows(name, tmp_path):
    table = summing_table().assign(level=["top", "item", "item"])
    (table.to_csv if name == "S.csv" else table.to_parquet)(tmp_path / name, index=False)
    assert_allclose(solved(by_id("TAB", [10, 3, 4]), tmp_path / name), [9, 4, 5])


def sparse_table(kind):
    S = sparse.csc_matrix(SUMS.astype(kind))
    return pd.DataFrame.sparse.from_spmatrix(S, index=list("TAB"), columns=list("AB"))


@pytest.mark.parametrize(
    "make",
    [
        summing_table,
        lambda: summing_table().iloc[[2, 0, 1], ::-1],
        lambda: summing_table().astype({"A": bool, "B": "Int8", "unique_id": "category"}),
        lambda: summing_table().rename(columns={"unique_id": "series"}),
        lambda: summing_table().set_index("unique_id"),
        lambda: summing_table().set_index("unique_id").rename_axis(None),
        lambda: pl.from_pandas(summing_table()),
        lambda: summing_table().assign(level=["top", "item", None]),
        lambda: summing_table().assign(level="x").set_index("unique_id").rename_axis(None),
        lambda: summing_table().assign(level="x").rename(columns={"unique_id": "series"}),
        lambda: sparse_table(float).assign(level="x"),
        lambda: sparse_table(float),
        lambda: sparse_table(int).reset_index(names="unique_id"),
    ],
)
def test_forms_of_s_df(make):
    assert_allclose(solved(by_id("TAB", [10, 3, 4]), make()), [9, 4, 5])


def test_s_df_with_integer_labels():
    hierarchy = pd.DataFrame(SUMS, index=[0, 5, 6], columns=[5, 6])
    assert_allclose(solved(by_id([0, 5, 6], [10, 3, 4]), hierarchy), [9, 4, 5])


@pytest.mark.parametrize(
    "hierarchy",
    [links(PAIR), summing_table().rename(columns={"unique_id": "node"}).iloc[[2, 0, 1]]],
)
def test_the_command_with_another_id_column_y_df_and_two_models(hierarchy, tmp_path):
    history = by_id("TAB", RESIDUALS, "residual").assign(y=20.0)
    history = history.assign(ets=20 - history["residual"], naive=19.0).drop(columns="residual")
    tables = {"f": by_id("TAB", [10, 3, 4], "ets").assign(naive=[2, 8, 0]), "y": history}
    for name, table in {**tables, "h": hierarchy}.items():
        table.rename(columns={"unique_id": "node"}).to_parquet(tmp_path / name)
    result = nnmint(
        *("reconcile", tmp_path / "f", tmp_path / "out", "--hierarchy", tmp_path / "h"),
        *("--id", "node", "--value", "ets,naive"),
        *("--weights", "wls_var", "--residuals", tmp_path / "y"),
    )
    assert result.exit_code == 0, result.output
    out = read_sorted(tmp_path / "out", ["node"])
    assert_allclose(out["ets_reconciled"], [3.724832, 4.422819, 8.147651], atol=1e-6)
    assert_allclose(out["naive_reconciled"], [5, 0, 5])
