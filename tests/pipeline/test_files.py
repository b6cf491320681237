"""However the rows are ordered, split into files and typed, the answers are the same."""

import json
from decimal import Decimal

import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from nnmint_dask import NnmintWarning, reconcile_dataset
from nnmint_dask._examples.tree import PaperTree
from tests import oracle
from tests.seams import set_limits, step_in, watch
from tests.support import DAY, in_order, long_table, read_sorted, triple

KEYS = ["a", "b", "c", "d"]


def random_data(rng, depths, weights, groups=3, days=4):
    """Return forecasts with their dense answers in `expected`, and residuals."""
    forecasts, residuals = [], []
    for group in range(groups):
        series = oracle.random_series(rng, depths)
        S = oracle.summing_matrix(series)
        errors = oracle.random_residuals(rng, S, 8)
        base = np.column_stack([oracle.random_base(rng, S) for _ in range(days)])
        W = oracle.covariance(S, weights, errors)
        expected = np.column_stack([oracle.nonnegative(S, W, column) for column in base.T])
        table = long_table(KEYS, series, base).assign(g=f"g{group}", expected=expected.ravel())
        forecasts.append(table)
        residuals.append(long_table(KEYS, series, errors, "residual").assign(g=f"g{group}"))
    return pd.concat(forecasts, ignore_index=True), pd.concat(residuals, ignore_index=True)


def write(frame, path, layout, rng):
    frame = frame.sample(frac=1, random_state=rng) if layout != "sorted" else frame
    if layout in ("sorted", "shuffled"):
        frame.to_parquet(path, index=False, row_group_size=50)
    elif layout == "files":
        path.mkdir()
        for k, own in frame.groupby(rng.integers(0, 5, len(frame))):
            own[list(rng.permutation(frame.columns))].to_parquet(path / f"{k}.parquet", index=False)
    else:
        frame.to_parquet(path, partition_cols=layout, index=False)


LAYOUTS = ["sorted", "shuffled", "files", ["g"], ["ds"], ["g", "ds"], ["ds", "a", "g"]]


@pytest.mark.thorough
@pytest.mark.parametrize("layout", LAYOUTS, ids=str)
@settings(max_examples=8)
@given(
    seed=st.integers(0, 2**32),
    depths=st.sampled_from([[4], [2, 2], [1, 1, 2]]),
    weights=st.sampled_from(["ols", "wls_struct", "wls_var", "mint_shrink"]),
    part_rows=st.sampled_from([1, 200, 10_000]),
    unit=st.sampled_from([1e-9, 1, 1e9]),
)
def test_any_split_agrees_with_nnls(
    tmp_path_factory, layout, seed, depths, weights, part_rows, unit
):
    folder, rng = tmp_path_factory.mktemp("split"), np.random.default_rng(seed)
    forecasts, residuals = random_data(rng, depths, weights)
    write(forecasts.assign(forecast=forecasts["forecast"] * unit), folder / "in", layout, rng)
    past_layout = LAYOUTS[rng.integers(len(LAYOUTS))]
    write(
        residuals.assign(residual=residuals["residual"] * unit), folder / "past", past_layout, rng
    )
    with pytest.MonkeyPatch.context() as small:
        set_limits(small, part_rows=part_rows, fragment_rows=100, batch_rows=70)
        options = {"keys": KEYS, "group": "g", "weights": weights}
        if weights in ("wls_var", "mint_shrink"):
            options["residuals"] = folder / "past"
        report = reconcile_dataset(folder / "in", folder / "out", **options)
    found, by = read_sorted(folder / "out", [*KEYS, "g", "ds"]), [*KEYS, "g", "ds"]
    assert found[[*by, "expected"]].equals(in_order(forecasts, by)[[*by, "expected"]])
    largest = forecasts["forecast"].abs().max()
    assert_allclose(found["forecast_reconciled"] / unit, found["expected"], atol=1e-9 * largest)
    assert (report.problems, report.rows, report.series) == (12, len(found), len(found) // 4)
    assert report.zeros == (found["expected"] == 0).sum()


def test_row_order_does_not_change_a_single_bit(tmp_path):
    rng = np.random.default_rng(1)
    forecasts, results = random_data(rng, [2, 2], "ols")[0], []
    for layout in ("sorted", "shuffled", "files"):
        write(forecasts, tmp_path / layout, layout, rng)
        reconcile_dataset(tmp_path / layout, tmp_path / f"{layout}-out", keys=KEYS, group="g")
        results.append(
            read_sorted(tmp_path / f"{layout}-out", [*KEYS, "g", "ds"])["forecast_reconciled"]
        )
    assert results[0].equals(results[1])
    assert results[0].equals(results[2])


@pytest.mark.thorough
@given(seed=st.integers(0, 2**32), depths=st.sampled_from([[4], [2, 2], [1, 1, 2]]))
def test_incomplete_levels_and_varying_series(tmp_path_factory, seed, depths):
    folder, rng, days = tmp_path_factory.mktemp("gaps"), np.random.default_rng(seed), []
    for day in range(3):
        series = oracle.random_series(rng, depths)
        series = series[:1] + [s for s in series[1:] if None not in s or rng.random() < 0.6]
        S = oracle.summing_matrix(series)
        base = oracle.random_base(rng, S)
        expected = oracle.nonnegative(S, oracle.covariance(S, "wls_struct"), base)
        days.append(long_table(KEYS, series, base).assign(ds=day, expected=expected))
    pd.concat(days).to_parquet(folder / "in.parquet")
    reconcile_dataset(folder / "in.parquet", folder / "out", keys=KEYS[::-1], allow_varying=True)
    found = pd.read_parquet(folder / "out")
    assert_allclose(found["forecast_reconciled"], found["expected"], atol=1e-8)


def many_problems(groups=40, days=50):
    day = triple([[10] * days, [3] * days, [4] * days])
    return pd.concat([day.assign(g=g) for g in range(groups)], ignore_index=True)


@pytest.mark.parametrize("group", [(), "g"])
def test_one_partition_with_many_problems_is_shared_among_tasks(tmp_path, group):
    frame = many_problems() if group else many_problems(1, 2_000)
    frame.to_parquet(tmp_path / "in.parquet")
    report = reconcile_dataset(
        tmp_path / "in.parquet", tmp_path / "out", keys="item", group=group, weights="ols"
    )
    assert 4 <= report.tasks <= 16
    found = pd.read_parquet(tmp_path / "out")
    assert len(found) == len(frame)
    assert_allclose(found["forecast_reconciled"], found["forecast"].map({10: 9, 3: 4, 4: 5}))


def test_an_unpartitioned_file_is_read_twice_however_many_tasks_there_are(tmp_path, monkeypatch):
    many_problems().sample(frac=1, random_state=0).to_parquet(tmp_path / "in.parquet")
    reads = watch(monkeypatch, "read_fragment")
    report = reconcile_dataset(tmp_path / "in.parquet", tmp_path / "out", keys="item", group="g")
    assert report.tasks > 3
    assert reads[0][1].names == ["g", "ds"]
    assert len(reads) == 2


def test_the_labels_of_new_items_do_not_keep_their_batches_alive(tmp_path, monkeypatch):
    def items(count):
        return pd.DataFrame({"store": "s", "item": [None, *map(str, range(count))]})

    n_items, periods, held = 20_000, 12, []
    items(n_items + periods - 1).assign(ds=periods, forecast=1.0).to_parquet(tmp_path / "in")
    (tmp_path / "past").mkdir()
    for t in range(periods):  # each with one new item
        items(n_items + t).assign(ds=t, residual=1.0).to_parquet(tmp_path / f"past/{t:02}.parquet")
    step_in(
        monkeypatch,
        "add_residuals",
        lambda add, *given: add(*given) or held.append(pa.total_allocated_bytes()),
    )
    options = {"keys": ["store", "item"], "weights": "wls_var", "residuals": tmp_path / "past"}
    reconcile_dataset(tmp_path / "in", tmp_path / "out", workers=1, **options)
    assert len(held) == periods
    assert held[-1] - held[1] < 4 * n_items  # the codes of one batch's stores


@pytest.mark.thorough
@pytest.mark.parametrize("varying", [False, True])
def test_residuals_are_gathered_once_per_group(tmp_path, monkeypatch, varying):
    many_problems(2, 1_000).to_parquet(tmp_path / "in", partition_cols=["g"])
    past = triple([[1, 2, 3], [1, 1, 0], [2, 0, 1]], "residual")
    pd.concat([past.assign(g=0), past.assign(g=1)]).to_parquet(tmp_path / "past.parquet")
    added = watch(monkeypatch, "add_residuals")
    options = {
        "weights": "mint_shrink",
        "residuals": tmp_path / "past.parquet",
        "allow_varying": varying,
    }
    report = reconcile_dataset(tmp_path / "in", tmp_path / "out", keys="item", group="g", **options)
    assert report.tasks >= 6
    assert [len(table) for _, table in added] == [9, 9]


def test_pandas_polars_and_duckdb_read_the_output(tmp_path):
    frame = pd.concat([triple([[2, 10], [8, 3], [0, 4]]).assign(g=g) for g in ("a/b c", "007")])
    frame.to_parquet(tmp_path / "in", partition_cols=["g", "item", "ds"], index=False)
    out = tmp_path / "out"
    reconcile_dataset(tmp_path / "in", out, keys="item", group="g", weights="ols")
    folders = {str(path.parent.relative_to(out)) for path in out.rglob("*.parquet")}
    assert folders == {f"g={g}/ds=2027-01-0{d}" for g in ("a%2Fb%20c", "007") for d in (4, 5)}
    assert {path.name for path in out.iterdir() if path.is_file()} == {"_SUCCESS", "_manifest.json"}
    assert not (out / "_staging").exists()
    pattern = f"{out}/**/*.parquet"
    for found in (
        pd.read_parquet(out),
        pl.read_parquet(pattern, hive_partitioning=True).to_pandas(),
        duckdb.execute("select * from read_parquet(?)", [pattern]).df(),
    ):
        found = in_order(found, ["g", "ds", "item"])
        assert found["g"].tolist() == ["007"] * 6 + ["a/b c"] * 6
        assert_allclose(found["forecast_reconciled"], [5, 5, 0, 9, 4, 5] * 2)


@pytest.mark.parametrize("labels", [("007", "7"), ("DE", None)])
def test_a_partition_that_readers_would_misread_becomes_a_column(tmp_path, labels):
    frame = pd.concat([triple([10, 3, 4]).assign(g=label) for label in labels])
    frame.to_parquet(tmp_path / "in", partition_cols=["g"], index=False)
    reconcile_dataset(tmp_path / "in", tmp_path / "out", keys="item", group="g")
    assert set(pq.read_table(tmp_path / "out")["g"].to_pylist()) == set(labels)


def test_partition_columns_that_files_repeat(tmp_path):
    frame = pl.from_pandas(triple([[10, 2], [3, 8], [4, 0]]))
    frame.write_parquet(tmp_path / "in", partition_by="ds")
    reconcile_dataset(tmp_path / "in", tmp_path / "out", keys="item", weights="ols")
    assert (tmp_path / "out" / "ds=2027-01-05").is_dir()
    assert_allclose(
        read_sorted(tmp_path / "out", ["ds", "item"])["forecast_reconciled"], [9, 4, 5, 5, 5, 0]
    )


def test_a_folder_name_that_says_less_than_its_files_is_ignored(tmp_path):
    (folder := tmp_path / "in" / "ds=2027-01").mkdir(parents=True)
    triple([[10, 2], [3, 8], [4, 0]]).to_parquet(folder / "0.parquet")
    assert reconcile_dataset(tmp_path / "in", tmp_path / "out", keys="item").problems == 2
    assert pd.read_parquet(tmp_path / "out")["ds"].min() == DAY


@pytest.mark.parametrize(
    "item",
    [
        pa.array([None, 1, 2], pa.int16()),
        pa.array([None, 2**63 + 1, 2**63 + 2], pa.uint64()),
        pa.array([np.nan, 1.0, 1.5]),
        pa.array([None, True, False]),
        pa.array([None, "", " "], pa.large_string()),
        pa.array([None, "a", "a\0"], pa.string_view()),
        pa.array([None, "x" * 500, "x" * 499 + "y"]),
        pa.array([None, "B", "A"]).dictionary_encode(),
        pa.array([None, b"a", b"\xff"]),
        pa.array([None, b"0" * 16, b"\xff" * 16], pa.binary(16)),
        pa.array([None, Decimal("1.5"), Decimal("2.5")]),
        pa.array([None, DAY, DAY.replace(day=5)]),
    ],
    ids=lambda array: str(array.type),
)
def test_every_column_comes_back_with_its_type_and_values(tmp_path, item):
    table = pa.table(
        {
            "item": item,
            "ds": pa.array([1_800_000_000_000] * 3, pa.timestamp("ms", "Europe/Berlin")),
            "forecast": pa.array([Decimal("10.0"), Decimal("3.0"), Decimal("4.0")]),
            "other": pa.array([2, 8, 0], pa.int8()),
            "tags": [["x"], [], None],
            "point": [{"x": 1, "y": "a"}, None, {"x": 2, "y": None}],
            "unused": pa.nulls(3, pa.float32()),
            "a.b": ["p", "p", "q"],
        }
    )
    pq.write_table(table, tmp_path / "in.parquet")
    options = {"keys": "item", "value": "forecast,other", "weights": "ols"}
    reconcile_dataset(tmp_path / "in.parquet", tmp_path / "out", **options)
    found, stored = pq.read_table(tmp_path / "out"), pq.read_table(tmp_path / "in.parquet")
    assert found.select(table.column_names).schema == stored.schema
    assert repr(found.select(table.column_names).to_pylist()) == repr(stored.to_pylist())
    assert_allclose(found["forecast_reconciled"], [9, 4, 5])
    assert_allclose(found["other_reconciled"], [5, 5, 0])


def test_files_of_one_level_each_with_types_that_differ_harmlessly(tmp_path):
    (folder := tmp_path / "in").mkdir()
    levels = {
        "total": {"item": [np.nan], "forecast": np.float32([10])},
        "a": {"item": pd.Categorical(["A"]), "forecast": [3]},
        "b": {"item": ["B"], "forecast": [4.0 + 1e-12]},
        "empty": {"item": [], "forecast": []},
    }
    for name, columns in levels.items():
        pd.DataFrame(columns).assign(ds=1).to_parquet(folder / f"{name}.parquet")
    (folder / "notes.txt").write_text("not data")
    (folder / "b.parquet.tmp").write_bytes((folder / "b.parquet").read_bytes())
    with pytest.warns(NnmintWarning, match="b.parquet.tmp"):
        reconcile_dataset(folder, tmp_path / "out", keys="item", weights="ols")
    found = read_sorted(tmp_path / "out", ["item"])
    assert found["forecast"].tolist() == [10, 3, 4.0 + 1e-12]
    assert_allclose(found["forecast_reconciled"], [9, 4, 5])


def test_the_manifest_describes_the_run(tmp_path):
    triple([2, 8, 0]).to_parquet(tmp_path / "in.parquet")
    report = reconcile_dataset(tmp_path / "in.parquet", tmp_path / "out", keys=["item"])
    manifest = json.loads((tmp_path / "out" / "_manifest.json").read_text())
    assert (manifest["settings"]["method"], manifest["settings"]["tolerance"]) == (
        "nonnegative",
        1e-9,
    )
    assert manifest["summary"]["zeros"] == report.zeros == 1
    assert [file["rows"] for file in manifest["files"]] == [3]
    with pytest.raises(AttributeError):
        report.zeros = 0


@pytest.mark.thorough
@pytest.mark.parametrize("labels", ["id-{:x}", "{0}-with-a-long-shared-middle-{1}"])
def test_a_deep_tree_with_a_label_for_every_node(tmp_path, labels):
    """Its keys are too many to sort as one number, and its rows too many for the small paths."""
    tree, rng = PaperTree(9), np.random.default_rng(0)
    keys, base = {}, tree.forecasts(0)
    for key in tree.codes:
        codes = tree.series_codes(key).tolist()
        text = (labels.format(c, 0) if "id" in labels else labels.format(c % 2, c) for c in codes)
        keys[key] = [label if code >= 0 else None for label, code in zip(text, codes, strict=True)]
    table = pa.table({**keys, "forecast": base, "series": np.arange(len(base))})
    days = [table.append_column("ds", pa.repeat(day, len(base))) for day in range(2)]
    shuffled = pa.concat_tables(day.take(rng.permutation(len(base))) for day in days)
    pq.write_table(shuffled, tmp_path / "in.parquet")
    reconcile_dataset(tmp_path / "in.parquet", tmp_path / "out", keys=list(keys))

    found = pd.read_parquet(tmp_path / "out").sort_values(["ds", "series"])
    first, second = found["forecast_reconciled"].to_numpy().reshape(2, -1)
    assert (first == second).all()
    S, bottom = tree.summing_matrix(), first[-tree.n_bottom :]
    gradient = S.T @ ((first - base) / S.sum(axis=1))
    assert_allclose(first, S @ bottom, rtol=1e-12)
    assert bottom.min() == 0
    assert np.abs(gradient[bottom > 0]).max() < 1e-10
    assert gradient.min() > -1e-10
