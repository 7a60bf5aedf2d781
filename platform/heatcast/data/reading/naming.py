"""Gives a piece its canonical name and units. A field is its parameter and its type of level."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from heatcast.data.canonical import variables
from heatcast.data.canonical.units import Conversion, conversion, is_accumulated, stated_conversion
from heatcast.data.canonical.variables import Variable
from heatcast.data.reading.levels import HEIGHT, PRESSURE, SURFACE, Level
from heatcast.data.reading.pieces import LeftOut, Piece
from heatcast.data.reading.screening import possible_range
from heatcast.errors import UserError

_BY_STANDARD_NAME = 100  # the rank of a variable that only its standard name identifies
_NEAR_SURFACE = re.compile(r"(?<![\d.])2[ -]?m|near-surface")
_NOT_THE_GROUND = re.compile(r"isotherm|freezing|tropopause|cloud|max\w* wind|boundary|\d ?(hpa|mb)")
_EXTREME_OVER_HOURS = re.compile(r"m(?P<which>[xn])2t(?P<hours>\d+)")
_HIGHEST_LOWLAND = 1000


@dataclass(frozen=True)
class Overrides:
    """What the user says, against what the files say."""

    names: Mapping[str, str] = field(default_factory=dict)
    units: Mapping[str, str] = field(default_factory=dict)


def expected_name(name: str) -> str:
    """The canonical name of a variable, as far as its name alone tells."""
    variable, level_hpa = variables.lookup(name)
    if variable is None:
        return name
    return variables.at_level(variable.name, level_hpa) if level_hpa else variable.name


def identify(piece: Piece, level: Level | None, standard_name: str, overrides: Overrides) -> Piece | LeftOut:
    """Name a piece, which comes with the file's name and units, and find how its values convert."""
    is_renamed = piece.name_in_file in overrides.names
    piece = _with_window_from_name(replace(piece, name=overrides.names.get(piece.name_in_file, piece.name)))
    parameter, level_in_name = variables.lookup(piece.name)
    rank = _rank(parameter, piece.name)
    if parameter is None and not variables.describe(piece.name).units:
        parameter, rank = variables.lookup(standard_name)[0], _BY_STANDARD_NAME
    if level_in_name:
        level = Level(PRESSURE, level_in_name)
    if is_renamed and piece.name == "t2m" and piece.statistic in ("maximum", "minimum"):
        piece = replace(piece, statistic=None)

    name = _canonical_name(parameter, level, piece, is_renamed)
    is_of_another_variable = name and parameter and not parameter.on_levels and level and not level.is_certain
    piece = replace(piece, level=str(level) if level and not is_of_another_variable else "")
    if name:
        piece = replace(piece, name=name, is_known=True, rank=rank, limits=possible_range(name))
    else:
        piece = _named_as_unknown(piece, parameter, level)
    spellings = (piece.name, piece.name_in_file)
    stated = next((overrides.units[spelling] for spelling in spellings if spelling in overrides.units), None)
    piece = replace(piece, units_in_file=stated or piece.units_in_file)
    try:
        return _converted(piece, level) if name else _converted_if_possible(piece, parameter)
    except UserError as error:
        return piece.left_out(str(error))


def _with_window_from_name(piece: Piece) -> Piece:
    """ECMWF's `mx2t6` is the maximum over the six hours up to its time."""
    match = _EXTREME_OVER_HOURS.fullmatch(piece.name.lower())
    if match is None or piece.timing is None:
        return piece
    timing = piece.timing
    if timing.spans is None:
        timing = timing.with_windows(np.asarray(np.timedelta64(int(match["hours"]), "h")))
    return replace(piece, name="tasmax" if match["which"] == "x" else "tasmin", timing=timing)


def _rank(parameter: Variable | None, name: str) -> int:
    spellings = [] if parameter is None else [parameter.name, *parameter.aliases.split()]
    return spellings.index(name.lower()) if name.lower() in spellings else len(spellings)


def _canonical_name(parameter: Variable | None, level: Level | None, piece: Piece, is_renamed: bool) -> str:
    """The name of a parameter at a level, or nothing if heatcast has no such variable."""
    if parameter is None:
        return piece.name if variables.describe(piece.name).units else ""  # such as t2m_daily_max
    if not parameter.on_levels:
        is_tied_to_its_level = variables.names_its_level(piece.name) or is_renamed
        return parameter.name if is_tied_to_its_level or _is_near_the_ground(parameter, level) else ""
    if level is not None and level.kind == PRESSURE and level.value:
        return variables.at_level(parameter.name, level.value)
    if parameter.name == "z":
        return "z_surface" if _is_orography(piece, level) else ""
    height_m = level.value if level is not None and level.kind == HEIGHT else None
    if parameter.name == "t":
        is_said_to_be = level is None and _NEAR_SURFACE.search(piece.long_name.lower())
        return "t2m" if is_said_to_be or (height_m is not None and 1 <= height_m <= 2) else ""
    return f"{parameter.name}{height_m:g}" if parameter.name in ("u", "v") and height_m in (10, 100) else ""


def _is_near_the_ground(parameter: Variable, level: Level | None) -> bool:
    if level is None:
        return True
    if level.kind == HEIGHT and level.value is not None:
        return level.value <= 2
    # A temperature at the surface itself is that of the ground, not of the air.
    return level.kind == SURFACE and parameter.name == "sp"


def _is_orography(piece: Piece, level: Level | None) -> bool:
    if level is not None and level.kind == SURFACE:
        return True
    # ECMWF files orography under the first model level.
    could_be = level is None or (level.kind, level.value) == ("hybrid", 1)
    could_be |= level is not None and level.kind == HEIGHT and not level.is_certain
    if not could_be or _NOT_THE_GROUND.search(piece.long_name.lower()):
        return False
    first = piece.sample()
    if not (first < _HIGHEST_LOWLAND).any():
        return False
    last = first if piece.timing is None else piece.field_in_file(len(piece.timing.places) - 1)
    return not (np.abs(last - first) > 1 + 1e-3 * np.nanmax(np.abs(first))).any()


def _named_as_unknown(piece: Piece, parameter: Variable | None, level: Level | None) -> Piece:
    """A field that is none of heatcast's, under a name that cannot be mistaken for one."""
    if level is None:
        return piece
    if level.kind == PRESSURE and level.value:
        return replace(piece, name=variables.at_level(piece.name, level.value))
    if parameter is not None and (parameter.name == "z" or not parameter.on_levels):
        return replace(piece, name=f"{piece.name}_{level.suffix}").by_rule("other levels")
    return replace(piece, qualifier="_".join(filter(None, (level.suffix, piece.qualifier))))


def _converted(piece: Piece, level: Level | None) -> Piece:
    variable = variables.describe(piece.name)
    piece = replace(piece, units=variable.units)
    if is_accumulated(variable, piece.units_in_file, piece.sample):
        return replace(piece, statistic="sum")  # `accumulations` makes a flux of it, with all files at hand
    level_hpa = level.value if level is not None and level.kind == PRESSURE and variable.on_levels else None
    convert = conversion(
        variable, piece.units_in_file, piece.sample, level_hpa=level_hpa, is_global=piece.grid.is_global
    )
    if variables.lookup(piece.name)[0] is None and convert != Conversion():
        piece = piece.by_rule("units of further variables")
    return replace(piece, convert=convert)


def _converted_if_possible(piece: Piece, parameter: Variable | None) -> Piece:
    """A known parameter at an unknown level gets the parameter's units. Anything else keeps the file's."""
    convert = None if parameter is None else stated_conversion(parameter.units, piece.units_in_file)
    if parameter is None or convert is None:
        return replace(piece, units=piece.units_in_file)
    if convert != Conversion():
        piece = piece.by_rule("units of further variables")
    return replace(piece, units=parameter.units, convert=convert)
