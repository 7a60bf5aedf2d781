"""The vertical place of a field: a type of level, and a value on it."""

import re
from dataclasses import dataclass

import numpy as np
import xarray as xr

from heatcast.arrays import Array
from heatcast.errors import UserError

PRESSURE, HEIGHT, SURFACE = "pressure", "height", "surface"

_KIND_OF_GRIB_TYPE = {"isobaricInhPa": PRESSURE, "isobaricInPa": PRESSURE, "heightAboveGround": HEIGHT}
_PRESSURE_NAMES = "pressure_level isobaricinhpa isobaricinpa plev isobaric pressure"
_ANY_LEVEL_NAMES = "level lev levelist levels"
_HEIGHT_NAMES = "heightaboveground height_above_ground height"
_OTHER_NAMES = "hybrid model_level model_level_number sigma theta heightabovesea altitude depth"
_HECTOPASCALS_IN = {"pa": 0.01, "pascal": 0.01, "pascals": 0.01, "kpa": 10.0} | dict.fromkeys(
    ("hpa", "hectopascal", "hectopascals", "mb", "mbar", "millibar", "millibars"), 1.0
)
_METRES = ("m", "meter", "meters", "metre", "metres")
_NOT_PRESSURE = re.compile(r"model|hybrid|sigma|\beta\b|theta|isentrop|soil|depth|index|number")
_NOT_ABOVE_GROUND = re.compile(r"\bsea\b|altitude|depth|soil|below")
_USUAL_UPPER_LEVELS_HPA = (1, 2, 3, 5, 7, 10, 15, 20, 30, 40, 70)


@dataclass(frozen=True)
class Level:
    kind: str  # PRESSURE, HEIGHT above the ground, or the file's own word, such as "tropopause"
    value: float | None = None  # in hPa or m for the first two
    bottom: float | None = None  # of a layer
    is_certain: bool = True  # a scalar coordinate may be meant for another variable of its file

    @property
    def suffix(self) -> str:
        """What tells this level apart in a variable's name."""
        if self.kind == HEIGHT:
            return f"{self.value:g}m"
        return self.kind + "_".join(f"{edge:g}" for edge in (self.value, self.bottom) if edge is not None)

    def __str__(self) -> str:
        if self.kind in (PRESSURE, HEIGHT):
            return f"{self.value:g} {'hPa' if self.kind == PRESSURE else 'm above the ground'}"
        edges = " to ".join(f"{edge:g}" for edge in (self.value, self.bottom) if edge is not None)
        return f"{self.kind} {edges}".strip()


def kind_of_grib_type(type_of_level: str) -> str:
    return _KIND_OF_GRIB_TYPE.get(type_of_level, type_of_level)


def _base_name(coord: xr.DataArray) -> str:
    """Without the number that some tools add, as in `isobaric1` or `height_2`."""
    return re.sub(r"_?\d+$", "", str(coord.name).lower())


def is_vertical(coord: xr.DataArray) -> bool:
    names = f"{_PRESSURE_NAMES} {_ANY_LEVEL_NAMES} {_HEIGHT_NAMES} {_OTHER_NAMES}".split()
    return (
        _base_name(coord) in names
        or coord.attrs.get("standard_name") in ("air_pressure", "height", "model_level_number")
        or coord.attrs.get("axis") == "Z"
        or (coord.ndim == 1 and str(coord.attrs.get("units")).lower() in _HECTOPASCALS_IN)
    )


def levels_of(coord: xr.DataArray) -> list[Level]:
    """The levels along a vertical coordinate of NetCDF or Zarr."""
    values = np.atleast_1d(coord.values)
    if values.dtype.kind not in "iuf":
        raise UserError(f"Its levels '{coord.name}' are not numbers.")
    kind, values = _kind_and_values(coord, values.astype(np.float64))
    return [Level(kind, round(float(value), 3), is_certain=coord.ndim > 0) for value in values]


def _kind_and_values(coord: xr.DataArray, values: Array) -> tuple[str, Array]:
    name, units = _base_name(coord), str(coord.attrs.get("units", "")).strip().lower()
    words = [name, *(coord.attrs.get(key, "") for key in ("long_name", "standard_name"))]
    described = " ".join(map(str, words)).lower().replace("_", " ")
    if name in _OTHER_NAMES.split():
        return str(coord.name), values
    if units in _METRES or (name in _HEIGHT_NAMES.split() and not units):
        return (str(coord.name) if _NOT_ABOVE_GROUND.search(described) else HEIGHT), values
    if _NOT_PRESSURE.search(described) or (units and units not in _HECTOPASCALS_IN):
        return "level", values
    is_in_pascals = name == "isobaricinpa" or values.max() > 1100
    hectopascals = values * (0.01 if is_in_pascals else _HECTOPASCALS_IN.get(units, 1.0))
    if (
        units
        or name in _PRESSURE_NAMES.split()
        or "pressure" in described
        or _look_like_pressures(hectopascals)
    ):
        return PRESSURE, hectopascals
    return "level", values


def _look_like_pressures(values: Array) -> bool:
    """Whether bare numbers are levels in hPa, and do not count model levels."""
    is_usual = np.isin(values, _USUAL_UPPER_LEVELS_HPA) | ((values % 25 == 0) & (values > 0))
    counts_up = len(values) > 1 and (np.abs(np.diff(values)) == 1).all()
    return bool((is_usual.all() or (values.max() >= 500 and values.min() > 0)) and not counts_up)
