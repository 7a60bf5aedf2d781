"""How much memory the report's task takes. It needs no store."""

from heatcast.sphere.tiles import Tiling, tiling

_DRAWING_BYTES = 80_000_000  # Matplotlib's figures, the score tables and the curves
_RECORD_FIELDS = 40  # a climate's terms, and the truth and the normals over a few days


def record_tiling(shape: tuple[int, ...]) -> Tiling:
    return tiling(shape, 4 * _RECORD_FIELDS)


def member_tiling(shape: tuple[int, ...], members: int) -> Tiling:
    """For the mean of one lead's stored members, which holds them twice."""
    return tiling(shape, 9 * members)


def report_memory_bytes(shape: tuple[int, ...], members: int) -> int:
    """For a forecast that stores so many members. A summary counts as one."""
    return _DRAWING_BYTES + max(record_tiling(shape).memory_bytes, member_tiling(shape, members).memory_bytes)
