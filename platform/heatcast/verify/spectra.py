"""Power by spherical harmonic degree."""

from functools import lru_cache

import numpy as np
import torch

from heatcast.arrays import Array
from heatcast.sphere.harmonics import SphericalHarmonics
from heatcast.sphere.latlon import LatLonGrid


@lru_cache(maxsize=2)
def _harmonics(grid: LatLonGrid) -> SphericalHarmonics:
    rows, columns = grid.shape
    return SphericalHarmonics(grid, min(rows if grid.is_gaussian else rows // 2, columns // 2), torch.float64)


def power_spectrum(fields: Array, grid: LatLonGrid) -> Array:
    """(..., latitude, longitude) to (..., degree), up to the last exact one. It sums to the field's mean square."""
    power = (
        _harmonics(grid).analyse(torch.from_numpy(np.array(fields, dtype=np.float64))).abs().square().numpy()
    )
    return np.asarray((2 * power.sum(axis=-1) - power[..., 0]) / (4 * np.pi))
