"""What only S3 has, against moto's server on loopback."""

import json
import os
import threading
from concurrent.futures import ThreadPoolExecutor

import pandas as pd
import pytest
from aiobotocore.client import AioBaseClient
from botocore.exceptions import ClientError

from nnmint_dask import NnmintError, reconcile_dataset
from nnmint_dask._storage import storage
from tests.cluster.tls import tls_cluster
from tests.faults.buckets import assert_no_credentials, download, upload
from tests.faults.night import (
    FLAGS,
    OPTIONS,
    ROOT,
    write_countries,
)
from tests.faults.processes import finish
from tests.support import nnmint, read_sorted, triple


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


@pytest.mark.thorough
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


@pytest.mark.thorough
def test_shards_keep_their_scratch_files_in_the_bucket(s3, tmp_path):
    (tmp_path / "in").mkdir()
    triple([2, 8, 0]).to_parquet(tmp_path / "in/0.parquet")
    paths = upload(s3, tmp_path / "in", "in"), f"{s3.root}/out"
    assert reconcile_dataset(*paths, keys="item", shard_by="item").sharded
    assert nnmint("verify", paths[1]).exit_code == 0
    download(s3, "out", tmp_path / "out")
    assert not (tmp_path / "out/_staging").exists()
    found = read_sorted(tmp_path / "out", ["item"])["forecast_reconciled"]
    assert found.tolist() == pytest.approx([6, 6, 0])


def test_a_file_that_is_forbidden_is_not_taken_for_absent(s3, tmp_path, monkeypatch):
    s3.pipe_file(f"{s3.root}/in/p.parquet", b"PAR1")
    allow_only(monkeypatch, [], lists_anywhere=True)
    with pytest.raises(NnmintError, match=r"p\.parquet: Forbidden"):
        reconcile_dataset(f"{s3.root}/in/p.parquet", tmp_path / "out", keys="item")


@pytest.mark.thorough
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
