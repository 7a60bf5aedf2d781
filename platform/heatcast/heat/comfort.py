"""The wet-bulb globe temperature (WBGT) and the universal thermal climate index (UTCI), through thermofeel.

Temperatures are in kelvin, the wind is that at 10 m, and the sunshine is the downward flux at the ground in W m-2.
"""

from collections.abc import Callable
from functools import wraps

import numpy as np
import thermofeel

from heatcast.arrays import Array, ArrayOrTensor, library_of
from heatcast.heat.indices import relative_humidity, saturation_pressure

_STEFAN_BOLTZMANN = 5.670374e-8
# A forecast gives the sunshine over some hours, and neither its direction nor its direct share.
_COS_ZENITH, _DIRECT_SHARE, _ALBEDO = 0.7, 0.7, 0.2
# UTCI's polynomial holds within these.
_WIND_RANGE, _AIR_RANGE, _MOST_VAPOUR_HPA = (0.5, 17.0), (223.15, 323.15), 50.0


def _on_any_device(formula: Callable[..., Array]) -> Callable[..., ArrayOrTensor]:
    """thermofeel knows only NumPy, and its polynomials need double precision."""

    @wraps(formula)
    def on_host(*fields: ArrayOrTensor) -> ArrayOrTensor:
        if library_of(fields[0]) is np:
            return formula(*(np.asarray(field, dtype=np.float64) for field in fields))
        return fields[0].new_tensor(formula(*(field.cpu().double().numpy() for field in fields)))

    return on_host


def radiant_temperature(temperature: Array, sunshine: Array) -> Array:
    """Of a person standing in the open, if the sky and the ground radiate at the air's temperature."""
    sunshine, heat = np.maximum(sunshine, 0), _STEFAN_BOLTZMANN * temperature**4
    direct = _DIRECT_SHARE * sunshine
    radiant = thermofeel.calculate_mean_radiant_temperature(
        ssrd=sunshine,
        ssr=(1 - _ALBEDO) * sunshine,
        dsrp=direct / _COS_ZENITH,
        strd=heat,
        fdir=direct,
        strr=0.0,
        cossza=_COS_ZENITH,
    )
    return np.asarray(radiant)


def utci_at(temperature: Array, dewpoint: Array, wind: Array | float, radiant: Array) -> Array:
    """Beyond the polynomial's range, the index keeps the distance from the air's temperature that it has there."""
    air = np.clip(temperature, *_AIR_RANGE)
    vapour_hpa = np.minimum(saturation_pressure(np.minimum(dewpoint, air)) / 100, _MOST_VAPOUR_HPA)
    beyond = temperature - air
    index = thermofeel.calculate_utci(air, np.clip(wind, *_WIND_RANGE), radiant - beyond, ehPa=vapour_hpa)
    return np.asarray(index + beyond)


@_on_any_device
def utci(temperature: Array, dewpoint: Array, wind: Array, sunshine: Array) -> Array:
    return utci_at(temperature, dewpoint, wind, radiant_temperature(temperature, sunshine))


@_on_any_device
def utci_in_shade(temperature: Array, dewpoint: Array) -> Array:
    return utci_at(temperature, dewpoint, _WIND_RANGE[0], temperature)


@_on_any_device
def wbgt(temperature: Array, dewpoint: Array, wind: Array, sunshine: Array) -> Array:
    radiant, wind = radiant_temperature(temperature, sunshine), np.maximum(wind, _WIND_RANGE[0])
    return np.asarray(
        thermofeel.calculate_wbgt(temperature, radiant, wind, np.minimum(dewpoint, temperature))
    )


@_on_any_device
def simple_wbgt(temperature: Array, dewpoint: Array) -> Array:
    return np.asarray(thermofeel.calculate_wbgt_simple(temperature, relative_humidity(temperature, dewpoint)))
