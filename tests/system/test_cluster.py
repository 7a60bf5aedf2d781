"""Runs what the manifests run, on a real control plane and a real PostgreSQL.

kubelet.py and kuberay_operator.py say what is stood in for.
"""

import json
import os
import re
import shutil
import time
import uuid
from contextlib import contextmanager, suppress
from datetime import UTC, datetime, timedelta
from importlib.util import find_spec

import httpx
import numpy as np
import psutil
import pytest
from safetensors.numpy import load, load_file

import control_plane
from builders import job_for, prepared, settings, trained, weather
from heatcast.data.feeds.cycles import cycle_before
from heatcast_pipelines.operations.metrics import SKILL_DROP_EVENT
from system.kubelet import ABSENT_IMAGE
from system.overlay import Overlay, bucket_file, bucket_files, private_network, put_in_bucket
from system.sandbox import postgres_programs

TINY = {
    "training": {"checkpoints": 1, "epochs": 1, "samples_per_epoch": 800, "save_every_steps": 10},
    "model": {"input_times": 1, "output_times": 1},
    "forecast": {"days": 1, "variables": ["t2m"], "perturbation": {"method": "noise"}},
    "calibration": {"enabled": False},
    "scores": {"diagnostics": []},
}
starts_ray = pytest.mark.skipif(
    not os.environ.get("HEATCAST_TEST_RAY_ON_CONTROL_PLANE"),
    reason="has never been run: set HEATCAST_TEST_RAY_ON_CONTROL_PLANE=1 to try it",
)


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    if os.getuid() or not (shutil.which("bwrap") and postgres_programs()):
        pytest.skip("needs root, bubblewrap and Debian's postgresql")
    if not (find_spec("psycopg") and find_spec("flask_wtf")):
        pytest.skip("needs the packages in infra/requirements.txt")
    with private_network(), control_plane.running(tmp_path_factory.mktemp("kubernetes")) as plane:
        overlay = Overlay(
            plane, tmp_path_factory.mktemp("cluster"), settings("gs://heatcast/source.zarr", **TINY)
        )
        try:
            overlay.bring_up("storage", "postgres")
            overlay.bring_up("prefect", "mlflow", "metrics")
            overlay.bring_up("prefect-worker")
            overlay.source = overlay.folder / "source.zarr"
            weather().to_zarr(overlay.source, zarr_format=2)
            put_in_bucket(overlay.source)
            yield overlay
        finally:
            overlay.stop()


def until(cluster, run, condition):
    """Wait for the condition, but no longer than the run may still bring it about."""

    def holds():
        time.sleep(2)
        outcome = condition()
        assert outcome or cluster.state(run) not in ("FAILED", "CANCELLED"), cluster.flow_logs()[-6000:]
        return outcome

    return cluster.until(holds, 3600)


def finish(cluster, run):
    until(cluster, run, lambda: cluster.state(run) == "COMPLETED")


@pytest.fixture(scope="module")
def champion(cluster):
    if not bucket_files("state/ensemble"):  # the test of training was left out
        finish(cluster, cluster.submit("train", until="train"))
    status, output = cluster.flows[-1].sandbox.execute("heatcast", "promote", "/etc/heatcast/experiment.yaml")
    assert status == 0, output


@contextmanager
def frozen_trainer(cluster):
    """Holds the training process still, while the rest of the job's cluster runs on."""
    family = [process for pod in cluster.kubelet.of("ray") for process in pod.sandbox.processes()]
    (trainer,) = (process for process in family if process.name().startswith("ray::RayTrainW"))
    trainer.suspend()
    try:
        yield
    finally:
        with suppress(psutil.NoSuchProcess):
            trainer.resume()


def ray_jobs_are_gone(cluster):
    return not (
        cluster.plane.list("rayjobs") or cluster.plane.list("pods", "app.kubernetes.io/component=ray")
    )


def metrics():
    text = httpx.get("http://127.0.0.1:9090/metrics", timeout=120).raise_for_status().text
    return {name: float(value) for name, value in re.findall(r"(?m)^(heatcast\S+) (\S+)$", text)}


def test_the_services_start_ask_for_a_login_and_show_their_pages(cluster):
    page = httpx.get("http://127.0.0.1:4200/", follow_redirects=True, timeout=60)
    script = re.search(r'src="([^"]+\.js)"', page.text)[1]
    assert "javascript" in httpx.get(page.url.join(script), timeout=60).headers["content-type"]
    for client, path in ((cluster.prefect, "admin/version"), (cluster.mlflow, "registered-models/search")):
        assert client.get(path).status_code == 200
        assert client.get(path, auth=None).status_code == 401
    # A lease would end the run that fails to renew it. A queue's limit needs none.
    assert not any(deployment["global_concurrency_limit"] for deployment in cluster.ask("deployments/filter"))
    queues = {
        queue["name"]: queue["concurrency_limit"]
        for queue in cluster.ask("work_pools/heatcast/queues/filter")
    }
    assert (queues["train"], queues["daily-hindcast"]) == (2, 1)
    assert metrics()['heatcast_failed_runs{deployment="train"}'] == 0


def test_a_crashed_run_is_tried_three_more_times_and_then_shows_in_the_metrics(cluster):
    cluster.prefect.patch("work_pools/heatcast/queues/finetune", json={"is_paused": True}).raise_for_status()
    run = cluster.submit("finetune", parent="none")
    for attempt in range(1, 5):
        for state in ("PENDING", "RUNNING", "CRASHED"):
            assert cluster.ask(f"flow_runs/{run}/set_state", state={"type": state})["status"] == "ACCEPT"
        if attempt < 4:
            cluster.until(lambda: cluster.state(run) == "SCHEDULED", 60)

    event = {"event": SKILL_DROP_EVENT, "resource": {"prefect.resource.id": "heatcast.hindcast.tiny"}}
    event |= {"id": str(uuid.uuid4()), "occurred": datetime.now(UTC).isoformat()}
    cluster.prefect.post("events", json=[event]).raise_for_status()
    cluster.until(lambda: metrics()["heatcast_skill_drops"] == 1, 60)
    assert metrics()['heatcast_failed_runs{deployment="finetune"}'] == 1


def test_a_run_whose_image_cannot_be_pulled_is_ended_and_frees_its_queue(cluster):
    run = cluster.submit("daily-hindcast", {"image": ABSENT_IMAGE})
    until(cluster, run, lambda: cluster.state(run, "name") == "InfrastructurePending")
    until(cluster, run, lambda: "ImagePullBackOff" in str(cluster.plane.list("pods")))
    later = cluster.submit("daily-hindcast", {"image": ABSENT_IMAGE})
    sandbox = cluster.kubelet.of("prefect-worker")[-1].sandbox
    *program, _minutes = sandbox.spec["containers"][1]["command"]
    assert cluster.state(later) == "SCHEDULED"
    impatient = sandbox.start(
        sandbox.spec["containers"][1] | {"name": "impatient", "command": [*program, "0.05"]}
    )
    cluster.until(lambda: cluster.state(run) == cluster.state(later) == "CRASHED", 600)
    psutil.Process(impatient.pid).children()[0].kill()
    assert "ImagePullBackOff" in cluster.state(run, "message")
    assert cluster.plane.list("jobs") == []


@starts_ray
def test_training_outlives_restarts_of_prefect_and_postgresql_and_the_flows_eviction(cluster):
    run = cluster.submit("train", until="train")
    until(
        cluster,
        run,
        lambda: any(name.endswith("/progress.json") for name in bucket_files("state/checkpoint")),
    )
    prepared_before, training = bucket_files("state/prepared"), cluster.operator.rayjobs[-1]
    flow = cluster.flows[-1]
    with frozen_trainer(
        cluster
    ):  # so that it is still training after all this, however slow the restarts are
        assert not any(name.endswith("complete.json") for name in bucket_files("state/checkpoint"))
        assert httpx.get(f"{training.cluster.url}/api/jobs/", timeout=60).status_code == 401
        scraped = f"http://{training.cluster.head_address}:{training.cluster.metrics_port}"
        cluster.until(
            lambda: "ray_heatcast_waiting_for_workers_seconds" in httpx.get(scraped, timeout=60).text, 120
        )
        cluster.take_down("prefect", "postgres")
        cluster.bring_up("postgres")
        cluster.bring_up("prefect")
        assert (cluster.state(run), cluster.flows[-1]) == ("RUNNING", flow)
        cluster.plane.delete("pods", flow.name)
        until(cluster, run, lambda: f"Attached to the running RayJob {training.name}" in cluster.flow_logs())
    finish(cluster, run)

    assert [job.name.split("-")[1] for job in cluster.operator.rayjobs] == ["prepare", "train", "calibrate"]
    cluster.until(lambda: ray_jobs_are_gone(cluster), 120)
    assert bucket_files("state/prepared") == prepared_before
    manifests = json.dumps([pod.manifest for pod in cluster.flows])
    assert not any(value in manifests for value in cluster.secret.values())
    (name,) = (
        name for name in bucket_files("state/checkpoint") if name.endswith("/model/weights.safetensors")
    )
    unbroken = trained(job_for(*prepared(settings(cluster.source, **TINY))))
    weights, expected = load(bucket_file(name)), load_file(f"{unbroken.uri}/weights.safetensors")
    assert weights.keys() == expected.keys()
    for key, values in weights.items():
        np.testing.assert_allclose(values, expected[key], atol=1e-6)


@starts_ray
def test_a_promoted_ensemble_hindcasts_several_days_in_three_jobs(cluster, champion):
    jobs_before, began = len(cluster.operator.rayjobs), time.time()
    finish(cluster, cluster.submit("daily-hindcast", first="2003-07-10", date="2003-07-11"))
    assert len(cluster.operator.rayjobs) - jobs_before == 3
    published = {name.removeprefix("state/hindcasts/tiny/") for name in bucket_files("state/hindcasts")}
    assert {
        "2003-07-10/scores.csv",
        "2003-07-11/forecast.zarr/.zmetadata",
        "2003-07-11/products.nc",
    } <= published
    assert metrics()['heatcast_last_success_timestamp_seconds{deployment="daily-hindcast"}'] > began


@starts_ray
def test_the_daily_forecast_runs_from_a_feed_with_priority(cluster, champion, mirror_of):
    newest = cycle_before(datetime.now(UTC))
    mirror = mirror_of({newest - timedelta(hours=6 * back): 0 for back in range(8)}, degrees=5)
    pods_before, variables = len(cluster.kubelet.pods), {"env.HEATCAST_FEED_ROOT": mirror.root}
    finish(cluster, cluster.submit("daily-forecast", variables, out="gs://heatcast/today"))
    assert "today/products.nc" in bucket_files("today")
    pods = list(cluster.kubelet.pods.values())[pods_before:]
    assert {pod.spec["priorityClassName"] for pod in pods} == {"heatcast-daily"}


@starts_ray
def test_a_batch_inference_scales_from_no_workers_and_leaves_none(cluster, champion):
    jobs_before = len(cluster.operator.rayjobs)
    asked = {"starts": ["2003-07-20"], "scored": False, "out": "gs://heatcast/batch"}
    finish(cluster, cluster.submit("batch-inference", **asked))
    forecast = cluster.operator.rayjobs[jobs_before]
    assert (forecast.name.split("-")[1], forecast.cluster.sizes[:2]) == ("forecast", [0, 1])
    assert "batch/forecast.zarr/.zmetadata" in bucket_files("batch")
    cluster.until(lambda: ray_jobs_are_gone(cluster), 120)


@starts_ray
def test_a_cancelled_run_deletes_its_rayjob(cluster):
    jobs_before = len(cluster.operator.rayjobs)
    run = cluster.submit("train", until="train", overrides=["training.epochs=999"])
    until(cluster, run, lambda: cluster.operator.rayjobs[jobs_before:])
    cluster.ask(f"flow_runs/{run}/set_state", state={"type": "CANCELLING"})
    cluster.until(lambda: ray_jobs_are_gone(cluster), 300)


@starts_ray
def test_the_api_is_scraped_and_a_forecast_on_demand_scales_it_from_no_workers_and_back(cluster, champion):
    assert metrics()["heatcast_api_up"] == 0
    cluster.plane.apply([document for document in cluster.documents if document["kind"] == "RayService"])
    cluster.until(lambda: time.sleep(5) or metrics()["heatcast_api_up"], 900)
    token = {"Authorization": f"Bearer {cluster.secret['api-token']}"}
    api = httpx.Client(base_url="http://127.0.0.1:8000/api", headers=token, timeout=120)
    assert [model["champion"] for model in api.get("models").raise_for_status().json()] == [1]
    assert metrics()['heatcast_requests_total{route="/api/models",status="200"}'] == 1

    asked = {"model": "tiny@champion", "start": "2003-07-25", "days": 1, "members": 2}
    path = f"jobs/{api.post('jobs', json=asked).raise_for_status().json()['id']}"
    cluster.until(lambda: api.get(path).json()["state"] not in ("queued", "running"), 900)
    assert api.get(path).json()["state"] == "done", api.get(path).text

    def workers():
        return cluster.plane.list("rayclusters")[0]["spec"]["workerGroupSpecs"][0]["replicas"]

    assert workers() == 1
    cluster.until(lambda: workers() == 0, 600)
    cluster.plane.delete("rayservices", "heatcast-api")


def test_the_nightly_clean_runs(cluster):
    assert "Removed: 0" in cluster.run_cronjob("clean")


def test_a_new_secret_and_a_restore_onto_an_empty_disk_lock_nobody_out(cluster):
    def has_model(name):
        response = cluster.mlflow.get("registered-models/get", params={"name": name})
        assert response.status_code in (200, 404), response.text
        return response.is_success

    cluster.mlflow.post("registered-models/create", json={"name": "precious"}).raise_for_status()
    deployments = {deployment["id"] for deployment in cluster.ask("deployments/filter")}
    began = time.time()
    backup = cluster.run_cronjob("backup").split()[-1]
    assert metrics()["heatcast_last_backup_timestamp_seconds"] > began - 1

    cluster.take_down("prefect-worker", "prefect", "mlflow", "postgres")
    cluster.renew_secret()
    cluster.bring_up("postgres")
    cluster.bring_up("mlflow")
    assert has_model("precious")
    as_reader = {"auth": ("reader", cluster.secret["mlflow-reader-login"]), "json": {"name": "precious"}}
    assert cluster.mlflow.request("DELETE", "registered-models/delete", **as_reader).status_code == 403

    cluster.take_down("mlflow", "postgres")
    shutil.rmtree(cluster.folder / "data-postgres-0")
    cluster.renew_secret()
    cluster.bring_up("postgres")
    assert cluster.restore("2001-01-01T000000Z").returncode == 1
    done = cluster.restore()  # which neither inherits that name, nor takes the earlier Job for its own
    assert f"Restored {backup}." in done.stdout, done.stdout + done.stderr
    cluster.bring_up("prefect", "mlflow")
    assert has_model("precious")
    assert {deployment["id"] for deployment in cluster.ask("deployments/filter")} == deployments
