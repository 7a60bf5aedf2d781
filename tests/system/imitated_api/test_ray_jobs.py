"""Flows that start RayJobs, against a stand-in API server. pods.py and control_plane.py say what is stood in for.

This folder can go once the same tests in ../test_cluster.py have passed on the real control plane.
"""

import json
import os
import shutil
import signal
import time
from importlib.util import find_spec

import httpx
import numpy as np
import pytest
from safetensors.numpy import load, load_file

from builders import eventually, job_for, prepared, settings, trained, weather
from system.imitated_api.overlay import Overlay
from system.overlay import bucket_file, bucket_files, private_network, put_in_bucket
from system.sandbox import postgres_programs
from system.test_cluster import TINY, metrics


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    if os.getuid() or not (shutil.which("bwrap") and shutil.which("kubectl") and postgres_programs()):
        pytest.skip("needs root, bubblewrap, kubectl and Debian's postgresql")
    if not (find_spec("psycopg") and find_spec("flask_wtf")):
        pytest.skip("needs the packages in infra/requirements.txt")
    with private_network():
        overlay = Overlay(tmp_path_factory.mktemp("cluster"), settings("gs://heatcast/source.zarr", **TINY))
        try:
            overlay.bring_up("storage", "postgres")
            overlay.bring_up("prefect", "mlflow", "metrics")
            overlay.bring_up("prefect-worker")
            overlay.source = overlay.node.folder / "source.zarr"
            weather().to_zarr(overlay.source, zarr_format=2)
            put_in_bucket(overlay.source)
            yield overlay
        finally:
            overlay.stop()


def until(cluster, run, condition):
    """Wait for the condition, but no longer than the run may still bring it about."""

    def holds():
        time.sleep(1)
        outcome = condition()
        assert outcome or cluster.state(run) not in ("FAILED", "CANCELLED"), cluster.flow_logs()[-6000:]
        return outcome

    return eventually(holds, 1200)


def finish(cluster, run):
    until(cluster, run, lambda: cluster.state(run) == "COMPLETED")


def test_training_outlives_restarts_of_prefect_and_postgresql_and_the_flows_eviction(cluster):
    run = cluster.submit("train", until="train")
    until(
        cluster,
        run,
        lambda: any(name.endswith("/progress.json") for name in bucket_files("state/checkpoint")),
    )
    prepared_before, training = bucket_files("state/prepared"), cluster.api.rayjobs[-1]
    with training.frozen():  # so that it is still training after all this, however slow the restarts are
        assert not any(name.endswith("complete.json") for name in bucket_files("state/checkpoint"))
        assert httpx.get(f"{training.url}/api/jobs/", timeout=60).status_code == 401
        cluster.pods["prefect"].delete()
        cluster.pods["postgres"].signal(signal.SIGINT)  # the image's stop signal
        cluster.pods["postgres"].process.wait(60)
        cluster.bring_up("postgres")
        cluster.bring_up("prefect")
        assert (cluster.state(run), len(cluster.api.flows)) == ("RUNNING", 1)
        cluster.api.flows[0].delete()
        until(cluster, run, lambda: f"Attached to the running RayJob {training.name}" in cluster.flow_logs())
    finish(cluster, run)

    assert [job.name.split("-")[1] for job in cluster.api.rayjobs] == ["prepare", "train", "calibrate"]
    assert all(job.is_deleted for job in cluster.api.rayjobs)
    assert bucket_files("state/prepared") == prepared_before
    assert not any(value in json.dumps(cluster.api.job_manifests) for value in cluster.secret.values())
    (name,) = (
        name for name in bucket_files("state/checkpoint") if name.endswith("/model/weights.safetensors")
    )
    unbroken = trained(job_for(*prepared(settings(cluster.source, **TINY))))
    weights, expected = load(bucket_file(name)), load_file(f"{unbroken.uri}/weights.safetensors")
    assert weights.keys() == expected.keys()
    for key, values in weights.items():
        np.testing.assert_allclose(values, expected[key], atol=1e-6)


def test_a_promoted_ensemble_hindcasts_several_days_in_three_jobs(cluster):
    if not cluster.api.rayjobs:  # this test was chosen alone
        finish(cluster, cluster.submit("train", until="train"))
    cluster.api.flows[-1].succeed()
    status, output = cluster.api.flows[-1].execute("heatcast", "promote", "/etc/heatcast/experiment.yaml")
    assert status == 0, output
    jobs_before, began = len(cluster.api.rayjobs), time.time()
    finish(cluster, cluster.submit("daily-hindcast", first="2003-07-10", date="2003-07-11"))
    assert len(cluster.api.rayjobs) - jobs_before == 3
    published = {name.removeprefix("state/hindcasts/tiny/") for name in bucket_files("state/hindcasts")}
    assert {
        "2003-07-10/scores.csv",
        "2003-07-11/forecast.zarr/.zmetadata",
        "2003-07-11/products.nc",
    } <= published
    assert metrics()['heatcast_last_success_timestamp_seconds{deployment="daily-hindcast"}'] > began


def test_a_cancelled_run_deletes_its_rayjob(cluster):
    jobs_before = len(cluster.api.rayjobs)
    run = cluster.submit("train", until="train", overrides=["training.epochs=999"])
    (job,) = until(cluster, run, lambda: cluster.api.rayjobs[jobs_before:])
    cluster.ask(f"flow_runs/{run}/set_state", state={"type": "CANCELLING"})
    eventually(lambda: job.is_deleted, 120)
