"""Conversion of a file's units to the canonical ones."""

import re
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from heatcast.arrays import Array
from heatcast.data.variables import Variable
from heatcast.errors import UserError

GRAVITY = 9.80665
_TYPICAL_OLR_W_M2 = 240.0


@dataclass(frozen=True)
class Conversion:
    scale: float = 1.0
    offset: float = 0.0
    magnitude: bool = False  # files disagree on which way a flux counts

    def __call__(self, values: Array) -> Array:
        if (self.scale, self.offset) != (1.0, 0.0):
            values = values.astype(np.float64) * self.scale + self.offset
        return np.abs(values) if self.magnitude else values


_SAME = Conversion()
_CELSIUS = Conversion(offset=273.15)
_FAHRENHEIT = Conversion(5 / 9, 273.15 - 32 * 5 / 9)
_HEIGHT = Conversion(GRAVITY)
_HECTOPASCAL = Conversion(100.0)
_FLUX = Conversion(magnitude=True)

# Keyed by the canonical units; spellings are as `_plain` leaves them.
_SPELLINGS: dict[str, dict[str, Conversion]] = {
    "K": {"k kelvin kelvins": _SAME, "c celsius centigrade": _CELSIUS, "f fahrenheit": _FAHRENHEIT},
    "m2 s-2": {
        "m2s-2 m2/s2 jkg-1 j/kg": _SAME,
        "m gpm meter meters metre metres": _HEIGHT,
        "dam gpdm": Conversion(10 * GRAVITY),
    },
    "Pa": {
        "pa pascal pascals": _SAME,
        "hpa mb mbar millibar millibars": _HECTOPASCAL,
        "kpa": Conversion(1e3),
    },
    "m s-1": {"ms-1 m/s": _SAME, "kmh-1 km/h": Conversion(1 / 3.6), "kt knot knots": Conversion(1852 / 3600)},
    "kg kg-1": {"kgkg-1 kg/kg 1": _SAME, "gkg-1 g/kg": Conversion(1e-3)},
    "kg m-2": {"kgm-2 kg/m2 mm": _SAME},
    "kg m-1 s-1": {"kgm-1s-1 kg/m/s": _SAME},
    "W m-2": {"wm-2 w/m2": _FLUX},
    "m3 m-3": {"m3m-3 m3/m3 1 fraction": _SAME, "%": Conversion(0.01)},
    "1": {"1 0-1 fraction proportion": _SAME, "% percent": Conversion(0.01)},
    "K m2 kg-1 s-1": {"km2kg-1s-1 km2/kg/s": _SAME, "pvu": Conversion(1e-6)},
}


def _plain(units: str) -> str:
    text = units.lower().replace("²", "2").replace("³", "3").replace("⁻", "-").replace("¹", "1")
    return re.sub(r"degrees?|deg|[°º\s_*^().]", "", text.replace("℃", "c").replace("℉", "f"))


def conversion(
    variable: Variable, units: str, sample: Callable[[], Array], *, level_hpa: float | None, is_global: bool
) -> Conversion:
    """How to bring values to canonical units. `sample` is read only where the units leave a doubt."""
    plain = _plain(units)
    for spellings, known in _SPELLINGS[variable.units].items():
        if plain in spellings.split():
            return known
    accumulated = variable.units == "W m-2" and plain in ("jm-2", "j/m2", "wm-2s")
    if plain not in ("", "unknown", "none", "~", "-") and not accumulated:
        raise UserError(
            _doubt(variable, f"has units '{units}', which cannot be converted to {variable.units}")
        )
    values = sample()
    values = values[np.isfinite(values)]
    inferred = _infer(variable, values, level_hpa, is_global) if values.size else _SAME
    if inferred is None:
        span = f"{values.min():.4g} to {values.max():.4g}"
        raise UserError(_doubt(variable, f"has no units, and its values ({span}) leave them in doubt"))
    return inferred


def _doubt(variable: Variable, problem: str) -> str:
    return (
        f"Its {variable.long_name} {problem}. Correct the file's units attribute, or state the units "
        "under data.units in the experiment (--units NAME=UNITS for inspect and score)."
    )


def _infer(variable: Variable, values: Array, level_hpa: float | None, is_global: bool) -> Conversion | None:
    mean, highest = float(np.mean(values, dtype=np.float64)), float(values.max())
    match variable.units:
        case "K" if values.min() > 140:
            return _SAME
        case "K" if 65 < highest < 140:
            return _FAHRENHEIT
        case "K":  # somewhere on Earth it is always above 65 F
            return _CELSIUS if is_global and not variable.on_levels and highest <= 65 else None
        case "m2 s-2" if level_hpa is not None and level_hpa <= 925:
            standard_height_m = 7500 * np.log(1013 / level_hpa)
            return _SAME if mean > 3 * standard_height_m else _HEIGHT
        case "m2 s-2" if variable.static:
            return _SAME if highest > 9000 else _HEIGHT if is_global else None
        case "m2 s-2":
            return _SAME if abs(values).max() > 1000 and variable.on_levels else None
        case "Pa":
            return _SAME if mean > 2e4 else _HECTOPASCAL if 200 < mean < 1200 else None
        case "W m-2" if abs(mean) < 1000:
            return _FLUX
        case "W m-2":  # accumulated: files do not say over how long, but the periods are far apart
            periods_s = 3600 * np.array([1, 3, 6, 12, 24])
            misfit = np.abs(np.log(abs(mean) / periods_s / _TYPICAL_OLR_W_M2))
            return (
                Conversion(1 / float(periods_s[misfit.argmin()]), magnitude=True)
                if misfit.min() < 0.3
                else None
            )
        case "1" if highest > 1.5:
            return Conversion(0.01)
        case "kg kg-1" if highest > 0.1:
            return Conversion(1e-3)
    return _SAME
