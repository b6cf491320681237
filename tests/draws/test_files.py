"""Draws in workflows, exports, dry runs and reruns."""

import json
import re
from pathlib import Path

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from nnmint_dask import reconcile
from tests.draws.support import (
    kept_draws,
    report_of,
    triple_residuals,
    triple_samples,
    with_interval,
)
from tests.support import nnmint, triple

COMMAND = ("reconcile", "in.parquet", "out", "--keys=item")
TABLE = with_interval(triple([10, 3, 4]), 2).assign(low=[9, 1, 0], high=[15, 4, 5], other=7.0)


@pytest.fixture(autouse=True)
def inputs(in_an_empty_folder):
    TABLE.to_parquet("in.parquet")
    past = triple_residuals()
    past.assign(forecast_residual=past["residual"], other_residual=1.0).to_parquet("past.parquet")


@pytest.mark.parametrize(
    ("quantiles", "base_quantiles"),
    [
        ("[0.1, .9]", "{low: 0.2, high: 0.8}"),
        ("0.9, 0.1", "low=0.2, high=0.8"),
        ("\n    - 1e-1\n    - 0.90", "[high=0.8, low=0.2]"),
    ],
)
def test_a_workflow_is_the_same_job_as_the_command(quantiles, base_quantiles):
    Path("night.yaml").write_text(
        f"defaults:\n  quantiles: {quantiles}\n  base_quantiles: {base_quantiles}\n"
        "jobs:\n- {input: in.parquet, output: out, keys: item, draws: 12, seed: 007,\n"
        "   keep_draws: yes, dependence: hierarchy}\n"
    )
    [job] = report_of("submit", "night.yaml")["jobs"]
    assert (job["status"], job["draws"], job["warnings"]) == ("done", 12, [])
    options = {"base_quantiles": {"low": 0.2, "high": 0.8}, "draws": 12, "seed": 7}
    expected = reconcile(TABLE, keys="item", quantiles=[0.1, 0.9], keep_draws=True, **options)
    assert_array_equal(kept_draws(pd.read_parquet("out")), kept_draws(expected))
    flags = "--quantiles=0.9 --quantiles=0.1 --base-quantiles=low=0.2 --base-quantiles=high=0.8"
    flags += " --draws=12 --seed=7 --keep-draws --dependence=hierarchy"
    again = report_of(*COMMAND, *flags.split())
    assert (again["status"], again["warnings"]) == ("unchanged", [])


@pytest.mark.parametrize(
    ("line", "said"),
    [
        ("quantiles: [10, 90]", "`quantiles` must be probabilities"),
        ("draws: 1e6", "`draws` must be a whole number from 2 to 10,000"),
        ("base_quantiles: {low: [0.1]}", "`base_quantiles` must give each column one probability"),
        ("base_quantiles: {low: 10}", "`base_quantiles` must be auto, none, or columns"),
    ],
)
def test_a_workflows_mistake_names_its_line(line, said):
    Path("night.yaml").write_text(f"jobs:\n- input: in\n  {line}\n  output: out\n  keys: item\n")
    result = nnmint("submit", "night.yaml")
    assert result.exit_code == 2
    assert f"night.yaml, line 3: {said}" in result.stderr


def test_the_export_holds_quantiles_and_draws_in_full():
    flags = ("--quantiles=0.1,0.9", "--keep-draws", "--draws=9", "--export=out.csv")
    report_of(*COMMAND, *flags)
    stored, found = pd.read_parquet("out"), pd.read_csv("out.csv", dtype=str)
    numbers = ["forecast", *(f"forecast_reconciled{end}" for end in ("", "_q10", "_q90"))]
    assert list(found)[-5:] == [*numbers, "forecast_draws"]
    assert_array_equal(found[numbers].map(float), stored[numbers])
    assert_array_equal([json.loads(cell) for cell in found["forecast_draws"]], kept_draws(stored))
    assert report_of(*COMMAND, *flags)["warnings"] == []  # it recognises its export


def test_a_dask_table_with_draws_can_be_stored():
    lazy = reconcile(dd.from_pandas(TABLE, 2), keys="item", keep_draws=True, draws=9)
    schema = pa.schema({"item": pa.string(), "forecast_draws": pa.list_(pa.float64())})
    lazy[schema.names].to_parquet("out", schema=schema, write_index=False)
    found = pd.read_parquet("out").sort_values("item", na_position="first")
    assert kept_draws(found).shape == (3, 9)
    assert_allclose(kept_draws(found)[0], kept_draws(found)[1:].sum(axis=0))


@pytest.mark.parametrize(
    ("flags", "said"),
    [
        ("--draws=9", r"9 from the base quantiles \(forecast-lo-80, forecast-hi-80\), .*hierarchy"),
        ("--draws=9 --residuals=past.parquet", "9 from the base .*dependence from the residuals"),
        ("--base-quantiles=none --residuals=past.parquet", "8 from the residuals\n"),
        ("--sample=draw", "4 from the sample\n"),
        (
            "--value=forecast,other --residuals=past.parquet",
            r"8 \(the fewest.*\n +forecast +from the base q.*\n +other +from the residuals\n",
        ),
    ],
)
def test_the_dry_run_foretells_the_draws(flags, said):
    if "sample" in flags:
        triple_samples(np.arange(12).reshape(4, 3)).to_parquet("in.parquet", row_group_size=5)
    arguments = (*COMMAND, "--quantiles=0.5", *flags.split())
    assert re.search(f"\n  draws +{said}", nnmint(*arguments, "--dry-run").stdout)
    assert not Path("out").exists()
    assert re.search(f"\n  draws +{said}", nnmint(*arguments).stdout)


def test_the_dry_run_predicts_the_memory_of_draws():
    def predicted(*flags):
        return report_of(*COMMAND, "--dry-run", *flags)["predicted_memory"]

    few, many = (predicted("--quantiles=0.5", f"--draws={count}") for count in (100, 10_000))
    assert predicted() < few <= many - 4 * 3 * 9_900
    assert predicted("--keep-draws", "--draws=10000") > many + 8 * 3 * 10_000


def test_a_rerun_with_other_draw_options_is_another_job():
    first = {"quantiles": "0.5", "draws": 9, "residuals": "past.parquet"}

    def flags(**changes):
        chosen = {name.replace("_", "-"): given for name, given in (first | changes).items()}
        return [f"--{k}" if v is True else f"--{k}={v}" for k, v in chosen.items()]

    report_of(*COMMAND, *flags())
    assert report_of(*COMMAND, *flags(quantiles="0.50,.5"))["status"] == "unchanged"
    changes = {"quantiles": "0.5,0.9", "draws": 10, "seed": 1, "keep_draws": True}
    changes |= {"dependence": "hierarchy", "base_quantiles": "none", "sample": "other"}
    for name, given in (changes | {"tolerance": 1e-9}).items():
        result = nnmint(*COMMAND, *flags(**{name: given}))
        assert result.exit_code == 1
        assert re.search(rf"other settings \(.*{name}", result.stderr)
    before = pd.read_parquet("out")
    assert report_of(*COMMAND, *flags(seed=1), "--overwrite")["reused_rows"] == 0
    assert not pd.read_parquet("out").equals(before)


def test_a_rerun_with_other_residuals_is_another_job():
    arguments = (*COMMAND, "--quantiles=0.5", "--base-quantiles=none", "--residuals=past.parquet")
    report_of(*arguments)
    triple_residuals(np.ones((3, 9))).to_parquet("past.parquet")
    assert "the input has changed" in nnmint(*arguments).stderr
    assert report_of(*arguments, "--overwrite")["draws"] == 9
