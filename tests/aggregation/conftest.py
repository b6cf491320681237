import pytest

from nnmint_dask._aggregation import plan
from nnmint_dask._io.parquet import footer


@pytest.fixture
def small_tasks(monkeypatch):
    """Make several files and parts of a small history."""
    monkeypatch.setattr(plan, "PART_ROWS", 1_000)
    monkeypatch.setattr(plan, "SCRATCH_ROWS", 500)
    monkeypatch.setattr(footer, "_SMALL_FRAGMENT", 1)
