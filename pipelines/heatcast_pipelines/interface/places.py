"""Picks a place out of a forecast."""

import math
from typing import TypeVar

import numpy as np
import xarray as xr

from heatcast.errors import UserError

Data = TypeVar("Data", xr.Dataset, xr.DataArray)


def check_place(latitude: float, longitude: float) -> None:
    if not (-90 <= latitude <= 90 and math.isfinite(longitude)):
        raise UserError(
            f"Latitude {latitude} and longitude {longitude} name no place. "
            "A latitude lies between -90 and 90, and comes first."
        )


def at_nearest_cell(data: Data, latitude: float, longitude: float) -> Data:
    """Longitude may be counted from -180 or from 0, whatever the data's own."""
    check_place(latitude, longitude)
    degrees_east = (data["longitude"].values - longitude + 180) % 360 - 180
    return data.isel(longitude=np.abs(degrees_east).argmin()).sel(latitude=latitude, method="nearest")
