"""Reads records from an array in NetCDF or Zarr."""

from collections.abc import Iterator
from dataclasses import dataclass
from math import prod

import numpy as np
import xarray as xr

from heatcast.arrays import Array
from heatcast.data.canonical.axes import LEAD, MEMBER
from heatcast.data.reading.pieces import Chunks, Reading
from heatcast.data.reading.placement import AtPoints, OnAxes, as_slice
from heatcast.sphere.latlon import LatLonGrid


@dataclass(frozen=True, eq=False)
class DimensionRoles:
    """What each dimension of an array stands for."""

    placement: OnAxes | AtPoints
    space_dims: tuple[str, ...]
    time_dims: tuple[str, ...]  # records are counted through these, the last fastest
    member_dim: str | None
    lead_dim: str | None = None  # which of the time dimensions, if any, is that of the leads alone


@dataclass(frozen=True, eq=False)
class StoredArray:
    raw: xr.Variable
    layout: DimensionRoles
    fixed: dict[str, int]  # positions on the other dimensions, such as the level
    unwritten: float | None = None  # what fills a field that was never written, if the file does not mask it

    @property
    def grid(self) -> LatLonGrid:
        return self.layout.placement.grid

    @property
    def _chunk_lengths(self) -> dict[str, int]:
        """An array without chunks is read row by row."""
        lengths = self.raw.encoding.get("chunks") or self.raw.encoding.get("chunksizes")
        if not lengths or len(lengths) != self.raw.ndim:
            lengths = (*[1] * (self.raw.ndim - 1), self.raw.shape[-1])
        return dict(zip(map(str, self.raw.dims), lengths, strict=True))

    @property
    def chunk_shape(self) -> dict[str, int]:
        lengths, layout = self._chunk_lengths, self.layout
        on_axes = len(layout.space_dims) == 2
        space = [lengths[dim] for dim in layout.space_dims] if on_axes else self.grid.shape
        return {
            "time": prod(lengths[dim] for dim in layout.time_dims if dim != layout.lead_dim),
            LEAD: lengths.get(layout.lead_dim or "", 1),
            MEMBER: lengths.get(layout.member_dim or "", 1),
            "level": prod(lengths[dim] for dim in self.fixed),
            **dict(zip(self.grid.dims, space, strict=True)),
        }

    def precision(self, places: Array) -> float:
        return float(self.raw.encoding.get("scale_factor", 0))

    def _blocks(self, places: Array) -> Iterator[tuple[Array, dict[str, Array], Array]]:
        """Boxes of the time dimensions: which of the records each holds, its positions, and theirs in it."""
        dims = self.layout.time_dims
        if not dims:
            yield np.arange(len(places)), {}, np.zeros(len(places), dtype=int)
            return
        positions = np.unravel_index(places, [self.raw.sizes[dim] for dim in dims])
        groups = [np.arange(len(places))]
        if prod(len(np.unique(along)) for along in positions) > 2 * len(places):  # a diagonal
            groups = [np.flatnonzero(positions[0] == first) for first in np.unique(positions[0])]
        for group in groups:
            box, within = zip(
                *(np.unique(along[group], return_inverse=True) for along in positions), strict=True
            )
            yield group, dict(zip(dims, box, strict=True)), np.ravel_multi_index(within, list(map(len, box)))

    def load(self, places: Array, members: Array, reading: Reading) -> Array:
        distinct_members, member_order = np.unique(members, return_inverse=True)
        groups, parts = [], []
        for group, box, within in self._blocks(places):
            if self.layout.member_dim:
                box[self.layout.member_dim] = distinct_members
            values = self._box(box, reading)
            groups.append(group)
            parts.append(values[as_slice(within)][:, as_slice(member_order)])
        values = parts[0] if len(parts) == 1 else np.concatenate(parts)[np.argsort(np.concatenate(groups))]
        values = self.layout.placement.arrange(values, reading.rows)
        if self.unwritten is not None and np.isclose(values[..., 0, 0], self.unwritten, 1e-7, 0).any():
            is_unwritten = np.isclose(values, self.unwritten, 1e-7, 0).all(axis=(-2, -1), keepdims=True)
            values = np.where(is_unwritten, np.nan, values)
        return values

    def _box(self, box: dict[str, Array], reading: Reading) -> Array:
        """(record, member, *space). The other wanted levels are read with it, and wait in `reading`."""
        where = tuple(positions.tobytes() for positions in box.values())
        if (self, where) not in reading.waiting:
            layout = self.layout
            others = [
                array
                for array in reading.together
                if isinstance(array, StoredArray) and array.raw is self.raw
            ]
            siblings = dict.fromkeys([self, *others])
            levels = {dim: np.unique([array.fixed[dim] for array in siblings]) for dim in self.fixed}
            selection = {dim: as_slice(positions) for dim, positions in (box | levels).items()}
            selection |= dict(zip(layout.space_dims, layout.placement.window(reading.rows), strict=True))
            loaded = self.raw.isel(selection).load().transpose(*levels, *box, *layout.space_dims).values
            member_count = len(box[layout.member_dim]) if layout.member_dim else 1
            for array in siblings:
                level = loaded[tuple(np.searchsorted(levels[dim], array.fixed[dim]) for dim in levels)]
                reading.waiting[array, where] = level.reshape(-1, member_count, *level.shape[len(box) :])
        return reading.waiting.pop((self, where))

    def chunks(self, places: Array, members: Array, rows: range) -> Chunks:
        layout, lengths = self.layout, self._chunk_lengths
        item_bytes = np.dtype(self.raw.encoding.get("dtype", self.raw.dtype)).itemsize
        size = item_bytes * prod(lengths.values())
        for dim, part in zip(layout.space_dims, layout.placement.window(rows), strict=True):
            size *= len(np.unique(np.arange(self.raw.sizes[dim])[part] // lengths[dim]))
        if layout.member_dim:
            size *= len(np.unique(members // lengths[layout.member_dim]))
        level_chunk = tuple(at // lengths[dim] for dim, at in self.fixed.items())
        touched: Chunks = {}
        for _, box, _ in self._blocks(places):
            time_chunks = [np.unique(at // lengths[dim]) for dim, at in box.items()]
            key = (id(self.raw), level_chunk, *(numbers.tobytes() for numbers in time_chunks))
            touched[key] = size * prod(map(len, time_chunks))
        return touched
