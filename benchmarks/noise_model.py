"""A barely trained DLWP on a record of noise: all that a timing needs."""

from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from heatcast.data.preparing.stage import prepare
from heatcast.runtime.settings import Settings
from heatcast.sphere.latlon import LatLonGrid
from heatcast_pipelines.experiments.loading import merged, rounds_of
from heatcast_pipelines.experiments.schema import Experiment
from heatcast_pipelines.planning.plan import plan
from heatcast_pipelines.running.steps import Inference
from heatcast_serving.calibration.stage import calibrate
from heatcast_serving.engine.request import ForecastRequest
from heatcast_serving.ensemble.saved import Ensemble
from heatcast_training.job import TrainingJob
from heatcast_training.spec import Checkpoint

_FIELDS = {"t2m": (285, "K"), "t850": (275, "K"), "z500": (55000, "m2 s-2"), "z700": (30000, "m2 s-2")}
_SPLITS = {
    "train": ["2001-06-01", "2001-07-31"],
    "validation": ["2002-06-01", "2002-06-30"],
    "test": ["2003-06-01", "2003-06-30"],
}


def _record(rows: int) -> str:
    path, grid = Path(Settings().home, f"noise-{rows}.nc"), LatLonGrid.regular(rows, 2 * rows)
    if not path.exists():
        periods = [np.arange(a, np.datetime64(b) + 1, 6, dtype="datetime64[h]") for a, b in _SPLITS.values()]
        times, rng = np.concatenate(periods).astype("datetime64[ns]"), np.random.default_rng(0)
        fields = {
            name: (
                ("time", *grid.dims),
                mean * (1 + 0.005 * rng.standard_normal((len(times), *grid.shape), np.float32)),
                {"units": units},
            )
            for name, (mean, units) in _FIELDS.items()
        }
        path.parent.mkdir(parents=True, exist_ok=True)
        xr.Dataset(fields, {"time": times, **grid.coords}).to_netcdf(path)
    return str(path)


def prepared(face_size: int, **sections: Any) -> tuple[Experiment, str]:
    """The paper's widths, on a source about as fine as the cube."""
    data = {"sources": _record(2 * face_size), "variables": list(_FIELDS), "static": [], "splits": _SPLITS}
    values = {
        "data": data | {"face_size": face_size, "targets": list(_FIELDS)},
        "model": {"transform": "anomaly"},
        "training": {"checkpoints": 1, "epochs": 1, "batch_size": 8, "precision": "float32"},
        "forecast": {"starts": 1, "days": 7},
        "calibration": {"enabled": False, "starts": 1},
        "products": {"enabled": False},
    }
    brief = {"training": {"samples_per_epoch": 8, "validation_samples": 1}}
    planned = plan(rounds_of(merged(merged(values, brief), sections))).rounds[0]
    return planned.experiment, prepare(planned.experiment.data, planned.analysis)


def training_job(experiment: Experiment, store_uri: str, seed: int = 0) -> TrainingJob:
    return TrainingJob(store_uri=store_uri, model=experiment.model, training=experiment.training, seed=seed)


def forecast_job(experiment: Experiment, store_uri: str) -> ForecastRequest:
    """Trains and calibrates in this process."""
    checkpoints = []
    for seed in range(experiment.training.checkpoints):
        job = training_job(experiment, store_uri, seed)
        stage = job.stage()
        stage.run(lambda job=job, stage=stage: job.carry_out(stage), quiet=True)
        checkpoints.append(Checkpoint(key=stage.key, uri=f"{stage.uri}/model"))
    ensemble = Ensemble.load(calibrate(store_uri, checkpoints, experiment.forecast, experiment.calibration))
    return Inference.of(experiment, store_uri, ensemble).request
