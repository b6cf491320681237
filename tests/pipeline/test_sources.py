"""A new kind of input needs a `Source` and nothing else."""

import json
from dataclasses import replace
from pathlib import Path

import pandas as pd
import pytest

from nnmint_dask import InputError, reconcile_dataset
from nnmint_dask._io.footers import open_dataset
from nnmint_dask._io.listing import list_files
from nnmint_dask._io.source import Source
from nnmint_dask._plan import job_spec


class Snapshot(Source):
    """A table whose log names its current files and their partitions, as Delta Lake's does."""

    def __init__(self, root, role, reading):
        log = json.loads(Path(root, "log.json").read_text())
        self.name = root
        self.files = [
            replace(list_files(f"{root}/{name}", role)[0], folders=(f"country={country}",))
            for name, country in log.items()
        ]

    def open(self, columns, runner, scratch, on_bad_file):
        return open_dataset(self.name, [(file, file.path) for file in self.files], on_bad_file)

    def read_hierarchy(self, id_column):
        raise NotImplementedError


def test_a_table_with_a_log_gives_only_its_current_files(tmp_path, monkeypatch):
    monkeypatch.setattr(job_spec, "open_source", Snapshot)
    table, output = tmp_path / "table", tmp_path / "out"
    table.mkdir()
    for name, values in {"a": [10, 3, 4], "b": [2, 8, 0], "c": [9, 0, 0]}.items():
        rows = pd.DataFrame({"item": [None, "A", "B"], "ds": 1, "forecast": values})
        rows.to_parquet(table / f"{name}.parquet")

    def run(log, **options):
        (table / "log.json").write_text(json.dumps(log))
        options |= {"keys": "item", "group": "country", "weights": "ols"}
        return reconcile_dataset(table, output, **options).status

    def result(country):
        return pd.read_parquet(output / f"country={country}")["forecast_reconciled"].tolist()

    assert run({"a.parquet": "DE", "b.parquet": "FR"}) == "done"
    assert result("DE") == pytest.approx([9, 4, 5])
    assert result("FR") == pytest.approx([5, 5, 0])
    assert run({"a.parquet": "DE", "b.parquet": "FR"}) == "unchanged"
    with pytest.raises(InputError, match="the input has changed"):
        run({"a.parquet": "DE", "c.parquet": "FR"})
    assert run({"a.parquet": "DE", "c.parquet": "FR"}, overwrite=True) == "done"
    assert result("FR") == pytest.approx([6, 3, 3])
