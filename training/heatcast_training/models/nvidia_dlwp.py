"""The DLWP as NVIDIA published it: the same layers as ours, on faces that are stitched otherwise."""

from collections.abc import Sequence

import numpy as np

from heatcast.arrays import Array
from heatcast.sphere.cube import NORTH, SOUTH, halo_index
from heatcast_training.models.cube_layers import CubeConv, Stitching
from heatcast_training.models.dlwp import DLWP


def _halo_index(face_size: int, width: int) -> Array:
    """For halos of one cell. The poles border on each other here, where on a globe both border on face 2."""
    index = halo_index(face_size, width)
    cells = np.arange(6 * face_size**2).reshape(6, face_size, face_size)
    index[SOUTH, 0, 1:-1] = cells[NORTH, -1]
    index[NORTH, -1, 1:-1] = cells[SOUTH, 0]
    for face in (SOUTH, NORTH):  # a corner repeats the halo cell beside it in its column
        index[face, 0, [0, -1]] = index[face, 1, [0, -1]]
        index[face, -1, [0, -1]] = index[face, -2, [0, -1]]
    return index


class NvidiaDLWP(DLWP):
    def __init__(
        self, in_channels: int = 18, out_channels: int = 14, widths: Sequence[int] = (64, 128, 256)
    ) -> None:
        super().__init__(in_channels, out_channels, widths)
        for layer in self.modules():
            if isinstance(layer, CubeConv):
                layer.stitching = Stitching(_halo_index, mirrored_axis=-1)
