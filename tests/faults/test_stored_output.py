"""Outputs of earlier releases, as written. They must stay readable: never regenerate them."""

import json
import os
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest

from nnmint_dask import InputError, evaluate, reconcile_dataset
from tests.faults.night import contents
from tests.seams import step_in
from tests.support import manifest_of, nnmint, read_sorted, triple

STORED = Path(__file__).parent / "stored" / "version-1"
RELEASE = STORED.with_name("release-0.2.0")  # its own path, where it occurs, is now /stored
INPUTS_MODIFIED = 1_800_000_000  # a file's time is part of its fingerprint, and git keeps none

FORECASTS = "reconcile forecasts.csv --keys store,item"
QUANTILES = f"{FORECASTS} --quantiles 0.1,0.5,0.9 --seed 7"
COMMANDS = {
    "sharded": f"{FORECASTS} --shard-by item --weights wls_var --residuals residuals.csv",
    "draws": f"{QUANTILES} --draws 20 --keep-draws",
    "ranked-draws": f"{QUANTILES} --draws 20 --weights mint_shrink --residuals residuals.csv",
    "residual-draws": f"{QUANTILES} --base-quantiles none --residuals residuals.csv",
    "periods": "reconcile periods.csv --keys item --period period --whole-units",
    "delta": f"{FORECASTS} --format delta",
    "history": "aggregate sales.csv --structure store,item --per day,week --id unique_id",
}
each_release_output = pytest.mark.parametrize("name", COMMANDS)


@pytest.fixture
def output(tmp_path):
    return shutil.copytree(STORED, tmp_path / "output")


@pytest.fixture
def inputs(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(RELEASE / "inputs", tmp_path / "inputs"))
    for file in Path().iterdir():
        os.utime(file, (INPUTS_MODIFIED, INPUTS_MODIFIED))


def run_again(name, output):
    command, input, *flags = COMMANDS[name].split()
    run = nnmint(command, input, output, *flags, "--json")
    assert run.exit_code == 0, run.stderr
    return json.loads(run.stdout)


def rows_of(output):
    table = pq.read_table(sorted(map(str, output.glob("*.parquet"))))
    labels = [name for name in ("store", "item", "period", "ds") if name in table.column_names]
    return table.sort_by([(name, "ascending") for name in labels])


@each_release_output
def test_an_output_of_the_release_is_verified(name):
    verified = nnmint("verify", RELEASE / name)
    assert verified.exit_code == 0, verified.stderr
    assert f"Verified {len(rows_of(RELEASE / name))} rows" in verified.stdout


@each_release_output
@pytest.mark.usefixtures("inputs")
def test_a_rerun_reuses_an_output_of_the_release(name, tmp_path):
    output = shutil.copytree(RELEASE / name, tmp_path / "output")
    assert run_again(name, output)["status"] == "unchanged"
    assert contents(output) == contents(RELEASE / name)


@each_release_output
@pytest.mark.usefixtures("inputs")
def test_the_results_and_seeded_draws_are_still_those_of_the_release(name, tmp_path):
    run_again(name, tmp_path / "output")
    today, stored = rows_of(tmp_path / "output"), rows_of(RELEASE / name)
    assert today.schema == stored.schema
    for column in stored.column_names:
        found, expected = today[column].to_pylist(), stored[column].to_pylist()
        if column.startswith(("forecast_reconciled", "forecast_draws")):
            # Ten times the certified tolerance, on forecasts of about 20.
            tolerance = 1e-8 if column == "forecast_reconciled" else 1e-5
            np.testing.assert_allclose(found, expected, rtol=0, atol=20 * tolerance, err_msg=column)
        else:
            assert found == expected, column


def test_it_still_opens_and_is_verified():
    """Verifying reads its settings, and checks each file's rows and checksum."""
    assert manifest_of(STORED)["format_version"] == 1
    assert "Verified 3 rows" in nnmint("verify", STORED).stdout
    assert read_sorted(STORED, ["item"]).forecast_reconciled.tolist() == pytest.approx([6, 6, 0])


def test_a_sharded_one_still_opens_and_is_verified():
    stored = STORED.with_name("version-1-sharded")
    [sharded] = manifest_of(stored)["summary"]["sharded"]
    assert (sharded["key"], sharded["shards"]) == ("item", 2)
    assert nnmint("verify", stored).exit_code == 0
    assert read_sorted(stored, ["item"]).forecast_reconciled.tolist() == pytest.approx([6, 6, 0])


def test_its_settings_are_still_recognised(output, tmp_path):
    triple([3, 1, 2]).to_parquet(tmp_path / "input.parquet")
    with pytest.raises(InputError, match="made from other input"):  # and not with other settings
        reconcile_dataset(tmp_path / "input.parquet", output, keys="item", weights="ols")
    with pytest.raises(InputError, match=r"made with other settings \(weights\)"):
        reconcile_dataset(tmp_path / "input.parquet", output, keys="item")


def test_it_can_be_replaced(output, tmp_path):
    triple([3, 1, 2]).to_parquet(tmp_path / "input.parquet")
    reconcile_dataset(tmp_path / "input.parquet", output, keys="item", overwrite=True)
    assert read_sorted(output, ["item"]).forecast_reconciled.tolist() == pytest.approx([3, 1, 2])


def test_a_newer_format_is_refused_and_left_alone(output, tmp_path):
    manifest = output / "_manifest.json"
    manifest.write_text(json.dumps({"format": "nnmint-dask", "format_version": 2}))
    triple([3, 1, 2]).to_parquet(tmp_path / "input.parquet")
    before = contents(output)
    with pytest.raises(InputError, match=r"format version 2.*reads up to 1\. Upgrade"):
        evaluate(output, actuals=tmp_path / "input.parquet")
    with pytest.raises(InputError, match="format version 2"):
        reconcile_dataset(tmp_path / "input.parquet", output, keys="item", overwrite=True)
    assert contents(output) == before


def test_verify_refuses_an_output_whose_sums_were_read_as_items(tmp_path, monkeypatch):
    """The first release published such an output, since it did not look for total labels."""
    stores = [None, "s1", "s2", "s1", "s1", "s2", "s2"]
    items = ["All", "All", "All", "a", "b", "a", "b"]
    values = [100.0, 50, 50, 10, 10, 10, 10]
    table = pd.DataFrame({"store": stores, "item": items, "ds": 1, "forecast": values})
    table.to_parquet(tmp_path / "input.parquet")
    with monkeypatch.context() as patch:
        step_in(patch, "refuse_total_labels", lambda *_: None)
        made = nnmint(
            "reconcile", tmp_path / "input.parquet", tmp_path / "out", "--keys", "store,item"
        )
    assert made.exit_code == 0
    refused = nnmint("verify", tmp_path / "out")
    assert refused.exit_code == 1
    assert "item='All' look like sums" in refused.stderr
