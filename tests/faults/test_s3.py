"""S3, against moto's server on loopback."""

import json
import logging
import multiprocessing
import os
import threading
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

import pandas as pd
import pytest
from aiobotocore.client import AioBaseClient
from botocore.exceptions import ClientError, EndpointConnectionError

from nnmint_dask import InputError, NnmintError, reconcile_dataset
from nnmint_dask._storage import storage
from tests.cluster.tls import tls_cluster
from tests.faults.night import (
    FLAGS,
    ONCE_EACH,
    OPTIONS,
    ROOT,
    ROWS,
    contents,
    country_table,
    spoilt,
    write_countries,
    write_country,
)
from tests.faults.processes import finish
from tests.faults.script import PATIENCE, wait_for
from tests.support import nnmint, read_sorted


def upload(s3, folder, name):
    for relative, content in contents(folder).items():
        s3.pipe_file(f"{s3.root}/{name}/{relative}", content)
    return f"{s3.root}/{name}"


def download(s3, name, folder):
    s3.get(f"{s3.root}/{name}/", str(folder), recursive=True)


def assert_no_credentials(text):
    for name in ("AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY", "AWS_SESSION_TOKEN"):
        assert os.environ[name] not in text


def test_input_residuals_output_and_export(s3, night, caplog):
    caplog.set_level(logging.INFO)
    residuals = write_countries(night.folder / "residuals", seed=5, column="residual")
    paths = upload(s3, night.input, "input"), f"{s3.root}/output"
    weights = ("--weights", "wls_var", "--residuals", upload(s3, residuals, "residuals"))
    arguments = ("reconcile", *paths, *FLAGS, *weights, "--export", f"{s3.root}/result.csv")
    done = nnmint(*arguments)
    assert done.exit_code == 0, done.output
    assert "Already finished" in nnmint(*arguments).stdout

    download(s3, "output", night.output)
    night.assert_as_undisturbed(weights="wls_var", residuals=residuals)
    assert not s3.exists(f"{s3.root}/output/_staging")
    with s3.open(f"{s3.root}/result.csv") as export:
        assert len(pd.read_csv(export)) == 6 * ROWS
    assert_no_credentials(done.output + caplog.text + (night.output / "_manifest.json").read_text())


def test_csv_that_is_regrouped_through_s3(s3, night):
    whole = pd.concat(country_table(country).assign(country=country) for country in ONCE_EACH)
    night.input = night.folder / "all.csv"
    whole.to_csv(night.input, index=False)
    s3.pipe_file(f"{s3.root}/all.csv", night.input.read_bytes())
    report = reconcile_dataset(f"{s3.root}/all.csv", f"{s3.root}/output", **OPTIONS)
    assert report.regrouped_rows == 6 * ROWS
    download(s3, "output", night.output)
    night.assert_as_undisturbed()


def test_a_rerun_does_only_the_mended_group(s3, night, script):
    write_country(night.input, "DE", spoilt("DE"))
    paths = upload(s3, night.input, "input"), f"{s3.root}/output"
    with pytest.raises(InputError, match="country=DE"):
        reconcile_dataset(*paths, keep_going=True, **OPTIONS)
    upload(s3, write_countries(night.input, ["DE"]), "input")
    reconcile_dataset(*paths, keep_going=True, **OPTIONS)
    assert script.solved() == ONCE_EACH + Counter(["DE"])
    download(s3, "output", night.output)
    night.assert_as_undisturbed()


@pytest.mark.slow
def test_a_rerun_after_sigkill(s3, night, script, processes):
    arguments = ("reconcile", upload(s3, night.input, "input"), f"{s3.root}/output", *FLAGS)
    script.hold_after(3)
    client = processes.client(*arguments, "--workers", 1)
    wait_for(script.held)
    client.kill()
    client.wait()
    script.release()
    assert nnmint(*arguments).exit_code == 0
    assert script.solved() == ONCE_EACH
    download(s3, "output", night.output)
    night.assert_as_undisturbed()


@pytest.mark.parametrize("operation", ["pipe_file", "cp_file", "rm_file", "cat_file"])
def test_a_request_whose_answer_is_lost_is_repeated(s3, night, script, monkeypatch, operation):
    source, works, seen = upload(s3, night.input, "input"), getattr(s3, operation), set()

    def loses_first_answer(path, *arguments, **options):
        answer = works(path, *arguments, **options)
        if path not in seen:
            seen.add(path)
            raise EndpointConnectionError(endpoint_url=path)
        return answer

    with monkeypatch.context() as patch:
        patch.setattr(s3, operation, loses_first_answer)
        reconcile_dataset(source, f"{s3.root}/output", **OPTIONS)
    assert seen
    assert script.solved() == ONCE_EACH
    download(s3, "output", night.output)
    night.assert_as_undisturbed()


def test_a_stream_that_fails_leaves_no_object(s3):
    def write_half():
        with storage.creating(f"{s3.root}/half") as file:
            file.write(b"half")
            raise NnmintError("scripted stop")

    with pytest.raises(NnmintError, match="scripted stop"):
        write_half()
    assert not s3.find(s3.root)


def test_a_foreign_prefix_and_missing_buckets(s3, night):
    s3.pipe_file(f"{s3.root}/output/theirs.parquet", b"PAR1")
    with pytest.raises(InputError, match="did not write"):
        reconcile_dataset(night.input, f"{s3.root}/output", overwrite=True, **OPTIONS)
    with pytest.raises(NnmintError, match=f"Cannot write {s3.root}-absent/output"):
        reconcile_dataset(night.input, f"{s3.root}-absent/output", **OPTIONS)
    with pytest.raises(InputError, match=f"no Parquet or CSV files in {s3.root}-absent/input"):
        reconcile_dataset(f"{s3.root}-absent/input", night.output, **OPTIONS)


def allow_only(monkeypatch, folders, lists_anywhere=False):
    """Answer as S3 does under a policy for `bucket/folder/*`."""
    call = AioBaseClient._make_api_call

    async def under_policy(client, operation, request):
        forbidden = ClientError({"Error": {"Code": "403", "Message": "Forbidden"}}, operation)
        is_listing = operation.startswith("ListObjects")
        key = request.get("Prefix" if is_listing else "Key", "")
        is_allowed = key.startswith(tuple(f"{folder}/" for folder in folders))
        if not is_allowed and not (is_listing and lists_anywhere):
            raise forbidden
        try:
            return await call(client, operation, request)
        except ClientError:
            if lists_anywhere:
                raise
            raise forbidden from None  # only who may list learns what is absent

    monkeypatch.setattr(AioBaseClient, "_make_api_call", under_policy)


@pytest.mark.parametrize("lists_anywhere", [False, True])
def test_a_policy_for_the_contents_of_two_folders_is_enough(s3, night, monkeypatch, lists_anywhere):
    paths = upload(s3, write_countries(night.folder / "two", ["AT", "BE"]), "in"), f"{s3.root}/out"
    with monkeypatch.context() as patch:
        allow_only(patch, ["in", "out"], lists_anywhere)
        assert reconcile_dataset(*paths, **OPTIONS).status == "done"
        assert reconcile_dataset(*paths, **OPTIONS).status == "unchanged"
        assert nnmint("verify", paths[1]).exit_code == 0
        with pytest.raises(NnmintError, match=f"Cannot .* {s3.root}/other.*Forbidden"):
            reconcile_dataset(paths[0], f"{s3.root}/other", **OPTIONS)
    download(s3, "out", night.output)
    night.input = night.folder / "two"
    night.assert_as_undisturbed()


def test_a_file_that_is_forbidden_is_not_taken_for_absent(s3, monkeypatch):
    s3.pipe_file(f"{s3.root}/in/p.parquet", b"PAR1")
    allow_only(monkeypatch, [], lists_anywhere=True)
    with pytest.raises(NnmintError, match=r"p\.parquet: Forbidden"):
        storage.entry(f"{s3.root}/in/p.parquet")


def test_an_access_point_stands_for_a_bucket(s3, night, monkeypatch):
    """Requests are pointed at the bucket here, since an access point has a host of its own."""
    arn, asked = "arn:aws:s3:us-east-1:123456789012:accesspoint/sales", set()
    call, bucket = AioBaseClient._make_api_call, s3.root.removeprefix("s3://")
    upload(s3, night.input, "in")

    async def through_access_point(client, operation, request):
        asked.add(request["Bucket"])
        if "CopySource" in request:
            request = request | {"CopySource": request["CopySource"] | {"Bucket": bucket}}
        return await call(client, operation, request | {"Bucket": bucket})

    with monkeypatch.context() as patch:
        patch.setattr(AioBaseClient, "_make_api_call", through_access_point)
        reconcile_dataset(f"s3://{arn}/in", f"s3://{arn}/out", **OPTIONS)
    assert asked == {arn}
    download(s3, "out", night.output)
    night.assert_as_undisturbed()


def test_threads_share_one_session(s3, monkeypatch):
    # Without this flag, fsspec keeps an instance for each thread, as its older versions always do.
    kind, sessions, together = type(s3), set(), threading.Barrier(4)
    monkeypatch.setattr(kind, "async_impl", False)
    monkeypatch.setattr(kind, "_cache", {})
    monkeypatch.setattr(kind, "rm_file", lambda session, path: sessions.add(session))

    def use(_):
        together.wait()
        storage.remove(f"{s3.root}/file")

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(use, range(4)))
    assert len(sessions) == 1


@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_a_forked_process_gets_a_session_of_its_own(s3):
    storage.write(f"{s3.root}/parent", b"1")
    arguments = f"{s3.root}/child", b"2"
    child = multiprocessing.get_context("fork").Process(target=storage.write, args=arguments)
    child.start()
    child.join(PATIENCE)
    child.kill()
    assert storage.read(f"{s3.root}/child") == b"2"


def test_credentials_stay_out_of_errors(s3, night, monkeypatch):
    key, secret = os.environ["AWS_ACCESS_KEY_ID"], os.environ["AWS_SECRET_ACCESS_KEY"]
    in_path = nnmint("reconcile", f"s3://{key}:{secret}@bucket/input", night.output, *FLAGS)
    assert in_path.exit_code == 2

    def refuse(*_, **__):
        raise PermissionError(f"The key {key} with {secret} is not allowed")

    monkeypatch.setattr(s3, "info", refuse)
    monkeypatch.setattr(s3, "call_s3", refuse)
    refused = nnmint("reconcile", f"{s3.root}/input", night.output, *FLAGS)
    assert "The key *** with *** is not allowed" in refused.stderr
    assert_no_credentials(in_path.output + refused.output)


@pytest.mark.slow
def test_the_example_workflow_from_s3_to_s3_on_a_tls_cluster(s3, processes, tmp_path, monkeypatch):
    command = ("submit", "workflows/nightly.yaml", "--date", "2027-01-04")
    paths = {
        "NNMINT_EXAMPLE": upload(s3, ROOT / "workflows/example", "example"),
        "NNMINT_RESULTS": f"{s3.root}/results",
    }
    with tls_cluster(tmp_path / "cluster") as (address, certificate):

        def submit(variables, *flags):
            arguments = ("-m", "nnmint_dask", *command, "--scheduler", address, *flags)
            return finish(processes.start(*arguments, env=paths | variables))

        authority_only = {k: v for k, v in certificate.items() if "__CLIENT__" not in k}
        assert len(authority_only) < len(certificate)
        for variables in ({}, authority_only):
            code, printed = submit(variables, "--timeout", 3)
            assert code == 1
            assert f"Cannot reach the scheduler at {address}" in printed
        assert not s3.exists(paths["NNMINT_RESULTS"])

        code, printed = submit(certificate)
        assert code == 0, printed

    download(s3, "results", tmp_path / "remote")
    monkeypatch.chdir(ROOT)
    monkeypatch.setenv("NNMINT_RESULTS", str(tmp_path / "local"))
    assert nnmint(*command).exit_code == 0
    for job, by in {"sales": ["country", "store", "item"], "calls": ["week", "centre"]}.items():
        remote, local = (
            tmp_path / side / "nightly/2027-01-04" / job for side in ("remote", "local")
        )
        pd.testing.assert_frame_equal(read_sorted(remote, by), read_sorted(local, by))
        manifest = (remote / "_manifest.json").read_text()
        assert json.loads(manifest)["input"].startswith(s3.root)
        printed += manifest
    logs = list((tmp_path / "cluster").rglob("*.log"))
    assert logs
    assert_no_credentials(printed + "".join(log.read_text() for log in logs))
