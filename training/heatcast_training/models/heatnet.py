"""The dilated UNet 3+ of Lopez-Gomez et al. (2022): GenNet, HeatNet and ExtNet differ only in their loss."""

import torch
from torch import Tensor, nn
from torch.nn import functional

from heatcast.sphere.latlon import LatLonGrid
from heatcast.sphere.remap import Grid
from heatcast_training.models.cube_layers import CubeConv, Faces, State, check_cube, join
from heatcast_training.models.plane_layers import Plane, PlaneConv

_SMALLEST_FULL_FACE = 32
_POOLED_TWICE = 4


class _Layer(nn.Module):
    def __init__(self, conv: nn.Module, out_channels: int) -> None:
        super().__init__()
        self.conv = conv
        self.slopes = nn.Parameter(torch.full((out_channels,), 0.25))

    def forward(self, state: State) -> State:
        result: State = self.conv(state)
        return result.apply(lambda part: functional.prelu(part, self.slopes.to(part.dtype)))


class HeatNet(nn.Module):
    """Maps (batch, in_channels, face, y, x) to (batch, out_channels, face, y, x).

    The paper's dilations need faces of 32 cells or more; a smaller `face_size` scales them down.
    With a regional `grid` it maps (batch, channel, latitude, longitude), and has one set of weights.
    """

    def __init__(
        self,
        in_channels: int = 100,
        out_channels: int = 28,
        filters: int = 32,
        face_size: int = 48,
        grid: Grid | None = None,
    ) -> None:
        super().__init__()
        self.in_channels, self.is_regional = in_channels, isinstance(grid, LatLonGrid)
        side = max(grid.shape) if grid and self.is_regional else face_size
        shrink = min(1.0, side / _SMALLEST_FULL_FACE)
        conv = PlaneConv if self.is_regional else CubeConv

        def stack(before: int, after: int, *dilations: int) -> nn.Sequential:
            return nn.Sequential(
                *(
                    _Layer(conv(after if depth else before, after, 3, max(1, int(dilation * shrink))), after)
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
        self.output = conv(2 * f, out_channels, kernel_size=1)

    def forward(self, cube: Tensor) -> Tensor:
        if self.is_regional:
            height, width = cube.shape[2:]
            return self._through(Plane.split(cube, _POOLED_TWICE)).cells[..., :height, :width].contiguous()
        check_cube(cube, self.in_channels, _POOLED_TWICE)
        return self._through(Faces.split(cube)).merge()

    def _through(self, inputs: State) -> State:
        fine = self.encoder[0](inputs)
        pooled = fine.pooled(functional.max_pool2d)
        middle = self.encoder[1](pooled)
        coarse = self.encoder[2](middle.pooled(functional.max_pool2d))
        decoded = self.middle_decoder(_branch(self.middle_branches, coarse.upsampled(2), middle, pooled))
        decoded = self.fine_decoder(
            _branch(self.fine_branches, decoded.upsampled(2), fine, coarse.upsampled(4))
        )
        result: State = self.output(join(decoded, self.skip(inputs)))
        return result


def _branch(branches: nn.ModuleList, *states: State) -> State:
    results: list[State] = [branch(state) for branch, state in zip(branches, states, strict=True)]
    return join(*results)
