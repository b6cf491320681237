"""The three clouds' emulators on loopback, configured as users configure the real stores.

Each fixture is the fsspec session that runs use, so that tests can script it. Its `root` is an
empty bucket. Every credential is a dummy, so no client goes looking for one.
"""

import base64
import os
import socket
import subprocess
import time
import uuid
from contextlib import suppress
from http.server import HTTPServer
from pathlib import Path

import pytest

from nnmint_dask._storage.buckets import S3, Azure, Gcs

AZURITE = Path(__file__).parents[1] / ".venv/azurite/node_modules/.bin/azurite-blob"
AZURE_ACCOUNT = "dummyaccount"
AZURE_KEY = base64.b64encode(b"a dummy key for the emulator").decode()
SECRETS = ("dummy-key-id", "dummy-secret-key", "dummy-token", AZURE_KEY)


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


@pytest.fixture(params=["s3", "gcs", pytest.param("azure", marks=pytest.mark.slow)])
def cloud(request):
    return request.getfixturevalue(request.param)


@pytest.fixture(scope="session")
def s3_endpoint():
    from moto.server import ThreadedMotoServer

    server = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    server.start()
    yield f"http://127.0.0.1:{server.get_host_and_port()[1]}"
    server.stop()


@pytest.fixture
def s3(s3_endpoint, monkeypatch, tmp_path):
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
    files = S3()._fs
    files.root = f"s3://bucket-{uuid.uuid4().hex}"
    files.mkdir(files.root)
    return files


@pytest.fixture(scope="session")
def gcs_endpoint():
    from gcp_storage_emulator.server import create_server

    port = free_port()
    with pytest.MonkeyPatch.context() as patch:
        # It answers one request at a time, and a caller that finds the queue full waits a second.
        patch.setattr(HTTPServer, "request_queue_size", 128)
        with create_server("127.0.0.1", port, in_memory=True):
            yield f"http://127.0.0.1:{port}"


@pytest.fixture
def gcs(gcs_endpoint, monkeypatch):
    monkeypatch.setenv("STORAGE_EMULATOR_HOST", gcs_endpoint)
    monkeypatch.setenv("GCSFS_DEFAULT_PROJECT", "dummy-project")
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    files = Gcs()._fs
    files.root = f"gs://bucket-{uuid.uuid4().hex}"
    files.mkdir(files.root, create_parents=True)
    return files


@pytest.fixture(scope="session")
def azure_endpoint(tmp_path_factory):
    assert AZURITE.exists(), "Azurite is missing: `make test-slow` installs it"
    port = free_port()
    command = [AZURITE, "--blobHost", "127.0.0.1", "--blobPort", str(port), "--silent"]
    command += ["--disableTelemetry", "--inMemoryPersistence", "--skipApiVersionCheck"]
    variables = os.environ | {"AZURITE_ACCOUNTS": f"{AZURE_ACCOUNT}:{AZURE_KEY}"}
    folder = tmp_path_factory.mktemp("azurite")
    with subprocess.Popen(command, env=variables, cwd=folder, stdout=subprocess.DEVNULL) as server:
        try:
            while server.poll() is None:
                with suppress(OSError), socket.create_connection(("127.0.0.1", port)):
                    break
                time.sleep(0.1)
            assert server.poll() is None, "Azurite did not start"
            yield f"http://127.0.0.1:{port}/{AZURE_ACCOUNT}"
        finally:
            server.kill()


@pytest.fixture
def azure(azure_endpoint, monkeypatch):
    fields = f"AccountName={AZURE_ACCOUNT};AccountKey={AZURE_KEY};BlobEndpoint={azure_endpoint}"
    monkeypatch.setenv("AZURE_STORAGE_CONNECTION_STRING", f"DefaultEndpointsProtocol=http;{fields}")
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    root = f"abfs://container-{uuid.uuid4().hex}"
    files = Azure(root)._fs
    files.root = root
    files.mkdir(root)
    return files
