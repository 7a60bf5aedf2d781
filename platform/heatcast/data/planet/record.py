"""Runs the simulated planet and writes its record six-hourly, in the WeatherBench 2 form."""

from collections.abc import Iterator
from itertools import islice

import numpy as np
import xarray as xr

from heatcast import progress
from heatcast.arrays import Array
from heatcast.data.planet.atmosphere import Atmosphere
from heatcast.data.planet.surface import LEVELS_HPA, Surface
from heatcast.data.prepared.recipe import PlanetConfig
from heatcast.runtime import storage
from heatcast.runtime.stages import Stage
from heatcast.sphere.latlon import LatLonGrid
from heatcast.times import hours, year_fraction

_IN_RELEASED_KEYS = 1  # never changes: raise the number in result_versions.py instead
_SPIN_UP_DAYS = 120
_CHUNK_STEPS = 256
_UNITS = {
    "2m_temperature": "K",
    "2m_dewpoint_temperature": "K",
    "geopotential": "m**2 s**-2",
    "volumetric_soil_water_layer_1": "m**3 m**-3",
    "mean_top_net_long_wave_radiation_flux": "W m**-2",
    "land_sea_mask": "(0 - 1)",
    "geopotential_at_surface": "m**2 s**-2",
}


def _run(
    config: PlanetConfig, grid: LatLonGrid, surface: Surface, times: Array
) -> Iterator[dict[str, Array]]:
    atmosphere = Atmosphere(grid, np.random.default_rng(config.seed))
    spin_up = times[0] + hours(6 * np.arange(-4 * _SPIN_UP_DAYS, 0))
    for time in np.concatenate([spin_up, times]):
        northern_summer = -float(np.cos(2 * np.pi * (year_fraction(time) - 0.05)))
        for _ in range(atmosphere.steps_per_day // 4):
            atmosphere.step(northern_summer)
        weather = surface.advance(time, atmosphere.fields())
        if time >= times[0]:
            yield weather


def _variable(name: str, values: Array, leading: tuple[str, ...]) -> xr.Variable:
    swapped = np.swapaxes(values, -1, -2).astype(np.float32)
    return xr.Variable((*leading, "longitude", "latitude"), swapped, {"units": _UNITS[name]})


def write_planet(config: PlanetConfig, uri: str) -> None:
    grid = LatLonGrid.gaussian(config.rows)
    surface = Surface(grid)
    times = np.datetime64(config.first_day) + hours(6 * np.arange(4 * config.days))
    weather = _run(config, grid, surface, times)
    store = storage.zarr_store(uri, read_only=False)
    attrs = {"data_kind": "simulated", "title": f"simulated planet, seed {config.seed}: not observations"}
    with progress.bar("simulate", len(times)) as update:
        for start in range(0, len(times), _CHUNK_STEPS):
            steps = list(islice(weather, _CHUNK_STEPS))
            fields = {
                name: _variable(
                    name, np.stack([step[name] for step in steps]), ("time", "level")[: field.ndim - 1]
                )
                for name, field in steps[0].items()
            }
            block = xr.Dataset(fields, {"time": times[start : start + _CHUNK_STEPS]}, attrs)
            if start:
                block.to_zarr(store, append_dim="time", zarr_format=2)
            else:
                encoding = {
                    name: {"chunks": (_CHUNK_STEPS, *field.shape[1:])} for name, field in fields.items()
                }
                block = block.assign(
                    {name: _variable(name, field, ()) for name, field in surface.static().items()}
                )
                block = block.assign_coords(
                    {**grid.coords, "level": ("level", list(LEVELS_HPA), {"units": "hPa"})}
                )
                block["time"].encoding = {"units": "hours since 1959-01-01", "dtype": "int64"}
                block.to_zarr(store, mode="w", encoding=encoding, zarr_format=2)
            update(start + len(steps))


def _stage(config: PlanetConfig) -> Stage:
    return Stage.keyed("planet", _IN_RELEASED_KEYS, config)


def is_simulated(config: PlanetConfig | None) -> bool:
    return config is not None and _stage(config).is_complete


def simulated_source(config: PlanetConfig) -> str:
    """The URI of this planet's record, which is simulated on first use."""
    stage = _stage(config)
    uri = f"{stage.uri}/simulated.zarr"
    stage.run(lambda: write_planet(config, uri), "simulate the planet", quiet=stage.is_complete)
    return uri
