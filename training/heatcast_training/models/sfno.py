"""The spherical Fourier neural operator as used by Mahesh et al. (2024)."""

from contextlib import nullcontext

import torch
from torch import Tensor, nn
from torch.nn import functional

from heatcast.errors import UserError, suggestion
from heatcast.sphere.harmonics import SphericalHarmonics
from heatcast.sphere.latlon import LatLonGrid

PRESETS = {"small": (6, 220), "medium": (4, 384), "large": (2, 620)}  # scale factor, embedding width


class _Pointwise(nn.Linear):
    """A 1x1 convolution, as one batched matrix product on (batch, channel, latitude, longitude)."""

    def forward(self, input: Tensor) -> Tensor:
        weight, cells = self.weight.expand(len(input), -1, -1), input.flatten(2)
        mixed = weight @ cells if self.bias is None else torch.baddbmm(self.bias[:, None], weight, cells)
        return torch.unflatten(mixed, 2, input.shape[2:])


def _mlp(in_channels: int, hidden: int, out_channels: int, *, bias: bool = True) -> nn.Sequential:
    return nn.Sequential(_Pointwise(in_channels, hidden), nn.GELU(), _Pointwise(hidden, out_channels, bias))


class _Block(nn.Module):
    def __init__(self, width: int, analysis: SphericalHarmonics, synthesis: SphericalHarmonics) -> None:
        super().__init__()
        self.analysis, self.synthesis = analysis, synthesis
        # Complex and shared over the orders; kept as real pairs so that every optimiser and collective takes it.
        self.spectral = nn.Parameter(torch.empty(analysis.degrees, width, width, 2))
        nn.init.normal_(self.spectral, std=(2 * width) ** -0.5)
        # Instance normalisation: one group a channel.
        self.spectral_norm, self.mlp_norm = nn.GroupNorm(width, width, 1e-6), nn.GroupNorm(width, width, 1e-6)
        self.mlp = _mlp(width, 2 * width, width, bias=False)  # the norm after it would remove one
        self.skip = _Pointwise(width, width, bias=False)
        nn.init.orthogonal_(self.skip.weight)
        # A small branch at first keeps the signal's variance through the depth.
        nn.init.constant_(self.mlp_norm.weight, 0.3)

    def forward(self, state: Tensor) -> Tensor:
        with nullcontext() if state.is_meta else torch.autocast(state.device.type, enabled=False):
            filtered, state = self._convolve(state.to(self.analysis.table.dtype))
        branch = self.mlp_norm(self.mlp(functional.gelu(self.spectral_norm(filtered))))
        result: Tensor = branch + self.skip(state)
        return result

    def _convolve(self, state: Tensor) -> tuple[Tensor, Tensor]:
        """The filtered state, and the state itself, on the block's output grid."""
        batch, width = state.shape[:2]
        coefficients = self.analysis.analyse_by_order(state.flatten(0, 1))
        if self.analysis is not self.synthesis:
            state = self.synthesis.synthesise_by_order(coefficients).unflatten(0, (batch, width))
        orders, degrees = coefficients.shape[:2]
        by_degree = coefficients.permute(1, 2, 0, 3).reshape(degrees, 2 * orders * batch, width)
        products = torch.bmm(by_degree, self.spectral.to(state.dtype).flatten(2))
        # The signal's real and imaginary part, each times the weight's two parts.
        real, imaginary = products.view(degrees, 2, orders, batch * width, 2).permute(1, 2, 0, 3, 4).unbind(0)
        mixed = torch.stack([real[..., 0] - imaginary[..., 1], real[..., 1] + imaginary[..., 0]], dim=2)
        return self.synthesis.synthesise_by_order(mixed).unflatten(0, (batch, width)), state


class SFNO(nn.Module):
    """Maps (batch, in_channels, latitude, longitude) to (batch, out_channels, latitude, longitude).

    `preset` gives the paper's `scale_factor` and `width`; either can be overridden. The default grid is
    ERA5's, 721 x 1440. Latitudes ascend.
    """

    def __init__(
        self,
        in_channels: int = 77,
        out_channels: int = 74,
        preset: str = "small",
        scale_factor: int | None = None,
        width: int | None = None,
        blocks: int = 8,
        grid: LatLonGrid | None = None,
    ) -> None:
        super().__init__()
        if preset not in PRESETS:
            raise UserError(f"Unknown SFNO preset '{preset}'. {suggestion(preset, PRESETS)}")
        scale_factor, width = scale_factor or PRESETS[preset][0], width or PRESETS[preset][1]
        grid = grid or LatLonGrid.regular(721, 1440, poles=True)
        rows, columns = (size // scale_factor for size in grid.shape)
        if rows < 4:
            raise UserError(f"A scale factor of {scale_factor} leaves too little of a {grid}. Lower it.")
        outer, inner = (
            SphericalHarmonics(grid, rows),
            SphericalHarmonics(LatLonGrid.gaussian(rows, columns), rows),
        )
        if grid.is_gaussian and scale_factor == 1:
            inner = outer
        grids = [outer, *[inner] * (blocks - 1), outer]
        self.encoder = _mlp(in_channels, width, width)
        self.blocks = nn.ModuleList(_Block(width, *grids[depth : depth + 2]) for depth in range(blocks))
        self.decoder = _mlp(width, width, out_channels)
        self.input_skip = _Pointwise(in_channels, out_channels, bias=False)

    def forward(self, fields: Tensor) -> Tensor:
        state = self.encoder(fields)
        for block in self.blocks:
            state = block(state)
        result: Tensor = self.decoder(state) + self.input_skip(fields)
        return result
