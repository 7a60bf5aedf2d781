"""Recognises a file's coordinates, whatever they are called, and gives their canonical values."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from heatcast.arrays import Array
from heatcast.errors import UserError
from heatcast.sphere.latlon import LatLonGrid, circles_the_globe

LEAD, MEMBER = "prediction_timedelta", "realization"

# In order of preference: a GRIB forecast has both `time` (its start) and `valid_time`.
_NAMES = {
    "latitude": "latitude lat lats nav_lat",
    "longitude": "longitude lon lons long nav_lon",
    "time": "forecast_reference_time init_time initial_time reftime time valid_time date",
    LEAD: "prediction_timedelta step lead_time lead leadtime forecast_period",
    MEMBER: "realization number member members ensemble ensemble_member ens member_id",
    "level": "level pressure_level isobaricinhpa isobaricinpa plev lev levelist isobaric pressure",
    "height": "heightaboveground height",
    "expver": "expver",
}
_ROLE_OF_UNITS = {"degrees_north": "latitude", "degrees_east": "longitude"}
_ROLE_OF_STANDARD_NAME = {role: role for role in ("latitude", "longitude", "time", MEMBER)} | {
    "air_pressure": "level",
    "forecast_period": LEAD,
}
_LEAD_UNITS = {"d": "D", "h": "h", "mi": "min", "s": "s", "n": "ns"}


@dataclass(frozen=True)
class Axis:
    dim: str | None  # None for a scalar coordinate
    values: Array


def find_axes(data: xr.DataArray) -> dict[str, Axis]:
    """The coordinates of a variable by role. Leads are timedeltas and levels are in hPa."""
    candidates = {str(name): coord for name, coord in data.coords.items() if coord.dims in ((), (name,))}
    lowered = {name.lower(): name for name in candidates}
    found = {
        role: next((lowered[name] for name in names.split() if name in lowered), None)
        for role, names in _NAMES.items()
    }
    for name, coord in candidates.items():
        role = _ROLE_OF_STANDARD_NAME.get(str(coord.attrs.get("standard_name")))
        role = role or _ROLE_OF_UNITS.get(str(coord.attrs.get("units")))
        if role and found[role] is None and name not in found.values():
            found[role] = name
    coords = {role: candidates[name] for role, name in found.items() if name is not None}
    if "level" in coords and str(coords["level"].attrs.get("units", "")).lower() in ("m", "meters", "metres"):
        coords["height"] = coords.pop("level")
    axes = {
        role: Axis(str(coord.name) if coord.ndim else None, _values(role, coord))
        for role, coord in coords.items()
    }
    if MEMBER not in axes:
        for dim in map(str, data.dims):
            if dim.lower() in _NAMES[MEMBER].split():
                axes[MEMBER] = Axis(dim, np.arange(data.sizes[dim]))
    along = next((name for name in ("valid_time", "time") if name in data.dims and name in candidates), None)
    if along and axes["time"].dim is None:
        valid = _values("time", candidates[along])
        if LEAD in axes and axes[LEAD].dim is None and not axes[LEAD].values.any():
            axes["time"] = Axis(along, valid)
        else:  # one start, with the valid times along an axis
            axes[LEAD] = Axis(along, valid - axes["time"].values[0])
    return axes


def _values(role: str, coord: xr.DataArray) -> Array:
    values = np.atleast_1d(coord.values)
    units = str(coord.attrs.get("units", "")).lower()
    if role == "time":
        return _times(values)
    if role == "level":
        if values.dtype.kind not in "iuf" or units not in (
            "",
            "pa",
            "hpa",
            "mb",
            "mbar",
            "millibar",
            "millibars",
        ):
            return np.full(len(values), np.nan)  # model levels, for instance
        return np.asarray(np.round(values / (100 if units == "pa" or values.max() > 1100 else 1), 3))
    if role == LEAD and values.dtype.kind != "m":
        unit = next((unit for start, unit in _LEAD_UNITS.items() if units.startswith(start)), None)
        if unit is None and values.any():
            raise UserError(
                f"Its lead times '{coord.name}' have no units. Set the attribute to 'hours' or 'days'."
            )
        try:
            values = pd.to_timedelta(values, unit=unit or "h").to_numpy().astype("timedelta64[ns]")
        except (ValueError, OverflowError) as error:
            raise UserError(f"Its lead times '{coord.name}' cannot be read as {units}: {error}.") from error
    return values.astype("timedelta64[ns]") if role == LEAD else values


def _times(values: Array) -> Array:
    """numpy times, except on a 360-day calendar, whose dates they cannot hold."""
    if values.dtype.kind == "O" and hasattr(values[0], "calendar"):
        if (
            values[0].calendar in ("360_day", "all_leap")
            or not 1678 < values[0].year <= values[-1].year < 2262
        ):
            return values
        values = np.array([time.isoformat() for time in values], dtype="datetime64[s]")
    if values.dtype.kind != "M" or np.isnat(values).any():
        raise UserError("Its times cannot be decoded. Give them units such as 'hours since 1900-01-01'.")
    # Times stored as fractions of a day come back a little off the minute.
    return (values + np.timedelta64(30, "s")).astype("datetime64[m]").astype("datetime64[ns]")


def canonical_grid(latitude: Array, longitude: Array) -> tuple[LatLonGrid, Array, Array]:
    """The grid in canonical order, with the file's row and column for each of its own."""
    latitude, longitude = _decimal(latitude), _decimal(longitude)
    if not np.isfinite(longitude).all() or not (np.abs(latitude) <= 90.001).all():
        raise UserError("Its latitudes or longitudes are not in degrees.")
    latitude, rows = np.unique(np.clip(latitude, -90, 90), return_index=True)
    longitude, columns = np.unique(np.round(longitude % 360, 8) % 360, return_index=True)
    gaps = np.diff(longitude, append=longitude[0] + 360)
    west = (int(gaps.argmax()) + 1) % len(longitude)
    shifted = np.round(longitude - 360 * (np.arange(len(longitude)) >= west) * (west > 0), 8)
    if not circles_the_globe(
        np.roll(shifted, -west)
    ):  # a region across Greenwich starts at a negative longitude
        longitude, columns = np.roll(shifted, -west), np.roll(columns, -west)
    return LatLonGrid.at(latitude, longitude), rows, columns


def _decimal(values: Array) -> Array:
    """Single-precision coordinates as the decimals that they stand for."""
    return values.astype(str).astype(np.float64) if values.dtype == np.float32 else values.astype(np.float64)
