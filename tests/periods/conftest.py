import warnings

import pytest

from nnmint_dask import NnmintWarning
from nnmint_dask._solvers.bpv.steps import grid
from nnmint_dask._weights import block_factor


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(autouse=True)
def without_warnings():
    """Clean input gives no warning. A test's `filterwarnings` mark comes first."""
    warnings.filterwarnings("error", category=NnmintWarning, append=True)


@pytest.fixture(params=["as small", "as large"])
def both_ways(request, monkeypatch):
    """Run a test again with the code that large problems take."""
    if request.param == "as large":
        monkeypatch.setattr(grid, "FEW_AGGREGATES", 0)
        monkeypatch.setattr(grid, "_MAX_STORED", 10**9)
        monkeypatch.setattr(block_factor, "FEW_VALUES", 0)
