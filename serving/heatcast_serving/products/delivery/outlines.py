"""Traces the outline of a set of cells. Its work grows with the length of the outline, and not with the area."""

import numpy as np
import shapely

from heatcast.arrays import Array
from heatcast.sphere.area import polygons_of
from heatcast.sphere.latlon import LatLonGrid
from heatcast_serving.products.stored.reading import Products

_DECIMALS = 4


def outline(is_inside: Array, grid: LatLonGrid) -> shapely.MultiPolygon:
    """The area of these cells in (longitude, latitude), cut at the date line and wound as RFC 7946 asks."""
    longitude, columns = _from_the_date_line(grid)
    latitude = grid.latitude_edges().round(_DECIMALS)
    is_inside = is_inside[:, columns] & (columns >= 0)

    # Until the last step, a point is (column edge, row edge).
    sides = np.concatenate([_straight_sides(is_inside), _straight_sides(is_inside.T)[..., ::-1]])
    faces = shapely.get_parts(shapely.polygonize(shapely.linestrings(sides)))
    column, row = shapely.get_coordinates(shapely.point_on_surface(faces)).astype(int).T
    faces = faces[is_inside[row, column]]  # the others are holes

    def in_degrees(points: Array) -> Array:
        column_edge, row_edge = points.astype(int).T
        return np.column_stack([longitude[column_edge], latitude[row_edge]])

    placed = shapely.transform(faces, in_degrees)
    return shapely.MultiPolygon([shapely.geometry.polygon.orient(face) for face in placed])


def outline_in_area(is_inside: Array, products: Products) -> list[shapely.Geometry]:
    """Each contiguous set of these cells, cut to the land of the products' area if they have one."""
    faces, area = list(outline(is_inside, products.grid).geoms), products.territory.area
    if area is None:
        return faces
    on_land = (polygons_of(shapely.set_precision(face & area, 10**-_DECIMALS)) for face in faces)
    return [
        shapely.MultiPolygon(list(map(shapely.geometry.polygon.orient, parts.geoms)))
        for parts in on_land
        if parts.area
    ]


def _from_the_date_line(grid: LatLonGrid) -> tuple[Array, Array]:
    """Ascending edges within [-180, 180], and the grid's column between each two: -1 where it has none."""
    edges = grid.longitude_edges()
    turned = np.concatenate([edges + turn for turn in (-360, 0, 360)])
    longitude = np.unique(turned.clip(-180, 180).round(_DECIMALS))
    middles = (longitude[:-1] + longitude[1:]) / 2
    columns = np.searchsorted(edges, edges[0] + (middles - edges[0]) % 360, "right") - 1
    return longitude, np.where(columns < len(edges) - 1, columns, -1)


def _straight_sides(is_inside: Array) -> Array:
    """(side, end, 2): the stretches of the outline that run along rows, each from one corner to the next."""
    # For each edge between two rows: 1 where the inside lies after it, -1 where before it, and else 0.
    facing = np.diff(np.pad(is_inside, 1).astype(np.int8), axis=0)
    row_edge, column_edge = np.nonzero(np.diff(facing, axis=1))
    corners = np.column_stack([column_edge, row_edge]).astype(float)
    (begins,) = np.nonzero(facing[row_edge, column_edge + 1])
    return np.stack([corners[begins], corners[begins + 1]], axis=1)
