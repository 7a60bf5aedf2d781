"""From a grid to stations: the land cells round each, corrected for its height."""

from dataclasses import dataclass

import numpy as np

from heatcast.arrays import Array
from heatcast.data.reading.stations.sites import Sites
from heatcast.sphere.altitude import mean_altitude_m
from heatcast.sphere.countries import land_share
from heatcast.sphere.latlon import LatLonGrid, circles_the_globe

LAPSE_KELVIN_A_METRE = 0.0065
_FARTHEST_LAND_DEGREES = 3.0  # an island further out than this is better told by the sea round it


def _east_of_its_edge(grid: LatLonGrid, longitude: Array) -> Array:
    west = grid.longitude_edges()[0]
    return np.asarray((longitude - west) % 360 + west)


def is_within(grid: LatLonGrid, sites: Sites) -> Array:
    south, north = grid.latitude_edges()[[0, -1]]
    is_between = (sites.latitude >= south) & (sites.latitude <= north)
    return np.asarray(is_between & (_east_of_its_edge(grid, sites.longitude) <= grid.longitude_edges()[-1]))


def _neighbours(centres: Array, wanted: Array, *, wraps: bool) -> tuple[Array, Array]:
    """(station, 4): the two centres on each side, and their weights in a linear interpolation."""
    count = len(centres)
    if wraps:
        position = np.interp(
            wanted, [centres[-1] - 360, *centres, centres[0] + 360], np.arange(-1, count + 1)
        )
    else:
        position = np.interp(wanted, centres, np.arange(count))
    near = np.floor(position).astype(int)[:, None] + np.arange(-1, 3)
    weights = np.maximum(1 - np.abs(near - position[:, None]), 0)
    return (near % count if wraps else np.clip(near, 0, count - 1)), weights


@dataclass(frozen=True)
class StationCells:
    """Each array is (station, 4)."""

    rows: Array
    columns: Array
    weights: Array
    warming: Array  # in kelvin, from each cell's height down to the station's

    @classmethod
    def of(
        cls, grid: LatLonGrid, sites: Sites, land: Array | None = None, height_m: Array | None = None
    ) -> "StationCells":
        """Bilinear among the land cells. With none of those it takes the nearest land cell, or else the sea.

        The shipped maps stand in for a `land` fraction or a `height_m` that the grid's own files lack.
        """
        latitude, longitude = np.array(grid.latitude), np.array(grid.longitude)
        rows, row_weights = _neighbours(latitude, sites.latitude, wraps=False)
        columns, column_weights = _neighbours(
            longitude, _east_of_its_edge(grid, sites.longitude), wraps=circles_the_globe(longitude)
        )
        rows, columns = np.repeat(rows, 4, axis=1), np.tile(columns, 4)
        bilinear = np.repeat(row_weights, 4, axis=1) * np.tile(column_weights, 4)
        is_land = (land_share(grid) if land is None else land)[rows, columns] >= 0.5
        east = (longitude[columns] - sites.longitude[:, None] + 180) % 360 - 180
        degrees = np.hypot(
            latitude[rows] - sites.latitude[:, None], east * np.cos(np.radians(sites.latitude))[:, None]
        )
        degrees[~is_land] = np.inf
        is_nearest = (np.arange(16) == degrees.argmin(axis=1)[:, None]) & (degrees <= _FARTHEST_LAND_DEGREES)
        weights = bilinear * is_land
        for otherwise in (is_nearest, bilinear):
            weights = np.where(weights.any(axis=1, keepdims=True), weights, otherwise)
        largest = np.argsort(-weights, axis=1, kind="stable")[:, :4]
        rows, columns, weights = (
            np.take_along_axis(part, largest, axis=1) for part in (rows, columns, weights)
        )
        heights = mean_altitude_m(grid, rows, columns) if height_m is None else height_m[rows, columns]
        warming = np.nan_to_num(LAPSE_KELVIN_A_METRE * (heights - sites.elevation[:, None]))
        return cls(rows, columns, weights.astype(np.float32), warming.astype(np.float32))

    @property
    def band(self) -> range:
        """The rows that must be read."""
        return range(int(self.rows.min()), int(self.rows.max()) + 1)

    @np.errstate(invalid="ignore")
    def values(self, fields: Array, *, is_temperature: bool) -> Array:
        """From (..., row of the band, column) to (..., station). The others share the weight of a missing cell."""
        near = fields[..., self.rows - self.band.start, self.columns] + self.warming * is_temperature
        weights = self.weights * np.isfinite(near)
        return np.asarray((np.nan_to_num(near) * weights).sum(axis=-1) / weights.sum(axis=-1))
