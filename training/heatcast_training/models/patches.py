"""Cuts the globe into equal patches that one set of weights can serve, and pads each from its neighbours.

A latitude-longitude grid becomes two hemispheres, each with its pole at the top. The weather of one mirrors the
other's, so a network learns from both at once. A cubed sphere is its six faces, and a region is one patch.
Patches are (batch x patch, channel, y, x), in channels-last memory.
"""

from functools import cache

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from heatcast.arrays import Array
from heatcast.sphere.cube import CubedSphere, halo_index
from heatcast.sphere.remap import Grid

REGION, HEMISPHERES, FACES = 1, 2, 6


def patch_count(grid: Grid) -> int:
    if isinstance(grid, CubedSphere):
        return FACES
    return HEMISPHERES if grid.is_global else REGION


def split(fields: Tensor, count: int) -> Tensor:
    """(batch, channel, *grid) to patches. A row on the equator goes to both hemispheres."""
    if count == REGION:
        return fields.contiguous(memory_format=torch.channels_last)
    if count == HEMISPHERES:
        height = (fields.shape[2] + 1) // 2
        fields = torch.stack([fields[:, :, :height].flip(2), fields[:, :, -height:]], dim=2)
    return fields.permute(0, 2, 3, 4, 1).contiguous().flatten(0, 1).permute(0, 3, 1, 2)


def merge(patches: Tensor, count: int, grid_shape: tuple[int, ...]) -> Tensor:
    """The inverse of `split`."""
    if count == REGION:
        return patches.contiguous()
    fields = torch.unflatten(patches, 0, (-1, count)).transpose(1, 2)
    if count == FACES:
        return fields.contiguous()
    south, north = fields.unbind(2)
    if grid_shape[0] % 2 == 0:
        return torch.cat([south.flip(2), north], dim=2)
    equator = (south[:, :, :1] + north[:, :, :1]) / 2
    return torch.cat([south[:, :, 1:].flip(2), equator, north[:, :, 1:]], dim=2)


def _hemisphere_halo_index(height: int, width: int) -> Array:
    """For each cell of the padded hemispheres (2, height + 2, width + 2), the flat index of the cell that fills it."""
    cells = np.arange(HEMISPHERES * height * width).reshape(HEMISPHERES, height, width)
    across_equator = cells[::-1, :1]
    across_pole = np.roll(cells[:, -1:], width // 2, axis=2)
    tall = np.concatenate([across_equator, cells, across_pole], axis=1)
    return np.pad(tall, ((0, 0), (0, 0), (1, 1)), mode="wrap")


@cache
def _halo_cells(count: int, height: int, width: int, device: torch.device) -> tuple[Tensor, Tensor]:
    """The flat positions of the halo's cells in the padded patches, and of their sources in the plain ones."""
    index = halo_index(height, 1) if count == FACES else _hemisphere_halo_index(height, width)
    is_halo = np.ones(index.shape, dtype=bool)
    is_halo[:, 1:-1, 1:-1] = False
    with torch.inference_mode(False):  # or training could not use what a forecast has cached
        return torch.tensor(np.flatnonzero(is_halo), device=device), torch.tensor(
            index[is_halo], device=device
        )


def padded(patches: Tensor, count: int) -> Tensor:
    """With one more cell on each side. `count` is the number of patches that make the grid."""
    if count == REGION:  # nothing is known of what lies beyond its edges
        return functional.pad(patches, (1, 1, 1, 1))
    total, channels, height, width = patches.shape
    filled, taken = _halo_cells(count, height, width, patches.device)
    by_cell = patches.permute(0, 2, 3, 1)
    halo = by_cell.reshape(total // count, -1, channels).index_select(1, taken)
    result = functional.pad(by_cell, (0, 0, 1, 1, 1, 1)).contiguous()
    result.view(total // count, -1, channels).index_copy_(1, filled, halo)
    return result.permute(0, 3, 1, 2)
