"""The real spherical harmonic transform in plain torch."""

import numpy as np
import torch
from torch import Tensor, nn

from heatcast.sphere.latlon import LatLonGrid
from heatcast.sphere.legendre import legendre_table, quadrature_weights


class SphericalHarmonics(nn.Module):
    """Transforms between fields (..., latitude, longitude) and complex coefficients (..., degree, order).

    The harmonics are orthonormal, and only orders m >= 0 are kept. Phases count from the grid's first
    longitude. The round trip is exact for `degrees` up to the number of rows on a Gaussian grid, and up
    to half of it on a regular one.
    """

    table: Tensor
    weights: Tensor

    def __init__(self, grid: LatLonGrid, degrees: int, dtype: torch.dtype = torch.float32) -> None:
        super().__init__()
        rows, self.columns = grid.shape
        self.degrees = degrees
        self.orders = min(degrees, (self.columns + 1) // 2)
        table = torch.empty(self.orders, degrees, rows, dtype=dtype)
        weights = torch.empty(rows, dtype=dtype)
        if not table.is_meta:
            latitude = LatLonGrid.gaussian(rows).latitude if grid.is_gaussian else grid.latitude
            table.copy_(torch.from_numpy(legendre_table(np.array(latitude), degrees, self.orders)))
            weights.copy_(torch.from_numpy(2 * np.pi * quadrature_weights(grid)))
        self.register_buffer("table", table, persistent=False)
        self.register_buffer("weights", weights, persistent=False)

    def analyse_by_order(self, fields: Tensor) -> Tensor:
        """(field, latitude, longitude) to (order, degree, real or imaginary, field), ready for products."""
        waves = torch.view_as_real(torch.fft.rfft(fields, norm="forward")[..., : self.orders])
        by_order = waves.permute(2, 1, 3, 0).flatten(2) * self.weights[:, None]
        return torch.unflatten(torch.bmm(self.table, by_order), 2, (2, -1))

    def synthesise_by_order(self, coefficients: Tensor) -> Tensor:
        """The inverse of `analyse_by_order`. Orders that this grid cannot hold are dropped."""
        kept = coefficients[: self.orders]
        waves = torch.bmm(self.table[: len(kept)].transpose(1, 2), kept.flatten(2)).unflatten(2, (2, -1))
        spectrum = torch.view_as_complex(waves.permute(3, 1, 0, 2).contiguous())
        fields: Tensor = torch.fft.irfft(spectrum, n=self.columns, norm="forward")
        return fields

    def analyse(self, fields: Tensor) -> Tensor:
        pairs = self.analyse_by_order(fields.reshape(-1, *fields.shape[-2:])).permute(3, 1, 0, 2)
        return torch.view_as_complex(pairs.contiguous()).reshape(
            *fields.shape[:-2], self.degrees, self.orders
        )

    def synthesise(self, coefficients: Tensor) -> Tensor:
        pairs = torch.view_as_real(coefficients.reshape(-1, *coefficients.shape[-2:]))
        fields = self.synthesise_by_order(pairs.permute(2, 1, 3, 0))
        return fields.reshape(*coefficients.shape[:-2], *fields.shape[-2:])
