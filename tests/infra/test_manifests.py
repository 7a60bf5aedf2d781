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

import heatcast_pipelines.dispatch  # noqa: F401  # with every step
from heatcast import __version__
from heatcast.runtime.backends import ClusterJob
from heatcast.runtime.backends.config import ExecutionConfig
from heatcast.runtime.backends.kuberay import PERMISSIONS
from heatcast.runtime.backends.rayjob_manifest import rayjob
from heatcast_pipelines.experiments.loading import load
from heatcast_pipelines.flows.deployments import Target, job_template
from heatcast_pipelines.running.dispatch import STEPS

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
        next(version for version in crd["spec"]["versions"] if version["name"] == "v1")["schema"][
            "openAPIV3Schema"
        ]
    )
    return jsonschema.Draft7Validator(schema)


@cache
def built(overlay, infra=INFRA):
    if not shutil.which("kubectl"):
        pytest.skip("kubectl is not installed")
    return list(
        yaml.safe_load_all(
            subprocess.run(
                ["kubectl", "kustomize", infra / "overlays" / overlay], capture_output=True, check=True
            ).stdout
        )
    )


def execution(overlay, file="execution.yaml"):
    return ExecutionConfig.model_validate(yaml.safe_load((INFRA / "overlays" / overlay / file).read_text()))


def job(step):
    return ClusterJob(
        f"heatcast-{step.replace('_', '-')}-{'0' * 16}", STEPS[step].pool, "python -m x", print, {"A": "$(B)"}
    )


@pytest.mark.parametrize("step", STEPS)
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
        elif document["apiVersion"] != "monitoring.googleapis.com/v1":  # whose schemas are not at hand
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
    assert [document["kind"] for document in built(overlay)].count("RayService") == 1
    assert load(str(INFRA / "overlays" / overlay / "experiment.yaml"))[-1].name == "heat"


@pytest.mark.parametrize("overlay", OVERLAYS)
def test_the_role_grants_exactly_the_back_ends_calls(overlay):
    (role,) = (
        document
        for document in built(overlay)
        if (document["kind"], document["metadata"]["name"]) == ("Role", "heatcast-flow")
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
        return next(value for entry in blocks for key, value in entry.items() if key.strip('"') == name)

    for file, pools in (
        ("execution.yaml", block(parsed["variables"]["variable"], "pools")["default"]),
        ("execution-large.yaml", hcl2.loads((INFRA / "terraform/large.tfvars").read_text())["pools"]),
    ):
        for name, pool in execution("gke", file).pools:
            accelerator = pools[name].get("accelerator", "").strip('"') or None
            assert (accelerator, pools[name]["max_nodes"]) == (pool.accelerator, pool.max_workers)
    node_pools = [
        value for entry in parsed["cluster"]["resource"] for key, value in entry.items() if "node_pool" in key
    ]
    assert block(node_pools, "workers")["autoscaling"][0]["min_node_count"] == 0


def pod_templates(value):
    """Every pod template, at any depth of a manifest."""
    if isinstance(value, dict) and "containers" in value.get("spec", ()):
        yield value
    elif isinstance(value, dict | list):
        for item in value.values() if isinstance(value, dict) else value:
            yield from pod_templates(item)


def flow_template():
    return job_template(Target(experiment="demo", schedule=None, kind="kubernetes"))["job_configuration"]


def named(documents, kind, name):
    (match,) = (
        document for document in documents if (document["kind"], document["metadata"]["name"]) == (kind, name)
    )
    return match


def test_services_flows_and_ray_jobs_are_not_evicted_lightly():
    documents = built("gke")
    job_pods = list(pod_templates([flow_template(), rayjob(job("train"), execution("gke"))]))
    services = [named(documents, "Deployment", name) for name in ("prefect", "prefect-worker", "mlflow")]
    pods = [*job_pods, *pod_templates([*services, named(documents, "StatefulSet", "postgres")])]
    key = "cluster-autoscaler.kubernetes.io/safe-to-evict"
    assert [pod["metadata"]["annotations"][key] for pod in pods] == ["false"] * 8
    (selector,) = named(documents, "PodDisruptionBudget", "running-work")["spec"]["selector"][
        "matchExpressions"
    ]
    assert {pod["metadata"]["labels"][selector["key"]] for pod in job_pods} == set(selector["values"])
    assert "recurring_window" in str(hcl2.loads((INFRA / "terraform/cluster.tf").read_text()))


def test_every_ray_cluster_asks_for_a_token_and_offers_no_more_memory_than_its_pods_have():
    cluster = rayjob(job("prepare"), execution("gke"))["spec"]["rayClusterSpec"]
    api = named(built("gke"), "RayService", "heatcast-api")["spec"]["rayClusterConfig"]
    assert cluster["authOptions"] == api["authOptions"] == {"mode": "token"}
    offered = cluster["workerGroupSpecs"][0]["rayStartParams"]
    assert int(offered["memory"]) + int(offered["object-store-memory"]) == 52 * 2**30


def test_an_edited_experiment_restarts_the_pods_that_read_it_and_reaches_the_flows(tmp_path, monkeypatch):
    shutil.copytree(INFRA, tmp_path / "infra")
    (tmp_path / "infra/overlays/gke/experiment.yaml").write_text("extends: demo\n")
    before, after = built("gke"), built("gke", tmp_path / "infra")
    changed = {
        document["metadata"]["name"]
        for document in after
        if document not in before and document["kind"] != "ConfigMap"
    }
    assert changed == {"prefect-worker", "heatcast-api"}

    (worker,) = pod_templates(named(after, "Deployment", "prefect-worker"))
    for entry in worker["spec"]["containers"][0]["env"]:
        if entry["name"].startswith("HEATCAST_"):
            monkeypatch.setenv(entry["name"], entry["value"])
    used = re.findall(r"'configMap(?:Ref)?': {'name': '(.+?)'", str([after, flow_template()]))
    assert set(used) == {
        document["metadata"]["name"] for document in after if document["kind"] == "ConfigMap"
    }


def test_the_runbook_makes_every_key_of_the_secret_that_a_pod_reads():
    references = re.findall(r"'secretKeyRef': ({.+?})", str([built("gke"), flow_template()]))
    runbook = (INFRA.parent / "docs/operations.md").read_text()
    command = runbook.split("create secret generic")[1].split("kubectl apply")[0]
    keys = {re.search(r"'key': '(.+?)'", reference)[1] for reference in references}
    assert len(keys) == 7
    assert [key for key in keys if key not in command] == []


@pytest.mark.parametrize(
    ("alert", "series", "quiet", "firing"),
    [
        (
            "HindcastLate",
            'heatcast_last_success_timestamp_seconds{deployment="daily-hindcast"}',
            -90000,
            -110000,
        ),
        ("RunFailed", 'heatcast_failed_runs{deployment="train"}', 0, 1),
        ("SkillDropped", "heatcast_skill_drops", 0, 1),
        ("BackupLate", "heatcast_last_backup_timestamp_seconds", -90000, -110000),
    ],
)
def test_an_alert_fires_when_it_should_and_alone(tmp_path, alert, series, quiet, firing):
    """Prometheus's own evaluator, whose clock starts at zero."""
    if not shutil.which("promtool"):
        pytest.skip("promtool is not installed")
    (tmp_path / "rules.yaml").write_text(yaml.safe_dump(named(built("gke"), "Rules", "heatcast")["spec"]))

    def case(value, expected):
        query = 'count by (alertname) (ALERTS{alertstate="firing", alertname!="MetricsMissing"})'
        samples = [{"labels": f'{{alertname="{name}"}}', "value": 1} for name in expected]
        return {
            "interval": "1m",
            "input_series": [{"series": series, "values": f"{value}+0x30"}],
            "promql_expr_test": [{"expr": query, "eval_time": "20m", "exp_samples": samples}],
        }

    cases = {"rule_files": ["rules.yaml"], "tests": [case(quiet, []), case(firing, [alert])]}
    (tmp_path / "cases.yaml").write_text(yaml.safe_dump(cases))
    done = subprocess.run(
        ["promtool", "test", "rules", tmp_path / "cases.yaml"], capture_output=True, text=True
    )
    assert done.returncode == 0, done.stdout + done.stderr
