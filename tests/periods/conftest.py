import warnings

import pytest

from nnmint_dask import NnmintWarning
from tests.seams import set_limits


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
        set_limits(monkeypatch, grid_few_aggregates=0, grid_stored=10**9, factor_few_values=0)
