"""Small data and models for the tests, made in this process with no service."""

import os
import shutil
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import psutil
import xarray as xr
import yaml

from heatcast.data.preparing.stage import prepare
from heatcast.parallel import serial_map
from heatcast.runtime import tracking
from heatcast.sphere.latlon import LatLonGrid
from heatcast.times import hours, year_fraction
from heatcast_pipelines.experiments.loading import merged, rounds_of
from heatcast_pipelines.planning.plan import plan
from heatcast_serving.calibration.stage import calibrate
from heatcast_serving.ensemble.saved import Ensemble
from heatcast_serving.products.making.validation import HeatEvents
from heatcast_training.job import TrainingJob
from heatcast_training.spec import Checkpoint

HEATCAST = str(Path(sys.executable).with_name("heatcast"))
SPLITS = {
    "train": ["2001-05-01", "2001-08-31"],
    "validation": ["2002-06-01", "2002-07-31"],
    "test": ["2003-06-01", "2003-08-31"],
}
DIRECT = {
    "name": "heatnet",
    "task": "direct",
    "options": {"filters": 4},
    "output_times": 6,
    "outputs": ["t2m:standardised"],
    "predict_change": False,
}
NOISY = {
    "data": {"grid": "auto", "face_size": "auto"},
    "model": {
        "name": "noisy-unet",
        "options": {"widths": [12, 16], "blocks": 1},
        "call_hours": 24,
        "noise_km": [2000, 4000],
        "forcings": ["insolation", "solar_time_sin", "normal", "spread"],
    },
    "training": {
        "loss": {"name": "crps", "fairness": 0.95, "phases": [{"share": 0.3, "single": True}]},
        "optimizer": "muon",
        "schedule": "linear",
        "learning_rate": 2e-2,
    },
    "forecast": {"vectors": 4, "perturbation": {"method": "learned"}},
}


def summers(step_hours=12):
    periods = [
        np.arange(first, np.datetime64(last) + 1, step_hours, dtype="datetime64[h]")
        for first, last in SPLITS.values()
    ]
    return np.concatenate(periods).astype("datetime64[ns]")


def weather(times=None, rows=12, seed=0):
    """Smooth anomalies that drift east and fade, on seasons and days, in canonical form."""
    times, rng, grid = (
        summers() if times is None else times,
        np.random.default_rng(seed),
        LatLonGrid.regular(rows, 2 * rows),
    )
    latitude, longitude = np.radians(grid.centres())
    zonal, meridional = (part.ravel() for part in np.mgrid[1:4, 1:4])
    patterns = np.exp(1j * zonal[:, None, None] * longitude) * np.sin(
        meridional[:, None, None] * (latitude + np.pi / 2)
    )
    days = (times[1] - times[0]) / hours(24)
    state, states = np.zeros((2, len(zonal)), complex), []
    for _ in range(len(times) + 40):
        state = state * np.exp(-days * (0.15 + 0.4j * zonal)) + np.sqrt(days) * 0.25 * (
            rng.normal(size=(*state.shape, 2)) @ [1, 1j]
        )
        states.append(state)
    flow, moisture = np.einsum("tvk,kyx->vtyx", np.array(states[40:]), patterns).real
    season = -np.cos(2 * np.pi * year_fraction(times))[:, None, None] * np.sin(latitude)
    day = -np.cos(2 * np.pi * ((times - times[0]) / hours(24))[:, None, None] + longitude)
    t2m = 262 + 38 * np.cos(latitude) + 10 * season + 3 * day + 2.5 * flow
    fields = {
        "t2m": (t2m, "K"),
        "d2m": (t2m - 7 + moisture, "K"),
        "z500": (52000 + 5000 * np.cos(latitude) + 500 * flow, "m2 s-2"),
    }
    data = {
        name: (("time", *grid.dims), values.astype("float32"), {"units": units})
        for name, (values, units) in fields.items()
    }
    data["lsm"] = grid.dims, (np.cos(longitude) > -0.3).astype("float32")
    return xr.Dataset(data, {"time": times, **grid.coords}, {"data_kind": "simulated"})


def settings(source, **sections):
    """A whole experiment that trains in a second or two."""
    base = {
        "name": "tiny",
        "data": {
            "sources": [str(source)],
            "variables": ["t2m", "d2m", "z500"],
            "static": ["lsm"],
            "face_size": 8,
            "splits": SPLITS,
        },
        "model": {"options": {"widths": [8, 8]}, "transform": "anomaly", "predict_change": True},
        "training": {
            "checkpoints": 2,
            "epochs": 2,
            "batch_size": 8,
            "learning_rate": 5e-3,
            "validation_samples": 8,
            "precision": "float32",
        },
        "forecast": {"days": 3, "starts": 5, "vectors": 2},
        "calibration": {"starts": 4},
    }
    return merged(base, sections)


def experiment_file(folder, source, **sections):
    path = Path(folder, "tiny.yaml")
    path.write_text(yaml.safe_dump(settings(source, **sections)))
    return str(path)


def prepared(values):
    """The planned experiment, and its store."""
    planned = plan(rounds_of(values)).rounds[-1]
    return planned.experiment, prepare(planned.experiment.data, planned.analysis)


def job_for(experiment, store_uri, seed=0, parent=None):
    return TrainingJob(
        store_uri=store_uri, model=experiment.model, training=experiment.training, seed=seed, parent=parent
    )


def trained(job):
    stage = job.stage()
    stage.run(lambda: job.carry_out(stage))
    return Checkpoint(key=stage.key, uri=f"{stage.uri}/model")


def calibrated(experiment, store_uri, checkpoints, mapper=serial_map):
    """The URI of the saved ensemble."""
    forecast, config, products = experiment.calibrating
    return calibrate(store_uri, checkpoints, forecast, config, mapper, products and HeatEvents(products))


def ensemble_for(values):
    """The planned experiment, its store, and its calibrated ensemble."""
    experiment, store_uri = prepared(values)
    checkpoints = [
        trained(job_for(experiment, store_uri, seed)) for seed in range(experiment.training.checkpoints)
    ]
    return experiment, store_uri, Ensemble.load(calibrated(experiment, store_uri, checkpoints))


def registered(name, uri, ensemble):
    """The version of a saved ensemble, with its checkpoints registered too."""
    run = tracking.Run.keyed(f"{name}-{Path(uri).parent.name}", name, {}, {})
    versions = [
        run.register(f"{name}-checkpoint", checkpoint.uri, checkpoint.key, {})
        for checkpoint in ensemble.checkpoints
    ]
    named = tuple(
        checkpoint.model_copy(update={"version": str(version)})
        for checkpoint, version in zip(ensemble.checkpoints, versions, strict=True)
    )
    shutil.copytree(uri, copy := f"{uri}-{name}", dirs_exist_ok=True)
    ensemble.model_copy(update={"checkpoints": named}).save(copy)
    return run.register(name, copy, Path(uri).parent.name, {"checkpoints": " ".join(map(str, versions))})


def registered_for(values):
    experiment, store_uri, ensemble = ensemble_for(values)
    uri = calibrated(experiment, store_uri, ensemble.checkpoints)
    return registered(experiment.name, uri, ensemble)


def heatcast(*arguments, status=0, timeout=1200, **environment):
    """Run the command as a user would."""
    done = subprocess.run(
        [HEATCAST, *map(str, arguments)],
        env=os.environ | environment,
        capture_output=True,
        text=True,
        timeout=timeout,
    )
    assert done.returncode == status, done.stdout + done.stderr
    return done


def survivors(mark):
    """The processes that still run with this mark in their environment."""
    return [
        process.info["cmdline"]
        for process in psutil.process_iter(["environ", "cmdline"])
        if (process.info["environ"] or {}).get("MARK") == mark
    ]


def eventually(condition, seconds=300):
    """The condition's first true value."""
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.05)
    return value
