"""Cuts a forecast's steps into days and nights, which begin at other times at each longitude.

A forecast of n days holds n afternoons at every place. The products are worked out for each place's own n days,
and only `on_dates` moves them to the calendar dates that the whole map shares.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from heatcast.arrays import Array
from heatcast.heat.peaks import missed_by_sampling
from heatcast.times import DAY, HOUR, hour_of_day

_DAWN, _NOON, _AFTERNOON, _MIDNIGHT = 6, 12, 15, 24  # in mean solar time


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


def dates_of(start: np.datetime64, days: int, kind: str) -> Array | None:
    """The date of each day: `local` ones, or those of daily `data`. Days by `lead` have none."""
    if kind == "lead":
        return None
    first = first_date(start) if kind == "local" else (start + DAY).astype("datetime64[D]")
    return np.asarray(first + np.arange(days))


def on_dates(values: Array, zones: list[Zone]) -> Array:
    """(day, ..., column) by each place's own days, to the map's dates. A date that a place lacks is NaN."""
    moved = values.astype(np.float32) if any(zone.days_late for zone in zones) else values
    for zone in (zone for zone in zones if zone.days_late):
        moved[..., zone.columns] = np.roll(values[..., zone.columns], zone.days_late, axis=0)
        moved[0 if zone.days_late > 0 else -1, ..., zone.columns] = np.nan
    return moved


@dataclass(frozen=True)
class Series:
    """One variable at consecutive steps. What it gives is (day, member, row, column)."""

    values: Array  # (step, member, row, column)
    first_step: int
    steps_per_day: int
    zones: list[Zone]
    earlier: Array | None = None  # (step, 1, row, column): the steps just before, which all members share

    def highs(self, days: range, *, estimated: bool = False, later_steps: int = 0) -> Array:
        """With `estimated`, what lies between the steps is added. `later_steps` moves each day's end."""
        highs = self._reduced(np.max, days, lambda zone: zone.day_end + later_steps, is_whole=False)
        if estimated:
            highs += self._reduced(_missed, days, lambda zone: zone.day_end, is_whole=True)
        return highs

    def means(self, days: range) -> Array:
        return self._reduced(np.mean, days, lambda zone: zone.day_end, is_whole=True)

    def lows(self, days: range) -> Array:
        """Of the night before each day. It is NaN if that night's coolest hour lies before all that is known."""
        lows = self._reduced(np.min, days, lambda zone: zone.night_end, is_whole=False)
        for zone in self.zones:
            is_cut = zone.night_end - self.steps_per_day + 1 < self._first_known
            if days.start == 0 and is_cut and not zone.is_dawn_ahead:
                lows[0, ..., zone.columns] = np.nan
        return lows

    @property
    def _first_known(self) -> int:
        return self.first_step - (0 if self.earlier is None else len(self.earlier))

    def _reduced(
        self, reduce: Callable[..., Array], days: range, end_of: Callable[[Zone], int], *, is_whole: bool
    ) -> Array:
        result = np.empty((len(days), *self.values.shape[1:]), dtype=np.float32)
        for zone in self.zones:
            for position, (first, last) in enumerate(self._windows(days, end_of(zone), is_whole=is_whole)):
                result[position, ..., zone.columns] = reduce(self._steps(first, last, zone.columns), axis=0)
        return result

    def _windows(self, days: range, first_end: int, *, is_whole: bool) -> Iterator[tuple[int, int]]:
        """Each day's first and last step. One that passes the known steps is cut, or moved if it must be whole."""
        earliest, latest = self._first_known, self.first_step + len(self.values) - 1
        span = self.steps_per_day - 1
        for day in days:
            last = first_end + day * self.steps_per_day
            if is_whole:
                last = min(max(last, earliest + span), latest)
            yield int(np.clip(last - span, earliest, latest)), int(np.clip(last, earliest, latest))

    def _steps(self, first: int, last: int, columns: slice) -> Array:
        steps = self.values[
            max(0, first - self.first_step) : max(0, last + 1 - self.first_step), ..., columns
        ]
        if first >= self.first_step:
            return steps
        assert self.earlier is not None
        shared = self.earlier[first - self._first_known : last + 1 - self._first_known, ..., columns]
        return np.concatenate([np.broadcast_to(shared, (len(shared), *steps.shape[1:])), steps])


def _missed(steps: Array, axis: int) -> Array:
    return np.asarray(missed_by_sampling(np.moveaxis(steps, axis, 0)))
