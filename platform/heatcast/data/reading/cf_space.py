"""Finds the latitudes and longitudes of a NetCDF or Zarr variable."""

import re

import numpy as np
import xarray as xr

from heatcast.data.reading.placement import PROJECTED, STATIONS, AtPoints, OnAxes, at_points, on_axes
from heatcast.errors import UserError

_NAMES = {
    "latitude": ("latitude", "lat", "lats", "nav_lat", "latitudes"),
    "longitude": ("longitude", "lon", "lons", "long", "nav_lon", "longitudes"),
}
_UNITS = {"latitude": "degrees_north", "longitude": "degrees_east"}
STATION_DIM = re.compile(r"station|^stn|^site|^location|^city|^obs", re.IGNORECASE)
NAMES = (*_NAMES["latitude"], *_NAMES["longitude"])


def _coordinate(data: xr.DataArray, role: str) -> xr.DataArray | None:
    candidates = [
        coord
        for name, coord in data.coords.items()
        if str(name).lower() in _NAMES[role]
        or coord.attrs.get("standard_name") == role
        or str(coord.attrs.get("units")) == _UNITS[role]
    ]
    dimension_coords = (coord for coord in candidates if coord.name in coord.dims and not _is_rotated(coord))
    return next(dimension_coords, next((coord for coord in candidates if coord.name not in coord.dims), None))


def _is_rotated(coord: xr.DataArray) -> bool:
    return str(coord.attrs.get("standard_name")).startswith(("grid_", "projection_"))


def has_place(data: xr.DataArray) -> bool:
    return data.ndim > 0 and all(_coordinate(data, role) is not None for role in _NAMES)


def find_place(data: xr.DataArray, dataset: xr.Dataset) -> tuple[tuple[str, ...], OnAxes | AtPoints]:
    """The dimensions that span the grid, and where their values lie on it."""
    latitude, longitude = _coordinate(data, "latitude"), _coordinate(data, "longitude")
    is_called_stations = any(STATION_DIM.search(str(dim)) for dim in data.dims)
    if is_called_stations or str(dataset.attrs.get("featureType")).lower() in ("timeseries", "point"):
        raise UserError(STATIONS)
    if latitude is None or longitude is None:
        raise UserError(
            "It is not a gridded field that heatcast can read: its dimensions are "
            f"({', '.join(map(str, data.dims))}). It needs latitude and longitude, and may have time, level, "
            "lead and member."
        )
    if latitude.ndim == 0 and longitude.ndim == 0:
        raise UserError(STATIONS)
    if latitude.ndim == 1 and latitude.dims == longitude.dims:
        placement = at_points(latitude.values, longitude.values)
        if min(placement.grid.shape) < 2:
            raise UserError(STATIONS)
        return (str(latitude.dims[0]),), placement
    latitude, longitude = _along_one_axis(latitude), _along_one_axis(longitude)
    if latitude.dims == longitude.dims:
        raise UserError(PROJECTED)
    return (str(latitude.dims[0]), str(longitude.dims[0])), on_axes(latitude.values, longitude.values)


def _along_one_axis(coord: xr.DataArray) -> xr.DataArray:
    """A coordinate that is given for every cell, reduced to the one dimension along which it changes."""
    if coord.ndim == 0:
        raise UserError("It is not a gridded field: it lies along one line of latitude or longitude.")
    for dim in coord.dims:
        first = coord.isel({dim: 0})
        if coord.ndim > 1 and np.abs(coord.variable - first.variable).max() < 1e-5:
            coord = first
    if coord.ndim > 1:
        raise UserError(PROJECTED)
    return coord
