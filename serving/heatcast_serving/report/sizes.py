"""What the report writes, and how much memory its task takes. It needs no store and no Matplotlib."""

import math

from heatcast.sphere.tiles import Tiling, tiling
from heatcast_serving.products.definitions.layers import ProductSet
from heatcast_serving.products.stored.sizes import division

CURVES_FILE, MAPS_FILE = "report.csv", "report-maps.nc"  # beside report.html

_DRAWING_BYTES = 80_000_000  # Matplotlib's figures, the score tables and the curves
_RECORD_FIELDS = 40  # a climate's terms, and the truth and the normals over a few days
_CASE_BYTES_A_CELL = 100  # the weights of its region, and its maps


def record_tiling(shape: tuple[int, ...]) -> Tiling:
    return tiling(shape, 4 * _RECORD_FIELDS)


def member_tiling(shape: tuple[int, ...], members: int) -> Tiling:
    """For the mean of one lead's stored members, which holds them twice."""
    return tiling(shape, 9 * members)


def report_memory_bytes(shape: tuple[int, ...], members: int) -> int:
    """For a forecast that stores so many members. A summary counts as one."""
    return _DRAWING_BYTES + max(record_tiling(shape).memory_bytes, member_tiling(shape, members).memory_bytes)


def case_memory_bytes(product_set: ProductSet, shape: tuple[int, ...], members: int) -> int:
    """A case reads the members by the products' bands."""
    return (
        _DRAWING_BYTES
        + _CASE_BYTES_A_CELL * math.prod(shape)
        + division(product_set, shape, members).memory_bytes
    )
