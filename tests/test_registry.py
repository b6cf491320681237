"""One edit is all that a new method, weighting or option needs, besides the typed signatures."""

import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from nnmint_dask import Hierarchy, InputError, reconcile_dataset, solve
from nnmint_dask._registry import METHODS, WEIGHTINGS, Method, Weighting
from nnmint_dask._solvers.methods import summed_up
from nnmint_dask._weights.covariance import Covariance
from tests.support import nnmint, read_sorted, triple


def halved(problem, _options):
    return summed_up(problem, problem.bases / 2)


def summed_squares(_structure, residuals):
    return Covariance(residuals.sum_of_squares)


@pytest.fixture
def forecasts(tmp_path):
    triple([10, 3, 4]).to_parquet(tmp_path / "forecasts.parquet")
    return tmp_path / "forecasts.parquet"


def reconciled(output):
    return read_sorted(output, ["item"])["forecast_reconciled"].tolist()


def test_a_toy_method_runs_from_parquet_to_parquet(forecasts, tmp_path, monkeypatch):
    monkeypatch.setitem(
        METHODS, "halved", Method("halves", "It halved them.", halved, is_nonnegative=True)
    )
    output, page = tmp_path / "out", tmp_path / "report.html"
    assert nnmint("reconcile", forecasts, output, "--keys=item", "--method=halved").exit_code == 0
    assert reconciled(output) == [3.5, 1.5, 2]
    assert "non-negative" in nnmint("verify", output).stdout
    assert nnmint("report", output, "--to", page).exit_code == 0
    assert "It halved them." in page.read_text(encoding="utf-8")


def test_a_toy_weighting_runs_from_parquet_to_parquet(forecasts, tmp_path, monkeypatch):
    monkeypatch.setitem(
        WEIGHTINGS, "squares", Weighting("sums squares", summed_squares, residuals="variances")
    )
    residuals, output = tmp_path / "residuals.parquet", tmp_path / "out"
    triple([[1, 0], [1, 0], [2, 0]], "residual").to_parquet(residuals)
    with pytest.raises(InputError, match="residuals"):
        reconcile_dataset(forecasts, output, keys=["item"], weights="squares")
    reconcile_dataset(forecasts, output, keys=["item"], weights="squares", residuals=residuals)
    np.testing.assert_allclose(reconciled(output), [9.5, 3.5, 6])  # the gap of 3, as 1 : 1 : 4


EDITS = {
    "_registry.py": (
        "WEIGHTINGS = {\n",
        '    "even": Weighting("is quite fair", lambda *_: None),\n',
    ),
    "_options/table.py": (
        '    time: str = define(Section.COLUMNS, "ds", "The time column.", metavar="COLUMN")\n',
        '    slack: int = define(Section.GAPS, 2, "The slack in --time.", parse.count)\n',
    ),
    "_api/reconcile_dataset.py": ("    *,\n", "    slack: int = 2,\n"),
}
WORKFLOW = "jobs: [{input: forecasts.parquet, output: out, keys: item, weights: even, slack: 0}]"


def test_one_edit_reaches_the_help_the_docstrings_and_workflows(tmp_path):
    package = shutil.copytree(Path(__file__).parents[1] / "nnmint_dask", tmp_path / "nnmint_dask")
    for name, (line, added) in EDITS.items():
        source = (package / name).read_text(encoding="utf-8")
        (package / name).write_text(source.replace(line, line + added), encoding="utf-8")
    (tmp_path / "night.yaml").write_text(WORKFLOW)

    def printed(*arguments):
        run = subprocess.run([sys.executable, *arguments], cwd=tmp_path, capture_output=True)
        return " ".join((run.stdout + run.stderr).decode().split())

    shown = printed("-m", "nnmint_dask", "reconcile", "--help")
    gaps = re.search("Gaps in the input: (.*) Days, weeks and months:", shown)[1]
    assert "--slack N The slack in --time. [default: 2]" in gaps
    assert "[even|ols|" in shown
    assert '"even" is quite fair.' in shown
    weighing = "reconcile_dataset, reconcile, solve, NonNegativeMinT"
    shown = printed("-c", f"from nnmint_dask import *\nfor f in {weighing}: print(f.__doc__)")
    assert "slack: The slack in `time`." in shown
    assert shown.count('"even" is quite fair.') == 4
    assert "`slack` must be a whole number" in printed("-m", "nnmint_dask", "submit", "night.yaml")


def test_the_help_goes_from_the_columns_to_the_solver():
    flags = re.findall(r"^  (--[a-z-]+)", nnmint("reconcile", "--help").stdout, re.MULTILINE)
    assert flags[:4] == ["--keys", "--time", "--value", "--group"]
    assert flags[-4:] == ["--solver", "--start", "--tolerance", "--max-iterations"]


@pytest.mark.parametrize("option", ["method", "weights", "solver"])
def test_an_unknown_name_is_refused(option):
    hierarchy = Hierarchy.from_summing_matrix([[1, 1], [1, 0], [0, 1]])
    with pytest.raises(InputError, match=f"{option}.* cannot be 'other'"):
        solve(hierarchy, [10, 3, 4], **{option: "other"})
