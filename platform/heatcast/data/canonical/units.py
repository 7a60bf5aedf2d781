"""Conversion of a file's units to the canonical ones."""

import re
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from heatcast.arrays import Array
from heatcast.data.canonical.variables import Variable
from heatcast.errors import UserError

GRAVITY = 9.80665
_UNSTATED = ("", "unknown", "none", "~", "-")
_HIGHEST_FLUX_W_M2 = 1000


@dataclass(frozen=True)
class Conversion:
    scale: float = 1.0
    offset: float = 0.0
    magnitude: bool = False  # files disagree on which way a flux counts

    def apply(self, values: Array) -> Array:
        """Convert floats in place, and return them."""
        with np.errstate(over="ignore"):
            if self.scale != 1:
                np.multiply(values, self.scale, out=values, dtype=np.float64, casting="same_kind")
            if self.offset:
                np.add(values, self.offset, out=values, dtype=np.float64, casting="same_kind")
        return np.abs(values, out=values) if self.magnitude else values

    def __str__(self) -> str:
        steps = [
            f"times {self.scale:.6g}" if self.scale != 1 else "",
            f"plus {self.offset:.6g}" if self.offset else "",
            "made positive" if self.magnitude else "",
        ]
        return ", ".join(filter(None, steps)) or "unchanged"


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
        "m gpm meter meters metre metres geopotentialmeter geopotentialmetre": _HEIGHT,
        "dam gpdm": Conversion(10 * GRAVITY),
    },
    "Pa": {
        "pa pascal pascals": _SAME,
        "hpa mb mbar millibar millibars": _HECTOPASCAL,
        "kpa": Conversion(1e3),
    },
    "m s-1": {
        "ms-1 m/s m/sec": _SAME,
        "kmh-1 km/h": Conversion(1 / 3.6),
        "kt kts knot knots": Conversion(1852 / 3600),
        "mph": Conversion(0.44704),
    },
    "kg kg-1": {"kgkg-1 kg/kg 1": _SAME, "gkg-1 g/kg": Conversion(1e-3)},
    "kg m-2": {"kgm-2 kg/m2 mm": _SAME, "cm": Conversion(10.0)},
    "kg m-1 s-1": {"kgm-1s-1 kg/m/s": _SAME},
    "W m-2": {"wm-2 w/m2": _FLUX},
    "m3 m-3": {"m3m-3 m3/m3 1 fraction": _SAME, "%": Conversion(0.01)},
    "1": {"1 0-1 fraction proportion": _SAME, "% percent": Conversion(0.01)},
    "K m2 kg-1 s-1": {"km2kg-1s-1 km2/kg/s": _SAME, "pvu": Conversion(1e-6)},
}


def _plain(units: str) -> str:
    text = units.lower().replace("²", "2").replace("³", "3").replace("⁻", "-").replace("¹", "1")
    return re.sub(r"degrees?|deg|[°º\s_*^().]", "", text.replace("℃", "c").replace("℉", "f"))


def standard_height_m(level_hpa: float) -> float:
    """About how high a pressure level lies."""
    return float(7500 * np.log(1013 / level_hpa))


def is_stated(units: str) -> bool:
    return _plain(units) not in _UNSTATED


def stated_conversion(canonical_units: str, units: str) -> Conversion | None:
    """How to bring values from these units to the canonical ones. None if there is no known way."""
    plain = _plain(units)
    known = _SPELLINGS[canonical_units].items()
    return next((convert for spellings, convert in known if plain in spellings.split()), None)


def same_units(first: str, second: str) -> bool:
    """Whether two spellings, such as K and kelvin, name the same units."""
    if _plain(first) == _plain(second):
        return True
    groups = (spellings.split() for known in _SPELLINGS.values() for spellings in known)
    return any(_plain(first) in group and _plain(second) in group for group in groups)


def is_accumulated(variable: Variable, units: str, sample: Callable[[], Array]) -> bool:
    """Whether a file holds a flux as the energy over some window."""
    if variable.units != "W m-2":
        return False
    if is_stated(units):
        return _plain(units) in ("jm-2", "j/m2", "wm-2s")
    values = sample()
    return bool((np.abs(values) > _HIGHEST_FLUX_W_M2).sum() > np.isfinite(values).sum() / 2)


def conversion(
    variable: Variable, units: str, sample: Callable[[], Array], *, level_hpa: float | None, is_global: bool
) -> Conversion:
    """How to bring values to canonical units. `sample` is read only where the units leave a doubt."""
    if known := stated_conversion(variable.units, units):
        return known
    if is_stated(units):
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
        case "K" if np.median(values) > 140:  # a few impossible cells must not decide
            return _SAME
        case "K" if 65 < highest < 140:
            return _FAHRENHEIT
        case "K":  # somewhere on Earth it is always above 65 F
            return _CELSIUS if is_global and not variable.on_levels and highest <= 65 else None
        case "m2 s-2" if level_hpa is not None and level_hpa <= 925:
            in_metres = mean / standard_height_m(level_hpa)
            return _SAME if in_metres > 3 else _HEIGHT if in_metres > 0.3 else None
        case "m2 s-2" if variable.name == "tau300_700":
            return _SAME if mean > 3e4 else _HEIGHT if 4000 < mean < 8000 else None
        case "m2 s-2" if variable.static:
            return _SAME if highest > 9000 else _HEIGHT if is_global else None
        case "m2 s-2":
            return _SAME if abs(values).max() > 1000 and variable.on_levels else None
        case "Pa":
            return _SAME if mean > 2e4 else _HECTOPASCAL if 200 < mean < 1200 else None
        case "W m-2":
            return _FLUX
        case "1" if highest > 1.5:
            return Conversion(0.01)
        case "kg kg-1" if highest > 0.1:
            return Conversion(1e-3)
    return _SAME
