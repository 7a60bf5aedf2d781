"""Finds impossible values: those outside a variable's physical range, and undeclared codes for "missing"."""

from dataclasses import dataclass

import numpy as np

from heatcast.arrays import Array
from heatcast.data.canonical import variables
from heatcast.data.canonical.units import GRAVITY, standard_height_m
from heatcast.heat.variables import DERIVED_HEAT

# NetCDF's default fill is 1e37, and CMIP's is 1e20.
ANY_NUMBER = (-1e19, 1e19)
_CODES = np.array(
    [-999, -999.9, -999.99, -9999, -9999.9, -9999.99, -32767, -32768, -99999, -999999], np.float32
)
# For variables that have no bounds as a model's output.
_IN_FILES = {
    "sst": (200.0, 350.0),
    **{name: heat.possible_kelvin for name, heat in DERIVED_HEAT.items()},
    "si10": (-5.0, 200.0),
    "ivt": (-100.0, 9000.0),
    "tau300_700": (0.0, 9e4),
    "pv": (-10.0, 10.0),
    "lsm": (-0.5, 1.5),
    "z_surface": (-2e4, 9e4),
}


@dataclass(frozen=True)
class Finding:
    """Impossible values that a read turned into NaN."""

    name: str
    origin: str
    starts: Array  # of the records that had some
    leads: Array
    example: float


def possible_range(name: str) -> tuple[float, float]:
    """The lowest and the highest value that a canonical variable can have in a file."""
    variable, level_hpa = variables.lookup(name)
    if variable is not None and variable.name == "z" and level_hpa:
        height_m = standard_height_m(level_hpa)
        margin_m = 0.3 * abs(height_m) + 1600
        return GRAVITY * (height_m - margin_m), GRAVITY * (height_m + margin_m)
    low, high = _IN_FILES.get(name) or variables.describe(name).physical_range
    return max(low, ANY_NUMBER[0]), min(high, ANY_NUMBER[1])


def looks_like_fill(values: Array) -> Array:
    """Where values are missing, or are a fill value or a code for it."""
    return np.asarray(~(np.abs(values) < ANY_NUMBER[1]) | np.isin(values, _CODES))


def _extremes(values: Array) -> tuple[Array, Array]:
    """The lowest and the highest number in each field of (..., latitude, longitude)."""
    return np.fmin.reduce(values, axis=(-2, -1)), np.fmax.reduce(values, axis=(-2, -1))


def blank_codes(values: Array) -> dict[int, float]:
    """Turn codes such as -9999 into NaN, in place, where they lie far below the rest of their field.

    Takes (record, member, latitude, longitude), and returns an example for each record that had some.
    """
    examples = {}
    lowest = np.fmin.reduce(values, axis=(-2, -1))
    for record, member in np.argwhere(np.isin(lowest, _CODES)):
        field, code = values[record, member], lowest[record, member]
        is_code = field == code
        if not (field[~is_code] < code / 2).any():
            field[is_code] = np.nan
            examples[int(record)] = float(code)
    return examples


def blank_outside(
    values: Array, limits: tuple[float, float], *, spare_whole: bool = False
) -> dict[int, float]:
    """Turn values outside the limits into NaN, in place, and return an example as `blank_codes` does.

    With `spare_whole`, a field that varies but has no possible value is kept, for its units to be looked at.
    """
    examples = {}
    low, high = limits
    lowest, highest = _extremes(values)
    for record, member in np.argwhere((lowest < low) | (highest > high)):
        least, most = float(lowest[record, member]), float(highest[record, member])
        examples[int(record)] = least if least < low else most
        if spare_whole and (most < low or least > high) and ANY_NUMBER[0] < least < most < ANY_NUMBER[1]:
            continue
        field = values[record, member]
        field[(field < low) | (field > high)] = np.nan
    return examples
