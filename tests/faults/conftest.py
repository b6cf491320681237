import pytest

from nnmint_dask._storage import storage
from tests.faults.night import Night
from tests.faults.processes import Processes
from tests.faults.script import Script
from tests.seams import set_limits


@pytest.fixture(autouse=True)
def _no_pauses(monkeypatch):
    set_limits(monkeypatch, retry_pauses=(0,) * len(storage.RETRY_PAUSES))


@pytest.fixture
def night(tmp_path):
    return Night(tmp_path)


@pytest.fixture
def script(tmp_path_factory, monkeypatch):
    script = Script(tmp_path_factory.mktemp("script"))
    script.install(monkeypatch)
    yield script
    script.release()


@pytest.fixture
def processes(tmp_path_factory, script):
    processes = Processes(tmp_path_factory.mktemp("processes"), script)
    yield processes
    processes.end_all()
