"""One record is all that a new method or weighting needs, and an unknown name is an error."""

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
    monkeypatch.setitem(METHODS, "halved", Method("It halved them.", halved, is_nonnegative=True))
    output, page = tmp_path / "out", tmp_path / "report.html"
    assert nnmint("reconcile", forecasts, output, "--keys=item", "--method=halved").exit_code == 0
    assert reconciled(output) == [3.5, 1.5, 2]
    assert "non-negative" in nnmint("verify", output).stdout
    assert nnmint("report", output, "--to", page).exit_code == 0
    assert "It halved them." in page.read_text(encoding="utf-8")


def test_a_toy_weighting_runs_from_parquet_to_parquet(forecasts, tmp_path, monkeypatch):
    monkeypatch.setitem(WEIGHTINGS, "squares", Weighting(summed_squares, residuals="variances"))
    residuals, output = tmp_path / "residuals.parquet", tmp_path / "out"
    triple([[1, 0], [1, 0], [2, 0]], "residual").to_parquet(residuals)
    with pytest.raises(InputError, match="residuals"):
        reconcile_dataset(forecasts, output, keys=["item"], weights="squares")
    reconcile_dataset(forecasts, output, keys=["item"], weights="squares", residuals=residuals)
    np.testing.assert_allclose(reconciled(output), [9.5, 3.5, 6])  # the gap of 3, as 1 : 1 : 4


@pytest.mark.parametrize("option", ["method", "weights", "solver"])
def test_an_unknown_name_is_refused(option):
    hierarchy = Hierarchy.from_summing_matrix([[1, 1], [1, 0], [0, 1]])
    with pytest.raises(InputError, match=f"{option}.* cannot be 'other'"):
        solve(hierarchy, [10, 3, 4], **{option: "other"})
