"""First-order conservative remapping between grids, as cached sparse matrices."""

from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import TypeAlias

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from heatcast.arrays import Array
from heatcast.sphere.cube import CubedSphere, unit_vectors
from heatcast.sphere.latlon import LatLonGrid

Grid: TypeAlias = LatLonGrid | CubedSphere

_STRIPS_ACROSS_CELL = 16


@dataclass(frozen=True)
class Remap:
    """Call it on (..., *source.shape) to get (..., *target.shape)."""

    source: Grid
    target: Grid
    matrix: sparse.csr_array | None  # None: the grids are the same

    def __call__(self, fields: Array) -> Array:
        if self.matrix is None:
            return fields
        leading = fields.shape[: fields.ndim - len(self.source.shape)]
        remapped = (self.matrix @ fields.reshape(-1, self.matrix.shape[1]).T).T
        dtype = np.result_type(fields.dtype, np.float32)
        return np.ascontiguousarray(remapped, dtype=dtype).reshape(*leading, *self.target.shape)

    @cached_property
    def single(self) -> "Remap":
        """In single precision, which takes half the time on single-precision fields."""
        return self if self.matrix is None else replace(self, matrix=self.matrix.astype(np.float32))


@lru_cache(maxsize=16)
def remapper(source: Grid, target: Grid) -> Remap:
    """Each target cell gets the area-weighted mean of the source cells that it overlaps.

    Between global grids this keeps the area integral and constants. Target cells outside a regional
    source become NaN.
    """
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
    covered = overlap.sum(axis=1)
    outside = np.flatnonzero(covered <= 0)
    means = sparse.diags_array(1 / np.where(covered > 0, covered, 1)) @ overlap
    missing = sparse.coo_array((np.full(len(outside), np.nan), (outside, 0 * outside)), shape=means.shape)
    return Remap(source, target, sparse.csr_array(means + missing))


@lru_cache(maxsize=16)
def sharp_remapper(source: Grid, target: Grid) -> Remap:
    """A conservative remap that also undoes most of the smoothing of the trip from `target` and back.

    One step of iterative deconvolution: add the remapped difference between the field and what the first
    estimate gives when it is remapped back. That difference has a zero integral and vanishes on constants.
    """
    forth, back = remapper(source, target).matrix, remapper(target, source).matrix
    if forth is None:
        return Remap(source, target, None)
    return Remap(source, target, sparse.csr_array(2 * forth - forth @ (back @ forth)))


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
    latitude_edges, longitude_edges = grid.latitude_edges(), grid.longitude_edges()
    longitudes, widths = _meridians(longitude_edges, cube)
    overlap = sparse.csr_array((int(np.prod(grid.shape)), int(np.prod(cube.shape))))
    for part in np.array_split(np.arange(len(longitudes)), 16):
        longitude = longitudes[part, None]
        cuts = np.sort(np.hstack([cube.crossings(longitude), np.tile(latitude_edges, (len(part), 1))]))
        areas = np.diff(np.sin(np.radians(cuts))) * widths[part, None]
        latitude = (cuts[:, 1:] + cuts[:, :-1]) / 2
        row, column = np.searchsorted(latitude_edges, latitude), np.searchsorted(longitude_edges, longitude)
        real = areas > 1e-17
        cells = (
            ((row - 1) * grid.shape[1] + column - 1)[real],
            cube.locate(unit_vectors(latitude, longitude))[real],
        )
        overlap += sparse.csr_array((areas[real], cells), shape=overlap.shape)
    return _balance(overlap, cube.areas().ravel())


def _balance(overlap: sparse.csr_array, column_areas: Array) -> sparse.csr_array:
    """Remove the quadrature error from the column sums, keeping the (already exact) row sums.

    Entry (i, j) is scaled by 1 + b[j] - mean of b over row i. That is linear in b, and b solves a graph
    Laplacian. The tiny diagonal term makes it regular; the repeats remove the error that this causes.
    """
    row_means = sparse.diags_array(1 / overlap.sum(axis=1)) @ overlap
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
