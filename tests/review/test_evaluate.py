import json
import tempfile
from datetime import date

import numpy as np
import pandas as pd
import pytest

from tests.review.outputs import (
    CROSSED,
    breakdowns,
    contents,
    crossed,
    evaluated,
    first_file,
    reconciled,
    saved,
    with_actuals,
    with_ids,
)
from tests.seams import set_limits, watch
from tests.support import long_table, nnmint, triple


def refusal(output, actuals, *flags, code=1):
    result = nnmint("evaluate", output, "--actuals", actuals, *flags)
    assert result.exit_code == code, result.output
    return result.stderr


def assert_scores(scores, rows, value):
    compared = rows.dropna(subset=["y", value])
    assert scores["forecasts"] == len(rows)
    assert scores["compared"] == len(compared)
    assert scores["without_actual"] == rows["y"].isna().sum()
    assert scores["without_base"] == (rows["y"].notna() & rows[value].isna()).sum()
    errors = compared[[value, f"{value}_reconciled"]].sub(compared["y"], axis=0)
    wanted = {"rmse": (errors**2).mean() ** 0.5, "mae": errors.abs().mean(), "bias": errors.mean()}
    for measure, (base, after) in wanted.items():
        expected = [base, after, 100 * (abs(after) - abs(base)) / abs(base)]
        found = np.array(list(scores[measure].values()), float)
        np.testing.assert_allclose(found, expected, atol=1e-9)


def assert_matches_pandas(found, output, actuals):
    rows = with_actuals(output, actuals)
    assert list(found) == ["forecast", "other"]
    for value, accuracy in found.items():
        for scores, own in breakdowns(accuracy, rows):
            assert_scores(scores, own, value)


@pytest.fixture
def small(tmp_path):
    """Under ols, 12 = 3 + 6 becomes 11 = 4 + 7."""
    return reconciled(tmp_path, triple([12, 3, 6]), "--keys", "item", "--weights", "ols")


@pytest.fixture
def regrouped(tmp_path, monkeypatch):
    """An output of a task per file, and actuals in one file that all of them need."""
    set_limits(monkeypatch, review_task_rows=1)
    forecasts, actuals = crossed()
    output = reconciled(tmp_path, forecasts, *CROSSED, partitions=["country", "ds"])
    return output, actuals, saved(actuals.sample(frac=1, random_state=0), tmp_path / "y.parquet")


def test_scores_worked_by_hand(small, tmp_path):
    actuals = saved(triple([999, 5, 5], "y"), tmp_path / "y.parquet")
    result = nnmint("evaluate", small, "--actuals", actuals)
    lines = [" ".join(line.split()) for line in result.stdout.splitlines()]
    assert "3 of 3 forecasts compared; 0 had no actual" in lines[0]
    assert lines[3] == "total 1 2.00 1.00 -50.0% 2.00 1.00 -50.0% 2.00 1.00 -50.0%"
    assert lines[4] == "item 2 1.58 1.58 0.0% 1.50 1.50 0.0% -0.500 0.500 0.0%"


@pytest.mark.thorough
@pytest.mark.parametrize("method", ["nonnegative", "unconstrained", "clip", "bottom-up"])
@pytest.mark.parametrize("partitions", [None, ["country", "ds"]])
def test_scores_match_pandas_despite_gaps(tmp_path, method, partitions):
    forecasts, actuals = crossed()
    forecasts.loc[[1, 20], "forecast"] = np.nan
    actuals.loc[4, "y"] = np.nan
    actuals = actuals.drop(index=20)
    flags = (*CROSSED, "--method", method, "--missing", "zero")
    output = reconciled(tmp_path, forecasts, *flags, partitions=partitions)
    found = evaluated(output, saved(actuals, tmp_path / "y.parquet"))
    assert_matches_pandas(found, output, actuals)
    assert list(found["other"]["by_level"]) == ["total", "item", "store", "store × item"]


def test_regrouping_leaves_no_files_and_never_writes_in_the_output(
    regrouped, tmp_path, monkeypatch
):
    output, actuals, path = regrouped
    temporary, written = tmp_path / "temporary", watch(monkeypatch, "write_file")
    temporary.mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(temporary))
    before = contents(output)
    assert_matches_pandas(evaluated(output, path), output, actuals)
    assert written
    assert all(name.startswith(str(temporary)) for name, _ in written)
    assert (contents(output), contents(temporary)) == (before, {})


def test_a_chosen_scratch_folder_is_left_empty(regrouped, tmp_path):
    output, actuals, path = regrouped
    found = evaluated(output, path, "--scratch", tmp_path / "scratch")
    assert_matches_pandas(found, output, actuals)
    assert list((tmp_path / "scratch").iterdir()) == []


def test_the_fragments_of_a_file_are_read_together(tmp_path, monkeypatch):
    forecasts, actuals = crossed()
    output = reconciled(tmp_path, forecasts, *CROSSED)
    pd.read_parquet(first_file(output)).to_parquet(first_file(output), row_group_size=5)
    set_limits(monkeypatch, fragment_rows=1, review_task_rows=1)
    found = evaluated(output, saved(actuals, tmp_path / "y.parquet"))
    assert_matches_pandas(found, output, actuals)


@pytest.mark.thorough
@pytest.mark.parametrize("form", ["timestamp", "utc", "hive", "csv"])
def test_times_match_however_they_are_stored(tmp_path, form):
    forecasts, actuals = crossed()
    output, stored = reconciled(tmp_path, forecasts, *CROSSED), actuals.rename(columns={"y": "n"})
    path = tmp_path / ("y.csv" if form == "csv" else "y.parquet")
    if form in ("timestamp", "utc"):
        stored["ds"] = pd.to_datetime(stored["ds"], utc=form == "utc")
    if form == "csv":
        stored.to_csv(path, index=False, sep=";", decimal=",")
    else:
        saved(stored, path, ["ds"] if form == "hive" else None)
    assert_matches_pandas(evaluated(output, path, "--actual", "n"), output, actuals)


def test_integer_horizons_sort_as_numbers(tmp_path):
    def numbered(frame):
        return pd.concat([frame.assign(ds=step) for step in (10, 9, 100)])

    output = reconciled(tmp_path, numbered(triple([9, 3, 4])), "--keys", "item", partitions=["ds"])
    found = evaluated(output, saved(numbered(triple([0, 1, 2], "y")), tmp_path / "y.parquet"))
    assert list(found["forecast"]["by_horizon"]) == ["9", "10", "100"]


def test_the_hour_that_repeats_keeps_its_order(tmp_path):
    times = ["2027-10-31", "2027-10-31 02:30:00+0200", "2027-10-31 02:00:00+0100", "2027-11-01"]
    utc = ["2027-10-31 23:00", "2027-10-31 01:00", "2027-10-31 00:30", "2027-10-30 22:00"]

    def timed(frame):
        instants = pd.to_datetime(utc, utc=True).tz_convert("Europe/Berlin")
        return pd.concat([frame.assign(ds=instant) for instant in instants])

    output = reconciled(tmp_path, timed(triple([9, 3, 4])), "--keys", "item")
    found = evaluated(output, saved(timed(triple([0, 1, 2], "y")), tmp_path / "y.parquet"))
    assert list(found["forecast"]["by_horizon"]) == times


def test_origins_with_other_series_and_times_share_their_actuals(tmp_path):
    early = triple([[7, 7], [3, 3], [4, 4]]).assign(origin="early")
    late = long_table(["item"], [(None,), ("A",), ("C",)], [[0, 9, 9], [0, 4, 4], [0, 5, 5]])
    late = late[late.forecast > 0].assign(origin="late")
    output = reconciled(tmp_path, pd.concat([early, late]), "--keys", "item", "--group", "origin")
    # Nothing forecasts B on the last day or C on the first, so those rows do not count.
    sold = [[3, 3, 3], [4, 4, np.inf], [np.inf, 5, 5]]
    actuals = long_table(["item"], [("A",), ("B",), ("C",)], sold, "y")
    found = evaluated(output, saved(actuals, tmp_path / "y.parquet"))["forecast"]
    assert found["overall"]["compared"] == 12
    assert found["by_level"]["total"]["bias"]["base"] == 0.5


def test_total_label_and_ragged_leaves(tmp_path):
    series = [("All", "All"), ("N", "All"), ("S", "All"), ("N", "a"), ("N", "b")]
    flags = ("--total-label", "All", "--childless", "leaf", "--method", "bottom-up")
    frame = long_table(["region", "store"], series, [20, 9, 5, 3, 4])
    output = reconciled(tmp_path, frame, "--keys", "region,store", *flags)
    actuals = long_table(["region", "store"], series, [999, 999, 6, 1, 2], "y")
    levels = evaluated(output, saved(actuals, tmp_path / "y.parquet"))["forecast"]["by_level"]
    assert [levels["total"]["mae"][k] for k in ("base", "reconciled")] == [20 - 9, 12 - 9]
    assert levels["region"]["mae"]["base"] == ((9 - 3) + (6 - 5)) / 2


def test_an_aggregate_of_nothing_has_no_actual(tmp_path):
    series = [("N", None), ("S", None), ("N", "a")]
    frame = long_table(["region", "store"], series, [4, 5, 3])
    output = reconciled(tmp_path, frame, "--keys", "region,store", "--childless", "zero")
    actuals = long_table(["region", "store"], series[2:], [1], "y")
    overall = evaluated(output, saved(actuals, tmp_path / "y.parquet"))["forecast"]["overall"]
    assert (overall["compared"], overall["without_actual"]) == (2, 1)


def test_a_total_sums_only_the_series_of_its_own_horizon(tmp_path):
    frame = triple([[10, 10], [3, 3], [4, 4]]).drop(index=5)
    output = reconciled(tmp_path, frame, "--keys", "item", "--allow-varying")
    actuals = saved(triple([[0, 0], [1, 2], [5, 50]], "y"), tmp_path / "y.parquet")
    total = evaluated(output, actuals)["forecast"]["by_level_and_horizon"]["total"]
    assert [scores["bias"]["base"] for scores in total.values()] == [10 - 6, 10 - 2]


def test_a_moved_hierarchy_is_asked_for(tmp_path):
    output, hierarchy, actuals = with_ids(tmp_path)
    moved = hierarchy.rename(tmp_path / "moved.parquet")
    assert "which is gone.\nPass --hierarchy" in refusal(output, actuals)
    levels = evaluated(output, actuals, "--hierarchy", moved)["forecast"]["by_level"]
    bias = {level: scores["bias"]["base"] for level, scores in levels.items()}
    assert bias == {"top": 20 - 9, "depth 1": 9 - 3, "bottom": (-1 + 2 + 2) / 3}


@pytest.mark.parametrize("children", [["A", "B", "a1", "new"], ["A", "a2", "a1", "B"]])
def test_a_hierarchy_with_other_ids_or_links_is_refused(tmp_path, children):
    output, hierarchy, actuals = with_ids(tmp_path)
    saved(pd.read_parquet(hierarchy).assign(child=children), hierarchy)
    assert f"The hierarchy {hierarchy} does not fit the output" in refusal(output, actuals)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda y: pd.concat([y, y[2:]]), "is a duplicate: item=B in ds=2027-01-04"),
        (lambda y: y.assign(y=[1, np.inf, 1]), "is infinite: item=A in ds=2027-01-04"),
        (lambda y: y.assign(ds=date(2020, 1, 1)), "start with ds=2020-01-01, and the forecasts"),
        (lambda y: y.assign(item=[None, "a", "b"]), "the times agree, but no bottom series"),
        (lambda y: y.assign(item=[None, "a", "b"]), "item='A' in the forecasts, but item='a'"),
        (lambda y: y.rename(columns={"y": "sales"}), "no column 'y' (--actual)"),
        (lambda y: y.assign(y="many"), "must hold numbers"),
        (lambda y: y.drop(columns="item"), "no column 'item'"),
    ],
)
def test_bad_actuals_are_named(small, tmp_path, change, message):
    actuals = saved(change(triple([10, 5, 5], "y")), tmp_path / "y.parquet")
    assert message in refusal(small, actuals)


@pytest.mark.parametrize("kind", ["S_df", "links"])
def test_each_level_of_a_crossed_hierarchy_holds_disjoint_series(tmp_path, kind):
    cells = [store + item for store in "xy" for item in "abc"]
    parts = {name: [cell for cell in cells if name in cell] for name in "xyabc"} | {"T": cells}
    ids = ["a", "x", *cells, "T", "b", "y", "c"]
    if kind == "S_df":
        table = pd.DataFrame({c: [c in parts.get(i, [i]) for i in ids] for c in cells})
        table["unique_id"] = ids
    else:
        pairs = [(name, cell) for name, own in parts.items() for cell in own]
        table = pd.DataFrame(pairs, columns=["parent", "child"])
    forecasts = long_table(["unique_id"], [(name,) for name in ids], [10] * len(ids))
    output = reconciled(tmp_path, forecasts, "--hierarchy", saved(table, tmp_path / "h.parquet"))
    actuals = long_table(["unique_id"], [(cell,) for cell in cells], [1] * 6, "y")
    levels = evaluated(output, saved(actuals, tmp_path / "y.parquet"))["forecast"]["by_level"]
    assert [(name, s["forecasts"], s["bias"]["base"]) for name, s in levels.items()] == [
        ("top", 1, 10 - 6),
        ("level 1 (x, …)", 2, 10 - 3),
        ("level 2 (a, …)", 3, 10 - 2),
        ("bottom", 6, 10 - 1),
    ]


@pytest.mark.thorough
@pytest.mark.parametrize("lacking", [["model"], ["model", "country"]])
@pytest.mark.parametrize("partitions", [None, ["model", "country", "ds"]])
def test_groups_share_actuals_that_lack_their_column(tmp_path, monkeypatch, lacking, partitions):
    set_limits(monkeypatch, review_task_rows=50)
    forecasts, actuals = crossed()
    models = [forecasts.assign(model=k, other=forecasts["other"] + k) for k in (1, 2)]
    flags = ("--keys", "store,item", "--group", "model,country", "--value", "forecast,other")
    output = reconciled(tmp_path, pd.concat(models), *flags, partitions=partitions)
    given = actuals
    if "country" in lacking:
        given = actuals[actuals["country"] == "DE"].drop(columns="country")
        actuals = pd.concat(given.assign(country=country) for country in ("DE", "FR"))
    assert_matches_pandas(evaluated(output, saved(given, tmp_path / "y.parquet")), output, actuals)


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("changes", "count", "example"),
    [
        ({"item": {"tea": "Tea"}}, 18, "item='tea' in the forecasts, but item='Tea' in"),
        ({"store": {"7": "7.0"}}, 12, "store='7' in the forecasts, but store='7.0' in"),
        ({"country": {"FR": "fr"}}, 1, "country='FR' in the forecasts, but country='fr' in"),
        ({"item": {"tea": "coffee"}, "country": {"FR": "IT"}}, 0, ""),
    ],
)
def test_actuals_with_keys_that_are_written_differently(regrouped, changes, count, example):
    output, actuals, path = regrouped
    saved(actuals.replace(changes), path)
    result = nnmint("evaluate", output, "--actuals", path, "--json")
    assert result.exit_code == 0, result.output
    found = json.loads(result.stdout)["warnings"]
    found = [w for w in found if w["code"] != "absent-actuals"]
    assert [(w["code"], w["count"]) for w in found] == ([("actual-keys", count)] if count else [])
    assert all(example in warning["example"] for warning in found)


def test_faults_in_aggregate_actuals_are_ignored(small, tmp_path):
    actuals = triple([np.inf, 5, 5], "y")
    found = evaluated(small, saved(pd.concat([actuals, actuals[:1]]), tmp_path / "y.parquet"))
    assert found["forecast"]["by_level"]["total"]["mae"]["base"] == 2


def test_wrong_usage_and_unfinished_outputs(small, tmp_path):
    actuals = saved(triple([10, 5, 5], "y"), tmp_path / "y.parquet")
    assert "Drop --hierarchy" in refusal(small, actuals, "--hierarchy", actuals, code=2)
    assert "--actual names 'item'" in refusal(small, actuals, "--actual", "item", code=2)
    (small / "_SUCCESS").unlink()
    assert "not a finished output" in refusal(small, actuals)


@pytest.mark.slow
def test_all_three_commands_run_on_a_cluster(regrouped, tmp_path):
    from distributed import LocalCluster

    output, actuals, path = regrouped
    before = contents(output)
    with LocalCluster(
        n_workers=1,
        threads_per_worker=2,
        host="127.0.0.1",
        protocol="tcp://",
        dashboard_address=None,
        scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
    ) as cluster:
        where = ("--scheduler", cluster.scheduler_address)
        assert_matches_pandas(evaluated(output, path, *where), output, actuals)
        assert nnmint("verify", output, *where).exit_code == 0
        page = tmp_path / "report.html"
        assert nnmint("report", output, "--to", page, "--actuals", path, *where).exit_code == 0
    assert "72 forecasts compared" in page.read_text()
    assert contents(output) == before
