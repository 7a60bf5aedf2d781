"""Finds the cell of a point."""

from functools import cached_property

import numpy as np

from heatcast.arrays import Array
from heatcast.sphere.countries import land_share
from heatcast.sphere.latlon import LatLonGrid

_FARTHEST_LAND_DEGREES = 2.5


class CellFinder:
    def __init__(self, grid: LatLonGrid) -> None:
        self.grid = grid

    @cached_property
    def _edges(self) -> tuple[Array, Array]:
        return self.grid.latitude_edges(), self.grid.longitude_edges()

    def cells(self, latitude: Array, longitude: Array) -> tuple[Array, Array, Array]:
        """The rows and the columns that hold these points, and whether each point is within the grid."""
        row_edges, column_edges = self._edges
        longitude = column_edges[0] + (longitude - column_edges[0]) % 360
        is_inside = (latitude >= row_edges[0]) & (latitude <= row_edges[-1]) & (longitude <= column_edges[-1])
        rows = np.searchsorted(row_edges[1:-1], latitude, "right")
        return rows, np.searchsorted(column_edges[1:-1], longitude, "right"), is_inside

    def land_cells(self, latitude: Array, longitude: Array) -> tuple[Array, Array, Array]:
        """As `cells`, for places on land. One whose cell is mostly sea gets the nearest neighbour that is not."""
        rows, columns, is_inside = self.cells(latitude, longitude)
        land, (height, width) = land_share(self.grid), self.grid.shape
        row_steps, column_steps = np.indices((3, 3)).reshape(2, 9, 1) - 1
        near_rows, near_columns = np.clip(rows + row_steps, 0, height - 1), columns + column_steps
        near_columns = near_columns % width if self.grid.is_global else np.clip(near_columns, 0, width - 1)
        north = np.array(self.grid.latitude)[near_rows] - latitude
        east = ((np.array(self.grid.longitude)[near_columns] - longitude + 180) % 360 - 180) * np.cos(
            np.radians(latitude)
        )
        degrees = np.where(land[near_rows, near_columns] >= 0.5, np.hypot(north, east), np.inf)
        nearest = degrees.argmin(axis=0), np.arange(len(rows))
        is_moved = (land[rows, columns] < 0.5) & (degrees[nearest] <= _FARTHEST_LAND_DEGREES)
        return (
            np.where(is_moved, near_rows[nearest], rows),
            np.where(is_moved, near_columns[nearest], columns),
            is_inside,
        )
