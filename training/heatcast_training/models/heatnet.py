"""The dilated UNet 3+ of Lopez-Gomez et al. (2022): GenNet, HeatNet and ExtNet differ only in their loss."""

import torch
from torch import Tensor, nn
from torch.nn import functional

from heatcast_training.models.cube_layers import CubeConv, Faces, check_cube, join

_SMALLEST_FULL_FACE = 32


class _Layer(nn.Module):
    def __init__(self, in_channels: int, out_channels: int, dilation: int) -> None:
        super().__init__()
        self.conv = CubeConv(in_channels, out_channels, dilation=dilation)
        self.slopes = nn.Parameter(torch.full((out_channels,), 0.25))

    def forward(self, state: Faces) -> Faces:
        result: Faces = self.conv(state)
        return result.apply(lambda part: functional.prelu(part, self.slopes.to(part.dtype)))


class HeatNet(nn.Module):
    """Maps (batch, in_channels, face, y, x) to (batch, out_channels, face, y, x).

    The paper's dilations need faces of 32 cells or more; a smaller `face_size` scales them down.
    """

    def __init__(
        self, in_channels: int = 100, out_channels: int = 28, filters: int = 32, face_size: int = 48
    ) -> None:
        super().__init__()
        self.in_channels = in_channels
        shrink = min(1.0, face_size / _SMALLEST_FULL_FACE)

        def stack(before: int, after: int, *dilations: int) -> nn.Sequential:
            return nn.Sequential(
                *(
                    _Layer(after if depth else before, after, max(1, int(dilation * shrink)))
                    for depth, dilation in enumerate(dilations)
                )
            )

        f = filters
        self.skip = stack(in_channels, f, 1)
        self.encoder = nn.ModuleList(
            [stack(in_channels, f, 1, 2), stack(f, 2 * f, 1, 2), stack(2 * f, 4 * f, 1, 2, 4, 8)]
        )
        self.middle_branches = nn.ModuleList([stack(4 * f, f, 1), stack(2 * f, f, 4), stack(f, f, 4)])
        self.middle_decoder = stack(3 * f, 2 * f, 8, 16)
        self.fine_branches = nn.ModuleList([stack(2 * f, f, 1), stack(f, f, 4), stack(4 * f, f, 1)])
        self.fine_decoder = stack(3 * f, f, 8, 16)
        self.output = CubeConv(2 * f, out_channels, kernel_size=1)

    def forward(self, cube: Tensor) -> Tensor:
        check_cube(cube, self.in_channels, 4)
        inputs = Faces.split(cube)
        fine = self.encoder[0](inputs)
        pooled = fine.pooled(functional.max_pool2d)
        middle = self.encoder[1](pooled)
        coarse = self.encoder[2](middle.pooled(functional.max_pool2d))
        decoded = self.middle_decoder(_branch(self.middle_branches, coarse.upsampled(2), middle, pooled))
        decoded = self.fine_decoder(
            _branch(self.fine_branches, decoded.upsampled(2), fine, coarse.upsampled(4))
        )
        result: Faces = self.output(join(decoded, self.skip(inputs)))
        return result.merge()


def _branch(branches: nn.ModuleList, *states: Faces) -> Faces:
    return join(*(branch(state) for branch, state in zip(branches, states, strict=True)))
