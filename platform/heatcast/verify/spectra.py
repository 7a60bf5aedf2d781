"""Power by spherical harmonic degree.

This needs no phases and no way back, so it keeps far less than `SphericalHarmonics`: no zeros for degrees under
their order, and one hemisphere where the grid is symmetric. At 0.25 degrees that is 94 MB in place of 750.
"""

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from scipy import fft

from heatcast.arrays import Array
from heatcast.sphere.latlon import LatLonGrid
from heatcast.sphere.legendre import legendre_table, quadrature_weights

_ORDERS_AT_ONCE = 16
_NEGLIGIBLE = 1e-20  # smaller entries would give denormal products, which are slow


class _Tables(NamedTuple):
    is_mirrored: bool  # whether they hold only the rows from the equator northward
    # For each order m, weighted functions (degree, row): of degrees m, m + 2..., and of m + 1, m + 3...
    by_order: list[tuple[Array, Array]]


def exact_degrees(shape: tuple[int, ...], is_gaussian: bool = False) -> int:
    """How many degrees a global grid resolves exactly."""
    rows, columns = shape
    return min(rows if is_gaussian else rows // 2, columns // 2)


def table_bytes(grid: LatLonGrid) -> int:
    """What a process keeps for spectra of single-precision fields."""
    rows = len(grid.latitude)
    held_rows = (rows + 1) // 2 if _is_mirrored(np.array(grid.latitude)) else rows
    return 2 * exact_degrees(grid.shape, grid.is_gaussian) ** 2 * held_rows


def _is_mirrored(latitude: Array) -> bool:
    return np.allclose(latitude, -latitude[::-1], rtol=0, atol=1e-9)


@lru_cache(maxsize=1)
def _tables(grid: LatLonGrid, precision: Any) -> _Tables:
    rows, columns = grid.shape
    is_gaussian = grid.is_gaussian
    degrees = exact_degrees(grid.shape, is_gaussian)
    latitude = np.array(LatLonGrid.gaussian(rows).latitude if is_gaussian else grid.latitude)
    weights = 2 * np.pi / columns * quadrature_weights(grid)
    is_mirrored = _is_mirrored(latitude)
    if is_mirrored:
        latitude, weights = latitude[rows // 2 :], weights[rows // 2 :]
        if rows % 2:
            weights[0] /= 2  # the equator is its own mirror image

    by_order = []
    for first in range(0, degrees, _ORDERS_AT_ONCE):
        block = legendre_table(latitude, degrees, min(first + _ORDERS_AT_ONCE, degrees), first)
        for order, functions in enumerate(block, first):
            weighted = functions[order:] * weights
            weighted[np.abs(weighted) < _NEGLIGIBLE] = 0
            by_order.append((weighted[::2].astype(precision), weighted[1::2].astype(precision)))
    return _Tables(is_mirrored, by_order)


def power_spectrum(fields: Array, grid: LatLonGrid) -> Array:
    """(..., latitude, longitude) to (..., degree), up to the last exact one. It sums to the field's mean square.

    Single-precision fields stay so. Their mean is taken out first, which keeps the error under their own rounding.
    """
    precision = np.float32 if fields.dtype == np.float32 else np.float64
    tables = _tables(grid, precision)
    degrees, rows = len(tables.by_order), grid.shape[0]
    stack = fields.reshape(-1, *grid.shape)
    offsets = stack[:, :, 0].mean(axis=1, dtype=precision)

    waves = np.empty((degrees, len(stack), 2, rows), precision)  # (order, field, real or imaginary, row)
    for number, field in enumerate(stack):
        along_rows = fft.rfft(field - offsets[number])[:, :degrees].T
        waves[:, number, 0] = along_rows.real
        waves[:, number, 1] = along_rows.imag

    power = np.zeros((len(stack), degrees))
    for order, by_parity in enumerate(tables.by_order):
        even = odd = waves[order].reshape(-1, rows)
        if tables.is_mirrored:
            north, south = even[:, rows // 2 :], even[:, (rows - 1) // 2 :: -1]
            even, odd = north + south, north - south
        for parity, (part, functions) in enumerate(zip((even, odd), by_parity, strict=True)):
            coefficients = (part @ functions.T).reshape(len(stack), 2, len(functions)).astype(np.float64)
            if order == parity == 0:
                coefficients[:, 0, 0] += np.sqrt(4 * np.pi) * offsets
            twins = 2 if order else 1  # each order above zero also stands for its negative
            power[:, order + parity :: 2] += twins * np.square(coefficients).sum(axis=1)
    return np.asarray(power.reshape(*fields.shape[:-2], degrees) / (4 * np.pi))
