"""Every stage in turn with no service, for a child process that a fault is aimed at."""

import os
import resource
import sys

import torch

from builders import job_for, prepared, trained
from heatcast_pipelines.running.publish import publish
from heatcast_pipelines.running.steps import Inference
from heatcast_serving.calibration.stage import calibrate
from heatcast_serving.engine.stage import forecast
from heatcast_serving.ensemble.saved import Ensemble
from heatcast_serving.products.making.stage import products
from heatcast_serving.scoring.stage import score

STAGES = ("prepare", "train", "calibrate", "forecast", "score", "products", "publish")


def run(values, environment, out, reached, full_at=None):
    """Puts each stage's name on `reached` as it begins. From the stage `full_at` on, the disk takes only tiny files."""
    os.environ.update(environment)
    torch.set_num_threads(1)

    def begin(stage):
        reached.put(stage)
        if stage == full_at:
            resource.setrlimit(resource.RLIMIT_FSIZE, (3000, 3000))

    try:
        begin("prepare")
        experiment, store_uri = prepared(values)
        begin("train")
        checkpoint = trained(job_for(experiment, store_uri))
        begin("calibrate")
        ensemble = Ensemble.load(
            calibrate(store_uri, [checkpoint], experiment.forecast, experiment.calibration)
        )
        begin("forecast")
        stored = forecast(Inference.of(experiment, store_uri, ensemble).request)
        begin("score")
        scores = score(stored, experiment.scores)
        begin("products")
        outputs = {
            "forecast.zarr": stored.uri,
            "scores.csv": f"{scores.uri}/scores.csv",
            "products.zarr": products(stored, experiment.products),
        }
        begin("publish")
        publish(out, outputs)
        begin("end")
    except Exception as error:
        reached.put(f"{type(error).__name__}: {error}")
        sys.exit(1)
