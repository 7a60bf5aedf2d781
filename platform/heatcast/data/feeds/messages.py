"""Checks that a GRIB message is whole and is the one that was wanted, and decodes it."""

import threading
from datetime import datetime
from typing import NamedTuple

import eccodes
import numpy as np

from heatcast.arrays import Array
from heatcast.data.canonical import variables
from heatcast.data.feeds.parameters import HIGHEST, LOWEST, SUNSHINE, Parameter
from heatcast.data.reading.grib_index import GribField, decode, index_message, placement
from heatcast.data.reading.placement import AtPoints
from heatcast.errors import UserError
from heatcast.runtime.web import PassingError
from heatcast.sphere.latlon import LatLonGrid
from heatcast.times import HOUR, label

_placements: dict[str, AtPoints] = {}  # by grid. Working one out takes longer than decoding 50 fields
_placing = threading.Lock()


class Wanted(NamedTuple):
    """One field of a feed."""

    variable: str
    cycle: datetime
    step: int = 0
    member: int = 0
    window_hours: int = 0  # of a maximum or a minimum

    def __str__(self) -> str:
        return f"{self.variable} of member {self.member} at step {self.step} from {label(self.cycle)} UTC"


def _is_wanted(field: GribField, wanted: Wanted, parameter: Parameter) -> bool:
    statistic = {HIGHEST: "max", LOWEST: "min", SUNSHINE: "summed"}.get(wanted.variable, "instant")
    is_named_plainly = field.name == "t2m" or statistic == "instant"
    return (
        field.name in parameter.decoded_names
        and (field.step_type == statistic or not is_named_plainly)
        and parameter.pressure_hpa in (None, field.level.value)
        and field.start == np.datetime64(wanted.cycle)
        and field.lead == wanted.step * HOUR
        and (field.member or 0) == wanted.member
        and not field.product
    )


def checked(message: bytes, wanted: Wanted, parameter: Parameter) -> GribField:
    """The wanted field's place in the message."""
    stated_length = int.from_bytes(message[8:16])
    if message[:4] != b"GRIB" or message[-4:] != b"7777" or stated_length != len(message):
        raise PassingError(
            f"the bytes for {wanted} are no whole GRIB message: cut off, or from a wrong range"
        )
    try:
        fields = index_message(message)
    except (eccodes.CodesInternalError, UserError, TypeError, ValueError, IndexError) as error:
        raise PassingError(f"the message for {wanted} is damaged ({error})") from error
    for field in fields:
        if _is_wanted(field, wanted, parameter):
            return field
    other = fields[0]
    raise PassingError(
        f"in place of {wanted}, the range holds {other.name} of member {other.product or other.member or 0} "
        f"at step {other.lead // HOUR} from {label(other.start)} UTC"
    )


def values_of(
    message: bytes, field: GribField, wanted: Wanted, parameter: Parameter
) -> tuple[LatLonGrid, Array]:
    """In canonical form and ERA5's units."""
    try:
        with _placing:
            if field.grid_id not in _placements:
                _placements[field.grid_id], _ = placement(message, field.part)
        points, values = _placements[field.grid_id], decode(message, field.part)
    except eccodes.CodesInternalError as error:
        raise PassingError(f"the message for {wanted} is damaged ({error})") from error
    values = np.take(values, points.points)
    if parameter.factor != 1:
        values *= parameter.factor
    low, high = variables.describe("t2m" if wanted.window_hours else wanted.variable).physical_range
    if wanted.variable == SUNSHINE:
        low, high = -np.inf, np.inf  # it may be a sum. Only a missing value fails
    if not low <= values.min() <= values.max() <= high:
        raise PassingError(f"{wanted} has missing or impossible values")
    return points.grid, values
