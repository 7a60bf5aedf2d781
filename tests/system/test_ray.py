import os
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path

import psutil
import pytest
import torch
import xarray as xr

from builders import HEATCAST, eventually, experiment_file, job_for, survivors, trained
from heatcast.runtime import storage
from heatcast.runtime.actors import ActorPool, ActorsConfig
from heatcast_pipelines.running.steps import Inference
from heatcast_serving.engine.location import stage_of
from heatcast_serving.engine.scratch import scratch_folder
from heatcast_serving.engine.stage import forecast
from heatcast_serving.store.forecast_store import open_forecast
from heatcast_training.ray_train import progress_so_far, train


def descendants(title):
    return [
        process
        for process in psutil.Process().children(recursive=True)
        if process.is_running()
        and title in process.name() + " ".join(process.cmdline() if process.status() != "zombie" else [])
    ]


def test_the_pool_grows_to_its_maximum_and_shrinks_again(local_ray, tmp_path):
    def slow(_):
        time.sleep(0 if (tmp_path / "enough").exists() else 0.5)
        return os.getpid()

    with ActorPool(ActorsConfig(min=1, max=3, cpus=0.25, idle_seconds=2)) as pool:
        assert (len(set(pool(slow, [0], "one"))), pool.size) == (1, 1)
        processes, sizes = set(), set()
        for process in pool(slow, range(300), "many"):
            processes.add(process)
            sizes.add(pool.size)
            if len(processes) == 3:
                (tmp_path / "enough").touch()
        assert (len(processes), max(sizes)) == (3, 3)
        eventually(lambda: pool.size == 1, 30)


@pytest.mark.parametrize("output", ["members", "summary"])
def test_members_do_not_depend_on_the_actors_or_on_one_being_killed(local_ray, tiny, new_storage, output):
    job = Inference.of(*tiny).request
    job = replace(
        job,
        config=job.config.model_copy(update={"output": output, "vectors": 16, "batch_size": 4, "seed": 7}),
    )
    with ActorPool(ActorsConfig(max=1)) as pool:
        expected = open_forecast(forecast(job, pool).uri).load()
    storage.remove(stage_of(job).uri)
    scratch = Path(scratch_folder(stage_of(job).key))
    with ActorPool(ActorsConfig(min=2, max=2)) as pool, ThreadPoolExecutor() as threads:
        running = threads.submit(forecast, job, pool)
        eventually(lambda: len(list(scratch.rglob("*.json"))) > 1)
        victims = descendants("ray::_Worker")
        assert not running.done()
        for victim in victims:
            victim.kill()
        assert victims
        xr.testing.assert_identical(open_forecast(running.result().uri).load(), expected)
    assert not scratch.exists()


@pytest.fixture
def long_job(tiny):
    """With the weights of an unbroken run. Snapshots fall in the middle of its one epoch."""
    torch.set_num_threads(1)
    experiment = tiny[0].with_(
        "training", max_parallel=1000, epochs=1, samples_per_epoch=3200, save_every_steps=40
    )
    job = job_for(experiment, tiny[1], seed=5)
    weights = Path(trained(job).uri, "weights.safetensors").read_bytes()
    storage.remove(job.stage().uri)
    return job, weights


def midway(job):
    return eventually(lambda: (latest := progress_so_far(job.stage())) and latest.step > 90 and latest)


def test_a_killed_worker_resumes_to_the_same_weights(local_ray, long_job):
    job, expected = long_job
    with ThreadPoolExecutor() as threads:
        running = threads.submit(train, job, "train", 1000)  # on one thread, like the unbroken run
        assert midway(job).step < 400
        (worker,) = descendants("ray::RayTrainWorker")
        worker.kill()
        steps = set()
        eventually(lambda: steps.add(progress_so_far(job.stage()).step) or running.done())
        assert min(steps) > 40
        assert Path(running.result()[0].uri, "weights.safetensors").read_bytes() == expected


DRIVER = """
import sys
from heatcast_pipelines.running.session import session
from heatcast_training.job import TrainingJob
from heatcast_training.ray_train import train
with session():
    train(TrainingJob.model_validate_json(sys.argv[1]), "train", 1000)
"""


def test_a_killed_driver_leaves_no_process_and_resumes_to_the_same_weights(long_job):
    job, expected = long_job
    command, environment = (
        [sys.executable, "-c", DRIVER, job.model_dump_json()],
        os.environ | {"MARK": "driver"},
    )
    with subprocess.Popen(command, env=environment) as driver:
        assert midway(job).step < 400
        driver.kill()
    eventually(lambda: not survivors("driver"), 30)
    with subprocess.Popen(command, env=environment) as driver:
        steps = set()
        eventually(lambda: steps.add(progress_so_far(job.stage()).step) or driver.poll() is not None)
    assert (driver.returncode, min(steps) > 40) == (0, True)
    assert Path(job.stage().uri, "model/weights.safetensors").read_bytes() == expected


def test_ctrl_c_leaves_no_process(source, tmp_path):
    command = [
        HEATCAST,
        "run",
        experiment_file(tmp_path, source, training={"epochs": 500, "patience": 500}),
        "--out",
        tmp_path / "out",
    ]
    environment = os.environ | {"MARK": "interrupted", "HEATCAST_HOME": str(tmp_path / "home")}
    options = {
        "stderr": subprocess.PIPE,
        "text": True,
        "start_new_session": True,
        "preexec_fn": lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    }
    with subprocess.Popen(command, env=environment, **options) as run:
        eventually(lambda: list(tmp_path.glob("home/stages/checkpoint/*/progress.json")))
        os.killpg(run.pid, signal.SIGINT)
        error = run.communicate(timeout=60)[1]
    assert (run.returncode, survivors("interrupted")) == (130, [])
    assert "Traceback" not in error
