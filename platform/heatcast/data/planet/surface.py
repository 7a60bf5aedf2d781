"""Turns the simulated flow into weather: continents, days, seasons, soil that dries under ridges, and humidity."""

import numpy as np

from heatcast.arrays import Array
from heatcast.data.canonical.units import GRAVITY
from heatcast.sphere.land import continents, covered_fraction
from heatcast.sphere.latlon import EARTH_RADIUS_KM, LatLonGrid
from heatcast.sphere.sun import daily_insolation, insolation
from heatcast.times import DAY, HOUR

LEVELS_HPA = (300, 500, 700, 1000)

# Latitude, longitude, half-widths in both, and height in metres.
_MOUNTAINS = [(33, 88, 7, 16, 4300), (42, 248, 14, 8, 1900), (-22, 292, 18, 4, 2800), (73, 320, 8, 14, 2300),
              (-90, 0, 18, 1e3, 3000), (0, 35, 18, 9, 1100)]  # fmt: skip
_STREAMFUNCTION_M2_S = (1e3 * EARTH_RADIUS_KM) ** 2 / 86400
_CORIOLIS_PER_S = 1e-4


class Surface:
    """Call `advance` once every six hours."""

    def __init__(self, grid: LatLonGrid) -> None:
        self.latitude, self.longitude = grid.centres()
        self.land = covered_fraction(continents(), grid)
        self.height_m = self.land * sum(
            height
            * np.exp(
                -(((self.latitude - lat) / dlat) ** 2)
                - (((self.longitude - lon + 180) % 360 - 180) / dlon) ** 2
            )
            for lat, lon, dlat, dlon, height in _MOUNTAINS
        )
        year = np.datetime64("2001-01-01") + np.arange(0, 365, 5) * DAY
        self._annual_sun = daily_insolation(year, self.latitude).mean(axis=0)
        self._dryness = np.zeros(grid.shape)

    def advance(self, time: np.datetime64, flow: Array) -> dict[str, Array]:
        now, land = np.array(time), self.land
        polar = np.sin(np.radians(self.latitude)) ** 2
        upper, lower = flow[:2] * _STREAMFUNCTION_M2_S * _CORIOLIS_PER_S * np.tanh(self.latitude / 20)
        zonal_mean = upper.mean(axis=1, keepdims=True)
        ridge = np.tanh((upper - zonal_mean) / 900)

        sun = daily_insolation(now - 25 * DAY, self.latitude)
        season = (sun - self._annual_sun) * (0.015 + 0.05 * land)
        afternoon = insolation(now - 2 * HOUR, self.latitude, self.longitude) - daily_insolation(
            now, self.latitude
        )
        # Ridges dry the soil over weeks, and dry soil heats the air: hot spells outlast single weather systems.
        self._dryness += (1.8 * ridge * sun / 400 - self._dryness) * 0.25 / 14
        spell = land * (5 * self._dryness + 1.5 * ridge * sun / 400)
        weather = flow[2] * (0.45 + 0.55 * land)
        t2m = 301 - 42 * polar**1.2 + season + afternoon * (0.0005 + 0.009 * land) + weather + spell
        t2m -= 0.0055 * self.height_m
        desert = np.exp(-(((np.abs(self.latitude) - 25) / 9) ** 2))
        depression = 3 + land * (2 + 9 * desert + 0.007 * afternoon) + spell + 0.15 * weather

        warmth = 1 - polar + season.mean(axis=1, keepdims=True) / 45
        geopotential = [
            base + swing * warmth + share * upper + (1 - share) * lower
            for base, swing, share in [(93000, 2000, 1), (56500, 1200, 0.6), (30500, 700, 0.3), (1100, 0, 0)]
        ]
        return {
            "2m_temperature": t2m,
            "2m_dewpoint_temperature": t2m - np.maximum(depression, 0.2),
            "geopotential": np.stack(geopotential),
            "volumetric_soil_water_layer_1": land
            * np.clip(0.3 - 0.18 * desert - 0.15 * self._dryness, 0.01, 0.5),
            "mean_top_net_long_wave_radiation_flux": -(215 + 1.6 * (t2m - 273) + 18 * ridge),
        }

    def static(self) -> dict[str, Array]:
        return {"land_sea_mask": self.land, "geopotential_at_surface": GRAVITY * self.height_m}
