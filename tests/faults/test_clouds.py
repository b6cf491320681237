"""The promises of storage, against each cloud's emulator on loopback."""

import json
import logging
import multiprocessing
import os
import sys
import threading
from collections import Counter
from contextlib import suppress
from http.server import BaseHTTPRequestHandler, HTTPServer

import pandas as pd
import pytest

from nnmint_dask import InputError, NnmintError, reconcile_dataset
from nnmint_dask._publish.lease import Lease
from nnmint_dask._storage import storage
from tests.emulators import AZURE_ACCOUNT, AZURE_KEY
from tests.faults.buckets import assert_no_credentials, download, upload
from tests.faults.night import (
    FLAGS,
    ONCE_EACH,
    OPTIONS,
    ROWS,
    country_table,
    spoilt,
    write_countries,
    write_country,
)
from tests.faults.script import PATIENCE, wait_for
from tests.seams import set_limits
from tests.support import nnmint


@pytest.mark.thorough
def test_input_residuals_output_and_export(cloud, night, caplog):
    caplog.set_level(logging.INFO)
    residuals = write_countries(night.folder / "residuals", seed=5, column="residual")
    paths = upload(cloud, night.input, "input"), f"{cloud.root}/output"
    weights = ("--weights", "wls_var", "--residuals", upload(cloud, residuals, "residuals"))
    arguments = ("reconcile", *paths, *FLAGS, *weights, "--export", f"{cloud.root}/result.csv")
    done = nnmint(*arguments)
    assert done.exit_code == 0, done.output
    assert "Already finished" in nnmint(*arguments).stdout

    download(cloud, "output", night.output)
    night.assert_as_undisturbed(weights="wls_var", residuals=residuals)
    assert not cloud.exists(f"{cloud.root}/output/_staging")
    with cloud.open(f"{cloud.root}/result.csv") as export:
        assert len(pd.read_csv(export)) == 6 * ROWS
    assert_no_credentials(done.output + caplog.text + (night.output / "_manifest.json").read_text())


@pytest.mark.thorough
def test_csv_that_is_regrouped_through_a_bucket(cloud, night):
    whole = pd.concat(country_table(country).assign(country=country) for country in ONCE_EACH)
    night.input = night.folder / "all.csv"
    whole.to_csv(night.input, index=False)
    cloud.pipe_file(f"{cloud.root}/all.csv", night.input.read_bytes())
    report = reconcile_dataset(f"{cloud.root}/all.csv", f"{cloud.root}/output", **OPTIONS)
    assert report.regrouped_rows == 6 * ROWS
    download(cloud, "output", night.output)
    night.assert_as_undisturbed()


@pytest.mark.thorough
def test_a_rerun_does_only_the_mended_group(cloud, night, script):
    write_country(night.input, "DE", spoilt("DE"))
    paths = upload(cloud, night.input, "input"), f"{cloud.root}/output"
    with pytest.raises(InputError, match="country=DE"):
        reconcile_dataset(*paths, keep_going=True, **OPTIONS)
    upload(cloud, write_countries(night.input, ["DE"]) / "country=DE", "input/country=DE")
    reconcile_dataset(*paths, keep_going=True, **OPTIONS)
    assert script.solved() == ONCE_EACH + Counter(["DE"])
    download(cloud, "output", night.output)
    night.assert_as_undisturbed()


@pytest.mark.slow
def test_a_rerun_after_sigkill(cloud, night, script, processes):
    arguments = ("reconcile", upload(cloud, night.input, "input"), f"{cloud.root}/output", *FLAGS)
    script.hold_after(3)
    client = processes.client(*arguments, "--workers", 1)
    wait_for(script.held)
    client.kill()
    client.wait()
    script.release()
    assert nnmint(*arguments).exit_code == 0
    assert script.solved() == ONCE_EACH
    download(cloud, "output", night.output)
    night.assert_as_undisturbed()


@pytest.mark.thorough
@pytest.mark.parametrize("operation", ["pipe_file", "cp_file", "rm_file", "cat_file"])
def test_a_request_whose_answer_is_lost_is_repeated(cloud, night, script, monkeypatch, operation):
    night.input = write_countries(night.folder / "two", ["AT", "BE"])
    source, works, seen = upload(cloud, night.input, "input"), getattr(cloud, operation), set()

    def loses_first_answer(path, *arguments, **options):
        answer = works(path, *arguments, **options)
        if path not in seen:
            seen.add(path)
            raise ConnectionResetError(path)
        return answer

    with monkeypatch.context() as patch:
        patch.setattr(cloud, operation, loses_first_answer)
        reconcile_dataset(source, f"{cloud.root}/output", **OPTIONS)
    assert seen
    assert script.solved() == Counter(["AT", "BE"])
    download(cloud, "output", night.output)
    night.assert_as_undisturbed()


def test_a_stream_that_fails_leaves_no_object(cloud):
    def write_half():
        with storage.creating(f"{cloud.root}/half") as file:
            file.write(b"half")
            raise NnmintError("scripted stop")

    with pytest.raises(NnmintError, match="scripted stop"):
        write_half()
    assert not cloud.find(cloud.root)


def test_a_foreign_prefix_and_missing_buckets(cloud, night):
    cloud.pipe_file(f"{cloud.root}/output/theirs.parquet", b"PAR1")
    with pytest.raises(InputError, match="did not write"):
        reconcile_dataset(night.input, f"{cloud.root}/output", overwrite=True, **OPTIONS)
    with pytest.raises(NnmintError, match=f"Cannot write {cloud.root}-absent/output"):
        reconcile_dataset(night.input, f"{cloud.root}-absent/output", **OPTIONS)
    with pytest.raises(InputError, match=f"no Parquet or CSV files in {cloud.root}-absent/input"):
        reconcile_dataset(f"{cloud.root}-absent/input", night.output, **OPTIONS)


@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_a_forked_process_gets_a_session_of_its_own(cloud):
    storage.write(f"{cloud.root}/parent", b"1")
    arguments = f"{cloud.root}/child", b"2"
    child = multiprocessing.get_context("fork").Process(target=storage.write, args=arguments)
    child.start()
    child.join(PATIENCE)
    child.kill()
    assert storage.read(f"{cloud.root}/child") == b"2"


def test_names_with_spaces_and_signs_stay_as_they_are(cloud):
    names = ["a b", "a%2Fb", "é+1", "x#1", "y?z=1", "[1]"]
    for name in names:
        storage.write(f"{cloud.root}/in/k={name}/f", name.encode())
        storage.move(f"{cloud.root}/in/k={name}/f", f"{cloud.root}/in/k={name}/g")
    listed = storage.walk(f"{cloud.root}/in")
    assert [entry.path for entry in listed] == sorted(f"{cloud.root}/in/k={n}/g" for n in names)
    assert [storage.read(entry.path).decode() for entry in listed] == sorted(names)
    assert [storage.entry(entry.path) for entry in listed] == listed


def test_a_large_stream_is_read_back_in_ranges(cloud):
    content = os.urandom(12 * 2**20)
    with storage.creating(f"{cloud.root}/large") as file:
        file.write(content)
    assert storage.read(f"{cloud.root}/large", 5, 9) == content[5:9]
    assert storage.read(f"{cloud.root}/large", len(content) - 3) == content[-3:]
    assert storage.read(f"{cloud.root}/large") == content


@pytest.mark.thorough
def test_a_lease_keeps_another_run_out_and_can_be_renewed(cloud, night):
    with Lease(f"{cloud.root}/output/_staging") as lease:
        with pytest.raises(NnmintError, match="Another run"):
            reconcile_dataset(night.input, f"{cloud.root}/output", **OPTIONS)
        written = storage.entry(lease.path).modified

        def is_renewed():
            storage.touch(lease.path)
            return storage.entry(lease.path).modified > written

        wait_for(is_renewed)
    with pytest.raises(NnmintError):
        storage.touch(lease.path)
    assert storage.entry(lease.path) is None


@pytest.mark.thorough
def test_overwriting_leaves_one_result(cloud, night):
    for seed in (1, 2):
        write_countries(night.input, seed=seed)
        reconcile_dataset(night.input, f"{cloud.root}/output", overwrite=True, **OPTIONS)
    assert nnmint("verify", f"{cloud.root}/output").exit_code == 0
    download(cloud, "output", night.output)
    night.assert_as_undisturbed()


@pytest.mark.slow
def test_an_azure_path_may_name_its_account(azure, night):
    upload(azure, night.input, "input")
    root = f"{azure.root}@{AZURE_ACCOUNT}.dfs.core.windows.net".replace("abfs", "abfss")
    reconcile_dataset(f"{root}/input", f"{root}/output", **OPTIONS)
    download(azure, "output", night.output)
    night.assert_as_undisturbed()
    with pytest.raises(InputError, match=f"in the account other, but .* is for {AZURE_ACCOUNT}"):
        reconcile_dataset(
            f"{azure.root}@other.dfs.core.windows.net/input", night.folder / "o", **OPTIONS
        )


@pytest.mark.slow
def test_a_wrong_azure_key_is_a_clear_error(azure, night, monkeypatch):
    variable = "AZURE_STORAGE_CONNECTION_STRING"
    monkeypatch.setenv(variable, os.environ[variable].replace(AZURE_KEY, "d3Jvbmc="))
    refused = nnmint("reconcile", f"{azure.root}/input", night.output, *FLAGS)
    assert refused.exit_code == 1
    assert refused.stderr.startswith(f"error: Cannot look at {azure.root}/input: ")
    assert "d3Jvbmc=" not in refused.stderr


@pytest.mark.parametrize(
    ("status", "reason"),
    [(403, "no access"), (400, "invalid bucket name"), (400, "requester pays")],
)
def test_a_refusal_by_google_is_one_clear_error(night, monkeypatch, status, reason):
    class Refusing(BaseHTTPRequestHandler):
        def handle(self):
            # gcsfs asks two things at once, and hangs up on the second. The server would print it.
            with suppress(ConnectionError):
                super().handle()

        def do_GET(self):
            self.send_response(status)
            self.end_headers()
            self.wfile.write(json.dumps({"error": {"code": status, "message": reason}}).encode())

        def log_message(self, *_):
            pass

    set_limits(monkeypatch, retry_pauses=["a pause would fail"])
    with HTTPServer(("127.0.0.1", 0), Refusing) as server:
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        monkeypatch.setenv("STORAGE_EMULATOR_HOST", f"127.0.0.1:{server.server_port}")
        monkeypatch.setenv("GCSFS_DEFAULT_PROJECT", "dummy-project")
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        refused = nnmint("reconcile", "gs://bucket/in", night.output, *FLAGS)
        server.shutdown()
    [line] = refused.stderr.splitlines()
    assert line.startswith("error: Cannot look at gs://bucket/in: ")
    assert reason in line


def test_an_azure_path_needs_an_account(night, monkeypatch):
    monkeypatch.delenv("AZURE_STORAGE_ACCOUNT_NAME", raising=False)
    monkeypatch.delenv("AZURE_STORAGE_CONNECTION_STRING", raising=False)
    with pytest.raises(InputError, match="names no storage account"):
        reconcile_dataset("abfs://container/input", night.output, **OPTIONS)


@pytest.mark.parametrize(
    "path", ["gs://key:secret@bucket/in", "abfs://c@elsewhere.example/in", "az://c/in?sig=secret"]
)
def test_a_path_with_credentials_or_a_host_is_refused_unseen(path, night):
    refused = nnmint("reconcile", path, night.output, *FLAGS)
    assert refused.exit_code == 2
    assert "must not hold credentials or a host" in refused.stderr
    assert "secret" not in refused.stderr


@pytest.mark.parametrize(
    ("path", "module", "extra"),
    [("gs://b/in", "gcsfs.core", "gcs"), ("abfs://c@a.dfs.core.windows.net/in", "adlfs", "azure")],
)
def test_a_missing_client_names_its_extra(path, module, extra, night, monkeypatch):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(InputError, match=rf"pip install .nnmint-dask\[{extra}\]"):
        reconcile_dataset(path, night.output, **OPTIONS)
