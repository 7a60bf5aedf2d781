"""Time and peak memory of one summary forecast against its number of members, with 29 small checkpoints."""

import sys
import time

from measure import measured

from heatcast.data.prepare import prepare
from heatcast.parallel import serial_map
from heatcast.runtime import storage
from heatcast.runtime.actors import ActorPool
from heatcast_pipelines.loading import load
from heatcast_pipelines.planning.plan import plan
from heatcast_pipelines.session import session
from heatcast_pipelines.steps import Inference
from heatcast_serving.calibration import calibrate
from heatcast_serving.engine import forecast, make_corrections
from heatcast_serving.ensemble import Ensemble
from heatcast_serving.job import ForecastJob
from heatcast_training.job import TrainingJob
from heatcast_training.spec import Checkpoint

SETTINGS = [
    "data={variables: [t2m, d2m, z500, z1000], targets: [t2m, d2m, z500, z1000], face_size: 8}",
    "model.options.widths=[8, 8]",
    "training={checkpoints: 29, epochs: 1, samples_per_epoch: 80, validation_samples: 4, precision: float32}",
    "forecast={starts: 1, output: summary, batch_size: 32}",
    "calibration={starts: 1, vectors: 1}",
    "products.enabled=false",
]


def job_with(vectors: int) -> ForecastJob:
    own = plan(load("demo", (), SETTINGS)).rounds[0]
    experiment, store_uri, checkpoints = own.experiment, prepare(own.experiment.data, own.analysis), []
    for seed in range(experiment.training.checkpoints):
        job = TrainingJob(
            store_uri=store_uri, model=experiment.model, training=experiment.training, seed=seed
        )
        stage = job.stage()
        if not stage.is_complete:
            stage.run(lambda job=job, stage=stage: job.carry_out(stage))
        checkpoints.append(Checkpoint(key=stage.key, uri=f"{stage.uri}/model"))
    ensemble = Ensemble.load(calibrate(store_uri, checkpoints, experiment.forecast, experiment.calibration))
    return Inference.of(experiment.with_("forecast", vectors=vectors), store_uri, ensemble).job


def run(vectors: int) -> None:
    job = job_with(vectors)
    storage.remove(job.stage().uri)
    with session(), ActorPool() as pool:
        began = time.monotonic()
        failures = len(forecast(job, pool).non_finite)
        seconds = time.monotonic() - began
    size = 4 * len(job.roster) * len(job.lead_hours) * len(job.variables) * job.grid.areas().size
    print(
        f"{len(job.roster)} members, which would fill {size / 1e9:.2f} GB; {failures} not finite; "
        f"forecast {seconds:.0f} s",
        flush=True,
    )


if __name__ == "__main__":
    if len(sys.argv) > 1:
        run(int(sys.argv[1]))
    else:
        make_corrections(job_with(1), serial_map)
        for count in (13, 64, 128):
            print(
                f"  peak memory {measured([sys.executable, __file__, str(count)])[1] / 1e9:.2f} GB",
                flush=True,
            )
