"""Other files, results and links in or around an output."""

import json
import ntpath
import shutil
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import pytest

from nnmint_dask import InputError, reconcile_dataset
from nnmint_dask._storage import paths, storage
from tests.faults.night import FLAGS, OPTIONS, contents
from tests.faults.script import wait_for
from tests.support import nnmint


def assert_refused(night, message, *flags):
    before = contents(night.folder)
    refused = night.command(*flags)
    assert refused.exit_code == 1
    assert message in refused.stderr
    assert contents(night.folder) == before


@pytest.mark.parametrize("name", ["notes.txt", "a=1/part-0.parquet", "_SUCCESS", "_manifest.json"])
def test_a_foreign_folder_is_refused_even_with_overwrite(night, name):
    (night.output / name).parent.mkdir(parents=True)
    (night.output / name).write_text("{}")
    assert_refused(night, "this program did not write", "--overwrite")


@pytest.mark.parametrize(
    "name", ["theirs.parquet", "theirs.pq", "000000_0", "part-00009-aaaaaaaaaaaa.parquet"]
)
def test_foreign_parquet_in_our_folder_is_refused(night, name):
    night.run()
    shutil.copy(night.input / "country=AT/part.parquet", night.output / name)
    assert_refused(night, f"holds {name}", "--overwrite")


def test_copies_of_part_files_are_refused(night):
    reconcile_dataset(night.input, night.folder / "first", weights="ols", **OPTIONS)
    shutil.copytree(night.folder / "first", night.output, ignore=shutil.ignore_patterns("_*"))
    assert_refused(night, "holds country=AT/part-00000")


def test_a_nested_result_is_warned_of_and_then_left_untouched(night):
    night.run()
    inner = ("reconcile", night.input, night.output / "ols", *FLAGS, "--weights", "ols")
    assert nnmint(*inner, "--strict").exit_code == 1
    assert not list((night.output / "ols").rglob("*.parquet"))
    [warning] = json.loads(nnmint(*inner, "--json").stdout)["warnings"]
    assert (warning["code"], warning["example"]) == ("nested-output", str(night.output))
    assert_refused(night, "another result, in ols", "--overwrite")
    assert_refused(night, "another result, in ols")
    assert nnmint("verify", night.output / "ols").exit_code == 0


def test_a_folder_around_a_result_is_refused(night):
    reconcile_dataset(night.input, night.output / "ols", **OPTIONS)
    assert_refused(night, "another result, in ols", "--overwrite")


def test_a_result_that_appears_within_the_output_during_a_run_is_left_untouched(night, script):
    reconcile_dataset(night.input, night.folder / "other", weights="ols", **OPTIONS)
    script.hold_after(7)
    with ThreadPoolExecutor(1) as pool:
        run = pool.submit(night.run)
        wait_for(script.held)
        shutil.copytree(night.folder / "other", night.output / "ols")
        script.release()
        with pytest.raises(InputError, match="another result, in ols"):
            run.result()
    assert contents(night.output / "ols") == contents(night.folder / "other")
    assert not (night.output / "_SUCCESS").exists()


@pytest.mark.parametrize("name", ["previous", "country=AT", "_staging", f"_staging/{'a' * 32}"])
def test_a_link_to_another_result_is_refused(night, name):
    night.run()
    other, link = shutil.copytree(night.output, night.folder / "other"), night.output / name
    shutil.rmtree(link, ignore_errors=True)
    link.parent.mkdir(exist_ok=True)
    link.symlink_to(other / name if name == "country=AT" else other)
    assert_refused(night, f"the link {name}", "--overwrite", "--weights", "ols")


def test_a_link_that_is_hidden_or_listed_is_not_followed(night):
    night.run()
    other = shutil.copytree(night.output, night.folder / "other")
    before, part = contents(other), next(night.output.rglob("*.parquet"))
    part.unlink()
    part.symlink_to(other / part.relative_to(night.output))
    (night.output / "_previous").symlink_to(other)
    assert night.run().status == "unchanged"
    night.run(overwrite=True, weights="ols")
    assert contents(other) == before
    assert (night.output / "_previous").is_symlink()
    night.assert_as_undisturbed(weights="ols")


@pytest.mark.parametrize(
    ("path", "folder", "expected"),
    [
        (r"C:\data\in\out", r"C:\data\in", True),
        ("c:/DATA/in/out", r"C:\data\in", True),
        (r"C:\data", "C:\\", True),
        (r"\\host\share\in\out", r"\\host\share\in", True),
        (r"C:\data\input", r"C:\data\in", False),
        (r"D:\data\in\out", r"C:\data\in", False),
        (r"/data/in\out", "/data/in", False),
        ("/data/IN/out", "/data/in", False),
        ("s3://bucket/in/out", "s3://bucket/in", True),
    ],
)
def test_overlap_is_seen_in_windows_paths_too(path, folder, expected):
    assert storage.is_within(path, folder) == expected


def test_windows_paths_are_held_with_slashes(monkeypatch):
    monkeypatch.setattr(paths, "os", SimpleNamespace(**vars(paths.os) | {"path": ntpath}))
    assert storage.resolve(r"C:\data\out\..\in") == "C:/data/in"
    assert storage.parents("C:/data/in") == ["C:/data", "C:/"]
