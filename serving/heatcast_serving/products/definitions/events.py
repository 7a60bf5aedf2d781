"""The table of events whose chances are forecast.

An event happens on a day when all its conditions hold, which `counting/conditions.py` works out. So it implies every
event whose conditions are among its own.
"""

from dataclasses import dataclass
from typing import Literal, TypeAlias

Condition: TypeAlias = Literal[
    "hot",
    "in_heatwave",
    "among_hottest_of_year",
    "long_or_dangerous",
    "without_relief",
    "dangerous",
    "in_dangerous_spell",
    "beside_dangerous_night",
    "hot_night",
    "excess_heat",
    "above_date_record",
    "above_year_record",
]
Requirement: TypeAlias = Literal["a climate", "nights", "daily means", "a climate of 20 years"]


@dataclass(frozen=True)
class Event:
    name: str
    title: str  # `layers.py` fills in the limits
    conditions: tuple[Condition, ...]
    requires: tuple[Requirement, ...] = ()
    is_fallback: bool = False  # with a climate, it is made only if a warning rule names it
    is_calibrated: bool = True  # a record cannot be, since the validation years are among those that set it

    def implies(self, other: "Event") -> bool:
        return set(other.conditions) < set(self.conditions)


_SEVERE: tuple[Condition, ...] = ("hot", "among_hottest_of_year", "long_or_dangerous")
_DANGEROUS_SPELL: tuple[Condition, ...] = ("dangerous", "in_dangerous_spell")

# An event stands after those that it implies.
_TABLE = (
    Event(
        "hot_day",
        "a hot day (above the local {percentile}th percentile and {floor})",
        ("hot",),
        ("a climate",),
    ),
    Event("heatwave", "a heatwave ({days} hot days running)", ("hot", "in_heatwave"), ("a climate",)),
    Event(
        "severe_heat",
        "severe heat (among the year's hottest days, and long or dangerous)",
        _SEVERE,
        ("a climate",),
    ),
    Event(
        "extreme_heat",
        "extreme heat (severe, in a heatwave, {without_relief})",
        (*_SEVERE, "in_heatwave", "without_relief"),
        ("a climate",),
    ),
    Event("dangerous_day", "a dangerous day ({dangers})", ("dangerous",), is_fallback=True),
    Event(
        "dangerous_spell", "a dangerous spell ({days} such days running)", _DANGEROUS_SPELL, is_fallback=True
    ),
    Event(
        "dangerous_nights",
        "a dangerous spell with a night no cooler than {dangerous_night}",
        (*_DANGEROUS_SPELL, "beside_dangerous_night"),
        ("nights",),
        is_fallback=True,
    ),
    Event("hot_night", "a hot night (no cooler than {hot_night})", ("hot_night",), ("nights",)),
    Event("excess_heat", "a positive excess heat factor", ("excess_heat",), ("a climate", "daily means")),
    Event(
        "record_for_date",
        "a record for the date (above all its highs of {record_years})",
        ("above_date_record",),
        ("a climate of 20 years",),
        is_calibrated=False,
    ),
    Event(
        "record_for_year",
        "a record for any time of year (above all highs of {record_years})",
        ("above_date_record", "above_year_record"),
        ("a climate of 20 years",),
        is_calibrated=False,
    ),
)
EVENTS = {event.name: event for event in _TABLE}


def implied_by(name: str) -> list[str]:
    """The events that must happen where this one does."""
    return [other.name for other in _TABLE if name in EVENTS and EVENTS[name].implies(other)]
