"""Moves fields with gaps between latitude-longitude grids, a band of rows at a time.

A cell gets the mean over its own extent, or over one source cell's if that is larger. So a finer grid is interpolated
linearly, and a coarser one averaged. Missing values are left out of the mean.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import sparse

from heatcast.arrays import Array
from heatcast.sphere.latlon import LatLonGrid
from heatcast.sphere.tiles import as_slice

_LEAST_SHARE = 0.02  # of a cell's width. Less comes from the rounding of coordinates


def _weights(centres: Array, edges: Array, source_edges: Array, turns: tuple[int, ...]) -> sparse.csr_array:
    """(target, source) along one axis. A target whose centre is outside the source has none."""
    half_width = np.maximum(np.diff(edges), np.median(np.diff(source_edges))) / 2
    lows, highs = (centres - half_width)[:, None], (centres + half_width)[:, None]
    overlap, is_inside = np.zeros((len(centres), len(source_edges) - 1)), np.zeros(len(centres), dtype=bool)
    for turned in (source_edges + turn for turn in turns):
        overlap += np.maximum(np.minimum(highs, turned[1:]) - np.maximum(lows, turned[:-1]), 0)
        is_inside |= (centres >= turned[0]) & (centres <= turned[-1])
    is_used = is_inside[:, None] & (overlap > _LEAST_SHARE * np.diff(source_edges))
    return sparse.csr_array(np.where(is_used, overlap, 0).astype(np.float32))


@dataclass(frozen=True)
class Resampler:
    row_weights: sparse.csr_array
    column_weights: sparse.csr_array

    @property
    def reaches_any_cell(self) -> bool:
        return bool(self.row_weights.nnz and self.column_weights.nnz)

    def band(self, rows: range) -> tuple[range, "Resampler"]:
        """The rows of the source that these rows of the target need, and the resampler between the two."""
        weights = self.row_weights[as_slice(rows)]
        needed = range(weights.indices.min(), weights.indices.max() + 1) if weights.nnz else range(1)
        return needed, Resampler(weights[:, as_slice(needed)], self.column_weights)

    def _summed(self, field: Array) -> Array:
        return np.asarray(self.row_weights @ field @ self.column_weights.T)

    @np.errstate(invalid="ignore")
    def __call__(self, fields: Array) -> Array:
        """From (..., *source) to (..., *target)."""
        shape = self.row_weights.shape[0], self.column_weights.shape[0]
        result = np.empty((*fields.shape[:-2], *shape), dtype=np.float32)
        whole = np.outer(self.row_weights.sum(axis=1), self.column_weights.sum(axis=1))
        for index in np.ndindex(fields.shape[:-2]):
            is_held = np.isfinite(fields[index])
            weight = whole if is_held.all() else self._summed(is_held.astype(np.float32))
            result[index] = self._summed(np.where(is_held, fields[index], 0)) / weight
        return result


@lru_cache(maxsize=8)
def resampler(source: LatLonGrid, target: LatLonGrid) -> Resampler:
    return Resampler(
        _weights(np.array(target.latitude), target.latitude_edges(), source.latitude_edges(), (0,)),
        _weights(
            np.array(target.longitude), target.longitude_edges(), source.longitude_edges(), (-360, 0, 360)
        ),
    )
