"""Reads the polygons of a GeoJSON file as one shape in (longitude, latitude)."""

import json
from collections.abc import Iterator
from typing import Any

import numpy as np
import shapely
from shapely import affinity

from heatcast.errors import UserError
from heatcast.sphere.coverage import edges_of
from heatcast.text import read_text

GDAL_SUFFIXES = (".shp", ".gpkg", ".zip")  # a zip holds a shapefile
MAX_BYTES = 50_000_000
MAX_VERTICES = 1_000_000
# Districts that were simplified one by one cross along their borders, so a larger file may have more of each.
_CROSSINGS, _EDGES_PER_CROSSING = 500, 2
_NEAR_PAIRS, _NEAR_PAIRS_PER_EDGE = 200_000, 30  # of edges whose bounding boxes meet
_EDGES_AT_ONCE = 64


def read_shape(uri: str) -> shapely.Geometry:
    """A shapefile or a GeoPackage serves too."""
    if uri.lower().endswith(GDAL_SUFFIXES):
        from heatcast.sphere.features import read_features  # which builds on this module

        return shapely.union_all([feature.shape for feature in read_features(uri)])
    text = read_text(uri, MAX_BYTES)
    try:
        return parse_shape(text)
    except UserError as error:
        raise UserError(f"{uri}: {error}") from error


def parse_shape(text: str, most_vertices: int = MAX_VERTICES) -> shapely.Geometry:
    try:
        document = json.loads(text, parse_int=float)  # Python refuses to read a very long integer as one
    except (json.JSONDecodeError, RecursionError) as error:
        raise UserError(f"It is not valid JSON: {error}.") from error
    return shape_of(document, most_vertices)


def shape_of(
    document: Any, most_vertices: int = MAX_VERTICES, *, may_be_empty: bool = False
) -> shapely.Geometry:
    try:
        outlines = list(_outlines(document))
        if sum(len(ring) for rings in outlines for ring in rings) > most_vertices:
            raise UserError(f"It has more than {most_vertices:,} vertices. Simplify it.")
        polygons = [[_ring(points) for points in rings] for rings in outlines if rings]
        _refuse_tangles([ring for rings in polygons for ring in rings])
        shape = shapely.union_all([_polygon(rings) for rings in polygons])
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
    if shape.area == 0 and not may_be_empty:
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
    return shapely.LinearRing(np.column_stack([longitude, latitude]))


def _refuse_tangles(rings: list[shapely.Geometry]) -> None:
    """Mending and joining polygons takes time for each crossing, and n edges can cross n squared times."""
    edges = shapely.linestrings(edges_of(np.array(rings, dtype=object)))
    tree, near_pairs, crossings = shapely.STRtree(edges), 0, 0
    for first in range(0, len(edges), _EDGES_AT_ONCE):
        edge, other = tree.query(edges[first : first + _EDGES_AT_ONCE])
        edge += first
        near_pairs += len(edge)
        if near_pairs > _NEAR_PAIRS + _NEAR_PAIRS_PER_EDGE * len(edges):
            raise UserError(
                "Its outlines are too tangled: too many edges pass over one another. Simplify it."
            )
        is_new = other > edge + 1  # each pair once, and no edge with the next
        crossings += shapely.crosses(edges[edge[is_new]], edges[other[is_new]]).sum()
        if crossings > (limit := _CROSSINGS + len(edges) // _EDGES_PER_CROSSING):
            raise UserError(
                f"Its outlines cross themselves or each other more than {limit:,} times. "
                "Check that each ring's vertices are in order."
            )


def _polygon(rings: list[shapely.Geometry]) -> shapely.Geometry:
    outer, *holes = (_mended(ring) for ring in rings)
    cut = [affinity.translate(hole, turn) for hole in holes for turn in (-360, 0, 360)]
    return outer.difference(shapely.union_all(cut))


def _mended(ring: shapely.Geometry) -> shapely.Geometry:
    return shapely.make_valid(shapely.Polygon(ring)).buffer(0)
