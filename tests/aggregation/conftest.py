import pytest

from tests.seams import set_limits


@pytest.fixture
def small_tasks(monkeypatch):
    """Make several files and parts of a small history."""
    set_limits(monkeypatch, aggregate_part_rows=1_000, aggregate_scratch_rows=500, fragment_rows=1)
