"""An output of format version 1, as it was written. It must stay readable: never regenerate it."""

import json
import shutil
from pathlib import Path

import pandas as pd
import pytest

from nnmint_dask import InputError, reconcile_dataset
from nnmint_dask._plan.job_spec import Job
from nnmint_dask._publish.finished import Finished
from nnmint_dask._publish.staging import matches
from tests.faults.night import contents
from tests.support import nnmint, read_sorted, triple

STORED = Path(__file__).parent / "stored" / "version-1"


@pytest.fixture
def output(tmp_path):
    return shutil.copytree(STORED, tmp_path / "output")


def test_it_still_opens():
    finished = Finished.open(STORED)
    [file] = finished.manifest.files
    assert finished.manifest.format_version == 1
    assert finished.options.keys == ("item",)
    assert [fragment.rows for fragment in finished.dataset().fragments] == [file.rows]
    assert matches(f"{STORED}/{file.path}", file.bytes, file.sha256)
    assert read_sorted(STORED, ["item"]).forecast_reconciled.tolist() == pytest.approx([6, 6, 0])


def test_a_sharded_one_still_opens_and_is_verified():
    stored = STORED.with_name("version-1-sharded")
    assert [(own.key, own.shards) for own in Finished.open(stored).manifest.sharded] == [
        ("item", 2)
    ]
    assert nnmint("verify", stored).exit_code == 0
    assert read_sorted(stored, ["item"]).forecast_reconciled.tolist() == pytest.approx([6, 6, 0])


def test_its_settings_are_still_recognised():
    job = Job.of("input", "output", {"keys": "item", "weights": "ols"})
    assert job.settings_fingerprint == Finished.open(STORED).manifest.settings_fingerprint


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
        Finished.open(output)
    with pytest.raises(InputError, match="format version 2"):
        reconcile_dataset(tmp_path / "input.parquet", output, keys="item", overwrite=True)
    assert contents(output) == before


def test_verify_refuses_an_output_whose_sums_were_read_as_items(tmp_path, monkeypatch):
    """The first release published such an output, since it did not look for marks."""
    stores = [None, "s1", "s2", "s1", "s1", "s2", "s2"]
    items = ["All", "All", "All", "a", "b", "a", "b"]
    values = [100.0, 50, 50, 10, 10, 10, 10]
    table = pd.DataFrame({"store": stores, "item": items, "ds": 1, "forecast": values})
    table.to_parquet(tmp_path / "input.parquet")
    with monkeypatch.context() as patch:
        patch.setattr("nnmint_dask._tables.checks.refuse_marked_sums", lambda *_: None)
        made = nnmint(
            "reconcile", tmp_path / "input.parquet", tmp_path / "out", "--keys", "store,item"
        )
    assert made.exit_code == 0
    refused = nnmint("verify", tmp_path / "out")
    assert refused.exit_code == 1
    assert "item='All' look like sums" in refused.stderr
