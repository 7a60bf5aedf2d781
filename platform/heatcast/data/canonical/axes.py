"""The dimensions of the canonical form, and the order of its latitudes and longitudes."""

import numpy as np

from heatcast.arrays import Array
from heatcast.errors import UserError
from heatcast.sphere.latlon import LatLonGrid, circles_the_globe

LEAD, MEMBER = "prediction_timedelta", "realization"
OUTER_DIMS = ("time", LEAD, MEMBER)


def canonical_grid(latitude: Array, longitude: Array) -> tuple[LatLonGrid, Array, Array]:
    """The grid in canonical order, with the file's row and column for each of its own."""
    latitude, longitude = _decimal(latitude), _decimal(longitude)
    if not (np.abs(longitude) <= 720).all() or not (np.abs(latitude) <= 90.001).all():
        raise UserError("Its latitudes or longitudes are not in degrees.")
    if len(np.unique(latitude)) < len(latitude) or len(np.unique(longitude)) < len(longitude):
        raise UserError("Some of its latitudes or longitudes are repeated. Keep each row and column once.")
    latitude, rows = np.unique(np.clip(latitude, -90, 90), return_index=True)
    # A column at 360 degrees repeats the one at 0, and goes.
    longitude, columns = np.unique(np.round(longitude % 360, 8) % 360, return_index=True)

    # A region starts after its widest gap, so one across Greenwich starts at a negative longitude.
    gaps = np.diff(longitude, append=longitude[0] + 360)
    west = (int(gaps.argmax()) + 1) % len(longitude)
    from_west = np.concatenate([np.round(longitude[west:] - 360, 8), longitude[:west]]) if west else longitude
    if not circles_the_globe(from_west):
        longitude, columns = from_west, np.roll(columns, -west)
    return LatLonGrid.at(latitude, longitude), rows, columns


def _decimal(values: Array) -> Array:
    """Single-precision coordinates as the decimals that they stand for."""
    return values.astype(str).astype(np.float64) if values.dtype == np.float32 else values.astype(np.float64)
