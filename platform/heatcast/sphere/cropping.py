"""Cuts a box or a shape out of a grid."""

from typing import NamedTuple

import numpy as np

from heatcast.arrays import Array
from heatcast.errors import UserError
from heatcast.sphere.latlon import LatLonGrid
from heatcast.sphere.regions import Box, Region
from heatcast.sphere.tiles import as_slice


class GridCrop(NamedTuple):
    """A part of a grid, and where it lies in the whole. None stands for all rows, or for all columns."""

    grid: LatLonGrid
    rows: range | None = None
    columns: Array | None = None

    def cut(self, fields: Array) -> Array:
        """This part of (..., row, column) on the whole grid."""
        return self.cut_columns(fields[..., as_slice(self.rows), :] if self.rows else fields)

    def cut_columns(self, fields: Array) -> Array:
        return fields if self.columns is None else fields[..., self.columns]


def cropped(grid: LatLonGrid, box: Box | None, setting: str = "forecast.region") -> GridCrop:
    """The cells whose centres lie in the box."""
    if box is None:
        return GridCrop(grid)
    latitude, longitude = np.array(grid.latitude), np.array(grid.longitude)
    degrees_east = (longitude - box.west) % 360  # of the box's western edge
    rows = np.flatnonzero((latitude >= box.south) & (latitude <= box.north))
    columns = np.flatnonzero(degrees_east <= box.width)
    if not len(rows) or not len(columns):
        raise UserError(f"{setting} holds no cell centre of the {grid}. Widen it.")
    band = range(int(rows[0]), int(rows[-1]) + 1)
    if len(columns) == len(longitude):
        return GridCrop(LatLonGrid.at(latitude[rows], longitude), band)
    columns = columns[np.argsort(degrees_east[columns])]
    longitude = longitude[columns]
    longitude = longitude - 360 * (longitude > longitude[-1])  # across Greenwich, the west is negative
    return GridCrop(LatLonGrid.at(latitude[rows], longitude), band, columns)


def cropped_to(grid: LatLonGrid, region: Region, setting: str) -> tuple[GridCrop, Array]:
    """The smallest part that holds the region, and which of its cells the region touches."""
    box = region.box
    if box is None:
        is_touched = region.fraction(grid) > 0
        if not is_touched.any():
            raise UserError(f"{setting} covers no cell of the {grid}. Check its coordinates.")
        latitude, longitude = (
            np.array(grid.latitude)[is_touched.any(axis=1)],
            np.array(grid.longitude)[is_touched.any(axis=0)],
        )
        last = np.diff(longitude, append=longitude[0] + 360).argmax()  # before the widest gap
        west, east, margin = longitude[(last + 1) % len(longitude)], longitude[last], 1e-6
        south, north = max(latitude[0] - margin, -90), min(latitude[-1] + margin, 90)
        box = Box(south=south, north=north, west=west - margin, east=east + margin)
    window = cropped(grid, box, setting)
    return window, region.fraction(window.grid) > 0
