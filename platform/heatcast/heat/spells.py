"""Heatwaves in sequences of days. Days lie along the first axis, and nothing here knows the calendar."""

from typing import NamedTuple

import numpy as np

from heatcast.arrays import Array

ACCLIMATISATION_DAYS = 30
EXCESS_HEAT_DAYS = 3


class Heatwaves(NamedTuple):
    inside: Array  # for each day
    onset: Array  # true on the first day of the first heatwave
    length: Array  # of that one, within the forecast; 0 if there is none
    peak: Array  # its highest value; 0 if there is none


def _in_long_run(hot: Array, least_days: int) -> Array:
    """For each day, whether it belongs to an unbroken run of at least so many hot days."""
    inside = np.zeros(hot.shape, dtype=bool)
    for first in range(len(hot) - least_days + 1):
        window = slice(first, first + least_days)
        inside[window] |= hot[window].all(axis=0)
    return inside


def heatwaves(values: Array, hot: Array, hot_before: Array, least_days: int) -> Heatwaves:
    """Find runs of hot days. Those in `hot_before` lead up to the forecast, and count towards a run that goes on."""
    lead_up = np.broadcast_to(hot_before, (len(hot_before), *hot.shape[1:]))
    inside = _in_long_run(np.concatenate([lead_up, hot]), least_days)[len(lead_up) :]
    onset = np.zeros_like(inside)
    has_begun, in_first = np.zeros((2, *hot.shape[1:]), dtype=bool)
    length = np.zeros(hot.shape[1:], dtype=np.int16)
    peak = np.full(hot.shape[1:], -np.inf, dtype=values.dtype)
    for day, today in enumerate(inside):
        onset[day] = today & ~has_begun
        has_begun |= today
        in_first = today & (in_first | onset[day])
        length += in_first
        np.maximum(peak, values[day], out=peak, where=in_first)
    return Heatwaves(inside, onset, length, np.where(has_begun, peak, 0))


def excess_heat_factor(daily_means: Array, means_before: Array, annual_p95: Array) -> Array:
    """Nairn and Fawcett's factor in K2, for the three days that end on each day. It needs the 32 days before."""
    # The days before are shared by all members, so they are summed before they are broadcast.
    days = [*means_before, *daily_means]
    first_recent = len(means_before) - EXCESS_HEAT_DAYS + 1
    earlier_sum = means_before[first_recent - ACCLIMATISATION_DAYS : first_recent].sum(
        axis=0, dtype=np.float64
    )
    factor = np.empty(daily_means.shape)
    for day in range(len(daily_means)):
        first = first_recent + day
        if day:  # slide the earlier window on by one day
            earlier_sum = earlier_sum - days[first - 1 - ACCLIMATISATION_DAYS] + days[first - 1]
        recent = factor[day]
        recent[...] = days[first]
        for later in days[first + 1 : first + EXCESS_HEAT_DAYS]:
            recent += later
        recent *= 1 / EXCESS_HEAT_DAYS
        acclimatisation = np.maximum(1, recent - earlier_sum * (1 / ACCLIMATISATION_DAYS))
        factor[day] = (recent - annual_p95) * acclimatisation
    return factor
