"""cluster/tls_cluster.py, run for real."""

import asyncio
import json
import os
import shutil
import socket
import ssl
import stat
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from urllib.parse import urlsplit

import dask.config
import psutil
import pytest
from distributed import Client, Security
from distributed.comm import CommClosedError, connect

from cluster.tls_cluster import parse_arguments
from tests.cluster.tls import CLUSTER, client_environment, output_of, run_script, tls_cluster
from tests.faults.script import PATIENCE, wait_for

# Python imports this in every process, and it notes each address that the process connects to.
NOTE_CONNECTIONS = """
import os, sys

def note(event, arguments):
    if event in ("socket.connect", "socket.sendto") and isinstance(arguments[1], tuple):
        with open(os.environ["CONNECTIONS"], "a") as file:
            print(arguments[1][0], file=file)

sys.addaudithook(note)
"""


def processes_of(folder):
    leaders = [psutil.Process(json.loads(p.read_text())[0]) for p in folder.glob("run/*/*.pid")]
    return leaders + [child for leader in leaders for child in leader.children(recursive=True)]


def recorded(folder, name):
    [record] = folder.glob(f"run/*/{name}.pid")
    return psutil.Process(json.loads(record.read_text())[0])


def is_alive(process):
    try:
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


def listeners(processes):
    sockets = [each for process in processes for each in process.net_connections()]
    return [each.laddr for each in sockets if each.status == psutil.CONN_LISTEN]


def connected(address, environment):
    with dask.config.set(
        dask.config.merge(dask.config.config, dask.config.collect_env(environment))
    ):
        return Client(address, security=Security(), set_as_default=False, timeout=60)


def greeting(address, certs, identity=None):
    """Return the first byte that a Dask server sends, or none if it refuses the caller.

    Dask's own client will not try TLS without a certificate, so it cannot test the server.
    """
    context = ssl.create_default_context(cafile=certs / "ca.crt")
    context.check_hostname = False
    if identity:
        context.load_cert_chain(identity / "client.crt", identity / "client.key")
    parts = urlsplit(address)
    with socket.create_connection((parts.hostname, parts.port), timeout=60) as plain:
        try:
            with context.wrap_socket(plain) as secured:
                return secured.recv(1)
        except ssl.SSLCertVerificationError:
            raise  # we refused the server, which shows nothing about the server
        except (ssl.SSLError, ConnectionError):
            return b""


@pytest.fixture(scope="class")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("a cluster")


@pytest.fixture(scope="class")
def cluster(folder):
    (folder / "sitecustomize.py").write_text(NOTE_CONNECTIONS)
    path = os.pathsep.join([str(folder), str(CLUSTER.parent)])
    env = {"PYTHONPATH": path, "CONNECTIONS": str(folder / "connections")}
    env["AWS_DEFAULT_REGION"] = "inherited"
    with tls_cluster(folder, workers=2, env=env, threads=3, memory_limit="1GB") as started:
        yield started


@pytest.mark.slow
class TestRunningCluster:
    def test_a_client_with_the_certificate_computes(self, cluster):
        with connected(*cluster) as client:
            assert client.submit(sum, client.map(abs, [-1, -2, -3])).result() == 6

    def test_status_answers_while_tasks_run(self, cluster, folder):
        with connected(*cluster) as client, ThreadPoolExecutor(1) as pool:
            status = pool.submit(output_of, "status", folder)
            while not status.done():
                client.submit(abs, -7, pure=False).result(PATIENCE)
        assert "workers: 2" in status.result()

    def test_workers_have_their_size_and_the_callers_environment(self, cluster):
        with connected(*cluster) as client:
            workers = client.scheduler_info()["workers"].values()
            assert [(w["nthreads"], w["memory_limit"]) for w in workers] == [(3, 10**9)] * 2
            assert client.submit(os.getenv, "AWS_DEFAULT_REGION").result() == "inherited"

    def test_every_server_admits_only_its_own_ca(self, cluster, folder, tmp_path):
        output_of("certs", tmp_path)
        with connected(*cluster) as client:
            workers = client.scheduler_info()["workers"]
        certs = folder / "certs"
        for address in (cluster[0], *workers, *(w["nanny"] for w in workers.values())):
            assert greeting(address, certs, identity=certs)
            assert not greeting(address, certs, identity=None)
            assert not greeting(address, certs, identity=tmp_path / "certs")

    def test_a_dask_client_without_tls_is_refused(self, cluster):
        with pytest.raises(CommClosedError):
            asyncio.run(connect(cluster[0].replace("tls://", "tcp://"), timeout=60))

    def test_everything_listens_on_loopback(self, cluster, folder):
        # The scheduler and its HTTP server; for each worker the same, and a nanny.
        assert [each.ip for each in listeners(processes_of(folder))] == ["127.0.0.1"] * 8

    def test_nothing_contacts_another_address(self, cluster, folder):
        assert set((folder / "connections").read_text().split()) == {"127.0.0.1"}

    def test_status_describes_it(self, cluster, folder):
        report = output_of("status", folder)
        assert f"address: {cluster[0]}" in report
        assert report.count("threads: 3  memory: 1.0 GB") == 2

    def test_a_second_start_leaves_it_alone(self, cluster, folder):
        before = processes_of(folder)
        done = run_script("start", folder, "--port", 0)
        assert done.returncode == 1
        assert "already runs" in done.stderr
        assert processes_of(folder) == before


@pytest.mark.slow
@pytest.mark.parametrize("frozen", [False, True])
def test_stop_leaves_no_process(tmp_path, frozen):
    with tls_cluster(tmp_path, workers=1):
        processes = processes_of(tmp_path)
        assert len(processes) >= 3
        if frozen:
            for child in recorded(tmp_path, "worker").children():
                child.suspend()
    assert not [process for process in processes if is_alive(process)]
    assert run_script("status", tmp_path).returncode == 1


@pytest.mark.slow
def test_a_killed_scheduler_and_its_workers_are_started_again(tmp_path):
    with tls_cluster(tmp_path, workers=1) as (address, environment):
        processes, worker = processes_of(tmp_path), recorded(tmp_path, "worker")
        recorded(tmp_path, "scheduler").kill()
        wait_for(lambda: not is_alive(worker))
        with connected(address, environment) as client:
            assert client.submit(abs, -7).result(PATIENCE) == 7
        assert "workers: 1" in output_of("status", tmp_path)
        assert "Starting it again" in next(tmp_path.glob("run/*/worker.log")).read_text()
        processes += processes_of(tmp_path)
    assert not [process for process in processes if is_alive(process)]


@pytest.mark.slow
def test_killed_workers_show_in_status_and_leave_no_process(tmp_path):
    with tls_cluster(tmp_path, workers=1):
        processes, nanny = processes_of(tmp_path), recorded(tmp_path, "worker")
        family = [nanny, *nanny.children()]
        recorded(tmp_path, "worker-supervisor").kill()
        nanny.kill()
        psutil.wait_procs(family, timeout=30)
        done = run_script("status", tmp_path)
        assert done.returncode == 1
        assert "worker: ended" in done.stdout
    assert not [process for process in processes if is_alive(process)]


@pytest.mark.slow
def test_a_worker_that_the_scheduler_cannot_reach_is_not_ready(tmp_path):
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        contact, preload = f"tls://127.0.0.1:{closed.getsockname()[1]}", tmp_path / "misplaced.py"
        preload.write_text(f"def dask_setup(worker): worker.contact_address = {contact!r}")
        env = {"DASK_DISTRIBUTED__WORKER__PRELOAD": repr([str(preload)])}
        done = run_script("start", tmp_path, "--port", 0, "--workers", 1, env=env)
        left = processes_of(tmp_path)
        output_of("stop", tmp_path)
    assert (done.returncode, left) == (1, [])
    assert f"cannot reach the worker {contact}" in done.stderr


@pytest.mark.slow
def test_workers_join_from_another_folder_with_only_their_own_key(tmp_path):
    head, node = tmp_path / "head", tmp_path / "node"
    with tls_cluster(head, workers=0) as (address, environment):
        (node / "certs").mkdir(parents=True)
        for name in ("ca.crt", "worker.crt", "worker.key"):
            shutil.copy(head / "certs" / name, node / "certs")
        try:
            output_of("start", node, "--scheduler", address, "--workers", 1, "--host", "127.0.0.2")
            assert "  tls://127.0.0.2:" in output_of("status", node)
            with connected(address, environment) as client:
                assert client.submit(abs, -7).result() == 7
        finally:
            output_of("stop", node)
        assert "workers: 0" in output_of("status", head)


@pytest.mark.slow
def test_workers_from_another_ca_are_reported_and_stopped(tmp_path):
    head, node = tmp_path / "head", tmp_path / "node"
    output_of("certs", node)
    with tls_cluster(head, workers=0) as (address, _):
        done = run_script("start", node, "--scheduler", address, "--workers", 1, "--timeout", 10)
    assert done.returncode == 1
    assert "the same certificates" in done.stderr
    assert not processes_of(node)


@pytest.mark.slow
def test_a_port_in_use_is_reported(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        done = run_script("start", tmp_path, "--port", taken.getsockname()[1])
    assert done.returncode == 1
    assert "Address already in use" in done.stderr


@pytest.mark.slow
def test_workers_that_fail_take_the_new_scheduler_down(tmp_path):
    done = run_script("start", tmp_path, "--port", 0, "--memory-limit", "plenty")
    assert done.returncode == 1
    assert "The worker exited" in done.stderr
    assert "plenty" in done.stderr
    assert "scheduler: stopped" in done.stderr


def test_stop_spares_a_process_that_took_over_a_recorded_id(tmp_path):
    state = tmp_path / "run" / socket.gethostname()
    state.mkdir(parents=True)
    command = [sys.executable, "-c", "import sys; sys.stdin.read()"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, start_new_session=True) as other:
        (state / "scheduler.pid").write_text(json.dumps([other.pid, "an earlier start"]))
        assert "had already ended" in run_script("stop", tmp_path).stderr
    assert other.returncode == 0


def test_keys_are_private_and_the_cas_is_not_kept(tmp_path):
    output_of("certs", tmp_path)
    modes = {key.stem: stat.S_IMODE(key.stat().st_mode) for key in tmp_path.rglob("*.key")}
    assert modes == {"scheduler": 0o600, "worker": 0o600, "client": 0o600}


@pytest.mark.thorough
def test_certificates_are_never_replaced(tmp_path):
    output_of("certs", tmp_path)
    before = (tmp_path / "certs/ca.crt").read_bytes()
    assert run_script("certs", tmp_path).returncode == 1
    assert (tmp_path / "certs/ca.crt").read_bytes() == before


@pytest.mark.thorough
def test_a_missing_or_foreign_certificate_is_named(tmp_path):
    ours, theirs = tmp_path / "ours", tmp_path / "theirs"
    assert "ca.crt is missing" in run_script("env", ours).stderr
    output_of("certs", ours)
    output_of("certs", theirs)
    assert str(ours / "certs/client.key") in client_environment(ours).values()
    shutil.copy(theirs / "certs/client.crt", ours / "certs")
    assert "client.crt cannot be used" in run_script("env", ours).stderr


@pytest.fixture
def hosts(monkeypatch):
    """Resolve names as node1 does under Debian."""
    known = {"head.invalid": "192.0.2.1", "node1.invalid": "127.0.1.1"}
    entry = (socket.AF_INET, socket.SOCK_STREAM, 0, "")
    monkeypatch.setattr(socket, "getaddrinfo", lambda name, *_, **__: [(*entry, (known[name], 0))])


def test_a_loopback_name_will_do_for_a_head_on_the_same_machine(hosts):
    flags = ["--scheduler", "tls://node1.invalid:1", "--host", "node1.invalid"]
    assert parse_arguments(["start", "folder", *flags]).host == "node1.invalid"


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--host 0.0.0.0", "at which others reach"),
        ("--host ::", "at which others reach"),
        ("--port 65536", "from 0 to 65535"),
        ("--threads 0", "at least 1"),
        ("--scheduler tcp://127.0.0.1:1", "tls://HOST:PORT"),
        ("--scheduler tls://127.0.0.1:1 --workers 0", "nothing to start"),
        ("--scheduler tls://head.invalid:1", "pass --host"),
        ("--scheduler tls://head.invalid:1 --host node1.invalid", "node1.invalid is a loopback"),
    ],
)
def test_the_parser_refuses_wrong_usage(arguments, message, capsys, hosts):
    with pytest.raises(SystemExit, match="2"):
        parse_arguments(["start", "folder", *arguments.split()])
    assert message in capsys.readouterr().err
