"""The spherical Fourier neural operator as used by Mahesh et al. (2024)."""

import math

import torch
from torch import Tensor, nn
from torch.nn import functional

from heatcast.errors import UserError, suggestion
from heatcast.sphere.harmonics import SphericalHarmonics
from heatcast.sphere.latlon import LatLonGrid
from heatcast_training.models import sfno_in_parts
from heatcast_training.models.sfno_in_parts import in_full_precision
from heatcast_training.spatial import InstanceNorm, RowSplit, SplitHarmonics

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
        self.spectral_norm, self.mlp_norm = InstanceNorm(width, 1e-6), InstanceNorm(width, 1e-6)
        self.activation = _Gelu()
        self.mlp = _mlp(width, 2 * width, width, bias=False)  # the norm after it would remove one
        self.skip = _Pointwise(width, width, bias=False)
        nn.init.orthogonal_(self.skip.weight)
        # A small branch at first keeps the signal's variance through the depth.
        nn.init.constant_(self.mlp_norm.weight, 0.3)

    def forward(self, state: Tensor) -> Tensor:
        resampling = self.analysis is not self.synthesis
        with in_full_precision(state):
            fields = state.to(self.analysis.table.dtype).permute(0, 2, 3, 1)
            coefficients = self.analysis.analyse_by_order(fields)
            filtered = self._synthesise(self.convolve(coefficients))
            if resampling:
                # Mixing channels commutes with the transform, and the coefficients are fewer than the cells.
                skipped = self._synthesise(functional.linear(coefficients, self.skip.weight.to(fields.dtype)))
        branch: Tensor = self.mlp_norm(self.mlp(self.activation(self.spectral_norm(filtered))))
        return branch.add_(skipped if resampling else self.skip(state))

    def _synthesise(self, coefficients: Tensor) -> Tensor:
        return self.synthesis.synthesise_by_order(coefficients).permute(0, 3, 1, 2)

    def convolve(self, coefficients: Tensor, first_degree: int = 0) -> Tensor:
        """Both are (order, degree, batch, real or imaginary, channel)."""
        by_degree, weights = coefficients.transpose(0, 1), self.spectral
        if len(by_degree) < len(weights):
            weights = weights[first_degree : first_degree + len(by_degree)]  # type: ignore[assignment]
        products = torch.bmm(by_degree.flatten(1, 3), weights.to(coefficients.dtype).flatten(2))
        # The norm removes degree 0. Left in, its gradient would be rounding noise, which Adam scales up.
        if first_degree == 0:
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
        self._transforms: tuple[SphericalHarmonics, ...] = outer, inner
        self._width, self._is_split = width, False

    def split_rows(self, split: RowSplit) -> None:
        """From now on it maps this rank's band of latitudes to that band."""
        orders = min(transform.orders for transform in self._transforms)
        if orders < split.size:
            raise UserError(
                f"This SFNO has {orders} spherical orders, too few for {split.size} ranks. "
                "Lower training.spatial_ranks."
            )
        parts: dict[object, SplitHarmonics] = {
            whole: SplitHarmonics(whole, orders, split) for whole in dict.fromkeys(self._transforms)
        }
        for block in self.blocks:
            block.analysis, block.synthesis = parts[block.analysis], parts[block.synthesis]
        self._transforms, self._is_split = tuple(parts.values()), True

    def _runs_in_parts(self, fields: Tensor) -> bool:
        is_large = self._width * math.prod(fields[:, 0].shape) > sfno_in_parts.PART_VALUES
        has_whole_weights = all(type(block.spectral) is nn.Parameter for block in self.blocks)
        return is_large and has_whole_weights and not (torch.is_grad_enabled() or self._is_split)

    def forward(self, fields: Tensor) -> Tensor:
        if self._runs_in_parts(fields):
            return sfno_in_parts.forward(self, fields)
        fields = fields.contiguous(memory_format=torch.channels_last)
        state = self.encoder(fields)
        for block in self.blocks:
            state = block(state)
        return self.decode(state, fields)

    def decode(self, state: Tensor, fields: Tensor) -> Tensor:
        change = self.decoder(state)
        with in_full_precision(fields):  # this path carries most of the weather from one step to the next
            result: Tensor = self.input_skip(fields)
        return result.add_(change)
