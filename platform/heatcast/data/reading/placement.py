"""Where a file's values lie on the canonical grid."""

from dataclasses import dataclass

import numpy as np

from heatcast.arrays import Array
from heatcast.data.canonical.axes import canonical_grid
from heatcast.errors import UserError
from heatcast.sphere.latlon import LatLonGrid

REDUCED = (
    "It is on a reduced Gaussian grid, whose rows differ in length. Ask the provider for a regular grid, "
    "or convert it with `cdo setgridtype,regular`."
)
PROJECTED = (
    "It is on a projected, rotated or unstructured grid, whose points do not form rows of latitude and "
    "columns of longitude. Regrid it first, as with `cdo remapcon`."
)
STATIONS = (
    "It holds values at stations, and this needs a gridded field. Stations serve as a truth to score by."
)
_MOST_STATIONS = 5000
_DECIMALS = 6  # GRIB 2 counts millionths of a degree


def as_slice(index: Array) -> Array | slice:
    """A slice if the positions run up or down by one, since slicing copies nothing."""
    steps = np.diff(index)
    if (steps == 1).all():
        return slice(int(index[0]), int(index[-1]) + 1)
    if (steps == -1).all():
        return slice(int(index[0]), int(index[-1]) - 1 if index[-1] else None, -1)
    return index


@dataclass(frozen=True, eq=False)
class OnAxes:
    """Values along a latitude axis and a longitude axis."""

    grid: LatLonGrid
    rows: Array  # the file's row for each canonical one
    columns: Array

    def window(self, rows: range) -> tuple[slice, ...]:
        """The part of each of the file's two axes that holds these canonical rows."""
        file_rows = self.rows[rows]
        return slice(int(file_rows.min()), int(file_rows.max()) + 1), slice(None)

    def arrange(self, values: Array, rows: range) -> Array:
        """From that part, on the last two axes, to (..., latitude, longitude)."""
        file_rows = self.rows[rows]
        return values[..., as_slice(file_rows - file_rows.min()), :][..., as_slice(self.columns)]


@dataclass(frozen=True, eq=False)
class AtPoints:
    """Values in a list of points, in any order."""

    grid: LatLonGrid
    points: Array  # (latitude, longitude): the place of each cell in the list

    def window(self, rows: range) -> tuple[slice, ...]:
        points = self.points[rows.start : rows.stop : rows.step]
        return (slice(int(points.min()), int(points.max()) + 1),)

    def arrange(self, values: Array, rows: range) -> Array:
        points = self.points[rows.start : rows.stop : rows.step]
        return np.asarray(np.take(values, points - points.min(), axis=-1))


def on_axes(latitude: Array, longitude: Array) -> OnAxes:
    return OnAxes(*canonical_grid(latitude, longitude))


def at_points(latitude: Array, longitude: Array) -> AtPoints:
    """The grid that a list of points fills. Points that fill none are refused."""
    latitudes, row_of = np.unique(np.round(latitude.astype(np.float64), _DECIMALS), return_inverse=True)
    longitudes, column_of = np.unique(np.round(longitude.astype(np.float64), _DECIMALS), return_inverse=True)
    count = len(latitude)
    if len(latitudes) * len(longitudes) != count:
        if 8 * len(latitudes) <= count:
            raise UserError(REDUCED)
        raise UserError(STATIONS if count <= _MOST_STATIONS else PROJECTED)
    points = np.full((len(latitudes), len(longitudes)), -1, dtype=np.int32)
    points[row_of, column_of] = np.arange(count)
    if (points < 0).any():
        raise UserError("Some of its points are repeated, and others missing from their grid.")
    grid, rows, columns = canonical_grid(latitudes.astype(latitude.dtype), longitudes.astype(longitude.dtype))
    return AtPoints(grid, points[np.ix_(rows, columns)])
