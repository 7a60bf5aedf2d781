"""Latitude-longitude grids: regular or Gaussian, with or without poles, global or regional."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from heatcast.arrays import Array

if TYPE_CHECKING:
    import xarray as xr

EARTH_RADIUS_KM = 6371.0


def _edges(centres: Array) -> Array:
    if len(centres) == 1:
        return np.asarray(centres[0] + np.array([-0.5, 0.5]))
    middles = (centres[1:] + centres[:-1]) / 2
    return np.concatenate([[2 * centres[0] - middles[0]], middles, [2 * centres[-1] - middles[-1]]])


def circles_the_globe(longitude: Array) -> bool:
    """Whether ascending longitudes leave no gap wider than their spacing."""
    if len(longitude) < 3:
        return False
    return bool(longitude[0] + 360 - longitude[-1] < 1.5 * np.median(np.diff(longitude)))


@dataclass(frozen=True)
class LatLonGrid:
    """Cell centres in degrees, both ascending."""

    latitude: tuple[float, ...]
    longitude: tuple[float, ...]

    @classmethod
    def at(cls, latitude: Array, longitude: Array) -> LatLonGrid:
        return cls(tuple(map(float, latitude)), tuple(map(float, longitude)))

    @classmethod
    def of(cls, data: xr.Dataset | xr.DataArray) -> LatLonGrid:
        return cls.at(data["latitude"].values, data["longitude"].values)

    @classmethod
    def regular(cls, rows: int, columns: int, *, poles: bool = False) -> LatLonGrid:
        latitude = np.linspace(-90, 90, rows) if poles else (np.arange(rows) + 0.5) * 180 / rows - 90
        return cls.at(latitude, np.arange(columns) * 360 / columns)

    @classmethod
    def gaussian(cls, rows: int, columns: int | None = None) -> LatLonGrid:
        columns = columns or 2 * rows
        sines, _ = np.polynomial.legendre.leggauss(rows)
        return cls.at(np.degrees(np.arcsin(sines)), np.arange(columns) * 360 / columns)

    @property
    def shape(self) -> tuple[int, ...]:
        return len(self.latitude), len(self.longitude)

    @property
    def dims(self) -> tuple[str, ...]:
        return "latitude", "longitude"

    @property
    def coords(self) -> dict[str, tuple[str, Array, dict[str, str]]]:
        return {
            "latitude": ("latitude", np.array(self.latitude), {"units": "degrees_north"}),
            "longitude": ("longitude", np.array(self.longitude), {"units": "degrees_east"}),
        }

    @property
    def is_global(self) -> bool:
        return self._reaches_poles and circles_the_globe(np.array(self.longitude))

    @property
    def is_gaussian(self) -> bool:
        rows = len(self.latitude)
        return rows > 2 and np.allclose(self.latitude, self.gaussian(rows).latitude, atol=2e-3)

    @property
    def _reaches_poles(self) -> bool:
        if len(self.latitude) < 3:
            return False
        reach = 1.01 * np.diff(self.latitude).max()
        return bool(self.latitude[0] - reach <= -90 and self.latitude[-1] + reach >= 90)

    def latitude_edges(self) -> Array:
        """Midway between rows, stopping at the poles."""
        edges = np.clip(_edges(np.array(self.latitude)), -90, 90)
        if self._reaches_poles:
            edges[[0, -1]] = -90, 90
        return np.asarray(edges)

    def longitude_edges(self) -> Array:
        longitude = np.array(self.longitude)
        edges = _edges(longitude)
        if circles_the_globe(longitude):
            edges[0] = (longitude[0] + longitude[-1] - 360) / 2
            edges[-1] = edges[0] + 360
        return edges

    def areas(self) -> Array:
        """Cell areas on the unit sphere."""
        heights = np.diff(np.sin(np.radians(self.latitude_edges())))
        return np.outer(heights, np.radians(np.diff(self.longitude_edges())))

    def centres(self) -> tuple[Array, Array]:
        """Latitude and longitude of every cell, in degrees."""
        latitude, longitude = np.meshgrid(self.latitude, self.longitude, indexing="ij")
        return latitude, longitude

    def matches(self, other: LatLonGrid) -> bool:
        """Equal but for the rounding of coordinates in files."""
        return self.shape == other.shape and np.allclose(
            self.latitude + self.longitude, other.latitude + other.longitude, rtol=0, atol=2e-3
        )

    def __str__(self) -> str:
        size = "{} x {}".format(*self.shape)
        if self.is_global:
            poles = " with poles" if self.latitude[-1] == 90 else ""
            return f"{size} global {'Gaussian' if self.is_gaussian else 'latitude-longitude'} grid{poles}"
        return (
            f"{size} regional grid ({self.latitude[0]:.4g} to {self.latitude[-1]:.4g} N, "
            f"{self.longitude[0]:.4g} to {self.longitude[-1]:.4g} E)"
        )
