"""Time and peak memory of prepare, one epoch and score on a record, and on one ten times as long."""

import os
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import xarray as xr
from measure import measured

from heatcast.data.preparing.stage import prepare
from heatcast.sphere.latlon import LatLonGrid
from heatcast.verify.table import score_tables
from heatcast_pipelines.experiments.loading import rounds_of
from heatcast_pipelines.planning.plan import plan
from heatcast_serving.scoring.outside import compare
from heatcast_serving.store.outside import Comparison
from heatcast_training.job import TrainingJob

GRID, SHORT_YEARS, CHUNK_DAYS = LatLonGrid.regular(48, 96), 6, 73


def write(folder: Path, years: int) -> None:
    """Noise will do. The forecast starts every 15 days, so it too is ten times as long."""
    rng = np.random.default_rng(0)
    for part in range(5 * years):
        times = np.datetime64("1981-01-01", "ns") + (
            part * CHUNK_DAYS + np.arange(CHUNK_DAYS)
        ) * np.timedelta64(1, "D")
        values = rng.normal(280, 5, (CHUNK_DAYS, *GRID.shape)).astype("float32")
        truth = xr.Dataset(
            {"t2m": (("time", *GRID.dims), values, {"units": "K"})}, {"time": times, **GRID.coords}
        )
        forecast = truth.isel(time=slice(0, 70, 15)).expand_dims(
            prediction_timedelta=np.array([1, 2], "timedelta64[D]"), number=range(8)
        )
        for name, data in (("truth", truth), ("forecast", forecast.transpose("time", ...))):
            data.to_zarr(folder / f"{name}.zarr", zarr_format=2, **({"append_dim": "time"} if part else {}))


def stage(name: str, folder: str, years: str) -> None:
    data = {"sources": f"{folder}/truth.zarr", "variables": ["t2m"], "static": [], "face_size": 16}
    # So that the training period too is ten times as long.
    data |= dict.fromkeys(("test_years", "validation_years"), int(years) // SHORT_YEARS)
    training = {"epochs": 1, "cache_gb": 0.002, "validation_samples": 32, "loss": {"calls": 1}}
    planned = plan(
        rounds_of(
            {
                "data": data,
                "model": {"options": {"widths": [4, 4]}},
                "training": training,
                "products": {"enabled": False},
            }
        )
    ).rounds[0]
    began = time.monotonic()
    if name == "score":
        score_tables(
            compare(
                Comparison(
                    forecast=(f"{folder}/forecast.zarr",), truth=(f"{folder}/truth.zarr",), variables=("t2m",)
                )
            )[0],
            "forecast",
        )
    else:
        store_uri = prepare(planned.experiment.data, planned.analysis)
    if name == "train":
        job = TrainingJob(
            store_uri=store_uri, model=planned.experiment.model, training=planned.experiment.training, seed=0
        )
        job.carry_out(job.stage())
    print(f"{name}: {time.monotonic() - began:.1f} s", end="", flush=True)


if __name__ == "__main__":
    if len(sys.argv) > 1:
        stage(*sys.argv[1:])
        sys.exit()
    for length in (SHORT_YEARS, 10 * SHORT_YEARS):
        with tempfile.TemporaryDirectory() as scratch:
            os.environ["HEATCAST_HOME"] = scratch
            write(Path(scratch), length)
            print(f"{length} years", flush=True)
            for step in ("prepare", "train", "score"):
                peak = measured([sys.executable, __file__, step, scratch, str(length)], 0.2)[1]
                print(f", {peak / 1e6:.0f} MB", flush=True)
