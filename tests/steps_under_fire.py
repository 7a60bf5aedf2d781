"""A driver that runs every step on Ray, and whose workers kill themselves, and then it, once in each step.

Usage: python -m steps_under_fire SETTINGS_JSON FOLDER. Each kill leaves a file in FOLDER/kills, so that it happens
once however often the driver is started again. If that folder does not exist, nothing is killed.
"""

import json
import os
import signal
import sys
from contextlib import suppress
from functools import partial
from pathlib import Path

import torch

from builders import job_for, trained
from heatcast.runtime.actors import ActorPool
from heatcast_pipelines.experiments.loading import rounds_of
from heatcast_pipelines.planning.plan import plan
from heatcast_pipelines.running import steps
from heatcast_pipelines.running.session import session
from heatcast_serving.ensemble.saved import Ensemble

STEPS = ("prepare", "calibrate", "forecast", "score", "report", "products", "export")


def is_first_time(mark):
    with suppress(FileExistsError, FileNotFoundError):
        mark.touch(exist_ok=False)
        return True
    return False


def then_kill(function, kills, step, driver, item):
    """Each kill comes when the item's files are written, but before anyone has heard of it."""
    result = function(item)
    if is_first_time(kills / f"{step}-worker"):
        os.kill(os.getpid(), signal.SIGKILL)
    if is_first_time(kills / f"{step}-driver"):
        os.kill(driver, signal.SIGKILL)
        os.kill(os.getpid(), signal.SIGKILL)
    return result


def run(values, folder):
    ray_map, pool_map, current = steps.ray_map, ActorPool.__call__, []

    def armed(function, description):
        # These two steps are hit while they reduce their members, so that there is scratch to lose.
        if description != {"calibrate": "calibration", "forecast": "summary"}.get(current[-1], description):
            return function
        return partial(then_kill, function, folder / "kills", current[-1], os.getpid())

    def step(name, *arguments):
        current.append(name)
        return getattr(steps, name)(*arguments)

    steps.ray_map = lambda function, items, title, **more: ray_map(
        armed(function, title), items, title, **more
    )
    ActorPool.__call__ = lambda pool, function, items, title, **more: pool_map(
        pool, armed(function, title), items, title, **more
    )
    planned = plan(rounds_of(values)).rounds[-1]
    experiment = planned.experiment
    store_uri = step("prepare", experiment.data, planned.analysis.fingerprint)
    checkpoints = [trained(job_for(experiment, store_uri))]
    ensemble = Ensemble.load(
        step("calibrate", store_uri, checkpoints, experiment.forecast, experiment.calibration)
    )
    inference = steps.Inference.of(experiment, store_uri, ensemble)
    stored = step("forecast", inference)
    scores_uri = step("score", stored, experiment.scores)
    report_uri = step("report", experiment.name, stored, scores_uri)
    products_uri = step("products", stored, experiment.products)
    outputs = {
        "forecast.zarr": stored.uri,
        "scores.csv": f"{scores_uri}/scores.csv",
        "report.html": report_uri,
    }
    (folder / "outputs.json").write_text(json.dumps(outputs | step("export", products_uri, 1)))


if __name__ == "__main__":
    import steps_under_fire  # by that name, workers can find `then_kill`

    torch.set_num_threads(1)
    with session():
        steps_under_fire.run(json.loads(sys.argv[1]), Path(sys.argv[2]))
