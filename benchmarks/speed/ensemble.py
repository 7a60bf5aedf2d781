"""One bred-vector ensemble, from its start to Zarr. All three run heatcast's network on the same members."""

import tempfile
from collections import deque
from collections.abc import Iterator
from itertools import islice
from typing import Any

import numpy as np
import torch
import xarray as xr
import zarr
from earth2studio import run
from earth2studio.io import ZarrBackend
from earth2studio.models.px import Persistence
from earth2studio.perturbation import Zero
from loguru import logger
from noise_model import forecast_job, prepared
from race import OURS, Race

from heatcast.arrays import Array
from heatcast.runtime import storage
from heatcast.runtime.settings import Settings
from heatcast.times import hours
from heatcast_serving.engine.location import forecast_uri, stage_of
from heatcast_serving.engine.request import ForecastRequest
from heatcast_serving.engine.stage import forecast
from heatcast_serving.forecasters.bounds import Survivors
from heatcast_serving.forecasters.decoding import Decoder
from heatcast_serving.forecasters.loaded_model import loaded_model
from heatcast_serving.forecasters.network import NeuralForecaster
from heatcast_serving.forecasters.perturbations import Perturber


class _Prognostic(Persistence):
    """Its coordinates are those of persistence, and its steps are heatcast's."""

    def __init__(self, job: ForecastRequest) -> None:
        super().__init__(
            job.variables, {"lat": np.array(job.grid.latitude), "lon": np.array(job.grid.longitude)}
        )
        self.job = job

    def create_iterator(self, x: xr.DataArray) -> Iterator[xr.DataArray]:
        job = self.job
        members = [job.roster.member(number) for number in x["ensemble"].values]
        model = loaded_model(job.ensemble.checkpoints[0].uri)
        survivors = Survivors(len(members), model.device)
        rollout = NeuralForecaster(model, job.ensemble, job.store, members, job.variables, survivors).rollout(
            job.starts[0], job.lead_hours
        )
        for lead, fields in zip(job.lead_hours, rollout, strict=True):
            values = np.stack([fields[name] for name in job.variables], axis=1)
            yield x.copy(deep=False, data=values.reshape(x.shape)).assign_coords(lead_time=hours([lead]))


def _earth2studio(job: ForecastRequest) -> str:
    def source(time: Any, variable: Any) -> xr.DataArray:
        values = np.stack([job.store.at(name, job.starts, "source") for name in variable], axis=1)
        axes = {"lat": np.array(job.grid.latitude), "lon": np.array(job.grid.longitude)}
        return xr.DataArray(values, {"time": time, "variable": variable, **axes})

    folder, size = tempfile.mkdtemp(dir=Settings().home), job.config.batch_size
    steps, members = len(job.lead_hours), len(job.roster)
    run.ensemble(
        job.starts, steps, members, _Prognostic(job), source, ZarrBackend(folder), Zero(), size, verbose=False
    )
    return folder


def _bare(job: ForecastRequest) -> torch.Tensor:
    """Breeds and steps. Nothing is decoded, checked or written."""
    model, (start,) = loaded_model(job.ensemble.checkpoints[0].uri), job.starts
    members = [job.roster.member(number) for number in range(len(job.roster))]
    states = Perturber(model, job.ensemble, job.store, start, job.config.seed).states(members)
    return deque(islice(model.steps(states, np.full(len(members), start)), len(job.lead_hours)), maxlen=1)[0]


def _ours(job: ForecastRequest) -> str:
    storage.remove(stage_of(job).uri)
    return forecast(job, quiet=True).uri


def races() -> Iterator[Race]:
    logger.remove()
    job = forecast_job(*prepared(48, forecast={"vectors": 4}))

    def last_temperatures(result: str | torch.Tensor) -> Array:
        if isinstance(result, str):
            stored = zarr.open_group(result, mode="r")["t2m"]
            return stored[0, -1] if result == forecast_uri(job) else stored[:, 0, -1]
        model = loaded_model(job.ensemble.checkpoints[0].uri)
        decode = Decoder(model, job.store, ["t2m"], job.starts[0], job.ensemble.detail_memory)
        return decode(result, job.lead_hours[-1])["t2m"].cpu().numpy()

    entrants = {
        OURS: lambda: _ours(job),
        "earth2studio": lambda: _earth2studio(job),
        "bare loop": lambda: _bare(job),
    }
    title = "Ensemble to Zarr: DLWP at C48, 8 members, 7 days, 4 variables on 96 x 192"
    yield Race(title, entrants, tolerance=1e-6, compared=last_temperatures, rounds=5)
