"""Imitates the slow anomalies that a new year has, and that a climate's own years lack.

A climate that is fitted to few years absorbs their warm and cool months. Against it those years look calm, and
a warm month seems to be followed by a cool one. In any other year the opposite holds.
"""

import numpy as np

from heatcast.arrays import Array
from heatcast.data.climate.climatology import out_of_sample_widening
from heatcast.sphere.latlon import EARTH_RADIUS_KM, LatLonGrid
from heatcast.sphere.remap import Grid
from heatcast.times import days_since_2000

# Both match pairs of real seasons, three years apart, in India and in North America (docs/noisy-unet.md).
_ABSORBED_DAYS = 11.0
_FADING_DAYS = 40.0
_LENGTH_SCALE_KM = 1000.0
_PATCHES_ACROSS_A_REGION = 8
_WAVES = 6
# Equal shares of the spectrum of an anomaly that fades exponentially.
_RADIANS_A_DAY = np.tan(np.pi / 2 * (np.arange(_WAVES) + 0.5) / _WAVES) / _FADING_DAYS


def drift_size(climate_times: Array, harmonics: int) -> float:
    """In standard deviations of the climate that was fitted to these times: 0.8 for a season, 0.1 for 45 years."""
    return float(np.sqrt(out_of_sample_widening(climate_times, harmonics, _ABSORBED_DAYS) ** 2 - 1))


def drift_phases(times: Array) -> Array:
    """(*times, pattern): how much of each pattern is there. Their sum has unit variance."""
    angles = days_since_2000(times)[..., None] * _RADIANS_A_DAY
    return np.asarray(np.concatenate([np.cos(angles), np.sin(angles)], axis=-1) / _WAVES**0.5, np.float32)


class DriftPatterns:
    def __init__(self, grid: Grid) -> None:
        from heatcast.sphere.noise import (
            noise_on,
        )  # it brings torch, which most readers of a store do without

        length_km = _LENGTH_SCALE_KM
        if isinstance(grid, LatLonGrid) and not grid.is_global:
            across_km = EARTH_RADIUS_KM * np.sqrt(grid.areas().sum())
            length_km = min(length_km, across_km / _PATCHES_ACROSS_A_REGION)
        self._noise = noise_on(grid, length_km)

    def draw(self, rng: np.random.Generator) -> Array:
        """(pattern, *grid)."""
        return self._noise.fields(np.stack([self._noise.coefficients(rng) for _ in range(2 * _WAVES)]))
