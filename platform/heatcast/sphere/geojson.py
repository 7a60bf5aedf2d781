"""Reads the polygons of a GeoJSON file as one shape in (longitude, latitude)."""

import json
from collections.abc import Iterator
from typing import Any

import numpy as np
import shapely
from shapely import affinity

from heatcast.errors import UserError
from heatcast.text import read_text

MAX_BYTES = 50_000_000
MAX_VERTICES = 1_000_000


def read_shape(uri: str) -> shapely.Geometry:
    text = read_text(uri, MAX_BYTES)
    try:
        return shape_of(json.loads(text))
    except (json.JSONDecodeError, RecursionError) as error:
        raise UserError(f"{uri} is not valid JSON: {error}.") from error
    except UserError as error:
        raise UserError(f"{uri}: {error}") from error


def shape_of(document: Any, most_vertices: int = MAX_VERTICES) -> shapely.Geometry:
    try:
        outlines = list(_outlines(document))
        if sum(len(ring) for rings in outlines for ring in rings) > most_vertices:
            raise UserError(f"It has more than {most_vertices:,} vertices. Simplify it.")
        shape = shapely.union_all([_polygon(rings) for rings in outlines if rings])
    except UserError:
        raise
    except (
        AttributeError,
        KeyError,
        IndexError,
        TypeError,
        ValueError,
        OverflowError,
        RecursionError,
        shapely.errors.GEOSException,
    ) as error:
        raise UserError(
            f"It is not GeoJSON that holds polygons ({type(error).__name__}: {error})."
        ) from error
    if shape.area == 0:
        raise UserError("It holds no area. A region needs a Polygon or a MultiPolygon.")
    return shape


def _outlines(node: Any) -> Iterator[Any]:
    kind = str(node["type"]).lower()
    if kind == "polygon":
        yield node["coordinates"]
    elif kind == "multipolygon":
        yield from node["coordinates"]
    for child in (*node.get("features", ()), *node.get("geometries", ()), node.get("geometry")):
        if child is not None:
            yield from _outlines(child)


def _ring(points: Any) -> shapely.Geometry:
    longitude, latitude = np.array([point[:2] for point in points], dtype=np.float64).T
    if not ((np.abs(latitude) <= 90.001).all() and (np.abs(longitude) <= 360.001).all()):
        raise UserError("Its coordinates are not [longitude, latitude] in degrees. Export it as WGS 84.")
    # An edge takes the short way round, across the date line if need be. One of a whole turn is meant as drawn.
    steps = np.diff(longitude, prepend=longitude[0])
    jumps = np.where((np.abs(steps) > 180) & (np.abs(steps) < 359.999), -360 * np.sign(steps), 0)
    if jumps.sum() == 0 or not np.isclose(longitude[0], longitude[-1]):
        longitude = longitude + np.cumsum(jumps)
    return shapely.make_valid(shapely.Polygon(np.column_stack([longitude, latitude]))).buffer(0)


def _polygon(rings: Any) -> shapely.Geometry:
    outer, *holes = map(_ring, rings)
    cut = [affinity.translate(hole, turn) for hole in holes for turn in (-360, 0, 360)]
    return outer.difference(shapely.union_all(cut))
