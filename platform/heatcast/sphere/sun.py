"""The sun's position and the radiation at the top of the atmosphere, from the mean orbital elements."""

import numpy as np

from heatcast.arrays import Array
from heatcast.times import days_since_2000

SOLAR_CONSTANT_W_M2 = 1361.0


def _orbit(times: Array, grid_rank: int) -> tuple[Array, Array, Array]:
    """Declination, Greenwich hour angle (both radians) and the flux, shaped to broadcast over a grid."""
    days = (days_since_2000(times) - 0.5).reshape(*np.shape(times), *[1] * grid_rank)
    mean_longitude = np.radians(280.460 + 0.9856474 * days)
    anomaly = np.radians(357.528 + 0.9856003 * days)
    ecliptic = mean_longitude + np.radians(1.915 * np.sin(anomaly) + 0.020 * np.sin(2 * anomaly))
    obliquity = np.radians(23.439)
    right_ascension = np.arctan2(np.cos(obliquity) * np.sin(ecliptic), np.cos(ecliptic))
    hour_angle = (2 * np.pi * days + mean_longitude - right_ascension) % (2 * np.pi)
    distance = 1.00014 - 0.01671 * np.cos(anomaly) - 0.00014 * np.cos(2 * anomaly)
    return np.arcsin(np.sin(obliquity) * np.sin(ecliptic)), hour_angle, SOLAR_CONSTANT_W_M2 / distance**2


def cos_zenith(times: Array, latitude: Array, longitude: Array) -> Array:
    """(*times, *grid); negative at night."""
    declination, hour_angle, _ = _orbit(times, np.ndim(latitude))
    phi, lam = np.radians(latitude), np.radians(longitude)
    # The dot product with the direction of the sun: no trigonometry on arrays of the full size.
    return np.asarray(
        np.sin(phi) * np.sin(declination)
        + np.cos(phi) * np.cos(lam) * (np.cos(declination) * np.cos(hour_angle))
        - np.cos(phi) * np.sin(lam) * (np.cos(declination) * np.sin(hour_angle))
    )


def insolation(times: Array, latitude: Array, longitude: Array) -> Array:
    """Instantaneous incoming radiation in W m-2, shaped (*times, *grid)."""
    _, _, flux = _orbit(times, np.ndim(latitude))
    return np.asarray(flux * np.maximum(cos_zenith(times, latitude, longitude), 0))


def daily_insolation(times: Array, latitude: Array) -> Array:
    """The 24-hour mean of `insolation`."""
    declination, _, flux = _orbit(times, np.ndim(latitude))
    phi = np.radians(latitude)
    sunset = np.arccos(np.clip(-np.tan(phi) * np.tan(declination), -1, 1))
    height = sunset * np.sin(phi) * np.sin(declination) + np.cos(phi) * np.cos(declination) * np.sin(sunset)
    return np.asarray(flux / np.pi * height)
