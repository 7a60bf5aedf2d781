"""Writes a store shaped like ARCO's ERA5: hourly, with all 37 levels of one time in a chunk.

The weather is a few waves on a 2.5-degree grid, repeated to fill the fine one, so it compresses well. Only the
six-hourly times are written, and the same few chunks come round again as hard links.
"""

import os
from collections.abc import Collection
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
import zarr

from heatcast.arrays import Array

LEVELS = np.r_[1, 2, 3, 5, 7, 10, 20, 30, 50, 70, 100:250:25, 250:750:50, 750:1001:25]
FIRST_DAY = np.datetime64("2020-06-01")
STEP_HOURS = 6
_DISTINCT_TIMES = 7  # no multiple of the four times of day, so that each of those sees them all
_COARSE_SHAPE = 73, 144
_COMPRESSOR: Any = {"id": "blosc", "cname": "lz4", "clevel": 5, "shuffle": 1}

# Each variable's units, its value at the poles, how much that rises to the equator, and the size of its weather.
SURFACE = {
    "2m_temperature": ("K", 260, 42, 3),
    "2m_dewpoint_temperature": ("K", 252, 40, 2),
    "total_column_water_vapour": ("kg m**-2", 12, 30, 2),
    "surface_pressure": ("Pa", 98_000, 1000, 500),
    "mean_sea_level_pressure": ("Pa", 101_000, 300, 500),
    **{f"{height}m_{axis}_component_of_wind": ("m s**-1", 0, 1, 4) for height in (10, 100) for axis in "uv"},
    "land_sea_mask": ("1", 0.5, 0, 10),
    "geopotential_at_surface": ("m**2 s**-2", 3000, 0, 1000),
}
ON_LEVELS = {
    "geopotential": ("m**2 s**-2", 0, 3000, 400),
    "temperature": ("K", 230, 30, 3),
    "specific_humidity": ("kg kg**-1", 0.002, 0.003, 0.0003),
    "u_component_of_wind": ("m s**-1", 0, 10, 6),
    "v_component_of_wind": ("m s**-1", 0, 0, 6),
}
_STATIC = ("land_sea_mask", "geopotential_at_surface")


def _coarse(name: str, time: int) -> Array:
    """(level, row, column), with one level for a field at the surface."""
    _, at_poles, rise, weather = (SURFACE | ON_LEVELS)[name]
    latitude = np.linspace(np.pi / 2, -np.pi / 2, _COARSE_SHAPE[0])[:, None]
    longitude = np.linspace(0, 2 * np.pi, _COARSE_SHAPE[1], endpoint=False)
    levels = LEVELS[:, None, None] if name in ON_LEVELS else np.zeros((1, 1, 1))
    phase = len(name) + levels / 300 + (0 if name in _STATIC else 2 * np.pi * time / _DISTINCT_TIMES)
    waves = np.sin(4 * longitude + 3 * latitude - phase) + np.cos(7 * latitude + longitude + 2 * phase) / 2
    values = at_poles + rise * np.cos(latitude) + weather * waves
    if name == "geopotential":
        values = values + 72_000 * np.log(1013 / levels)
    return np.asarray(values.clip(0, 1) if name == "land_sea_mask" else values, dtype=np.float32)


def write(path: Path, names: Collection[str], days: int, rows: int = 721) -> None:
    columns, hours = 2 * (rows - 1), 24 * days
    coords = {
        "time": ("time", np.arange(hours), {"units": f"hours since {FIRST_DAY}"}),
        "level": ("level", LEVELS, {"units": "hPa"}),
        "latitude": np.linspace(90, -90, rows),
        "longitude": np.arange(columns) * 360 / columns,
    }
    xr.Dataset(coords=coords, attrs={"data_kind": "generated"}).to_zarr(
        path, zarr_format=2, consolidated=False
    )
    nearest_row = np.arange(rows) * _COARSE_SHAPE[0] // rows
    nearest_column = np.arange(columns) * _COARSE_SHAPE[1] // columns
    for name in names:
        sizes = {"level": len(LEVELS)} if name in ON_LEVELS else {}
        sizes |= {"latitude": rows, "longitude": columns}
        array = zarr.create_array(
            path,
            name=name,
            shape=(hours, *sizes.values()),
            chunks=(1, *sizes.values()),
            dtype="float32",
            fill_value=np.nan,
            compressors=_COMPRESSOR,
            attributes={"units": (SURFACE | ON_LEVELS)[name][0], "_ARRAY_DIMENSIONS": ["time", *sizes]},
            zarr_format=2,
        )
        for time in range(_DISTINCT_TIMES):
            fine = _coarse(name, time)[:, :, nearest_column][:, nearest_row]
            array[STEP_HOURS * time] = fine.reshape(*sizes.values())
        rest = ".0" * len(sizes)
        # A static field is looked for at any hour.
        for hour in range(0, hours, 1 if name in _STATIC else STEP_HOURS):
            written = STEP_HOURS * (hour // STEP_HOURS % _DISTINCT_TIMES)
            if hour != written:
                os.link(path / name / f"{written}{rest}", path / name / f"{hour}{rest}")
    zarr.consolidate_metadata(path)
