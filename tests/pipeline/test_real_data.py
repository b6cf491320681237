"""The command against answers that other programs gave for public data."""

import json

import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests import oracle, real_data
from tests.support import nnmint, read_sorted


def run(name, output, *flags):
    folder, keys = real_data.folder(name), real_data.KEYS[name]
    residuals = ("--residuals", folder / "residuals.parquet")
    arguments = (folder / "forecasts.parquet", output, "--keys", ",".join(keys), *residuals)
    result = nnmint("reconcile", *arguments, "--json", *flags)
    assert result.exit_code == 0, result.output
    return read_sorted(output, [*keys, "ds"]), json.loads(result.stdout)


def assert_stored(name, found, column):
    answers = next(real_data.folder(name).glob("expected_*.parquet"))
    expected = read_sorted(answers, [*real_data.KEYS[name], "ds"])[column]
    largest = found["forecast"].abs().max()
    assert_allclose(found["forecast_reconciled"], expected, rtol=0, atol=1e-8 * largest)


@pytest.mark.thorough
@pytest.mark.parametrize("weights", ["ols", "wls_struct", "wls_var", "mint_shrink"])
@pytest.mark.parametrize(
    ("flags", "suffix"),
    [((), "_unclipped"), (("--clip-base",), ""), (("--method", "unconstrained"), "_unconstrained")],
)
def test_tourism_matches_hts(tmp_path, weights, flags, suffix):
    found, report = run("tourism", tmp_path, "--weights", weights, *flags)
    assert_stored("tourism", found, weights + suffix)
    if weights == "mint_shrink":
        assert report["shrinkage"] == pytest.approx(0.617493596811416, abs=1e-10)


@pytest.mark.thorough
@pytest.mark.parametrize("weights", ["ols", "wls_struct"])
@pytest.mark.parametrize("name", ["pbs", "online_retail"])
def test_matches_stored_nnls(tmp_path, name, weights):
    assert_stored(name, run(name, tmp_path, "--weights", weights)[0], weights)


@pytest.mark.thorough
@pytest.mark.parametrize("weights", ["wls_var", "mint_shrink"])
@pytest.mark.parametrize(("name", "dead", "new"), [("pbs", 2, 0), ("online_retail", 28, 27)])
def test_late_starts_and_dead_items(tmp_path, name, weights, dead, new):
    found, report = run(name, tmp_path, "--weights", weights)
    residuals = real_data.load(name).residuals
    is_new = (~np.isnan(residuals)).sum(axis=1) < 2
    is_dead = np.nansum(residuals**2, axis=1) == 0
    assert (is_dead.sum(), is_new.sum()) == (dead, new)
    assert report["imputed_variances"] == new
    assert report["floored_variances"] == (is_dead & ~is_new).sum()

    keys = real_data.KEYS[name]
    bottom, total = (found[rows.all(axis=1)] for rows in (found[keys] != "", found[keys] == ""))
    assert bottom["forecast_reconciled"].min() == 0
    assert_allclose(bottom.groupby("ds")["forecast_reconciled"].sum(), total["forecast_reconciled"])


def test_pbs_with_wls_var_matches_dense_nnls(tmp_path):
    data, keys = real_data.load("pbs"), real_data.KEYS["pbs"]
    variance = np.nanmean(data.residuals**2, axis=1)
    variance[variance == 0] = 1e-8 * np.median(variance[variance > 0])
    expected = oracle.nonnegative(data.S.toarray(), np.diag(variance), data.base[:, 0])
    found = run("pbs", tmp_path, "--weights", "wls_var")[0]
    first = data.series.fillna("").merge(found[found["ds"] == found["ds"].min()], on=keys)
    assert_allclose(first["forecast_reconciled"], expected, rtol=0, atol=1e-8 * data.base.max())


@pytest.mark.long
@pytest.mark.parametrize("name", real_data.KEYS)
def test_the_three_schedulers_agree(tmp_path, name):
    from distributed import LocalCluster

    loopback = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": None}
    scheduler = {"dashboard_address": "127.0.0.1:0"}
    with LocalCluster(
        n_workers=1, threads_per_worker=2, scheduler_kwargs=scheduler, **loopback
    ) as cluster:
        results = [
            run(name, tmp_path / str(k), "--weights", "wls_var", "--scheduler", where)[0]
            for k, where in enumerate(["threads", "processes", cluster.scheduler_address])
        ]
    assert results[0].equals(results[1])
    assert results[0].equals(results[2])
