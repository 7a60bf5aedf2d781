"""Whether the fields look real: their spectra, and the zonal means of a run of one year."""

from collections.abc import Collection, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import xarray as xr

from heatcast.arrays import Array
from heatcast.parallel import Mapper
from heatcast.sphere.tiles import as_slice
from heatcast.summary import Summary
from heatcast.verify.spectra import power_spectrum
from heatcast_serving.engine.location import forecast_uri
from heatcast_serving.engine.request import ForecastRequest
from heatcast_serving.forecasters.baselines import Observed
from heatcast_serving.scoring.design import design
from heatcast_serving.scoring.memory import StoreFootprint, free_run_tiling, spectra_tiling, spectrum_members
from heatcast_serving.scoring.starts_mean import StartsMean
from heatcast_serving.scoring.systems import RunStores
from heatcast_serving.scoring.tails import tails
from heatcast_serving.store.stored import StoredMembers

_FREE_RUN_DAYS = 365
_CONTROL, _MEAN, _TRUTH, _FIRST_MEMBER = range(4)  # the fields whose spectra are taken


def free_run_request(request: ForecastRequest) -> ForecastRequest:
    controls = request.controls()
    config = controls.config.model_copy(update={"days": _FREE_RUN_DAYS, "every_hours": 24, "region": None})
    return replace(controls, config=config, starts=request.starts[:1], used_checkpoints=1)


def diagnose(stores: RunStores, wanted: Collection[str], mapper: Mapper) -> dict[str, xr.Dataset]:
    """Groups of diagnostics.zarr, from the ensemble before calibration."""
    request = stores.request
    groups = {}
    for name in request.variables:
        if name not in request.store.targets or name not in request.predicted:
            continue
        if "free_run" in wanted:
            groups[f"free_run/{name}"] = _zonal_means(free_run_request(request), name, mapper)
        if "spectra" in wanted and request.grid.is_global:
            groups[f"spectra/{name}"] = _spectra(stores, name, mapper)
        if "design" in wanted:
            groups[f"design/{name}"] = design(stores, name, mapper)
        if "tails" in wanted:
            groups[f"tails/{name}"] = tails(stores, name, mapper)
    return groups


def _spectra(stores: RunStores, variable: str, mapper: Mapper) -> xr.Dataset:
    request = stores.request
    leads = len(request.lead_hours)
    tiling, at_once = spectra_tiling(request.grid, stores.size(variable), leads, request.roster.checkpoints)
    tasks = [
        (start, slice(first, first + at_once))
        for start in request.starts
        for first in range(0, leads, at_once)
    ]
    work = partial(_spectra_of_leads, stores, variable, tiling.tiles)
    results = mapper(work, tasks, f"spectra of {variable}", memory_bytes=tiling.memory_bytes)
    over_starts = StartsMean(leads)
    for (_, own_leads), parts in zip(tasks, results, strict=True):
        over_starts.add(parts, own_leads.start)
    means = over_starts.means()
    power = {part: (("lead_hours", "degree"), values) for part, values in means.items()}
    return xr.Dataset(power, {"lead_hours": request.lead_hours, "degree": np.arange(means["truth"].shape[1])})


def _spectra_of_leads(
    stores: RunStores, variable: str, tiles: Sequence[range], task: tuple[np.datetime64, slice]
) -> dict[str, Array]:
    """Each is (lead, degree). A spectrum needs its whole field, so those few are put together tile by tile."""
    request = stores.request
    start, lead_hours = task[0], request.lead_hours[task[1]]
    members = spectrum_members(len(request.roster)) if request.config.output == "members" else range(0)
    fields = np.empty((len(lead_hours), _FIRST_MEMBER + len(members), *request.grid.shape), np.float32)
    for rows in tiles:
        ensembles = stores.raw(variable, rows).rollout(start, lead_hours)
        controls = stores.controls(variable, rows).rollout(start, lead_hours)
        truths = Observed(stores.forecast.truth.within(rows), [variable]).rollout(start, lead_hours)
        for tile in fields[:, :, as_slice(rows)]:
            tile[_CONTROL] = next(controls)[variable][0]
            tile[_TRUTH] = next(truths)[variable][0]
            ensemble = next(ensembles)[variable]
            if isinstance(ensemble, Summary):
                tile[_MEAN] = ensemble.mean
            else:
                tile[_MEAN] = ensemble.mean(axis=0, dtype=np.float64)
                tile[_FIRST_MEMBER:] = ensemble[:: members.step]

    power = np.stack([power_spectrum(at_lead, request.grid) for at_lead in fields])  # (lead, field, degree)
    of_members = {"members": power[:, _FIRST_MEMBER:].mean(axis=1)} if members else {}
    return {"control": power[:, _CONTROL], **of_members, "mean": power[:, _MEAN], "truth": power[:, _TRUTH]}


def _zonal_means(free: ForecastRequest, variable: str, mapper: Mapper) -> xr.Dataset:
    run = StoredMembers(forecast_uri(free), [variable])
    tiling = free_run_tiling(free.grid.shape, StoreFootprint.of(1, run.chunk))
    work = partial(_zonal_means_of_tile, free, run)
    by_tile = mapper(work, tiling.tiles, f"free run of {variable}", memory_bytes=tiling.memory_bytes)
    forecast, truth = np.concatenate(list(by_tile), axis=-1)
    dims = "lead_hours", "latitude"
    coords = {"lead_hours": free.lead_hours, "latitude": np.array(free.grid.latitude)}
    return xr.Dataset({"forecast": (dims, forecast), "truth": (dims, truth)}, coords)


def _zonal_means_of_tile(free: ForecastRequest, run: StoredMembers, rows: range) -> Array:
    """(forecast or truth, lead, row)."""
    (variable,) = run.variables
    systems = replace(run, rows=rows), Observed(free.record.within(rows), [variable])
    rollouts = (system.rollout(free.starts[0], free.lead_hours) for system in systems)
    return np.array([[fields[variable][0].mean(axis=-1) for fields in rollout] for rollout in rollouts])
