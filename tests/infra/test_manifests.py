import re
import shutil
import subprocess
from functools import cache
from importlib.metadata import version
from pathlib import Path

import hcl2
import jsonschema
import kubernetes_validate
import pytest
import yaml

from heatcast import __version__
from heatcast.runtime.backends import Job
from heatcast.runtime.backends.config import ExecutionConfig
from heatcast.runtime.backends.kuberay import PERMISSIONS
from heatcast.runtime.backends.rayjob_manifest import rayjob
from heatcast_pipelines.experiments.loading import load
from heatcast_pipelines.running.steps import POOLS

INFRA = Path(__file__).parents[2] / "infra"
OVERLAYS = ["local", "gke"]


def closed(schema):
    """An API server drops a misspelt field silently. This makes it an error."""
    if isinstance(schema, dict):
        schema = {key: closed(value) for key, value in schema.items()}
        if schema.get("type") == "object" and "properties" in schema:
            schema["additionalProperties"] = False
    return schema


@cache
def validator(kind):
    crd = yaml.load(
        (Path(__file__).parent / f"kuberay/ray.io_{kind.lower()}s.yaml").read_text(), yaml.CSafeLoader
    )
    schema = closed(
        next(own for own in crd["spec"]["versions"] if own["name"] == "v1")["schema"]["openAPIV3Schema"]
    )
    return jsonschema.Draft7Validator(schema)


@cache
def built(overlay):
    if not shutil.which("kubectl"):
        pytest.skip("kubectl is not installed")
    return list(
        yaml.safe_load_all(
            subprocess.run(
                ["kubectl", "kustomize", INFRA / "overlays" / overlay], capture_output=True, check=True
            ).stdout
        )
    )


def execution(overlay):
    return ExecutionConfig.model_validate(
        yaml.safe_load((INFRA / "overlays" / overlay / "execution.yaml").read_text())
    )


def job(step):
    return Job(
        f"heatcast-{step.replace('_', '-')}-{'0' * 16}", POOLS[step], "python -m x", print, {"A": "$(B)"}
    )


@pytest.mark.parametrize("step", POOLS)
def test_every_rayjob_passes_the_crd_strictly(step):
    for config in (*map(execution, OVERLAYS), ExecutionConfig(backend="kuberay", image="a:1", secret="keys")):
        manifest = rayjob(job(step), config)
        validator("RayJob").validate(manifest)
        assert re.fullmatch(r"[a-z][-a-z0-9]{0,45}[a-z0-9]", manifest["metadata"]["name"])
        assert manifest["spec"]["rayClusterSpec"]["workerGroupSpecs"][0]["minReplicas"] == 0


def test_the_strict_check_catches_a_misspelt_field():
    manifest = rayjob(job("forecast"), execution("gke"))
    pod = manifest["spec"]["rayClusterSpec"]["workerGroupSpecs"][0]["template"]["spec"]
    assert (
        pod["nodeSelector"]["cloud.google.com/gke-accelerator"],
        pod["containers"][0]["resources"]["limits"]["nvidia.com/gpu"],
    ) == ("nvidia-l4", "1")
    pod["nodeSelecter"] = {}
    with pytest.raises(jsonschema.ValidationError, match="nodeSelecter"):
        validator("RayJob").validate(manifest)


@pytest.mark.parametrize("overlay", OVERLAYS)
def test_an_overlay_is_valid_pinned_and_closed_to_the_outside(overlay):
    for document in built(overlay):
        if document["kind"] == "RayService":
            validator("RayService").validate(document)
            assert document["spec"]["rayClusterConfig"]["rayVersion"] == version("ray")
        else:
            kubernetes_validate.validate(document, "1.33", strict=True)
        assert document["kind"] not in ("Ingress", "Secret", "ClusterRole")
        assert document["kind"] != "Service" or "type" not in document["spec"]
        if document["kind"] in ("Deployment", "StatefulSet"):
            pod = document["spec"]["template"]["spec"]
            assert pod["securityContext"]["runAsNonRoot"]
            assert {"readinessProbe", "livenessProbe", "resources"} <= set(pod["containers"][0])
    images = re.findall(
        r"image: (\S+)", yaml.safe_dump(built(overlay), default_style=None).replace("\\n", "\n")
    )
    assert all(
        re.search(r":\d+\.\d+", image) and ("heatcast" not in image or __version__ in image)
        for image in images
    )
    assert [own["kind"] for own in built(overlay)].count("RayService") == 1
    assert load(str(INFRA / "overlays" / overlay / "experiment.yaml"))[-1].name == "heat"


@pytest.mark.parametrize("overlay", OVERLAYS)
def test_the_role_grants_exactly_the_back_ends_calls(overlay):
    (role,) = (
        own for own in built(overlay) if (own["kind"], own["metadata"]["name"]) == ("Role", "heatcast-flow")
    )
    assert {
        (g, r, v)
        for rule in role["rules"]
        for g in rule["apiGroups"]
        for r in rule["resources"]
        for v in rule["verbs"]
    } == PERMISSIONS


def test_terraforms_pools_scale_to_zero_and_match_the_overlay():
    parsed = {path.stem: hcl2.loads(path.read_text()) for path in (INFRA / "terraform").glob("*.tf")}

    def block(blocks, name):
        return next(value for own in blocks for key, value in own.items() if key.strip('"') == name)

    pools = block(parsed["variables"]["variable"], "pools")["default"]
    for name, pool in execution("gke").pools:
        assert (pools[name].get("accelerator", "").strip('"') or None, pools[name]["max_nodes"]) == (
            pool.accelerator,
            pool.max_workers,
        )
    node_pools = [
        value for own in parsed["cluster"]["resource"] for key, value in own.items() if "node_pool" in key
    ]
    assert block(node_pools, "workers")["autoscaling"][0]["min_node_count"] == 0
