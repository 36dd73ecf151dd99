"""The manifests, against the definitions that the Dask operator ships."""

import json
import re
import sys
import tomllib
import zipfile
from pathlib import Path

import pytest
import yaml
from dask.utils import parse_bytes
from jsonschema import Draft4Validator

from qmdask.cli.parser import build_parser
from tests.deploy.sample import DEPLOY, ROOT

CRDS = "dask_kubernetes/operator/deployment/helm/dask-kubernetes-operator/crds"


def documents(name):
    return list(yaml.safe_load_all((DEPLOY / "kubernetes" / f"{name}.yaml").read_text("utf-8")))


def manifest(name):
    return documents(name)[-1]


def closed(schema):
    """Kubernetes drops or refuses a key that it does not know, where JSON Schema allows it."""
    if isinstance(schema, dict):
        schema = {key: closed(value) for key, value in schema.items()}
        if schema.get("type") == "object" and "properties" in schema:
            schema.setdefault("additionalProperties", False)
    return schema


@pytest.fixture(scope="module")
def validators():
    # The wheel alone: installing it would bring four Kubernetes clients.
    share = Path(sys.prefix) / "share"
    wheels = sorted(share.glob("dask_kubernetes-*.whl"))
    if not wheels:
        pytest.skip(f"needs: pip download --no-deps --dest {share} dask-kubernetes")
    found = {}
    with zipfile.ZipFile(wheels[-1]) as wheel:
        for name in ("daskjob", "daskcluster"):
            loader = getattr(yaml, "CSafeLoader", yaml.SafeLoader)
            spec = yaml.load(wheel.read(f"{CRDS}/{name}.yaml"), loader)["spec"]
            for version in spec["versions"]:
                schema = version["schema"]["openAPIV3Schema"]
                schema["properties"] |= {"apiVersion": {}, "kind": {}, "metadata": {}}
                key = f"{spec['group']}/{version['name']}", spec["names"]["kind"]
                found[key] = Draft4Validator(closed(schema))
    return found


@pytest.mark.parametrize("name", ["job", "cluster"])
def test_manifests_are_valid(validators, name):
    document = manifest(name)
    validators[document["apiVersion"], document["kind"]].validate(document)


@pytest.mark.parametrize("name", ["job", "cluster"])
@pytest.mark.parametrize("key", ["replicas", "limits", "secretRef", "targetPort"])
def test_a_misspelt_key_would_be_caught(validators, name, key):
    document = json.loads(json.dumps(manifest(name)).replace(f'"{key}"', f'"{key}x"'))
    errors = validators[document["apiVersion"], document["kind"]].iter_errors(document)
    assert any(f"{key}x" in error.message for error in errors)


@pytest.mark.parametrize("name", ["job", "cluster"])
def test_a_cluster_agrees_with_itself(name):
    document = manifest(name)
    cluster = document["spec"]["cluster"]["spec"] if name == "job" else document["spec"]
    (worker,) = cluster["worker"]["spec"]["containers"]
    flags = dict(zip(worker["args"][::2], worker["args"][1::2], strict=True))
    limits = worker["resources"]["limits"]
    assert flags["--nthreads"] == limits["cpu"]
    assert parse_bytes(flags["--memory-limit"]) == parse_bytes(limits["memory"])
    service = cluster["scheduler"]["service"]
    assert service["selector"]["dask.org/cluster-name"] == document["metadata"]["name"]
    assert service["type"] == "ClusterIP"


def admits(policy, labels, namespace=None):
    """Kubernetes' rule for a pod with these labels, by default in the policy's own namespace."""

    def matches(peer):
        if "namespaceSelector" in peer:
            wanted = peer["namespaceSelector"]["matchLabels"]["kubernetes.io/metadata.name"]
        else:
            wanted = None
        return namespace == wanted and peer["podSelector"]["matchLabels"].items() <= labels.items()

    return any(matches(peer) for rule in policy["spec"]["ingress"] for peer in rule["from"])


@pytest.mark.parametrize("name", ["job", "cluster"])
def test_a_cluster_is_closed_before_it_starts(name):
    policy, cluster = documents(name)
    own = {"dask.org/cluster-name": cluster["metadata"]["name"]}
    operator = {"app.kubernetes.io/name": "dask-kubernetes-operator"}
    assert policy["kind"] == "NetworkPolicy"
    assert policy["spec"]["podSelector"] == {"matchLabels": own}
    assert admits(policy, own)
    assert admits(policy, operator, "dask-operator")
    assert admits(policy, {"client-of": "qmdask"}) == (name == "cluster")
    assert not admits(policy, {"app": "another"})
    assert not admits(policy, own | operator | {"client-of": "qmdask"}, "another")


def test_the_job_is_a_command_that_waits_for_its_workers():
    spec = manifest("job")["spec"]
    (container,) = spec["job"]["spec"]["containers"]
    command = build_parser().parse_args(container["args"][1:])
    assert command.workers == spec["cluster"]["spec"]["worker"]["replicas"]


def test_the_dockerfile_names_files_and_extras_that_exist():
    text = (DEPLOY / "kubernetes" / "Dockerfile").read_text("utf-8")
    sources = " ".join(re.findall(r"^COPY (.+) \S+$", text, re.MULTILINE)).split()
    assert "src" in sources
    assert all((ROOT / source).exists() for source in sources)
    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    extras = re.search(r"qmdask\[(.+)\]", text)[1].split(",")
    assert set(extras) <= project["optional-dependencies"].keys()
