"""How hot it feels. Temperatures are in kelvin and pressures in pascal.

Each function takes NumPy arrays, or tensors on any device.
"""

import numpy as np

from heatcast.arrays import ArrayOrTensor, library_of

_FREEZING_K = 273.15
_STANDARD_PRESSURE_PA = 101_325.0
_PSYCHROMETER_PER_K = 6.5e-4  # c_p / (0.622 L) near 20 C
_NEWTON_STEPS = 8


def _precise(values: ArrayOrTensor) -> ArrayOrTensor:
    """Double precision on the host. On a GPU that is slow, and single precision errs by under 0.001 K here."""
    return np.asarray(values, dtype=np.float64) if library_of(values) is np else values


def _vapour_pressure(temperature: ArrayOrTensor, dewpoint: ArrayOrTensor) -> ArrayOrTensor:
    """A model may put the dewpoint above the temperature, which counts as saturation."""
    return saturation_pressure(library_of(dewpoint).minimum(dewpoint, temperature))


def saturation_pressure(temperature: ArrayOrTensor) -> ArrayOrTensor:
    """Over water, by the form of Tetens's formula that the IFS uses."""
    return 611.21 * library_of(temperature).exp(17.502 * (temperature - 273.16) / (temperature - 32.19))


def relative_humidity(temperature: ArrayOrTensor, dewpoint: ArrayOrTensor) -> ArrayOrTensor:
    """In per cent."""
    return 100 * _vapour_pressure(temperature, dewpoint) / saturation_pressure(temperature)


def heat_index(temperature: ArrayOrTensor, dewpoint: ArrayOrTensor) -> ArrayOrTensor:
    return heat_index_from_humidity(temperature, relative_humidity(temperature, dewpoint))


def heat_index_from_humidity(temperature: ArrayOrTensor, humidity_percent: ArrayOrTensor) -> ArrayOrTensor:
    """The US National Weather Service's procedure: Rothfusz's regression with its two adjustments."""
    xp = library_of(temperature)
    t, h = (_precise(temperature) - _FREEZING_K) * 1.8 + 32, humidity_percent  # Fahrenheit, and per cent
    mild = 0.5 * (t + 61 + (t - 68) * 1.2 + 0.094 * h)
    hot = (
        (-42.379 + 10.14333127 * h - 5.481717e-2 * h**2)
        + (2.04901523 - 0.22475541 * h + 8.5282e-4 * h**2) * t
        + (-6.83783e-3 + 1.22874e-3 * h - 1.99e-6 * h**2) * t**2
    )
    dry_relief = (13 - h) / 4 * xp.sqrt(xp.clip(17 - abs(t - 95), 0, None) / 17)
    humid_excess = (h - 85) / 10 * (87 - t) / 5
    hot = hot - dry_relief * ((h < 13) & (t >= 80)) + humid_excess * ((h > 85) & (t >= 80) & (t <= 87))
    fahrenheit = xp.where(t <= 40, t + 0 * h, xp.where((mild + t) / 2 < 80, mild, hot))
    return (fahrenheit - 32) / 1.8 + _FREEZING_K


def wet_bulb(
    temperature: ArrayOrTensor, dewpoint: ArrayOrTensor, pressure: ArrayOrTensor = _STANDARD_PRESSURE_PA
) -> ArrayOrTensor:
    """The isobaric wet-bulb temperature: the root of the psychrometric equation, by Newton's method."""
    vapour, cooling = _vapour_pressure(temperature, dewpoint), _PSYCHROMETER_PER_K * pressure
    estimate = _precise(temperature)
    for _ in range(_NEWTON_STEPS):
        saturation = saturation_pressure(estimate)
        slope = saturation * 17.502 * (273.16 - 32.19) / (estimate - 32.19) ** 2
        estimate = estimate - (saturation - vapour - cooling * (temperature - estimate)) / (slope + cooling)
    return estimate
