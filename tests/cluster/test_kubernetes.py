"""The manifests, against the schemas that dask-kubernetes and kubernetes-validate ship."""

import re
from functools import cache
from importlib.metadata import distribution
from pathlib import Path

import jsonschema
import kubernetes_validate
import pytest
import yaml
from distributed.cli import dask_scheduler, dask_worker
from launcher.certificates import tls_environment

from tests.cluster.tls import CLUSTER

CRDS = "dask_kubernetes/operator/deployment/helm/dask-kubernetes-operator/crds"
KUBERNETES = "1.31"  # the first in which podFailurePolicy is stable
MANIFESTS = CLUSTER / "kubernetes"


def load(name):
    return yaml.safe_load((MANIFESTS / name).read_text())


def closed(schema):
    """Forbid unknown fields, as the API server's strict validation does."""
    schema = dict(schema)
    if "properties" in schema:
        schema["properties"] = {name: closed(each) for name, each in schema["properties"].items()}
        if not schema.get("x-kubernetes-preserve-unknown-fields"):
            schema.setdefault("additionalProperties", False)
    if "items" in schema:
        schema["items"] = closed(schema["items"])
    return schema


@cache
def dask_cluster_schema():
    path = distribution("dask-kubernetes").locate_file(f"{CRDS}/daskcluster.yaml")
    definition = yaml.safe_load(path.read_text())["spec"]
    version = definition["versions"][0]
    schema = closed(version["schema"]["openAPIV3Schema"])
    schema["properties"] |= {
        "apiVersion": {"enum": [f"{definition['group']}/{version['name']}"]},
        "kind": {"enum": [definition["names"]["kind"]]},
        "metadata": {"type": "object"},
    }
    return schema


def validate(manifest):
    if manifest["kind"] != "DaskCluster":
        kubernetes_validate.validate(manifest, KUBERNETES, strict=True)
        return
    jsonschema.Draft4Validator(dask_cluster_schema()).validate(manifest)
    # The operator makes these from it, and Kubernetes must accept them in turn.
    scheduler, worker = manifest["spec"]["scheduler"], manifest["spec"]["worker"]
    made = [("Pod", scheduler["spec"]), ("Pod", worker["spec"]), ("Service", scheduler["service"])]
    for kind, spec in made:
        validate({"apiVersion": "v1", "kind": kind, "metadata": manifest["metadata"], "spec": spec})


def pod(role):
    if role == "client":
        return load("nightly.yaml")["spec"]["jobTemplate"]["spec"]["template"]["spec"]
    return load("cluster.yaml")["spec"][role]["spec"]


def command(role):
    """Return a container's arguments, with $(NAME) expanded as Kubernetes does."""
    (container,) = pod(role)["containers"]
    settings = load("settings.yaml")
    assert {"configMapRef": {"name": settings["metadata"]["name"]}} in container["envFrom"]
    values = {each["name"]: "from-the-pod" for each in container.get("env", [])}
    values |= settings["data"] | {"DASK_WORKER_NAME": "from-the-operator"}
    return [re.sub(r"\$\((\w+)\)", lambda name: values[name[1]], a) for a in container["args"]]


@pytest.mark.thorough
@pytest.mark.parametrize("name", sorted(path.name for path in MANIFESTS.iterdir()))
def test_the_manifest_is_valid(name):
    validate(load(name))


@pytest.mark.parametrize(
    ("name", "right", "wrong", "message"),
    [
        ("cluster.yaml", "replicas: 4", "replicas: four", "not of type 'integer'"),
        ("cluster.yaml", "replicas:", "replica:", "'replica' was unexpected"),
        ("cluster.yaml", "volumeMounts:", "mounts:", "'mounts' was unexpected"),
        ("cluster.yaml", "dask.org/v1", "dask.org/v2", "is not one of"),
        ("nightly.yaml", "  schedule:", "  # schedule:", "'schedule' is a required"),
        ("nightly.yaml", "restartPolicy:", "restart:", "'restart' was unexpected"),
        ("settings.yaml", '"True"', "true", "True is not of type"),
    ],
)
def test_a_broken_manifest_is_refused(name, right, wrong, message):
    broken = yaml.safe_load((MANIFESTS / name).read_text().replace(right, wrong))
    with pytest.raises(jsonschema.ValidationError) as caught:
        validate(broken)
    assert message in caught.value.message


@pytest.mark.parametrize("role", ["scheduler", "worker", "client"])
def test_a_pod_mounts_the_files_of_its_role_and_no_others(role):
    (volume,) = pod(role)["volumes"]
    (mount,) = pod(role)["containers"][0]["volumeMounts"]
    certs = Path(mount["mountPath"])
    needed = tls_environment(certs, role)
    assert mount["name"] == volume["name"]
    assert needed.items() <= load("settings.yaml")["data"].items()
    mounted = {str(certs / item["path"]) for item in volume["secret"]["items"]}
    assert mounted == set(needed.values()) - {"True"}


@pytest.mark.parametrize(("role", "cli"), [("scheduler", dask_scheduler), ("worker", dask_worker)])
def test_dask_accepts_the_arguments_and_keeps_http_on_loopback(role, cli):
    program, subcommand, *arguments = command(role)
    assert (program, subcommand) == ("dask", role)
    parsed = cli.main.make_context(role, arguments).params
    assert parsed["dashboard_address"].startswith("127.0.0.1:")


def test_workers_and_the_client_call_the_schedulers_service():
    cluster = load("cluster.yaml")
    name, service = cluster["metadata"]["name"], cluster["spec"]["scheduler"]["service"]
    (port,) = service["ports"]
    address = f"tls://{name}-scheduler:{port['port']}"
    assert service["selector"]["dask.org/cluster-name"] == name
    assert f"--port={port['port']}" in command("scheduler")
    assert address in command("worker")
    assert f"--scheduler={address}" in command("client")


def test_the_workflow_runs_at_two_and_never_twice_at_once():
    nightly = load("nightly.yaml")["spec"]
    assert (nightly["schedule"], nightly["concurrencyPolicy"]) == ("0 2 * * *", "Forbid")
    assert command("client")[:3] == ["nnmint", "submit", "workflows/retail.yaml"]
