"""Earth's continents, from Natural Earth's 1:110m outlines."""

import json
from functools import cache
from importlib.resources import files

import numpy as np
import shapely

from heatcast.arrays import Array
from heatcast.sphere.latlon import LatLonGrid

_SAMPLES_ACROSS_CELL = 4


@cache
def continents() -> shapely.Geometry:
    """Longitudes are continuous along each outline, so some pass 180."""
    outlines = json.loads(files("heatcast.sphere").joinpath("land.json").read_text(encoding="utf-8"))
    polygons = [shapely.make_valid(shapely.Polygon(rings[0], rings[1:])) for rings in outlines["coordinates"]]
    return shapely.union_all([polygon.buffer(0) for polygon in polygons])


def covered_fraction(shape: shapely.Geometry, grid: LatLonGrid) -> Array:
    """The share of each cell inside a shape in (longitude, latitude), wherever its longitudes wrap."""
    parts = (np.arange(_SAMPLES_ACROSS_CELL) + 0.5) / _SAMPLES_ACROSS_CELL
    latitude, longitude = (
        (edges[:-1, None] + np.diff(edges)[:, None] * parts).ravel()
        for edges in (grid.latitude_edges(), grid.longitude_edges())
    )
    shapely.prepare(shape)
    inside = np.zeros((len(latitude), len(longitude)), dtype=bool)
    for turn in (-360, 0, 360):
        inside |= shapely.contains_xy(shape, longitude[None, :] + turn, latitude[:, None])
    rows, columns = grid.shape
    return np.asarray(inside.reshape(rows, len(parts), columns, len(parts)).mean(axis=(1, 3)))


def coastlines() -> list[Array]:
    """Lines of (longitude, latitude) points."""
    return [np.asarray(line.coords) for line in shapely.get_parts(continents().boundary)]
