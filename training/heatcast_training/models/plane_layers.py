"""The layers of `cube_layers.py` on a region, which is one plane with nothing known beyond its edges."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional


class Plane(NamedTuple):
    cells: Tensor  # (batch, channel, y, x)

    @classmethod
    def split(cls, fields: Tensor, multiple: int) -> "Plane":
        """With zeros to the north and east, up to a multiple that can be pooled."""
        height, width = fields.shape[2:]
        padded = functional.pad(fields, (0, -width % multiple, 0, -height % multiple))
        return cls(padded.contiguous(memory_format=torch.channels_last))

    def apply(self, operation: Callable[[Tensor], Tensor]) -> "Plane":
        return Plane(operation(self.cells))

    def pooled(self, pool: Callable[[Tensor, int], Tensor]) -> "Plane":
        return Plane(pool(self.cells, 2))

    def upsampled(self, factor: int) -> "Plane":
        return Plane(functional.interpolate(self.cells, scale_factor=factor))


class PlaneConv(nn.Conv2d):
    def __init__(self, in_channels: int, out_channels: int, kernel_size: int = 3, dilation: int = 1) -> None:
        super().__init__(in_channels, out_channels, kernel_size, padding="same", dilation=dilation)
        nn.init.xavier_uniform_(self.weight)
        nn.init.zeros_(self.get_parameter("bias"))

    def forward(self, state: Plane) -> Plane:  # type: ignore[override]
        return state.apply(super().forward)
