"""The height of the ground, for grids that come without their own."""

from functools import cache
from importlib.resources import files

import numpy as np

from heatcast.arrays import Array
from heatcast.sphere.latlon import LatLonGrid

_CELLS_A_DEGREE = 4


@cache
def _running_sums() -> Array:
    """Over rows from the south, and over columns from 180 W, twice round the globe."""
    with files("heatcast.sphere").joinpath("altitude.npz").open("rb") as file:
        metres = np.load(file)["metres"]
    return np.pad(np.tile(metres, 2).cumsum(axis=0, dtype=np.int64).cumsum(axis=1), ((1, 0), (1, 0)))


def mean_altitude_m(grid: LatLonGrid, rows: Array, columns: Array) -> Array:
    """Of these cells, from a map of a quarter of a degree. The sea counts as zero."""
    sums, latitude, longitude = _running_sums(), grid.latitude_edges(), grid.longitude_edges()

    def covered(first_degrees: Array, width_degrees: Array, count: int) -> tuple[Array, Array]:
        """The map's cells whose centres lie within, or on the edge. There is always one."""
        first = np.clip(np.ceil(_CELLS_A_DEGREE * first_degrees - 0.5 - 1e-6), 0, count - 1)
        last = np.floor(_CELLS_A_DEGREE * (first_degrees + width_degrees) - 0.5 + 1e-6)
        return first.astype(int), np.clip(last + 1, first + 1, count).astype(int)

    south, north = covered(latitude[rows] + 90, np.diff(latitude)[rows], len(sums) - 1)
    west, east = covered((longitude[columns] + 180) % 360, np.diff(longitude)[columns], sums.shape[1] - 1)
    total = sums[north, east] - sums[south, east] - sums[north, west] + sums[south, west]
    return np.asarray(total / ((north - south) * (east - west)))
