"""The exact share of each cell that a shape covers. Its work grows with the length of the outline alone.

By Green's theorem, each piece of an anticlockwise outline adds the area between itself and the west side of the grid
where it runs north, and takes that area away where it runs south.
"""

from collections.abc import Iterable, Iterator

import numpy as np
import shapely

from heatcast.arrays import Array
from heatcast.sphere.latlon import LatLonGrid

_EDGES_AT_ONCE = 512  # each may be cut into thousands of pieces
_DECIMALS = 10  # beyond which a share is the rounding of sums that cancel
_LONGITUDE, _LATITUDE = 0, 1


def shape_fraction(shape: shapely.Geometry, grid: LatLonGrid, rows: range | None = None) -> Array:
    """The exact share of each cell inside a shape in (longitude, latitude), on the whole grid or on these rows."""
    rows = rows or range(grid.shape[0])
    latitude, longitude = grid.latitude_edges()[rows.start : rows.stop + 1], grid.longitude_edges()
    edges = _anticlockwise_edges(shape)
    heights = edges[..., _LATITUDE]
    edges = edges[(heights.max(axis=1) > latitude[0]) & (heights.min(axis=1) < latitude[-1])]
    west, _, east, _ = shape.bounds
    share = np.zeros((len(rows), grid.shape[1]))
    for turn in (-720, -360, 0, 360):
        if longitude[0] + turn < east and longitude[-1] + turn > west:
            share += _covered_share(edges, latitude, longitude + turn)
    return np.asarray(np.abs(share.round(_DECIMALS)).clip(max=1))


def shape_cells(shapes: Iterable[shapely.Geometry], grid: LatLonGrid) -> Iterator[tuple[Array, Array]]:
    """For each shape: the flat positions of the cells that it touches, and its exact share of each.

    Only the cells within a shape's own bounds are looked at.
    """
    latitude, longitude = grid.latitude_edges(), grid.longitude_edges()

    def between(edges: Array, low: float, high: float) -> range:
        first, stop = np.searchsorted(edges, low, "right") - 1, np.searchsorted(edges, high)
        return range(max(int(first), 0), min(int(stop), len(edges) - 1))

    for shape in shapes:
        (west, south, east, north), edges = shape.bounds, _anticlockwise_edges(shape)
        rows, cells, shares = between(latitude, south, north), [np.zeros(0, dtype=int)], [np.zeros(0)]
        for turned in (longitude + turn for turn in (-720, -360, 0, 360)):
            if rows and (columns := between(turned, west, east)):
                window = latitude[rows.start : rows.stop + 1], turned[columns.start : columns.stop + 1]
                share = np.abs(_covered_share(edges, *window).round(_DECIMALS))
                row, column = np.nonzero(share)
                cells.append((rows.start + row) * grid.shape[1] + columns.start + column)
                shares.append(share[row, column])
        distinct, position = np.unique(np.concatenate(cells), return_inverse=True)
        yield distinct, np.bincount(position, np.concatenate(shares), len(distinct)).clip(max=1)


def outside_share(shape: shapely.Geometry, grid: LatLonGrid) -> float:
    """The share of a shape's area that lies beyond the grid."""
    latitude, longitude = grid.latitude_edges(), grid.longitude_edges()
    boxes = [
        shapely.box(longitude[0] + turn, latitude[0], longitude[-1] + turn, latitude[-1])
        for turn in (-720, -360, 0, 360)
    ]
    inside = sum(_area_on_sphere(shape & box) for box in boxes)
    return round(max(0.0, 1 - inside / _area_on_sphere(shape)), 4)


def _area_on_sphere(shape: shapely.Geometry) -> float:
    """In an equal-area projection, so only ratios mean anything."""

    def projected(points: Array) -> Array:
        return np.column_stack([points[:, _LONGITUDE], np.sin(np.radians(points[:, _LATITUDE]))])

    return float(shapely.transform(shapely.segmentize(shape, 5), projected).area)


def edges_of(rings: Array) -> Array:
    """(edge, end, 2): the straight pieces of these rings."""
    points, ring_number = shapely.get_coordinates(rings, return_index=True)
    return np.asarray(np.stack([points[:-1], points[1:]], axis=1)[ring_number[:-1] == ring_number[1:]])


def _anticlockwise_edges(shape: shapely.Geometry) -> Array:
    # Shapely's normal form runs clockwise round the inside.
    return edges_of(shapely.get_rings(shapely.get_parts(shapely.normalize(shape))))[:, ::-1]


def _covered_share(edges: Array, latitude: Array, longitude: Array) -> Array:
    """(row, column), for the cells between these parallels and meridians."""
    widths = np.diff(longitude)
    # For the pieces in each cell: how far they run north, and the area between them and the cell's west side.
    # One more column takes all that lies east of the grid.
    northward, area = np.zeros((2, len(latitude) - 1, len(longitude)))
    for first in range(0, len(edges), _EDGES_AT_ONCE):
        pieces = _cut(edges[first : first + _EDGES_AT_ONCE], latitude, _LATITUDE)
        pieces = _cut(pieces, longitude, _LONGITUDE)
        middle = (pieces[:, 0] + pieces[:, 1]) / 2
        row = np.searchsorted(latitude, middle[:, _LATITUDE], "right") - 1
        column = np.searchsorted(longitude, middle[:, _LONGITUDE], "right") - 1
        counts = (row >= 0) & (row < len(northward)) & (column >= 0)
        cell = row[counts], column[counts]
        rise = (pieces[:, 1, _LATITUDE] - pieces[:, 0, _LATITUDE])[counts]
        np.add.at(northward, cell, rise)
        np.add.at(area, cell, rise * (middle[counts, _LONGITUDE] - longitude[cell[1]]))
    northward_to_the_east = np.cumsum(northward[:, :0:-1], axis=1)[:, ::-1]
    return np.asarray((area[:, :-1] / widths + northward_to_the_east) / np.diff(latitude)[:, None])


def _cut(edges: Array, lines: Array, axis: int) -> Array:
    """The edges in pieces that cross none of these ascending lines. Each keeps its direction."""
    begin, end = edges[:, 0, axis], edges[:, 1, axis]
    first_line = np.searchsorted(lines, np.minimum(begin, end), "right")
    crossed = np.maximum(np.searchsorted(lines, np.maximum(begin, end), "left") - first_line, 0)
    first_piece = np.cumsum(crossed + 1) - (crossed + 1)

    edge = np.repeat(np.arange(len(edges)), crossed)  # of each cut
    order = np.arange(len(edge)) - (np.cumsum(crossed) - crossed)[edge]  # along its edge
    line = lines[first_line[edge] + np.where((end > begin)[edge], order, crossed[edge] - 1 - order)]
    along = (line - begin[edge]) / (end - begin)[edge]
    cuts = edges[edge, 0] + along[:, None] * (edges[:, 1] - edges[:, 0])[edge]

    pieces = np.repeat(edges, crossed + 1, axis=0)
    pieces[first_piece[edge] + order, 1] = cuts
    pieces[first_piece[edge] + order + 1, 0] = cuts
    return pieces
