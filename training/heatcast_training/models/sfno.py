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
    """A 1x1 convolution. States are (batch, channel, latitude, longitude), in channels-last memory."""

    def forward(self, input: Tensor) -> Tensor:
        return functional.conv2d(input, self.weight[..., None, None], self.bias)


class _Gelu(nn.Module):
    def forward(self, values: Tensor) -> Tensor:
        """In place, unless the gradient needs the input."""
        return functional.gelu(values) if values.requires_grad else torch.ops.aten.gelu_(values)


def _mlp(in_channels: int, hidden: int, out_channels: int, *, bias: bool = True) -> nn.Sequential:
    return nn.Sequential(_Pointwise(in_channels, hidden), _Gelu(), _Pointwise(hidden, out_channels, bias))


class _Block(nn.Module):
    def __init__(self, width: int, analysis: SphericalHarmonics, synthesis: SphericalHarmonics) -> None:
        super().__init__()
        self.analysis, self.synthesis = analysis, synthesis
        # Complex and shared over the orders; kept as real pairs so that every optimiser and collective takes it.
        self.spectral = nn.Parameter(torch.empty(analysis.degrees, width, width, 2))
        nn.init.normal_(self.spectral, std=(2 * width) ** -0.5)
        # Instance normalisation: one group a channel.
        self.spectral_norm, self.mlp_norm = nn.GroupNorm(width, width, 1e-6), nn.GroupNorm(width, width, 1e-6)
        self.activation = _Gelu()
        self.mlp = _mlp(width, 2 * width, width, bias=False)  # the norm after it would remove one
        self.skip = _Pointwise(width, width, bias=False)
        nn.init.orthogonal_(self.skip.weight)
        # A small branch at first keeps the signal's variance through the depth.
        nn.init.constant_(self.mlp_norm.weight, 0.3)

    def forward(self, state: Tensor) -> Tensor:
        resampling = self.analysis is not self.synthesis
        with nullcontext() if state.is_meta else torch.autocast(state.device.type, enabled=False):
            fields = state.to(self.analysis.table.dtype).permute(0, 2, 3, 1)
            coefficients = self.analysis.analyse_by_order(fields)
            filtered = self._synthesise(self._convolve(coefficients))
            if resampling:
                # Mixing channels commutes with the transform, and the coefficients are fewer than the cells.
                skipped = self._synthesise(functional.linear(coefficients, self.skip.weight.to(fields.dtype)))
        branch: Tensor = self.mlp_norm(self.mlp(self.activation(self.spectral_norm(filtered))))
        return branch.add_(skipped if resampling else self.skip(state))

    def _synthesise(self, coefficients: Tensor) -> Tensor:
        return self.synthesis.synthesise_by_order(coefficients).permute(0, 3, 1, 2)

    def _convolve(self, coefficients: Tensor) -> Tensor:
        by_degree = coefficients.transpose(0, 1)
        products = torch.bmm(by_degree.flatten(1, 3), self.spectral.to(coefficients.dtype).flatten(2))
        # The norm removes degree 0. Left in, its gradient would be rounding noise, which Adam scales up.
        products[0] = 0
        # The signal's real and imaginary part, each times the weight's two parts.
        real, imaginary = products.view(*by_degree.shape, 2).transpose(0, 1).unbind(3)
        return torch.stack([real[..., 0] - imaginary[..., 1], real[..., 1] + imaginary[..., 0]], dim=3)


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
        fields = fields.contiguous(memory_format=torch.channels_last)
        state = self.encoder(fields)
        for block in self.blocks:
            state = block(state)
        result: Tensor = self.decoder(state)
        return result.add_(self.input_skip(fields))
