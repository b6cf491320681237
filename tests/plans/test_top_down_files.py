"""Top-down through the command, workflows and Dask tables, with history by group."""

from pathlib import Path

import dask.dataframe as dd
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from nnmint_dask import InputError, reconcile, reconcile_dataset
from tests.plans.test_top_down import BASE, KEYS, PAST, SERIES, S, history
from tests.support import in_order, long_table, nnmint, read_sorted

BY = ["country", *KEYS]
ORDER = [0, 1, 3, 4, 2, 5, 6]  # of the series, once sorted
OPTIONS = {"keys": KEYS, "group": "country", "method": "top-down", "proportions": "totals"}
FLAGS = ["--keys=region,store", "--group=country", "--method=top-down", "--proportions=totals"]
FORECASTS = pd.concat(long_table(KEYS, SERIES, BASE).assign(country=c) for c in ("DE", "FR"))
HISTORY = pd.concat([history().assign(country="DE"), history(PAST[::-1]).assign(country="FR")])
FROM_THE_TOTAL = [5, 35, 10, 50], [50, 10, 35, 5]


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    FORECASTS.to_parquet("in.parquet", index=False)
    HISTORY.to_parquet("history.parquet", index=False)


def assert_bottom(result, *by_country):
    table = in_order(result, BY) if isinstance(result, pd.DataFrame) else read_sorted(result, BY)
    assert_allclose(table.forecast_reconciled, [v for b in by_country for v in (S @ b)[ORDER]])


def test_the_command_reads_csv_history_and_keeps_a_level():
    HISTORY.to_csv("history.csv", index=False)
    done = nnmint(
        "reconcile", "in.parquet", "out", *FLAGS, "--history=history.csv", "--level=region"
    )
    assert done.exit_code == 0, done.output
    assert_bottom("out", [3.75, 26.25, 10 / 6, 50 / 6], [25, 5, 8.75, 1.25])


def test_a_workflow_takes_the_same_options():
    Path("flow.yaml").write_text(
        "jobs:\n- {input: in.parquet, output: out, keys: [region, store], group: country,\n"
        "   method: top-down, level: [region], proportions: average, history: history.parquet}\n"
    )
    assert nnmint("submit", "flow.yaml").exit_code == 0
    assert_bottom("out", [7.5, 22.5, 5, 5], [15, 15, 7.5, 2.5])


@pytest.mark.parametrize("past", ["history.parquet", HISTORY, dd.from_pandas(HISTORY, 3)], ids=type)
def test_dask_tables_take_history_in_any_form(past):
    scattered = dd.from_pandas(FORECASTS.sample(frac=1, random_state=0), 3, sort=False)
    assert_bottom(reconcile(scattered, history=past, **OPTIONS).compute(), *FROM_THE_TOTAL)


def test_groups_share_a_history_without_their_column():
    history().to_parquet("shared.parquet")
    reconcile_dataset("in.parquet", "out", history="shared.parquet", **OPTIONS)
    assert_bottom("out", FROM_THE_TOTAL[0], FROM_THE_TOTAL[0])


def test_each_value_column_is_split():
    table = FORECASTS.assign(other=2 * FORECASTS.forecast)
    result = reconcile(table, value=["forecast", "other"], history=HISTORY, **OPTIONS)
    assert_bottom(result.assign(forecast_reconciled=result.other_reconciled / 2), *FROM_THE_TOTAL)


def test_a_series_that_leaves_gives_up_its_share():
    table = long_table(KEYS, SERIES, [[value] * 2 for value in BASE]).iloc[:-1]
    options = OPTIONS | {"group": (), "allow_varying": True}
    result = reconcile(table, history=history(), **options).dropna().sort_values(["ds", "store"])
    assert_allclose(result.forecast_reconciled, [5, 35, 10, 50, 10, 70, 20])


def test_a_group_without_history_is_named_and_nothing_is_published():
    HISTORY[HISTORY.country == "DE"].to_parquet("history.parquet")
    done = nnmint("reconcile", "in.parquet", "out", *FLAGS, "--history=history.parquet")
    assert done.exit_code != 0
    assert "The history lacks every bottom series in country=FR" in done.output
    assert not list(Path().glob("out/**/*.parquet"))


def test_a_finished_output_is_stale_once_its_history_changes():
    def run(**more):
        return reconcile_dataset("in.parquet", "out", history="history.parquet", **OPTIONS, **more)

    assert [run().status, run().status] == ["done", "unchanged"]
    HISTORY.replace({"DE": "FR", "FR": "DE"}).to_parquet("history.parquet")
    with pytest.raises(InputError, match="input has changed"):
        run()
    run(overwrite=True)
    assert_bottom("out", *FROM_THE_TOTAL[::-1])


def test_the_output_may_not_hold_the_history():
    Path("past").mkdir()
    HISTORY.to_parquet("past/part.parquet")
    with pytest.raises(InputError, match="history"):
        reconcile_dataset("in.parquet", "past", history="past", overwrite=True, **OPTIONS)
    assert Path("past/part.parquet").exists()
