"""The real spherical harmonic transform in plain torch."""

import numpy as np
import torch
from torch import Tensor, nn

from heatcast.sphere.latlon import LatLonGrid
from heatcast.sphere.legendre import legendre_table, quadrature_weights

_FEW_ORDERS = 64  # up to here, a product with just those waves costs less than an FFT and its transposes


class SphericalHarmonics(nn.Module):
    """Transforms between fields (..., latitude, longitude) and complex coefficients (..., degree, order).

    The harmonics are orthonormal, and only orders m >= 0 are kept. Phases count from the grid's first
    longitude. The round trip is exact for `degrees` up to the number of rows on a Gaussian grid, and up
    to half of it on a regular one.
    """

    table: Tensor
    weights: Tensor
    fourier: Tensor | None
    twins: Tensor

    def __init__(self, grid: LatLonGrid, degrees: int, dtype: torch.dtype = torch.float32) -> None:
        super().__init__()
        rows, self.columns = grid.shape
        self.grid, self.degrees = grid, degrees
        self.orders = min(degrees, (self.columns + 1) // 2)
        table = torch.empty(self.orders, degrees, rows, dtype=dtype)
        weights = torch.empty(rows, dtype=dtype)
        if not table.is_meta:
            latitude = LatLonGrid.gaussian(rows).latitude if grid.is_gaussian else grid.latitude
            table.copy_(torch.from_numpy(legendre_table(np.array(latitude), degrees, self.orders)))
            weights.copy_(torch.from_numpy(2 * np.pi / self.columns * quadrature_weights(grid)))
        self.register_buffer("table", table, persistent=False)
        self.register_buffer("weights", weights, persistent=False)
        orders = torch.arange(self.orders, dtype=torch.float64)
        angles = torch.outer(orders, torch.arange(self.columns, dtype=torch.float64)) * (
            2 * np.pi / self.columns
        )
        fourier = torch.stack([angles.cos(), -angles.sin()], dim=1).flatten(0, 1).to(dtype)
        self.register_buffer("fourier", fourier if self.orders <= _FEW_ORDERS else None, persistent=False)
        # Each order above zero also stands for its negative twin.
        twins = 1 + orders.repeat_interleave(2).sign()[:, None]
        self.register_buffer("twins", twins.to(dtype), persistent=False)

    def _waves(self, fields: Tensor) -> Tensor:
        """(..., longitude, channel) to (..., order, real or imaginary, channel)."""
        if self.fourier is None:
            waves = torch.fft.rfft(fields, dim=-2)[..., : self.orders, :]
            return torch.view_as_real(waves).transpose(-1, -2)
        return torch.unflatten(self.fourier.expand(*fields.shape[:-2], -1, -1) @ fields, -2, (-1, 2))

    def _circles(self, waves: Tensor) -> Tensor:
        """The inverse of `_waves`, but for a factor of the number of columns."""
        if self.fourier is None:
            pairs = waves.transpose(-1, -2).clone(memory_format=torch.contiguous_format)
            # Order 0 of a real field is real. The CPU ignores any imaginary part, but cuFFT can make stripes of it.
            pairs[..., 0, :, 1].zero_()
            spectrum = torch.view_as_complex(pairs)
            fields: Tensor = torch.fft.irfft(spectrum, n=self.columns, dim=-2, norm="forward")
            return fields
        basis = (self.fourier * self.twins)[: 2 * waves.shape[-3]].T
        return basis.expand(*waves.shape[:-3], -1, -1) @ waves.flatten(-3, -2)

    def _all_rows(self, waves: Tensor) -> Tensor:
        """Of (order, latitude, ...). A transform that is split over ranks trades rows for orders here."""
        return waves

    def _all_orders(self, waves: Tensor) -> Tensor:
        """The inverse of `_all_rows`."""
        return waves

    def analyse_by_order(self, fields: Tensor) -> Tensor:
        """(batch, latitude, longitude, channel) to (order, degree, batch, real or imaginary, channel)."""
        by_order = self._all_rows(self._waves(fields).permute(2, 1, 0, 3, 4))
        coefficients = torch.bmm(self.table, (by_order * self.weights[:, None, None, None]).flatten(2))
        return torch.unflatten(coefficients, 2, by_order.shape[2:])

    def synthesise_by_order(self, coefficients: Tensor) -> Tensor:
        """The inverse of `analyse_by_order`. Orders that this grid cannot hold are dropped."""
        kept = coefficients[: self.orders]
        waves = torch.bmm(self.table[: len(kept)].transpose(1, 2), kept.flatten(2))
        by_order = self._all_orders(waves.unflatten(2, kept.shape[2:]))
        return self._circles(by_order.permute(2, 1, 0, 3, 4))

    def analyse(self, fields: Tensor) -> Tensor:
        as_channels = fields.reshape(1, -1, *fields.shape[-2:]).permute(0, 2, 3, 1)
        pairs = self.analyse_by_order(as_channels)[:, :, 0].permute(3, 1, 0, 2)
        return torch.view_as_complex(pairs.contiguous()).reshape(
            *fields.shape[:-2], self.degrees, self.orders
        )

    def synthesise(self, coefficients: Tensor) -> Tensor:
        pairs = torch.view_as_real(coefficients.reshape(-1, *coefficients.shape[-2:]))
        fields = self.synthesise_by_order(pairs.permute(2, 1, 3, 0)[:, :, None])[0].permute(2, 0, 1)
        return fields.reshape(*coefficients.shape[:-2], *fields.shape[-2:])
