"""First-order conservative remapping between grids, as cached sparse matrices."""

import math
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import TypeAlias

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from heatcast.arrays import Array
from heatcast.sphere import cube_maps
from heatcast.sphere.cube import CubedSphere, unit_vectors
from heatcast.sphere.latlon import LatLonGrid

Grid: TypeAlias = LatLonGrid | CubedSphere

_STRIPS_ACROSS_CELL = 16
_MERIDIANS_AT_ONCE = 256
_LARGE_FIELD_CELLS = 1 << 16


@dataclass(frozen=True)
class Remap:
    """Call it on (..., *source.shape) to get (..., *target.shape)."""

    source: Grid
    target: Grid
    matrix: sparse.csr_array | None  # (target cell, source cell), or None if the grids are the same
    sharpening: sparse.csr_array | None = None  # (source cell, source cell), applied before the matrix

    def __call__(self, fields: Array) -> Array:
        if self.matrix is None:
            return fields
        leading = fields.shape[: fields.ndim - len(self.source.shape)]
        flat = fields.reshape(-1, self.matrix.shape[1])  # (field, source cell)
        if self.sharpening is not None:
            flat = (self.sharpening @ flat.T).T
        remapped = np.empty((len(flat), self.matrix.shape[0]), np.result_type(fields.dtype, np.float32))
        if max(self.matrix.shape) > _LARGE_FIELD_CELLS:  # spares transposed copies of all the fields
            for number, field in enumerate(flat):
                remapped[number] = self.matrix @ field
        else:
            remapped[:] = (self.matrix @ flat.T).T
        return remapped.reshape(*leading, *self.target.shape)

    @cached_property
    def single(self) -> "Remap":
        """In single precision, which takes half the time on single-precision fields."""
        if self.matrix is None:
            return self
        sharpening = None if self.sharpening is None else self.sharpening.astype(np.float32)
        return replace(self, matrix=self.matrix.astype(np.float32), sharpening=sharpening)


@lru_cache(maxsize=16)
def remapper(source: Grid, target: Grid) -> Remap:
    """Each target cell gets the area-weighted mean of the source cells that it overlaps.

    Between global grids this keeps the area integral and constants. Target cells outside a regional
    source become NaN.
    """
    if (published := _published_matrix(source, target)) is not None:
        return Remap(source, target, published)
    if isinstance(source, LatLonGrid) and isinstance(target, LatLonGrid):
        if source.matches(target):
            return Remap(source, target, None)
        overlap = _latlon_overlap(target, source)
    elif isinstance(source, LatLonGrid) and isinstance(target, CubedSphere):
        overlap = _cube_overlap(source, target).T
    elif isinstance(source, CubedSphere) and isinstance(target, LatLonGrid):
        overlap = _cube_overlap(target, source)
    elif source == target:
        return Remap(source, target, None)
    else:
        raise ValueError("Remap between two cubed spheres through a latitude-longitude grid.")
    return Remap(source, target, _row_means(overlap))


def _published_matrix(source: Grid, target: Grid) -> sparse.csr_array | None:
    """The map of a cube that brings its own. Any other grid is reached through the one that the map was made for."""
    is_to_cube = isinstance(target, CubedSphere)
    cube, grid = (target, source) if is_to_cube else (source, target)
    if not (isinstance(cube, CubedSphere) and cube.maps and isinstance(grid, LatLonGrid)):
        return None
    maps = cube_maps.load(cube.maps)
    made_for = maps.source_grid
    if grid.matches(made_for):
        return maps.to_cube if is_to_cube else maps.from_cube
    if is_to_cube:
        return maps.to_cube @ remapper(grid, made_for).matrix
    return remapper(made_for, grid).matrix @ maps.from_cube


def _row_means(overlap: sparse.sparray) -> sparse.csr_array:
    """Weights that sum to 1 in each row. A row that overlaps nothing gets a weight of NaN."""
    means = sparse.csr_array(overlap, copy=True)
    covered = means.sum(axis=1)
    means.data /= np.repeat(covered, np.diff(means.indptr))
    outside = np.flatnonzero(covered <= 0)
    if len(outside):
        means += sparse.csr_array((np.full(len(outside), np.nan), (outside, 0 * outside)), shape=means.shape)
    return means


@lru_cache(maxsize=16)
def sharp_remapper(source: Grid, target: Grid) -> Remap:
    """A conservative remap that also undoes most of the smoothing of the trip from `target` and back.

    One step of iterative deconvolution: add the remapped difference between the field and what the first
    estimate gives when it is remapped back. That difference has a zero integral and vanishes on constants.
    The step is kept as a matrix of its own on the source's grid, which is small when that grid is the coarser.
    """
    if isinstance(source, CubedSphere) and source.maps:  # its authors' forecasts are not sharpened
        return remapper(source, target)
    forth, back = remapper(source, target).matrix, remapper(target, source).matrix
    if forth is None:
        return Remap(source, target, None)
    round_trip = back @ forth
    sharpening = 2 * sparse.eye_array(round_trip.shape[0], format="csr") - round_trip
    return Remap(source, target, forth, sharpening)


def _interval_overlap(first: Array, second: Array) -> Array:
    lengths = np.minimum(first[1:, None], second[None, 1:]) - np.maximum(first[:-1, None], second[None, :-1])
    return np.where(lengths > 1e-12, lengths, 0)


def _latlon_overlap(first: LatLonGrid, second: LatLonGrid) -> sparse.csr_array:
    heights = _interval_overlap(*(np.sin(np.radians(grid.latitude_edges())) for grid in (first, second)))
    widths = sum(
        _interval_overlap(first.longitude_edges(), second.longitude_edges() + turn) for turn in (-360, 0, 360)
    )
    return sparse.csr_array(sparse.kron(sparse.csr_array(heights), sparse.csr_array(np.radians(widths))))


def _meridians(edges: Array, cube: CubedSphere) -> tuple[Array, Array]:
    """Gauss nodes and weights in longitude, on strips that no cell edge along a meridian cuts."""
    strips = 4 * cube.face_size * _STRIPS_ACROSS_CELL
    cuts = (np.arange(strips) * 360 / strips + 45 - edges[0]) % 360 + edges[0]
    cuts = np.unique(np.concatenate([cuts, edges]))
    starts, widths = cuts[:-1, None], np.diff(cuts)[:, None]
    nodes, weights = np.polynomial.legendre.leggauss(2)
    return (starts + widths * (nodes + 1) / 2).ravel(), np.radians(widths * weights / 2).ravel()


@lru_cache(maxsize=8)
def _cube_overlap(grid: LatLonGrid, cube: CubedSphere) -> sparse.csr_array:
    """Overlap areas (lat-lon cell, cube cell), whose rows and columns sum to the exact cell areas.

    The overlaps are exact along each meridian, and integrated numerically across them.
    """
    if not grid.is_global:
        raise ValueError(f"The cubed sphere needs a global grid, not a {grid}.")
    longitudes, widths = _meridians(grid.longitude_edges(), cube)
    columns = np.searchsorted(grid.longitude_edges(), longitudes) - 1
    cells, cube_cells, areas = [], [], []
    for first in range(0, len(longitudes), _MERIDIANS_AT_ONCE):
        part = slice(first, first + _MERIDIANS_AT_ONCE)
        row, cube_cell, height = _along_meridians(longitudes[part], grid.latitude_edges(), cube)
        area = height * widths[part, None]
        real = area > 1e-17
        # Neighbouring meridians meet the same pairs of cells, which are summed here. Columns come first,
        # so that these meridians' cells are a short run of numbers.
        first_column = columns[first]
        by_column = (columns[part, None] - first_column) * grid.shape[0] + row
        summed = sparse.csr_array((area[real], (by_column[real], cube_cell[real]))).tocoo()
        column, row = np.divmod(summed.row, grid.shape[0])
        cells.append((row * grid.shape[1] + first_column + column).astype(np.int32))
        cube_cells.append(summed.col.astype(np.int32))
        areas.append(summed.data)
    overlap = sparse.csr_array(
        (np.concatenate(areas), (np.concatenate(cells), np.concatenate(cube_cells))),
        shape=(math.prod(grid.shape), math.prod(cube.shape)),
    )
    return _balance(overlap, cube.areas().ravel())


def _along_meridians(longitudes: Array, row_edges: Array, cube: CubedSphere) -> tuple[Array, Array, Array]:
    """Cut meridians at the edges of both grids' cells.

    For each (meridian, piece) it gives the row, the cube's cell, and the height in the sine of latitude.
    """
    longitude = longitudes[:, None]
    crossings = np.sort(cube.crossings(longitude))
    # The cube's cell changes only at a crossing, so it is looked up once between each two.
    bounds = np.pad(crossings, ((0, 0), (1, 1)), constant_values=(-90, 90))
    cube_cells = cube.locate(unit_vectors((bounds[:, 1:] + bounds[:, :-1]) / 2, longitude))
    row_sines = np.tile(np.sin(np.radians(row_edges)), (len(longitudes), 1))
    cuts = np.hstack([row_sines, np.sin(np.radians(crossings))])
    order = np.argsort(cuts, kind="stable")
    crossings_below = np.cumsum(order[:, :-1] >= len(row_edges), axis=1, dtype=np.int64)
    rows = np.arange(crossings_below.shape[1]) - crossings_below
    heights = np.diff(np.take_along_axis(cuts, order, axis=1))
    return rows, np.take_along_axis(cube_cells, crossings_below, axis=1), heights


def _balance(overlap: sparse.csr_array, column_areas: Array) -> sparse.csr_array:
    """Remove the quadrature error from the column sums, keeping the (already exact) row sums.

    Entry (i, j) is scaled by 1 + b[j] - mean of b over row i. That is linear in b, and b solves a graph
    Laplacian. The tiny diagonal term makes it regular; the repeats remove the error that this causes.
    """
    row_means = _row_means(overlap)
    sums = overlap.sum(axis=0)
    solver = splu(sparse.csc_array(sparse.diags_array(sums * (1 + 1e-9)) - overlap.T @ row_means))
    entries = overlap.tocoo()
    areas = entries.data.copy()
    for _ in range(3):
        b = solver.solve(column_areas - np.bincount(entries.col, areas, len(column_areas)))
        areas += entries.data * (b[entries.col] - (row_means @ b)[entries.row])
    balanced = sparse.csr_array((areas, (entries.row, entries.col)), shape=overlap.shape)
    if areas.min() < 0 or not np.allclose(balanced.sum(axis=0), column_areas, rtol=1e-9, atol=0):
        raise ArithmeticError("The overlap areas between these grids could not be made conservative.")
    return balanced
