"""Cuts a latitude-longitude grid into tiles: bands of whole rows, sized to fit a task's memory.

Tiles and stored chunks are all a power of two rows high, or the whole grid. So a tile is either made of whole
chunks or lies inside one, whichever stage chose each of them.
"""

from dataclasses import dataclass

from heatcast.runtime.settings import Settings

_CHUNK_CELLS = 1 << 17


@dataclass(frozen=True)
class Tiling:
    tiles: tuple[range, ...]  # the rows of each
    memory_bytes: int  # that the arrays of one tile's task take


def rows_within(shape: tuple[int, ...], bytes_per_cell: float, limit_bytes: float) -> int:
    """The height of the tallest tile that stays within the limit, and one row if none does."""
    rows, columns = shape
    fitting = int(limit_bytes // (bytes_per_cell * columns))
    if fitting >= rows:
        return rows
    return 1 << max(0, fitting.bit_length() - 1)


def chunk_rows(shape: tuple[int, ...]) -> int:
    """The height of a stored field's chunks: 64 rows at 0.25 degrees, and the whole of a grid of 1 degree."""
    return rows_within(shape, 1, _CHUNK_CELLS)


def bands(rows: int, height: int) -> tuple[range, ...]:
    return tuple(range(first, min(first + height, rows)) for first in range(0, rows, height))


def tiling(shape: tuple[int, ...], bytes_per_cell: float, least_rows: int = 1) -> Tiling:
    """Tiles for a task that holds so many bytes for each cell, within the budget HEATCAST_TASK_MEMORY_GB.

    A task that writes must write whole chunks, so it passes their height as `least_rows`.
    """
    rows, columns = shape
    height = min(rows, max(least_rows, rows_within(shape, bytes_per_cell, Settings().task_memory_bytes)))
    return Tiling(bands(rows, height), int(height * columns * bytes_per_cell))


def as_slice(positions: range) -> slice:
    """For indexing an array without a copy."""
    return slice(positions.start, positions.stop)
