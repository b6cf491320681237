import uuid

import pytest

from nnmint_dask._storage import failures
from nnmint_dask._storage.s3 import S3
from tests.faults.night import Night
from tests.faults.processes import Processes
from tests.faults.script import Script


@pytest.fixture(autouse=True)
def _no_pauses(monkeypatch):
    monkeypatch.setattr(failures, "RETRY_PAUSES", (0,) * len(failures.RETRY_PAUSES))


@pytest.fixture
def night(tmp_path):
    return Night(tmp_path)


@pytest.fixture
def script(tmp_path_factory, monkeypatch):
    script = Script(tmp_path_factory.mktemp("script"))
    script.install(monkeypatch.setattr)
    yield script
    script.release()


@pytest.fixture
def processes(tmp_path_factory, script):
    processes = Processes(tmp_path_factory.mktemp("processes"), script)
    yield processes
    processes.end_all()


@pytest.fixture(scope="session")
def s3_endpoint():
    from moto.server import ThreadedMotoServer

    server = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    server.start()
    yield f"http://127.0.0.1:{server.get_host_and_port()[1]}"
    server.stop()


@pytest.fixture
def s3(s3_endpoint, monkeypatch, tmp_path):
    """moto's server, configured as users configure S3. `s3.root` is an empty bucket."""
    variables = {
        "AWS_ENDPOINT_URL": s3_endpoint,
        "AWS_ENDPOINT_URL_S3": s3_endpoint,
        "AWS_ACCESS_KEY_ID": "dummy-key-id",
        "AWS_SECRET_ACCESS_KEY": "dummy-secret-key",
        "AWS_SESSION_TOKEN": "dummy-token",
        "AWS_DEFAULT_REGION": "us-east-1",
        "AWS_EC2_METADATA_DISABLED": "true",
        "AWS_CONFIG_FILE": str(tmp_path / "no-config"),
        "AWS_SHARED_CREDENTIALS_FILE": str(tmp_path / "no-credentials"),
        "no_proxy": "127.0.0.1",
    }
    monkeypatch.delenv("AWS_PROFILE", raising=False)
    for name, value in variables.items():
        monkeypatch.setenv(name, value)
    files = S3()._fs  # the session that runs use, so that tests can script it
    files.root = f"s3://bucket-{uuid.uuid4().hex}"
    files.mkdir(files.root)
    return files
