"""Cuts a forecast's steps into days and nights, which begin at other times at each longitude.

A forecast of n days holds n afternoons at every place. The products are worked out for each place's own n days,
and only `on_dates` moves them to the calendar dates that the whole map shares.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np

from heatcast.arrays import Array
from heatcast.heat.peaks import FEWEST_SAMPLES, missed_by_sampling
from heatcast.times import DAY, HOUR, hour_of_day

_DAWN, _NOON, _AFTERNOON, _MIDNIGHT = 6, 12, 15, 24  # in mean solar time
LONGEST_STEP_HOURS = 24 // FEWEST_SAMPLES  # from which a day's high can be estimated
_NEAR_AFTERNOON_HOURS = 3


class Zone(NamedTuple):
    """Neighbouring columns whose days hold the same steps. Step 0 is the start."""

    columns: slice
    day_end: int  # the last step of the first day
    night_end: int  # that of the night before it, which runs from noon to noon
    is_dawn_ahead: bool  # or else the coolest hour of that night is past at the start
    days_late: int  # how far the first day's date lies after the map's first date


def _hours_to_afternoon(start: np.datetime64, hours_east: Array) -> Array:
    """More than 0, and at most 24."""
    solar_hour = hour_of_day(np.asarray(start)) + hours_east
    return np.asarray(24 - (solar_hour - _AFTERNOON) % 24)


def first_date(start: np.datetime64) -> np.datetime64:
    """The date of the first afternoon at Greenwich."""
    return np.datetime64((start + (24 - _AFTERNOON) * HOUR).astype("datetime64[D]"))


def hours_east_of(longitude: Array) -> Array:
    return np.asarray(((longitude + 180) % 360 - 180) / 15)


def local_zones(start: np.datetime64, longitude: Array, step_hours: int) -> list[Zone]:
    hours_east = hours_east_of(longitude)
    afternoon = _hours_to_afternoon(start, hours_east)
    by_column = np.column_stack(
        [
            np.ceil((afternoon + _MIDNIGHT - _AFTERNOON) / step_hours) - 1,
            np.floor((afternoon + _NOON - _AFTERNOON) / step_hours),
            afternoon + _DAWN - _AFTERNOON >= 0,
            np.rint((afternoon + hours_east - _hours_to_afternoon(start, np.zeros(1))) / 24),
        ]
    ).astype(int)
    firsts = [0, *(1 + np.flatnonzero(np.diff(by_column, axis=0).any(axis=1))).tolist()]
    zones = []
    for first, stop in zip(firsts, [*firsts[1:], len(longitude)], strict=True):
        day_end, night_end, is_dawn_ahead, days_late = by_column[first].tolist()
        zones.append(Zone(slice(first, stop), day_end, night_end, bool(is_dawn_ahead), days_late))
    return zones


def lead_zones(steps_per_day: int) -> list[Zone]:
    """Day n is the 24 hours up to lead 24 n, everywhere."""
    return [Zone(slice(None), steps_per_day, steps_per_day, is_dawn_ahead=True, days_late=0)]


def dates_of(start: np.datetime64, days: int, kind: str, days_to_first_date: int = 1) -> Array | None:
    """The date of each day: `local` ones, or those of daily `data`. Days by `lead` have none."""
    if kind == "lead":
        return None
    first = (
        first_date(start) if kind == "local" else (start + days_to_first_date * DAY).astype("datetime64[D]")
    )
    return np.asarray(first + np.arange(days))


def misses_afternoon(start: np.datetime64, longitude: Array, lead_hours: Array, days: int) -> Array:
    """(day, column): whether the afternoon falls deep between two leads that are too far apart to show it."""
    afternoon = _hours_to_afternoon(start, hours_east_of(longitude)) + 24 * np.arange(days)[:, None]
    after = np.minimum(np.searchsorted(lead_hours, afternoon), len(lead_hours) - 1)
    is_long = np.diff(lead_hours, prepend=0)[after] > LONGEST_STEP_HOURS
    nearest = np.minimum(
        abs(lead_hours[after] - afternoon), abs(lead_hours[np.maximum(after - 1, 0)] - afternoon)
    )
    return np.asarray(is_long & (nearest > _NEAR_AFTERNOON_HOURS))


def on_dates(values: Array, zones: list[Zone]) -> Array:
    """(day, ..., column) by each place's own days, to the map's dates. A date that a place lacks is NaN."""
    moved = values.astype(np.float32) if any(zone.days_late for zone in zones) else values
    for zone in (zone for zone in zones if zone.days_late):
        moved[..., zone.columns] = np.roll(values[..., zone.columns], zone.days_late, axis=0)
        moved[0 if zone.days_late > 0 else -1, ..., zone.columns] = np.nan
    return moved


@dataclass(frozen=True)
class Series:
    """One variable at ascending steps, which may skip some. What it gives is (day, member, row, column)."""

    values: Array  # (step, member, row, column)
    steps: Array  # the number of each
    steps_per_day: int
    zones: list[Zone]
    earlier: Array | None = None  # (step, 1, row, column): the steps just before, which all members share

    def highs(self, days: range, *, estimated: bool = False) -> Array:
        """With `estimated`, what lies between the steps is added."""
        highs = self._reduced(lambda values, _: values.max(axis=0), days, "day_end", is_whole=False)
        if estimated:
            highs += self._reduced(self._missed, days, "day_end", is_whole=True)
        return highs

    def means(self, days: range) -> Array:
        def mean(values: Array, steps: Array) -> Array:
            return np.asarray(values[self._evenly_spaced(steps) or slice(None)].mean(axis=0))

        return self._reduced(mean, days, "day_end", is_whole=True)

    def lows(self, days: range) -> Array:
        """Of the night before each day. The first is NaN where it is past."""
        lows = self._reduced(lambda values, _: values.min(axis=0), days, "night_end", is_whole=False)
        if days.start == 0:
            lows[0, ..., self.is_first_night_past] = np.nan
        return lows

    @property
    def is_first_night_past(self) -> Array:
        """For each column, whether that night's coolest hour lies before all that is known."""
        is_past = np.zeros(self.values.shape[-1], dtype=bool)
        for zone in self.zones:
            is_cut = zone.night_end - self.steps_per_day + 1 < self._known_steps[0]
            is_past[zone.columns] = is_cut and not zone.is_dawn_ahead
        return is_past

    @cached_property
    def _known_steps(self) -> Array:
        count_before = 0 if self.earlier is None else len(self.earlier)
        return np.array([*range(self.steps[0] - count_before, self.steps[0]), *self.steps])

    def _evenly_spaced(self, steps: Array) -> slice | list[int] | None:
        """The positions of the most of a day's steps that are evenly spaced over its 24 hours."""
        if len(steps) == self.steps_per_day:
            return slice(None)
        for stride in (stride for stride in range(2, self.steps_per_day) if self.steps_per_day % stride == 0):
            positions = np.flatnonzero((steps[-1] - steps) % stride == 0)
            if len(positions) * stride == self.steps_per_day:
                return list(positions.tolist())
        return None

    def _missed(self, values: Array, steps: Array) -> Array:
        """How far the day's true high lies above the highest of its steps."""
        if (chosen := self._evenly_spaced(steps)) is None:
            return np.zeros(values.shape[1:], dtype=np.float32)
        missed = np.asarray(missed_by_sampling(values[chosen]))
        if len(steps) == self.steps_per_day:
            return missed
        return np.asarray(np.maximum(values[chosen].max(axis=0) + missed - values.max(axis=0), 0))

    def _reduced(
        self,
        reduce: Callable[[Array, Array], Array],
        days: range,
        end: Literal["day_end", "night_end"],
        *,
        is_whole: bool,
    ) -> Array:
        """`reduce` takes a day's values and their steps. A day with none is NaN."""
        result = np.empty((len(days), *self.values.shape[1:]), dtype=np.float32)
        for zone in self.zones:
            for position, window in enumerate(self._windows(days, getattr(zone, end), is_whole=is_whole)):
                steps = self._known_steps[window]
                values = reduce(self._values(window, zone.columns), steps) if len(steps) else np.nan
                result[position, ..., zone.columns] = values
        return result

    def _windows(self, days: range, first_end: int, *, is_whole: bool) -> Iterator[slice]:
        """Each day's part of the known steps. One that passes them is cut, or moved if it must be whole."""
        earliest, latest = self._known_steps[[0, -1]]
        span = self.steps_per_day - 1
        for day in days:
            last = first_end + day * self.steps_per_day
            if is_whole:
                last = min(max(last, earliest + span), latest)
            first, last = np.clip([last - span, last], earliest, latest)
            yield slice(*np.searchsorted(self._known_steps, [first, last + 1]).tolist())

    def _values(self, window: slice, columns: slice) -> Array:
        count_before = len(self._known_steps) - len(self.steps)
        forecast = self.values[
            max(0, window.start - count_before) : max(0, window.stop - count_before), ..., columns
        ]
        if self.earlier is None or window.start >= count_before:
            return forecast
        shared = self.earlier[window, ..., columns]
        # A gap in the record must not blank what the members do know.
        return np.concatenate([np.where(np.isnan(shared), self.values[:1, ..., columns], shared), forecast])
