"""The area that a service warns for: its land, and the box that holds it."""

from functools import cache, lru_cache

import numpy as np
import shapely
from shapely.affinity import translate

from heatcast.errors import UserError
from heatcast.sphere.countries import country_code, country_shape, land_shape
from heatcast.sphere.geojson import read_shape
from heatcast.sphere.latlon import LatLonGrid
from heatcast.sphere.regions import Box, Region

_OVERSEAS_DEGREES = 12  # the Canaries and the Andamans are nearer to their mainlands, and the Azores farther
_COAST_DEGREES = 0.1  # how far our own coasts may be from the true ones
_WORLD = shapely.box(-180, -90, 180, 90)


def polygons_of(shape: shapely.Geometry) -> shapely.MultiPolygon:
    """Without the lines and points that an intersection leaves."""
    parts = shapely.get_parts(shapely.get_parts(shape))
    return shapely.MultiPolygon([part for part in parts if part.area > 0])


def wrapped(shape: shapely.Geometry) -> shapely.Geometry:
    """In longitudes from -180 to 180."""
    west, _, east, _ = shape.bounds
    if west >= -180 and east <= 180:
        return shape
    return shapely.union_all([polygons_of(translate(shape, turn) & _WORLD) for turn in (-360, 0, 360)])


@cache
def _land() -> shapely.Geometry:
    land = land_shape()
    shapely.prepare(land)
    return land


def on_land(shape: shapely.Geometry) -> shapely.Geometry:
    """Without open sea. A shape's own coasts stay, since they are finer than ours, and so do islets that we lack."""
    kept = []
    for part in shapely.get_parts(shape := wrapped(shape)):
        west, south, east, north = part.bounds
        is_islet = max(east - west, north - south) < 5 * _COAST_DEGREES
        if is_islet or _land().contains(part):
            kept.append(part)
            continue
        around = west - 1, south - 1, east + 1, north + 1
        land = shapely.make_valid(shapely.clip_by_rect(_land(), *around))
        near_land = polygons_of(part & land.buffer(_COAST_DEGREES, quad_segs=2))
        # A shape that was drawn along the coast is nearly all near land. Any other is cut at our coast.
        kept.append(part if near_land.area > 0.98 * part.area else polygons_of(part & land))
    on_land = polygons_of(shapely.GeometryCollection(kept))
    return on_land if on_land.area else shape


def _without_overseas(country: shapely.Geometry) -> shapely.Geometry:
    """Its largest part, and those that can be reached from there by short hops."""
    parts = shapely.get_parts(country)
    hulls, is_home = shapely.convex_hull(parts), shapely.area(parts) == shapely.area(parts).max()
    while True:
        home = shapely.GeometryCollection(list(hulls[is_home]))
        distance = np.min([shapely.distance(translate(home, turn), hulls) for turn in (-360, 0, 360)], axis=0)
        if (is_near := distance < _OVERSEAS_DEGREES).sum() == is_home.sum():
            return shapely.MultiPolygon(list(parts[is_home]))
        is_home = is_near


@lru_cache(maxsize=4)
def _area_shape(area: Region, drawn: shapely.Geometry | None) -> shapely.Geometry:
    shape = None if drawn is None else on_land(drawn)
    if area.country:
        country = _without_overseas(country_shape(country_code(area.country)))
        shape = country if shape is None else shape & country
    shape = land_shape() if shape is None else shape
    shape = polygons_of(shape & area.box.shape if area.box else shape)
    if not shape.area:
        raise UserError("products.area holds no land. Check its coordinates.")
    return shape


def area_shape(area: Region) -> shapely.Geometry:
    """Its land, in longitudes from -180 to 180. A country's parts overseas are left out."""
    return _area_shape(area, read_shape(area.geojson) if area.geojson else None)


def box_around(shape: shapely.Geometry, margin_degrees: float) -> Box:
    """The smallest box, across the date line if that is shorter, with this margin."""
    west, south, east, north = shapely.bounds(shapely.get_parts(shape)).T
    order = np.argsort(west)
    west, reached = west[order], np.maximum.accumulate(east[order])
    gaps = np.append(west[1:], west[0] + 360) - reached
    widest = gaps.argmax()
    rows = {"south": max(south.min() - margin_degrees, -90), "north": min(north.max() + margin_degrees, 90)}
    if gaps[widest] <= 2 * margin_degrees:
        return Box(**rows)
    return Box(
        **rows, west=west[(widest + 1) % len(west)] - margin_degrees, east=reached[widest] + margin_degrees
    )


def cell_degrees(grid: LatLonGrid) -> float:
    """The longest side of a cell."""
    return float(max(np.diff(grid.latitude_edges()).max(), np.diff(grid.longitude_edges()).max()))
