"""A run that dies at each step of the switch from one result to the next."""

import hashlib
import itertools
import json
import re
from contextlib import suppress

import pytest

from nnmint_dask import reconcile_dataset
from nnmint_dask._pipeline import storage
from nnmint_dask._pipeline.output import Output
from tests.faults.night import OPTIONS, ROOT, ROWS, write_countries


class Died(BaseException):
    pass


def die_in_switch(patch, store, steps):
    """Allow the switch this many changes to storage. Leases are exempt: they have their tests."""
    publish, taken = Output.publish, itertools.count()

    def mortal(change):
        def step(self, path, *arguments):
            is_idle = change.__name__ == "remove" and self.entry(path) is None
            if "/lease-" not in path and not is_idle and next(taken) >= steps:
                raise Died
            return change(self, path, *arguments)

        return step

    def publish_until_death(*arguments):
        for name in ("write", "place", "remove", "remove_tree"):
            patch.setattr(store, name, mortal(getattr(store, name)))
        publish(*arguments)

    patch.setattr(Output, "publish", publish_until_death)


def parquet_files(output):
    found = [entry.path for entry in storage.walk(output) if entry.path.endswith(".parquet")]
    return {
        path.removeprefix(f"{output}/"): hashlib.sha256(storage.read(path)).hexdigest()
        for path in found
    }


def listed_files(output):
    manifest = json.loads(storage.read(f"{output}/_manifest.json"))
    return {file["path"]: file["sha256"] for file in manifest["files"]}


def read_as_the_manual_says(output):
    manual, names = (ROOT / "docs/publishing.md").read_text(encoding="utf-8"), {}
    blocks = re.findall(r"```python\n(.*?)```", manual, re.DOTALL)
    exec(next(block for block in blocks if "def read_result" in block), names)
    return names["read_result"](output)


@pytest.mark.parametrize("place", ["disk", pytest.param("s3", marks=pytest.mark.slow)])
def test_death_at_each_step(request, tmp_path, script, monkeypatch, place):
    root = request.getfixturevalue("s3").root if place == "s3" else str(tmp_path)
    store = storage._S3 if place == "s3" else storage._Disk
    inputs = [
        write_countries(tmp_path / "yesterday", ["AT", "BE"]),
        write_countries(tmp_path / "today", ["BE", "DE"], seed=1),
    ]
    reconcile_dataset(inputs[1], tmp_path / "undisturbed", **OPTIONS)
    new, seen = parquet_files(str(tmp_path / "undisturbed")), []

    for steps in itertools.count():
        output, report = f"{root}/output-{steps}", None
        reconcile_dataset(inputs[0], output, **OPTIONS)
        old = parquet_files(output)
        with monkeypatch.context() as patch, suppress(Died):
            die_in_switch(patch, store, steps)
            report = reconcile_dataset(inputs[1], output, overwrite=True, **OPTIONS)
        if report:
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
            seen.append("switching")

        solved = script.solved()
        assert reconcile_dataset(inputs[1], output, overwrite=True, **OPTIONS).status == "done"
        assert script.solved() == solved
        assert parquet_files(output) == listed_files(output) == new
        assert storage.entry(f"{output}/_SUCCESS")
        assert not storage.walk(f"{output}/_staging")

    assert [state for state, _ in itertools.groupby(seen)] == ["old", "switching", "new"]


def test_an_interrupted_switch_is_completed_before_a_run_on_other_input(night, monkeypatch):
    night.run()
    with monkeypatch.context() as patch:
        die_in_switch(patch, storage._Disk, 4)
        with pytest.raises(Died):
            night.run(overwrite=True, weights="ols")
    write_countries(night.input, ["AT"], seed=1)
    assert "--overwrite" in night.command("--weights", "ols").stderr
    assert (night.output / "_SUCCESS").exists()
    assert parquet_files(str(night.output)) == listed_files(str(night.output))


def test_a_switch_whose_files_are_lost_is_not_completed(night, monkeypatch):
    with monkeypatch.context() as patch:
        die_in_switch(patch, storage._Disk, 3)
        with pytest.raises(Died):
            night.run()
    next(night.output.rglob("*.staged")).write_bytes(b"PAR1")
    night.run()
    night.assert_as_undisturbed()
