"""`--id-separator`."""

import dask.dataframe as dd
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from nnmint_dask import InputError, reconcile
from tests.platforms.support import FIRST, answers
from tests.support import long_table, nnmint


def with_ids(ids, values=FIRST):
    return long_table(["unique_id"], [(one,) for one in ids], values)


@pytest.mark.thorough
@pytest.mark.filterwarnings("error::nnmint_dask.NnmintWarning")
@pytest.mark.parametrize(
    ("ids", "options"),
    [
        (["North", "North/007", "North/7"], {}),
        ([None, "A", "B"], {}),
        (["Total", "A", "B"], {"total_label": "Total"}),
        (["*/milk", "N/milk", "S/milk"], {}),
        (["N//", "N/1/a", "N/2/a"], {}),
        (["N/All", "N/a", "N/b"], {"total_label": "All"}),
        (["a.b", "a.b::1", "a.b::2"], {"id_separator": "::"}),
        (["N", "N/1", "N/2/milk"], {"childless": "leaf"}),
    ],
)
def test_the_parts_of_an_id_say_what_adds_up(ids, options):
    options = {"id_separator": "/", "weights": "ols"} | options
    table = with_ids(ids)
    assert_allclose(reconcile(table, **options)["forecast_reconciled"], answers(FIRST))
    lazy = reconcile(dd.from_pandas(table, npartitions=3), **options).compute(scheduler="sync")
    assert_allclose(lazy.sort_index()["forecast_reconciled"], answers(FIRST))


def test_top_down_takes_a_depth():
    table = with_ids(["*", "A", "B", "A/a", "A/b", "B/a", "B/b"], [100, 30, 10, 1, 3, 0, 0])
    options = {"id_separator": "/", "method": "top-down"}
    assert_allclose(
        reconcile(table, **options)["forecast_reconciled"], [100, 75, 25, 18.75, 56.25, 12.5, 12.5]
    )
    assert_allclose(
        reconcile(table, level=1, **options)["forecast_reconciled"], [40, 30, 10, 7.5, 22.5, 5, 5]
    )


def test_a_column_for_each_series_needs_no_other_hierarchy():
    result = reconcile(
        pd.DataFrame([FIRST], columns=["N", "N/a", "N/b"]), id_separator="/", weights="ols"
    )
    assert_allclose(result.iloc[0, 3:], answers(FIRST))


@pytest.mark.parametrize(
    ("ids", "options", "phrase"),
    [
        (["Total", "N/a", "N/b"], {}, 'unique_id=Total.*total_label="Total"'),
        (["N", "N/*", "N/b"], {}, "Two ids name the same series.*unique_id=N; unique_id=N/\\*"),
        (["N", "N/a", "N/a"], {}, "1 row is a duplicate"),
        (["N", "N-a", "N-b"], {}, "no aggregate.*Check the separator"),
        (["N", "N/a", "/" * 70], {}, "over 62 parts"),
        (["N", "N/a", "N/b"], {"keys": "a"}, "Pass either"),
        (["N", "N/a", "N/b"], {"id_separator": ""}, "one character or more"),
    ],
)
def test_ids_that_do_not_fit(ids, options, phrase):
    with pytest.raises(InputError, match=f"(?s){phrase}"):
        reconcile(with_ids(ids), **{"id_separator": "/"} | options)


def test_every_command_reads_them(tmp_path):
    source, output, seen = tmp_path / "f.csv", tmp_path / "out", tmp_path / "y.csv"
    with_ids(["N", "N/a", "N/b"]).to_csv(source, index=False)
    seen.write_text("unique_id,ds,y\nN/a,2027-01-04,4\nN/b,2027-01-04,5\n")
    flags = ("--id-separator", "/")
    assert "pass --id-separator" in nnmint("inspect", source).stdout
    shown = nnmint("inspect", source, *flags).stdout
    assert "No faults found" in shown
    assert shown.endswith("--id-separator /\n")
    assert nnmint("reconcile", source, output, *flags).exit_code == 0
    assert nnmint("verify", output).exit_code == 0
    assert "part 2" in nnmint("evaluate", output, "--actuals", seen).stdout
    assert nnmint("report", output, "--to", tmp_path / "page.html").exit_code == 0
    assert "--id-separator /" in nnmint("compare", source, "--actuals", seen, *flags).stdout
