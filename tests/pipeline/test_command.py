"""`nnmint reconcile` on small tables: what each kind of row means, and what bad input gets."""

import re
import shlex
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from tests import oracle
from tests.seams import set_limits
from tests.support import OPTION_NAMES, flag, long_table, nnmint, triple

RESIDUALS = [[5, -1, 4, 0, 6, -2, 3, 1], [3, 0, 2, 1, 4, -1, 1, 2], [1, -2, 3, -1, 1, 0, 2, -1]]
RAGGED = [(None, None), ("A", None), ("A", "1"), ("A", "2"), ("B", None)]


@pytest.fixture
def run(tmp_path):
    def reconcile(frame, *flags, keys="item", residuals=None):
        if frame is not None:
            frame.to_parquet(tmp_path / "in", index=False)
        if residuals is not None:
            residuals.to_parquet(tmp_path / "past.parquet")
            flags = ("--residuals", tmp_path / "past.parquet", "--weights", "wls_var", *flags)
        paths = tmp_path / "in", tmp_path / "out"
        return nnmint("reconcile", *paths, "--keys", keys, "--weights", "ols", *flags)

    return reconcile


@pytest.fixture
def answer(run, tmp_path):
    def reconciled(*arguments, **options):
        result = run(*arguments, **options)
        assert result.exit_code == 0, result.output
        return pd.read_parquet(tmp_path / "out")["forecast_reconciled"].to_numpy()

    return reconciled


@pytest.fixture
def refusal(run, tmp_path):
    def message(*arguments, code=1, **options):
        result = run(*arguments, **options)
        assert result.exit_code == code, result.output
        assert not (tmp_path / "out" / "_SUCCESS").exists()
        assert not list(tmp_path.glob("out/**/*.parquet"))
        return result.stderr[result.stderr.index("error: ") :]

    return message


def assert_says(message, *phrases):
    assert [phrase for phrase in phrases if phrase not in message] == [], message


@pytest.mark.parametrize(
    ("base", "flags", "expected"),
    [
        ((2, 8, 0), (), (5, 5, 0)),
        ((10, -4, 8), (), (9, 0, 9)),
        ((10, -4, 8), ("--clip-base",), np.array([28, 2, 26]) / 3),
        ((np.nan, 3, 4), (), (7, 3, 4)),
        ((9, np.nan, 0), ("--missing", "zero"), (6, 3, 3)),
        ((16777218, 16777217, 1), (), (16777218, 16777217, 1)),
        ((2, 8, 0), ("--method", "clip"), (6, 6, 0)),
        ((2, 8, 0), ("--method", "bottom-up", "--weights", "mint_shrink"), (8, 8, 0)),
        ((2, 8, 0), ("--solver", "pcg", "--start", "base"), (5, 5, 0)),
    ],
)
def test_triples(answer, base, flags, expected):
    assert_allclose(answer(triple(base), *flags), expected, rtol=1e-12)


def test_ragged_tree(answer):
    frame = long_table(["a", "b"], RAGGED, [12, 7, 3, 3, 4])
    assert_allclose(answer(frame, "--childless", "leaf", keys="a,b"), [11.5, 7, 3.5, 3.5, 4.5])


def test_a_childless_aggregate_may_be_given_zero(answer):
    frame = long_table(["a", "b"], RAGGED, [8, 8, 3, 0, 4])
    assert_allclose(answer(frame, "--childless", "zero", keys="a,b"), [7, 7, 5, 2, 0])


def test_only_the_most_specific_childless_rows_become_leaves(answer):
    series = [(None,) * 3, ("A", None, None), ("A", "1", None), ("B", "1", "x")]
    frame = long_table(["a", "b", "c"], series, [10, 5, 3, 4])
    assert_allclose(answer(frame, "--childless", "leaf", keys="a,b,c"), [9.2, 4.4, 4.4, 4.8])


@pytest.mark.parametrize(
    "bottom",
    [
        [("1", "1"), ("1", "2"), ("2", "1"), ("2", "2")],
        [("A/V", "x"), ("A", "V/x"), ("A", "y")],
        [("ab", "c"), ("a", "bc"), ("abc", ""), ("", "abc")],
    ],
)
def test_labels_are_compared_as_values(answer, bottom):
    aggregates = {(a, None) for a, _ in bottom} | {(None, b) for _, b in bottom}
    series = [(None, None), *sorted(aggregates, key=str), *bottom]
    S = oracle.summing_matrix(series)
    base = oracle.random_base(np.random.default_rng(0), S)
    found = answer(long_table(["a", "b"], series, base), keys="a,b")
    assert_allclose(found, oracle.nonnegative(S, np.eye(len(S)), base), atol=1e-10)


def test_a_total_label_is_read_as_null_and_written_back(answer, tmp_path):
    frame, residuals = triple([10, 3, 4]).fillna("ALL"), triple(RESIDUALS, "residual").fillna("ALL")
    found = answer(frame, "--total-label", "ALL", residuals=residuals)
    assert_allclose(found, [8.147651, 3.724832, 4.422819], atol=1e-6)
    assert pd.read_parquet(tmp_path / "out")["item"].tolist() == ["ALL", "A", "B"]


@pytest.mark.parametrize("gaps", ["absent", "null"])
def test_residuals_with_a_late_start(answer, gaps):
    residuals = triple([*RESIDUALS[:2], [np.nan] * 3 + RESIDUALS[2][3:]], "residual")
    residuals = residuals.dropna(subset="residual") if gaps == "absent" else residuals
    found = answer(triple([10, 3, 4]), residuals=residuals)
    assert_allclose(found, [8.017241, 3.775862, 4.241379], atol=1e-6)


def test_a_new_item_moves_and_is_counted(run, tmp_path):
    result = run(triple([10, 3, 4]), residuals=triple([*RESIDUALS[:2], []], "residual"))
    assert "1 imputed" in result.stdout
    moved = pd.read_parquet(tmp_path / "out")["forecast_reconciled"][2]
    assert moved == pytest.approx(4 + 3 * 4.5 / 20.5)


def test_each_value_has_its_own_residuals(answer, tmp_path):
    residuals = triple(RESIDUALS, "forecast_residual").assign(other_residual=1.0)
    frame = triple([10, 3, 4]).assign(other=[2, 8, 0])
    found = answer(frame, "--value", "forecast,other", residuals=residuals)
    assert_allclose(found, [8.147651, 3.724832, 4.422819], atol=1e-6)
    assert_allclose(pd.read_parquet(tmp_path / "out")["other_reconciled"], [5, 5, 0])


def test_fixed_rows(answer):
    frame = triple([[10, 2, 10], [3, 8, 3], [4, 0, 4]])
    frame["signed"] = [True, True, None] + [False] * 6
    found = answer(frame, "--fixed", "signed").reshape(3, 3)
    assert_allclose(found.T, [[10, 4.5, 5.5], [2, 2, 0], [9, 4, 5]])


def test_the_summary(run, tmp_path):
    result = run(triple([[2, 10], [8, 3], [0, 4]]))
    lines = dict(line.strip().split("  ", 1) for line in result.stdout.splitlines()[1:])
    lines = {name: text.strip() for name, text in lines.items()}
    assert lines["problems"] == "2 in 1 group"
    assert lines["series"] == "3 (6 rows)"
    assert lines["forecasts at zero"] == "1"
    assert lines["output"] == str(tmp_path / "out")
    assert float(lines["worst optimality"]) <= 1e-9
    assert "reconciling: 1 of 1 tasks" in result.stderr
    assert "\x1b" not in result.output


WHERE = "country=DE/ds=2027-01-04"


def in_countries(bad):
    return pd.concat([triple([10, 3, 4]).assign(country="AT"), bad.assign(country="DE")])


@pytest.mark.parametrize(
    ("bad", "phrases"),
    [
        (triple([10, np.nan, 4]), (WHERE, "item=A", "--missing zero")),
        (triple([np.inf, 3, 4]), (WHERE, "the total", "infinite")),
        (triple([10, 3, -np.inf]), (WHERE, "item=B", "infinite")),
        (triple([10, 3, 4]).iloc[[0, 1, 2, 1]], (WHERE, "item=A", "duplicate", "Keep one")),
        (triple([10, 3, 4]).assign(ds=None), ("country=DE", "item=A", "no time")),
        (triple([10, 3, 4]).iloc[:1], (WHERE, "the total", "--childless leaf", "--childless zero")),
        (triple([[9, 9], [3, 3], [4]]), ("DE/ds=2027-01-05", "item=B", "--allow-varying")),
    ],
)
@pytest.mark.parametrize("partitions", [None, ["country", "ds"]])
def test_bad_rows_are_named(refusal, tmp_path, bad, phrases, partitions):
    in_countries(bad).to_parquet(tmp_path / "in", partition_cols=partitions, index=False)
    assert_says(refusal(None, "--group", "country"), *phrases)


def test_a_series_missing_from_a_horizon_that_another_task_solves(refusal, monkeypatch):
    set_limits(monkeypatch, part_rows=1)
    frame = triple([[9] * 4, [3] * 4, [4] * 4]).drop(index=10)
    assert_says(refusal(frame), "ds=2027-01-06", "item=B", "--allow-varying")


def test_duplicates_name_the_column_that_tells_them_apart(refusal):
    frame = pd.concat([triple([10, 3, 4]).assign(model=m, note="x") for m in ("ets", "arima")])
    message = refusal(frame)
    assert_says(message, "3 rows are duplicates", "'model'", "--group")
    assert "note" not in message


def test_leaves_that_would_overlap(refusal):
    series = [(None, None), ("North", None), (None, "milk"), ("South", "tea")]
    frame = long_table(["a", "b"], series, [1, 1, 1, 1])
    assert_says(refusal(frame, "--childless", "leaf", keys="a,b"), "overlap", "a=North", "b=milk")


@pytest.mark.parametrize("label", ["Total", "ALL", "<aggregated>", "(all)", "*", ""])
def test_a_total_label_is_suggested(refusal, label):
    assert_says(refusal(triple([10, 3, 4]).fillna(label)), f"--total-label {shlex.quote(label)}")


def test_no_aggregate_anywhere(refusal):
    assert_says(refusal(triple([10, 3, 4]).iloc[1:]), "no aggregate", "null")


def test_one_group_may_have_no_aggregate(answer):
    frame = in_countries(triple([10, 3, -4]).iloc[1:])
    assert_allclose(answer(frame, "--group", "country"), [9, 4, 5, 3, 0])


@pytest.mark.parametrize(
    ("flags", "nearest"),
    [(("--keys", "itme"), "item"), (("--value", "Forecast"), "forecast"), (("--time", "DS"), "ds")],
)
def test_a_misspelt_column(refusal, flags, nearest):
    assert_says(refusal(triple([10, 3, 4]), *flags), f"'{flags[1]}'", f"Did you mean '{nearest}'?")


@pytest.mark.parametrize(
    ("changes", "flags", "phrases"),
    [
        ({"forecast": "1"}, (), ("'forecast'", "numbers")),
        ({"item": [["a"], ["b"], None]}, (), ("'item'", "single values")),
        ({"forecast_reconciled": 1}, (), ("already a column",)),
        ({"f": "yes"}, ("--fixed", "f"), ("'f'", "true and false")),
        (
            {"f": True},
            ("--fixed", "f"),
            ("contradict", "ds=2027-01-04", "the total; item=A; item=B"),
        ),
        ({"forecast": [2, 8, 0]}, ("--max-iterations", "1"), ("ds=2027-01-04", "--max-iterations")),
    ],
)
def test_unusable_columns(refusal, changes, flags, phrases):
    assert_says(refusal(triple([10, 3, 4]).assign(**changes), *flags), *phrases)


@pytest.mark.parametrize(
    ("spoil", "phrases"),
    [
        (lambda r: r.iloc[[*range(24), 9]], ("appears twice", "ds=2027-01-05", "item=A")),
        (lambda r: r.replace(6.0, np.inf), ("infinite", "ds=2027-01-08", "the total")),
        (lambda r: r.assign(ds=r["ds"].where(r.index != 9)), ("no time", "item=A")),
        (lambda r: r.rename(columns={"residual": "resid"}), ("Did you mean 'resid'",)),
        (lambda r: r.assign(item=r["item"].fillna("") + "x"), ("two or more residuals",)),
    ],
)
def test_bad_residuals(refusal, spoil, phrases):
    residuals = spoil(triple(RESIDUALS, "residual"))
    assert_says(refusal(triple([10, 3, 4]), residuals=residuals), *phrases)


def test_no_input(refusal, tmp_path):
    assert_says(refusal(None), "no file or folder", str(tmp_path / "in"))
    (tmp_path / "in").mkdir()
    assert_says(refusal(None), "no Parquet or CSV files")
    triple([1, 1, 1]).iloc[:0].to_parquet(tmp_path / "in" / "0.parquet")
    assert_says(refusal(None), "no rows")
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize("damage", ["truncated", "empty", "pages"])
def test_a_damaged_file(refusal, tmp_path, damage):
    in_countries(triple([10, 3, 4])).to_parquet(tmp_path / "in", partition_cols=["country"])
    path = next(tmp_path.glob("in/country=DE/*"))
    whole = path.read_bytes()
    damaged = {
        "truncated": whole[:-20],
        "empty": b"",
        "pages": whole[:4] + b"\xff" * 60 + whole[64:],
    }
    path.write_bytes(damaged[damage])
    assert_says(
        refusal(None, "--group", "country"), str(path), "truncated, damaged", "Write it again"
    )


@pytest.mark.parametrize(
    ("spoil", "phrase"),
    [
        (lambda f: f.assign(item=[None, 1, 2]), "has 'item' as double"),
        (lambda f: f.assign(forecast="1"), "has 'forecast' as"),
        (lambda f: f.drop(columns="forecast"), "lacks the column 'forecast'"),
        (lambda f: f.assign(extra=1), "adds the column 'extra'"),
    ],
)
def test_conflicting_schemas_name_the_odd_file(refusal, tmp_path, spoil, phrase):
    (tmp_path / "in").mkdir()
    for day in range(3):
        frame = triple([10, 3, 4]).assign(ds=day)
        (frame if day else spoil(frame)).to_parquet(tmp_path / "in" / f"{day}.parquet")
    assert_says(refusal(None), f"0.parquet {phrase}", "same columns and types")


@pytest.mark.parametrize(
    "flags",
    [
        ("--weights", "wls"),
        ("--weights", "wls_var"),
        ("--workers", "0"),
        ("--tolerance", "-1"),
        ("--scheduler", "cloud"),
        ("--group", "item"),
        ("--hierarchy", "h.csv"),
        ("--keys", ",".join(f"k{k}" for k in range(63))),
    ],
)
def test_wrong_usage_exits_with_2(refusal, flags):
    assert flags[0].removeprefix("--") in refusal(triple([10, 3, 4]), *flags, code=2)


def test_too_many_levels_are_refused(refusal):
    series = [tuple("x" if n >> k & 1 else None for k in range(11)) for n in range(2**11)]
    keys = [f"k{k}" for k in range(11)]
    assert_says(
        refusal(long_table(keys, series, [1] * 2**11), keys=",".join(keys)), "limit is 1,024"
    )


def test_help_starts_with_an_example_and_lists_every_flag_in_sections():
    text = nnmint("reconcile", "--help").stdout
    assert "nnmint reconcile forecasts/ reconciled/ --keys" in "".join(text.splitlines()[:6])
    listed = re.findall(r"^  (--[a-z-]+)", text, re.M)
    assert listed[0] == "--keys"
    assert sorted(listed) == sorted([*map(flag, OPTION_NAMES), "--json"])
    assert text.partition("Other options:")[2].strip().startswith("-h, --help")


def test_help_loads_no_heavy_library():
    script = (
        "import sys; from nnmint_dask._cli import main\n"
        "main(['--help'], standalone_mode=False)\n"
        "main(['reconcile', '--help'], standalone_mode=False)\n"
        "print({'numpy', 'pyarrow', 'dask', 'numba', 'pandas'} & set(sys.modules))"
    )
    printed = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stdout
    assert "reconcile" in printed
    assert printed.endswith("set()\n")
