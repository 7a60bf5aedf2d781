"""Joins the climates of a grid's tiles into the one file that a store keeps."""

import math
from collections.abc import Iterator, Sequence

from heatcast.arrays import Array
from heatcast.data.climate.climatology import WITHOUT_GRID, grid_ndim
from heatcast.tensors import ArrayFile, Streamed, save_streamed

JOINED_FIELDS = 8  # that are read at once


def join_tiles(tile_uris: Sequence[str], uri: str) -> None:
    """Write saved tiles, in the order of their rows, as one climate. It holds a few fields at a time."""
    tiles = [ArrayFile.open(tile_uri) for tile_uri in tile_uris]
    ndim = grid_ndim(tiles[0])
    tile_shapes = [tile.entries["typical_variance"].shape[1:] for tile in tiles]
    grid_shape = (sum(shape[0] for shape in tile_shapes), *tile_shapes[0][1:])
    sizes = [math.prod(shape) for shape in tile_shapes]

    def pieces(name: str, field_count: int) -> Iterator[Array]:
        """The first field of each tile, then the second of each, and so on."""
        for first in range(0, field_count, JOINED_FIELDS):
            numbers = range(first, min(first + JOINED_FIELDS, field_count))
            parts = [
                tile.read_runs(name, [first * size], len(numbers) * size).reshape(len(numbers), size)
                for tile, size in zip(tiles, sizes, strict=True)
            ]
            for position in range(len(numbers)):
                yield from (part[position] for part in parts)

    arrays = {}
    for name, (shape, dtype, _) in tiles[0].entries.items():
        if name in WITHOUT_GRID:
            arrays[name] = Streamed(shape, dtype, [tiles[0].read(name)])
        else:
            leading = shape[:-ndim]
            arrays[name] = Streamed((*leading, *grid_shape), dtype, pieces(name, math.prod(leading)))
    save_streamed(uri, arrays)
