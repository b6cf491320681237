"""`--where` on files."""

from datetime import date, datetime
from decimal import Decimal
from zoneinfo import ZoneInfo

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from nnmint_dask import InputError, reconcile_dataset
from tests.platforms.support import FIRST, FLAGS, OLS, SECOND, THIRD, answers, night, reconciled
from tests.support import nnmint

BASES = (FIRST, SECOND, THIRD)
BERLIN = ZoneInfo("Europe/Berlin")


def written(folder, values, layout, kind=None):
    """Three problems, each with one of the `values` in the column `run`."""
    rows = pa.concat_tables(night(base, day) for day, base in enumerate(BASES))
    rows = rows.append_column("run", pa.array([v for v in values for _ in range(3)], kind))
    (folder / "in").mkdir()
    if layout == "csv":
        rows.to_pandas(integer_object_nulls=True).to_csv(folder / "in/all.csv", index=False)
    elif layout == "folders":
        pq.write_to_dataset(rows, folder / "in", partition_cols=["run"])
    else:
        pq.write_table(
            rows,
            folder / "in/all.parquet",
            row_group_size={"one row group": 9, "row groups": 2}[layout],
        )
    return folder / "in"


@pytest.mark.thorough
@pytest.mark.parametrize("layout", ["one row group", "row groups", "folders", "csv"])
@pytest.mark.parametrize(
    ("values", "where", "kept"),
    [
        ([date(2027, 1, d) for d in (3, 4, 5)], "run = 2027-01-04", [1]),
        ([date(2027, 1, d) for d in (3, 4, 5)], "run>='2027-01-04' AND ds<2027-01-06", [1]),
        ([f"2027-01-04T{h}:00:00" for h in (10, 11, 12)], "run <= '2027-01-04 10:00'", [0]),
        ([9, 10, 11], "run > 9", [1, 2]),
        ([9, 10, 11], "run <= 10.5 and run <> 9", [1]),
        ([9, None, 11], "run != 11", [0]),
        (["007", "7", "07"], "run == 007", [0]),
        (["it's", "a and b", "x = 1"], "\"run\" != 'it''s' and `run` != \"x = 1\"", [1]),
        (["__import__('os')", "b", "c"], "run = \"__import__('os')\"", [0]),
    ],
)
def test_the_same_rows_match_in_every_layout(tmp_path, layout, values, where, kept):
    source = written(tmp_path, values, layout)
    assert reconciled(source, tmp_path / "out", where=where) == answers(*(BASES[k] for k in kept))


@pytest.mark.parametrize("layout", ["one row group", "row groups"])
@pytest.mark.parametrize(
    ("values", "kind", "where", "kept"),
    [
        ([0.1, 0.2, 0.3], pa.float32(), "run = 0.1", [0]),
        ([Decimal("0.10"), Decimal("0.20"), None], None, "run > 0.105", [1]),
        ([2**53, 2**53 + 1, 1], None, f"run = {2**53 + 1}", [1]),
        ([1, 2, 3], pa.uint8(), "run > -1 and run < 1000", [0, 1, 2]),
        ([True, False, None], None, "run = false", [1]),
        (
            [datetime(2027, 1, 4, h) for h in (0, 1, 2)],
            pa.timestamp("ns"),
            "run > 2027-01-04",
            [1, 2],
        ),
        (
            [datetime(2027, 1, 4, h, tzinfo=BERLIN) for h in (0, 1, 2)],
            None,
            "run = 2027-01-04",
            [0],
        ),
        (
            [datetime(2027, 1, 4, h, tzinfo=BERLIN) for h in (0, 1, 2)],
            None,
            "run = 2027-01-04T00:00Z",
            [1],
        ),
    ],
)
def test_a_value_is_read_in_the_type_of_its_column(tmp_path, layout, values, kind, where, kept):
    source = written(tmp_path, values, layout, kind)
    assert reconciled(source, tmp_path / "out", where=where) == answers(*(BASES[k] for k in kept))


def test_other_folders_are_not_opened_and_may_change(tmp_path):
    source, where = written(tmp_path, ["a", "b", "c"], "folders"), "run = b"
    next((source / "run=a").iterdir()).write_bytes(b"half written")
    assert reconciled(source, tmp_path / "out", where=where) == answers(SECOND)
    (source / "run=c").rename(source / "run=d")
    assert reconcile_dataset(source, tmp_path / "out", where=where, **OLS).status == "unchanged"
    with pytest.raises(InputError, match=r"other settings \(where\)"):
        reconcile_dataset(source, tmp_path / "out", where="run = d", **OLS)


def test_a_file_that_its_statistics_rule_out_may_have_other_columns(tmp_path):
    (tmp_path / "in").mkdir()
    pq.write_table(night(THIRD, run=1, old="x"), tmp_path / "in/a.parquet")
    pq.write_table(night(FIRST, run=2), tmp_path / "in/b.parquet")
    assert reconciled(tmp_path / "in", tmp_path / "out", where="run = 2") == answers(FIRST)


def test_residuals_of_the_same_run_are_picked_whatever_their_times(tmp_path):
    pq.write_table(night(FIRST, run=2), tmp_path / "in.parquet")
    # Equal variances give the answer of `ols`. Those of the other run would not.
    errors = [
        night(own, day, run=run)
        for run, own in [(1, (1, 9, 1)), (2, (1, 1, 1))]
        for day in (-2, -1)
    ]
    errors = pa.concat_tables(errors).rename_columns({"forecast": "residual"})
    for name, rows in (("by run", errors), ("of this run", errors[6:].drop_columns("run"))):
        pq.write_table(rows, tmp_path / f"{name}.parquet")
        options = {"weights": "wls_var", "residuals": tmp_path / f"{name}.parquet"}
        where = "run = 2 and ds >= 2027-01-04"
        assert reconciled(
            tmp_path / "in.parquet", tmp_path / name, where=where, **options
        ) == answers(FIRST)


@pytest.mark.parametrize(
    ("where", "code", "phrase"),
    [
        ("", 2, "needs a column at its end"),
        ("run", 2, "needs a comparison"),
        ("run = ", 2, "needs a value"),
        ("run = a or run = b", 2, "needs 'and' at 'or run = b'"),
        ("run in (1, 2)", 2, "needs a comparison at 'in (1, 2)'"),
        ("run = a and", 2, "needs a column"),
        ("run = 'a", 2, "needs a value"),
        ("run = null", 2, "cannot compare with null"),
        ("__import__('os').system('true')", 2, "needs a comparison"),
        (" and ".join(["run = a"] * 101), 2, "at most 100"),
        ("rnu = a", 1, "Did you mean 'run'"),
        ("run = z", 1, "has run = z"),
        ("run > 3", 1, "holds 'a', which is not a number"),
        ("run = 2027-01-04", 1, "which is not a date"),
        ("ds = monday", 1, "cannot be compared with 'monday'"),
        ("ds = 2027-13-01", 1, "cannot be compared"),
    ],
)
def test_a_bad_condition_gets_a_clear_error(tmp_path, where, code, phrase):
    source = written(tmp_path, ["a", "b", "c"], "one row group")
    refused = nnmint("reconcile", source, tmp_path / "out", *FLAGS, "--where", where)
    assert (refused.exit_code, phrase in refused.stderr) == (code, True), refused.stderr


def test_repeated_flags_all_hold_and_compare_passes_them_on(tmp_path):
    source = written(tmp_path, [1, 2, 3], "row groups")
    seen = pd.DataFrame({"item": ["A", "B"], "ds": date(2027, 1, 5), "y": [5, 0]})
    seen.to_parquet(tmp_path / "y.parquet")
    flags = ("--keys", "item", "--where", "run > 1", "--where", "run < 3")
    shown = nnmint("compare", source, "--actuals", tmp_path / "y.parquet", *flags)
    assert "--where 'run > 1 and run < 3'" in shown.stdout
