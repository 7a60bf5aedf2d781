"""Random fields that are correlated over a length scale and the same everywhere on the sphere."""

import numpy as np
import torch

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
        self.harmonics = SphericalHarmonics(self.drawn_on, degrees)
        self._remap = remapper(self.drawn_on, grid)
        degree, order = np.ogrid[:degrees, : self.harmonics.orders]
        amplitude = np.exp(-k * degree * (degree + 1) / 2) * (order <= degree) * (degree > 0)
        variance = np.sum(amplitude**2 * np.where(order > 0, 2, 1)) / (4 * np.pi)
        # A zonal coefficient is real; the others share their variance between two parts.
        self._amplitude = amplitude * np.where(order > 0, np.sqrt(0.5), 1) / np.sqrt(variance)

    def coefficients(self, rng: np.random.Generator) -> Array:
        """Random (degree, order) for `harmonics`, whose grid is `drawn_on`."""
        real, imaginary = rng.standard_normal((2, *self._amplitude.shape))
        imaginary[:, 0] = 0
        return np.asarray((real + 1j * imaginary) * self._amplitude, dtype=np.complex64)

    def draw(self, rng: np.random.Generator) -> Array:
        return self.fields(self.coefficients(rng))

    def fields(self, coefficients: Array) -> Array:
        """(..., degree, order) to (..., *grid)."""
        return self._remap(self.harmonics.synthesise(torch.from_numpy(coefficients)).numpy())
