"""A histogram for every cell of a grid, for quantiles of more values than memory holds."""

import math
from dataclasses import dataclass

import numba
import numpy as np

from heatcast.arrays import Array


@numba.njit(cache=True)
def _layout(lowest: float, highest: float, bins: int) -> tuple[float, float]:
    """The narrowest power-of-two bins that hold the range: their width, and the number of the first."""
    finest = max(math.frexp(max(abs(lowest), abs(highest), 1e-30))[1] - 24, -100)
    exponent = math.frexp(max(highest - lowest, 1e-38) / bins)[1] - 1
    width = math.ldexp(1.0, max(exponent, finest))
    while np.floor(highest / width) - np.floor(lowest / width) >= bins:
        width *= 2
    return width, np.floor(lowest / width)


@numba.njit(cache=True)
def _pour(counts: Array, lowest: float, highest: float, into: Array, width: float, first: float) -> None:
    """Add one cell's counts to bins that are as wide or wider. Their edges nest, so this is exact."""
    old_width, old_first = _layout(lowest, highest, len(counts))
    for index in range(len(counts)):
        if counts[index]:
            into[int(np.floor((old_first + index) * old_width / width) - first)] += counts[index]


@numba.njit(cache=True)
def _widen(
    counts: Array, lowest: Array, highest: Array, cell: int, low: float, high: float
) -> tuple[float, float]:
    """Make one cell's bins reach `low` and `high`, and give their layout."""
    old_low, old_high = np.float64(lowest[cell]), np.float64(highest[cell])
    lowest[cell], highest[cell] = min(old_low, low), max(old_high, high)
    width, first = _layout(np.float64(lowest[cell]), np.float64(highest[cell]), counts.shape[1])
    if old_low <= old_high and (width, first) != _layout(old_low, old_high, counts.shape[1]):
        old = counts[cell].copy()
        counts[cell] = 0
        _pour(old, old_low, old_high, counts[cell], width, first)
    return width, first


@numba.njit(cache=True, nogil=True)
def _add(counts: Array, lowest: Array, highest: Array, values: Array) -> None:
    for cell in range(len(counts)):
        low, high = np.inf, -np.inf
        for value in values[:, cell]:
            if np.isfinite(value):
                low, high = min(low, value), max(high, value)
        if low <= high:
            width, first = _widen(counts, lowest, highest, cell, low, high)
            per_unit = 1 / width  # exact, for a power of two
            for value in values[:, cell]:
                if np.isfinite(value):
                    counts[cell, int(np.floor(value * per_unit) - first)] += 1


@numba.njit(cache=True, nogil=True)
def _quantiles(counts: Array, lowest: Array, highest: Array, levels: Array) -> Array:
    result = np.full((len(levels), len(counts)), np.nan, dtype=np.float32)
    for cell in range(len(counts)):
        low, high, total = np.float64(lowest[cell]), np.float64(highest[cell]), counts[cell].sum()
        if total:
            width, first = _layout(low, high, counts.shape[1])
            index, before = 0, 0.0
            for row, level in enumerate(levels):
                while before + counts[cell, index] < level * total:
                    before += counts[cell, index]
                    index += 1
                left, right = max((first + index) * width, low), min((first + index + 1) * width, high)
                result[row, cell] = left + (right - left) * (level * total - before) / counts[cell, index]
    return result


@dataclass
class CellHistogram:
    """Each cell's bins follow from its lowest and highest value alone.

    So nothing is clipped, no range need be known beforehand, and the values may come in any order. A bin is at
    most 2 / (bins - 1) of the cell's range wide, which bounds the error of a quantile.
    """

    lowest: Array  # (*cells)
    highest: Array  # (*cells)
    counts: Array  # (*cells, bin)

    @classmethod
    def empty(cls, shape: tuple[int, ...], bins: int = 128) -> "CellHistogram":
        lowest, highest = (np.full(shape, bound, dtype=np.float32) for bound in (np.inf, -np.inf))
        return cls(lowest, highest, np.zeros((*shape, bins), dtype=np.uint32))

    def _flat(self) -> tuple[Array, Array, Array]:
        return self.counts.reshape(self.lowest.size, -1), self.lowest.reshape(-1), self.highest.reshape(-1)

    def add(self, values: Array) -> None:
        """Count (sample, *cells), in single precision. What is not finite is left out."""
        _add(*self._flat(), np.ascontiguousarray(values, dtype=np.float32).reshape(-1, self.lowest.size))

    def quantiles(self, levels: Array) -> Array:
        """(level, *cells) for levels in [0, 1], taking values as spread evenly within a bin."""
        order = np.argsort(levels)
        ascending = _quantiles(*self._flat(), np.asarray(levels, dtype=np.float64)[order])
        return np.asarray(ascending[np.argsort(order)].reshape(len(levels), *self.lowest.shape))
