"""The U-Net of Weyn, Durran and Caruana (2020), Table 1."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from heatcast_training.models.cube_layers import CubeConv, Faces, MergingConv, check_cube

_SLOPE, _CAP = 0.1, 10.0


class _CappedLeakyRelu(torch.autograd.Function):
    """In place, with the gradient read off the output: half the memory traffic of the two plain calls."""

    @staticmethod
    def forward(ctx: Any, values: Tensor) -> Tensor:
        functional.leaky_relu_(values, _SLOPE).clamp_(max=_CAP)
        ctx.mark_dirty(values)
        ctx.save_for_backward(values)
        return values

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> Tensor:
        (output,) = ctx.saved_tensors
        uncapped = torch.ops.aten.hardtanh_backward(gradients[0], output, -torch.inf, _CAP)
        gradient: Tensor = torch.ops.aten.leaky_relu_backward(uncapped, output, _SLOPE, True)
        return gradient


class _Block(nn.Module):
    def __init__(
        self, in_channels: int, middle_channels: int, out_channels: int, kind: type[CubeConv] = CubeConv
    ) -> None:
        super().__init__()
        self.first = kind(in_channels, middle_channels)
        self.second = CubeConv(middle_channels, out_channels)

    def forward(self, *states: Faces) -> Faces:
        result: Faces = self.second(self.first(*states).apply(_CappedLeakyRelu.apply))
        return result.apply(_CappedLeakyRelu.apply)


class DLWP(nn.Module):
    """Maps (batch, in_channels, face, y, x) to (batch, out_channels, face, y, x).

    `widths` gives the filters at each level, finest first. Each further level halves the faces.
    """

    def __init__(
        self, in_channels: int = 12, out_channels: int = 8, widths: Sequence[int] = (32, 64, 128)
    ) -> None:
        super().__init__()
        if len(widths) < 2 or min(widths) < 1:
            raise ValueError(f"DLWP needs two or more positive widths, not {list(widths)}.")
        self.in_channels = in_channels
        *upper, deepest = widths
        self.encoder = nn.ModuleList(
            _Block(before, width, width) for before, width in zip([in_channels, *upper], upper, strict=False)
        )
        self.bottom = _Block(upper[-1], deepest, upper[-1])
        self.decoder = nn.ModuleList(
            _Block(2 * upper[level], upper[level], upper[max(level - 1, 0)], MergingConv)
            for level in reversed(range(len(upper)))
        )
        self.output = CubeConv(upper[0], out_channels, kernel_size=1)

    def forward(self, cube: Tensor) -> Tensor:
        check_cube(cube, self.in_channels, 2 ** len(self.encoder))
        state, skips = Faces.split(cube, self.output.stitching), []
        for block in self.encoder:
            skips.append(block(state))
            state = skips[-1].pooled(functional.avg_pool2d)
        state = self.bottom(state)
        for block in self.decoder:
            state = block(skips.pop(), state)
        result: Faces = self.output(state)
        return result.merge(self.output.stitching)
