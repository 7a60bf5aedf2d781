"""The overlays on a real API server and scheduler, with Nodes shaped like Terraform's pools. No container runs."""

import asyncio
from concurrent.futures import ThreadPoolExecutor
from copy import deepcopy
from datetime import timedelta
from types import SimpleNamespace
from unittest import mock
from uuid import uuid4

import pytest
import yaml
from prefect_kubernetes.worker import KubernetesWorkerJobConfiguration

import control_plane
from control_plane import ONE_MACHINE, REPOSITORY, rendered, soon
from heatcast.runtime.backends import ClusterJob, backend_for
from heatcast.runtime.backends.config import ExecutionConfig
from heatcast.runtime.backends.rayjob_manifest import rayjob
from heatcast_pipelines.flows.deployments import Target, _job_variables, job_template
from heatcast_pipelines.operations import doctor, stalled_runs

# What each machine offers to pods, about: its size, less what GKE and its own system pods take.
SYSTEM = {"cpu": "6900m", "memory": "26Gi"}  # e2-standard-8
POOLS = {
    "cpu": ({"cpu": "15500m", "memory": "56Gi"}, None),  # n2-standard-16
    "training": (
        {"cpu": "11500m", "memory": "74Gi", "nvidia.com/gpu": "1"},
        "nvidia-tesla-a100",
    ),  # a2-highgpu-1g
    "inference": ({"cpu": "7500m", "memory": "27Gi", "nvidia.com/gpu": "1"}, "nvidia-l4"),  # g2-standard-8
}
LARGE = {"cpu": "95", "memory": "1290Gi", "nvidia.com/gpu": "8"}, "nvidia-a100-80gb"  # a2-ultragpu-8g


@pytest.fixture(scope="module")
def started(tmp_path_factory):
    with control_plane.running(tmp_path_factory.mktemp("kubernetes")) as plane:
        plane.add_disk()
        plane.apply(rendered("local"))
        yield plane


@pytest.fixture
def plane(started, monkeypatch):
    monkeypatch.setenv("HEATCAST_IMAGE", "heatcast:0.1.0")
    monkeypatch.setenv("KUBECONFIG", str(started.kubeconfig))
    yield started
    for resource in ("nodes", "jobs", "pods"):
        for item in started.list(resource):
            started.delete(resource, item["metadata"]["name"], gracePeriodSeconds=0)


def execution(overlay, file="execution.yaml", **changes):
    values = yaml.safe_load((REPOSITORY / "infra/overlays" / overlay / file).read_text())
    return ExecutionConfig.model_validate(values | changes)


def job_on(pool):
    return ClusterJob(f"heatcast-{pool}", pool, "python -m x", print, {})


def flow_job(config, *, is_daily=False):
    """The Job that Prefect's worker makes of the work pool's template."""
    target = Target(experiment="demo", schedule=None, kind="kubernetes", image=config.image, execution=config)
    variables = _job_variables(target, is_daily=is_daily)
    # These would ask a Prefect server for blocks and variables, of which the template names none.
    as_given = mock.AsyncMock(side_effect=lambda template, **_: template)
    with mock.patch.multiple(
        "prefect.workers.base", resolve_block_document_references=as_given, resolve_variables=as_given
    ):
        configure = KubernetesWorkerJobConfiguration.from_template_and_values
        job = asyncio.run(configure(job_template(target), variables, client=mock.AsyncMock()))
    run = SimpleNamespace(id=uuid4(), name="a-run", flow_id=uuid4(), deployment_id=None, tags=[], labels={})
    job.prepare_for_flow_run(run)
    for stray in ("parallelism", "completions"):  # Prefect puts these in the pod, where a server drops them
        del job.job_manifest["spec"]["template"]["spec"][stray]
    return job.job_manifest


def head_of(cluster):
    """The operator adds the autoscaler."""
    head = deepcopy(cluster["headGroupSpec"]["template"])
    options = {key: cluster["autoscalerOptions"][key] for key in ("resources", "securityContext")}
    head["spec"]["containers"].append({"name": "autoscaler", "image": "ray", **options})
    return head


def worker_of(config, pool):
    return rayjob(job_on(pool), config)["spec"]["rayClusterSpec"]["workerGroupSpecs"][0]["template"]


def start(plane, name, template):
    plane.create("pods", {"metadata": template["metadata"] | {"name": name}, "spec": template["spec"]})


def start_run(plane, name, config):
    """A flow, with the head and the submitter of its job."""
    spec = rayjob(job_on("cpu"), config)["spec"]
    start(plane, f"{name}-flow", flow_job(config)["spec"]["template"])
    start(plane, f"{name}-head", head_of(spec["rayClusterSpec"]))
    start(plane, f"{name}-submitter", spec["submitterPodTemplate"])


def deploy(plane, overlay):
    """Returns the number of pods that the services have."""
    documents = rendered(overlay)
    services = [item for item in documents if item["kind"] in ("Deployment", "StatefulSet")]
    plane.kubectl("delete", "deployments,statefulsets,replicasets,pods", "--all", "--force", "--wait=false")
    plane.kubectl(
        "delete", "priorityclasses", "heatcast-service", "heatcast-daily"
    )  # whose policy cannot change
    assert plane.apply(documents) == ""
    start(plane, "api-head", head_of(plane.get("rayservices", "heatcast-api")["spec"]["rayClusterConfig"]))
    return len(services) + 1


def nodes_of_pods(plane, count):
    def placed():
        pods = [pod for pod in plane.list("pods") if "deletionTimestamp" not in pod["metadata"]]
        nodes = {pod["metadata"]["name"]: pod["spec"].get("nodeName") for pod in pods}
        return len(nodes) == count and all(nodes.values()) and nodes

    return soon(placed)


def add_pool_node(plane, name, pool, offered, accelerator):
    labels, taints = (
        {"heatcast/pool": pool},
        [{"key": "heatcast/pool", "value": pool, "effect": "NoSchedule"}],
    )
    if accelerator:
        labels["cloud.google.com/gke-accelerator"] = accelerator
        taints.append({"key": "nvidia.com/gpu", "value": "present", "effect": "NoSchedule"})
    if pool == "inference":
        labels["cloud.google.com/gke-spot"] = "true"
    plane.add_node(name, offered, labels, taints)


def test_the_local_overlay_runs_a_job_on_4_cpus_and_16_gib(plane):
    plane.add_node("machine", ONE_MACHINE)
    services = deploy(plane, "local")
    start_run(plane, "run", execution("local"))
    start(plane, "worker", worker_of(execution("local"), "training"))
    assert set(nodes_of_pods(plane, services + 4).values()) == {"machine"}


def test_on_gke_two_runs_share_the_services_node_and_each_worker_finds_its_pool(plane):
    plane.add_node("system", SYSTEM)
    services = deploy(plane, "gke")
    for name in ("hindcast", "training"):
        start_run(plane, name, execution("gke"))
    for pool, machine in POOLS.items():
        add_pool_node(plane, pool, pool, *machine)
        start(plane, pool, worker_of(execution("gke"), pool))
    add_pool_node(plane, "large", "training", *LARGE)
    start(plane, "large", worker_of(execution("gke", "execution-large.yaml"), "training"))
    nodes = nodes_of_pods(plane, services + 6 + 4)
    assert {pod: node for pod, node in nodes.items() if node != "system"} == {
        name: name for name in (*POOLS, "large")
    }


def test_on_a_full_cluster_a_daily_run_takes_a_trainings_gpu(plane, monkeypatch):
    config = execution("generic")
    plane.add_node("system", SYSTEM | {"cpu": "4"})
    services = deploy(plane, "generic")
    plane.add_node("gpu", {"cpu": "7", "memory": "56Gi", "nvidia.com/gpu": "1"}, taints=[
        {"key": "nvidia.com/gpu", "effect": "NoSchedule"}
    ])  # fmt: skip
    start(plane, "training", worker_of(config, "training"))
    assert nodes_of_pods(plane, services + 1)["training"] == "gpu"

    flow = flow_job(config, is_daily=True)["spec"]["template"]["spec"]
    assert flow["priorityClassName"] == "heatcast-daily"
    environment = {entry["name"]: entry.get("value") for entry in flow["containers"][0]["env"]}
    monkeypatch.setenv("HEATCAST_PRIORITY_CLASS", environment["HEATCAST_PRIORITY_CLASS"])
    start(plane, "daily", worker_of(config, "inference"))
    soon(lambda: "deletionTimestamp" in plane.get("pods", "training")["metadata"])
    plane.delete("pods", "training", gracePeriodSeconds=0)  # as its kubelet would
    assert nodes_of_pods(plane, services + 1)["daily"] == "gpu"


def test_a_sites_own_settings_reach_every_pod_and_are_admitted(plane):
    config = execution(
        "generic",
        pull_secrets=["registry"],
        volumes=[{"mount_path": "/data", "source": {"persistentVolumeClaim": {"claimName": "era5"}}}],
        labels={"team": "heat", "app.kubernetes.io/component": "theirs"},
        priority_class="heatcast-service",
        pod_patch={"spec": {"hostname": "site", "containers": [{"env": [{"name": "TZ", "value": "UTC"}]}]}},
    )
    start_run(plane, "run", config)
    start(plane, "run-worker", worker_of(config, "training"))
    pods = plane.list("pods", "team=heat")
    assert len(pods) == 4
    for pod in pods:
        spec, container = pod["spec"], pod["spec"]["containers"][0]
        assert pod["metadata"]["labels"]["app.kubernetes.io/component"] in ("flow", "ray")
        assert (spec["imagePullSecrets"], spec["priority"], spec["hostname"]) == (
            [{"name": "registry"}],
            2000,
            "site",
        )
        assert {"secretRef": {"name": "heatcast-storage"}} in container["envFrom"]
        assert {"name": "TZ", "value": "UTC"} in container["env"]
        assert "/data" in [mount["mountPath"] for mount in container["volumeMounts"]]


def test_a_flow_may_run_a_rayjob_and_the_other_accounts_may_not(plane, monkeypatch):
    monkeypatch.setenv("KUBECONFIG", str(plane.kubeconfig_of("heatcast-flow")))
    job, lines = job_on("training"), []
    with ThreadPoolExecutor(1) as thread:
        running = thread.submit(
            backend_for(execution("gke", poll_seconds=0.2, wait_for_nodes_minutes=2)).run, job, lines.append
        )
        soon(lambda: running.done() or plane.get("rayjobs", job.name))
        status = {"jobDeploymentStatus": "Complete", "jobStatus": "SUCCEEDED"}
        plane.patch("rayjobs", f"{job.name}/status", {"status": status})
        running.result()
    assert (lines[-1], plane.get("rayjobs", job.name)) == (f"RayJob {job.name}: Complete", None)

    for account in (item["metadata"]["name"] for item in plane.list("serviceaccounts")):
        headers = {"Authorization": f"Bearer {plane.token_of(account)}"}
        assert plane.api.get(plane.path("secrets"), headers=headers).status_code == 403
        refused = plane.api.post(plane.path("rayjobs"), json={}, headers=headers).status_code == 403
        assert refused == (account != "heatcast-flow")


def test_doctor_names_what_is_missing_and_what_it_may_not_see(plane, monkeypatch):
    def verdicts(**changes):
        config = execution("generic", daily_priority_class=None, **changes)
        return {check.name: check.verdict for check in doctor._kubernetes(config) if check.verdict != "ok"}

    assert verdicts(service_account="absent") == {"Service account": "FAIL", "Secret": "FAIL"}
    plane.put_secret("heatcast-storage", {"AWS_ACCESS_KEY_ID": "made-up"})
    assert verdicts() == {}
    monkeypatch.setenv("KUBECONFIG", str(plane.kubeconfig_of("heatcast-flow")))
    assert verdicts() == {"Service account": "?", "Secret": "?"}


def test_a_run_whose_pod_cannot_start_is_ended_with_the_cause(plane, monkeypatch):
    """Prefect's answers are imitated here. The system tests have the real server."""
    plane.add_node("tiny", {"cpu": "10m", "memory": "1Gi"})
    jobs = [plane.create("jobs", flow_job(execution("local"))) for _ in range(2)]
    old, new = (job["metadata"]["labels"]["prefect.io/flow-run-id"] for job in jobs)
    soon(lambda: "Insufficient" in str(plane.list("pods", f"prefect.io/flow-run-id={old}")))
    runs = [{"id": old, "state": {"timestamp": "2020-01-01T00:00Z"}}]
    runs += [{"id": new, "state": {"timestamp": jobs[1]["metadata"]["creationTimestamp"]}}]
    asked = {}
    monkeypatch.setattr(stalled_runs, "ask_prefect", lambda path, query: asked.update({path: query}) or runs)
    monkeypatch.setenv("KUBECONFIG", str(plane.kubeconfig_of("prefect-worker")))

    assert stalled_runs.end_stalled("heatcast", timedelta(minutes=30)) == [old]
    state = asked[f"flow_runs/{old}/set_state"]["state"]
    assert (state["type"], "Insufficient cpu" in state["message"]) == ("CRASHED", True)
    assert [job["metadata"]["name"] for job in plane.list("jobs")] == [jobs[1]["metadata"]["name"]]
