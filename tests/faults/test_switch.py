"""A run that is killed, stalls or loses power at each step, up to and in the switch."""

import itertools
import json
import os
import re
import shutil
import stat
import threading
from contextlib import suppress
from pathlib import Path

import pandas as pd
import pytest

from nnmint_dask import InputError, NnmintError, reconcile_dataset
from nnmint_dask._storage import storage
from tests.faults.night import (
    COUNTRIES,
    OPTIONS,
    ROOT,
    ROWS,
    contents,
    country_table,
    write_countries,
)
from tests.faults.operations import (
    before_each_change,
    checksums,
    killed,
    listed_files,
    nth,
    orphan_leases,
    parquet_files,
    publishes_a_part,
)
from tests.seams import forbid


def read_as_the_manual_says(output):
    manual, names = (ROOT / "docs/operations.md").read_text(encoding="utf-8"), {}
    blocks = re.findall(r"```python\n(.*?)```", manual, re.DOTALL)
    exec(next(block for block in blocks if "def read_result" in block), names)
    return names["read_result"](output)


class TwoNights:
    """Two inputs that share one of their two countries, and the result of each."""

    def __init__(self, folder):
        self.yesterday = write_countries(folder / "yesterday", ["AT", "BE"])
        self.today = write_countries(folder / "today", ["BE", "DE"], seed=1)
        reconcile_dataset(self.yesterday, folder / "old", **OPTIONS)
        reconcile_dataset(self.today, folder / "new", **OPTIONS)
        self.old, self.new = parquet_files(folder / "old"), parquet_files(folder / "new")
        self._old_folder = folder / "old"

    def copy_old(self, output):
        for path, content in contents(self._old_folder).items():
            storage.write(f"{output}/{path}", content)


@pytest.fixture
def nights(tmp_path):
    return TwoNights(tmp_path)


@pytest.mark.thorough
@pytest.mark.parametrize(
    "overwrite", [pytest.param(False, marks=pytest.mark.slow), True], ids=["fresh", "overwrite"]
)
@pytest.mark.parametrize("place", ["disk", pytest.param("s3", marks=pytest.mark.long)])
def test_a_kill_at_each_storage_operation(request, tmp_path, nights, script, place, overwrite):
    """A kill at a read leaves what a kill at the next change does, so changes are what count."""
    s3 = request.getfixturevalue("s3") if place == "s3" else None
    old, new, seen = nights.old if overwrite else {}, nights.new, []

    def counts(name, *paths):
        """On S3, skip the lease's pending files: a kill as one is copied leaves it behind too."""
        return not s3 or name == "cp_file" or not re.search(r"/lease-\w+/", paths[0])

    for number in itertools.count():
        near = f"{s3.root}-{number}/near" if s3 else f"{tmp_path}/near-{number}"
        if s3:
            s3.mkdir(f"{s3.root}-{number}")  # moto's listings slow down as a bucket fills
        output = f"{near}/out"
        nights.copy_old(f"{near}/out-old")
        storage.write(f"{near}/out.txt", b"theirs")
        if overwrite:
            nights.copy_old(output)
            for name in ("notes.txt", "country=AT/notes.txt", "_staging/notes.txt", "_logs/run"):
                storage.write(f"{output}/{name}", b"theirs")
        replaced = {f"out/{name}" for name in ("_SUCCESS", "_manifest.json", *old, *new)}
        others = {path: sha for path, sha in checksums(near).items() if path not in replaced}

        with killed(nth(number, counts), output, s3) as refused:
            reconcile_dataset(nights.today, output, overwrite=overwrite, **OPTIONS)
        if not refused:
            break
        visible = parquet_files(output)
        assert visible.items() <= (old | new).items(), "a file is partial, or changed in place"
        if storage.entry(f"{output}/_SUCCESS"):
            assert visible == listed_files(output)
            assert visible in (old, new)
            seen.append("old" if visible == old else "new")
            read = read_as_the_manual_says(output)
            assert read.num_rows == 2 * ROWS
            assert ("AT" in read["country"].to_pylist()) == (visible == old)
        else:
            with pytest.raises(FileNotFoundError):
                read_as_the_manual_says(output)
            seen.append("unfinished")

        solved, has_journal = script.solved(), storage.entry(f"{output}/_staging/switch.json")
        reconcile_dataset(nights.today, output, overwrite=overwrite, **OPTIONS)
        assert not has_journal or script.solved() == solved
        assert parquet_files(output) == listed_files(output) == new
        assert storage.entry(f"{output}/_SUCCESS")
        assert {
            path: sha for path, sha in checksums(near).items() if path not in replaced
        } == others
        assert all(os.listdir(folder) for folder, _, _ in os.walk(near))

    states = [state for state, _ in itertools.groupby(seen)]
    assert states == ["old", "unfinished", "new"][not overwrite :]


@pytest.mark.slow
@pytest.mark.parametrize("successor_ends", [True, False], ids=["finished", "in its switch"])
def test_a_run_that_stalls_at_each_step_spoils_nothing_of_its_successor(
    tmp_path, nights, successor_ends
):
    """The successor publishes the old result again, under names that the first means to remove."""

    def publishes_an_old_part(*change):
        return publishes_a_part(*change) and change[2].endswith(tuple(nights.old))

    def files(output):
        """Leave out leases, and the first run's work in progress."""
        passing = r"/lease-|\.partial$|/part-rows$"
        return {p: sha for p, sha in checksums(output).items() if not re.search(passing, p)}

    def take_over(output):
        with killed(nth(-2 if successor_ends else 1, publishes_an_old_part), output):
            reconcile_dataset(nights.yesterday, output, overwrite=True, **OPTIONS)

    def left_by_successor(output, number):
        """Return what the successor left, {} if there was none, or None after the last step."""
        turns, left = itertools.count(), {}

        def stall(*_):
            if next(turns) == number and orphan_leases(output):
                take_over(output)
                left.update(files(output))

        with before_each_change(stall, output), suppress(NnmintError):
            reconcile_dataset(nights.today, output, overwrite=True, **OPTIONS)
        return left if next(turns) > number else None

    takeovers = 0
    for number in itertools.count():
        output = f"{tmp_path}/out-{number}"
        nights.copy_old(output)
        if (left := left_by_successor(output, number)) is None:
            break
        if left:
            takeovers += 1
            after = files(output)
            assert left.items() <= after.items()
            assert all(re.match("_staging/[0-9a-f]{32}/", path) for path in after.keys() - left)
            assert ("_SUCCESS" in left) == successor_ends
    assert takeovers > 20


def test_all_is_flushed_before_success_but_no_scratch_file_or_lease(night):
    """One CSV file brings in scratch files."""
    night.run(weights="ols")
    whole = pd.concat(country_table(country).assign(country=country) for country in COUNTRIES)
    whole.to_csv(night.folder / "all.csv", index=False)
    for source in (night.input, night.folder / "all.csv"):
        unflushed, flushed, marked = set(), {}, []

        def watch(name, *paths, unflushed=unflushed, flushed=flushed, marked=marked):
            if name == "fsync":
                info = os.fstat(paths[0])
                unflushed.discard(info.st_ino)
                if stat.S_ISREG(info.st_mode):
                    flushed.setdefault(info.st_ino, []).append(threading.current_thread())
            elif name in ("replace", "rename", "remove"):
                if paths[-1].endswith("/_SUCCESS") and name == "replace":
                    result = [p for p in night.output.rglob("*") if "_staging" not in p.parts]
                    assert not unflushed & {p.stat().st_ino for p in [night.output, *result]}
                    for part in night.output.rglob("*.parquet"):
                        assert threading.main_thread() not in flushed[part.stat().st_ino]
                    marked.append(True)
                if name == "replace" and paths[0].endswith(".partial"):
                    unflushed.add(os.stat(paths[0]).st_ino)
                folders = [Path(path).parent for path in paths]
                unflushed.update(folder.stat().st_ino for folder in folders if folder.exists())

        with before_each_change(watch, night.output):
            reconcile_dataset(source, night.output, overwrite=True, **OPTIONS)
        assert marked
        assert night.output.stat().st_ino not in unflushed
        # The parts, the journal, the manifest and _SUCCESS.
        assert sum(map(len, flushed.values())) == len(listed_files(night.output)) + 3


def kill_in_switch(night, parts_moved, **options):
    with killed(nth(parts_moved, publishes_a_part), night.output) as refused:
        night.run(**options)
    assert refused


def zero_fill(path, start=0, end=None):
    content = bytearray(path.read_bytes())
    content[start:end] = bytes(len(content[start:end]))
    path.write_bytes(content)


def test_an_interrupted_switch_is_completed_before_a_run_on_other_input(night):
    night.run()
    kill_in_switch(night, 2, overwrite=True, weights="ols")
    write_countries(night.input, ["AT"], seed=1)
    assert "--overwrite" in night.command("--weights", "ols").stderr
    assert (night.output / "_SUCCESS").exists()
    assert parquet_files(night.output) == listed_files(night.output)


@pytest.mark.thorough
@pytest.mark.parametrize("ending", ["staged", "parquet"])
@pytest.mark.parametrize("span", [(0, None), (100, 200)], ids=["whole", "footer intact"])
def test_a_switch_whose_files_are_zero_filled_is_not_completed(night, ending, span):
    kill_in_switch(night, 2)
    zero_fill(next(night.output.rglob(f"*.{ending}")), *span)
    night.run()
    assert parquet_files(night.output) == listed_files(night.output)
    night.assert_as_undisturbed()


def test_the_files_of_switches_that_were_given_up_are_still_removed(night):
    night.run()
    for seed in (1, 2):
        write_countries(night.input, ["AT"], seed=seed)
        kill_in_switch(night, 2, overwrite=True)
        for path in night.output.rglob("*.staged"):
            zero_fill(path)
    night.run(weights="ols")
    night.assert_as_undisturbed(weights="ols")


@pytest.mark.parametrize("journal", ["without a list of old files", "empty"])
def test_a_switch_that_the_first_release_left_is_recovered(night, journal):
    """Its journal had two fields and was not flushed, and it wrote the manifest in place."""
    night.run(weights="ols")
    kill_in_switch(night, 2, overwrite=True)
    path = night.output / "_staging/switch.json"
    stored = {name: json.loads(path.read_text())[name] for name in ("manifest", "staged")}
    path.write_text("" if journal == "empty" else json.dumps(stored))
    (night.output / "._manifest.json.0123abcd.partial").write_text("{")
    assert not night.run(overwrite=True).warnings
    assert contents(night.output).keys() == {
        *listed_files(night.output),
        "_SUCCESS",
        "_manifest.json",
    }
    night.assert_as_undisturbed()


def test_a_zero_filled_file_is_not_called_finished(night, monkeypatch):
    night.run()
    with monkeypatch.context() as patch:
        forbid(patch, "run_stage")
        assert night.run().status == "unchanged"
        zero_fill(next(night.output.rglob("*.parquet")))
        with pytest.raises(InputError, match=r"(?s)missing or changed.*overwrite=True"):
            night.run()
    night.run(overwrite=True)
    night.assert_as_undisturbed()


@pytest.mark.thorough
@pytest.mark.parametrize("damage", ["empty", "zero-filled", "cut short"])
def test_overwrite_recovers_from_a_damaged_manifest(night, damage):
    night.run()
    path = night.output / "_manifest.json"
    whole = path.read_bytes()
    path.write_bytes({"empty": b"", "zero-filled": bytes(len(whole))}.get(damage, whole[:200]))
    with pytest.raises(InputError, match=r"(?s)is damaged.*overwrite=True"):
        night.run()
    assert not night.run(overwrite=True).warnings
    night.assert_as_undisturbed()


def test_files_whose_manifest_is_empty_are_set_aside_and_not_deleted(night):
    night.run(weights="ols")
    before = parquet_files(night.output)
    (night.output / "_manifest.json").write_bytes(b"")
    [warning] = json.loads(night.command("--overwrite", "--json").stdout)["warnings"]
    assert (warning["code"], warning["count"]) == ("unlisted-files", len(before))
    kept = checksums(night.output / "_unlisted")
    assert kept == {f"{path}.kept": sha for path, sha in before.items()}
    night.assert_as_undisturbed()


@pytest.mark.parametrize("copy", ["backup/{}", "part-00009-aaaaaaaaaaaa.parquet"])
def test_an_empty_manifest_does_not_account_for_other_files(night, copy):
    night.run()
    part = next(night.output.rglob("*.parquet"))
    (night.output / "backup").mkdir()
    shutil.copy(part, night.output / copy.format(part.name))
    (night.output / "_manifest.json").write_bytes(b"")
    before = contents(night.output)
    with pytest.raises(InputError, match="did not write"):
        night.run(overwrite=True)
    assert contents(night.output) == before
