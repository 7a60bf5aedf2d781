"""Earth's continents, from Natural Earth's 1:110m outlines."""

import json
from functools import cache
from importlib.resources import files

import numpy as np
import shapely

from heatcast.arrays import Array
from heatcast.sphere.latlon import LatLonGrid

_SAMPLES_ACROSS_CELL = 4
_ON_THE_EDGE_DEGREES = 1e-7


@cache
def continents() -> shapely.Geometry:
    """Longitudes are continuous along each outline, so some pass 180."""
    outlines = json.loads(files("heatcast.sphere").joinpath("land.json").read_text(encoding="utf-8"))
    polygons = [shapely.make_valid(shapely.Polygon(rings[0], rings[1:])) for rings in outlines["coordinates"]]
    return shapely.union_all([polygon.buffer(0) for polygon in polygons])


def covered_fraction(shape: shapely.Geometry, grid: LatLonGrid, rows: range | None = None) -> Array:
    """The share of each cell inside a shape in (longitude, latitude), wherever its longitudes wrap."""
    rows = rows or range(grid.shape[0])
    latitude = _samples(grid.latitude_edges())[rows]
    longitude = _samples(grid.longitude_edges()).ravel()
    turned = longitude + np.array([[-360], [0], [360]])
    rings = [shapely.get_coordinates(ring) for ring in shapely.get_parts(shape.boundary)]
    edges = np.concatenate([np.hstack([ring[:-1], ring[1:]]) for ring in rings]).T.copy()
    shapely.prepare(shape)
    share = np.empty((len(rows), grid.shape[1]))
    for row, parallels in enumerate(latitude):
        inside = np.array([_inside(shape, edges, turned, parallel).any(axis=0) for parallel in parallels])
        share[row] = (
            inside.sum(axis=0).reshape(-1, _SAMPLES_ACROSS_CELL).sum(axis=1) / _SAMPLES_ACROSS_CELL**2
        )
    return share


def _samples(edges: Array) -> Array:
    """(cell, sample): evenly spread between each cell's edges."""
    parts = (np.arange(_SAMPLES_ACROSS_CELL) + 0.5) / _SAMPLES_ACROSS_CELL
    return np.asarray(edges[:-1, None] + np.diff(edges)[:, None] * parts)


def _inside(shape: shapely.Geometry, edges: Array, longitude: Array, latitude: float) -> Array:
    """Which points of one parallel are inside: those with an odd number of the shape's edges to their west.

    Asking Shapely about each point takes far longer, so it only decides those that touch the outline.
    """
    if (np.abs(edges[1] - latitude) < _ON_THE_EDGE_DEGREES).any():
        return np.asarray(shapely.contains_xy(shape, longitude, latitude))
    x0, y0, x1, y1 = edges[:, (edges[1] < latitude) != (edges[3] < latitude)]
    crossings = np.sort(x0 + (latitude - y0) * (x1 - x0) / (y1 - y0))
    to_the_west = np.searchsorted(crossings, longitude - _ON_THE_EDGE_DEGREES)
    inside = (to_the_west & 1).astype(bool)
    touching = to_the_west != np.searchsorted(crossings, longitude + _ON_THE_EDGE_DEGREES)
    inside[touching] = shapely.contains_xy(shape, longitude[touching], latitude)
    return inside


def coastlines() -> list[Array]:
    """Lines of (longitude, latitude) points."""
    return [np.asarray(line.coords) for line in shapely.get_parts(continents().boundary)]
