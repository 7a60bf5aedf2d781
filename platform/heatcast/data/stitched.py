"""One lazy array over the pieces of a variable, which may come from many files in any order."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from xarray.backends import BackendArray
from xarray.core import indexing

from heatcast.arrays import Array
from heatcast.data.pieces import OUTER_DIMS, Piece, SharedLevels
from heatcast.errors import UserError
from heatcast.times import label

# GRIB files packed to 16 bits agree no better than this share of the field's range.
_AGREEMENT = 2e-4


def _pairs(wanted: Array, places: Array) -> tuple[Array, Array]:
    """Every (i, j) with wanted[i] == places[j], ordered by i."""
    order = np.argsort(places, kind="stable")
    first, last = (np.searchsorted(places[order], wanted, side) for side in ("left", "right"))
    into = np.repeat(np.arange(len(wanted)), last - first)
    return into, order[first[into] + np.arange(len(into)) - np.searchsorted(into, into)]


class Stitched(BackendArray):
    """Times, leads or members that no piece holds read as NaN. Overlaps must agree."""

    def __init__(self, pieces: list[Piece], coords: Mapping[str, Array]) -> None:
        self.pieces = sorted(pieces, key=lambda piece: piece.preliminary)
        self.coords = {dim: coords[dim] for dim in OUTER_DIMS if dim in coords}
        self.dims = (*self.coords, "latitude", "longitude")
        self.shape = (*map(len, self.coords.values()), *pieces[0].grid.shape)
        self.dtype = np.dtype(np.float32)
        self._places: dict[tuple[int, str], Array] = {}

    def __getitem__(self, key: indexing.ExplicitIndexer) -> Any:
        return indexing.explicit_indexing_adapter(key, self.shape, indexing.IndexingSupport.OUTER, self._get)

    def _get(self, key: tuple[Any, ...]) -> Array:
        *outer, rows, columns = (np.arange(size)[part] for size, part in zip(self.shape, key, strict=True))
        values = self.read(dict(zip(self.coords, map(np.atleast_1d, outer), strict=True)))
        if not all(isinstance(part, slice) and part.indices(size) == (0, size, 1)
                   for part, size in zip(key[-2:], self.shape[-2:], strict=True)):  # fmt: skip
            values = values[..., np.atleast_1d(rows), :][..., np.atleast_1d(columns)]
        return values.reshape([len(index) for index in (*outer, rows, columns) if np.ndim(index)])

    def read(
        self, index: Mapping[str, Array], levels: SharedLevels | None = None, rows: range | None = None
    ) -> Array:
        """Fields, or these rows of them, at these positions of each outer dimension."""
        band = (self.shape[-2] if rows is None else len(rows), self.shape[-1])
        sizes = [len(index[dim]) if dim in index else 1 for dim in OUTER_DIMS]
        result: Array | None = None
        origins: list[str] = []
        for number, piece in enumerate(self.pieces):
            for into, taken in self._matches(number, index):
                values = piece.read(taken, levels, rows).astype(np.float32, copy=False)
                if result is None and list(values.shape[:3]) == sizes:
                    result = np.array(values)
                else:
                    if result is None:
                        result = np.full((*sizes, *band), np.nan, dtype=np.float32)
                    held = result[np.ix_(*into)]
                    if not piece.preliminary:
                        self._check_agreement(held, values, [*origins, piece.origin], index, into[0])
                    result[np.ix_(*into)] = np.where(np.isnan(held), values, held)
                origins.append(piece.origin)
        shape = (*(len(index[dim]) for dim in self.coords), *band)
        return np.full(shape, np.nan, dtype=np.float32) if result is None else result.reshape(shape)

    def _matches(
        self, number: int, index: Mapping[str, Array]
    ) -> Iterator[tuple[list[Array], dict[str, Array]]]:
        """Positions in the result and in the piece. A time that the piece repeats comes in a later round."""
        into, taken = {}, {}
        for dim in self.coords:
            if dim not in self.pieces[number].axes:  # an analysis beside forecasts, or a lone member
                places = np.zeros(1, dtype=int)
            elif (places := self._places.get((number, dim))) is None:  # type: ignore[assignment]
                places = np.searchsorted(self.coords[dim], self.pieces[number].axes[dim].values)
                self._places[number, dim] = places
            into[dim], taken[dim] = _pairs(index[dim], places)
            if not len(into[dim]):
                return
        while True:
            first = np.unique(into["time"], return_index=True)[1] if "time" in into else None
            now_into, now_taken = dict(into), dict(taken)
            if first is not None:
                now_into["time"], now_taken["time"] = into["time"][first], taken["time"][first]
            yield [now_into.get(dim, np.zeros(1, dtype=int)) for dim in OUTER_DIMS], now_taken
            if first is None or len(first) == len(into["time"]):
                return
            into["time"], taken["time"] = np.delete(into["time"], first), np.delete(taken["time"], first)

    def _check_agreement(
        self, held: Array, values: Array, origins: list[str], index: Mapping[str, Array], at: Array
    ) -> None:
        both = np.isfinite(held) & np.isfinite(values)
        if not both.any():
            return
        packing = max(abs(own.raw.encoding.get("scale_factor", 0) * own.convert.scale) for own in self.pieces)
        tolerance = packing + _AGREEMENT * np.ptp(values[both]) + 1e-6 * np.abs(values[both]).max()
        differs = (both & (np.abs(held - values) > tolerance)).any(axis=(1, 2, 3, 4))
        if differs.any():
            when = (
                f" at {label(self.coords['time'][index['time'][at[differs][0]]])}" if "time" in index else ""
            )
            raise UserError(
                f"Two records disagree on {self.pieces[0].name}{when}, in {' and '.join(dict.fromkeys(origins))}. "
                "Leave one of them out."
            )
