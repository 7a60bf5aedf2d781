"""A residual U-Net that turns random fields into its own spread."""

from collections.abc import Sequence
from itertools import pairwise

import torch
from torch import Tensor, nn
from torch.nn import functional

from heatcast.sphere.remap import Grid
from heatcast_training.models import patches

_FIRST_NOISE_WEIGHT = 0.3  # of the usual initial weights, so that the noise does not drown the signal


class _Block(nn.Module):
    """Adds a gated change to the state. The gate lets it multiply fields, as advection does."""

    def __init__(self, width: int, noise_channels: int, patch_count: int) -> None:
        super().__init__()
        self.patch_count = patch_count
        self.first = nn.Conv2d(width, width, 3)
        self.noise = nn.Conv2d(noise_channels, width, 1, bias=False) if noise_channels else None
        self.second = _zeroed(nn.Conv2d(width // 2, width, 3))
        if self.noise:
            self.noise.weight.data *= _FIRST_NOISE_WEIGHT

    def forward(self, state: Tensor, noise: Tensor) -> Tensor:
        # A product of unbounded fields would grow without end in a long run, so large states are scaled down.
        bounded = state * torch.rsqrt(1 + state.square().mean(dim=1, keepdim=True))
        hidden = self.first(patches.padded(bounded, self.patch_count))
        if self.noise:
            hidden = hidden + self.noise(noise)
        gate, value = hidden.chunk(2, dim=1)
        change: Tensor = self.second(patches.padded(functional.silu(gate) * value, self.patch_count))
        return state + change


class _Level(nn.ModuleList):
    def forward(self, state: Tensor, noise: Tensor) -> Tensor:
        for block in self:
            state = block(state, noise)
        return state


def _zeroed(layer: nn.Conv2d) -> nn.Conv2d:
    for parameter in layer.parameters():
        nn.init.zeros_(parameter)
    return layer


def _even(state: Tensor) -> Tensor:
    """With the last row or column repeated, where their number is odd."""
    height, width = state.shape[2:]
    if height % 2 or width % 2:
        return functional.pad(state, (0, width % 2, 0, height % 2), mode="replicate")
    return state


class NoisyUNet(nn.Module):
    """Maps (batch, in_channels, *grid) to (batch, out_channels, *grid), on the globe, the cube or a region.

    The last `noise_channels` inputs are noise, which every block reads again. `widths` gives the filters at each
    level, finest first. The coarsest has `blocks` blocks, and the others one on the way down and one on the way up.
    Each cell learns `cell_features` numbers of its own. `linear_path` adds a weighted sum of each cell's inputs to
    its outputs, so that a fading anomaly need not pass through the narrow first level.
    """

    def __init__(
        self,
        in_channels: int,
        out_channels: int,
        grid: Grid,
        noise_channels: int = 0,
        widths: Sequence[int] = (32, 64),
        blocks: int = 2,
        cell_features: int = 8,
        linear_path: bool = False,
    ) -> None:
        super().__init__()
        if not widths or min(widths) < 2 or any(width % 2 for width in widths):
            raise ValueError(f"The widths must be even and positive, not {list(widths)}.")
        if blocks < 1 or cell_features < 0:
            raise ValueError("It needs at least one block, and cell_features cannot be negative.")
        self.grid_shape, self.noise_channels = grid.shape, noise_channels
        self.patch_count = patches.patch_count(grid)

        def level(width: int, count: int = 1) -> _Level:
            return _Level(_Block(width, noise_channels, self.patch_count) for _ in range(count))

        self.cells = nn.Parameter(torch.zeros(1, cell_features, *grid.shape)) if cell_features else None
        self.from_cells = nn.Conv2d(cell_features, widths[0], 1, bias=False) if cell_features else None
        self.input = nn.Conv2d(in_channels, widths[0], 1)
        self.encoder = nn.ModuleList(level(width) for width in widths[:-1])
        self.down = nn.ModuleList(nn.Conv2d(fine, coarse, 2, stride=2) for fine, coarse in pairwise(widths))
        self.bottom = level(widths[-1], blocks)
        self.up = nn.ModuleList(
            nn.ConvTranspose2d(coarse, fine, 2, stride=2) for fine, coarse in pairwise(widths)
        )
        self.decoder = nn.ModuleList(level(width) for width in widths[:-1])
        self.output = _zeroed(nn.Conv2d(widths[0], out_channels, 1))
        self.output_from_inputs = _zeroed(nn.Conv2d(in_channels, out_channels, 1)) if linear_path else None

    def forward(self, fields: Tensor) -> Tensor:
        inputs = patches.split(fields, self.patch_count)
        noise = inputs[:, inputs.shape[1] - self.noise_channels :].contiguous(
            memory_format=torch.channels_last
        )
        state = self.input(inputs)
        if self.cells is not None and self.from_cells is not None:
            by_sample = state.unflatten(0, (len(fields), -1))
            state = (by_sample + self.from_cells(patches.split(self.cells, self.patch_count))).flatten(0, 1)

        skips = []
        for level, down in zip(self.encoder, self.down, strict=True):
            state = level(state, noise)
            skips.append((state, noise))
            state = down(_even(state))
            noise = functional.avg_pool2d(noise, 2, ceil_mode=True) if self.noise_channels else noise
        state = self.bottom(state, noise)
        for number, (skipped, noise) in reversed(list(enumerate(skips))):
            height, width = skipped.shape[2:]
            state = self.decoder[number](skipped + self.up[number](state)[:, :, :height, :width], noise)
        outputs = self.output(state)
        if self.output_from_inputs is not None:
            outputs = outputs + self.output_from_inputs(inputs)
        return patches.merge(outputs, self.patch_count, self.grid_shape)
