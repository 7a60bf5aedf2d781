"""Time and peak memory of one summary forecast, against its members, its grid and its workers.

python benchmarks/scaling.py huge     up to 7,424 members, from 29 small checkpoints
python benchmarks/scaling.py paper    DLWP at the paper's widths
"""

import sys
import time
from dataclasses import replace

import noise_model
from measure import measured

from heatcast.data.preparing.stage import prepare
from heatcast.parallel import serial_map
from heatcast.runtime import storage
from heatcast.runtime.actors import ActorPool, ActorsConfig
from heatcast_pipelines.experiments.loading import load
from heatcast_pipelines.planning.plan import plan
from heatcast_pipelines.running.session import session
from heatcast_serving.engine.location import stage_of
from heatcast_serving.engine.request import ForecastRequest
from heatcast_serving.engine.stage import forecast, make_corrections

# Face size, vectors and workers. Work is shared out by checkpoint, and the paper case has only one.
CASES = {
    "huge": [(8, 13, 2), (8, 64, 1), (8, 64, 2), (8, 128, 2)],
    "paper": [(12, 16, 1), (24, 16, 1), (48, 16, 1), (48, 32, 1)],
}
HUGE = [
    "data={variables: [t2m, d2m, z500, z1000], targets: [t2m, d2m, z500, z1000]}",
    "model.options.widths=[8, 8]",
    "training={checkpoints: 29, epochs: 1, samples_per_epoch: 80, validation_samples: 4, precision: float32}",
    "forecast={starts: 1, output: summary, batch_size: 32}",
    "calibration={starts: 1, vectors: 1}",
    "products.enabled=false",
]


def job_for(kind: str, face_size: int, vectors: int) -> ForecastRequest:
    if kind == "huge":
        planned = plan(load("demo", (), [*HUGE, f"data.face_size={face_size}"])).rounds[0]
        experiment, store_uri = planned.experiment, prepare(planned.experiment.data, planned.analysis)
    else:
        summary = {"output": "summary", "variables": ["t2m"], "every_hours": 24}
        experiment, store_uri = noise_model.prepared(face_size, forecast=summary)
    job = noise_model.forecast_job(experiment, store_uri)
    return replace(job, config=job.config.model_copy(update={"vectors": vectors}))


def _start_up(_: int) -> None:
    import heatcast_serving.engine  # noqa: F401

    time.sleep(1)


def run(kind: str, face_size: int, vectors: int, workers: int) -> None:
    job = job_for(kind, face_size, vectors)
    storage.remove(stage_of(job).uri)
    with session(), ActorPool(ActorsConfig(min=workers, max=workers)) as pool:
        list(pool(_start_up, range(4 * workers), "start"))
        began = time.monotonic()
        failures = len(forecast(job, pool).non_finite)
        seconds = time.monotonic() - began
    size = 4 * len(job.roster) * len(job.lead_hours) * len(job.variables) * job.grid.areas().size
    print(
        f"C{face_size}, {workers} workers, {len(job.roster)} members that would fill {size / 1e9:.2f} GB, "
        f"{failures} not finite: {seconds:.1f} s",
        flush=True,
    )


if __name__ == "__main__":
    name, *numbers = sys.argv[1:]
    if numbers:
        run(name, *map(int, numbers))
        sys.exit()
    for case in CASES[name]:
        make_corrections(job_for(name, *case[:2]), serial_map)
        peak = measured([sys.executable, __file__, name, *map(str, case)])[1]
        print(f"  peak memory of all processes: {peak / 1e9:.2f} GB", flush=True)
