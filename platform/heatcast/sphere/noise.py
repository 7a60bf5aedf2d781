"""Random fields that are correlated over a length scale and the same everywhere, on the sphere or on a region."""

import numpy as np
import torch
from torch import Tensor, nn

from heatcast.arrays import Array
from heatcast.sphere.harmonics import SphericalHarmonics
from heatcast.sphere.latlon import EARTH_RADIUS_KM, LatLonGrid
from heatcast.sphere.remap import Grid, remapper


class SphericalNoise:
    """Gaussian noise of unit variance with spectral amplitude exp(-k l (l + 1) / 2), k = (L / R)^2 / 2."""

    def __init__(self, grid: Grid, length_scale_km: float) -> None:
        k = (length_scale_km / EARTH_RADIUS_KM) ** 2 / 2
        resolved = grid.shape[0] if isinstance(grid, LatLonGrid) else 2 * grid.face_size
        degrees = min(resolved, int(np.sqrt(12 / k)) + 2)  # beyond this the amplitude is under 0.3%
        self.drawn_on = grid if isinstance(grid, LatLonGrid) else LatLonGrid.gaussian(2 * resolved)
        self.basis = SphericalHarmonics(self.drawn_on, degrees)
        self._remap = remapper(self.drawn_on, grid)
        degree, order = np.ogrid[:degrees, : self.basis.orders]
        amplitude = np.exp(-k * degree * (degree + 1) / 2) * (order <= degree) * (degree > 0)
        variance = np.sum(amplitude**2 * np.where(order > 0, 2, 1)) / (4 * np.pi)
        # A zonal coefficient is real; the others share their variance between two parts.
        self._amplitude = amplitude * np.where(order > 0, np.sqrt(0.5), 1) / np.sqrt(variance)

    def coefficients(self, rng: np.random.Generator) -> Array:
        """Random (degree, order) for `basis`, whose grid is `drawn_on`."""
        real, imaginary = rng.standard_normal((2, *self._amplitude.shape))
        imaginary[:, 0] = 0
        return np.asarray((real + 1j * imaginary) * self._amplitude, dtype=np.complex64)

    def draw(self, rng: np.random.Generator) -> Array:
        return self.fields(self.coefficients(rng))

    def fields(self, coefficients: Array) -> Array:
        """(..., degree, order) to (..., *grid)."""
        return self._remap(self.basis.synthesise(torch.from_numpy(coefficients)).numpy())


def _bumps(positions_km: Array, width_km: float) -> Tensor:
    """(position, bump): Gaussians that lie one width apart, scaled so that their squares sum to 1."""
    centres = np.arange(positions_km[0] - 3 * width_km, positions_km[-1] + 4 * width_km, width_km)
    heights = np.exp(-(((positions_km[:, None] - centres) / width_km) ** 2) / 2)
    return torch.tensor(heights / np.linalg.norm(heights, axis=1, keepdims=True), dtype=torch.float32)


class _BumpBasis(nn.Module):
    by_row: Tensor
    by_column: Tensor

    def __init__(self, grid: LatLonGrid, width_km: float) -> None:
        super().__init__()
        north_km = EARTH_RADIUS_KM * np.radians(grid.latitude)
        east_km = EARTH_RADIUS_KM * np.radians(grid.longitude) * np.cos(np.radians(np.mean(grid.latitude)))
        self.register_buffer("by_row", _bumps(north_km, width_km))
        self.register_buffer("by_column", _bumps(east_km, width_km))

    def synthesise(self, coefficients: Tensor) -> Tensor:
        return self.by_row @ coefficients @ self.by_column.T


class RegionalNoise:
    """The same correlation on a plane, with the distances of the region's middle latitude."""

    def __init__(self, grid: LatLonGrid, length_scale_km: float) -> None:
        self.drawn_on, self.basis = grid, _BumpBasis(grid, length_scale_km / np.sqrt(2))

    def coefficients(self, rng: np.random.Generator) -> Array:
        return rng.standard_normal(
            (self.basis.by_row.shape[1], self.basis.by_column.shape[1]), dtype=np.float32
        )

    def draw(self, rng: np.random.Generator) -> Array:
        return self.fields(self.coefficients(rng))

    def fields(self, coefficients: Array) -> Array:
        return self.basis.synthesise(torch.from_numpy(coefficients)).numpy()


def noise_on(grid: Grid, length_scale_km: float) -> SphericalNoise | RegionalNoise:
    if isinstance(grid, LatLonGrid) and not grid.is_global:
        return RegionalNoise(grid, length_scale_km)
    return SphericalNoise(grid, length_scale_km)
