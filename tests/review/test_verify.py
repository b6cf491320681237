import hashlib
import shutil

import numpy as np
import pandas as pd
import pytest

from tests.review.outputs import (
    CROSSED,
    crossed,
    edit_manifest,
    faults,
    first_file,
    forge,
    reconciled,
    saved,
    with_ids,
)
from tests.support import nnmint, triple

COLUMN = "forecast_reconciled"


@pytest.fixture
def output(tmp_path):
    return reconciled(tmp_path, triple([7, 3, 4]), "--keys", "item")


def set_forecasts(output, values):
    forge(output, lambda frame: frame.assign(**{COLUMN: np.array(values, float)}))


@pytest.mark.thorough
@pytest.mark.parametrize("method", ["nonnegative", "unconstrained", "clip", "bottom-up"])
@pytest.mark.parametrize("partitions", [None, ["country", "ds"]])
def test_every_method_keeps_its_own_promises(tmp_path, method, partitions):
    forecasts = crossed()[0]
    forecasts.loc[[1, 20], "forecast"] = np.nan
    flags = (*CROSSED, "--method", method, "--missing", "zero")
    output = reconciled(tmp_path, forecasts, *flags, partitions=partitions)
    result = nnmint("verify", output)
    assert result.exit_code == 0, result.output
    assert "Verified 72 rows" in result.stdout
    has_negatives = (pd.read_parquet(output)[COLUMN] < 0).any()
    assert has_negatives == (method in ("unconstrained", "bottom-up"))
    assert ("non-negative" in result.stdout) != has_negatives


def test_missing_file_and_success_marker(output):
    path = first_file(output)
    path.unlink()
    (output / "_SUCCESS").unlink()
    message = faults(output)
    assert f"{path.name} is missing" in message
    assert "_SUCCESS is missing" in message


def test_missing_or_damaged_manifest(output):
    (output / "_manifest.json").write_text("{")
    assert "_manifest.json is damaged" in faults(output)
    (output / "_manifest.json").unlink()
    assert "it has no _manifest.json" in faults(output)


@pytest.mark.parametrize("name", ["copy.parquet", "notes.txt", "_old.parquet"])
def test_extra_file(output, name):
    shutil.copy(first_file(output), output / name)
    assert f"{name} is not in the manifest" in faults(output)


def test_files_that_readers_skip_are_no_fault(output):
    (output / ".DS_Store").write_text("")
    assert nnmint("verify", output).exit_code == 0


def test_size_and_checksum(output):
    path = first_file(output)
    content = path.read_bytes()
    path.write_bytes(content[:-1])
    assert f"has {len(content) - 1:,} bytes, and the manifest says {len(content):,}" in faults(
        output
    )
    path.write_bytes(content[:20] + bytes([content[20] ^ 1]) + content[21:])
    assert "its sha256 is not the manifest's" in faults(output)


def test_row_count(output):
    edit_manifest(output, lambda manifest: manifest["files"][0].update(rows=4))
    assert "has 3 rows, and the manifest says 4" in faults(output)


def test_a_file_that_is_not_parquet_under_a_matching_entry(output):
    first_file(output).write_bytes(b"not a table")
    entry = {"bytes": 11, "sha256": hashlib.sha256(b"not a table").hexdigest()}
    edit_manifest(output, lambda manifest: manifest["files"][0].update(entry))
    assert "is not Parquet" in faults(output)


@pytest.mark.parametrize(
    ("values", "message"),
    [
        (
            [7.000001, 3, 4],
            "bottom series, first the total in ds=2027-01-04: 7.000001 instead of 7",
        ),
        ([3, -1, 4], "negative, first item=A in ds=2027-01-04: -1."),
        ([7, np.nan, 4], "null or infinite, first item=A"),
        ([np.inf, np.inf, 4], f"2 forecasts in '{COLUMN}' null or infinite"),
    ],
)
def test_forecasts_altered_under_a_matching_entry(output, values, message):
    set_forecasts(output, values)
    found = faults(output)
    assert message in found
    assert found.count("\n- ") == 1


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda frame: frame[1:], "The manifest lists 2 rows; the run wrote 3"),
        (lambda frame: frame.assign(item=[None, "A", "A"]), "1 row is a duplicate"),
        (lambda frame: frame.drop(columns=COLUMN), f"no column '{COLUMN}'"),
    ],
)
def test_rows_altered_under_a_matching_entry(output, change, message):
    forge(output, change)
    assert message in faults(output)


def test_intact_files_are_checked_beside_a_missing_one(tmp_path):
    output = reconciled(tmp_path, crossed()[0], *CROSSED, partitions=["country", "ds"])
    forge(output, lambda frame: frame.assign(other_reconciled=1.0))
    max(output.rglob("*.parquet")).unlink()
    message = faults(output)
    assert "is missing" in message
    assert "6 forecasts in 'other_reconciled' not the sum" in message


def test_fixed_rows_are_exact_and_coherent_to_the_tolerance(tmp_path):
    frame = triple([10, 3, 4]).assign(signed=[True, False, False])
    output = reconciled(tmp_path, frame, "--keys", "item", "--fixed", "signed", "--tolerance", 1e-6)
    assert nnmint("verify", output).exit_code == 0
    set_forecasts(output, [10, 4.5, 5.500005])
    assert nnmint("verify", output).exit_code == 0
    set_forecasts(output, [10, 4.5, 5.50005])
    assert "not the sum" in faults(output)
    set_forecasts(output, [11, 5, 6])
    assert "fixed, yet changed, first the total in ds=2027-01-04: 11 instead of 10" in faults(
        output
    )


def test_bottom_up_keeps_the_bottom(tmp_path):
    flags = ("--keys", "item", "--method", "bottom-up", "--clip-base")
    output = reconciled(tmp_path, triple([10, -3, 4]), *flags)
    assert nnmint("verify", output).exit_code == 0
    set_forecasts(output, [5, 0, 5])
    assert "bottom-up keeps, first item=B in ds=2027-01-04: 5 instead of 4" in faults(output)


def test_ids_are_checked_against_their_hierarchy(tmp_path):
    output, hierarchy, _ = with_ids(tmp_path)
    original = shutil.copy(hierarchy, tmp_path / "original.parquet")
    saved(pd.read_parquet(hierarchy).assign(child=["A", "a2", "a1", "B"]), hierarchy)
    message = faults(output)
    assert "first unique_id=A in ds=2027-01-04: 7 instead of 8" in message
    assert "pass --hierarchy" in message
    assert nnmint("verify", output, "--hierarchy", original).exit_code == 0
