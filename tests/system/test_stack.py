"""A real Prefect server and worker, MLflow server, Ray cluster and fake-gcs-server."""

import json
import subprocess
import sys
import time

import gcsfs
import httpx
import numpy as np
import yaml
from mlflow import MlflowClient

from builders import eventually, heatcast, settings, weather

SOURCE = "gs://heatcast/source.zarr"


def bucket_of(stack):
    return gcsfs.core.GCSFileSystem(
        token="anon", endpoint_url=stack.environment["STORAGE_EMULATOR_HOST"], use_listings_cache=False
    )


def upload(stack, data, folder):
    data.to_zarr(folder / "source.zarr", mode="w", zarr_format=2)
    for path in (path for path in (folder / "source.zarr").rglob("*") if path.is_file()):
        bucket_of(stack).pipe_file(f"heatcast/{path.relative_to(folder)}", path.read_bytes())


def test_the_stacks_ray_obeys_nobody_who_lacks_its_token(stack):
    stack.ray(0).wait()
    jobs = yaml.safe_load((stack.folder / "execution.yaml").read_text())["address"] + "/api/jobs/"
    assert httpx.post(jobs, json={"entrypoint": "true"}, timeout=60).status_code == 401
    assert httpx.get(jobs, headers={"Authorization": "Bearer a-guess"}, timeout=60).status_code == 403
    assert httpx.get(jobs, headers=stack.ray_headers(), timeout=60).json() == []


def test_deployments_train_fine_tune_infer_and_hindcast_on_a_bucket(stack, tmp_path):
    stack.bucket().prefect().mlflow().ray(2).wait()
    environment, bucket, api = (
        stack.full_environment(),
        bucket_of(stack),
        stack.environment["PREFECT_API_URL"],
    )
    whole = weather()
    holed = whole.copy(deep=True)
    holed["t2m"].loc["2003-07-11"] = np.nan
    upload(stack, holed, tmp_path)
    small = {
        "training": {"checkpoints": 1, "epochs": 1},
        "forecast": {"days": 1, "variables": ["t2m"]},
        "products": {"enabled": False},
    }
    quick = {
        "model": {"input_times": 1, "output_times": 1},
        "calibration": {"enabled": False},
        "scores": {"diagnostics": []},
    }
    values = settings(SOURCE, **small, **quick)
    values["forecast"]["perturbation"] = {"method": "noise"}
    bucket.pipe_file("heatcast/tiny.yaml", yaml.safe_dump(values).encode())

    def deployments():
        return sorted(
            (deployment["name"], deployment["updated"], deployment["work_queue_name"])
            for deployment in httpx.post(f"{api}/deployments/filter").json()
        )

    assert (
        "unchanged"
        not in heatcast("deploy", "gs://heatcast/tiny.yaml", "--no-schedule", **environment).stdout
    )
    first = deployments()
    assert (
        heatcast("deploy", "gs://heatcast/tiny.yaml", "--no-schedule", **environment).stdout.count(
            "unchanged"
        )
        == 9
    )
    assert deployments() == first
    assert [name for name, *_ in first] == [
        "batch-inference",
        "daily-forecast",
        "daily-hindcast",
        "daily-outlook",
        "finetune",
        "train",
    ]
    stack.worker()

    def run(name, *options, **parameters):
        command = [
            "prefect",
            "deployment",
            "run",
            f"{name}/{name}",
            "--params",
            json.dumps(parameters),
            "--watch",
            "--watch-interval",
            "1",
            *options,
        ]
        done = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=900)
        assert done.returncode == 0, done.stdout + (stack.folder / "worker.log").read_text()[-6000:]

    run("train", until="train")
    run("finetune", parent="tiny/1", overrides=["training.loss.name=crps"], until="train")
    run("batch-inference", model="tiny/2", starts=["2003-06-20"], out="gs://heatcast/results")
    assert all(
        bucket.exists(f"heatcast/results/{name}")
        for name in ("forecast.zarr/.zmetadata", "scores.csv", "report.html")
    )
    mlflow = MlflowClient(*[stack.environment["MLFLOW_TRACKING_URI"]] * 2)
    assert mlflow.get_model_version("tiny-checkpoint", "2").tags["parent_version"] == "tiny-checkpoint/1"
    assert any(path.endswith("weights.safetensors") for path in bucket.find("heatcast/mlflow"))
    heatcast("promote", "gs://heatcast/tiny.yaml", "tiny/2", **environment)
    assert "FAIL" not in heatcast("doctor", **environment).stdout
    assert "Traceback" not in heatcast("inspect", SOURCE, **environment).stderr

    def days(name):
        return [
            path.split("/")[4] for path in bucket.find("heatcast/state/hindcasts/tiny") if path.endswith(name)
        ]

    run("daily-hindcast", "--start-at", "2003-07-10T06:00:00+00:00")
    run("daily-hindcast", date="2003-07-12")
    assert days("forecast.zarr/.zmetadata") == ["2003-07-10", "2003-07-12"]
    upload(stack, whole.sel(time=slice(None, "2003-07-12")), tmp_path)
    run("daily-hindcast", date="2003-07-13")
    assert (
        days("forecast.zarr/.zmetadata") == days("scores.csv") == ["2003-07-10", "2003-07-11", "2003-07-12"]
    )
    assert "crps_skill" in httpx.post(f"{api}/artifacts/filter").json()[0]["data"]
    assert httpx.post(f"{api}/logs/filter", json={"logs": {"text": {"query": '"calibrate: running"'}}}).json()

    heatcast(
        "deploy",
        "gs://heatcast/tiny.yaml",
        "--pool",
        "cluster",
        "--type",
        "kubernetes",
        "--image",
        "heatcast:1",
        **environment,
    )
    hindcast = httpx.get(f"{api}/deployments/name/daily-hindcast/daily-hindcast").json()
    assert (
        hindcast["work_pool_name"],
        [schedule["schedule"]["cron"] for schedule in hindcast["schedules"]],
    ) == (
        "cluster",
        ["0 6 * * *"],
    )


def test_a_cancelled_run_ends_its_job_and_one_whose_worker_dies_is_tried_again(stack, tmp_path):
    stack.bucket().prefect().mlflow().ray(2).wait()
    environment, bucket, api = (
        stack.full_environment(),
        bucket_of(stack),
        stack.environment["PREFECT_API_URL"],
    )
    upload(stack, weather(), tmp_path)
    bucket.pipe_file(
        "heatcast/tiny.yaml",
        yaml.safe_dump(
            settings(SOURCE, training={"checkpoints": 1, "epochs": 9999, "patience": 9999})
        ).encode(),
    )
    heatcast("deploy", "gs://heatcast/tiny.yaml", "--no-schedule", **environment)
    stack.worker()
    deployment = httpx.get(f"{api}/deployments/name/train/train").json()["id"]
    run = f"{api}/flow_runs/{httpx.post(f'{api}/deployments/{deployment}/create_flow_run', json={}).json()['id']}"
    address = yaml.safe_load((stack.folder / "execution.yaml").read_text())["address"]

    def slowly(url, body=None, headers=None):
        time.sleep(1)
        return httpx.request("POST" if body else "GET", url, json=body, headers=headers, timeout=60).json()

    def training():
        return [
            (job["status"], job["start_time"])
            for job in slowly(f"{address}/api/jobs/", headers=stack.ray_headers())
            if "train" in (job["submission_id"] or "")
        ]

    before = eventually(lambda: (jobs := training()) and jobs[0][0] == "RUNNING" and jobs)
    stack.kill("worker")
    eventually(lambda: slowly(run)["state_name"] == "AwaitingRetry")
    states = httpx.get(f"{api}/flow_run_states/", params={"flow_run_id": run.rsplit("/", 1)[1]}).json()
    assert [state["type"] for state in states[-2:]] == ["CRASHED", "SCHEDULED"]
    stack.worker()
    eventually(
        lambda: slowly(f"{api}/logs/filter", {"logs": {"text": {"query": '"Attached to the running job"'}}})
    )
    assert training() == before
    httpx.post(f"{run}/set_state", json={"state": {"type": "CANCELLING"}}).raise_for_status()
    eventually(lambda: training()[0][0] == "STOPPED")


STAGES = """
import json, sys
from heatcast_pipelines.running import steps
from heatcast_pipelines.experiments.loading import rounds_of
from heatcast_pipelines.planning.plan import plan
from heatcast_serving.ensemble.saved import Ensemble
from heatcast_training.job import TrainingJob
experiment = plan(rounds_of(json.loads(sys.argv[1]))).experiment
store = steps.prepare(experiment.data, "")
job = TrainingJob(store_uri=store, model=experiment.model, training=experiment.training, seed=0)
checkpoint, progress = steps.train(job, "train", 1)
ensemble = Ensemble.load(steps.calibrate(store, [checkpoint], experiment.forecast, experiment.calibration))
made = steps.forecast(steps.Inference.of(experiment, store, ensemble))
print("RESULT", progress.step, made.uri, len(made.non_finite))
"""


def test_two_nodes_that_share_only_the_bucket_outlive_one_being_killed(stack, tmp_path):
    stack.environment["RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER"] = "1"  # at 0, no node may join
    stack.bucket().ray(0).wait()
    del stack.environment["HEATCAST_EXECUTION"]
    bucket = bucket_of(stack)
    upload(stack, weather(), tmp_path)

    def join(name):
        stack.ray_node(name, f"--address {stack.ray_address} --num-cpus 1 --dashboard-agent-listen-port 0")

    join("first")
    join("second")
    training = {
        "checkpoints": 1,
        "workers": 2,
        "epochs": 1,
        "samples_per_epoch": 2400,
        "save_every_steps": 30,
    }
    forecasting = {"starts": 40, "vectors": 8, "batch_size": 4, "actors": {"max": 2}}
    values = settings(
        SOURCE,
        training=training,
        forecast=forecasting,
        calibration={"enabled": False},
        scores={"diagnostics": []},
    )
    log = tmp_path / "driver.log"
    with log.open("w") as file:
        driver = subprocess.Popen(
            [sys.executable, "-c", STAGES, json.dumps(values)],
            env=stack.full_environment() | {"RAY_ADDRESS": stack.ray_address},
            stdout=file,
            stderr=file,
        )
    stack.processes["driver"] = driver
    for stage, pattern, victim, replacement in (
        ("checkpoint", "checkpoint/*/*/checkpoint_*/progress.json", "first", "third"),
        ("forecast", "scratch/*/9/*.json", "third", "fourth"),
    ):
        eventually(
            lambda pattern=pattern: (
                time.sleep(0.5) or driver.poll() is not None or bucket.glob(f"heatcast/state/{pattern}")
            )
        )
        assert not bucket.glob(f"heatcast/state/{stage}/*/complete.json")
        assert driver.poll() is None, log.read_text()[-4000:]
        stack.kill(victim)
        join(replacement)
    assert driver.wait(600) == 0, log.read_text()[-4000:]
    steps, uri, non_finite = log.read_text().split("RESULT")[1].split()[:3]
    assert (steps, non_finite) == ("300", "0")
    assert len(bucket.glob(f"{uri}/t2m/[0-9]*")) == 40 * 4
