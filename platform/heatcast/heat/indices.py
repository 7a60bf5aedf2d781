"""How hot it feels. Temperatures are in kelvin and pressures in pascal."""

import numpy as np

from heatcast.arrays import Array

_FREEZING_K = 273.15
_STANDARD_PRESSURE_PA = 101_325.0
_PSYCHROMETER_PER_K = 6.5e-4  # c_p / (0.622 L) near 20 C
_NEWTON_STEPS = 8


def saturation_pressure(temperature: Array) -> Array:
    """Over water, by the form of Tetens's formula that the IFS uses."""
    return np.asarray(611.21 * np.exp(17.502 * (temperature - 273.16) / (temperature - 32.19)))


def relative_humidity(temperature: Array, dewpoint: Array) -> Array:
    """In per cent. A model may put the dewpoint above the temperature, which counts as saturation."""
    return np.asarray(
        100 * saturation_pressure(np.minimum(dewpoint, temperature)) / saturation_pressure(temperature)
    )


def heat_index(temperature: Array, dewpoint: Array) -> Array:
    return heat_index_from_humidity(temperature, relative_humidity(temperature, dewpoint))


def heat_index_from_humidity(temperature: Array, humidity_percent: Array) -> Array:
    """The US National Weather Service's procedure: Rothfusz's regression with its two adjustments."""
    t, h = (np.asarray(temperature, dtype=np.float64) - _FREEZING_K) * 1.8 + 32, humidity_percent
    mild = 0.5 * (t + 61 + (t - 68) * 1.2 + 0.094 * h)
    hot = (
        (-42.379 + 10.14333127 * h - 5.481717e-2 * h**2)
        + (2.04901523 - 0.22475541 * h + 8.5282e-4 * h**2) * t
        + (-6.83783e-3 + 1.22874e-3 * h - 1.99e-6 * h**2) * t**2
    )
    hot -= np.where((h < 13) & (t >= 80), (13 - h) / 4 * np.sqrt(np.maximum(17 - np.abs(t - 95), 0) / 17), 0)
    hot += np.where((h > 85) & (t >= 80) & (t <= 87), (h - 85) / 10 * (87 - t) / 5, 0)
    fahrenheit = np.where(t <= 40, t + 0 * h, np.where((mild + t) / 2 < 80, mild, hot))
    return np.asarray((fahrenheit - 32) / 1.8 + _FREEZING_K)


def wet_bulb(temperature: Array, dewpoint: Array, pressure: Array | float = _STANDARD_PRESSURE_PA) -> Array:
    """The isobaric wet-bulb temperature: the root of the psychrometric equation, by Newton's method."""
    vapour, cooling = saturation_pressure(np.minimum(dewpoint, temperature)), _PSYCHROMETER_PER_K * pressure
    estimate = np.asarray(temperature, dtype=np.float64)
    for _ in range(_NEWTON_STEPS):
        saturation = saturation_pressure(estimate)
        slope = saturation * 17.502 * (273.16 - 32.19) / (estimate - 32.19) ** 2
        estimate = estimate - (saturation - vapour - cooling * (temperature - estimate)) / (slope + cooling)
    return estimate
