import json
import re
import shutil
import subprocess
from dataclasses import replace
from functools import cache
from importlib.metadata import version
from pathlib import Path

import hcl2
import jsonschema
import kubernetes_validate
import pytest
import yaml

import heatcast_pipelines.dispatch  # noqa: F401  # with every step
from control_plane import rendered
from heatcast import __version__
from heatcast.errors import UserError
from heatcast.runtime.backends import ClusterJob
from heatcast.runtime.backends.config import ExecutionConfig
from heatcast.runtime.backends.kuberay import PERMISSIONS
from heatcast.runtime.backends.rayjob_manifest import rayjob
from heatcast_pipelines.experiments.loading import load
from heatcast_pipelines.flows.deployments import Target, _job_variables, job_template
from heatcast_pipelines.running.dispatch import STEPS

INFRA = Path(__file__).parents[2] / "infra"
OVERLAYS = ["local", "gke", "generic"]


@pytest.fixture(autouse=True)
def deployed_image(monkeypatch):
    monkeypatch.setenv("HEATCAST_IMAGE", "heatcast:0.1.0")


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
    return rendered(overlay, infra)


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
        if not image.startswith("${HEATCAST_IMAGE}")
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
            assert pool.gpus == (pools[name].get("gpus", 1) if accelerator else 0)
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
    } - {"heatcast-dashboard"}


@pytest.mark.parametrize("overlay", ["gke", "generic"])
def test_one_tag_moves_the_services_the_flows_and_their_jobs(overlay, tmp_path, monkeypatch):
    shutil.copytree(INFRA, tmp_path / "infra")
    path = tmp_path / "infra/overlays" / overlay / "kustomization.yaml"
    path.write_text(path.read_text().replace("newTag: 0.1.0", "newTag: 7.7.7"))
    documents, config = built(overlay, tmp_path / "infra"), execution(overlay)
    (image,) = re.findall(r"'HEATCAST_IMAGE': '(.+?)'", str(documents))
    monkeypatch.setenv("HEATCAST_IMAGE", image)
    flow = _job_variables(Target(experiment="demo", schedule=None, kind="kubernetes", image=config.image))
    images = set(re.findall(r"'image': '(.+?)'", str([documents, flow, rayjob(job("train"), config)])))
    assert images == {"REGISTRY/heatcast:7.7.7", "REGISTRY/heatcast:7.7.7-cuda", "postgres:16.6-alpine"}
    monkeypatch.delenv("HEATCAST_IMAGE")
    with pytest.raises(UserError, match="needs HEATCAST_IMAGE"):
        rayjob(job("train"), config)


def test_a_queued_training_has_just_the_workers_that_it_fills_and_other_jobs_still_scale():
    config = execution("gke", "execution-large.yaml").model_copy(update={"queue": "gpus"})
    queued, scaling = rayjob(replace(job("train"), ranks=60), config), rayjob(job("forecast"), config)
    validator("RayJob").validate(queued)
    cluster = queued["spec"]["rayClusterSpec"]
    (group,) = cluster["workerGroupSpecs"]
    assert queued["metadata"]["labels"]["kueue.x-k8s.io/queue-name"] == "gpus"
    assert not cluster["enableInTreeAutoscaling"]
    assert (group["minReplicas"], group["replicas"], group["maxReplicas"]) == (8, 8, 8)
    assert "kueue" not in str(scaling)
    assert scaling["spec"]["rayClusterSpec"]["enableInTreeAutoscaling"]


def test_a_patch_merges_by_name_adds_what_is_new_and_removes_what_is_null():
    changes = {"containers": [{"env": [{"name": "A", "value": "b"}]}, {"name": "proxy", "image": "proxy:1"}]}
    patch = {"spec": changes | {"securityContext": {"runAsUser": None}}}
    manifest = rayjob(job("train"), ExecutionConfig(image="a:1", pod_patch=patch))
    pod = manifest["spec"]["rayClusterSpec"]["headGroupSpec"]["template"]["spec"]
    assert [container["name"] for container in pod["containers"]] == ["ray-head", "proxy"]
    assert [entry["value"] for entry in pod["containers"][0]["env"] if entry["name"] == "A"] == ["b"]
    assert set(pod["securityContext"]) == {"runAsNonRoot", "seccompProfile"}


def test_the_api_can_neither_change_the_registry_nor_touch_the_backups():
    api = str(named(built("gke"), "RayService", "heatcast-api"))
    assert set(re.findall(r"'key': '(\S+)', 'name': 'heatcast-secrets'", api)) == {
        "api-token",
        "mlflow-reader-login",
    }
    grants = [
        grant
        for resource in hcl2.loads((INFRA / "terraform/storage.tf").read_text())["resource"]
        for kind, by_name in resource.items()
        if "bucket_iam_member" in kind
        for grant in by_name.values()
    ]
    (deleting,) = (grant for grant in grants if re.search("objectUser|Admin|Writer|Owner", str(grant)))
    assert re.match(r"\"!resource.name.startsWith\(.*/state/backups/", deleting["condition"][0]["expression"])


def test_the_generic_overlays_options_open_the_api_with_tls_and_carry_the_alerts(tmp_path):
    shutil.copytree(INFRA, tmp_path / "infra")
    path = tmp_path / "infra/overlays/generic/kustomization.yaml"
    path.write_text(re.sub(r"(?m)^# (components:|  - )", r"\1", path.read_text()))
    documents = built("generic", tmp_path / "infra")
    ingress = named(documents, "Ingress", "heatcast-api")
    kubernetes_validate.validate(ingress, "1.33", strict=True)
    assert ingress["spec"]["tls"][0]["hosts"] == [rule["host"] for rule in ingress["spec"]["rules"]]
    assert (
        named(documents, "PrometheusRule", "heatcast")["spec"]
        == named(built("gke"), "Rules", "heatcast")["spec"]
    )


def test_the_workflows_pass_actionlint():
    if not shutil.which("actionlint"):
        pytest.skip("actionlint is not installed")
    workflows = sorted((INFRA.parent / ".github/workflows").iterdir())
    done = subprocess.run(["actionlint", *workflows], capture_output=True, text=True)
    assert (len(workflows), done.returncode) == (2, 0), done.stdout


def test_the_runbook_makes_every_key_of_the_secret_that_a_pod_reads():
    references = re.findall(r"'secretKeyRef': ({.+?})", str([built("gke"), flow_template()]))
    runbook = (INFRA.parent / "docs/operations.md").read_text()
    command = runbook.split("create secret generic")[1].split("kubectl apply")[0]
    keys = {re.search(r"'key': '(.+?)'", reference)[1] for reference in references}
    assert len(keys) == 8
    assert [key for key in keys if key not in command] == []


DISK = '{persistentvolumeclaim="data-postgres-0"}'
STEADY = {
    'heatcast_is_scheduled{deployment="daily-hindcast"}': 1,
    'heatcast_is_scheduled{deployment="daily-forecast"}': 1,
    'heatcast_is_scheduled{deployment="daily-outlook"}': 0,
    'heatcast_last_success_timestamp_seconds{deployment="daily-outlook"}': -1000000,
    f"kubelet_volume_stats_capacity_bytes{DISK}": 100,
}


@pytest.mark.parametrize(
    ("alert", "series", "quiet", "firing"),
    [
        (
            "HindcastLate",
            'heatcast_last_success_timestamp_seconds{deployment="daily-hindcast"}',
            -90000,
            -110000,
        ),
        (
            "ForecastLate",
            'heatcast_last_success_timestamp_seconds{deployment="daily-forecast"}',
            -90000,
            -98000,
        ),
        ("JobLacksWorkers", "ray_heatcast_waiting_for_workers_seconds", 600, 1000),
        ("ApiDown", "heatcast_api_up", 1, 0),
        ("ApiFailing", 'heatcast_requests_total{status="500"}', 100, "0+1"),
        ("DatabaseDiskFull", f"kubelet_volume_stats_used_bytes{DISK}", 70, 90),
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
            "input_series": [
                {"series": name, "values": f"{values}x30" if "+" in str(values) else f"{values}+0x30"}
                for name, values in (STEADY | {series: value}).items()
            ],
            "promql_expr_test": [{"expr": query, "eval_time": "20m", "exp_samples": samples}],
        }

    cases = {"rule_files": ["rules.yaml"], "tests": [case(quiet, []), case(firing, [alert])]}
    (tmp_path / "cases.yaml").write_text(yaml.safe_dump(cases))
    done = subprocess.run(
        ["promtool", "test", "rules", tmp_path / "cases.yaml"], capture_output=True, text=True
    )
    assert done.returncode == 0, done.stdout + done.stderr


def test_prometheus_reads_every_query_of_the_dashboard(tmp_path):
    if not shutil.which("promtool"):
        pytest.skip("promtool is not installed")
    panels = json.loads((INFRA / "monitoring/dashboard.json").read_text())["panels"]
    rules = [{"record": f"panel_{panel['id']}", "expr": panel["targets"][0]["expr"]} for panel in panels]
    (tmp_path / "rules.yaml").write_text(yaml.safe_dump({"groups": [{"name": "panels", "rules": rules}]}))
    done = subprocess.run(
        ["promtool", "check", "rules", tmp_path / "rules.yaml"], capture_output=True, text=True
    )
    assert done.returncode == 0, done.stdout + done.stderr
